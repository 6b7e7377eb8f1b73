"""The gradient and the curvature of a model that is not linear in its parameters.

The smoother's sums hold the gradient in each matrix, row by row where the matrix varies, and the
chain rule carries it to the parameters. The curvature is that of `regressions.py` with the Jacobian
in place of the design, as in the Gauss-Newton method. That misses what the entries' own curvature
adds, which is all that remains of `s**2` at zero, so that term's size is added to the diagonal.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman import Statistics, Sums
from pyrossm.kalman.continuous import discretise
from pyrossm.model.parameterisation.continuous import RATES, ContinuousParameterisation
from pyrossm.model.parameterisation.domains import joined
from pyrossm.model.parameterisation.grouping import block_labels, components
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.regressions import EQUATIONS

_MOST_COUPLED = 64
"""The dense block takes in the linear parameters that are coupled with it, up to this size."""

_WEIGHT_DAMPING = 1e-2
"""Marquardt's, for the weights of a module, of which many combinations hardly matter."""

_COMPLEX_STEP = 1e-40


class Tangents(NamedTuple):
    """Where the derivatives of some matrices, side by side, go in a dense array."""

    names: list[str]
    kept: Tensor  # of their pairs, one matrix after another: those of the dense parameters
    slot: Tensor  # for each of those, its place in the flattened (parameters, rows, columns)
    parameters: Tensor  # as positions in the dense block
    rows: Tensor
    columns: Tensor


class Plan:
    """What a parameterisation's passes have in common.

    Attributes:
        stepwise: the equations whose sums are needed row by row.
        dense: the parameters whose curvature is one dense block.
    """

    def __init__(self, parameterisation: Parameterisation) -> None:
        self.parameterisation = p = parameterisation
        self.continuous = p if isinstance(p, ContinuousParameterisation) else None
        timed = {name for name in p.estimated if p.declared[name].covariates}
        if self.continuous and set(RATES) & set(p.estimated):
            uneven = self.continuous.gaps.index.shape[-1] > 1
            timed |= {"Q"} if uneven or any(p.declared[k].time_varying for k in RATES) else set()
        self.stepwise = tuple(field for field, S, M in EQUATIONS if timed & {S, *M})
        self.dense = self._dense()
        self.tangents: dict[tuple[str, tuple[str, ...]], Tangents] = {
            (field, names): self._tangents(names, whole=bool(self.continuous) and field == "state")
            for field, noise, coefficients in EQUATIONS
            for names in (coefficients, (noise,))
        }
        self.damping = _WEIGHT_DAMPING * p.module_weights[self.dense].to(p.like)

    def _dense(self) -> Tensor:
        p, edges, nodes = self.parameterisation, [], self.parameterisation.size
        for field, noise, coefficients in EQUATIONS:
            apart = field == "observation" or (field == "state" and not self.continuous)
            block = block_labels(p.declared[noise]) * apart
            for names in (coefficients, (noise,)):
                for row, _, parameter in (p.dependence[name].arrays() for name in names):
                    boxed = parameter < p.unfactored
                    edges.append(np.stack([parameter, nodes + block[row]])[:, boxed])
                nodes += len(block)
        label = components(nodes, *np.concatenate(edges, 1))[: p.unfactored]
        own = p.nonlinear[: p.unfactored].cpu().numpy()
        coupled = np.isin(label, label[own])
        chosen = coupled if coupled.sum() <= _MOST_COUPLED else own
        return torch.from_numpy(np.flatnonzero(chosen)).to(p.like.device)

    def _tangents(self, names: tuple[str, ...], whole: bool) -> Tangents:
        """Only the parameters, rows and columns that take part are kept, unless `whole`."""
        p, dense = self.parameterisation, self.dense.cpu().numpy()
        widths = [(*p.declared[name].stored_shape, 1)[1] for name in names]
        parts = [
            np.stack([parameter, row, shift + column * (width > 1)])
            for name, shift, width in zip(names, np.cumsum([0, *widths]), widths, strict=False)
            for row, column, parameter in [p.dependence[name].arrays()]
        ]
        places = np.concatenate(parts, 1)
        kept = np.flatnonzero(np.isin(places[0], dense))
        places = places[:, kept]
        places[0] = np.searchsorted(dense, places[0])
        sizes = (len(dense), p.states, sum(widths))
        used = [np.arange(k) if whole else np.unique(x) for k, x in zip(sizes, places, strict=True)]
        slot = np.zeros(len(kept), int)
        for own, among in zip(places, used, strict=True):
            slot = slot * len(among) + np.searchsorted(among, own)
        tensors = (torch.from_numpy(x).to(p.like.device) for x in (kept, slot, *used))
        return Tangents([name for name in names if name in p.estimated], *tensors)

    def numbers(self, steps: int) -> float:
        """About how many a pass needs for each member, beside the engine's."""
        p, total = self.parameterisation, 4 * len(self.dense) ** 2
        for (field, names), own in self.tangents.items():
            rows = steps if field in self.stepwise else 1
            total += rows * 12 * sum(math.prod(p.declared[name].stored_shape) for name in names)
            if any(p.declared[name].time_varying for name in names) or rows == 1:
                pairs = sum(len(p.dependence[name].row) for name in names)
                total += rows * (
                    8 * pairs + 4 * len(own.parameters) * len(own.rows) * len(own.columns)
                )
        return float(total + bool(self.continuous) * steps * 100 * p.states**2)


