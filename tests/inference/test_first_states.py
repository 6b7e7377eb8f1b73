"""Diffuse and stationary starts where they meet gaps, units, batches and inputs."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from matplotlib.figure import Figure

import pyrossm
from pyrossm import DataError, StateSpaceModel, families
from pyrossm.inference.objective import Likelihood
from tests.dense import assert_same, dense_moments

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy(float)[5:]
DECAY = {"structure": "diagonal", "bounds": (0.05, 1)}
DIFFUSE = {"P0": "diffuse", "initial_time": 1}


def after(rows, y):
    return np.concatenate([np.full((rows, *y.shape[1:]), np.nan), y])


def ar1(columns=1, **keys):
    return StateSpaceModel(columns, columns, **{"A": DECAY, "offset": "free", **DIFFUSE} | keys)


@pytest.fixture(scope="module")
def trimmed():
    return pyrossm.fit(ar1(), NILE, starts=2)


@pytest.mark.parametrize(
    ("rows", "options"), [(5, {}), (400, {}), (5, {"engine": "scan", "method": "mle"})]
)
def test_empty_leading_rows_change_nothing(rows, options, trimmed):
    fit = pyrossm.fit(ar1(), after(rows, NILE), starts=2, **options)
    assert (fit.status, fit.warnings) == ("converged", [])
    assert fit.log_likelihood == pytest.approx(trimmed.log_likelihood, abs=1e-6)
    assert fit.model.log_likelihood(fit.data).item() == pytest.approx(fit.log_likelihood)
    for own, other in [
        (fit.standard_errors()["A"], trimmed.standard_errors()["A"]),
        (fit.forecast(3).upper, trimmed.forecast(3).upper),
        (fit.smooth().signal.upper[rows:], trimmed.smooth().signal.upper),
        (fit.residuals().innovations[rows:], trimmed.residuals().innovations),
    ]:
        np.testing.assert_allclose(own, other, rtol=1e-3, atol=1e-3)


def test_each_column_and_each_series_of_a_batch_starts_when_it_first_shows(trimmed):
    y = np.stack([after(7, NILE), after(7, NILE[::-1])[::-1]])
    batch = pyrossm.fit(ar1(), y[..., None], starts=2)
    columns = pyrossm.fit(ar1(2), y.T, starts=2)
    for found in (batch.params["A"].flatten(), columns.params["A"].diagonal()):
        np.testing.assert_allclose(found, trimmed.params["A"].item(), atol=1e-3)


@pytest.mark.parametrize("engine", ["compiled", "scan"])
@pytest.mark.parametrize("initial_time", [0, 1])
def test_the_late_start_changes_only_the_jacobian(initial_time, engine):
    A = [["free", "free", 0.3], ["free", "free", 0], [0, 0, "free"]]
    P0 = ["diffuse", "diffuse", "stationary"]
    keys = {"A": A, "drift": "free", "C": [[1, 0, 1], [0, 0, 1]], "P0": P0}
    model = StateSpaceModel(3, 2, initial_time=initial_time, **keys)
    model.A = [[0.9, 0.4, 0.3], [-0.3, 0.6, 0], [0, 0, 0.5]]
    y = model.simulate(9, seed=0).y
    y[:3, 0] = torch.nan
    data, values = model._observe(y), model._values()
    dense = dense_moments(model._local_parameterisation.system(values), data.flat(()))
    expected = dense._replace(log_likelihood=dense.log_likelihood + 3 * np.log(0.54 + 0.12))
    assert_same(model.smooth(y[None], engine=engine), expected, 1e-7)

    steps, values = 1e-6 * torch.eye(len(values)), values.detach()
    up, down = (model._with_values(values + s).log_likelihood(y).detach() for s in (steps, -steps))
    likelihood = Likelihood(model._parameterisation, data, engine=engine)
    score = likelihood.statistics(values[None], torch.tensor([0]))[1][0]
    np.testing.assert_allclose(score, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("engine", ["compiled", "scan"])
@pytest.mark.parametrize("root", [0.5, 1.1])
def test_a_long_wait_under_a_known_a_adds_only_the_jacobian(root, engine):
    def model(root):
        A = torch.tensor([[1, 1], [0, 0.0]]) + root * torch.tensor([[0, 0], [0, 1.0]]).double()
        return StateSpaceModel(2, 1, A=A, C=[1, 0], Q=1e3, R=1e4, **DIFFUSE)

    y, k = NILE[:8, None], 300
    root = torch.tensor(root, dtype=torch.float64, requires_grad=True)
    own = model(root.detach())
    dense = dense_moments(
        own._local_parameterisation.system(own._values()), own._observe(y).flat(())
    )
    expected = dense.log_likelihood.item() - k * root.log().item()
    found = own.smooth(after(k, y), engine=engine)
    np.testing.assert_allclose(found.cov[k:], dense.cov[0], rtol=1e-7)
    np.testing.assert_allclose(found.mean[k:], dense.mean[0], rtol=1e-7)
    assert found.log_likelihood.item() == pytest.approx(expected)
    assert pyrossm.fit(own, after(k, y), engine=engine).log_likelihood == pytest.approx(expected)
    late, early = (model(root).log_likelihood(x, engine=engine) for x in (after(k, y), y))
    assert torch.autograd.grad(late - early, root)[0].item() == pytest.approx(-k / root.item())


@pytest.mark.parametrize("engine", ["compiled", "scan"])
def test_the_rows_just_before_the_data_do_not_depend_on_the_wait(engine):
    model = StateSpaceModel(2, 1, A=[[1, 1], [0, "free"]], C=[1, 0], Q=1e3, R=1e4, **DIFFUSE)
    model.A, y = [[1, 1], [0, 0.3]], NILE[:8, None]
    dense = dense_moments(
        model._local_parameterisation.system(model._values()), model._observe(after(3, y)).flat(())
    )
    found = model.smooth(after(100, y), engine=engine).cov.detach()
    np.testing.assert_allclose(found[97:], dense.cov[0].detach(), rtol=1e-5)
    assert (found[:80].diagonal(dim1=1, dim2=2) > 1e15).all()


def test_a_state_on_which_a_replaced_a_makes_another_depend_does_not_wait():
    keys = {"states": 2, "observed": 2, "Q": 1, "R": 1, **DIFFUSE}
    A, y = torch.tensor([[0.5, 0.25], [0, 0.75]]).double(), torch.tensor(NILE[:12]).view(6, 2) / 500
    y[:3, 1] = torch.nan
    fixed = StateSpaceModel(A=A, **keys)
    dense = dense_moments(
        fixed._local_parameterisation.system(fixed._values()), fixed._observe(y).flat(())
    )
    found = StateSpaceModel(A="diagonal", **keys).marginal(y, A=A).log_prob(y)
    assert found.item() == pytest.approx(dense.log_likelihood.item())


@pytest.mark.parametrize(
    ("keys", "biased"),
    [
        ({"states": 1, "A": DECAY, "initial_time": 0}, True),
        ({"states": 1, "C": "free", "Q": 1}, True),
        ({"states": 2, "A": [["free", "free"], [1, 0]], "Q": ["q", 0], "C": [1, 0]}, True),
        ({"states": 2, "A": [[1, 0], [0, "free"]], "C": [1, 1]}, True),
        ({"states": 2, "A": [[1, 1], [0, "free"]], "C": [1, 0]}, False),
        ({"states": 1, "observed": 2, "C": ["free", 1]}, False),
    ],
)
def test_a_diffuse_state_that_estimates_can_hide_gets_a_warning(keys, biased):
    model = StateSpaceModel(**{"observed": 1} | DIFFUSE | keys)
    y = NILE[: 40 * model.observed].reshape(40, -1)
    warnings = pyrossm.fit(model, y, starts=1, max_iter=3).warnings
    assert any("biased by the diffuse start" in words for words in warnings) == biased


@pytest.fixture(scope="module")
def shop():
    rng = np.random.default_rng(3)
    y = rng.normal(0, 0.5, 98).cumsum() + np.resize(rng.normal(0, 3, 7), 98) + rng.normal(size=98)
    y[6::7] = np.nan
    fit = pyrossm.fit(families.level() + families.season(7, drifting=False), y, starts=2)
    peer = sm.tsa.UnobservedComponents(
        y, "llevel", seasonal=7, stochastic_seasonal=False, use_exact_diffuse=True
    )
    return y, fit, peer


def open_days_by_least_squares(y, fit, horizon):
    """Universal kriging with a mean for each open day, on a random walk plus noise."""
    t = np.arange(len(y) + horizon)
    S = fit.params["Q"][0, 0].item() * np.minimum.outer(t, t) + fit.params["R"].item() * np.diag(
        t >= 0
    )
    X, seen = np.eye(7)[t % 7, :6], np.flatnonzero(~np.isnan(y))
    inverse = np.linalg.inv(np.block([[S[seen][:, seen], X[seen]], [X[seen].T, np.zeros((6, 6))]]))
    cross = np.hstack([S[len(y) :, seen], X[len(y) :]])
    variance = S.diagonal()[len(y) :] - ((cross @ inverse) * cross).sum(1)
    return cross @ inverse[:, : len(seen)] @ y[seen], np.sqrt(variance.clip(0))


def test_a_day_that_is_never_observed_blocks_no_other(shop):
    y, fit, peer = shop
    expected = peer.fit(disp=False).params
    np.testing.assert_allclose([fit.params["R"].item(), fit.params["Q"][0, 0]], expected, rtol=5e-3)
    assert "only 6 of the 7 diffuse" in " ".join(fit.warnings)
    assert fit.criteria()["n_diffuse"] == 6

    ahead, shut = fit.forecast(9), np.arange(9) == 6
    for own, other in zip(
        (ahead.mean, ahead.sd), open_days_by_least_squares(y, fit, 9), strict=True
    ):
        np.testing.assert_allclose(own[:, 0], np.where(shut, np.nan, other), rtol=1e-6)
    assert "no forecast" in " ".join(ahead.warnings)
    assert (ahead.paths(3)[..., 0].isnan().numpy() == shut).all()


def test_what_that_day_leaves_open_is_never_shown_as_known(shop):
    y, fit, _ = shop
    path = fit.smooth()
    assert path.states.sd.isinf().all()
    assert fit.model.smooth(y).cov.diagonal(dim1=1, dim2=2).isinf().all()
    assert np.isinf(families.components(fit)["level_sd"]).all()
    assert fit.bootstrap(3).states().mse.diagonal(dim1=1, dim2=2).isinf().all()
    panel = pyrossm.plot.states(fit, Figure(), names=["level"])
    assert [text.get_text() for text in panel.texts] == ["not determined by the data"]
    for band in (path.signal, fit.impute()):
        np.testing.assert_array_equal(band.upper[:, 0].isnan(), np.isnan(y))


def test_a_backtest_passes_an_intervention():
    dummy = (np.arange(60) >= 50).astype(float)
    fit = pyrossm.fit(families.level() + families.regression(1), NILE[:60], v=dummy, starts=1)
    plain = StateSpaceModel(
        1, 1, Q=fit.params["Q"][0, 0].item(), R=fit.params["R"].item(), **DIFFUSE
    )
    found, expected = (
        x.backtest(start=45, refit="never") for x in (fit, pyrossm.fit(plain, NILE[:60]))
    )
    np.testing.assert_allclose(found.forecasts.upper[:5], expected.forecasts.upper[:5], rtol=1e-8)
    assert found.forecasts.mean.isnan().flatten().nonzero().tolist() == [[5]]
    assert "no forecast for 1 of" in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("past", "future", "arbitrary"),
    [(0, 0, False), (0, 1, True), (3, 3, False), (3, 1, True), (np.arange(30) > 20, 5, False)],
)
def test_a_forecast_warns_of_an_input_that_never_moved_before(past, future, arbitrary):
    model = families.level() + families.regression(1, drifting=False)
    fit = pyrossm.fit(model, NILE[:30], v=past + np.zeros(30), starts=1)
    assert ("arbitrary" in " ".join(fit.forecast(1, v=[future]).warnings)) == arbitrary


def test_cells_that_the_diffuse_states_use_up_estimate_nothing():
    with pytest.raises(DataError, match="2 diffuse states, so 1 observed cell"):
        pyrossm.fit(families.level() + families.trend(), [np.nan, 3.0, np.nan])
    batch = pyrossm.fit(families.level() + families.trend(), [NILE[:1], NILE[:9]], starts=1)
    assert batch.status[0] == "no_density"
    assert "2 diffuse states" in batch.message[0]


def test_a_model_ties_with_itself_in_other_units():
    x = np.random.default_rng(0).normal(900, 300, 50)
    model, y = families.level() + families.regression(1), NILE[:50]
    for fits in (
        {k: pyrossm.fit(model, y, v=x / k, starts=2) for k in (1, 1000)},
        {c: pyrossm.fit(StateSpaceModel(1, 1, C=c, **DIFFUSE), y, starts=2) for c in (1, 50)},
    ):
        ranking = pyrossm.compare(fits)
        assert max(ranking.columns["difference"]) < 1e-3
        assert "marginal likelihood" in " ".join(ranking.warnings)


def test_likelihoods_that_condition_on_the_same_first_cell_are_compared_as_they_are(trimmed):
    fits = {"decay": trimmed, "walk": pyrossm.fit(ar1(A=1, offset=0), NILE, starts=2)}
    found = pyrossm.compare(fits).table["aic"].to_dict()
    assert found == pytest.approx({name: fit.criteria()["aic"] for name, fit in fits.items()})


def test_neither_empty_rows_nor_a_copy_in_other_units_changes_a_ranking():
    def aic(y, gradients):
        fits = {"trend": pyrossm.fit(families.level() + families.trend(), y, starts=2)}
        for unit in gradients:
            model = StateSpaceModel(2, 1, A=[[1, unit], [0, 0.5]], C=[1, 0], **DIFFUSE)
            fits[unit] = pyrossm.fit(model, y, starts=2)
        column = pyrossm.compare(fits).table["aic"]
        return column[1] - column["trend"], [fits[k].criteria()["aic"] for k in (1, "trend")]

    damped, trend = aic(NILE, [1])[1]
    for y, gradients in [(NILE, [1]), (NILE, [1, 10]), (after(7, NILE), [1])]:
        assert aic(y, gradients)[0] == pytest.approx(damped - trend, abs=1e-4)


@pytest.mark.parametrize("A", [0.5, 0.9])
def test_an_input_far_from_zero_gets_the_warning_although_the_fit_hides_the_step(A):
    keys = {"states": 1, "observed": 1, "state_inputs": 1, "R": 0.1, "P0": "stationary"}
    u = np.random.default_rng(0).normal(20, 1, 160)
    y = StateSpaceModel(A=A, B=1, Q=1, **keys).simulate(u=u, seed=0).y
    model = StateSpaceModel(A="free", drift="free", **keys)
    raw, centred = (pyrossm.fit(model, y[80:], u=x, starts=2) for x in (u[80:], u[80:] - 20))
    assert "stationary m0" in " ".join(raw.warnings)
    assert not centred.warnings


@pytest.mark.parametrize("earlier", [0, 50])
def test_a_stationary_start_that_inputs_had_already_moved_gets_a_warning(earlier):
    keys = {"states": 1, "observed": 1, "state_inputs": 1, "R": 0.1, "P0": "stationary"}
    u = np.random.default_rng(0).normal(5, 1, 150)
    y = StateSpaceModel(A=0.7, B=1, Q=1, **keys).simulate(u=u, seed=0).y
    fit = pyrossm.fit(StateSpaceModel(A="free", **keys), y[earlier:], u=u[earlier:], starts=1)
    assert ("stationary m0" in " ".join(fit.warnings)) == bool(earlier)


@pytest.mark.parametrize(
    ("keys", "y", "words"),
    [
        ({"Q": 0, "R": 0, "P0": 1}, [2, 2, np.nan, 3], "row 3, column 0 with zero variance.* 3,"),
        ({"R": 0, "P0": 0, "initial_time": 1}, [2, 1, 4], "row 0.*`initial_time` 0"),
        ({"A": 1e3, "P0": 1}, after(80, np.ones(2)), "overflow by row .*A is explosive"),
        ({"P0": 1}, [1, 2, 1e170], "a value up to row 2, column 0 overflows. Rescale y"),
    ],
)
def test_data_without_a_density_are_refused_with_the_cause(keys, y, words):
    model = StateSpaceModel(1, 1, **keys)
    for call in (model.smooth, lambda y: pyrossm.fit(model, y, starts=1)):
        with pytest.raises(DataError, match=words):
            call(y)


def test_a_pool_without_a_density_names_the_series():
    model = StateSpaceModel(1, 1, drift="free", Q=0, R=0, **DIFFUSE)
    with pytest.raises(DataError, match="row 1, column 0 of series 1 "):
        pyrossm.fit(model, np.array([[2, np.nan, np.nan], [2, 3, 5]])[..., None], pool=True)


def test_posterior_draws_carry_a_stationary_mean():
    model = StateSpaceModel(1, 1, A="free", drift="free", R=0, P0="stationary")
    draws = pyrossm.fit(model, NILE, method="svi", starts=1, draws=200).posterior.draws
    np.testing.assert_allclose(draws["m0"], draws["drift"] / (1 - draws["A"][..., 0]))


@pytest.mark.parametrize("engine", ["compiled", "scan", "sequential"])
def test_no_engine_returns_a_negative_variance(engine):
    model = StateSpaceModel(2, 1, A=[[1, 1], [0, 1]], C=[1, 0], Q=[0, 1], R=0, **DIFFUSE)
    cov = model.smooth(np.r_[NILE[:20], after(300, NILE[20:40])], engine=engine).cov
    assert (cov.diagonal(dim1=1, dim2=2) >= 0).all()
