"""What must hold for every family."""

import json

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy.signal import lfilter

import pyrossm
from pyrossm import families
from pyrossm.families import registry

T = 48
# The options, and the numbers of observed columns, state inputs and observation inputs.
CASES = {
    "latent_factors": ({"m0": "zero", "P0": "identity"}, (3, 1, 1)),
    "brand_equity": ({}, (1, 1, 0)),
    "exponential_smoothing": ({"calendar": "weekend"}, (1, 0, 0)),
    "dynamic_factors": ({"calendar": "weekend"}, (3, 0, 1)),
    "population_growth": ({}, (1, 0, 0)),
    "structural": ({"regression": "drifting"}, (1, 0, 1)),
    "arima": ({"order": [1, 1, 0], "seasonal": [0, 0, 1, 4], "constant": True}, (1, 0, 1)),
    "varma": ({"order": [1, 0], "constant": True}, (2, 0, 1)),
}
every_family = pytest.mark.parametrize("name", registry.FAMILIES)


def case(name, seed=0, steps=T):
    options, (N, *widths) = CASES[name]
    rng, dates = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=steps)
    u, v = (rng.normal(size=(steps, width)) if width else None for width in widths)
    memory = 0.7 if name in ("latent_factors", "brand_equity") else 1
    y = lfilter([1], [1, -memory], rng.normal(size=(steps, 1)) + (0 if u is None else u), 0)
    y = y + rng.normal(size=(steps, N))
    y[5] = np.nan
    return registry.build(name, options, N, *widths), [pd.DataFrame(y, dates), u, v]


def rows(data, at):
    return [None if x is None else x[at] for x in data]


@every_family
def test_the_name_alone_is_enough(name):
    y = case(name)[1][0]
    assert pyrossm.fit(registry.build(name, {}, y.shape[1], 0, 0), y, starts=4).converged


@every_family
def test_batches_and_pools_equal_their_series_alone(name):
    (model, first), (_, second) = case(name), case(name, 1, T - 8)
    panel = [None if a is None else [a, b] for a, b in zip(first, second, strict=True)]
    alone = [pyrossm.fit(model, *data, starts=1).log_likelihood for data in (first, second)]
    batch = pyrossm.fit(model, *panel, method="mle", starts=1)
    assert batch.log_likelihood.tolist() == pytest.approx(alone, abs=1e-5)
    pooled = pyrossm.fit(model, *panel, pool=True, starts=1)
    each = [pooled.model.log_likelihood(*data).item() for data in (first, second)]
    assert pooled.converged
    assert pooled.log_likelihood == pytest.approx(sum(each))


@every_family
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_starting_values_have_no_unit(name, scale):
    model, (y, u, v) = case(name)
    # Holmes's floor is for logarithms, which a unit only shifts.
    other = y + np.log(scale) if name == "population_growth" else y * scale
    first, second = (pyrossm.fit(model, x, u, v, max_iter=0, starts=1) for x in (y, other))
    cells = 0 if name == "population_growth" else first.n_obs - len(model._parameterisation.diffuse)
    assert second.log_likelihood == pytest.approx(first.log_likelihood - cells * np.log(scale))


@every_family
def test_the_guide_is_exact_and_its_step_climbs(name):
    model, data = case(name)
    guide = pyrossm.EMGuide(model)
    before = model.log_likelihood(*data).item()
    assert -pyro.infer.Trace_ELBO().loss(model, guide, *data) == pytest.approx(before)
    assert guide.step(*data).item() == pytest.approx(before)
    assert model.log_likelihood(*data).item() > before


@every_family
def test_forecasts_updates_and_backtests_agree(name):
    model, data = case(name)
    early, late = rows(data, slice(-3)), rows(data, slice(-3, None))
    fit = pyrossm.fit(model, *early, starts=1)
    backtest = fit.update(*late).backtest(3, start=-3, refit="never")
    expected = fit.forecast(3, *late[1:]).mean
    np.testing.assert_allclose(np.asarray(backtest.forecasts.mean)[:3], expected)
    refitted = pyrossm.fit(model, *data, starts=1).backtest(3, start=-3, starts=1)
    np.testing.assert_allclose(np.asarray(refitted.forecasts.mean)[:3], expected, atol=1e-3)


@every_family
def test_a_saved_fit_is_the_same_family(name, tmp_path):
    model, data = case(name)
    fit = pyrossm.fit(model, *rows(data, slice(-3)), starts=1)
    pyrossm.save(fit, tmp_path / "fit")
    loaded, future = pyrossm.load(tmp_path / "fit"), rows(data, slice(-3, None))[1:]
    assert type(loaded.model) is registry.FAMILIES[name]
    np.testing.assert_allclose(loaded.forecast(3, *future).mean, fit.forecast(3, *future).mean)
    for title, table in registry.quantities(fit).items():
        pd.testing.assert_frame_equal(registry.quantities(loaded)[title], table)
    assert json.loads(json.dumps(registry.describe(loaded.model))) == registry.describe(model)


@every_family
def test_a_prior_keeps_the_structure_and_pulls_the_estimate(name):
    options, sizes = CASES[name]
    plain, data = case(name)
    noise = "R" if "R" in plain._parameterisation.estimated else "Q"
    model = registry.build(name, options | {noise: {"prior": "Gamma(4000, 1000)"}}, *sizes)
    assert model._parameterisation.names == plain._parameterisation.names
    fit = pyrossm.fit(model, *data, method="map", starts=1)
    np.testing.assert_allclose(fit.params[noise].diagonal()[: model.observed], 4, rtol=0.05)


def test_options_on_a_matrix_add_to_the_familys_own():
    prior = torch.distributions.Normal(0.5, 0.1)
    options = families.BrandEquity(A=prior)._parameterisation.declared["A"].options
    assert (options.bounds, options.prior) == ((-1, 1), prior)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("population_grwth", {}, "Did you mean `population_growth`"),
        ("structural", {"seasonal": 12}, "Did you mean `season`"),
        ("latent_factors", {"state": 2}, "Did you mean `states`"),
        ("dynamic_factors", {"calendar": "weekdays"}, "Did you mean `weekday`"),
        ("dynamic_factors", {"calendar": ["weekday", "weekend"]}, "overlap"),
        ("dynamic_factors", {"states": 3}, "at most 2"),
        ("population_growth", {"populations": ["a"]}, "each of the 2"),
        ("population_growth", {"Q": {"prir": "x"}}, "Did you mean `prior`"),
        ("brand_equity", {}, "one observed column"),
    ],
)
def test_a_wrong_option_is_named(name, options, words):
    with pytest.raises(pyrossm.ModelError, match=words):
        registry.build(name, options, 2, 0, 0)


@every_family
def test_a_posterior_has_the_familys_quantities(name):
    model, data = case(name)
    fit = pyrossm.fit(model, *data, method="svi", max_iter=20, draws=50, starts=1)
    assert type(fit.model) is type(model)
    assert all(np.isfinite(x.iloc[:, 0]).all() for x in registry.quantities(fit).values())
