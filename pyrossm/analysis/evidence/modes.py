"""A posterior's modes, and the share of the evidence that lies around each."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Generator, Tensor

from pyrossm.analysis.evidence import integration
from pyrossm.analysis.evidence.integration import BLOCK, Integral
from pyrossm.analysis.evidence.label_switching import Folded, LabelSwitching
from pyrossm.analysis.proposals import Proposal
from pyrossm.errors import DataError
from pyrossm.inference.bayes.convergence import rival_modes
from pyrossm.inference.bayes.laplace import laplace, tempered
from pyrossm.inference.bayes.modes import centre
from pyrossm.inference.bayes.target import Target
from pyrossm.inference.options import Options
from pyrossm.inference.result import Estimate
from pyrossm.model.interface import values_of, with_values

SMALL = 12  # parameters
_SEARCHES = 8
_APART = 2.0  # in standard deviations
_NEGLIGIBLE = 8.0  # in log density


def find_modes(
    fit: Estimate, target: Target, options: Options, generator: Generator | None
) -> Tensor:
    """The modes (searches, problems, size) of the usual search, then of starts across the prior.

    A large model gets the further starts only if the usual search met a rival to its mode.
    """
    found = [centre(fit.model, fit.data, options, target)]
    if target.size <= SMALL or rival_modes(found[0].maxima):
        scalars = target.scalars
        # A Latin hypercube, so that each parameter starts on both sides of its prior's median.
        ranks = torch.rand(_SEARCHES, target.size, generator=generator).argsort(0)
        shares = (ranks.double() + 0.5) / _SEARCHES
        parts = torch.stack([scalars.quantile(shares, k) for k in range(scalars.problems)], 1)
        for values in target.values(scalars.interval.inverse(parts)):
            values = values.expand(len(target.problems), -1).view(*target.shape, -1)
            model = with_values(fit.model, values)
            # A point of the prior's box may lie outside a constraint, where no search can start.
            with suppress(DataError):
                found.append(centre(model, fit.data, replace(options, starts=1), target))
    values = torch.stack([values_of(x.model).double().cpu().view(-1, target.size) for x in found])
    return target.coordinates(values)


class Modes:
    """A mode of each of some problems, with its mirror images folded onto it.

    Points are (draws, problems, size), in the target's coordinates.
    """

    def __init__(self, label_switching: LabelSwitching, start: Tensor, problems: Tensor) -> None:
        self.label_switching = label_switching
        self.target = label_switching.target
        self.problems = problems
        self.normal = Proposal(*laplace(self.target, start, problems))
        self.top = self._log_posterior(self.normal.centre[None])[0]
        self.modes = self.target.values(self.normal.centre)
        nearby = self.target.values(self.normal.centre[:, None] + self.normal.root.mT / 10)
        self.widths = 10 * (nearby - self.modes[:, None]).norm(dim=1)

    def _log_posterior(self, points: Tensor) -> Tensor:
        found = self.target.log_density(points.flatten(0, 1), self.problems.repeat(len(points)))[0]
        return found.view(points.shape[:2])

    def _fold(self, points: Tensor) -> Folded:
        values, count = self.target.values(points.flatten(0, 1)), len(points)
        modes, widths = (x.repeat(count, 1) for x in (self.modes, self.widths))
        found = self.label_switching.fold(values, modes, widths, self.problems.repeat(count))
        return Folded._make(x.unflatten(0, points.shape[:2]) for x in found)

    def _facing(self, points: Tensor) -> Tensor:
        return (
            self.target.coordinates(self._fold(points).values)
            if self.label_switching.mirrored
            else points
        )

    def _weight(self, points: Tensor) -> Tensor:
        """The log of the factor by which each point's density counts."""
        return self._fold(points).gain

    def _density(self, points: Tensor) -> Tensor:
        return self._log_posterior(points) + self._weight(points)

    def _proposal(self) -> Proposal:
        return self.normal._replace(root=tempered(self.target, *self.normal, self.problems))

    def elsewhere(self, points: Tensor) -> Tensor:
        """Which of these maxima are other modes, and high enough to matter."""
        far = self.normal.distance(self._facing(points)) > _APART**2
        return far & (self._log_posterior(points) > self.top - _NEGLIGIBLE)

    def laplace(self, generator: Generator | None) -> Integral:
        """The normal at the mode, less its infeasible mass, plus that of its relabellings."""
        points = self.normal.normal(2 * BLOCK, generator)
        inside = self.target.priors.region.holds(self.target.values(points.flatten(0, 1)))
        share = (self._weight(points).exp() * inside.view(points.shape[:2])).mean(0)
        unknown = torch.full_like(share, math.nan)
        return Integral(self.top - self.normal.peak() + share.log(), unknown, unknown)

    def importance(self, generator: Generator | None) -> Integral:
        return integration.importance(self._density, self._proposal(), generator)

    def bridge(self, chains: Tensor, generator: Generator | None) -> Integral | None:
        """None under a prior that favours one mirror mode, since chains cannot weigh those."""
        draws = chains.flatten(0, 1)
        if not self._fold(draws).even.all():
            return None
        chains = self._facing(draws).view_as(chains)
        return integration.bridge(self._density, self._proposal(), chains, generator)


class DistinctModes(Modes):
    """The distinct modes of one problem. Each point's density is shared out among them, in
    proportion to their Laplace approximations there, so their integrals add up to the whole."""

    def __init__(self, label_switching: LabelSwitching, points: Tensor, problem: Tensor) -> None:
        every = Modes(label_switching, points, problem.expand(len(points)))
        order = every.top.argsort(descending=True).tolist()
        other = every.elsewhere(every.normal.centre[:, None].expand(-1, len(points), -1))
        kept: list[int] = []
        for k in order:
            kept += [k] * bool(other[k, kept].all())
        super().__init__(label_switching, every.normal.centre[kept], problem.expand(len(kept)))

    def _weight(self, points: Tensor) -> Tensor:
        count, modes = points.shape[:2]
        facing = self._facing(points.flatten(0, 1)[:, None].expand(-1, modes, -1))
        claims = self.normal.log_density(facing) + self.top - self.normal.peak()
        own = claims.log_softmax(1).view(count, modes, modes).diagonal(dim1=1, dim2=2)
        return super()._weight(points) + own.where(~own.isnan(), -math.inf)
