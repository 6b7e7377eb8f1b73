"""The times of a table's rows: their index, their labels and their continuation."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyrossm.errors import ConfigError

DAY = 86_400_000_000
"""In microseconds, the resolution of every date and time."""
PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W"}
FIRST_WEEKDAY = np.datetime64("1970-01-01")


@dataclass(frozen=True, eq=False)
class Timeline:
    """Row t of group g is at tick `starts[g] + t * step`.

    In continuous time `ticks` holds those of all rows instead, group after group. `step` is then
    the gap between any two, or 0 if the gaps differ.

    | unit | a tick is |
    |---|---|
    | number | the time multiplied by 10 ** `decimals` |
    | year, quarter, month, week | the ordinal of a pandas Period |
    | month day | a month since 1970, shown as its day `day`, or its last day if it is shorter |
    | business day | a weekday since 1970 |
    | instant | a microsecond since 1970; in UTC if there is a `timezone` to show it in |
    """

    name: str
    unit: str
    step: int
    starts: np.ndarray
    lengths: np.ndarray
    decimals: int = 0
    day: int = 1
    timezone: str | None = None
    ticks: np.ndarray | None = None

    def index(self, group: int = 0) -> pd.Index:
        """The times of a group's rows."""
        return self.at(group, np.arange(self.lengths[group]))

    def future(self, horizon: int) -> pd.Index:
        """The `horizon` times that follow each group's last row, group after group."""
        if not self.step:
            raise ConfigError(
                "The times are uneven, so they have no next step. List those to forecast under "
                "`analysis.forecast.times`, or with --times; or add rows for them to the file."
            )
        groups, steps = np.divmod(np.arange(len(self.lengths) * horizon), horizon)
        return self.at(groups, self.lengths[groups] + steps)

    def at(self, groups: int | np.ndarray, rows: np.ndarray) -> pd.Index:
        """The times of rows, counted from the start of their groups."""
        if self.ticks is None:
            return self.of_ticks(self.starts[groups] + self.step * rows)
        held = np.minimum(rows, self.lengths[groups] - 1)
        first = (self.lengths.cumsum() - self.lengths)[groups]
        return self.of_ticks(self.ticks[first + held] + self.step * (rows - held))

    def of_ticks(self, ticks: np.ndarray) -> pd.Index:
        return self._times(ticks).rename(self.name)

    def head(self, rows: int | np.ndarray) -> "Timeline":
        """The timeline with so many rows in each group. Only even times can be continued."""
        ticks, lengths = self.ticks, np.zeros_like(self.lengths) + rows
        if ticks is not None:
            groups, kept = np.nonzero(np.arange(lengths.max()) < lengths[:, None])
            ticks = ticks[(self.lengths.cumsum() - self.lengths)[groups] + kept]
        return replace(self, lengths=lengths, ticks=ticks)

    def labels(self, index: pd.Index) -> np.ndarray:
        """Times as text that `read_table` reads back: 1871, 1960Q1, 1965-01, 2024-01-31."""
        codes, times = index.factorize()
        if self.unit == "week" and isinstance(times, pd.PeriodIndex):
            # An ISO week belongs to the year of its Thursday.
            thursdays = (7 * (pd.PeriodIndex(times).asi8 - 1)).astype("datetime64[D]")
            years = thursdays.astype("datetime64[Y]")
            weeks = (thursdays - years).astype(np.int64) // 7 + 1
            times = pd.Index(map("{}-W{:02}".format, years, weeks))
        return np.asarray(times.astype(str), dtype=object)[codes]

    def all_labels(self) -> np.ndarray:
        """The label of every row that is not padding, group after group."""
        groups, rows = np.nonzero(np.arange(self.lengths.max()) < self.lengths[:, None])
        return self.labels(self.at(groups, rows))

    def earlier(self, rows: int) -> "Timeline":
        """The timeline with so many more rows at the start of each group; fewer if negative."""
        return replace(self, starts=self.starts - rows * self.step, lengths=self.lengths + rows)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        own = asdict(self).items()
        return {key: x.tolist() if isinstance(x, np.ndarray) else x for key, x in own}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Timeline":
        arrays: dict[str, Any] = {
            key: np.asarray(x) for key, x in stored.items() if isinstance(x, list)
        }
        return cls(**stored | arrays)

    def _times(self, ticks: np.ndarray) -> pd.Index:
        if self.unit == "number":
            return pd.Index(ticks / 10**self.decimals if self.decimals else ticks)
        if self.unit in PERIODS:
            return pd.PeriodIndex.from_ordinals(ticks, freq=PERIODS[self.unit])
        if self.unit == "month day":
            first, following = (month_start(ticks + ahead) for ahead in (0, 1))
            ticks = np.minimum(first + (self.day - 1) * DAY, following - DAY)
        elif self.unit == "business day":
            ticks = np.busday_offset(FIRST_WEEKDAY, ticks).astype(np.int64) * DAY
        times = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
        return times.tz_localize("UTC").tz_convert(self.timezone) if self.timezone else times


def month_start(months: np.ndarray) -> np.ndarray:
    """The first instant of months counted from January 1970."""
    return months.astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)


def month_of(instants: np.ndarray) -> np.ndarray:
    """The months, counted from January 1970, in which instants fall."""
    return instants.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
