"""The information of a model with many columns and a diagonal R, at a cost linear in the columns.

The observed information is the complete-data information less the missing information (Louis 1982).
Given the states each column is a regression of its own, so the first has a small block for each
column. Many columns all but reveal the states, so the second is small, but for a few directions:
the parameters that columns share, and the changes of every column that a change of the states'
basis or level would undo. The Hessian is measured in those, and in the directions that the block
Lanczos method then adds. In all others the blocks stand for it.

Everything here is for one problem. Directions are columns, and steps are rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm import kalman
from pyrossm.analysis.uncertainty.problems import Problems
from pyrossm.inference.pytree import each
from pyrossm.kalman.devices import on_host
from pyrossm.model.options import seeded
from pyrossm.model.parameterisation.interface import Parameterisation

FEWEST_PARAMETERS = 1000
"""Up to so many, the whole Hessian takes a few seconds."""

TOLERANCE = 0.02
"""The largest relative error in a standard error that the check lets pass."""

_MOST_DIRECTIONS = 400
_LEVERAGE, _COLLINEAR, _FEW = 0.2, 1e-10, 4
"""A column gets no block if it weighs this much in its own fitted values, if its regressors are
this nearly collinear, or if it is one of so few that load on some state."""

_RANDOM, _LEAST_ROUNDS, _MOST_ROUNDS, _SETTLED = 16, 3, 10, 2e-3
_CHECKED = 32


class Columns(NamedTuple):
    """A column's slots are its entries of C, D, offset and R, in that order."""

    parameter: Tensor  # (N, slots): the column's own parameter in each, or `size` for none
    information: Tensor  # (N, slots, slots): in those parameters, were the smoothed states seen
    similarities: Tensor  # (size, k): how they follow the states' changes of basis and level
    shared: Tensor  # (size,): the parameters that are in no block

    def span(self, units: Tensor) -> Tensor:
        """An orthonormal basis (size, k), in `units`, in which the likelihood can be flat."""
        own = orthonormal(self.similarities / units[:, None])
        return torch.cat([axes(self.shared).to(units), own], 1)


def axes(mask: Tensor) -> Tensor:
    """The columns of the identity that a mask (size,) marks."""
    return torch.arange(len(mask), device=mask.device)[:, None] == mask.nonzero()[:, 0]


def orthonormal(directions: Tensor) -> Tensor:
    """A basis of the span of some columns, whatever their lengths."""
    unit = (directions / directions.norm(dim=0)).nan_to_num(0, 0, 0)
    basis, strength, _ = on_host(torch.linalg.svd, unit, full_matrices=False)
    return basis[:, strength > 1e-9] * unit.any(1, keepdim=True)