@lru_cache(maxsize=8)
def plan_of(parameterisation: Parameterisation) -> Plan:
    with torch.inference_mode(False):  # it may later meet autograd
        return Plan(parameterisation)


class Derivatives(NamedTuple):
    """Of a batch. The fields are those of `inference.objective.Point`."""

    statistics: Statistics
    score: Tensor
    stationary_curvature: Tensor
    dense_curvature: Tensor | tuple[()]


class Linearisation:
    """A model at values (batch, size), for the `series` whose known rows each member uses.

    Each run of `copies` members has the same values, and only the sum of its derivatives matters.
    Such pooled series share their discretisation, if they have the same rates.
    """

    def __init__(self, plan: Plan, values: Tensor, series: Tensor | None, copies: int = 1) -> None:
        self.plan, self.series, self.parameterisation = plan, series, plan.parameterisation
        p = self.parameterisation
        self.declared = self.system = p.declared_system(values, series)
        self.jets = {name: p.derivatives(name, values, series, True) for name in p.estimated}
        self.score, self.bend = torch.zeros_like(values), torch.zeros_like(values)
        if plan.continuous:
            self.copies = 1 if any(p.declared[name].batch_shape for name in RATES) else copies
            runs = len(values) // self.copies, self.copies
            with torch.inference_mode(False), torch.enable_grad():
                self.rates = self.declared.map(
                    lambda x: self._once(x).detach()[:, None].clone().requires_grad_(), RATES
                )
                own = None if series is None else series.view(runs).clone()
                self.steps = p.discretised(self.rates, own).map(
                    lambda x: x.expand(*runs, *x.shape[2:]).flatten(0, 1), RATES
                )
            self.system = self.steps.map(Tensor.detach)

    def _once(self, x: Tensor) -> Tensor:
        """The first of each run of `copies` members."""
        return x.expand(len(self.score), *x.shape[1:])[:: self.copies]

    def derivatives(self, found: Statistics, curvature: bool) -> Derivatives:
        """From the sums of a pass on `system`, row by row for the plan's `stepwise` equations."""
        p = self.parameterisation
        by_row = {
            field: _by_row(getattr(found, field), field in self.plan.stepwise)
            for field, *_ in EQUATIONS
        }
        own = by_row | ({"state": self._in_rates(by_row["state"])} if self.plan.continuous else {})
        for field, noise, coefficients in EQUATIONS:
            sums, widths = own[field], [(*p.shapes[name], 1)[1] for name in coefficients]
            if not self.jets.keys().isdisjoint(coefficients):
                gradients = sums.score.split_with_sizes(widths, -1)
                for name, gradient in zip(coefficients, gradients, strict=True):
                    self._add(name, gradient)
            if noise in p.estimated:
                self._add(noise, (sums.outer - sums.precision) / 2)
        stationary = self._through_start(found.initial) if p.stationary else self.score[:, :0]
        summed: dict[str, Any] = {
            k: _summed(own[k]) for k in ("state",) * bool(self.plan.continuous) + self.plan.stepwise
        }
        dense = self._curvature(by_row) if curvature else ()
        return Derivatives(found._replace(**summed), self.score, stationary, dense)

    # ---- the gradient

    def _add(
        self, name: str, gradient: Tensor, out: Tensor | None = None, first: bool = False
    ) -> None:
        """Add a gradient (batch, t, ...) in a matrix to the score, or else to `out`. With `first`
        it is that of the first row alone."""
        if name not in self.jets:
            return
        pairs, (slope, curve) = self.parameterisation.dependence[name], self.jets[name]
        each = gradient.flatten(2).index_select(2, pairs.entry)
        slope = slope.narrow(-2, 0, 1) if first else slope
        (self.score if out is None else out).index_add_(1, pairs.parameter, (each * slope).sum(1))
        if curve is not None and out is None:
            curve = curve.narrow(-2, 0, 1) if first else curve
            self.bend.index_add_(1, pairs.parameter, (each * curve).sum(1))

    def _through_start(self, start: Sums) -> Tensor:
        """Add the gradient through a stationary m0 and P0. Returns the initial precision, carried
        to the parameters as the gradient in P0 is."""
        p, A, precision = self.parameterisation, self.declared.A[:, 0], torch.zeros_like(self.score)
        both = torch.stack([(start.outer - start.precision) / 2, start.precision])
        adjoints, slope = p.stationary_adjoint(A, both).unsqueeze(2), None
        if "A" in self.jets:
            inside = p.mask(p.stationary, A)
            slope = p.stationary_derivative(A, self.declared.P0 * (inside * inside[:, None]))
        for adjoint, out in zip(adjoints, (None, precision), strict=True):
            self._add("Q", adjoint, out, first=True)
            if slope is not None:
                self._add("A", adjoint @ slope[:, None], out, first=True)
        if p.drifting_start:
            adjoint = p.equilibrium(A.mT, start.score[..., 0] * p.mask(p.stationary_mean, A))
            mean = p.equilibrium(A, self.declared.drift[:, 0])
            self._add("drift", adjoint[:, None], first=True)
            self._add("A", (adjoint[:, :, None] * mean[:, None])[:, None], first=True)
        return precision / len(p.stationary) ** 0.5

    def _in_rates(self, sums: Sums) -> Sums:
        """The state equation's sums, carried back through the discretisation by autograd."""
        if not set(RATES) & set(self.parameterisation.estimated):
            return sums
        n = self.parameterisation.states
        A, B, drift = sums.score.split([n, self.parameterisation.state_inputs, 1], -1)
        each = (A, B, drift[..., 0], (sums.outer - sums.precision) / 2)
        steps, rates = ([getattr(x, name) for name in RATES] for x in (self.steps, self.rates))
        gradients = [g.sum_to_size(x.shape) for g, x in zip(each, steps, strict=True)]
        A, B, drift, Q = torch.autograd.grad(steps, rates, gradients, retain_graph=True)
        (precision,) = torch.autograd.grad(
            steps[3], rates[3], sums.precision.sum_to_size(steps[3].shape)
        )
        A, B, drift, Q, precision = (
            x[:, 0].repeat_interleave(self.copies, 0) / self.copies
            for x in (A, B, drift, Q, precision)
        )
        parts, rows = (A, B, drift[..., None]), max(x.shape[2] for x in rates)
        # A matrix that is constant has its whole gradient in its one row.
        score = torch.cat([_padded(x, rows) for x in parts], -1)
        return sums._replace(score=score, outer=2 * Q + precision, precision=precision)

    # ---- the curvature

    def _tangents(self, field: str, names: tuple[str, ...]) -> Tensor:
        """The derivatives (batch, t, parameters, rows, columns) of these matrices."""
        own, batch = self.plan.tangents[field, names], len(self.score)
        slopes = [self.jets[name][0] for name in own.names]
        rows = max((x.shape[-2] for x in slopes), default=1)
        shape = len(own.parameters), len(own.rows), len(own.columns)
        out = self.score.new_zeros(batch, rows, math.prod(shape))
        if len(own.kept):
            each = joined([x.expand(batch, rows, -1) for x in slopes]).index_select(2, own.kept)
            out.index_copy_(2, own.slot, each)
        return out.view(batch, rows, *shape)

    def _curvature(self, by_row: dict[str, Sums]) -> Tensor:
        plan, size = self.plan, len(self.plan.dense)
        out = self.score.new_zeros(len(self.score), size, size)
        for field, noise, coefficients in EQUATIONS:
            sums, parts = by_row[field], (coefficients, (noise,))
            own = [plan.tangents[field, names] for names in parts]
            if not any(len(x.kept) for x in own):
                continue
            rates = bool(plan.continuous) and field == "state"
            tangents = [
                self._tangents(field, names) if rates or len(x.kept) else out[:0]
                for names, x in zip(parts, own, strict=True)
            ]
            members = out
            if rates:
                sums, tangents, copies = self._in_steps(sums, *tangents)
                members = out[::copies]
            for is_noise, where, tangent in zip((False, True), own, tangents, strict=True):
                if tangent.numel():
                    at, block = where.parameters, _information(sums, tangent, where, is_noise)
                    if len(at) == size:
                        members += block
                    else:
                        members[:, at[:, None], at] += block
        diagonal = out.diagonal(0, 1, 2)
        diagonal += self.bend.index_select(1, plan.dense).abs() + plan.damping * diagonal
        return out.nan_to_num(0, 0, 0)

    def _in_steps(self, sums: Sums, rates: Tensor, noise: Tensor) -> tuple[Sums, list[Tensor], int]:
        """Tangents of the rates as those of the steps, by a complex step (Squire and Trapp 1998).

        Rows whose gaps are within a factor of two are taken together, if nothing else varies.
        So are the series of a run, whose length is the last result.
        """
        assert self.plan.continuous is not None
        declared, gaps = self.declared, self.plan.continuous.gaps
        index, lengths, copies = gaps.of(self.series), gaps.distinct, 1
        if any(getattr(declared, name).shape[1] > 1 for name in RATES) or len(lengths) == 1:
            lengths = lengths[index]
        else:
            group = lengths.log2().floor().unique(return_inverse=True)[1]
            lengths = group.bincount(lengths) / group.bincount()
            copies, declared = self.copies, declared.map(self._once, RATES)
            shape = len(declared.A), len(lengths)
            run = torch.arange(len(self.score), device=group.device)[:, None] // copies
            at = (run * len(lengths) + group[index]).flatten()
            sums = Sums._make(
                x.new_zeros(math.prod(shape), *x.shape[2:])
                .index_add_(0, at, x.flatten(0, 1))
                .unflatten(0, shape)
                for x in sums
            )
            rates, noise = self._once(rates), self._once(noise)
        n, step = self.parameterisation.states, 1j * _COMPLEX_STEP
        dA, dB, ddrift = (step * rates.transpose(1, 2)).split([n, declared.B.shape[-1], 1], -1)
        Q = declared.Q[:, None] + step * noise.transpose(1, 2)
        A, integral, Q = discretise(declared.A[:, None] + dA, Q, lengths[..., None, :])
        pushes = declared.B[:, None] + dB, declared.drift[:, None, ..., None] + ddrift
        M = torch.cat(_same_rows(A, *(integral @ push for push in pushes)), -1)
        return sums, [x.imag.transpose(1, 2) / _COMPLEX_STEP for x in (M, Q)], copies


