"""The keys for layouts, where a config is written by hand."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pyrossm.errors import DataError

_ = np.nan
WIDE = "geo,what,2001,2002,2003\nA,y,1,,3\nA,u,4,5,6\nB,y,7,8,9\nB,u,0,1,0\n"
KEYED = "sex,geo,t,y\n" + "".join(f"{s},{g},{t},{t}\n" for s in "FM" for g in "AB" for t in (1, 2))
HOURS = "d,h,y\n" + "".join(f"2021-10-31,{hour},{hour}\n" for hour in range(1, 25))


def test_the_rows_of_a_wide_table_can_be_series_and_inputs(read):
    table = read(WIDE, across="t", group="geo", series="what", obs_inputs="u")
    assert_array_equal(table.y[..., 0], [[1, _, 3], [7, 8, 9]])
    assert_array_equal(table.v[..., 0], [[4, 5, 6], [0, 1, 0]])


def test_several_columns_name_a_series(read):
    table = read(KEYED, series=["sex", "geo"], value="y", where={"geo": ["B"]})
    assert table.observed == ("F, B", "M, B")


def test_parts_and_filters_are_no_series(read):
    table = read("y,m,k,v\n2001,1,1,5\n2001,1,2,6\n", time=["y", "m"], where={"k": 2})
    assert (table.observed, table.y.item(), table.timeline.name) == (("v",), 6, "y_m")


def test_hours_from_1_to_24_end_their_hour_unless_the_config_says_not(read):
    assert read(HOURS, time=["d", "h"]).index[0].hour == 0
    assert read(HOURS, time=["d", "h"], period_ending=False).index[0].hour == 1


def test_a_repeated_hour_keeps_its_order_in_a_file_that_runs_backwards(read_times):
    times = [f"2021-10-31 0{hour}:00" for hour in (4, 3, 2, 2, 1, 0)]
    assert read_times(times, timezone="Europe/Oslo").y[:, 0].tolist() == [5, 4, 3, 2, 1, 0]


def test_seasons_are_years_even_where_they_could_be_months(read_times):
    table = read_times(["2001/02", "2002/03", "2003/04"], start="2002")
    assert list(table.index) == [2002, 2003]
    assert list(read_times(["1980-81", "1981-82"], end="1980-81").index) == [1980]
    assert list(read_times(["2001-02", "2001-03"]).timeline.all_labels()) == ["2001-02", "2001-03"]


def test_frequency_chooses_among_the_kinds_of_time(read_times):
    times = ["2001", "2002", "2001 Q1", "2001 Q2", "2001 JAN"]
    for frequency, rows in {"year": [0, 1], "quarter": [2, 3], "month": [4]}.items():
        assert read_times(times, frequency=frequency).y[:, 0].tolist() == rows


def test_a_comment_in_a_single_column_is_no_missing_step(read):
    assert_array_equal(read("y\n1\n# note\n\n2\n", time=None, comment="#").y[:, 0], [1, _, 2])


def test_flags_leave_the_marks_of_a_gap_whole(read):
    table = read("t,y\n1,NA\n2,1e1 A\n3,-9.0A\n4,A\n", flags="A", missing=-9)
    assert_array_equal(table.y[:, 0], [_, 10, _, _])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (KEYED, {"observed": "y"}, r"differ in `sex`, `geo`.*`group: \[sex, geo\]`"),
        (KEYED, {"observed": "y", "group": "geo"}, r"differ in `sex`.*`group: \[geo, sex\]`"),
        (WIDE, {"across": "t", "group": "geo"}, r"`group: \[geo, what\]`"),
        ("year,month,y\n2001,1,5\n2001,2,6\n", {"time": "year"}, r"Set `time: \[year, month\]`"),
        ("t,y\n2021-10-31 02:00,1\n2021-10-31 02:00,2\n", {}, "set `timezone`"),
        ("t,y\n2021-10-12 02:00,1\n2021-10-12 02:00,2\n", {}, "Remove one of the rows"),
        (HOURS + "2021-10-31,25,1\n", {"time": ["d", "h"]}, "row 26.*set `timezone`"),
        (HOURS + "2021-10-31,48,1\n", {"time": ["d", "h"]}, "set `frequency`"),
        ("t,y\n2021-03-28 01:00,1\n2021-03-28 02:00,2\n", {"timezone": "Europe/Oslo"}, "skipped"),
        ("t,y\n2001,1\n2001Q1,2\n", {}, "row 3.*with `frequency`"),
        ("t,y\nunits,5\n2001-01,2\n", {}, "row 2.*`skip_after_header`"),
        ("t,y\n1,5.5 p\n", {}, "If `p` is a flag, list it under `flags`"),
        ("1,2\n2,3\n", {}, "Name the columns with `columns`"),
        ("y,m,v\n2001,13,1\n", {"time": ["y", "m"]}, "row 2, column `y_m`: `2001 13`"),
        (
            WIDE.replace(",8,", ",x,"),
            {"across": "t", "group": ["geo", "what"]},
            "row 4, column `2002`",
        ),
        (KEYED, {"where": {"sex": "f"}}, "`where` asks for. Did you mean `F`"),
        (KEYED, {"across": "t"}, "no times across its header"),
        ("t,y\n1,2\n", {"missing": {"z": 9}}, "no column `z`"),
        ("t,y\n1,2\n", {"header": 9}, "nothing in row 9"),
    ],
)
def test_a_refusal_gives_the_advice_that_fits(read, content, keys, message):
    with pytest.raises(DataError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    ("content", "keys", "words", "y"),
    [
        ("t,y\n1,5\n2,-99.99\n3,6\n", {}, "`missing: [-99.99]`", [5, -99.99, 6]),
        (",y\n2021-03-01,3\n2021-01-01,1\n", {"time": None}, "`time: column1`", [3, 1]),
        (
            "day,y\n2021-03-01,3\n2021-01-01,1\n",
            {"time": None, "observed": "y"},
            "time: day",
            [3, 1],
        ),
        ("id,d,y\n1,2021-03,3\n2,2021-01,1\n", {"time": None, "observed": "y"}, "time: d", [3, 1]),
        ("rownames,t,y\n1,5,3\n2,6,1\n3,7,2\n", {}, "`rownames` looks like row numbers", [1, 2, 3]),
        ("t,y\n2021010101,3\n2021010102,1\n", {}, "`date_format: '%Y%m%d%H'`", [3, 1]),
        (
            "g,2001,2002,2003\na,1,2,3\nb,4,5,7\n",
            {"time": None, "observed": 2001},
            "`across`",
            [1, 4],
        ),
        (
            "t,y\n" + "".join(f"2021-03-28 0{hour}:00,{hour}\n" for hour in (0, 1, 3, 4)),
            {},
            "set `timezone`",
            [0, 1, _, 3, 4],
        ),
    ],
)
def test_a_doubtful_config_keeps_its_reading_and_gets_a_warning(read, content, keys, words, y):
    table = read(content, **keys)
    assert_array_equal(table.y[:, 0], y)
    (warning,) = table.warnings
    assert words in warning
