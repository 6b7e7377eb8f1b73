"""A data file as arrays."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyrossm.study.tables.timeline import Timeline
from pyrossm.transforms import Transform

ABOUT_DATA = "Check the data. "
"""Begins each of a table's warnings among those of a result."""


@dataclass(frozen=True, eq=False)
class Table:
    """Float64 arrays of shape (T, ·), or (G, T, ·) for a panel.

    Each group of a panel starts at its own first time. Past its length, y is NaN and the inputs
    are 0. `original` is y before the transform, and so has a row more for each difference.
    `notes` say what the reading assumed, and `warnings` where it is likely to be wrong.
    """

    y: np.ndarray
    u: np.ndarray
    v: np.ndarray
    extra: dict[str, np.ndarray]
    original: np.ndarray
    observed: tuple[str, ...]
    state_inputs: tuple[str, ...]
    obs_inputs: tuple[str, ...]
    groups: tuple[str, ...] | None
    timeline: Timeline
    transform: Transform
    path: Path
    sha256: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()  # all the names in the file, used or not

    @property
    def lengths(self) -> np.ndarray | None:
        """The number of rows in each group of a panel."""
        return None if self.groups is None else self.timeline.lengths

    @property
    def index(self) -> pd.Index:
        """The time of each row; for a panel, in the first group."""
        return self.timeline.index()

    def until_last_observation(self) -> "Table":
        """In continuous time, the table without the rows after each group's last observation."""
        timeline, rows = self.timeline, np.arange(self.y.shape[-2])
        if timeline.ticks is None:
            return self
        seen = ~np.isnan(self.y).all(-1).reshape(-1, len(rows))
        last = np.minimum(rows[-1] - seen[:, ::-1].argmax(1), timeline.lengths - 1)
        real, first = rows < timeline.lengths[:, None], timeline.lengths.cumsum() - timeline.lengths
        ticks = timeline.ticks[first[:, None] + rows * real]
        kept = real & (ticks <= timeline.ticks[first + last, None])
        if not (count := (real & ~kept).sum()):
            return self
        lengths, kept = kept.sum(1), kept.reshape(*self.y.shape[:-1], 1)

        def cut(values: np.ndarray, padding: float) -> np.ndarray:
            return np.where(kept, values, padding)[..., : lengths.max(), :]

        return replace(
            self,
            y=cut(self.y, np.nan),
            original=cut(self.original, np.nan),
            u=cut(self.u, 0),
            v=cut(self.v, 0),
            extra={name: cut(x[..., None], 0)[..., 0] for name, x in self.extra.items()},
            timeline=timeline.head(lengths),
            notes=(*self.notes, f"The rows after the last observation ({count:,}) are forecast."),
        )

    def restore(self, values: ArrayLike) -> np.ndarray:
        """Values with the shape of y, such as the smoothed signal, on the original scale."""
        return self.transform.invert(values, self.original)
