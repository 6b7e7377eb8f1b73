"""Small charts as SVG paths.

A Matplotlib figure costs as much time as a small fit, and draws text only in the fonts that it has.
These cost about a millisecond, stretch to any screen, and leave their text to the browser.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyrossm.analysis.plots.panels import MOST_POINTS, envelope
from pyrossm.study.report.page import clip

SIDE = 2000
"""The width and the height of the square in which the paths are drawn."""
_MARGINS = 0.015, 0.06


class Mark(NamedTuple):
    """`style` is CSS classes, of which the first is the shape: line, dots, band or stems."""

    style: str
    x: np.ndarray
    y: np.ndarray
    top: np.ndarray | None = None  # of a band or of stems, which rise from y


class Chart(NamedTuple):
    title: str
    label: str
    paths: list[tuple[str, str]]  # style and outline
    x_ticks: list[tuple[float, str]]  # per cent from the left, and text
    y_ticks: list[tuple[float, str]]  # per cent from the top

    @property
    def indent(self) -> int:
        """The room for the labels of the y axis, in characters."""
        return 2 + max([4, *(len(text) for _, text in self.y_ticks)]) if self.y_ticks else 2


class Charts(NamedTuple):
    charts: list[Chart]
    caption: str
    across: int = 1
    side: int = SIDE


class _Axis:
    def __init__(self, arrays: Sequence[np.ndarray], margin: float) -> None:
        finite = [x for x in (x[np.isfinite(x)] for x in arrays) if len(x)] or [np.zeros(1)]
        low, high = min(float(x.min()) for x in finite), max(float(x.max()) for x in finite)
        flat = high - low <= 1e-13 * abs(high)
        pad = (0.05 * abs(high) or 1.0) if flat else margin * (high - low)
        self.low, self.high = low - pad, high + pad
        self.whole = all((x == x.round()).all() for x in finite)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values - self.low) / (self.high - self.low)

    def ticks(self) -> tuple[np.ndarray, list[str]]:
        """Two to five round numbers, with just the digits that tell them apart."""
        least = max((self.high - self.low) / 5, 1.0 if self.whole else 0.0)
        power = math.floor(math.log10(least))
        step = next(k * 10.0**power for k in (1, 2, 5, 10) if k * 10.0**power >= least)
        at = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        size = math.floor(math.log10(max(abs(self.low), abs(self.high))))
        digits = max(size - power + 1, 7 if size < 7 else 1)
        return at, [f"{x + 0.0:.{digits}g}" for x in at]

    def dates(self) -> tuple[np.ndarray, list[str], str]:
        """Ticks for an axis in Matplotlib's days, and what their labels leave out."""
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        at = np.asarray(locator.tick_values(*dates.num2date([self.low, self.high])))
        at = at[(at >= self.low) & (at <= self.high)]
        formatter = dates.ConciseDateFormatter(locator)
        return at, formatter.format_ticks(at) if len(at) else [], formatter.get_offset()


def chart(title: str, marks: Sequence[Mark], label: str = "", y_ticks: bool = True) -> Chart:
    """`label` names the x axis, which holds numbers or dates."""
    dated = marks[0].x.dtype.kind == "M"
    if dated:
        from matplotlib.dates import date2num

        marks = [mark._replace(x=date2num(mark.x)) for mark in marks]
    across = _Axis([mark.x for mark in marks], _MARGINS[0])
    up = _Axis([y for mark in marks for y in (mark.y, mark.top) if y is not None], _MARGINS[1])
    x_at, x_words, offset = across.dates() if dated else (*across.ticks(), "")
    y_at, y_words = up.ticks()
    return Chart(
        clip(title, 120),
        ", ".join(filter(None, (clip(label), offset))),
        [_path(mark, across, up) for mark in marks],
        list(zip((100 * across(x_at)).round(2).tolist(), x_words, strict=True)),
        list(zip((100 - 100 * up(y_at)).round(2).tolist(), y_words, strict=True)) * y_ticks,
    )


def _path(mark: Mark, across: _Axis, up: _Axis) -> tuple[str, str]:
    style, x, low, high = mark
    high = low if high is None else high
    shape = style.split()[0]
    if len(x) > MOST_POINTS:
        x, low, high = envelope(x, low, high)
        shape = "band"
        style = style.replace("dots", "band dense").replace("line", "band solid")
    elif len(x) == 1:
        shape = {"line": "dots", "band": "stems"}.get(shape, shape)
        style = style.replace("line", "dots").replace("band", "stems faint")
    points = np.stack([across(x), 1 - up(low), 1 - up(high)], 1) * SIDE
    seen = np.isfinite(points).all(1)
    # A value that is missing or infinite breaks a line.
    stretches = np.split(points[seen].round().astype(int), _breaks(seen))
    return style, "".join(_outline(shape, part.tolist()) for part in stretches if len(part))


def _breaks(seen: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(np.flatnonzero(seen)) > 1) + 1


def _outline(shape: str, points: list[list[int]]) -> str:
    if shape == "dots":
        return "".join(f"M{x} {y}h.1" for x, y, _ in points)
    if shape == "stems":
        return "".join(f"M{x} {low}V{high}" for x, low, high in points)
    forth = "M" + " ".join(f"{x} {y}" for x, y, _ in points)
    back = " ".join(f"{x} {y}" for x, _, y in reversed(points))
    return forth if shape == "line" else f"{forth} {back}z"


def level_line(x: np.ndarray, height: float) -> Mark:
    return Mark("line guide", x[[0, -1]], np.full(2, height))


def histogram(title: str, values: np.ndarray, limits: Sequence[float] = ()) -> Chart:
    """The central 99% if there are many values, so that a few far ones do not flatten the rest."""
    low, high = np.quantile(values, (0.005, 0.995) if len(values) >= 400 else (0, 1))
    span = _Axis([np.array([low, high])], 0)
    bins = int(np.clip(1.5 * len(values) ** 0.5, 5, 40))
    counts, edges = np.histogram(values, bins, (span.low, span.high))
    steps = Mark("band bars", edges.repeat(2)[1:-1], np.zeros(2 * bins), counts.repeat(2))
    ends = [Mark("line guide", np.full(2, x), np.array([0, counts.max()])) for x in limits]
    return chart(title, [steps, *ends], y_ticks=False)
