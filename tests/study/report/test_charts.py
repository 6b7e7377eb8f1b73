import re

import numpy as np
import pytest

from pyrossm.study.report.charts import SIDE, Mark, chart, histogram


def points(outline):
    return np.array(re.findall(r"-?\d+", outline), float).reshape(-1, 2) / SIDE * 100


def read_off(ticks, positions):
    """The values at `positions`, from the labels of the axis."""
    at, values = zip(*((at, float(text)) for at, text in ticks), strict=True)
    return np.polyval(np.polyfit(at, values, 1), positions)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-18, 0), (1e15, 0), (1e-3, -1e6)])
def test_a_line_can_be_read_off_its_axes_in_any_units(scale, shift):
    x, y = np.arange(1990, 1994), np.array([0.3, -1.2, 4.1, 2.0])
    drawn = chart("", [Mark("line", x, y * scale + shift)])
    across, down = points(drawn.paths[0][1]).T
    assert read_off(drawn.x_ticks, across) == pytest.approx(x, abs=0.01)
    assert (read_off(drawn.y_ticks, down) - shift) / scale == pytest.approx(y, abs=0.01)


def test_a_million_points_take_little_room_and_keep_a_spike():
    y = np.zeros(10**6)
    y[654_321] = 8
    drawn = chart("", [Mark("line", np.arange(len(y)), y)])
    outline = drawn.paths[0][1]
    across, down = points(outline)[points(outline)[:, 1].argmin()]
    assert len(outline) < 25_000
    assert read_off(drawn.y_ticks, down) == pytest.approx(8, abs=0.01)
    assert read_off(drawn.x_ticks, across) == pytest.approx(654_321, abs=1500)


def test_a_missing_or_infinite_value_breaks_a_line():
    y = np.array([1, 2, np.nan, 2, 1, np.inf, 0, 1])
    assert chart("", [Mark("line", np.arange(8), y)]).paths[0][1].count("M") == 3
    assert chart("", [Mark("line", np.arange(8), y * np.nan)]).paths[0][1] == ""


def test_dates_label_their_axis():
    days = np.arange("2001-01-01", "2004-06-01", dtype="datetime64[D]")
    drawn = chart("", [Mark("line", days, np.ones(len(days)))])
    assert [text for _, text in drawn.x_ticks] == ["2001", "2002", "2003", "2004"]


@pytest.mark.parametrize("value", [0.0, 1e-9, -5.0])
def test_equal_values_have_a_histogram_around_them(value):
    ticks = [float(text) for _, text in histogram("", np.full(20, value)).x_ticks]
    assert min(ticks) <= value <= max(ticks)
