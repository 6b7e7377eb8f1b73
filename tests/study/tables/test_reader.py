import hashlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError

from pyrossm.errors import DataError, PyroSSMError
from pyrossm.study.tables import DataSection, describe, read_table

NAN = np.nan
PANEL = "g,t,y,u\ns10,2003,8,0.5\ns2,2000,1,1\ns2,2002,4,3\ns10,2002,2,0.25\ns2,2001,2,2\n"


def test_each_column_plays_its_part(read):
    content = "t,y,u,v,c\n1,1,2,3,4\n2,5,6,7,8\n"
    table = read(content, ["c"], state_inputs="u", obs_inputs="v")
    assert table.observed == ("y",)
    assert_array_equal(
        np.c_[table.y, table.u, table.v, table.extra["c"]], [[1, 2, 3, 4], [5, 6, 7, 8]]
    )
    assert table.sha256 == hashlib.sha256(content.encode()).hexdigest()
    assert table.groups is table.lengths is None


def test_without_a_time_column_rows_are_steps(read):
    assert_array_equal(read("y\n3\n\n5\n\n", time=None).y[:, 0], [3, NAN, 5])
    assert_array_equal(read("y,z\n3,1\n\n,\n5,2\n", time=None).y[:, 0], [3, NAN, 5])
    assert list(read("y\n3\n4\n5\n", time=None, start=2).index) == [2, 3]


def test_a_panel_starts_each_group_at_its_own_time(read):
    table = read(PANEL, group="g", state_inputs="u")
    assert table.groups == ("s2", "s10")
    assert_array_equal(table.lengths, [3, 2])
    assert_array_equal(table.y[..., 0], [[1, 2, 4], [2, 8, NAN]])
    assert_array_equal(table.u[..., 0], [[1, 2, 3], [0.25, 0.5, 0]])
    assert list(table.timeline.all_labels()) == ["2000", "2001", "2002", "2002", "2003"]
    assert list(table.timeline.future(1)) == [2003, 2004]


def test_a_group_of_a_panel_equals_its_own_file(read):
    keys = {"state_inputs": "u", "transform": ["log", "difference", "center"]}
    panel = read(PANEL, group="g", **keys)
    alone = read("t,y,u\n2002,2,\n2003,8,0.5\n", **keys)
    assert_array_equal(panel.y[1, :1], alone.y)
    assert panel.u[1, :1].tolist() == alone.u.tolist() == [[0.5]]
    assert list(panel.timeline.index(1)) == list(alone.index) == [2003]
    assert_allclose(panel.restore(panel.y)[1, :1], [[8]])


def test_a_long_table_equals_the_wide_one(read):
    content = "s,t,x,w\nb,2,4,0.1\na,1,1,7\nu,1,5,7\nu,2,6,0.1\na,2,2,0.1\nnote,1,text,7\n"
    keys = {"series": "s", "value": "x", "state_inputs": "u", "obs_inputs": "w"}
    table = read(content, observed=["b", "A"], **keys)
    assert_array_equal(np.c_[table.y, table.u, table.v], [[NAN, 1, 5, 7], [4, 2, 6, 0.1]])
    with pytest.raises(DataError, match="row 4, column `w`: `8` differs"):
        read(content.replace("5,7", "5,8"), observed="a", **keys)


def test_a_long_panel_observes_every_series_by_default(read):
    table = read("g,s,t,x\nq,b,5,1\np,a,1,2\np,b,2,3\n", group="g", series="s", value="x")
    assert table.observed == ("a", "b")
    assert_array_equal(table.y, [[[2, NAN], [NAN, 3]], [[NAN, 1], [NAN, NAN]]])


def test_folded_inputs_are_daily_means(read):
    content = "t,y,z,u\n2024-01-01 00:00,1,2,3\n2024-01-01 01:00,1,2,4\n"
    table = read(content, fold=True, obs_inputs="u")
    assert table.v.tolist() == [[3.5]]
    assert table.observed[24] == "z_h00"


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("t,y\n2,0\n1,3\n", {"transform": "log"}, "row 2, column `y`: cannot take the log of 0"),
        ("t,y\n1,3\n2,2\n", {"transform": ["difference", "log"]}, "row 3.*-1 .after `difference`"),
        ("t,y\n1,3\n2,3\n", {"transform": "standardise"}, "column `y`: the values never vary"),
        ("t,y,u\n1,1,1\n2,1,NA\n", {"obs_inputs": "u"}, "row 3, column `u`: `NA` is missing"),
        ("t,y,u\n1,1,1\n3,1,1\n", {"obs_inputs": "u"}, "column `u`: there is no row for 2"),
        ("t,y,z\n1,1,\n2,1,\n", {}, "column `z`: every value is missing"),
        ("t,y,g\n1,1,a\n2,1,\n", {"group": "g"}, "row 3, column `g`: an empty cell names no group"),
        (PANEL + "s2,2001,0,0\n", {"group": "g"}, "row 7.*duplicate of the time in row 6"),
        ("t,y\n1,1\n", {"start": 5}, "no rows left"),
    ],
)
def test_refusals_name_the_place(read, content, keys, message):
    with pytest.raises(DataError, match=message):
        read(content, **keys)


