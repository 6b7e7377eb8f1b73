import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pyrossm.errors import DataError


def column(cells, delimiter=";"):
    rows = [("t", "y"), *enumerate(cells)]
    return "".join(f'{time}{delimiter}"{cell}"\n' for time, cell in rows)


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1,234.5", "1,200"], ",", [1234.5, 1200]),
        (["1.234,5", "1.200"], ";", [1234.5, 1200]),
        (["1.234.567", "1.200"], ";", [1234567, 1200]),
        (["1\u202f234,5", "1'200"], ";", [1234.5, 1200]),
        (["1,23,456", "7"], ",", [123456, 7]),
        (["1,120", "963"], ",", [1120, 963]),
        (["1,125", "2,5"], ",", [1.125, 2.5]),
        (["1,125", "2,375"], ";", [1.125, 2.375]),
        (["1.125", "2.375"], "\t", [1.125, 2.375]),
        (["1.125", "0.375"], ";", [1.125, 0.375]),
        (["\u22121,5E-3", "+2"], ";", [-0.0015, 2]),
        (["$1,200.50", "-$3", "($4)"], ",", [1200.5, -3, -4]),
        (["1.5-", "2"], ",", [-1.5, 2]),
        (["TRUE", "false"], ",", [1, 0]),
        (["NA", "NaN", "#N/A", ".", "-", " n/a ", "1"], ",", [np.nan] * 6 + [1]),
    ],
)
def test_spellings_of_numbers(read, cells, delimiter, expected):
    assert_array_equal(read(column(cells, delimiter)).y[:, 0], expected)


@pytest.mark.parametrize("mark", ".,")
def test_numbers_round_trip_exactly(read, mark):
    rng = np.random.default_rng(0)
    values = rng.normal(size=500) * 10.0 ** rng.integers(-300, 300, 500)
    cells = [repr(value).replace(".", mark) for value in values.tolist()]
    assert_array_equal(read(column(cells)).y[:, 0], values)


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        ("about 3", "is not a number"),
        ("1_000", "is not a number"),
        ("1 2", "is not a number"),
        ("1e", "is not a number"),
        ("-inf", "is infinite"),
        ("1e999", "is infinite"),
        ("2,5", "does not use the column's decimal mark"),
        ("5%", "could mean"),
    ],
)
def test_a_bad_cell_is_named_with_file_row_column_and_value(read, cell, problem):
    with pytest.raises(DataError, match=f"data.csv, row 4, column `y`: `{cell}` {problem}"):
        read(column(["1.5", "", cell]))


@pytest.mark.parametrize(("mark", "delimiter"), [(".", ";"), (",", ";"), (".", "\t"), (",", "\t")])
def test_a_mark_that_could_be_either_is_settled_by_the_option(read, mark, delimiter):
    content = column([f"1{mark}120", "963"], delimiter)
    with pytest.raises(DataError, match="row 2.*ambiguous"):
        read(content)
    assert read(content, decimal=mark).y[0, 0] == 1.12
    assert read(content, decimal=".,".replace(mark, "")).y[0, 0] == 1120


def test_one_slip_does_not_turn_decimals_into_thousands(read):
    with pytest.raises(DataError, match="row 4.*`2,5` does not use"):
        read(column(["1.125", "2.375", "2,5"]))
    assert read('t,y,plots\n1,1.125,"1,2"\n', observed="y").y.item() == 1.125


def test_another_column_settles_the_mark(read):
    assert read("t;y;z\n1;1.120;0,5\n", observed="y").y.item() == 1120


def test_more_marks_of_a_missing_value(read):
    table = read(column(["-999", "-999.0", "n.d.", "1"]), missing=[-999, "n.d."])
    assert_array_equal(table.y[:, 0], [np.nan, np.nan, np.nan, 1])


@pytest.mark.parametrize(("mark", "delimiter"), [(".", "\t"), (",", ";"), (",", ",")])
def test_a_mark_that_only_custom_settles_gets_a_note(read, mark, delimiter):
    (note,) = read(column([f"2{mark}316", f"2{mark}447"], delimiter)).notes
    assert f"`2{mark}316`" in note
    assert "set `decimal" in note
