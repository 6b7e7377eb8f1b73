"""Labelled data in another order must give what plain arrays in the right order give."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import pyrossm
from pyrossm import DataError, ModelError, PerSeries, StateSpaceModel, TimeVarying, families
from tests.labelled import DAYS, SWAPS, U, V, Y, known_model, panel, regression

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def fitted():
    return pyrossm.fit(known_model(), Y, U, V).model


def traced(model, *data):
    model.view = "marginal"
    return pyro.poutine.trace(model).get_trace(*data).log_prob_sum()


CALLS = {
    "smooth": lambda model, *data: model.smooth(*data).mean,
    "log_likelihood": lambda model, *data: model.log_likelihood(*data),
    "simulate": lambda model, _, u, v: model.simulate(u=u, v=v, seed=0).y,
    "marginal": lambda model, y, u, v: model.marginal(u=u, v=v).log_prob(y),
    "call": traced,
    "guide": lambda model, *data: pyrossm.EMGuide(model).step(*data),
    "refit": lambda model, *data: pyrossm.fit(model, *data).log_likelihood,
    "transform": lambda model, *data: pyrossm.fit(model, *data, transform="centre").log_likelihood,
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("swap", SWAPS)
def test_a_fitted_model_matches_columns_by_name(fitted, call, swap):
    expected = CALLS[call](known_model(), Y.to_numpy(), U.to_numpy(), V.to_numpy())
    assert_allclose(CALLS[call](fitted, *SWAPS[swap](Y, U, V)), expected)


def test_the_data_of_another_fit_are_matched_too(fitted):
    other = pyrossm.fit(known_model(), *(x.iloc[:, ::-1] for x in (Y, U, V)))
    assert_allclose(fitted.log_likelihood(other.data), fitted.log_likelihood(Y, U, V))


def test_fitting_leaves_the_declared_model_without_names():
    model, swapped = known_model(), V.iloc[:, ::-1]
    pyrossm.fit(model, Y, U, V)
    assert model.log_likelihood(Y, U, swapped) == model.log_likelihood(Y, U, swapped.to_numpy())


def test_other_names_go_by_position_with_a_warning_unless_one_has_moved(fitted):
    expected = fitted.log_likelihood(Y, U, V)
    assert fitted.log_likelihood(Y, U, V.set_axis([0, 1], axis=1)) == expected
    with pytest.warns(UserWarning, match="`c`, `d`, but the fit has `a`, `b`"):
        assert fitted.log_likelihood(Y.set_axis(["c", "d"], axis=1), U, V) == expected
    for names in (["promotion", "cost"], ["price", "price"], U.columns):
        with pytest.raises(DataError, match="but the fit has `price`, `promotion`"):
            fitted.log_likelihood(Y, U, V.set_axis(names, axis=1))


@pytest.mark.parametrize("call", [x for x in CALLS if x not in ("refit", "transform")])
def test_inputs_with_other_names_are_refused_for_the_series_that_was_fitted(fitted, call):
    for names in (["cost", "rain"], ["price", "rain"]):
        with pytest.raises(DataError, match="but the fit has `price`, `promotion`"):
            CALLS[call](fitted, Y, U, V.set_axis(names, axis=1))


def test_another_series_may_bring_its_own_inputs(fitted):
    with pytest.warns(UserWarning, match="matched by position"):
        found = fitted.log_likelihood(Y.add_suffix("2"), U, V.add_suffix("2"))
    assert found == known_model().log_likelihood(Y, U, V)


def test_a_new_fit_may_start_from_a_model_of_other_columns(fitted):
    y, v = Y.set_axis(["b", "c"], axis=1), V.set_axis(["promotion", "rain"], axis=1)
    fit = pyrossm.fit(fitted, y, U.iloc[:, ::-1], v)
    assert fit.log_likelihood == pytest.approx(known_model().log_likelihood(Y, U, V).item())
    assert fit.data.names[:3] == (("b", "c"), ("tv", "radio"), ("promotion", "rain"))


def test_the_labels_of_starting_and_assigned_values_are_checked():
    right = pd.DataFrame([[1.0, 2], [-3, 5]], Y.columns, V.columns)
    expected = known_model().log_likelihood(Y, U, V).item()
    fitted = pyrossm.fit(known_model(D="free"), Y, U, V, starts=1).model
    for wrong in (right.iloc[::-1], right.iloc[:, ::-1]):
        assigned = known_model(D="free")
        assigned.D = wrong
        for model in (assigned, known_model(D={"init": wrong})):
            with pytest.raises(DataError, match="D is labelled"):
                model.log_likelihood(Y, U, V)
        with pytest.raises(DataError, match="D is labelled"):
            fitted.D = wrong
    assigned.D, fitted.D = right.to_numpy(), right
    for model in (assigned, fitted, known_model(D={"init": right})):
        assert model.log_likelihood(Y, U, V).item() == pytest.approx(expected)


def test_repeated_and_nested_column_names():
    twice, nested = V.set_axis(["x", "x"], axis=1), pd.concat({"shop": V}, axis=1)
    expected = known_model().log_likelihood(Y, U, V)
    assert pyrossm.fit(known_model(), Y, U, twice).model.log_likelihood(Y, U, twice) == expected
    model = pyrossm.fit(known_model(), Y, U, nested).model
    assert model.log_likelihood(Y, U, nested.iloc[:, ::-1]) == expected


@pytest.mark.parametrize("swap", SWAPS)
def test_frames_in_a_list_are_matched_with_the_first(swap):
    lists = zip((Y, U, V), SWAPS[swap](Y, U, V), strict=True)
    assert_allclose(
        known_model().log_likelihood(*lists), [known_model().log_likelihood(Y, U, V)] * 2
    )


def test_rows_of_a_frame_in_a_list_are_one_series():
    rows = [row if k % 2 == 0 else row[::-1] for k, (_, row) in enumerate(Y.iterrows())]
    fit = pyrossm.fit(known_model(), rows, U, V)
    assert_allclose(fit.impute().mean, Y)
    assert list(fit.impute().mean.index) == list(DAYS)
    assert_allclose(fit.model.log_likelihood([rows, rows], U, V), fit.log_likelihood)


def test_inputs_are_matched_with_the_times_of_y():
    y, x, model = Y["a"], V["price"], regression()
    expected = model.log_likelihood(y.to_numpy(), v=x.to_numpy())
    elsewhere = x.tz_localize("UTC").tz_convert("Asia/Tokyo")
    assert model.log_likelihood(y, v=x[::-1]) == expected
    assert model.log_likelihood(y, v=x.set_axis(DAYS.date)) == expected
    assert model.log_likelihood(y.tz_localize("UTC"), v=elsewhere) == expected
    assert_allclose(model.log_likelihood([y, y], v=[x.reset_index(drop=True), x[::-1]]), expected)


def test_series_with_their_own_times_take_their_rows_of_a_shared_input():
    spans, model = (slice(0, 8), slice(3, 9)), regression()
    expected = [model.log_likelihood(Y["a"][at], v=V["price"][at]) for at in spans]
    assert_allclose(model.log_likelihood([Y["a"][at] for at in spans], v=V["price"]), expected)
    with pytest.raises(DataError, match="with others between"):
        model.log_likelihood([Y["a"][::2], Y["b"][::2]], v=V["price"])


@pytest.mark.parametrize("form", [lambda x: x, lambda x: [x, x]], ids=["alone", "list"])
@pytest.mark.parametrize(
    ("own", "other"),
    [
        (DAYS, DAYS.shift(1)),
        (DAYS, DAYS.tz_localize("UTC")),
        (DAYS, pd.date_range(DAYS[0], periods=12, freq="W")),
        (DAYS.date, DAYS.shift(1).date),
        (range(12), range(1, 13)),
        (range(1, 13), range(12)),
        (1990 + np.arange(12) / 4, 1990.25 + np.arange(12) / 4),
    ],
)
def test_inputs_for_other_times_are_refused(form, own, other):
    y, x = Y["a"].set_axis(own), V["price"].set_axis(other)
    with pytest.raises(DataError, match="different indexes"):
        regression().log_likelihood(form(y), v=form(x))


def test_inputs_with_times_are_checked_beside_an_array(fitted):
    with pytest.raises(DataError, match="v and u have different indexes"):
        fitted.simulate(u=U, v=V.shift(1, freq="D"))
    with pytest.raises(DataError, match="index of v is not in increasing order"):
        fitted.log_likelihood(Y.to_numpy(), U.to_numpy(), V[::-1])
    with pytest.raises(DataError, match="y has the time 2024-01-02"):
        fitted.marginal(u=U, v=V).log_prob(Y.shift(1, freq="D"))


def test_the_series_of_inputs_are_matched_with_those_of_y():
    y, x = panel()
    expected = regression().log_likelihood([s.to_numpy() for s in y], v=[s.to_numpy() for s in x])
    assert_allclose(regression().log_likelihood(y, v=x[::-1]), expected)
    with pytest.raises(DataError, match="must have `north`, `south`, `west`"):
        regression().log_likelihood(y, v=[x[1], x[0], x[2].rename("east")])


def test_a_batch_of_estimates_stays_with_its_series():
    y, x = panel()
    model = regression(D="free")
    fit = pyrossm.fit(model, y, v=x, starts=1)
    with pytest.raises(DataError, match="in that order"):
        fit.model.smooth(y[::-1], v=x[::-1])
    again = pyrossm.fit(fit.model, y[:0:-1], v=x, starts=1, max_iter=1)
    assert_allclose(again.params["D"], fit.params["D"][[2, 1]], rtol=1e-4)
    pooled = pyrossm.fit(model, y, v=x, starts=1, pool=True).model
    assert_allclose(
        pooled.log_likelihood(y[::-1], v=x).detach().flip(0), pooled.log_likelihood(y, v=x).detach()
    )


def test_a_family_starts_each_series_of_a_pool_from_its_own_data():
    y, _ = panel()
    model = pyrossm.fit(families.PopulationGrowth(), y, pool=True, starts=1, max_iter=2).model
    with torch.no_grad():
        assert_allclose(model.log_likelihood(y[::-1]).flip(0), model.log_likelihood(y))


def test_a_calendar_may_be_given_with_the_inputs_in_any_order():
    family = families.ExponentialSmoothing(obs_inputs=2, calendar="weekend")
    model = pyrossm.fit(family, Y["a"], v=V, starts=1, max_iter=2).model
    whole = V.join(families.calendar(DAYS, "weekend"))
    expected = model.log_likelihood(Y["a"].to_numpy(), v=whole.to_numpy())
    for v in (whole, whole.iloc[:, ::-1], V.iloc[:, ::-1]):
        assert model.log_likelihood(Y["a"], v=v) == expected
    assert model.log_likelihood(Y["a"].set_axis(DAYS.date), v=V.to_numpy()) == expected
    drawn = (model.simulate(v=v, seed=0).y for v in (whole.iloc[:, ::-1], whole.to_numpy()))
    assert_allclose(*drawn)


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("offset", pd.Series([1.0, 2.0], ["a", "b"]), lambda x: x[::-1]),
        ("R", pd.Series([1.0, 2.0], ["a", "b"]), lambda x: x[::-1]),
        ("R", Y.cov(), lambda x: x.iloc[::-1, ::-1]),
        ("D", Y.T @ V, lambda x: x.iloc[:, ::-1]),
        ("D", Y.T @ V, lambda x: x[::-1]),
        ("offset", TimeVarying(Y), lambda x: TimeVarying(x.value.iloc[:, ::-1])),
        ("offset", TimeVarying(Y), lambda x: TimeVarying(x.value[::-1])),
        ("offset", TimeVarying(Y), lambda x: TimeVarying(x.value.shift(1, freq="D"))),
    ],
)
def test_a_known_matrix_whose_labels_disagree_is_refused(name, right, wrong):
    plain = TimeVarying(Y.to_numpy()) if isinstance(right, TimeVarying) else right.to_numpy()
    found, expected = (known_model(**{name: x}).log_likelihood(Y, U, V) for x in (right, plain))
    assert found == expected
    with pytest.raises(DataError, match=f"^{name} (is labelled|has the time)"):
        known_model(**{name: wrong(right)}).log_likelihood(Y, U, V)


def test_a_matrix_passed_to_marginal_is_checked_too(fitted):
    with pytest.raises(DataError, match="D is labelled `promotion`, `price`"):
        fitted.marginal(Y, U, V, D=(Y.T @ V).iloc[:, ::-1])


def test_a_matrix_for_each_series_is_checked_against_their_names():
    y, x = panel()
    model = regression(R=PerSeries(pd.Series([1.0, 2.0, 3.0], ["north", "south", "west"])))
    assert model.log_likelihood(y, v=x)[2] == regression(R=3.0).log_likelihood(y[2], v=x[2])
    with pytest.raises(DataError, match="the series of y are `west`"):
        model.log_likelihood(y[::-1], v=x)


def test_a_varying_matrix_has_the_times_that_differences_leave():
    R = V["price"] ** 2
    fits = (
        pyrossm.fit(
            StateSpaceModel(1, 1, Q=1, R=TimeVarying(x), P0=1), Y["a"], transform="difference"
        )
        for x in (R[1:], R[1:].to_numpy(), R[:-1])
    )
    assert next(fits).log_likelihood == next(fits).log_likelihood
    with pytest.raises(DataError, match=r"R has the time 2024-01-01.* where y has 2024-01-02"):
        next(fits)


def test_xarray_is_matched_and_still_gives_tensors(fitted):
    y, u, v = (xr.DataArray(x) for x in (Y.iloc[:, ::-1], U[::-1], V.iloc[:, ::-1]))
    assert fitted.log_likelihood(y, u, v) == fitted.log_likelihood(Y, U, V)
    stacked = xr.concat([y, y], "shop")
    assert_allclose(fitted.log_likelihood(stacked, u, v), fitted.log_likelihood(Y, U, V))
    fit = pyrossm.fit(known_model(), xr.DataArray(Y[:9]), U[:9], V[:9])
    assert isinstance(fit.forecast(3, U[9:], V[9:]).mean, torch.Tensor)
    with pytest.raises(DataError, match="should follow"):
        fit.update(y[10:], U[10:], V[10:])


def test_an_arrow_table_is_matched(fitted):
    table = pytest.importorskip("pyarrow").table(dict(V.iloc[:, ::-1]))
    assert fitted.log_likelihood(Y, U, table) == fitted.log_likelihood(Y, U, V)


MASKED = np.ma.masked_equal([[1.0, -999], [2.0, 3.0], [-999, 4.0]], -999)


@pytest.mark.parametrize(
    "y",
    [
        list(MASKED),
        tuple(MASKED.astype(int)),
        [list(row) for row in MASKED],
        [MASKED],
        [list(MASKED), list(MASKED)],
    ],
)
def test_a_masked_cell_is_missing_in_every_form(y):
    model = StateSpaceModel(2, 2, Q=1, R=1, P0=1)
    assert_allclose(model.log_likelihood(y), model.log_likelihood(MASKED.filled(np.nan)))


@pytest.mark.parametrize(
    "matrices",
    [
        {"A": MASKED[:2]},
        {"A": list(MASKED[:2])},
        {"A": [MASKED[0], ["a", 0]]},
        {"A": np.ma.masked},
        {"A": {"init": MASKED[:2]}},
        {"offset": TimeVarying(list(MASKED))},
        {"offset": PerSeries(MASKED)},
    ],
)
def test_a_masked_entry_of_a_matrix_is_refused(matrices):
    with pytest.raises(ModelError, match="nan|finite"):
        StateSpaceModel(2, 2, **matrices)


def test_a_masked_input_is_a_gap():
    with pytest.raises(DataError, match="v is nan at row 0"):
        known_model().log_likelihood(np.ones((3, 2)), np.ones((3, 2)), list(MASKED))
