"""Monte Carlo estimates of a normalising constant. Points are (draws, problems, size)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from pyrossm.analysis.proposals import Proposal
from pyrossm.inference.bayes.diagnostics import effective_size, pareto_smooth

Density = Callable[[Tensor], Tensor]
"""From points to their log densities (draws, problems), which are -inf outside the support."""

BLOCK = 2000
GOAL = 0.01
_MOST_BLOCKS, _MOST_ROUNDS = 16, 6


class Integral(NamedTuple):
    value: Tensor  # (problems,): the log of the constant
    error: Tensor  # its Monte Carlo standard error
    effective: Tensor  # how many equal draws the proposal's weighted ones are worth

    def total(self) -> "Integral":
        """Of the sum of the constants."""
        shares = self.value.softmax(0)
        effective = 1 / (shares.square() / self.effective).sum()
        return Integral(self.value.logsumexp(0), (shares * self.error).norm(), effective)


def _ratios(density: Density, proposal: Proposal, points: Tensor) -> Tensor:
    return density(points) - proposal.log_density(points)


def _effective(ratios: Tensor) -> Tensor:
    return 1 / ratios.softmax(0).square().sum(0)


def _adapted(density: Density, proposal: Proposal, generator: Generator | None) -> Proposal:
    for _ in range(_MOST_ROUNDS):
        points = proposal.draw(BLOCK, generator)
        ratios = _ratios(density, proposal, points)
        weights = torch.from_numpy(pareto_smooth(ratios)[0]).exp().nan_to_num(1 / BLOCK)
        proposal = proposal.matched(points, weights)
        if (_effective(ratios) > BLOCK / 3).all():
            break
    return proposal


def _until_precise(block: Callable[[], Tensor], estimate: Callable[[Tensor], Integral]) -> Integral:
    """Double the blocks of ratios until the error is small."""
    blocks = [block()]
    while True:
        blocks += [block() for _ in blocks]
        found = estimate(torch.cat(blocks))
        if len(blocks) >= _MOST_BLOCKS or not (found.error > GOAL).any():
            return found


def _log_mean(terms: Tensor) -> Tensor:
    return terms.logsumexp(0) - math.log(len(terms))


def _relative_variance(terms: Tensor) -> Tensor:
    """Of the exponentials of the terms."""
    return (len(terms) / _effective(terms) - 1).clamp(min=0)


def importance(density: Density, proposal: Proposal, generator: Generator | None) -> Integral:
    """The mean ratio of the density to a proposal that is first adapted to it."""
    proposal = _adapted(density, proposal, generator)

    def estimate(ratios: Tensor) -> Integral:
        error = (_relative_variance(ratios) / len(ratios)).sqrt()
        return Integral(_log_mean(ratios), error, _effective(ratios))

    return _until_precise(
        lambda: _ratios(density, proposal, proposal.draw(BLOCK, generator)), estimate
    )


def bridge(
    density: Density, proposal: Proposal, chains: Tensor, generator: Generator | None
) -> Integral:
    """Meng and Wong's optimal bridge from `chains` (chains, draws, problems, size).

    Their first halves shape the proposal and their second halves are bridged to it, since using a
    draw for both would bias the estimate downwards.
    """
    early, late = (x.flatten(0, 1) for x in chains.tensor_split(2, 1))
    proposal = proposal.matched(early, early.new_full(early.shape[:2], 1 / len(early)))
    held = _ratios(density, proposal, late)

    def worth(terms: Tensor) -> Tensor:
        size = torch.from_numpy(effective_size(terms.unflatten(0, (len(chains), -1))))
        return size.nan_to_num(len(terms)).clamp(max=len(terms))

    count = worth(held)

    def estimate(ratios: Tensor) -> Integral:
        odds, value = (count / len(ratios)).log(), held.median(0).values
        for _ in range(200):
            above = -(value - ratios).logaddexp(odds)
            below = -(held - value + odds).logaddexp(torch.zeros_like(odds))
            step = _log_mean(above) - _log_mean(below)
            value = value + step
            if not (step.abs() > 1e-8).any():
                break
        variance = _relative_variance(above) / len(above) + _relative_variance(below) / worth(below)
        return Integral(value, variance.sqrt(), _effective(above))

    return _until_precise(
        lambda: _ratios(density, proposal, proposal.draw(BLOCK, generator)), estimate
    )
