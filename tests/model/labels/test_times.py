"""Every type of time is checked for order, repeats and spacing, alone and in a list."""

import numpy as np
import pandas as pd
import pytest

import pyrossm
from pyrossm import DataError

DAYS = pd.date_range("2024-01-29", periods=12)
HOURS = pd.date_range("2024-03-30 22:00", periods=12, freq="h", tz="Europe/Oslo")
TIMES = {
    "years": pd.Index(np.arange(1990, 2002)),
    "nullable years": pd.Index(np.arange(1990, 2002), dtype="Int64"),
    "years as text": pd.Index([str(year) for year in range(1990, 2002)]),
    "float years": pd.Index(1990 + np.arange(12) / 4),
    "rounded months": pd.Index((1990 + np.arange(12) / 12).round(2)),
    "timestamps": DAYS,
    "mid-month": pd.DatetimeIndex([f"2023-{month:02}-15" for month in range(1, 13)]),
    "zoned hours": HOURS,
    "dates": pd.Index(DAYS.date),
    "datetimes": pd.Index(DAYS.to_pydatetime(), dtype=object),
    "categories": pd.CategoricalIndex(DAYS),
    "periods": pd.period_range("2020Q1", periods=12, freq="Q"),
    "durations": pd.timedelta_range("0s", periods=12, freq="5min"),
    "ISO days": DAYS.strftime("%Y-%m-%d"),
    "ISO months": pd.period_range("2020-06", periods=12, freq="M").astype(str),
    "ISO quarters": pd.period_range("2020Q1", periods=12, freq="Q").astype(str),
    "ISO hours": pd.Index([time.isoformat() for time in HOURS]),
    "one site": pd.MultiIndex.from_product([["north"], DAYS]),
}
MODEL = pyrossm.StateSpaceModel(1, 1, Q=1, R=1, P0=1)

every_type = pytest.mark.parametrize("index", TIMES.values(), ids=TIMES)


def series(index):
    return pd.Series(np.sin(np.arange(len(index))), index)


@every_type
def test_times_out_of_order_or_repeated_are_refused(index):
    y = series(index)
    for wrong, words in ((y.iloc[::-1], "increasing order"), (y.iloc[[0, 1, 1, 2]], "twice")):
        for form in (wrong, [y, wrong], [y.to_numpy(), wrong]):
            with pytest.raises(DataError, match=words):
                MODEL.log_likelihood(form)


@every_type
def test_a_skipped_time_is_pointed_out(index):
    y = series(index)
    skipping = y.iloc[[0, 1, 2, 3, 5, 6, 7, 8]]
    assert not pyrossm.fit(MODEL, [y, y.iloc[2:]]).warnings
    for form in (skipping, [y, skipping]):
        assert "unevenly spaced" in pyrossm.fit(MODEL, form).warnings[0]


@every_type
def test_new_rows_must_have_the_next_times(index):
    y = series(index)
    fit = pyrossm.fit(MODEL, y.iloc[:8])
    longer = fit.update(y.iloc[8:9]).update(y.iloc[9:])
    assert longer.log_likelihood == pytest.approx(MODEL.log_likelihood(y.to_numpy()).item())
    assert list(longer.impute().mean.index) == list(index)
    assert list(fit.forecast(4, index=index[8:]).mean.index) == list(index[8:])
    for rows in ([9, 10], [7, 8], [8, 10], [9, 8], [9]):
        with pytest.raises(DataError):
            fit.update(y.iloc[rows])
    for rows in ([7, 8], [9, 8]):
        with pytest.raises(DataError):
            fit.forecast(len(rows), index=index[rows])


@pytest.mark.filterwarnings("error::UserWarning")
@every_type
def test_the_index_of_a_forecast_never_skips_a_time_unnoticed(index):
    fit = pyrossm.fit(MODEL, series(index[:8]))
    for rows in ([9, 10], [8, 10], [9]):
        with pytest.raises((DataError, UserWarning)):
            fit.forecast(len(rows), index=index[rows])


def test_a_missing_time_and_stacked_series_are_refused():
    with pytest.raises(DataError, match="Row 1 of y has no time"):
        MODEL.log_likelihood(series([1990.0, np.nan, 1991.0]))
    for times in (DAYS, range(1990, 1995)):
        with pytest.raises(DataError, match="holds several series"):
            MODEL.log_likelihood(series(pd.MultiIndex.from_product([["a", "b"], times])))


def test_years_and_months_in_two_levels_are_one_series():
    y = series(pd.MultiIndex.from_product([[2020, 2021], range(1, 13)]))
    assert MODEL.log_likelihood(y) == MODEL.log_likelihood(y.to_numpy())
    with pytest.raises(DataError, match="increasing order"):
        MODEL.log_likelihood(y.iloc[::-1])


def test_labels_that_are_no_times_go_by_position():
    y = series(["Nov", "Dec", "Jan", "Nov"])
    assert MODEL.log_likelihood(y) == MODEL.log_likelihood(y.to_numpy())


def test_new_rows_may_be_in_another_time_zone_but_not_in_none():
    y = series(HOURS)
    fit = pyrossm.fit(MODEL, y[:8])
    assert fit.update(y[8:].tz_convert("UTC")).impute().mean.index.equals(HOURS)
    with pytest.raises(DataError, match="no time zone"):
        fit.update(y[8:].tz_localize(None))


def test_a_month_does_not_follow_days():
    fit = pyrossm.fit(MODEL, series(DAYS[:3]))
    with pytest.raises(DataError, match="cannot be compared"):
        fit.update(series(pd.PeriodIndex(["2024-02"], freq="M")))


def test_the_index_of_a_forecast_may_skip_a_holiday():
    days = pd.bdate_range("2024-12-09", "2024-12-27")
    fit = pyrossm.fit(MODEL, series(days[:11]))
    assert fit.forecast(2, index=days[[11, 13]]).mean.index.equals(days[[11, 13]])


@pytest.mark.parametrize(
    ("step", "closed", "wrong"),
    [
        ("D", ["2024-12-24", "2024-12-27"], ["2025-01-24", "2025-01-25"]),
        ("7D", ["2024-12-31", "2025-01-06"], ["2025-01-06", "2025-01-13"]),
        ("h", ["2024-12-23 01:00", "2024-12-23 17:00"], ["2024-12-23 00:10", "2024-12-23 00:20"]),
    ],
)
def test_other_closures_in_the_index_of_a_forecast_give_a_warning(step, closed, wrong):
    fit = pyrossm.fit(MODEL, series(pd.date_range(end="2024-12-23", periods=9, freq=step)))
    with pytest.warns(UserWarning, match="still taken as one step"):
        ahead = fit.forecast(2, index=pd.to_datetime(closed))
    assert ahead.sd.index.equals(pd.to_datetime(closed))
    assert ahead.sd.to_numpy() == pytest.approx(fit.forecast(2).sd.to_numpy())
    with pytest.raises(DataError, match="should follow"):
        fit.forecast(2, index=pd.to_datetime(wrong))
