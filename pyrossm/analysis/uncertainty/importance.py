"""Draws from a reference posterior by adaptive importance sampling, for a batch of problems.

The proposal is matched to the weighted moments round by round, with the largest weights clipped
(population Monte Carlo; Koblents and Miguez 2015). The last round's weights, unclipped, are
resampled. Every problem uses the same Sobol points and stops by its own weights, so its draws do
not depend on the rest of the batch.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.analysis.proposals import Proposal, standard_points
from pyrossm.analysis.uncertainty.reference import Reference
from pyrossm.model import memory

_points = lru_cache(32)(standard_points)


_MOST_ROUNDS, _STREAMS = 12, 32
_WIDER = 1.15
"""A proposal that is too wide loses less than one that is too narrow."""

_NEAR = 0.6
"""A draw within this many posterior deviations of a bound may be put on it."""


class Effort(NamedTuple):
    adapting: int  # points in each round of adaptation
    rounds: int  # the fewest of those rounds
    sizes: tuple[int, ...]  # points in each later round, until one is worth `goal` equal draws
    goal: int
    least: int  # a last round that is worth fewer is not trusted
    draws: int


FULL = Effort(512, 3, (4096, 8192, 16384, 32768), 1000, 200, 1000)
MEDIUM = Effort(128, 2, (1024, 2048, 4096, 16384), 250, 100, 1000)
LIGHT = Effort(128, 2, (512, 1024, 4096, 16384), 125, 100, 250)


def importance_sample(
    target: Reference, rows: Tensor, proposal: Proposal, effort: Effort, seed: int
) -> tuple[Tensor, Tensor]:
    """Values (rows, draws, size) of equal weight, and the effective size (rows,) behind them.

    `rows` are problems of the target, and `proposal` holds a first guess for each.
    """
    centre, root = (x.clone() for x in proposal)
    size, device = centre.shape[1], rows.device
    values = centre.new_zeros(len(rows), effort.draws, size, device=device)
    effective = centre.new_zeros(len(rows))

    def one_round(pending: Tensor, count: int, number: int, goal: float) -> None:
        """Resample where the weights are worth `goal` draws, and elsewhere adapt the proposal."""
        white, log_proposal = _points(count, size, (_STREAMS * seed + number) % 2**63)
        for at in memory.chunks(pending, 128 * count, memory.SCRATCH):
            points = (white @ root[at].mT).add_(centre[at, None]).to(device)
            ratios = target.log_density(points, rows[at]).cpu() - log_proposal
            weights = ratios.softmax(1).nan_to_num_(0)
            effective[at] = _effective(weights)
            done = effective[at] >= goal
            if done.any():
                drawn = _resampled(points[done], weights[done], effort.draws)
                values[at[done]] = _values(target, drawn, rows[at[done]])
            if len(rest := at[~done]):
                own = Proposal(centre[rest], root[rest])
                centre[rest], root[rest] = _adapted(own, white, ratios[~done])

    everyone = pending = torch.arange(len(rows))
    for number in range(_MOST_ROUNDS):
        if len(pending):
            one_round(pending, effort.adapting, number, math.inf)
        if number + 1 >= effort.rounds:
            pending = pending[effective[pending] < effort.adapting / 10]
    pending = everyone
    for number, count in enumerate(effort.sizes, _MOST_ROUNDS):
        goal = effort.least if count == effort.sizes[-1] else effort.goal
        if len(pending):
            one_round(pending, count, number, goal)
        pending = pending[effective[pending] < goal]
    return values, effective.to(device)


def _effective(weights: Tensor) -> Tensor:
    return weights.square().sum(1).reciprocal().nan_to_num(0, 0)


def _adapted(proposal: Proposal, white: Tensor, ratios: Tensor) -> Proposal:
    """From the log ratios (problems, draws) at the proposal's whitened points (draws, size)."""
    size = white.shape[1]
    top = ratios.topk(2 * size + 4, 1).values
    cap = top.masked_fill(top.isinf(), math.inf).amin(1, keepdim=True)
    weights = ratios.minimum(cap).softmax(1).nan_to_num_(0)
    mean = weights @ white
    second = (weights @ (white[:, :, None] * white[:, None]).flatten(1)).view(-1, size, size)
    cov = second - mean[:, :, None] * mean[:, None]
    return proposal.moved(mean, _WIDER**2 * cov, _effective(weights))


def _resampled(points: Tensor, weights: Tensor, count: int) -> Tensor:
    """Systematic resampling of (problems, draws, size)."""
    marks = ((torch.arange(count).to(weights) + 0.5) / count).repeat(len(weights), 1)
    chosen = torch.searchsorted(weights.cumsum(1), marks).to(points.device)
    return points.gather(1, chosen[..., None].expand(-1, -1, points.shape[2]))


def _values(target: Reference, points: Tensor, rows: Tensor) -> Tensor:
    """The values at points (rows, draws, size), with those that the data cannot tell from a bound
    put on it. A central interval could otherwise never hold a variance that is truly zero."""
    quartiles = points[:, ::5].quantile(points.new_tensor([0.25, 0.75]), 1, keepdim=True)
    reach = _NEAR * (quartiles[1] - quartiles[0]) / 1.35
    moved = torch.where(points - target.floor < reach, target.floor, points)
    moved = torch.where(target.ceiling - points < reach, target.ceiling, moved)
    values, (row, draw) = target.values(points, rows), (moved != points).any(2).nonzero().T
    if len(row):
        both = target.values(torch.stack([points[row, draw], moved[row, draw]], 1), rows[row])
        before, after = target.log_likelihood(both, rows[row]).T
        alike = (after - before).abs() < 1
        values[row[alike], draw[alike]] = both[alike, 1]
    return values
