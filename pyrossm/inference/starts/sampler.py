"""The random numbers that spread a fit's starts, mostly a Latin hypercube (McKay, Beckman and
Conover 1979)."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from pyrossm.model.parameterisation.interface import Parameterisation


class StartSampler:
    """Random numbers (starts, *shape) that are neutral for the first start."""

    def __init__(self, starts: int, seed: int, like: Tensor) -> None:
        self.starts, self.like, self.rng = starts, like, np.random.default_rng(seed)

    def stratified(self, first: float, low: float, high: float, *shape: int) -> Tensor:
        """A Latin hypercube: the later starts cover each coordinate's range evenly."""
        return torch.from_numpy(self._stratified(first, low, high, *shape)).to(self.like)

    def _stratified(self, first: float, low: float, high: float, *shape: int) -> np.ndarray:
        later = self.starts - 1
        strata = self.rng.random((later, *shape)).argsort(0) + self.rng.random((later, *shape))
        evenly = low + (high - low) * strata / max(later, 1)
        return np.concatenate([np.full((1, *shape), float(first)), evenly])

    def diagonal(
        self, first: float, low: float, high: float, parameterisation: Parameterisation, name: str
    ) -> Tensor:
        """`stratified` for the diagonal of a matrix.

        Entries with one parameter share a draw, since a mean of many would be the same in every
        start. In every fourth start all entries do, to reach the corners where all are small.
        """
        rows = _leading_rows(parameterisation, name)
        draws = self._stratified(first, low, high, len(rows))[:, rows]
        draws[3::4] = draws[3::4, :1]
        return torch.from_numpy(draws).to(self.like)

    def favourites(self, columns: int) -> Tensor:
        """A mask (starts, columns): after the first few, every other start picks a new column."""
        mask, picking = np.zeros((self.starts, columns), bool), np.arange(8, self.starts, 2)
        mask[picking, np.resize(self.rng.permutation(columns), len(picking))] = True
        return torch.from_numpy(mask).to(self.like.device)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal for every start; the first is the same for any seed."""
        first = np.random.default_rng(0).standard_normal((1, *shape))
        later = self.rng.standard_normal((self.starts - 1, *shape))
        return torch.from_numpy(np.concatenate([first, later])).to(self.like)

    def every(self, step: int, first: int) -> Tensor:
        """A mask (starts,) of the start `first` and each `step`-th after it."""
        mask = np.zeros(self.starts, bool)
        mask[first::step] = True
        return torch.from_numpy(mask).to(self.like.device)

    def interleaved(self, low: float, high: float) -> Tensor:
        """Numbers (starts,) of which the odd starts alone cover the range evenly."""
        half = StartSampler(self.starts // 2 + 1, int(self.rng.integers(2**32)), self.like)
        return half.stratified(low, low, high).repeat_interleave(2)[1 : self.starts + 1]


@lru_cache(maxsize=32)
def _leading_rows(parameterisation: Parameterisation, name: str) -> np.ndarray:
    """For each entry on a matrix's diagonal, the first that has the same parameter."""
    row, column, parameter = parameterisation.dependence[name].arrays()
    row, parameter = row[row == column], parameter[row == column]
    rows = np.arange(parameterisation.shapes[name][0])
    _, leader, group = np.unique(parameter, return_index=True, return_inverse=True)
    rows[row] = row[leader[group]]
    return rows
