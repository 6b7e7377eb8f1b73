"""Predictions with covariates and in continuous time, against the dense joint Gaussian."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyrossm
from pyrossm import ConfigError, DataError, ModelError, StateSpaceModel
from pyrossm.kalman import Data, System
from tests.computed import CASES, KNOWN, PRICE, TIMES, T, van_loan
from tests.dense import Joint

A, B, DRIFT = np.array([[0, 0.4], [0, -0.6]]), np.array([[0.3], [0.8]]), np.array([0.1, -0.2])
C, D, R = np.array([[1, 1], [0.5, -1]]), np.array([[0.7], [-0.3]]), np.array([[1, 0.4], [0.4, 0.8]])


def declared(**changes):
    """`x` is in both equations, and `w` only in the noise of y."""
    entries = {"A": A, "B": B, "drift": DRIFT, "Q": ["0.5*exp(0.4*x)", 1.2], "C": C, "D": D}
    entries |= {"offset": ["0.3*x", 1], "R": [["1 + w", 0.4], [0.4, 0.8]]}
    rest = {"P0": ["diffuse", "stationary"], "time": "continuous", "covariates": ["x", "w"]}
    return StateSpaceModel(2, 2, 1, 1, **entries | rest | changes)


def table(times, seed=0, observed=True):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(len(times), 6)), pd.Index(times, name="t"), [*"abuvxw"])
    rows["w"] = rows["w"] ** 2
    rows.iloc[2:3, 0] = np.nan
    return rows if observed else rows.assign(a=np.nan, b=np.nan)


def inputs(rows):
    if isinstance(rows, list):
        return {key: [inputs(own)[key] for own in rows] for key in ("u", "v", "covariates")}
    return {"u": rows[["u"]], "v": rows[["v"]], "covariates": rows}


def fitted(rows, model=None, **options):
    y = [own[["a", "b"]] for own in rows] if isinstance(rows, list) else rows[["a", "b"]]
    return pyrossm.fit(model or declared(), y, **inputs(rows), **options)


def dense(rows, asked):
    """The means and sds of the states, the signal and y at the rows `asked`, all of them new."""
    steps = asked.assign(step=asked["x"])
    for k, time in enumerate(asked.index):
        if len(later := np.flatnonzero(rows.index > time)):
            steps.iloc[k, [2, 6]] = (
                rows["u"].iloc[later[0]] * (later[0] > 0),
                rows["x"].iloc[later[0]],
            )
    both = pd.concat([rows.assign(step=rows["x"], u=rows["u"] * (np.arange(len(rows)) > 0)), steps])
    order = np.argsort(both.index.to_numpy(), kind="stable")
    both, at = both.iloc[order], np.argsort(order)[len(rows) :]
    Q = [np.diag([0.5 * np.exp(0.4 * x), 1.2]) for x in both["step"]]
    matrices = van_loan(A, B, DRIFT, Q, both.index.to_numpy())
    matrices |= {"C": [C], "D": [D], "offset": [[0.3 * x, 1] for x in both["x"]]}
    matrices |= {"R": [R + np.diag([w, 0]) for w in both["w"]], "m0": [0, -0.2 / 0.6]}
    matrices["P0"] = np.diag([0, 1.2 / 1.2])
    del matrices["initial_time"]
    tensors = {key: torch.tensor(np.array(x, float))[None] for key, x in matrices.items()}
    data = Data(*(torch.tensor(both[x].to_numpy())[None] for x in (["a", "b"], ["u"], ["v"])))
    joint = Joint(System(**tensors, initial_time=1, diffuse=(0,)), data)
    post, y = joint.given(range(len(both))), [joint.observations[k] for k in at]
    signal = [(mean, loading - joint.e[k]) for k, (mean, loading) in zip(at, y, strict=True)]
    return [
        ([post.mean(z) for z in own], np.sqrt([np.diag(post.cov(z, z)) for z in own]))
        for own in ([joint.states[k + 1] for k in at], signal, y)
    ]


def assert_band(band, expected, series=None):
    for found, wanted in zip((band.mean, band.sd), expected, strict=True):
        np.testing.assert_allclose(
            found if series is None else found.loc[series], wanted, atol=1e-7
        )


ROWS, SHORT = table(TIMES), table([0.0, 0.2, 3.0, 3.1], 1)
ANYWHERE = table([9.0, 1.0, -2.0, 0.5, 7.2, 8.0, 1.0, 0.1], 2, observed=False)
AHEAD = table([7.45, 8.0, 8.0, 11.5], 3, observed=False)


@pytest.fixture(scope="module")
def fit():
    return fitted(ROWS)


def test_the_states_the_signal_and_y_at_any_times_in_any_order(fit):
    states, signal, y = dense(ROWS, ANYWHERE)
    path = fit.smooth(times=ANYWHERE.index, **inputs(ANYWHERE))
    assert path.states.mean.index.equals(ANYWHERE.index)
    assert_band(path.states, states)
    assert_band(path.signal, signal)
    assert_band(fit.impute(times=ANYWHERE.index, **inputs(ANYWHERE)), y)


def test_the_datas_own_times_give_their_rows_whatever_else_is_asked_for(fit):
    both = pd.concat([ROWS, ANYWHERE.drop(0.5)])
    for found in (fit.impute(times=TIMES), fit.impute(times=both.index, **inputs(both))):
        np.testing.assert_allclose(found.mean[:T], fit.impute().mean, atol=1e-9)
        np.testing.assert_allclose(found.sd[:T], fit.impute().sd, atol=1e-9)


def test_a_forecast_at_later_times_and_its_paths(fit):
    states, _, y = dense(ROWS, AHEAD)
    for given in ({"times": AHEAD.index.tolist()}, {"index": AHEAD.index}, {"horizon": 4}):
        ahead = fit.forecast(**given, **inputs(AHEAD))
        assert ahead.mean.index.equals(AHEAD.index)
        assert_band(ahead.states, states)
        assert_band(ahead, y)
    paths = ahead.paths(4000)
    np.testing.assert_allclose(paths.mean(0), y[0], atol=0.06 * y[1].max())
    np.testing.assert_allclose(paths.std(0), y[1], rtol=0.06)


@pytest.mark.parametrize("pool", [False, True])
def test_each_series_of_a_ragged_panel_has_its_own_times(pool):
    fit, ahead = fitted([ROWS, SHORT], pool=pool), [AHEAD[:2], AHEAD]
    asked = [ANYWHERE, ANYWHERE[:3]]
    found = fit.forecast(times=[x.index for x in ahead], **inputs(ahead))
    filled = fit.impute(times=[x.index for x in asked], **inputs(asked))
    shared = fit.smooth(times=ANYWHERE.index, **inputs(ANYWHERE))
    for k, rows in enumerate((ROWS, SHORT)):
        assert_band(found, dense(rows, ahead[k])[2], k)
        assert_band(filled, dense(rows, asked[k])[2], k)
        assert_band(shared.signal, dense(rows, ANYWHERE)[1], k)


def test_an_update_equals_a_fit_to_all_the_rows(fit):
    later = fitted(ROWS[:7]).update(ROWS[["a", "b"]][7:], **inputs(ROWS[7:]))
    assert later.log_likelihood == pytest.approx(fit.log_likelihood)
    assert_band(later.forecast(times=AHEAD.index, **inputs(AHEAD)), dense(ROWS, AHEAD)[2])
    rest = [ROWS[5:], SHORT[3:]]
    panel = fitted([ROWS[:5], SHORT[:3]]).update([x[["a", "b"]] for x in rest], **inputs(rest))
    np.testing.assert_allclose(panel.log_likelihood, fitted([ROWS, SHORT]).log_likelihood)


def test_a_transform_is_undone_at_the_new_times():
    fit = fitted(ROWS.assign(a=np.exp(ROWS["a"]), b=np.exp(ROWS["b"])), transform="log")
    found = fit.impute(times=ANYWHERE.index, **inputs(ANYWHERE))
    np.testing.assert_allclose(np.log(found.median), dense(ROWS, ANYWHERE)[2][0], atol=1e-7)
    found = fit.forecast(times=AHEAD.index, **inputs(AHEAD))
    np.testing.assert_allclose(np.log(found.median), dense(ROWS, AHEAD)[2][0], atol=1e-7)


def test_held_out_rows_and_backtests_equal_the_dense_predictions(fit):
    tested = fit.backtest(2, start=-4, refit="always")
    for k, origin in enumerate(range(T - 4, T - 1)):
        y = dense(ROWS[:origin], ROWS[origin : origin + 2].assign(a=np.nan, b=np.nan))[2]
        np.testing.assert_allclose(tested.forecasts.mean[2 * k : 2 * k + 2], y[0], atol=1e-7)
        np.testing.assert_allclose(tested.forecasts.sd[2 * k : 2 * k + 2], y[1], atol=1e-7)
    ahead = fit.log_likelihood - fitted(ROWS[:-3]).log_likelihood
    assert fit.lfo(start=-3).value == pytest.approx(ahead)
    without = fitted(ROWS.assign(**{x: ROWS[x].where(np.arange(T) != 4) for x in "ab"}))
    assert fit.loo().pointwise[4] == pytest.approx(fit.log_likelihood - without.log_likelihood)


def level(**changes):
    return StateSpaceModel(1, 1, **{"time": "continuous", "P0": "diffuse"} | changes)


def walk(steps=40, seed=0):
    rng = np.random.default_rng(seed)
    times, x = rng.exponential(1, steps).cumsum(), rng.uniform(0, 1, steps)
    y = (rng.normal(size=steps) * np.sqrt(np.diff(times, prepend=0) * (1 + x))).cumsum()
    return pd.DataFrame({"y": y + rng.normal(size=steps), "x": x}, times)


@pytest.mark.parametrize("panel", [False, True])
def test_a_refit_is_the_fit_to_the_earlier_rows_alone(panel):
    model, tables = level(Q="q*exp(b*x)"), [walk(), walk(38, 1)][: 1 + panel]
    y = [rows["y"] for rows in tables]
    fit = pyrossm.fit(model, y if panel else y[0], covariates=tables if panel else tables[0])
    found = fit.backtest(start=-4, step=2, refit="always").forecasts.mean.to_numpy()[:2, 0]
    for mean, origin in zip(found, (36, 38), strict=True):
        past, new = tables[0][:origin], tables[0][origin : origin + 1]
        alone = pyrossm.fit(model, past["y"], covariates=past)
        assert mean == pytest.approx(alone.forecast(1, covariates=new).mean.iloc[0, 0], abs=1e-3)


def test_draws_are_mixed_at_the_new_times():
    rows = walk(20)
    fit = pyrossm.fit(level(), rows["y"], method="svi", draws=20)
    last = rows.index[-1]
    ahead, filled = (ask(times=[last + 3], draws=20) for ask in (fit.forecast, fit.impute))
    np.testing.assert_allclose(filled.upper, ahead.upper)
    assert ahead.sd.iloc[0, 0] != pytest.approx(fit.forecast(times=last + 3, draws=0).sd.iloc[0, 0])


@pytest.mark.parametrize("name", ["covariates", "factors", "functions", "module"])
def test_a_forecast_follows_the_future_covariates(name):
    case, columns = CASES[name], pd.DataFrame({"price": PRICE, "known": KNOWN})
    fit = pyrossm.fit(case.model(), case.y()[:6], covariates=columns[:6], max_iter=1, starts=1)
    fit.model.set_parameters(case.values)
    joint = case.joint()
    post, wanted = joint.given(range(6)), joint.observations[6:]
    expected = [post.mean(z) for z in wanted], np.sqrt([np.diag(post.cov(z, z)) for z in wanted])
    assert_band(fit.forecast(3, covariates=columns[6:]), expected)
    later = fit.update(case.y()[6:], covariates=columns[6:])
    assert later.log_likelihood == pytest.approx(case.log_likelihood())
    with pytest.raises(DataError, match="needs `covariates` for the new rows: `price`"):
        fit.forecast(3)


def test_differences_leave_out_the_first_covariates():
    model = StateSpaceModel(1, 1, Q=0, P0=0, offset="2*x", R=["1 + x"])
    fit = pyrossm.fit(model, [1.0, 2, 4], covariates={"x": [9, 1, 2]}, transform="difference")
    assert_band(fit.forecast(2, covariates={"x": [3, 4]}), ([[10], [18]], [[2], [3]]))


def test_future_covariates_that_make_a_variance_negative_are_named():
    fit = pyrossm.fit(level(Q=1, R="1 + x"), [1.0, 2], times=[0, 1], covariates={"x": [0, 1]})
    for ask in (fit.forecast, fit.impute):
        with pytest.raises(DataError, match=r"R\[0\]\[0\] is `1 \+ x`.* in row 1: a variance"):
            ask(times=[2, 3], covariates={"x": [0, -2]})


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.Index(1.7e9 + 0.1 * np.arange(6)), 1.7e9 + 0.6),
        (pd.period_range("2020-01", periods=6, freq="M"), pd.Period("2020-07")),
        (pd.Index([f"2020-01-0{k}" for k in range(1, 7)]), pd.Timestamp("2020-01-07")),
    ],
)
def test_a_plain_horizon_continues_even_times(index, following):
    fit = pyrossm.fit(level(Q=1, R=1), pd.Series(np.arange(6.0), index))
    found, expected = fit.forecast(1), fit.forecast(times=[following])
    np.testing.assert_allclose(found.sd, expected.sd, rtol=1e-6)


def test_times_come_in_any_zone_or_as_text():
    index = pd.to_datetime(["2024-03-30 12:00", "2024-03-31 12:00"]).tz_localize("Europe/Paris")
    fit = pyrossm.fit(level(Q=1, R=0, time_unit="hours"), pd.Series([0.0, 23], index))
    assert fit.forecast(times="2024-03-31T14:00Z").sd.iloc[0, 0] == pytest.approx(2)
    noon = pd.Timestamp("2024-03-30 12:00", tz="UTC")
    assert fit.smooth(times=[noon]).states.mean.iloc[0, 0] == pytest.approx(1)
    with pytest.raises(DataError, match="no time zone"):
        fit.smooth(times=["2024-03-31"])


def test_a_known_matrix_of_each_row_holds_over_its_step():
    model = level(Q={"time_varying": [0, 1, 4]}, R={"time_varying": [0, 0, 0]})
    fit = pyrossm.fit(model, [0.0, 0, 2], times=[0, 1, 3])
    assert_band(fit.smooth(times=[2, 0.5]).states, ([[1], [0]], [[2**0.5], [0.5]]))
    with pytest.raises(ModelError, match="R is known only for the data's rows"):
        fit.impute(times=[2])


def test_on_even_times_a_response_is_that_of_the_discrete_model():
    y, u, step = np.zeros(5), np.ones(5), np.exp(-0.7 / 2)
    fit = pyrossm.fit(level(A=-0.7, B=2, Q=1, R=1, state_inputs=1), y, u, times=np.arange(5) / 2)
    found = fit.impulse_response(3, u=0, cumulative=True).states.mean[:, 0]
    np.testing.assert_allclose(found, 2 / 0.7 * (1 - step ** np.arange(1, 5)))
    found = fit.impulse_response(3, gap=2, orthogonal=True).signal.mean[:, 0]
    np.testing.assert_allclose(found, np.sqrt((1 - step**8) / 1.4) * step ** (4 * np.arange(4)))


def test_compare_notices_other_times_but_not_another_unit():
    y, model = walk(12)["y"], level(Q=1, R=1)
    fits = {k: pyrossm.fit(model, y, times=x) for k, x in enumerate([y.index, y.index * 24 + 5])}
    assert "other times" not in str(pyrossm.compare(fits))
    assert "other times" in str(pyrossm.compare(fits | {2: pyrossm.fit(model, y, times=range(12))}))


def test_a_plot_draws_the_band_between_the_rows():
    from matplotlib.figure import Figure

    y = [pd.Series([0.0, 1], [0.0, 4]), pd.Series([0.0, 0, 0], [1.0, 2, 18])]
    axes = pyrossm.plot.fit(pyrossm.fit(level(Q=1, R=0), y), Figure(), series=1)
    corners = axes.collections[0].get_paths()[0].vertices
    assert corners[corners[:, 1].argmax()] == pytest.approx([10, 1.96 * 2], rel=0.01)


@pytest.mark.parametrize(
    ("ask", "error", "words"),
    [
        (lambda f: f.smooth(times=[1.0]), DataError, "that the data lack, which needs `v`"),
        (lambda f: f.smooth(times=[1.0], v=0), DataError, r"needs `covariates\['x'\]`"),
        (lambda f: f.impute(times=1, v=0, covariates={"x": 0}), DataError, r"covariates\['w'\]"),
        (lambda f: f.smooth(times=9, v=0, covariates={"x": 0}), DataError, "row, which needs `u`"),
        (lambda f: f.smooth(times=[1, np.nan]), DataError, "no time in row 1"),
        (lambda f: f.smooth(times=[]), DataError, "is empty"),
        (lambda f: f.smooth(v=0), ConfigError, "`v` is for the rows at `times`"),
        (lambda f: f.forecast(1, 0, 0, covariates=[0, 0]), DataError, "not evenly spaced"),
        (lambda f: f.forecast(None, 0, 0, times=7, covariates=[0, 0]), DataError, "run to 7.45"),
        (lambda f: f.forecast(2, 0, 0, times=8, covariates=[0, 0]), ConfigError, "there are 1"),
        (lambda f: f.forecast(times=[8, 9, 10, 11], **inputs(AHEAD)), DataError, "has the time"),
        (lambda f: f.forecast(), ConfigError, "needs a `horizon`, or its `times`"),
    ],
)
def test_what_is_lacking_is_named(fit, ask, error, words):
    with pytest.raises(error, match=words):
        ask(fit)


def test_only_a_diffuse_or_stationary_start_reaches_back():
    fit = pyrossm.fit(level(Q=1, R=1, P0=1), [1.0, 2], times=[0, 1])
    with pytest.raises(ModelError, match="before the first row"):
        fit.smooth(times=[-1])
    fit = pyrossm.fit(level(A=-1, Q=0, R=1), [2.0], times=[0])
    assert_band(fit.smooth(times=[-3]).states, ([[2 * np.exp(3)]], [[np.exp(3)]]))
    with pytest.raises(DataError, match="within 13.8 units"):
        fit.smooth(times=[-50])


def test_new_rows_of_a_named_panel_go_to_their_series():
    a, b = walk(12), walk(10, 1)
    y, model = [a["y"].rename("a"), b["y"].rename("b")], level(Q="exp(x)", R=1)
    fit = pyrossm.fit(model, [own[:8] for own in y], covariates={"b": b[:8], "a": a[:8]})
    expected = model.log_likelihood(y, covariates=[a, b])
    both = fit.update([y[1][8:], y[0][8:]], covariates=[b[8:], a[8:]])
    in_turn = fit.update([y[1][8:]], covariates=[b[8:]]).update([y[0][8:]], covariates=a[8:])
    for found in (both, in_turn):
        np.testing.assert_allclose(found.log_likelihood, expected)


def test_a_constant_state_is_known_before_the_first_row_too():
    parts = {"A": [[-0.5, 0], [0, 0]], "Q": [1, 0], "C": [1, 1], "P0": ["stationary", 2.0]}
    model = StateSpaceModel(2, 1, **parts, m0=[0, 3], R=0.1, time="continuous")
    t, y = np.array([-1.5, 0, 1, 2.5]), np.array([3.5, 2, 4.5])
    cov = 2 + np.exp(-0.5 * abs(t[:, None] - t))
    weights = np.linalg.solve(cov[1:, 1:] + 0.1 * np.eye(3), cov[0, 1:])
    found = pyrossm.fit(model, y, times=t[1:]).smooth(times=t[:1]).signal
    assert found.mean.item() == pytest.approx(3 + weights @ (y - 3))
    assert found.sd.item() ** 2 == pytest.approx(cov[0, 0] - weights @ cov[0, 1:])


def test_a_forecast_names_the_series_that_runs_beyond_its_times():
    y = [pd.Series([1.0, 2.0], [0.5, end], name=name) for name, end in (("ann", 2), ("bo", 9))]
    fit = pyrossm.fit(StateSpaceModel(1, 1, Q=1, R=1, P0=1, time="continuous"), y)
    with pytest.raises(DataError, match="In series bo: `times` starts at 5"):
        fit.forecast(times=[5])
