import csv

import numpy as np

from pyrossm.study.tables import write_csv


def written(tmp_path, columns):
    write_csv(tmp_path / "out.csv", columns)
    with open(tmp_path / "out.csv", encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_numbers_round_trip_over_many_blocks(tmp_path):
    values = np.random.default_rng(0).normal(size=60_000)
    rows = written(tmp_path, {"t": np.arange(len(values)), "y": values})
    assert [float(y) for _, y in rows[1:]] == values.tolist()


def test_missing_values_are_empty_cells(tmp_path):
    rows = written(tmp_path, {"a": np.array([np.nan, -1.5]), "b": [None, -2], "c": [np.nan, "é"]})
    assert rows[1:] == [["", "", ""], ["-1.5", "-2", "é"]]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1"]
    jsonable = ["-3", 'a,"b"\nc', "x;=1"]
    rows = written(tmp_path, {"=B2": formulas + jsonable})
    assert [cell for (cell,) in rows] == ["'=B2", *(f"'{text}" for text in formulas), *jsonable]
