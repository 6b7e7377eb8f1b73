"""The means that m0, drift and offset give the data under an estimated A.

The reference prior is flat in these, since A can hide each constant itself:

- A free m0 is first seen as A^k m0, where k counts the steps to its state's first observed row.
- The drift of a state that starts at its stationary mean is seen as (I - A)^-1 drift.
- An offset beside a free or diffuse first state is lost in that state as A nears 1. The state plus
  the offset has the intercept (1 - A) offset, and starts at m0 + offset.

States are measured from the level of the data. That leaves the prior as it is, and keeps a level
far from zero from tying each mean to A along a thin, curved ridge.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from pyrossm.analysis.uncertainty.problems import Problems
from pyrossm.model.parameterisation.interface import Parameterisation


class Means:
    """Maps between values (rows, draws, size) and the same with means in place of the constants.

    Attributes:
        persistent: the states whose own coefficient in A is estimated, and is linear.
        first, stationary, drifts, offsets: for each state whose constant is mapped, its parameter:
            in m0, in a drift that sets a stationary mean, in any other drift, and in the offset.
    """

    def __init__(self, problems: Problems) -> None:
        self.parameterisation = parameterisation = problems.parameterisation
        states, terms = set(range(parameterisation.states)), parameterisation.dependence["A"]
        own = (terms.row == terms.column) & ~parameterisation.nonlinear[terms.parameter]
        self.persistent = set(terms.row[own].tolist())
        self.first = _constants(parameterisation, "m0", states)
        self.stationary = _constants(parameterisation, "drift", parameterisation.stationary_mean)
        self.drifts = _constants(
            parameterisation, "drift", states - set(parameterisation.stationary_mean)
        )
        self.powers = _first_rows(problems) + 1 - parameterisation.initial_time
        if self.first:
            A = parameterisation.matrix("A", problems.values[:, None])[..., 0, :, :]
            if not self._first_gain(A, problems.all).det().any():
                self.first = {}
        self.reading = _reading(parameterisation).to(problems.values)
        free = _constants(parameterisation, "offset", range(parameterisation.observed))
        lost = {*self.first, *parameterisation.diffuse} & self.persistent - set(self.drifts)
        columns = parameterisation.declared["C"].support().sum(0)
        self.offsets = {
            state: free[column]
            for column, state in self.reading.nonzero().tolist()
            if state in lost and column in free and columns[state] == 1
        }
        self.maps = bool(self.first or self.stationary or self.drifts or self.offsets)
        if self.maps:
            self.y, self.v = _averages(problems)

    def from_constants(self, values: Tensor, rows: Tensor) -> Tensor:
        if not self.maps:
            return values
        A = self.parameterisation.matrix("A", values)[..., 0, :, :]
        level = self._level(values, rows)
        means = values - self._at_level(A, level)
        for state, k in self.offsets.items():
            means[..., k] = (1 - A[..., state, state]) * level[..., state]
        for at, gain in self._gains(A, rows):
            means[..., at] = (gain * means[..., None, at]).sum(-1)
        return means

    def to_constants(self, means: Tensor, rows: Tensor) -> Tensor:
        """In place."""
        if not self.maps:
            return means
        A = self.parameterisation.matrix("A", means)[..., 0, :, :]
        for at, gain in self._gains(A, rows):
            means[..., at] = (_inverse(gain) * means[..., None, at]).sum(-1)
        for state, k in self.offsets.items():
            level = means[..., k] / (1 - A[..., state, state])
            means[..., k] = 0
            excess = self._level(means, rows)[..., state] - level
            means[..., k] = excess / self.reading[:, state].sum()
        return means.add_(self._at_level(A, self._level(means, rows)))

    def _level(self, values: Tensor, rows: Tensor) -> Tensor:
        """The states (rows, draws, n) that give the columns' means, or 0 if none shows them."""
        offset, D = (self.parameterisation.matrix(name, values) for name in ("offset", "D"))
        effect = (D[..., 0, :, :] * self.v[rows, None]).sum(-1)
        return (self.y[rows, None] - offset[..., 0, :] - effect) @ self.reading

    def _at_level(self, A: Tensor, level: Tensor) -> Tensor:
        """The values of m0 and drift that keep the states at `level`, and 0 for the rest."""
        values = A.new_zeros(*A.shape[:2], self.parameterisation.size)
        for state, k in self.first.items():
            values[..., k] = level[..., state]
        for state, k in self.drifts.items():
            values[..., k] = level[..., state] - (A[..., state, :] * level).sum(-1)
        return values

    def _gains(self, A: Tensor, rows: Tensor) -> Iterable[tuple[list[int], Tensor]]:
        """The parameters of m0 and of drift, each with the matrix from them to their means."""
        if self.first:
            yield list(self.first.values()), self._first_gain(A, rows)
        if states := list(self.stationary):
            inside = self.parameterisation.mask(self.parameterisation.stationary, A)
            gain = _inverse(torch.eye(len(inside)).to(A) - A * inside.outer(inside))
            yield list(self.stationary.values()), gain[..., states, :][..., states]

    def _first_gain(self, A: Tensor, rows: Tensor) -> Tensor:
        states = list(self.first)
        powers = self.powers[rows][:, None, states, None]
        gain = A[..., states, :]
        for power in set(powers.unique().tolist()) - {1}:
            raised = A**power if A.shape[-1] == 1 else A.matrix_power(power)
            gain = raised[..., states, :].where(powers == power, gain)
        return gain[..., states]


