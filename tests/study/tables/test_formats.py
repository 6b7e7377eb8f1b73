import io
import sys
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyrossm.errors import DataError, ResourceError
from pyrossm.study import limits

CLEAN = "t,débit,b\n2000,1.5,-2\n2001,,1200.25\n2002,0.1,4\n"
VALUES = [[1.5, -2], [np.nan, 1200.25], [0.1, 4]]
SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "mac_roman", "cp850", "gbk")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": 'River "flow", 2000\nSource: t, 1999\n\n,,\n' + CLEAN,
    "footer": CLEAN + "\nSource: the 2003 yearbook, page 4, table 2, revised\n",
    "empty rows and columns": ",,,\n" + "".join(f",{row},\n,,,,\n" for row in CLEAN.split()),
    "header spelling": CLEAN.replace("t,débit,b", " T , DE\u0301BIT\xa0,B "),
    "quoted and padded": '"t" , "débit" , "b" \n' + CLEAN.partition("\n")[2],
    "any order": "b,t,débit\n4,2002,0.1\n-2,2000,1.5\n1200.25,2001\n",
    "a row of NA": CLEAN + "NA,NA,NA\n",
    "savetxt": "# " + CLEAN,
    "joined files": CLEAN.replace("2002", "t,débit,b\n2002"),
    "write.table": '"t" "débit" "b"\n"1" 2000 1.5 -2\n"2" 2001 NA 1200.25\n"3" 2002 0.1 4\n',
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(read, form):
    table = read(SAVED[form], observed=["débit", "b"])
    assert_array_equal(table.y, VALUES)
    assert list(table.index) == [2000, 2001, 2002]


def test_the_code_page_is_the_one_that_spells_the_names(read):
    table = read("год;цена\n1;2\n".encode("cp1251"), time="год", observed="цена")
    assert "cp1251" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,y\n", "no data"),
        ("1,2\n2,3\n", "no header"),
        ("t,yy\n1,2\n", "no column `y`. Did you mean `yy`"),
        ("t,y,y\n1,2,3\n", "more than one column"),
        ("t,y\n1,2,5\n2,3,5\n", "row 2: `5` lies beyond"),
        ('t,y,note\n1,2,"open\n2,3,x\n', "row 2: a quote"),
        ("t,y,é,è\n1,2,".encode() + b"\xe9\n", "line 2: the byte 0xe9"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (b"PK\x03\x04 cut short", "cannot be read as an xlsx"),
        (b"PAR1 cut PAR1", "cannot be read as a Parquet"),
    ],
)
def test_a_broken_file_is_refused(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content, observed="y")


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


def parquet(frame):
    return frame.to_parquet(compression="zstd")


def test_a_workbook_is_read_from_the_sheet_with_the_columns(read):
    rows = [["Title"], [], [None, "t", "y"]]
    rows += [[None, datetime(2020, month, 1), y] for month, y in ((1, 1.234), (2, "#N/A"), (3, 5))]
    table = read(workbook(data=rows), observed="y")
    assert_array_equal(table.y[:, 0], [1.234, np.nan, 5])
    assert table.timeline.future(1)[0] == pd.Timestamp("2020-04-01")


def test_two_sheets_with_the_columns_need_a_choice(read):
    content = workbook(old=[["t", "y"], [1, 2]], new=[["t", "y"], [1, 3]])
    with pytest.raises(DataError, match="`old`, `new`"):
        read(content)
    assert read(content, sheet="New").y.item() == 3


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1, 2, 3]),
        pd.period_range("1960Q1", periods=3, freq="Q"),
        pd.date_range("2020-01-31", periods=3, freq="ME"),
        pd.date_range("2020-01-01", periods=3, freq="h", tz="UTC"),
    ],
)
def test_parquet_keeps_its_times_and_numbers(read, index):
    frame = pd.DataFrame({"y": [1 / 3, None, 1.234], "g": "a", "u": [True, False, True]})
    table = read(
        parquet(frame.set_axis(index.rename("t")).reset_index()), group="g", obs_inputs="u"
    )
    assert_array_equal(table.y[0, :, 0], frame["y"])
    assert_array_equal(table.v[0, :, 0], [1, 0, 1])
    assert list(table.index) == list(index)


def test_the_index_of_a_parquet_file_is_a_column(read):
    for index in (pd.RangeIndex(2000, 2002, name="t"), pd.Index([2001, 2000], name="t")):
        assert list(read(parquet(pd.DataFrame({"y": [1.0, 2.0]}, index))).index) == [2000, 2001]


