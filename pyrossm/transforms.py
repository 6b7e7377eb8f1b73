"""Transforms of the observed series, and the way back to the original scale.

Data have shape (T, N), or (G, T, N) for a panel, where each group is transformed on its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyrossm.errors import ConfigError, DataError, suggest

NAMES = ("log", "difference", "centre", "standardise")
_AMERICAN = {"center": "centre", "standardize": "standardise"}
SPELLINGS = (*NAMES, *_AMERICAN)

Locate = Callable[[int, int | None, int], str]
"""Words for a place in the data, from its group, its row (None for a whole column) and column."""


def canonical(name: str) -> str:
    """The name of a transform as results spell it."""
    if name not in SPELLINGS:
        raise ConfigError(f"`{name}` is not a transform. {suggest(name, NAMES)}")
    return _AMERICAN.get(name, name)


@dataclass(frozen=True, eq=False)
class _Step:
    """One transform. `centre` and `standardise` learn `mean` and `sd`, of shape (..., N)."""

    name: str
    learnt: dict[str, np.ndarray] = field(default_factory=dict)

    def row(self, key: str) -> np.ndarray:
        return self.learnt[key][..., None, :]

    def forward(self, y: np.ndarray) -> np.ndarray:
        if self.name == "log":
            return np.log(y)
        if self.name == "difference":
            return np.diff(y, axis=-2)
        return (y - self.row("mean")) / self.row("sd")

    def backward(self, values: np.ndarray) -> np.ndarray:
        """Undo any step but a difference."""
        if self.name == "log":
            return np.exp(values)
        return values * self.row("sd") + self.row("mean")


@dataclass(frozen=True, eq=False)
class Transform:
    """A fitted list of transforms. `Transform()` changes nothing."""

    steps: tuple[_Step, ...] = ()

    @classmethod
    def fit(
        cls,
        names: Sequence[str],
        y: ArrayLike,
        locate: Locate | None = None,
    ) -> tuple["Transform", np.ndarray]:
        """The transform fitted to y, and y transformed: one row shorter for each difference."""
        data = np.asarray(y, dtype=np.float64)
        steps: list[_Step] = []
        for name in map(canonical, names):
            check = _Check(locate or _position, cls(tuple(steps)))
            with np.errstate(over="ignore", invalid="ignore"):
                steps.append(_learn(name, data, check))
                data = steps[-1].forward(data)
            check.columns(np.isinf(data).max(axis=-2), f"`{name}` overflows. Rescale the column.")
        return cls(tuple(steps)), data

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(step.name for step in self.steps)

    @property
    def dropped(self) -> int:
        """How many leading rows the differences use up."""
        return self.names.count("difference")

    @property
    def pointwise(self) -> bool:
        """Whether each value maps back alone, by an increasing function that keeps quantiles."""
        return not self.dropped

    def apply(self, y: ArrayLike, locate: Locate | None = None) -> np.ndarray:
        """Transform other data with what was learnt."""
        data = np.asarray(y, dtype=np.float64)
        for position, step in enumerate(self.steps):
            if step.name == "log":
                _Check(locate or _position, Transform(self.steps[:position])).positive(data)
            data = step.forward(data)
        return data

    def linear_form(self) -> tuple[int, np.ndarray, np.ndarray]:
        """`logs`, `sd` and `mean` that sum the steps up.

        The data, logged `logs` times and differenced `dropped` times, equal `transformed * sd +
        mean`. `sd` and `mean` broadcast against (..., T, N).
        """
        logs, sd, mean = 0, np.ones((1, 1)), np.zeros((1, 1))
        for position, step in enumerate(self.steps):
            if step.name == "log":
                if logs < position:
                    raise ConfigError(
                        "The log of a difference cannot be undone exactly. Pass scale='model'."
                    )
                logs += 1
            elif step.name == "difference":
                mean = np.zeros_like(mean)
            else:
                sd, mean = sd * step.row("sd"), mean + sd * step.row("mean")
        return logs, sd, mean

    def invert(self, values: ArrayLike, original: ArrayLike | None = None) -> np.ndarray:
        """In-sample values (..., T, N) on the original scale.

        A difference is added to the previous value of `original`, the data that the transform
        was fitted to. The result is NaN where that value is missing.
        """
        result = np.asarray(values, dtype=np.float64)
        stages = []
        if not self.pointwise:
            if original is None:
                raise DataError("Undoing `difference` needs the original data: pass `original`.")
            stages = [np.asarray(original, dtype=np.float64)]
            for step in self.steps[:-1]:
                stages.append(step.forward(stages[-1]))
        for position, step in reversed(list(enumerate(self.steps))):
            if step.name == "difference":
                result = result + stages[position][..., -result.shape[-2] - 1 : -1, :]
            else:
                result = step.backward(result)
        return result

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON."""
        return {
            "steps": [
                {"name": step.name} | {key: value.tolist() for key, value in step.learnt.items()}
                for step in self.steps
            ]
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Transform":
        return cls(
            tuple(
                _Step(
                    canonical(step["name"]),
                    {key: np.asarray(value) for key, value in step.items() if key != "name"},
                )
                for step in stored["steps"]
            )
        )


def _position(group: int, row: int | None, column: int) -> str:
    return f"Series {column}" + ("" if row is None else f", row {row}") + f" of group {group}"


@dataclass(frozen=True)
class _Check:
    """Refusals that name a place in the data as they were before any transform."""

    locate: Locate
    before: Transform

    def columns(self, bad: np.ndarray, problem: str) -> None:
        if bad.any():
            group, column = np.argwhere(bad.reshape(-1, bad.shape[-1]))[0]
            raise DataError(f"{self.locate(group, None, column)}: {problem}")

    def positive(self, y: np.ndarray) -> None:
        panel = y.reshape(-1, *y.shape[-2:])
        if (panel <= 0).any():
            group, row, column = np.argwhere(panel <= 0)[0]
            after = f" (after `{self.before.names[-1]}`)" if self.before.steps else ""
            raise DataError(
                f"{self.locate(group, row + self.before.dropped, column)}: cannot take the log of "
                f"{panel[group, row, column]:g}{after}. Values must be above zero: correct it, "
                "leave the cell empty, or drop `log`."
            )


def _learn(name: str, y: np.ndarray, check: _Check) -> _Step:
    if name == "log":
        check.positive(y)
        return _Step(name)
    seen = ~np.isnan(y)
    if name == "difference":
        pairs = (seen[..., 1:, :] & seen[..., :-1, :]).any(axis=-2)
        check.columns(~pairs, "`difference` needs two values in a row, and there are none.")
        return _Step(name)
    check.columns(~seen.any(axis=-2), f"there are no values to {name}.")
    mean = np.nanmean(y, axis=-2)
    sd = np.ones_like(mean)
    if name == "standardise":
        constant = np.nanmax(y, axis=-2) == np.nanmin(y, axis=-2)
        check.columns(constant, "the values never vary, so they cannot be standardised.")
        sd = np.nanstd(y, axis=-2, ddof=1)
    usable = np.isfinite(mean) & np.isfinite(sd) & (sd > 0)
    check.columns(~usable, f"the values are too large or small to {name}. Rescale the column.")
    return _Step(name, {"mean": mean, "sd": sd})
