"""A grid of panels, its time axis, and marks that stay cheap for a million rows."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyrossm.errors import ConfigError
from pyrossm.model.labels.results import Labels
from pyrossm.model.labels.times import as_times
from pyrossm.model.spec.named import SECONDS

MOST_PANELS = 24
MOST_POINTS = 2000
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
INK, ALERT = "0.25", "C3"


class Panel(NamedTuple):
    ax: Any
    column: int
    colour: str
    ink: str  # the colour of the data


class Grid:
    """A panel for each chosen name, or all on one Axes. Up to `stacked` form one column."""

    def __init__(
        self,
        ax: Any,
        labels: Labels,
        names: Any,
        series: Any = 0,
        shared_x: bool = True,
        stacked: int = 3,
    ) -> None:
        self.names, self.shared_x = labels.names, shared_x
        self.columns = _chosen(labels, names)
        self.left_out = len(self.names) - len(self.columns) if names is None else 0
        self.own = ax is None or hasattr(ax, "add_gridspec")
        count = len(self.columns)
        self.across = 1 if count <= stacked and shared_x else min(count, 4, math.ceil(count**0.5))
        self.axes = self._create(ax) if self.own else _given(ax, count)
        self.overlaid = len(self.axes) < count
        self.suffix = f" (series {labels.series_names()[labels.member(series)]})" * bool(
            labels.batch
        )

    def __iter__(self) -> Iterator[Panel]:
        for k, column in enumerate(self.columns):
            if self.overlaid:
                yield Panel(self.axes[0], column, f"C{k}", f"C{k}")
            else:
                yield Panel(self.axes[k], column, "C0", INK)

    def _create(self, figure: Any) -> list[Any]:
        import matplotlib

        count, across = len(self.columns), self.across
        down = math.ceil(count / across)
        wide = (8.0, 10.0, 12.0, 14.0)[across - 1]
        size = wide, 1.0 + down * ((2.8 if down == 1 else 1.8) + 0.3 * (not self.shared_x))
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=size, layout="constrained")
        elif figure.figure is figure and not figure.axes:
            unchosen = list(figure.get_size_inches()) == list(matplotlib.rcParams["figure.figsize"])
            figure.set_size_inches(size if unchosen else figure.get_size_inches())
        # Fixed margins spare a layout engine, which would draw everything twice.
        margins = {} if figure.get_layout_engine() else self._margins(figure, down)
        spec = figure.add_gridspec(down, across, **margins)
        return [figure.add_subplot(spec[divmod(k, across)]) for k in range(count)]

    def _margins(self, figure: Any, down: int) -> dict[str, float]:
        width, height = figure.bbox.size / figure.dpi
        between = 0.42 if self.shared_x else 0.65
        return {
            "left": min(0.85 / width, 0.3),
            "right": max(1 - 0.25 / width, 0.9),
            "bottom": min(0.6 / height, 0.3),
            "top": max(1 - (0.4 + 0.3 * (down * self.across > 1)) / height, 0.7),
            "wspace": 0.7 / max((width - 1.1) / self.across - 0.7, 0.7),
            "hspace": between / max((height - 1.3) / down - between, between),
        }

    def finish(self, x_label: str = "", y_label: str = "", key: Sequence[Any] = ()) -> Any:
        """Name the panels and the axes. `key` holds pairs of a mark and what it means."""
        count = len(self.axes)
        for k, ax in enumerate(self.axes):
            inner = self.own and k + self.across < count
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(
                labelsize=8 if count > 3 else 9, labelbottom=not (inner and self.shared_x)
            )
            if inner and self.shared_x:
                ax.xaxis.offsetText.set_visible(False)
            if not inner:
                ax.set_xlabel(x_label, fontsize=9, **AS_TYPED)
            if not (self.own and k % self.across):
                ax.set_ylabel(y_label, fontsize=9, **AS_TYPED)
            if not self.overlaid:
                title = shortened(self.names[self.columns[k]] + self.suffix, 90 // self.across + 12)
                ax.set_title(title, fontsize=10, y=1, **AS_TYPED)
        note = f"the first {len(self.columns)} of {len(self.names)}" if self.left_out else None
        if self.overlaid:
            self._name_colours(note)
        elif self.own and count > 1 and (key or note):
            pairs = [*key, *([(_mark(linestyle=""), note)] if note else [])]
            engine = self.axes[0].figure.get_layout_engine()
            where = (
                "outside upper right" if "Constrained" in type(engine).__name__ else "upper right"
            )
            legend(self.axes[0].figure, pairs, loc=where, ncols=len(pairs))
        elif key:
            legend(self.axes[0], key, loc="upper right", ncols=len(key))
            self.axes[0].set_ymargin(0.14)
        return self.axes[0] if count == 1 else np.array(self.axes, object)

    def _name_colours(self, note: str | None) -> None:
        pairs = [(_mark(color=p.colour), shortened(self.names[p.column], 30)) for p in self]
        legend(self.axes[0], pairs, loc="upper left", ncols=math.ceil(len(pairs) / 6), title=note)


def _mark(**style: Any) -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def legend(owner: Any, pairs: Sequence[Any], **options: Any) -> None:
    """Texts are set afterwards, since a legend drops any label that starts with an underscore."""
    marks, words = zip(*pairs, strict=True)
    box = owner.legend(marks, ["-"] * len(pairs), fontsize=8, frameon=False, **options)
    for text, word in zip(box.get_texts(), words, strict=True):
        text.set(text=word, **AS_TYPED)


def shortened(name: str, most: int) -> str:
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-(most // 2 - 1) :]}"


def _chosen(labels: Labels, names: Any) -> list[int]:
    if names is None:
        return list(range(min(len(labels.names), MOST_PANELS)))
    several = hasattr(names, "__len__") and not isinstance(names, str)
    if several and not len(names):
        raise ConfigError("`names` is empty, so there is nothing to draw.")
    return [labels.position(name, "names") for name in (names if several else [names])]


def _given(ax: Any, count: int) -> list[Any]:
    axes = list(np.ravel(np.array(ax, object)))
    if not axes or not all(hasattr(one, "fill_between") for one in axes):
        raise ConfigError(f"`ax` is {ax!r:.60}: give a Matplotlib Figure, Axes or list of Axes.")
    if 1 < len(axes) < count:
        raise ConfigError(
            f"`ax` has {len(axes)} Axes for {count} panels. Give more, or fewer `names`."
        )
    return axes[:count]


class Member:
    """One series of a batch, and the positions of its rows along the time axis."""

    def __init__(self, labels: Labels, series: Any, rows: slice = slice(None)) -> None:
        self.labels, self.series, unit = labels, labels.member(series), labels.time_unit
        self.rows = slice(*rows.indices(labels.each_length()[self.series]))
        index = labels.times(self.series)
        self.title = "row" if index is None else str(index.name or "")
        self.words: Any = None
        index = as_times(index) if unit else index
        if unit and index.dtype.kind == "m":
            self.title, index = (
                f"{self.title or 'time'} ({unit})",
                index.total_seconds() / SECONDS[unit],
            )
        if index is not None and hasattr(index, "to_timestamp"):
            index = index.to_timestamp()
        if index is not None and index.inferred_type == "date":
            index = index.astype("datetime64[s]")
        if index is not None and index.dtype.kind == "M":
            self.x = index.tz_localize(None).to_numpy()[self.rows]
        elif index is not None and index.dtype.kind in "iuf":
            self.x = index.to_numpy(float)[self.rows]
        else:
            first = labels.first_row if index is None else 0
            self.x, self.words = first + np.arange(self.rows.start, self.rows.stop), index

    def __call__(self, values: Tensor) -> np.ndarray:
        """This series' rows of (..., rows, columns)."""
        at = np.unravel_index(self.series, self.labels.batch)
        return values.detach().expand(*self.labels.batch, -1, -1)[at][self.rows].cpu().numpy()

    def format(self, grid: Grid) -> None:
        from matplotlib import dates, ticker

        most, whole = (9, 7, 5, 5)[grid.across - 1], not self.labels.time_unit
        for ax in grid.axes:
            ax.set_xmargin(0.01)
            if self.x.dtype.kind == "M":
                locator = dates.AutoDateLocator(minticks=2 + (most > 5), maxticks=most + 1)
                ax.xaxis.set(
                    major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator)
                )
                continue
            ax.xaxis.set_major_locator(ticker.MaxNLocator(most, integer=whole, steps=[1, 2, 5, 10]))
            if self.words is None:
                ax.ticklabel_format(axis="x", useOffset=False)
            else:
                ax.xaxis.set_major_formatter(self._word)

    def _word(self, row: float, _: Any) -> str:
        inside = 0 <= row < len(self.words) and row == int(row)
        return shortened(str(self.words[int(row)]), 14).replace("$", r"\$") if inside else ""


