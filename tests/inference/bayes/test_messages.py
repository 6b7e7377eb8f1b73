"""The message of NUTS or SVI names the check that failed, on draws made to fail just that one."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import pyrossm
from pyrossm.inference.bayes.messages import sampling_message
from pyrossm.inference.bayes.posterior import Posterior
from tests.quadrature import autoregression, series


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def message(status, values, **record):
    record = {"values": values, "n_steps": np.full(values.shape[:2], 7.0)} | record
    record = {key: torch.from_numpy(x) for key, x in record.items()}
    return sampling_message(status, Posterior(autoregression(), None, False, record), ())


@pytest.mark.parametrize(
    ("shift", "steps", "advice"),
    [(np.linspace(0, 9, 500), 7, "Raise `draws`"), (5, 7, "modes"), (5, 1e4, "ridge")],
)
def test_chains_that_disagree_name_the_parameter_and_the_cause(shift, steps, advice):
    values = normal(4, 500, 3)
    values[0, :, 1] += shift
    words = message("not_mixed", values, n_steps=np.full((4, 500), steps))
    assert "`Q[0][0]` has an R-hat" in words
    assert [one for one in ("Raise `draws`", "modes", "ridge") if one in words] == [advice]


def test_chains_that_agree_but_are_short_count_their_effective_draws():
    """Each half of each chain holds the same draws, so that R-hat is below 1."""
    half = normal(300, 3)
    half[:, 2] = lfilter([1], [1, -0.9], half[:, 2])
    words = message("not_mixed", np.tile(half, (4, 2, 1)))
    assert "`R[0][0]` has" in words
    assert "effective draws, and 400 are needed. Raise `draws`" in words


def test_divergences_are_placed_only_where_they_gather():
    values = normal(4, 500, 3)
    words = message("divergent", values, diverging=values[..., 1] < -2)
    assert "where `Q[0][0]` is low" in words
    anywhere = np.arange(2000).reshape(4, 500) % 40 == 0
    assert "no parameter's tail" in message("divergent", values, diverging=anywhere)


@pytest.mark.parametrize(("spread", "cause"), [(4, "draws are worth"), (0.1, "standard deviation")])
def test_a_poor_guide_says_which_check_it_failed(spread, cause):
    ratios = spread * normal(1, 1000)
    assert cause in message("poor_approximation", normal(1, 1000, 3), log_ratio=ratios)


def test_each_series_has_its_own_message_and_keeps_it(tmp_path):
    y = np.stack([np.asarray(series()).reshape(-1, 1)] * 2)
    fit = pyrossm.fit(autoregression(), y, method="nuts", warmup=20, draws=10)
    for words, r_hat in zip(fit.message, fit.posterior.r_hat, strict=True):
        assert f"{r_hat.max():.3f}" in words or "diverged" in words
    pyrossm.save(fit, tmp_path / "fit")
    assert pyrossm.load(tmp_path / "fit").message.tolist() == fit.message.tolist()
