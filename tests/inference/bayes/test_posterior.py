import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import pyrossm
from pyrossm import StateSpaceModel, StorageError
from pyrossm.inference.bayes import diagnostics
from tests.quadrature import autoregression, series


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    return arviz


def test_diagnostics_equal_arviz(arviz):
    rng = np.random.default_rng(0)
    draws = rng.standard_t(3, (4, 301, 3))
    for t in range(1, 301):
        draws[:, t] += np.array([-0.4, 0.5, 0.9]) * draws[:, t - 1]
    draws[0, :, 1] += 1
    draws[:, 11:20] = draws[:, 10:11]
    for ours, theirs in [
        (diagnostics.split_r_hat, arviz.rhat),
        (diagnostics.effective_size, arviz.ess),
        (diagnostics.tail_size, lambda x: arviz.ess(x, method="tail", prob=(0.05, 0.95))),
    ]:
        expected = [float(theirs(draws[..., k])) for k in range(3)]
        np.testing.assert_allclose(ours(draws), expected, rtol=0.01)


def test_pareto_smoothing_finds_the_shape_of_a_pareto_tail():
    shapes = np.array([0.2, 0.9])
    logs = -shapes * np.log(np.random.default_rng(0).random((200_000, 2)))
    weights, k = diagnostics.pareto_smooth(logs)
    np.testing.assert_allclose(k, shapes, atol=0.1)
    np.testing.assert_allclose(np.exp(weights).sum(0), 1)
    assert diagnostics.pareto_smooth(np.zeros(100))[1] == -np.inf
    assert diagnostics.pareto_smooth(logs[:10, 0])[1] == np.inf


def test_state_draws_mix_the_smoother_over_the_parameters(sampled):
    paths = sampled.posterior.states(3000)
    with torch.no_grad():
        each = sampled.model._with_values(sampled.posterior.thinned(3000)).smooth(series())
    variance = each.cov[..., 0].mean(0) + each.mean.var(0)
    assert ((paths.mean(0) - each.mean.mean(0)).abs() < 0.08 * variance.sqrt()).all()
    torch.testing.assert_close(paths.var(0), variance, rtol=0.12, atol=0)


def test_moments_have_the_layout_of_params(sampled):
    posterior = sampled.posterior
    for name, matrix in sampled.params.items():
        assert posterior.sd[name].shape == matrix.shape
        torch.testing.assert_close(posterior.sd[name], posterior.draws[name].std((0, 1)))
        torch.testing.assert_close(posterior.mean[name], posterior.draws[name].mean((0, 1)))
    assert posterior.sd["C"].item() == 0 < posterior.sd["P0"].item()


def test_pooled_series_share_the_draws_but_not_the_states():
    y = np.stack([series(), 5 + series()])[..., None]
    posterior = pyrossm.fit(autoregression(), y, method="svi", pool=True, draws=50).posterior
    assert posterior.draws["A"].shape == (1, 50, 1, 1)
    first, second = posterior.states(20).mean((0, 2, 3))
    assert second - first == pytest.approx(5, abs=0.3)


def test_arviz_gets_named_dimensions_in_memory_and_from_netcdf(arviz, tmp_path):
    model = StateSpaceModel(1, 2, 1, C=[1, 1], P0=1)
    index, u = pd.period_range("2001-01", periods=30, freq="M"), np.ones((30, 1))
    y = pd.DataFrame(model.simulate(u=u, seed=0).y, index, ["north", "south/east"])
    posterior = pyrossm.fit(model, y, u, method="nuts", warmup=20, draws=10, chains=3).posterior
    posterior.save(tmp_path / "posterior.nc")
    for found in (posterior.to_arviz(), arviz.from_netcdf(tmp_path / "posterior.nc")):
        R = found.posterior["R"].sel(observed="south/east", observed_other="south/east")
        np.testing.assert_array_equal(R, posterior.draws["R"][..., 1, 1])
        assert found.sample_stats["diverging"].dims == ("chain", "draw")
        assert found.observed_data["y"].sel(time="2001-03", observed="north") == y.iloc[2, 0]
    with pytest.raises(StorageError, match="cannot be written"):
        posterior.save(tmp_path / "missing" / "posterior.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["posterior.nc"]


def test_series_with_times_of_their_own_are_exported_by_row(arviz):
    y = [pd.Series(series(steps), pd.RangeIndex(1990, 1990 + steps)) for steps in (20, 30)]
    found = pyrossm.fit(autoregression(), y, method="svi", draws=20).posterior.to_arviz()
    assert dict(found.observed_data.sizes) == {"series": 2, "time": 30, "observed": 1}
