import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyrossm.errors import DataError
from pyrossm.study.tables import Timeline

QUARTERS = pd.period_range("1967Q3", periods=12, freq="Q")
MONTHS = pd.period_range("1967-11", periods=16, freq="M")
DAYS = pd.date_range("1999-12-25", periods=20)
HOURS = pd.date_range("2024-01-30 22:00", periods=20, freq="h")
SPELLINGS = [
    *((QUARTERS, form) for form in ("%YQ%q", "%Y-q%q", "Q%q %Y", "%qQ%y", "%Y.%q", "%Y%q")),
    *((QUARTERS, form) for form in ("%Y:%q", "%Y Qtr%q")),
    *((MONTHS, form) for form in ("%Y-%m", "%YM%m", "%m/%Y", "%b-%y", "%B %Y", "%Y%m", "%Y.%m")),
    *((DAYS, form) for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d")),
    *((DAYS, form) for form in ("%d-%b-%y", "%A, %B %d, %Y", "%Y/%m/%d 00:00:00", "%d%b%Y")),
    *((HOURS, form) for form in ("%Y-%m-%dT%H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M:%S")),
]


@pytest.mark.parametrize(("index", "form"), SPELLINGS, ids=[form for _, form in SPELLINGS])
def test_spellings_of_times(read_times, index, form):
    table = read_times(index.strftime(form))
    assert list(table.index) == list(index)
    assert_array_equal(table.y[:, 0], np.arange(len(index)))


@pytest.mark.parametrize(
    ("times", "labels"),
    [
        (["1960", "1960.25", "1960.5"], ["1960Q1", "1960Q2", "1960Q3"]),
        (["1965,000", "1965,083", "1965,167"], ["1965-01", "1965-02", "1965-03"]),
        (["2000.0", "2001.0"], ["2000", "2001"]),
        (["0.1", "0.2", "0.30000000000000004"], ["0.1", "0.2", "0.3"]),
        (["2020W52", "2021-W01"], ["2020-W52", "2020-W53", "2021-W01"]),
        (["1,999", "2,000"], ["1999", "2000"]),
        (["-1", "0", "1"], ["-1", "0", "1"]),
        (["März 2020", "avr. 2020"], ["2020-03", "2020-04"]),
        (["36526", "36557", "36586", "36617"], [f"2000-0{month}-01" for month in (1, 2, 3, 4)]),
        (["2020-01-15", "2020-02-11", "2020-03-19"], ["2020-01", "2020-02", "2020-03"]),
    ],
)
def test_less_usual_times(read_times, times, labels):
    assert list(read_times(times).timeline.all_labels()) == labels


@pytest.mark.parametrize(
    "frequency", ["D", "B", "W-FRI", "28D", "MS", "ME", "QS", "QE", "YS", "YE", "15min", "36h"]
)
def test_a_regular_series_gets_back_its_skipped_step_and_continues(read_times, frequency):
    index = pd.date_range("2019-12-20", periods=33, freq=frequency)
    table = read_times(index[:30].delete(7)[::-1])
    assert list(table.index) == list(index[:30])
    assert np.flatnonzero(np.isnan(table.y)).tolist() == [7]
    assert any("Inserted 1 missing row " in note for note in table.notes)
    stored = Timeline.from_dict(json.loads(json.dumps(table.timeline.to_dict())))
    assert list(stored.future(3)) == list(index[30:])
    assert list(read_times(table.timeline.all_labels()).index) == list(table.index)


def test_business_month_ends_are_regular(read_times):
    table = read_times(pd.date_range("2020-01-01", periods=14, freq="BME"))
    assert list(table.index) == list(pd.period_range("2020-01", periods=14, freq="M"))


@pytest.mark.parametrize(
    ("times", "frequency", "expected"),
    [
        ([2000, 2002], None, [2000, 2001, 2002]),
        ([2000, 2002, 2004, 2005], None, range(2000, 2006)),
        ([2000, 2005, 2010, 2020], None, range(2000, 2021, 5)),
        ([2000, 2005, 2010], 1, range(2000, 2011)),
        ([2000, 2010], "5 years", [2000, 2005, 2010]),
        ([1, 2], 0.5, [1, 1.5, 2]),
        (["2024-01-05", "2024-01-08"], "day", pd.date_range("2024-01-05", "2024-01-08")),
        (["2024-01", "2024-08"], "quarter", pd.period_range("2024Q1", "2024Q3", freq="Q")),
    ],
)
def test_the_step(read_times, times, frequency, expected):
    assert list(read_times(times, frequency=frequency).index) == list(expected)


def test_a_step_longer_than_one_is_noted(read_times):
    assert "5 apart" in read_times([2000, 2005, 2010]).notes[0]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([2000, 2001, 2000], "row 4, column `t`: `2000` is a duplicate of the time in row 2"),
        (["1960Q1", "1960 q1"], "row 3.*duplicate"),
        (["01/01/2024", "01/02/2024"], "row 3.*`01/02/2024` is ambiguous.*date_order"),
        (["13/01/2024", "01/14/2024"], "row 3.*not a date in the order dmy"),
        (["2023-02-28", "2023-02-29"], "row 3.*not in the calendar"),
        (["1965-12", "1965-13"], "row 3.*not in the calendar"),
        (["1965-12", "1966Q1"], "row 3.*same kind"),
        ([2000, "", 2002], "row 3.*no time"),
        ([2000, 2001, "Total"], "row 4.*`Total`"),
        ([1, 2, 10**15], "row 4.*would insert.*the limit"),
        ([*HOURS, "2024-01-31 03:07:11"], "row 22.*steps of 1 hour"),
    ],
)
def test_a_bad_time_is_named(read_times, times, message):
    with pytest.raises(DataError, match=message):
        read_times(times)


