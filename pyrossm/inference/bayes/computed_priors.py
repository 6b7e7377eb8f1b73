"""Default priors for the names in computed entries, from the sizes that the data give them.

Least squares finds a point at which the entries have about those sizes. Each name is then moved
alone, by every order of magnitude, until it changes an entry by its size. So nothing depends on the
units of the data, of the covariates or of time.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.kalman.devices import on_host
from pyrossm.model import memory
from pyrossm.model.parameterisation.implied import locations
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.least_squares import LeastSquares
from pyrossm.model.parameterisation.proxy import linear_proxy
from pyrossm.model.parameterisation.signs import sign_symmetries
from pyrossm.model.priors import ScalarPrior
from pyrossm.model.spec.literals import COVARIANCES

Entries = dict[str, tuple[Tensor | None, Tensor]]
"""For each matrix the centre, or None for zero, and the size: (problems, *stored shape)."""

FREEDOM = 4.0
_LOG_SIZE = 2.5  # of a variance, or of a name that only an order of magnitude is known of
_DECADES = 20  # bounds that are this many times apart get a prior that is nearly flat in the log
_AWAY = 0.3  # how far from zero, in sizes, an entry is put so that each of its factors matters
_MOST_INFLATION = 1e3
_ROUNDS, _ENOUGH, _EXACT = 40, 1e-3, 1e-12
_LADDER = torch.arange(-30.0, 31, dtype=torch.float64)  # powers of ten


class _Reach(NamedTuple):
    """Each field is (problems,)."""

    distance: Tensor
    levels_off: Tensor  # whether the entries have limits on that side


def computed_priors(p: Parameterisation, entries: Entries, at: list[int]) -> dict[int, ScalarPrior]:
    """The priors of the parameters `at`. Everything is float64 on the CPU."""
    signs, found, places = sign_symmetries(p), {}, {}
    lower, halved = p.lower.clone(), [own[0] for own in signs]
    lower[halved] = 0
    for k, (covariate, multiple) in locations(p).items():
        low, high = map(float, (multiple * p.reference_rows()[:, covariate]).aminmax())
        if high > low:
            places[k] = ScalarPrior("StudentT", (FREEDOM, (low + high) / 2, (high - low) / 2))
    for k in at:
        low, high = float(lower[k]), float(p.upper[k])
        if 0 < _DECADES * low < high < math.inf:
            found[k] = ScalarPrior("LogNormal", (math.log(low * high) / 2, math.log(high / low)))
        elif math.isfinite(high - low):
            found[k] = ScalarPrior("Uniform", (low, high))
        elif k in places:
            found[k] = places[k]
    if not (rest := [k for k in at if k not in found]):
        return found
    start = p.typical_values()
    for declared in (d for d in p.declared.values() if d.function):
        for name, weight in declared.function.init.items():  # type: ignore[union-attr]
            start[p.names.index(name)] = weight
    for k in places.keys() & found.keys():
        start[k] = min(max(places[k].arguments[1], lower[k]), p.upper[k])
    search = _Search(p, entries, start, rest)
    signed = {k for own in signs for k in own}
    return found | {k: search.prior(k, float(lower[k]), k in signed) for k in rest}


class _Search:
    """Points are (problems, size).

    Attributes:
        level: where the entries have their sizes, and the covariates as little effect as may be.
        sloped: where the covariates have some effect too, so that every name does.
        inflation: (size,), the roots of the variance inflation factors. Far from zero, a
            covariate's slope and the intercept beside it must be wide enough to offset each other.
    """

    def __init__(self, p: Parameterisation, entries: Entries, start: Tensor, at: list[int]) -> None:
        self.p, self.entries = p, entries
        self.names = [k for k in p.estimated if set(at) & set(p.parameters_of(k).tolist())]
        start = start.repeat(len(entries["A"][1]), 1)
        own = torch.zeros_like(start, dtype=torch.bool).index_fill(1, torch.tensor(at), True)
        # The linear entries beside them must follow, or their misfit would hide the others'.
        self.movable = own | (p.typical_values() == 0)
        problem = LeastSquares(p, {name: self._target(name, True) for name in self.names})
        self.level = self.sloped = self._best(problem, self._starts(problem, start, at))
        self.inflation = torch.ones(p.size, dtype=torch.float64)
        if timed := [name for name in self.names if p.declared[name].covariates]:
            problem = LeastSquares(p, {name: self._target(name, False) for name in self.names})
            design = self._design(timed)
            varies = (design.diff(dim=0).abs() > 1e-6 * design.abs().amax(0)).any(0).any(0)
            slopes = own & varies & p.lower.isinf() & p.upper.isinf()
            flat = problem.solve(self.sloped * ~slopes, self.movable & ~slopes, _ROUNDS, _ENOUGH)
            self.level = self._best(problem, (flat, self.sloped))
            at = [k for k in at if not p.module_weights[k]]
            design = design.flatten(0, 1)[:, at]
            inverse = on_host(
                torch.linalg.pinv, (design / design.norm(dim=0)).nan_to_num(0), rtol=1e-7
            )
            self.inflation[at] = inverse.norm(dim=1).clamp(1, _MOST_INFLATION)

    def _starts(self, problem: LeastSquares, start: Tensor, at: list[int]) -> Iterator[Tensor]:
        """With the names in each unit that they may have. Then either those that act linearly are
        solved for, or all are scanned, in either order."""
        p, at = self.p, [k for k in at if not self.p.module_weights[k]]
        spreads = [p.time_step, *p.reference_rows().numpy().std(0).tolist()]
        units = [
            self.entries[k][1].flatten(1)[:, :1].sqrt() for k in self.names if k in COVARIANCES
        ]
        powers = [x**power for x in spreads if x not in (0, 1) for power in (-1, 1)]
        for order, unit in product(((), at, at[::-1]), [*powers, *units[:1], 1]):
            values, linear = start.clone(), self.movable.clone()
            values[:, at] *= unit
            values = values.clamp(p.lower, p.upper)
            for k in order:
                values = problem.scan(values, (torch.arange(p.size) == k).expand_as(values))
            for name in self.names:
                if (second := p.derivatives(name, values[:1])[1]) is not None:
                    linear[:, p.dependence[name].parameter[second.flatten(0, -2).any(0)]] = False
            yield problem.solve(values, linear, _ROUNDS, _ENOUGH)

    def _best(self, problem: LeastSquares, starts: Iterable[Tensor]) -> Tensor:
        """The solution with the least misfit. The first that is exact ends the search."""
        solutions = (problem.solve(x, self.movable, _ROUNDS, _ENOUGH) for x in starts)
        best = next(solutions)
        while (misfit := problem.misfit(best)).max() > _EXACT:
            if (other := next(solutions, None)) is None:
                break
            better = (problem.misfit(other) < 0.99 * misfit) & (misfit > _EXACT)
            best = torch.where(better[:, None], other, best)
        return best

    def _is_variance(self, name: str) -> Tensor:
        """The mask of a matrix's stored entries."""
        mask = torch.full(self.p.declared[name].stored_shape, name in COVARIANCES)
        return mask.triu().tril() if mask.ndim == 2 else mask

    def _target(self, name: str, sloped: bool) -> Tensor:
        """(problems, reference rows or 1, *stored shape). NaN leaves an entry open."""
        p, (centre, size) = self.p, self.entries[name]
        declared, size, variance = p.declared[name], size[:, None], self._is_variance(name)
        sign = p.matrix(name, p.typical_values()).nan_to_num(0).sign().sum(1) >= 0
        target = _AWAY * size * (2 * sign - 1) if centre is None else centre[:, None]
        target = size.where(variance, target)
        if name == "C" and not declared.covariates:
            # Where the states have the scale, the data say nothing of the loadings' size.
            free = torch.zeros_like(variance)
            free.view(-1)[linear_proxy(p).dependence["C"].entry] = True
            return target.where(free, math.nan)
        if not (sloped and declared.covariates):
            return target
        rows = p.reference_rows()[:, [p.context.covariates.index(x) for x in declared.covariates]]
        scores = ((rows - rows.mean(0)) / rows.std(0, correction=0)).nan_to_num(0, 0, 0).mean(1)
        scores = scores.view(-1, *[1] * variance.ndim)
        if name in COVARIANCES:
            return target * (_AWAY * scores).exp()
        # A straight line would send a curve that levels off to where it is straight.
        return target + _AWAY * size * scores.tanh()

    def _design(self, names: list[str]) -> Tensor:
        """The derivatives (reference rows, entries, size) of some matrices in the first problem."""
        p, values, parts = self.p, self.sloped[:1], []
        for name in names:
            pairs, size = p.dependence[name], self.entries[name][1][:1, None]
            size = p.matrix(name, values).where(self._is_variance(name), size).flatten(2)[0]
            each = (p.derivatives(name, values)[0][0] / size[:, pairs.entry]).nan_to_num(0, 0, 0)
            parts.append(each.new_zeros(*size.shape, p.size))
            parts[-1][:, pairs.entry, pairs.parameter] = each
        return torch.cat(parts, 1)

    def _entries(self, k: int, values: Tensor) -> dict[str, Tensor]:
        """The entries (..., reference rows, some) that depend on parameter k."""
        return {
            name: self.p.matrix(name, values).flatten(values.ndim)[..., at]
            for name, at in self._places(k).items()
        }

    def _places(self, k: int) -> dict[str, Tensor]:
        pairs = {name: self.p.dependence[name] for name in self.names}
        return {n: x.entry[x.parameter == k] for n, x in pairs.items() if k in x.parameter}

    def _change(self, k: int, origin: Tensor, moves: Tensor, ratios: bool) -> Tensor:
        """The most that moves (count, problems) change an entry: the root mean square over its
        rows, in sizes. With `ratios`, that of a variance is in its logarithm."""
        p, before, out = self.p, self._entries(k, origin), []
        for part in memory.chunks(
            moves, 64 * sum(map(Tensor.numel, before.values())), memory.SCRATCH
        ):
            points, each = origin.repeat(len(part), 1, 1), []
            points[..., k] = (points[..., k] + part).clamp(p.lower[k], p.upper[k])
            for name, after in self._entries(k, points).items():
                at = self._places(k)[name]
                change = (after - before[name]) / self.entries[name][1].flatten(1)[:, None, at]
                logs = self._is_variance(name).flatten()[at] & (before[name] > 0) & ratios
                change = torch.where(logs, (after / before[name]).log() / _LOG_SIZE, change)
                each.append(change.square().mean(-2).sqrt().nan_to_num(math.inf, math.inf))
            out.append(torch.cat(each, -1).amax(-1))
        return torch.cat(out)

    def _reach(self, k: int, origin: Tensor, side: int, ratios: bool, half: bool = False) -> _Reach:
        """How far parameter k must move to change an entry by its size, or by most of what it
        can if that is less. With `half`, by half of any limit. Zero if it changes nothing."""
        powers = _LADDER[:, None].expand(-1, len(origin))
        change = self._change(k, origin, side * 10**powers, ratios)
        most = change.amax(0)
        levels_off = most.isfinite() & (most <= 2 * change[:-5].amax(0))
        goal = torch.where(levels_off, most / 2 if half else (0.9 * most).clamp(max=1), 1)
        for step in 16.0 ** -torch.arange(1, 4, dtype=torch.float64):
            first = powers.gather(0, (change >= goal).byte().argmax(0, keepdim=True))
            powers = first + step * torch.arange(-15, 1)[:, None]
            change = self._change(k, origin, side * 10**powers, ratios)
        first = powers.gather(0, (change >= goal).byte().argmax(0, keepdim=True))[0]
        return _Reach(10**first * (most > 0), levels_off)

    def prior(self, k: int, lower: float, signed: bool) -> ScalarPrior:
        """For a name with at most one bound. `signed` says that it is in a sign symmetry."""
        upper, inflation = float(self.p.upper[k]), float(self.inflation[k])
        bound = lower if lower > -math.inf else upper if upper < math.inf else None
        is_variance = any(
            self._is_variance(n).flatten()[at].any() for n, at in self._places(k).items()
        )
        point = self.level if is_variance and (signed or bound is not None) else self.sloped
        origin = point.index_fill(1, torch.tensor(k), bound or 0)
        there = self._entries(k, origin)
        defined = all(x.isfinite().all() for x in there.values())
        # A name that makes an entry vanish is a factor of it, and zero is then its centre.
        vanishes = any(
            self.entries[n][0] is None and (x == 0).flatten(0, 1).all(0).any()
            for n, x in there.items()
        )
        fallback = point[:, k].abs().where(point[:, k] != 0, 1)

        def width(distance: Tensor) -> Tensor:
            return distance.where(distance > 0, fallback)

        if bound is not None and defined:
            distance, levels_off = self._reach(k, origin, 1 if bound == lower else -1, False, True)
            if lower >= 0 and (levels_off.all() or (is_variance and vanishes and inflation > 2)):
                spread = _LOG_SIZE * (1 if levels_off.all() else inflation)
                return _prior("LogNormal", (lower + width(distance)).log(), spread)
            if lower == 0:
                return _prior("HalfStudentT", FREEDOM, inflation * width(distance))
            return _prior("StudentT", FREEDOM, bound, inflation * width(distance))
        if lower >= 0:
            return _prior("LogNormal", fallback.log(), _LOG_SIZE)
        at_zero = defined and (signed or vanishes)
        sides = (self._reach(k, origin if at_zero else point, x, not at_zero) for x in (1, -1))
        scale = inflation * width(torch.maximum(*(side.distance for side in sides)))
        centre = self.level[:, k].clamp(point[:, k] - scale, point[:, k] + scale)
        centre = centre * (centre.abs() > 1e-4 * scale) * (not at_zero)
        return _prior("StudentT", FREEDOM, centre, scale)


def _prior(family: str, *arguments: Tensor | float) -> ScalarPrior:
    """With a number for each argument, or an array if there are several problems."""
    arrays = (torch.as_tensor(x, dtype=torch.float64) for x in arguments)
    return ScalarPrior(family, tuple(x.numpy() if x.numel() > 1 else float(x) for x in arrays))
