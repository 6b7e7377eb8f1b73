"""The profile likelihood of a parameter, and the interval that it gives.

The parameter is not fixed but pulled by a stiff spring, a quadratic penalty. Wherever the fit
comes to rest, it is the maximum among all points with that value of the parameter: an exact point
of the profile. So any parameter can be profiled, a covariance or one under a constraint too, with
every constraint in force and all points optimised as one batch.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyrossm.analysis.options import critical
from pyrossm.analysis.uncertainty.information import covariance_of
from pyrossm.analysis.uncertainty.intervals import limits
from pyrossm.analysis.uncertainty.problems import (
    Problems,
    as_field,
    groups_of,
    joined,
    refit,
    refittable,
)
from pyrossm.analysis.uncertainty.quantities import position
from pyrossm.inference.optimise.trace import Status
from pyrossm.inference.pytree import each
from pyrossm.inference.result import Estimate
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.parameterisation.signs import lone_signs, vanished

_OUTWARD, _INWARD, _POINTS = 8, 6, 4
_STIFFNESS = 10
"""The spring's scale is this many times shorter than the distance to its anchor."""

_ITERATIONS, _PATIENCE = 250, 2
"""An arm is given up after so many rounds in which some point took more than so many steps."""

_ACCURACY = 1e-3
_HIGHER = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """In a batch every field has the batch's dimensions in front, and NaN pads the curves.

    Attributes:
        lower, upper: where the curve falls to `cutoff`, or else the parameter's limit.
        values, log_likelihood: the curve, in increasing order of the parameter.
        maximum: the fit's log-likelihood.
    """

    parameter: str
    estimate: Any
    lower: Any
    upper: Any
    level: float
    values: Tensor
    log_likelihood: Tensor
    maximum: Any
    cutoff: Any
    warnings: list[str]
    _groups: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        head = f"{100 * self.level:g}% profile-likelihood interval for {self.parameter}"
        if self.values.ndim > 1:
            head += f", a batch of shape {tuple(self.values.shape[:-1])}"
        else:
            head += f" = {self.estimate:.5g}: from {self.lower:.5g} to {self.upper:.5g}"
        return "\n".join([head, *self.warnings])


class _Points(NamedTuple):
    """Of each arm: (arms, points, ...), with NaN where nothing was found."""

    reach: Tensor  # from the estimate to the spring's anchor
    values: Tensor  # of all parameters
    objective_value: Tensor