def envelope(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """Bins about a pixel wide, each with its extremes, so that no spike is lost."""
    starts = np.linspace(0, len(x), MOST_POINTS // 2, endpoint=False).astype(int)
    return x[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def line(ax: Any, x: np.ndarray, y: np.ndarray, **style: Any) -> Any:
    if len(x) > MOST_POINTS:
        x, low, high = envelope(x, y, y)
        x, y = x.repeat(2), np.stack([low, high], 1).ravel()
    return ax.plot(x, y, **{"linewidth": 1.2, "marker": "o" if len(x) == 1 else ""} | style)[0]


def ribbon(ax: Any, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str) -> Any:
    if len(x) == 1:
        return ax.vlines(x, low, high, color=colour, alpha=0.3, linewidth=6)
    if len(x) > MOST_POINTS:
        x, low, high = envelope(x, low, high)
    return ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0, zorder=1.5)


def dots(ax: Any, x: np.ndarray, y: np.ndarray, colour: str) -> Any:
    seen = np.isfinite(y)
    if seen.sum() > MOST_POINTS:
        x, low, high = envelope(x, y, y)
        return ax.fill_between(x, low, high, color=colour, alpha=0.3, linewidth=0.4, zorder=1)
    size = 4 if seen.sum() <= 150 else 2
    return ax.plot(x[seen], y[seen], ".", color=colour, markersize=size, alpha=0.8, zorder=1.8)[0]