def test_date_order_settles_day_and_month(read_times):
    times = ["01/01/2024", "01/02/2024"]
    assert read_times(times, date_order="dmy").index[-1] == pd.Timestamp("2024-02-01")
    assert read_times(times, date_order="mdy").index[-1] == pd.Timestamp("2024-01-02")


@pytest.mark.parametrize(
    ("times", "start", "end", "kept"),
    [
        (range(2000, 2010), 2003, "2004", [3, 4]),
        (MONTHS, 1968, "1968Q1", [2, 3, 4]),
        (HOURS, "2024-01-30 23:00", "2024-01-30", [1]),
    ],
)
def test_a_window_includes_both_ends(read_times, times, start, end, kept):
    assert read_times(times, start=start, end=end).y[:, 0].tolist() == kept


def oslo(day):
    start, end = (pd.Timestamp(day) + pd.Timedelta(days=days) for days in (-1, 2))
    return pd.date_range(start, end, freq="h", tz="Europe/Oslo", inclusive="left")


WRITTEN = {
    "offsets": (lambda index: index, {}),
    "local": (lambda index: index.tz_localize(None), {}),
    "local in a zone": (lambda index: index.tz_localize(None), {"timezone": "Europe/Oslo"}),
    "utc": (lambda index: index.tz_convert("UTC"), {"timezone": "Europe/Oslo"}),
}


@pytest.mark.parametrize("form", WRITTEN)
@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2021-03-28", [24, 25, np.nan, *range(26, 47)]),
        ("2021-10-31", [24, 25, 26.5, *range(28, 49)]),
    ],
)
def test_folding_across_a_clock_change(read_times, form, day, hours):
    write, keys = WRITTEN[form]
    table = read_times(write(oslo(day)), fold=True, **keys)
    assert table.y.shape == (3, 24)
    assert_array_equal(table.y[1], hours)
    assert table.index[1] == pd.Timestamp(day)
    assert table.observed[::23] == ("h00", "h23")


@pytest.mark.parametrize("form", ["offsets", "local in a zone", "utc"])
@pytest.mark.parametrize("day", ["2021-03-28", "2021-10-31"])
def test_unfolded_hours_stay_evenly_spaced_across_a_clock_change(read_times, form, day):
    write, keys = WRITTEN[form]
    assert list(read_times(write(oslo(day)), **keys).index) == list(oslo(day))


def test_folding_refuses_a_repeat_that_is_no_clock_change(read_times):
    with pytest.raises(DataError, match="row 22.*duplicate"):
        read_times([*HOURS, HOURS[4]], fold=True)


def test_midnights_with_offsets_are_days(read_times):
    assert len(read_times(pd.date_range("2021-03-26", periods=5, tz="Europe/Oslo")).y) == 5