def _constants(
    parameterisation: Parameterisation, name: str, among: Iterable[int]
) -> dict[int, int]:
    """The parameter in each of these entries of a vector that has one, if A is an estimated and
    constant transition, and each is linear, unbounded and used in that one entry."""
    terms = parameterisation.dependence[name]
    own = torch.isin(terms.row, terms.row.new_tensor(list(among)))
    at, entries = terms.parameter[own].tolist(), terms.row[own].tolist()
    varies = parameterisation.context.continuous or parameterisation.declared["A"].covariates
    if not at or varies or "A" not in parameterisation.estimated:
        return {}
    if parameterisation.nonlinear[at].any():
        return {}
    uses = torch.cat(
        [parameterisation.dependence[other].parameter for other in parameterisation.estimated]
    ).bincount()
    bounded = parameterisation.lower[at].isfinite() | parameterisation.upper[at].isfinite()
    shared = (uses[at] > 1).any() or len(set(entries)) < len(entries)
    return {} if shared or bounded.any() else dict(zip(entries, at, strict=True))


def _reading(parameterisation: Parameterisation) -> Tensor:
    """(N, n): each state from the first column that shows it alone, through a known loading."""
    known = (parameterisation.declared[name] for name in ("C", "D", "offset"))
    loadings = parameterisation.fixed["C"]
    if "C" in parameterisation.estimated or any(x.time_varying or x.batch_shape for x in known):
        return torch.zeros(parameterisation.observed, parameterisation.states)
    shown = loadings[0, 0] != 0
    alone = shown & (shown.sum(1, keepdim=True) == 1)
    return (1 / loadings[0, 0]).where(alone & (alone.cumsum(0) == 1), 0)


def _averages(problems: Problems) -> tuple[Tensor, Tensor]:
    """Of each column's observed cells (problems, N), and of v in the same rows (problems, N, k)."""
    y, _, v, *_ = problems.likelihood.data
    seen = (~y.isnan()).to(y)
    sums = seen.sum(1), y.nansum(1), seen.mT @ v
    count, y, v = (problems.likelihood.by_problem(x).sum(1) for x in sums)
    return (y / count).nan_to_num(0), (v / count[..., None]).nan_to_num(0)


def _first_rows(problems: Problems) -> Tensor:
    """(problems, states): the first row with a cell that loads on the state. A state without
    loadings takes every column."""
    seen = ~problems.likelihood.data.y.isnan()
    first = seen.byte().argmax(1).masked_fill(~seen.any(1), problems.steps)
    first = problems.likelihood.by_problem(first).amin(1)
    loads = torch.as_tensor(problems.parameterisation.declared["C"].support(), device=first.device)
    loads = loads | ~loads.any(0)
    return first[..., None].where(loads, problems.steps).amin(1) % problems.steps


def _inverse(matrix: Tensor) -> Tensor:
    """Not finite where it is singular. A scalar takes far less time than LAPACK would."""
    return 1 / matrix if matrix.shape[-1] == 1 else torch.linalg.inv_ex(matrix).inverse
