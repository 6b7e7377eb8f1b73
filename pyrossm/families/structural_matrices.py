"""The matrices of a structural model, from its blocks.

Every column of y has all the blocks. Their shocks may be correlated across the columns, as in the
seemingly unrelated time series equations, or of lower rank, which gives common components (Harvey
1989, chapter 8).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate, product
from typing import Any

import numpy as np

from pyrossm.errors import ModelError, suggest
from pyrossm.families.blocks import Block
from pyrossm.model.options import whole_number


def read_ties(parts: list[Block], observed: int, correlated: Any, common: Any) -> dict[str, Any]:
    """Those two options, as a list of components and a mapping from components to ranks."""
    drifting = list(dict.fromkeys(part.kind for part in parts if part.drifts))
    ranks = common if isinstance(common, Mapping) else {}
    shared = _components("common", list(ranks) if ranks is common else common, drifting)
    full = _components("correlated", correlated, [*drifting, "noise"])
    if observed == 1 and (full or shared):
        option = "common" if shared else "correlated"
        raise ModelError(f"`{option}` ties several columns of y together, but `observed` is 1.")
    if correlated is True:
        full = [name for name in full if name not in shared]
    ranks = {x: whole_number(f"common.{x}", ranks.get(x, 1), 1, ModelError) for x in shared}
    for name, rank in ranks.items():
        if name in full:
            raise ModelError(f"`{name}` is both `correlated` and `common`: keep one.")
        if rank >= observed:
            raise ModelError(
                f"`common` gives `{name}` {rank} shocks for {observed} columns. Give it fewer, or "
                "make it `correlated`."
            )
    return {"correlated": full, "common": ranks}


def _components(option: str, given: Any, choices: list[str]) -> list[str]:
    if given is True and not choices:
        raise ModelError(f"`{option}` is true, but no component of this model has shocks.")
    if given is None or isinstance(given, bool):
        return choices if given else []
    names = given if isinstance(given, list | tuple) else [given]
    for name in (x for x in names if not isinstance(x, str) or x not in choices):
        advice = suggest(name, choices) if choices else "Let a component drift."
        raise ModelError(
            f"`{option}` names `{name!s:.40}`, which is no component of this model that has "
            f"shocks. {advice}"
        )
    return [name for name in choices if name in names]


@dataclass(frozen=True)
class Stack:
    """The blocks of all columns. The states run block by block within each column."""

    parts: list[Block]
    observed: int
    correlated: list[str]
    common: dict[str, int]

    @property
    def loadings(self) -> list[float]:
        """One column's row of C, over its own states."""
        return [x for part in self.parts for x in part.C]

    @property
    def each(self) -> int:
        """The number of states of one column."""
        return len(self.loadings)

    @property
    def placed(self) -> list[tuple[int, Block]]:
        """Each block with the position of its first state."""
        firsts = accumulate((len(part.Q) for part in self.parts), initial=0)
        return list(zip(firsts, self.parts, strict=False))

    @property
    def on_inputs(self) -> list[tuple[int, Block]]:
        """Those of `placed` whose C is a column of v."""
        return [(at, part) for at, part in self.placed if part.input is not None]

    def state_names(self) -> list[str]:
        own = [part.state_name(k) for part in self.parts for k in range(len(part.Q))]
        return [name + self._suffix(column) for column in range(self.observed) for name in own]

    def rank(self, part: Block) -> int | None:
        """How many shocks the columns share for each state of a block; None if they share none."""
        return self.observed if part.kind in self.correlated else self.common.get(part.kind)

    def suffix_in_A(self, part: Block, column: int) -> str:
        """The ending of a block's parameters in A. Cycles that are tied have the same ones."""
        return "" if part.periods and self.rank(part) else self._suffix(column)

    def _suffix(self, column: int) -> str:
        return f".{column}" if self.observed > 1 else ""

    def bounds(self) -> dict[str, dict[str, Any]]:
        """The cycles' options for `parameters`."""
        found: dict[str, list[float]] = {}
        for column, part in product(range(self.observed), self.parts):
            if part.periods:
                (least, most), end = part.periods, self.suffix_in_A(part, column)
                found[f"{part.name}_damping{end}"] = [0, 1]
                if least < most:
                    found[f"{part.name}_period{end}"] = [least, most]
        return {name: {"bounds": sides} for name, sides in found.items()}

    def declaration(self, state_inputs: int, regression: list[str]) -> dict[str, Any]:
        """The arguments for `StateSpaceModel`, with a word of `regression` for each column of v."""
        N, each = self.observed, self.each
        A = np.zeros((N * each, N * each), object)
        for column, (first, part) in product(range(N), self.placed):
            at, end = column * each + first, self.suffix_in_A(part, column)
            for (i, j), entry in part.A.items():
                A[at + i, at + j] = entry.format(column=end) if isinstance(entry, str) else entry
        declared = {
            "states": N * each,
            "A": A.tolist(),
            "Q": {"factor": self._factor()} if self.common else self._covariance(),
            "C": np.kron(np.eye(N), self.loadings).tolist(),
            "R": "free" if "noise" in self.correlated else "diagonal",
            "P0": [part.start for part in self.parts for _ in part.Q] * N,
            "initial_time": 1,
            "parameters": self.bounds(),
        }
        if state_inputs:
            pushed = ["free" if k % each == 0 else 0 for k in range(N * each)]
            declared["B"] = [[entry] * state_inputs for entry in pushed]
        if regression:
            declared["D"] = [["free" if word == "fixed" else 0 for word in regression]] * N
        return declared

    def shocks(self) -> Iterator[tuple[int, Block, dict[tuple[int, int], str]]]:
        """Each of the first column's states that has a shock, its block, and the names in the
        lower triangle of that shock's covariance across the columns, or of its factor if anything
        is `common`."""
        states = ((first + k, part, x) for first, part in self.placed for k, x in enumerate(part.Q))
        for state, part, variance in (x for x in states if x[2]):
            stem, rank = str(variance).removesuffix("_variance"), self.rank(part)
            names: dict[tuple[int, int], str] = {}
            for i in range(self.observed):
                if self.common and rank:
                    names |= {(i, j): f"{stem}_loading.{i}.{j}" for j in range(min(i + 1, rank))}
                    continue
                names[i, i] = f"{stem}_{'sd' if self.common else 'variance'}{self._suffix(i)}"
                names |= {(i, j): f"{stem}_covariance.{i}.{j}" for j in range(i if rank else 0)}
            yield state, part, names

    def _triangle(self) -> np.ndarray:
        each = self.each
        lower = np.zeros((self.observed * each,) * 2, object)
        for state, _, names in self.shocks():
            for (i, j), name in names.items():
                lower[i * each + state, j * each + state] = name
        return lower

    def _factor(self) -> list[Any]:
        L = self._triangle()
        return L[:, (L != 0).any(0)].tolist()

    def _covariance(self) -> list[Any]:
        lower = self._triangle()
        Q = np.where(lower != 0, lower, lower.T)
        return (Q if self.correlated else Q.diagonal()).tolist()