def test_padding_counts_towards_the_limit_on_cells(read):
    content = "g,t,y\n" + "".join(f"{group},1,1\n" for group in range(999)) + "0,900000,1\n"
    with pytest.raises(DataError, match="would fill"):
        read(content, group="g")


def test_a_windows_path_works_anywhere(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "nile.csv").write_text("y\n1\n")
    assert read_table(DataSection(path="in\\nile.csv"), tmp_path).y.item() == 1
    with pytest.raises(DataError, match="Did you mean `nile.csv`"):
        read_table(DataSection(path="in/nil.csv"), tmp_path)


@pytest.mark.parametrize(
    "keys",
    [
        {"transfrom": "log"},
        {"transform": "sqrt"},
        {"series": "s"},
        {"time": None, "fold": True},
        {"observed": ["a", "a"]},
        {"encoding": "hex"},
        {"delimiter": ",,"},
        {"frequency": "fortnight"},
        {"frequency": 0},
        {"timezone": "Mars/Olympus"},
        {"time": ["t", "t"]},
        {"across": "year"},
        {"round_times": True},
        {"header": 0},
        {"header": 2, "skip_rows": 2},
    ],
)
def test_a_wrong_key_is_refused_before_reading(keys):
    with pytest.raises(ValidationError):
        DataSection(path="data.csv", **({"time": "t"} | keys))


def test_every_key_is_described_in_the_schema():
    assert all(key["description"] for key in DataSection.model_json_schema()["properties"].values())


def test_describe_finds_the_header_the_time_and_the_numbers(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("Counts, by site\n\nsite;when;count\nA;Jan 2020;1,5\nA;Feb 2020;NA\n")
    found = describe(path)
    assert found.columns == ("site", "when", "count")
    assert (found.time, found.numeric) == ("when", ("count",))


CELLS = st.sampled_from(
    [
        *("1", "2", "3", "-4", "0", "1.5", "1,5", "1.120", "1e308", "-1e308", "1e-99", "", " "),
        *("NA", "x", '"', "inf", "2000", "20000131", "999999999999999999", "1960Q1", "1965-01"),
        *("2024-02-29", "0001-01-01", "9999-12-31", "01/02/03", "2020-W53", "1960.25", "t", "²"),
        *("2021-10-31 02:00", "2021-10-31T03:00Z", "9999-12-31 24:00", "Source: a b", "44000.5"),
    ]
) | st.text(max_size=4)
KEYS = st.fixed_dictionaries(
    {"time": st.sampled_from(["t", "t", "t", None])},
    optional={"observed": st.just("y"), "transform": st.just(["difference", "standardise"])},
)
OPTIONS = st.lists(
    st.sampled_from(
        [
            *({"group": "g"}, {"series": "g", "value": "y"}, {"obs_inputs": "g"}, {"fold": True}),
            *({"frequency": step} for step in (1e-30, 2, "week", "business day", "999999 years")),
            *({"start": 2}, {"end": "2024-02"}, {"timezone": "Europe/Oslo"}, {"decimal": ","}),
            *({"date_order": "ymd"}, {"transform": "log"}, {"encoding": "utf-16"}),
            *({"time": ["t", "g"]}, {"period_ending": True}, {"header": False}, {"flags": "x"}),
            *({"across": "t", "header": 2}, {"skip_footer": 1}, {"where": {"g": 1}}),
        ]
    ),
    max_size=2,
)


@st.composite
def files(draw):
    times = st.sampled_from(draw(st.lists(CELLS, min_size=1, max_size=3)))
    values = st.sampled_from(["1", "2", "7"]) | CELLS
    rows = draw(st.lists(st.tuples(times, values, values), max_size=4, unique_by=lambda r: r[0]))
    delimiter = draw(st.sampled_from(",;\t"))
    return "\n".join(map(delimiter.join, [("t", "y", "g"), *rows])).encode()


@settings(
    max_examples=400,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(files() | files().map(lambda raw: raw[3:]) | st.binary(max_size=30), KEYS, OPTIONS)
def test_any_file_gives_a_table_or_a_clear_error(read, tmp_path, content, keys, options):
    for option in options:
        keys = keys | option
    try:
        table = read(content, **keys)
    except (PyroSSMError, ValidationError):
        pass
    else:
        assert not np.isinf(table.y).any()
        assert np.isfinite(table.v).all()
        assert len(table.timeline.labels(table.timeline.future(2))) == 2
    (tmp_path / "data.csv").write_bytes(content)
    try:
        found = describe(tmp_path / "data.csv")
    except PyroSSMError:
        return
    assert set(found.numeric) <= set(found.columns)