class _Arms:
    """Arm 2p leads down from the estimate of problem p, and arm 2p + 1 leads up."""

    def __init__(
        self, problems: Problems, k: int, units: Tensor, guess: Tensor, bounds: Tensor
    ) -> None:
        """`guess` (problems,) is about the length of an arm."""
        self.problems, self.k, self.units, self.guess = problems, k, units, guess
        self.problem = problems.all.repeat_interleave(2)
        values = problems.values[self.problem]
        self.side = values.new_tensor([-1, 1]).repeat(len(problems.all))
        self.origin, self.edge = values[:, k], bounds.to(values).repeat(len(problems.all))
        top = problems.likelihood.statistics(problems.values, problems.all)[0].log_likelihood
        self.top = top[self.problem]
        self.points = _Points(torch.zeros_like(values[:, :1]), values[:, None], self.top[:, None])
        self.setbacks = torch.zeros_like(self.problem)

    @property
    def travel(self) -> Tensor:
        return (self.points.values[..., self.k] - self.origin[:, None]) * self.side[:, None]

    @property
    def drop(self) -> Tensor:
        """The root of the likelihood-ratio statistic, which is nearly linear in the parameter."""
        return (2 * (self.top[:, None] - self.points.objective_value)).clamp(min=0).sqrt()

    def add(self, arms: Tensor, reach: Tensor, start: Tensor) -> None:
        """Find points at `reach` (arms, points), starting from each arm's point number `start`."""
        problems, count = self.problems, reach.shape[1]
        arm, start = arms.repeat_interleave(count), start.repeat_interleave(count)
        chunks = problems.pieces(torch.arange(len(arm)).to(arm), problems.numbers() / 4)
        found = joined([self._optimise(arm[at], start[at], reach.flatten()[at]) for at in chunks])

        def appended(old: Tensor, new: Tensor) -> Tensor:
            block = old.new_full((len(old), count, *old.shape[2:]), torch.nan)
            return torch.cat([old, block.index_copy(0, arms, new.unflatten(0, (-1, count)))], 1)

        self.points = each(appended, self.points, found)

    def _optimise(self, arm: Tensor, start: Tensor, reach: Tensor) -> _Points:
        problems, k, problem = self.problems, self.k, self.problem[arm]
        anchor = self.origin[arm] + self.side[arm] * reach
        # Beyond zero such a profile would only mirror itself.
        mirrored = k in lone_signs(problems.parameterisation)
        anchor = anchor.clamp(min=0) if mirrored else anchor
        # The scale soon stops growing, or the pull would slacken at a bound, a cliff or a ridge.
        room = (self.edge - self.origin).abs()[arm].minimum(self.guess[problem])
        scale = reach.minimum(room) / _STIFFNESS

        def spring(values: Tensor, member: Tensor) -> tuple[Tensor, Tensor]:
            stretch, gradient = (values[:, k] - anchor[member]) / scale[member], 0 * values
            gradient[:, k] = -stretch / scale[member]
            return -stretch.square() / 2, gradient

        first = problems.inside(self.points.values[arm, start], self.units[problem])
        limit = _ITERATIONS + 2 * problems.parameterisation.size
        outcome = refit(problems.cut(problem), first, lambda state: None, spring, limit)
        values = problems.parameterisation.natural(outcome.coordinates)
        if mirrored:
            size = values[:, k].abs()
            values[:, k] = size.masked_fill((anchor == 0) & (size < scale / _STIFFNESS), 0)
        objective_value = problems.likelihood.statistics(values, problem)[0].log_likelihood
        stopped = (outcome.status == Status.STALLED) | (outcome.status == Status.MAX_ITER)
        usable = stopped | (outcome.status == Status.CONVERGED)
        self.setbacks[arm[outcome.status != Status.CONVERGED].unique()] += 1
        return _Points(
            reach,
            values.masked_fill(~usable[:, None], torch.nan),
            objective_value.where(usable, torch.nan),
        )

    def bracket(self, goal: float) -> tuple[Tensor, Tensor, Tensor]:
        """The last point inside the interval, the first beyond it, and whether there is one."""
        reach, drop = self.points.reach, self.drop
        nearest, outer = reach.where(drop >= goal, torch.inf).min(1)
        inner = reach.where((drop < goal) & (reach < nearest[:, None]), -1).argmax(1)
        return inner, outer, nearest.isfinite()

    def crossing(self, x: Tensor, goal: float) -> Tensor:
        """x (arms, points) where the drop reaches `goal`, by linear interpolation."""
        ends = torch.stack(self.bracket(goal)[:2], 1)
        (near, far), (low, high) = x.gather(1, ends).T, self.drop.gather(1, ends).T
        return near + (far - near) * (goal - low) / (high - low)

    def extend(self, goal: float) -> Tensor:
        """Walk outwards to a little past the cutoff. Returns the arms that never came to an end."""
        first = 0.8 * self.guess[self.problem]
        open_ = (self.origin != self.edge) & ~self.problems.failed[self.problem]
        shares = torch.arange(1, _POINTS + 1).to(first) / _POINTS
        done, ahead = torch.zeros_like(first), first
        for _ in range(_OUTWARD):
            if not len(arms := open_.nonzero()[:, 0]):
                break
            before, last = self.travel.nan_to_num(-1).max(1)
            self.add(arms, (done[:, None] + (ahead - done)[:, None] * shares)[arms], last[arms])
            travel, drop = self.travel.nan_to_num(-1).amax(1), self.drop.nan_to_num(0).amax(1)
            moving = (travel > (1 + 1e-6) * before) & (travel < (self.edge - self.origin).abs())
            open_ &= moving & (drop < 1.15 * goal) & (self.setbacks < _PATIENCE)
            done, ahead = ahead, ahead * (1.4 * goal / drop).clamp(1.3, 5)
        return open_

    def refine(self, goal: float) -> None:
        """Close in on the cutoff from both sides."""
        for _ in range(_INWARD):
            inner, outer, crossed = self.bracket(goal)
            ends = torch.stack([inner, outer], 1)
            miss = (self.drop.gather(1, ends) - goal).abs().amin(1)
            wanted = crossed & (miss > _ACCURACY) & (self.setbacks <= _PATIENCE)
            if not len(arms := wanted.nonzero()[:, 0]):
                return
            reach, guess = self.points.reach.gather(1, ends), self.crossing(self.points.reach, goal)
            beside = guess[:, None].lerp(reach, 0.2)
            self.add(arms, torch.cat([beside, guess[:, None]], 1)[arms], inner[arms])