def test_a_damaged_parquet_file_never_ends_the_process(read):
    content = parquet(pd.DataFrame({"t": [1, 2], "y": [1.0, 2.0]}))
    footer = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    refused = 0
    for at in range(footer, footer + 60):
        try:
            read(content[:at] + b"\0" + content[at + 1 :])
        except DataError:
            refused += 1
    assert refused > 0


def test_a_missing_extra_says_what_to_install(read, monkeypatch):
    content = workbook()
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ResourceError, match=r"pyrossm\[excel\]"):
        read(content)


def test_packed_files_are_measured_before_they_are_unpacked(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 10**5)
    monkeypatch.setattr(limits, "MAX_CELLS", 10**4)
    file = io.BytesIO(workbook(data=[["t", "y"], [1, 2]]))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", b" " * 10**6)
    with pytest.raises(DataError, match="unpacks to"):
        read(file.getvalue())
    with pytest.raises(DataError, match="has 20,000 cells"):
        read(parquet(pd.DataFrame({"t": np.zeros(10**4), "y": 0.0})))


def test_a_file_past_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    with pytest.raises(DataError, match="the limit is 10"):
        read(CLEAN)


def stata(frame, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, **options)
    return file.getvalue()


def test_stata_keeps_its_dates_and_gaps(read):
    months = pd.date_range("2020-01-01", periods=3, freq="MS")
    content = stata(pd.DataFrame({"t": months, "y": [1 / 3, None, 2]}), convert_dates={"t": "tm"})
    table = read(content)
    assert_array_equal(table.y[:, 0], [1 / 3, np.nan, 2])
    assert list(table.index) == list(months)
    with pytest.raises(DataError, match="cannot be read as a Stata file"):
        read(content[:-9])
    with pytest.raises(DataError, match="`skip_rows` does not apply"):
        read(content, skip_rows=1)


def archive(member):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as packed:
        packed.writestr(member, CLEAN)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (archive("y.npy"), "a NumPy archive"),
        (archive("content.xml"), "an OpenDocument file"),
        (archive("data.csv"), "compressed"),
        (b"\x93NUMPY\x01\x00", "a NumPy array"),
        (b"MATLAB 5.0 MAT-file", "a MATLAB file"),
        (b"\x89HDF\r\n", "an HDF5"),
        (b"\x80\x04\x95", "a Python pickle"),
        (b'[{"t": 1, "y": 2}]\n', "JSON"),
        (b'<?xml version="1.0"?><Workbook/>', "XML"),
        (b"<!DOCTYPE html><html>Not found</html>", "HTML without a table"),
    ],
)
def test_another_format_is_refused_by_its_name(read, content, name):
    with pytest.raises(DataError, match=f"data.csv is {name}"):
        read(content)


@pytest.mark.parametrize(
    ("limit", "content", "keys"),
    [
        ("MAX_CELLS", stata(pd.DataFrame({"t": range(60), "y": 0.0})), {}),
        ("MAX_COLUMNS", stata(pd.DataFrame({f"y{k}": [0.0] for k in range(101)})), {}),
        ("MAX_WORKBOOK_CELLS", "<table><tr><td>t<td colspan=9999 rowspan=9999>y", {}),
        ("MAX_WORKBOOK_BYTES", "<table>" + "<tr><td>t" * 20, {}),
        ("MAX_COLUMNS", "1,2\n", {"columns": list(range(101))}),
        ("MAX_CELLS", "g,1800,1801,1900\na,1,2,3\nb,1,2,3\n", {"across": "t", "group": "g"}),
        (
            "MAX_INSERTED_ROWS",
            "y,Jan,Feb\n1900,1,2\n2000,3,4\n",
            {"across": "t", "time": ["y", "t"]},
        ),
    ],
    ids=range(7),
)
def test_the_limits_hold_for_every_format_and_layout(read, monkeypatch, limit, content, keys):
    monkeypatch.setattr(limits, limit, 100)
    with pytest.raises(DataError, match="the limit is 100"):
        read(content, **keys)


def test_an_unnamed_index_of_a_parquet_file_is_found_by_its_position(read):
    content = parquet(pd.DataFrame({"y": [1.0, 2.0]}, pd.to_datetime(["2020-02-01", "2020-01-01"])))
    assert read(content, time="column2").y[:, 0].tolist() == [2, 1]
    assert "`time: column2`" in read(content, time=None).warnings[0]
