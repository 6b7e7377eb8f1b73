"""Forecasts and updates from labelled rows, against the same from plain arrays."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pyrossm
from pyrossm import ConfigError, DataError, TimeVarying
from tests.analysis.prediction.cases import local_level, walk
from tests.labelled import DAYS, SWAPS, U, V, Y, known_model, panel, regression

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PAST, NEW = ([x[rows] for x in (Y, U, V)] for rows in (slice(9), slice(9, None)))


def arrays(items):
    return [x.to_numpy() for x in items]


def cut(items, *span):
    return [x[slice(*span)] for x in items]


@pytest.mark.parametrize("transform", [None, "difference"])
@pytest.mark.parametrize("swap", SWAPS)
def test_columns_are_matched_by_name_after_saving_too(swap, transform, tmp_path):
    fit = pyrossm.fit(known_model(), *PAST, transform=transform)
    plain = pyrossm.fit(known_model(), *arrays(PAST), transform=transform)
    pyrossm.save(fit, tmp_path / "fit")
    new, right = SWAPS[swap](*NEW), arrays(NEW)
    for each in (fit, pyrossm.load(tmp_path / "fit")):
        assert_allclose(each.forecast(3, *new[1:]).mean, plain.forecast(3, *right[1:]).mean)
        assert each.update(*new).log_likelihood == plain.update(*right).log_likelihood
        assert each.model.log_likelihood(*new) == plain.model.log_likelihood(*right)
        later = each.update(*(x.iloc[0] for x in new)).forecast(2, *cut(new[1:], 1, None))
        expected = plain.update(*cut(right, 1)).forecast(2, *cut(right[1:], 1, None))
        assert_allclose(later.mean, expected.mean)


def test_default_labels_go_by_position_and_other_names_are_refused():
    fit, (_, u, v) = pyrossm.fit(known_model(), *PAST), NEW
    expected = fit.forecast(3, u, v).mean
    for other in (pd.DataFrame(v.to_numpy()), v.set_axis([7, 8, 9]), v.set_axis(v.index.date)):
        assert fit.forecast(3, u, other).mean.equals(expected)
    for other in (v.rename(columns={"price": "cost"}), v.add_suffix("_plan"), u):
        with pytest.raises(DataError, match="but the fit has `price`, `promotion`"):
            fit.forecast(3, u, other)


def test_a_series_with_another_name_gives_a_warning_unless_the_name_has_another_role():
    fit, x = pyrossm.fit(regression(), Y["a"][:9], v=V["price"][:9]), V["price"][9:]
    with pytest.warns(UserWarning, match="`plan`, but the fit has `price`"):
        assert fit.forecast(3, v=x.rename("plan")).mean.equals(fit.forecast(3, v=x).mean)
    with pytest.raises(DataError, match="`price`, but the fit has `a`"):
        fit.update(x, v=Y["a"][9:])


def test_the_times_of_every_input_are_checked():
    fit, (y, u, v) = pyrossm.fit(known_model(), *PAST), NEW
    late = v.shift(1, freq="D")
    for call in (
        lambda: fit.forecast(3, u, late),
        lambda: fit.forecast(3, u.reset_index(drop=True), late),
        lambda: fit.forecast(3, u.to_numpy(), late, index=DAYS[9:]),
        lambda: fit.update(y.to_numpy(), u.to_numpy(), late),
    ):
        with pytest.raises(DataError, match="2024-01-1"):
            call()


def test_inputs_that_skip_a_numbered_row_give_a_warning():
    y, x = (z.reset_index(drop=True) for z in (Y["a"], V["price"]))
    fit = pyrossm.fit(regression(), y[:9], v=x[:9])
    assert list(fit.forecast(2, v=x[9:11]).mean.index) == [9, 10]
    with pytest.warns(UserWarning, match="numbered from 10, but the data end at row 8"):
        fit.forecast(2, v=x[10:])


def test_the_labels_of_future_matrices_are_checked():
    fit = pyrossm.fit(known_model(offset=TimeVarying(Y[:9])), *PAST)
    y, u, v = NEW
    means = (fit.forecast(3, u, v, matrices={"offset": x}).mean for x in (y, y.to_numpy()))
    assert_allclose(*means)
    for wrong in (Y[:3], y[["b", "a"]]):
        with pytest.raises(DataError, match=r"^offset"):
            fit.forecast(3, u, v, matrices={"offset": wrong})


@pytest.mark.parametrize("suffix", ["", " price"])
def test_the_series_of_a_panel_are_matched_by_name(suffix, tmp_path):
    y, x = panel()
    x = [s.rename(s.name + suffix) for s in x]
    pyrossm.save(pyrossm.fit(regression(), cut(y, 9), v=cut(x, 9)), tmp_path / "fit")
    fit, new, ahead = pyrossm.load(tmp_path / "fit"), cut(y, 9, None), cut(x, 9, None)
    assert fit.forecast(3, v=ahead[::-1]).mean.equals(fit.forecast(3, v=arrays(ahead)).mean)
    whole = regression().log_likelihood(arrays(y), v=arrays(x))
    for v in (ahead, ahead[::-1], arrays(ahead[::-1]), np.stack(ahead[::-1])[..., None]):
        assert_allclose(fit.update(new[::-1], v=v).log_likelihood, whole)
    for v in (ahead[:2], ahead[:1], ahead[0]):
        with pytest.raises(DataError, match="must have `north`, `south`, `west`"):
            fit.forecast(3, v=v)
    with pytest.raises(DataError, match="should follow"):
        fit.forecast(3, v=[*ahead[:2], x[2][:3]])
    with pytest.raises(DataError, match="but the fit has `north`, `south`, `west`"):
        fit.update([*new[:2], new[2].rename("east")], v=arrays(ahead))


def test_new_rows_of_a_panel_may_be_a_table_with_a_column_for_each_series():
    y, x = panel()
    fit = pyrossm.fit(regression(), cut(y, 11), v=cut(x, 11))
    wide, inputs = pd.concat(y[::-1], axis=1), pd.concat(x, axis=1)
    whole = regression().log_likelihood(arrays(y), v=arrays(x))
    for rows in (11, slice(11, None)):
        assert_allclose(fit.update(wide.iloc[rows], v=inputs.iloc[rows]).log_likelihood, whole)
    assert fit.update(wide[["south"]][11:], v=[0.0]).n_obs.tolist() == [11, 12, 11]
    with pytest.raises(DataError, match="y is the series `east`"):
        fit.update(y[0][11:].rename("east"), v=[0.0])


def test_matrices_for_each_series_need_the_series_in_the_order_of_the_fit():
    (y, _), R = panel(), np.arange(1.0, 37).reshape(3, 12, 1, 1)
    fit = pyrossm.fit(local_level(Q=1, R=TimeVarying(R[:, :9])), cut(y, 9))
    found = fit.update(cut(y, 9, None), matrices={"R": R[:, 9:]})
    assert_allclose(found.log_likelihood, local_level(Q=1, R=TimeVarying(R)).log_likelihood(y))
    with pytest.raises(DataError, match="R has values for each series"):
        fit.update(cut(y[::-1], 9, None), matrices={"R": R[:, 9:]})


def test_inputs_keep_their_series_beside_an_unnamed_y():
    y, x = panel()
    fit, ahead = pyrossm.fit(regression(), arrays(cut(y, 9)), v=cut(x, 9)), cut(x, 9, None)
    assert_allclose(fit.forecast(3, v=ahead[::-1]).mean, fit.forecast(3, v=arrays(ahead)).mean)


@pytest.mark.parametrize("transform", [None, "difference"])
@pytest.mark.parametrize("picked", [[2, 0], [1], 1])
def test_only_the_series_that_are_named_get_new_rows(picked, transform):
    y, x = panel()
    fit = pyrossm.fit(regression(), cut(y, 9), v=cut(x, 9), transform=transform)
    new, v = (z[picked][9:] if picked == 1 else [z[k][9:] for k in picked] for z in (y, x))
    ends = [12 if k in np.ravel(picked) else 9 for k in range(3)]
    every, inputs = ([s[:end] for s, end in zip(z, ends, strict=True)] for z in (y, x))
    expected = pyrossm.fit(regression(), every, v=inputs, transform=transform)
    found, zeros = fit.update(new, v=v), np.zeros(2)
    assert_allclose(found.log_likelihood, expected.log_likelihood)
    pd.testing.assert_frame_equal(
        found.forecast(2, v=zeros).mean, expected.forecast(2, v=zeros).mean
    )


@pytest.mark.parametrize("form", [list, arrays])
def test_one_new_value_for_each_series_is_one_row(form):
    y, x = panel()
    fit = pyrossm.fit(regression(), cut(y, 11), v=cut(x, 11))
    found = fit.update(form(cut(y, 11, None)), v=form(cut(x, 11, None)))
    assert_allclose(found.log_likelihood, regression().log_likelihood(arrays(y), v=arrays(x)))


def test_a_masked_cell_of_a_new_row_is_missing():
    fit = pyrossm.fit(known_model(), *PAST)
    row, inputs = np.ma.masked_equal([1.0, -999], -999), ([1, 2], [3, 4])
    expected = fit.update([1.0, np.nan], *inputs).log_likelihood
    assert all(fit.update(y, *inputs).log_likelihood == expected for y in (row, list(row), [row]))


def test_an_impulse_may_be_named():
    fit = pyrossm.fit(known_model(), Y, U, V)
    for v in ("promotion", pd.Series({"promotion": 1, "price": 0})):
        assert fit.impulse_response(0, v=v).signal.mean.to_numpy().tolist() == [[2, 5]]
    with pytest.raises(ConfigError, match="`u` names `price`"):
        fit.impulse_response(u="price")


@pytest.mark.parametrize("differences", [0, 1, 2])
@pytest.mark.parametrize("form", [np.asarray, pd.Series, lambda y: [pd.Series(y)] * 2])
def test_a_backtest_counts_the_rows_as_given(differences, form):
    y = walk(40)
    fit = pyrossm.fit(local_level(Q=1, R=1), form(y), transform=["difference"] * differences)
    for start, first in ((30, 30), (-4, 36), (None, 32)):
        found = fit.backtest(start=start, refit="never")
        assert found.origins.tolist() == list(range(first, 40))
        assert_allclose(found.to_frame()["actual"], y[found.to_frame()["origin"]])
    with pytest.raises(ConfigError, match="at row 40 of 40"):
        fit.backtest(start=40)


def test_tables_plots_and_messages_count_the_rows_as_given(tmp_path):
    y = walk(40)
    y[25:] += 30
    model = pyrossm.StateSpaceModel(1, 1, A=0, Q=1, R=1, P0=1)
    pyrossm.save(pyrossm.fit(model, y, transform="difference"), tmp_path / "fit")
    fit = pyrossm.load(tmp_path / "fit")
    assert fit.diagnostics().flags["time"][0] == 25
    assert fit.smooth().signal.to_frame().set_index("row")["mean"].idxmax() == 25
    assert fit.impute().to_frame()["row"].tolist() == list(range(40))
    assert fit.update(y[:2]).smooth().states.to_frame()["row"].tolist() == list(range(1, 42))
    assert fit.lfo(start=30).to_frame().dropna().index.tolist() == list(range(30, 40))
    x, changes = pyrossm.plot.fit(fit, Figure()).lines[0].get_data()
    assert x[changes.argmax()] == 25
    for scale in ("model", "original"):
        axes = pyrossm.plot.forecast(fit.forecast(2, scale=scale), Figure())
        assert (axes.lines[0].get_xdata()[-1], axes.lines[-1].get_xdata()[0]) == (39, 40)
    with pytest.raises(DataError, match="row 41"):
        pyrossm.fit(model, y, transform=["log", "difference"]).update([1.0, -1.0])


def test_an_impulse_starts_at_the_row_as_given():
    loadings = TimeVarying(np.arange(1.0, 12))  # each is the number of its row
    fit = pyrossm.fit(local_level(Q=1, R=1, C=loadings), walk(12), transform="difference")
    assert fit.impulse_response(1, start=5).signal.mean[:, 0].tolist() == [5, 6]


@pytest.mark.parametrize("index", [DAYS.date, DAYS.strftime("%Y-%m-%d"), DAYS])
def test_a_backtest_starts_at_a_time_of_any_type_in_a_list_too(index):
    y, model = Y["a"].set_axis(index), local_level(Q=1, R=1)
    for start in ("2024-01-10", DAYS[9]):
        assert len(pyrossm.fit(model, y).backtest(start=start, refit="never").origins) == 3
        found = pyrossm.fit(model, [y, y.iloc[:11]]).backtest(start=start, refit="never")
        assert found.origins.tolist() == [9, 10, 11]
    with pytest.raises(ConfigError, match="different times in the same row"):
        pyrossm.fit(model, [y, y.iloc[1:]]).backtest(start="2024-01-10")


def test_new_rows_of_a_series_with_another_name_give_a_warning():
    fit = pyrossm.fit(regression(), Y["a"][:9], v=V["price"][:9])
    with pytest.warns(UserWarning, match="`b`, but the fit has `a`"):
        fit.update(Y["b"][9:], v=V["price"][9:])


def test_a_fit_to_an_array_keeps_the_dates_of_its_inputs():
    y, x = Y["a"].to_numpy(), V["price"]
    fit, plain = (pyrossm.fit(regression(), y[:9], v=v) for v in (x[:9], x[:9].to_numpy()))
    assert fit.forecast(3, v=x[9:]).mean.equal(plain.forecast(3, v=x[9:]).mean)
    assert fit.update(y[9:10], v=x[9:10].to_numpy()).forecast(2, v=x[10:]).mean.shape == (2, 1)
    with pytest.raises(DataError, match="should follow"):
        fit.forecast(3, v=x[8:11])