def columns_of(problems: Problems, row: int) -> Columns | None:
    """None if the model has too much that is not a column's own."""
    p, values = problems.parameterisation, problems.values[row : row + 1]
    if not p.declared["R"].diagonal_only:
        return None
    parameter, slope = _own_parameters(p, values)
    used = (parameter[:, :-1] < p.size).any(0)
    most = min(_MOST_DIRECTIONS, p.size // 4) - p.states * int(used.sum())
    if p.size - (parameter < p.size).sum() > most:
        return None
    information, leverage, C = _given_the_states(problems, row)
    information = information * slope[:, :, None] * slope[:, None]
    least = on_host(torch.linalg.eigvalsh, _correlations(information, parameter < p.size)[0])[:, 0]
    loads = torch.from_numpy(p.declared["C"].support()).to(C.device)
    scarce = loads[:, loads.sum(0) <= _FEW].any(1)
    parameter[~((leverage < _LEVERAGE) & (least > _COLLINEAR)) | scarce] = p.size
    shared = values.new_ones(p.size + 1, dtype=torch.bool)
    shared = shared.index_fill(0, parameter.flatten(), False)[:-1]
    if shared.sum() > most:
        return None
    # The states x + G z are undone by taking C G from the coefficients [C D offset] of z.
    slots = torch.eye(parameter.shape[1]).to(C)[:, :-1][:, used]
    moves = (C[:, None, :, None] * slots[:, None]).flatten(2) / slope[..., None]
    return Columns(parameter, information, _scatter(parameter, moves, p.size), shared)


def _own_parameters(p: Parameterisation, values: Tensor) -> tuple[Tensor, Tensor]:
    """For each slot, the parameter that is alone in it and acts nowhere else, and its slope."""
    uses = torch.cat([x.parameter for x in p.dependence.values()]).bincount(minlength=p.size)
    first = {"C": 0, "D": p.states, "offset": p.states + p.obs_inputs}
    first["R"] = first["offset"] + 1
    parameter = uses.new_full((p.observed, first["R"] + 1), p.size)
    slope = torch.zeros_like(parameter).to(values)
    limited = {limit.matrix for limit in p.limits}
    for name in (k for k in first if k in p.estimated and k not in limited):
        if not p.declared[name].covariates:
            pairs = p.dependence[name]
            own = (uses[pairs.parameter] == 1) & (pairs.entry.bincount()[pairs.entry] == 1)
            at = pairs.row[own], first[name] + pairs.column[own] * (name != "R")
            parameter[at] = pairs.parameter[own]
            slope[at] = p.jacobian(name, values).reshape(-1)[own]
    return parameter, slope


def _given_the_states(problems: Problems, row: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's information (N, slots, slots) in its entries, its mean leverage (N,), and C.

    A regression on the smoothed means alone allows for most of what the states' own error takes.
    """
    p, likelihood = problems.parameterisation, problems.likelihood
    k = p.states + p.obs_inputs + 1
    out = problems.values.new_zeros(p.observed, k + 1, k + 1)
    cells, kept = out.new_zeros(2, p.observed)
    for series in problems.pieces(likelihood.series[row], 2 * problems.steps * p.observed * k):
        system, data = likelihood.members(problems.values[row].expand(len(series), -1), series)
        sums = kalman.statistics(system, data, problems.engine, ("observation",)).observation
        seen, z = sums.precision > 0, sums.gram[..., -1].flatten(0, 1)
        weight = torch.where(seen, 1 / system.R, 0).flatten(0, 1)
        out[:, :k, :k] += (weight.T @ (z[:, :, None] * z[:, None]).flatten(1)).view(-1, k, k)
        out[:, k, k] += sums.precision.square().sum((0, 1)) / 2
        cells += seen.sum((0, 1))
        kept += (sums.precision * system.R).sum((0, 1))
    return out, 1 - kept / cells, system.C[0, 0]


def _correlations(blocks: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Blocks with a unit diagonal, and the identity in unused slots; and what scaled them."""
    scale = blocks.diagonal(dim1=1, dim2=2).rsqrt().where(used, 0)
    unit = (blocks * scale[:, :, None] * scale[:, None]).nan_to_num(0, 0, 0)
    return unit + torch.diag_embed((~used).to(unit)), scale


def _scatter(parameter: Tensor, by_slot: Tensor, size: int) -> Tensor:
    """(N, slots, k) as (size, k), with zeros for the parameters that have no slot."""
    out = by_slot.new_zeros(size + 1, by_slot.shape[2])
    out[parameter.flatten()] = by_slot.flatten(0, 1)
    return out[:-1]


class BlockDiagonal(NamedTuple):
    """A matrix (size, size) whose row i has `entries[i]` in the columns `partners[i]`."""

    entries: Tensor  # (size, slots)
    partners: Tensor  # (size, slots)

    def times(self, directions: Tensor) -> Tensor:
        """With `directions` (size, k). The matrix may have leading dimensions."""
        out = directions.new_zeros(*self.entries.shape[:-1], directions.shape[1])
        for entry, partner in zip(self.entries.unbind(-1), self.partners.unbind(-1), strict=True):
            out.addcmul_(entry[..., None], directions[partner])
        return out


class Remainder(NamedTuple):
    """The covariance in the directions that were not measured: `root root' - measured measured'`.

    It has no columns if the whole Hessian was measured.
    """

    root: BlockDiagonal  # (problems, size, slots)
    measured: Tensor  # (problems, size, k)
    inaccuracy: Tensor  # (problems,): the largest relative error found in a standard error

    @classmethod
    def none(cls, values: Tensor) -> "Remainder":
        nothing = values[..., None][..., :0]
        return cls(BlockDiagonal(nothing, nothing.long()), nothing, values.new_zeros(len(values)))

    @property
    def variance(self) -> Tensor:
        return (self.root.entries.square().sum(-1) - self.measured.square().sum(-1)).clamp(min=0)


class Lanczos:
    """The block Lanczos method with full reorthogonalisation, on the columns' own parameters.

    It works in coordinates in which the blocks are the identity. `root` takes those to parameters.
    """

    def __init__(self, columns: Columns, held: Tensor) -> None:
        """`held` (size,) marks the parameters that must not move."""
        size, parameter = len(held), columns.parameter
        used = ~pad(held, (0, 1), value=True)[parameter]
        unit, scale = _correlations(columns.information, used)
        lower = torch.linalg.cholesky(unit)
        root = scale[..., None] * torch.linalg.inv(lower).mT
        inverse = lower.mT * torch.where(used, 1 / scale, 0)[:, None]
        partners = parameter.where(used, 0)[:, None].expand_as(root)
        self.root, self.transposed, whiten = (
            BlockDiagonal(_scatter(parameter, x, size), _scatter(parameter, partners, size))
            for x in (root, root.mT, inverse)
        )
        self.free = ~(columns.shared | held)
        self.basis = orthonormal(whiten.times(columns.similarities))

    def _beyond(self, directions: Tensor) -> Tensor:
        """Less their parts in the basis."""
        return directions - self.basis @ (self.basis.T @ directions)

    def extend(
        self, gradients: Tensor, measure: Callable[[Tensor], tuple[Tensor, Tensor]]
    ) -> float:
        """Widen the basis until the errors settle, and return their last relative change.

        Args:
            gradients: (k, size), the Hessian times steps that span the shared parameters and the
                first basis.
            measure: takes further steps (k, size). It returns the Hessian times them, and the
                variances (size,) that all the steps so far give, which are NaN if in doubt.
        """
        # Columns that overlap little in time have weak directions that only a random start finds.
        generator = seeded(0, gradients.device)
        random = gradients.new_empty(len(self.free), _RANDOM).normal_(generator=generator)
        block = torch.cat([self.transposed.times(gradients.T), random * self.free[:, None]], 1)
        errors = torch.zeros_like(block[:, 0])
        for done in range(1, _MOST_ROUNDS + 1):
            rest = self._beyond(block)
            rest = rest[:, rest.norm(dim=0) > 1e-8 * block.norm(dim=0)]
            new = orthonormal(self._beyond(orthonormal(rest)))
            self.basis = torch.cat([self.basis, new], 1)
            gradients, variance = measure(self.root.times(new).T)
            block = self.transposed.times(gradients.T)
            before, errors = errors, (variance + self.remainder(0).variance[0]).sqrt()
            change = (before / errors - 1).abs().nan_to_num(0, 0).max()
            if done > _LEAST_ROUNDS and change < _SETTLED:
                break
        self.errors, self.residuals = errors, self._beyond(block)
        return float(change)

    def check(self, product: Callable[[Tensor], Tensor]) -> float:
        """The largest relative error among the standard errors that the blocks serve worst.

        With the information I - E, a variance q' q is short by q' E q + |E q|^2 to second order.
        `product` gives the Hessian times steps (k, size).
        """
        doubt = (self.root.times(self.residuals).norm(dim=1) / self.errors).nan_to_num(0, 0)
        chosen = torch.zeros_like(self.free).index_fill(0, doubt.topk(_CHECKED).indices, True)
        q = self._beyond(self.transposed.times(axes(chosen).to(doubt)))
        q = (q / self.errors[chosen]).nan_to_num(0, 0, 0)
        Eq = self._beyond(q + self.transposed.times(product(self.root.times(q).T).T))
        return float(((q + Eq) * Eq).sum(0).abs().max()) / 2

    def remainder(self, inaccuracy: float) -> Remainder:
        found = Remainder(self.root, self.root.times(self.basis), self.basis.new_tensor(inaccuracy))
        return each(lambda x: x[None], found)
