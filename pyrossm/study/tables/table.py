"""A data file as arrays."""

from dataclasses import dataclass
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

    def restore(self, values: ArrayLike) -> np.ndarray:
        """Values with the shape of y, such as the smoothed signal, on the original scale."""
        return self.transform.invert(values, self.original)