@torch.no_grad()
def profile(fit: Estimate, parameter: str, level: float = 0.95) -> Profile:
    """The interval of values that a likelihood-ratio test would not reject, and the curve.

    `Fit.profile` documents the rest.
    """
    goal, problems = critical(level), refittable(fit, "A profile likelihood")
    k = position(problems.parameterisation, parameter)
    found = covariance_of(fit, "observed")
    shape = problems.shape
    name = problems.parameterisation.names[k]
    if k in lone_signs(problems.parameterisation):
        zero = vanished(problems.parameterisation, problems.values, found.units)[:, k]
        problems.values = problems.values.clone()
        problems.values[zero, k] = 0
    error = found.errors[:, k]
    guess = goal * error.where(error > 0, found.units[:, k]).minimum(100 * found.units[:, k])
    arms = _Arms(
        problems, k, found.units, guess, torch.stack(limits(parameterisation_of(fit.model)))[:, k]
    )
    endless = arms.extend(goal)
    arms.refine(goal)

    crossed, reached = arms.bracket(goal)[2], arms.travel.nan_to_num(0).amax(1)
    ends = arms.origin + arms.side * arms.crossing(arms.travel, goal).where(crossed, reached)
    at_edge = ~crossed & (endless | (reached >= (1 - 1e-6) * (arms.edge - arms.origin).abs()))
    ends = arms.edge.where(at_edge, ends)
    troubled = arms.setbacks > 0
    # An arm that stops short of both the cutoff and its bound has met a constraint, if there is
    # one.
    constrained = problems.parameterisation.constraints or problems.parameterisation.polynomials
    lost = ~crossed & ~at_edge & (troubled | (not constrained))
    ends = ends.masked_fill(lost | problems.failed[arms.problem], torch.nan)
    remarks = {
        f"The profile of {name} does not fall to the cutoff on one side, so the interval ends "
        "at the parameter's limit there": ~crossed & ~lost & (reached > 0),
        "Some points of the profile did not converge, so the interval may be too short": (
            troubled & ~lost
        ),
        "The profile could not be followed to one end of the interval, which is NaN": ends.isnan(),
        "The profile rises above the fit, which is therefore not the highest maximum: fit with "
        "more `starts`": (arms.points.objective_value > arms.top[:, None] + _HIGHER).any(1),
    }
    values, objective_values = _curve(arms)
    return Profile(
        name,
        as_field(arms.origin[::2], shape),
        as_field(ends[::2], shape),
        as_field(ends[1::2], shape),
        float(level),
        values.view(*shape, -1),
        objective_values.view(*shape, -1),
        as_field(arms.top[::2], shape),
        as_field(arms.top[::2] - goal**2 / 2, shape),
        [
            f"{text} (in {count:,} of {shape.numel():,} fits)." if shape else f"{text}."
            for text, mask in remarks.items()
            if (count := int(mask.view(-1, 2).any(1).sum()))
        ],
        groups_of(fit),
    )


def _curve(arms: _Arms) -> tuple[Tensor, Tensor]:
    """Both arms of each problem in order, each value once."""
    values = arms.points.values[..., arms.k].reshape(len(arms.top) // 2, -1)
    values, order = values.sort(1)
    objective_values = arms.points.objective_value.reshape_as(values).gather(1, order)
    values[:, 1:] = values[:, 1:].masked_fill(values.diff() == 0, torch.nan)
    values, order = values.sort(1)
    objective_values = objective_values.gather(1, order).masked_fill(values.isnan(), torch.nan)
    longest = int((~values.isnan()).sum(1).max())
    return values[:, :longest].contiguous(), objective_values[:, :longest].contiguous()
