"""Files go through `init`, and the config that it writes must read them right."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyrossm.errors import DataError
from pyrossm.study.commands.init import starter
from pyrossm.study.config.documents import parse_value
from pyrossm.study.tables import DataSection, read_table
from tests.study.tables.layouts import LAYOUTS

_ = np.nan
MANUAL = (Path(__file__).parents[3] / "docs" / "files.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"^### (.*?)\n.*?```text\n(.*?)```\n```yaml\n(.*?)```", MANUAL, re.S | re.M)
READINGS = {
    "Columns aligned with spaces": {
        "a": ("2001", [1.5, _, 1.7]),
        "b": ("2001", [20.5, 21.5, 22.5]),
    },
    "Comments, and no header": {"ppm": ("2001-01", [350.1, _, 351.4])},
    "Units under the header, and a total": {"flow": ("2021-03-01", [400, 410])},
    "An unnamed column": {"sales": ("2021-01-01", [101, 102, 103])},
    "A time in parts": {"value": ("2019-11", [257.2, 257, 258])},
    "Hours that are numbered from 1": {"Price": ("2021-11-13 22:00:00", [61.5, 58, 55.5])},
    "Intervals and seasons": {"Price": ("2021-03-28 01:00:00+01:00", [41.5, 43.5])},
    "Stamps that are a little off": {"co2": ("2021-02-02 14:00:00", [700, 701, 702, _, 704])},
    "Times across the header, and flags": {"AA": ("2001", [4.8, _, 5.1]), "BB": ("2001", [7, 7.2])},
    "Years down and months across": {
        "value": ("2001-01", [1, 3, 2, 4, 6, 5, 7, 9, 8, 6, 4, 2, 3, 5])
    },
    "Several key columns": {
        "F, AA": ("2001", [1.5, 2.5]),
        "M, AA": ("2001", [3.5, 4]),
        "M, BB": ("2001", [6.5, 7.5]),
    },
}


def started(path, **answers):
    config, printed = starter(path, None, path.parent)
    section = DataSection(**parse_value(config)["data"] | answers)
    return read_table(section, path.parent), printed


def assert_reading(table, expected):
    timeline, y = table.timeline, table.y
    firsts = [timeline.labels(timeline.index(g))[0] for g in range(len(timeline.lengths))]
    if table.groups is None:
        found = {name: (firsts[0], own) for name, own in zip(table.observed, y.T, strict=True)}
    else:
        each = zip(table.groups, firsts, y, timeline.lengths, strict=True)
        found = {name: (first, np.squeeze(own[:n], 1)) for name, first, own, n in each}
    assert list(found) == list(expected)
    for name, (first, values) in expected.items():
        assert found[name][0] == first
        assert_array_equal(found[name][1], values)


@pytest.mark.parametrize("name", LAYOUTS)
def test_init_writes_the_config_that_reads_a_layout(tmp_path, name):
    layout, path = LAYOUTS[name], tmp_path / "data.csv"
    path.write_text(layout.text, encoding="utf-8")
    table, printed = started(path, **layout.answers)
    assert_reading(table, layout.reading)
    assert not table.warnings
    assert printed.count("To settle:") == len(layout.answers)
    assert all(f"Set `{key}" in printed for key in layout.answers)


@pytest.mark.parametrize(("title", "text", "keys"), EXAMPLES, ids=READINGS)
def test_the_examples_in_the_manual_read_as_it_says(read, title, text, keys):
    table = read(text, **{"time": None} | parse_value(keys))
    assert_reading(table, READINGS[title])
    assert not table.warnings


def test_the_manual_has_every_key():
    assert [key for key in DataSection.model_fields if f"`{key}`" not in MANUAL] == []


def test_init_names_all_that_it_leaves_out(tmp_path):
    path = tmp_path / "data.csv"
    rows = [f"{k + 1},2020-01-{13 + k},{k},7,40.5,x{k},,{k * k}" for k in range(4)]
    header = ",date,weekday,site_id,lat,note,spare,y"
    path.write_text("\n".join(["# a", "Title", header, ",,,,deg,,,mm", *rows, "Mean,,,,,,,3.5"]))
    table, printed = started(path)
    assert table.observed == ("y",)
    for words in (
        *("date 2020-01-13 to 2020-01-16 in steps of 1 day", "`#` are comments", "`Title`"),
        *("row 4: `deg mm`", "row 9: `Mean 3.5`", "`column1`: row numbers", "`spare`: empty"),
        *("`weekday`: a part of the date", "`site_id`: an identifier", "`lat`: constant"),
        "`note`: text such as `x0`",
    ):
        assert words in printed


def test_init_takes_the_sheet_with_the_data(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Released in", 2020])
    page = book.create_sheet("Data")
    for row in (["Output"], [], ["geo", 2001, 2002, 2003], ["A", 1.5, ":", 2], ["B", 4, 5, 7]):
        page.append(row)
    book.save(tmp_path / "data.xlsx")
    table, printed = started(tmp_path / "data.xlsx")
    assert_reading(table, {"A": ("2001", [1.5, _, 2]), "B": ("2001", [4, 5, 7])})
    assert "`sheet`" in printed


@pytest.mark.parametrize("version", [114, 118, None])
def test_typed_files_are_reshaped_like_text(tmp_path, version):
    years = {"y2001": np.float32([1.5, -99.99]), "y2002": [2, 5], "y2003": [_, 6.5]}
    frame, path = pd.DataFrame({"geo": ["A", "B"]} | years), tmp_path / "data"
    if version:
        frame.to_stata(path, version=version, write_index=False)
    else:
        frame.to_parquet(path)
    assert_reading(started(path)[0], {"A": ("2001", [1.5, 2]), "B": ("2002", [5, 6.5])})


def test_a_group_named_only_in_its_first_row_is_the_advice(read):
    with pytest.raises(DataError, match="Fill in `site` on every row"):
        read("site,t,y\nA,1,5\n,2,6\nB,1,7\n,2,8\n", observed="y")
