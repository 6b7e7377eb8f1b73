"""Cycles, diffuse coefficients and tied columns, against the dense Gaussian and statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.stats import norm
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pyrossm
from pyrossm import families
from pyrossm.families import Structural, cycle, level, registry, regression, season
from pyrossm.kalman import Data, System
from tests.dense import Joint
from tests.study.helpers import write_config, write_rows

T = 70
rng = np.random.default_rng(1)
WAVE = lfilter([1], [1, -1.8 * np.cos(0.6), 0.81], rng.normal(size=T))
Y = np.outer(rng.normal(size=T).cumsum(), [1, -0.5]) + np.outer(WAVE, [1, 2])
Y += rng.normal(size=(T, 2))
Y[rng.random((T, 2)) < 0.1] = np.nan


def values(fit):
    return {name: x.item() for name, x in fit.model.parameter_values().items()}


def rotation(damping, period):
    cos, sin = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return damping * np.array([[cos, sin], [-sin, cos]])


def dense(y, A, Q, C, R, P0, diffuse):
    """The joint Gaussian and its posterior. C and R may have a row for each step."""
    N, n = np.shape(C)[-2:]
    given = [A, np.zeros((n, 0)), np.zeros(n), Q, C, np.zeros((N, 0)), np.zeros(N), R]
    ranks = (2, 2, 1, 2, 2, 2, 1, 2)
    tensors = [torch.tensor(np.array(x, float)) for x in given]
    tensors = [
        x[None] if x.ndim > k else x[None, None] for x, k in zip(tensors, ranks, strict=True)
    ]
    start = torch.zeros(1, n), torch.tensor(P0)[None]
    system = System(*tensors, *start, diffuse=diffuse, initial_time=1)
    none = torch.zeros(1, len(y), 0)
    joint = Joint(system, Data(torch.tensor(y).reshape(1, len(y), N), none, none))
    return joint, joint.given(range(len(y)))


@pytest.mark.parametrize("period", [(6, 48), 10])
def test_a_cycle_is_a_damped_rotation_with_a_stationary_start(period):
    fit = pyrossm.fit(level() + cycle(period), Y[:, 0], starts=4)
    found = values(fit)
    assert fit.converged
    assert ("cycle_period" in found) == (period != 10)
    rho, q = found["cycle_damping"], found["cycle_variance"]
    A = block_diag(1, rotation(rho, found.get("cycle_period", period)))
    Q, P0 = np.diag([found["level_variance"], q, q]), np.diag([0, q, q]) / (1 - rho**2)
    joint, post = dense(Y[:, 0], A, Q, [[1, 1, 0]], [[found["R[0][0]"]]], P0, (0,))
    assert fit.log_likelihood == pytest.approx(post.log_likelihood, abs=1e-7)
    expected = [(post.mean(x)[1], post.cov(x, x)[1, 1] ** 0.5) for x in joint.states[1:]]
    np.testing.assert_allclose(families.components(fit)[["cycle", "cycle_sd"]], expected, atol=1e-6)


def test_a_cycle_that_never_fades_ends_on_the_unit_circle_with_a_warning():
    y = 3 * np.sin(np.arange(T) * 2 * np.pi / 9) + np.random.default_rng(2).normal(size=T)
    fit = pyrossm.fit(Structural(level="fixed", cycle=True), y, starts=1)
    assert fit.converged
    assert fit.boundary == ["cycle_damping"]
    assert values(fit)["cycle_period"] == pytest.approx(9, abs=0.1)
    assert "unit circle" in fit.warnings[0]


def test_a_cycle_that_the_data_lack_ends_at_zero_with_a_warning():
    fit = pyrossm.fit(level(R=0) + cycle((6, 48)), np.arange(40.0), starts=4)
    assert fit.converged
    assert "cycle_variance" in fit.boundary
    assert "say nothing about `cycle_period` and `cycle_damping`" in fit.warnings[0]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_first_start_finds_each_cycle_beside_a_season_and_gaps(unit):
    noise, t = np.random.default_rng(0).normal(size=(2, 200)), np.arange(200)
    y = 0.2 * noise[0].cumsum() + noise[1] + 9 * np.sin(2 * np.pi * t / 12)
    y += 2 * np.sin(2 * np.pi * t / 7.3) + 1.5 * np.cos(2 * np.pi * t / 23)
    y[5::9] = np.nan
    model = level() + season(12, 1) + cycle((4, 40)) + cycle((4, 40))
    found = values(pyrossm.fit(model, unit * y, starts=1, max_iter=0))
    periods = sorted(found[f"cycle_{k}_period"] for k in range(2))
    assert periods == pytest.approx([7.3, 23], rel=0.03)


@pytest.mark.filterwarnings("ignore")
def test_diffuse_coefficients_equal_the_recursive_ones_of_statsmodels():
    v = pd.DataFrame({"price": np.cos(np.arange(T + 3) ** 2), "law": 1.0 * (np.arange(T + 3) > 60)})
    y = pd.Series(Y[:, 0]) + v[:T] @ [2, -3]
    fit = pyrossm.fit(level() + regression(2, diffuse=True), y, v=v[:T], starts=2)
    options = {"exog": v.to_numpy(), "mle_regression": False, "use_exact_diffuse": True}
    peer = UnobservedComponents(np.r_[y, [np.nan] * 3], "llevel", **options)
    peer = peer.smooth([values(fit)["R[0][0]"], values(fit)["level_variance"]])
    constant = 3 * np.log(2 * np.pi) / 2
    assert fit.log_likelihood == pytest.approx(peer.llf + constant, abs=1e-6)
    assert fit.criteria()["aic"] == pytest.approx(peer.aic - 2 * constant, abs=1e-5)

    table = registry.quantities(fit, 0.9)["Regression coefficients"]
    mean, sd = peer.smoothed_state[1:, -1], peer.smoothed_state_cov[1:, 1:, -1].diagonal() ** 0.5
    assert list(table.index) == ["price", "law"]
    np.testing.assert_allclose(table.T, [mean, sd, *norm.interval(0.9, mean, sd)], atol=1e-6)
    # Also in the rows before the law, where the filter knows nothing of its coefficient.
    found = families.components(fit)[["coefficient_1", "coefficient_1_sd"]]
    np.testing.assert_allclose(found, [[mean[1], sd[1]]] * T, atol=1e-6)
    forecast = fit.forecast(3, v=v[T:])
    np.testing.assert_allclose(np.ravel(forecast.mean), peer.forecasts[0, T:], atol=1e-6)
    np.testing.assert_allclose(np.ravel(forecast.sd) ** 2, peer.forecasts_error_cov[0, 0, T:], 1e-6)

    early = pyrossm.fit(fit.model, y[:50], v=v[:50], starts=1)
    assert families.coefficients(early)["standard_error"]["law"] == np.inf
    assert np.isnan(families.coefficients(early)["estimate"]["law"])


def across(found, stem):
    """The covariance of a component's shocks across two columns, from its parameters' names."""
    if f"{stem}_loading.0.0" in found:
        L = np.array([[found.get(f"{stem}_loading.{i}.{j}", 0) for j in (0, 1)] for i in (0, 1)])
        return L @ L.T
    if f"{stem}_sd.0" in found:
        return np.diag([found[f"{stem}_sd.{i}"] ** 2 for i in (0, 1)])
    both = found.get(f"{stem}_covariance.1.0", 0)
    return np.array([[found[f"{stem}_variance.0"], both], [both, found[f"{stem}_variance.1"]]])


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"correlated": True}, 2 + 3 + 3 + 3),
        ({"correlated": "cycle"}, 2 + 2 + 3 + 2),
        ({"common": "cycle"}, 2 + 2 + 2 + 2),
        ({"common": {"level": 1}, "correlated": True}, 2 + 2 + 3 + 3),
    ],
)
def test_tied_columns_equal_the_dense_gaussian(options, count, tmp_path):
    model = Structural(observed=2, cycle={"period": [6, 48]}, **options)
    fit = pyrossm.fit(model, Y, starts=4)
    found = values(fit)
    assert fit.converged
    assert len(found) == count
    rho, cyclic = found["cycle_damping"], np.kron(across(found, "cycle"), np.diag([0, 1, 1]))
    A = np.kron(np.eye(2), block_diag(1, rotation(rho, found["cycle_period"])))
    Q = np.kron(across(found, "level"), np.diag([1, 0, 0])) + cyclic
    R = [[found.get(f"R[{max(i, j)}][{min(i, j)}]", 0) for j in (0, 1)] for i in (0, 1)]
    _, post = dense(Y, A, Q, np.kron(np.eye(2), [1, 1, 0]), R, cyclic / (1 - rho**2), (0, 3))
    assert fit.log_likelihood == pytest.approx(post.log_likelihood, abs=1e-6)
    pyrossm.save(fit, tmp_path / "fit")
    loaded = pyrossm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(families.components(loaded), families.components(fit))


def test_cycles_that_are_not_tied_have_their_own_periods():
    names = Structural(observed=2, cycle=True, correlated="level").parameter_values()
    assert {"cycle_period.0", "cycle_period.1", "level_covariance.1.0"} <= set(names)


def test_parameters_and_covariates_pass_through_a_sum_and_a_stored_declaration():
    known, v = np.random.default_rng(0).uniform(0.1, 1, (2, T))
    noisy = level(R="r + known", covariates=["known"], parameters={"r": {"bounds": [0.1, 9]}})
    noisy = registry.restore(registry.describe(noisy), noisy._declaration())
    damped = cycle(10, parameters={"cycle_damping": {"bounds": [0.2, 0.6]}})
    model = noisy + damped + regression(diffuse=True)
    fit = pyrossm.fit(model, Y[:, 0], v=v, covariates={"known": known}, starts=2)
    found = values(fit)
    assert found["cycle_damping"] == pytest.approx(0.6)
    assert found["r"] >= 0.1
    q, C = found["cycle_variance"], np.c_[np.tile([1, 1, 0], (T, 1)), v][:, None]
    A, Q = block_diag(1, rotation(0.6, 10), 1), np.diag([found["level_variance"], q, q, 0])
    R, P0 = (found["r"] + known)[:, None, None], np.diag([0, q, q, 0]) / 0.64
    expected = dense(Y[:, 0], A, Q, C, R, P0, (0, 3))[1].log_likelihood
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)


def test_a_sum_ties_the_components_that_its_sides_tie():
    total = level(observed=3, correlated=True) + cycle(observed=3, common=True)
    total += season(4, observed=3)
    options = {"season": 4, "cycle": True, "correlated": ["level", "noise"], "common": "cycle"}
    assert total._declaration() == registry.build("structural", options, 3, 0, 0)._declaration()


def test_options_stored_without_the_later_keys_still_restore():
    model = level() + season(4)
    stored = json.loads(json.dumps(registry.describe(model)))
    for key in ("cycle", "correlated", "common"):
        del stored["options"][key]
    assert registry.restore(stored, model._declaration())._options == model._options


def test_a_config_reports_the_coefficients(tmp_path):
    rows = np.c_[np.nan_to_num(Y), np.cos(np.arange(T) ** 2)]
    write_rows(tmp_path / "data.csv", ["a", "b", "price"], rows.tolist())
    options = {"cycle": {"period": [6, 48]}, "regression": "diffuse", "correlated": ["cycle"]}
    options["parameters"] = {"cycle_damping": {"bounds": [0, 0.95]}}
    config = {
        "data": {"path": "data.csv", "observed": ["a", "b"], "obs_inputs": ["price"]},
        "model": {"family": "structural", **options},
        "fit": {"starts": 2},
        "analysis": {"intervals": "wald"},
    }
    result = pyrossm.run(write_config(tmp_path, config), out=tmp_path / "run", quiet=True)
    assert not result.get("incomplete")
    table = result["quantities"]["Regression coefficients"]
    assert [row["coefficient"] for row in table] == ["a price", "b price"]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Structural(cycle=[6, 48]), "period in a range"),
        (lambda: cycle((48, 6)), "shorter first"),
        (lambda: cycle(1), "below 2"),
        (lambda: Structural(cycle={"damping": 0.9}), "only `period`"),
        (lambda: Structural(regression="diffuse"), "no `obs_inputs`"),
        (lambda: regression(diffuse=True, C=1), "make C from the inputs"),
        (lambda: level(correlated=True), "`observed` is 1"),
        (lambda: level(observed=2, correlated="levle"), "Did you mean `level`"),
        (lambda: level(False, observed=2, common="level"), "that has shocks"),
        (lambda: level(observed=2, common={"level": 2}), "2 shocks for 2 columns"),
        (lambda: level(observed=2, common="level", correlated="level"), "keep one"),
    ],
)
def test_options_that_cannot_work_are_refused(make, words):
    with pytest.raises(pyrossm.ModelError, match=words):
        make()