def _same_rows(*matrices: Tensor) -> list[Tensor]:
    lead = torch.broadcast_shapes(*(x.shape[:-1] for x in matrices))
    return [x.expand(*lead, -1) for x in matrices]


def _padded(x: Tensor, rows: int) -> Tensor:
    return torch.nn.functional.pad(x, (0, 0, 0, 0, 0, rows - x.shape[1]))


def _by_row(sums: Sums, stepwise: bool) -> Sums:
    return sums if stepwise else Sums._make(x.unsqueeze(1) for x in sums)


def _summed(sums: Sums) -> Sums:
    return Sums._make(x.sum(1) for x in sums)


def _information(sums: Sums, tangent: Tensor, where: Tangents, is_noise: bool) -> Tensor:
    """The sum over the rows of tr(dM' left dM right), (batch, parameters, parameters)."""
    if tangent.shape[1] < sums.count.shape[1]:
        sums = _by_row(_summed(sums), False)
    count = sums.count.clamp(min=1).view(*sums.count.shape, 1, 1, 1)

    def block(matrix: Tensor, at: Tensor) -> Tensor:
        return matrix.index_select(2, at).index_select(3, at).unsqueeze(2)

    if sums.precision.ndim == 3:
        left = sums.precision.index_select(2, where.rows)[:, :, None, :, None]
        image = left * tangent * (left if is_noise else 1)
    else:
        image = block(sums.precision, where.rows) @ tangent
        image = image @ block(sums.precision, where.columns) if is_noise else image
    image = image / 2 if is_noise else image @ block(sums.gram, where.columns)
    first, second = (x.transpose(1, 2).flatten(2) for x in (tangent, image / count))
    return first @ second.mT
