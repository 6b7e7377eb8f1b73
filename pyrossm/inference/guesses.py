"""Matrices guessed from the data, for any declaration and in the data's own units.

The first guess is the plain one. The others vary how the variance is split between states and
observations, how persistent the states are, and which columns each factor follows, since those
are the ways in which rival maxima differ. All problems share the same random numbers, so a
series gets the same starts alone as in any batch.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.summaries import Summary
from pyrossm.model.declaration import Declared
from pyrossm.model.layout import Layout

_POWER_ROUNDS = 8


class Dice:
    """Random numbers (starts, *shape) that are neutral for the first start."""

    def __init__(self, starts: int, seed: int, like: Tensor) -> None:
        self.starts, self.like, self.rng = starts, like, np.random.default_rng(seed)

    def even(self, first: float, low: float, high: float, *shape: int) -> Tensor:
        """A Latin hypercube: the later starts cover each coordinate's range evenly."""
        later = self.starts - 1
        strata = self.rng.random((later, *shape)).argsort(0) + self.rng.random((later, *shape))
        spread = low + (high - low) * strata / max(later, 1)
        return torch.from_numpy(np.concatenate([np.full((1, *shape), first), spread])).to(self.like)

    def diagonal(self, first: float, low: float, high: float, declared: Declared) -> Tensor:
        """`even` for the diagonal of a matrix.

        Entries with one parameter share a draw, since a mean of many would be the same in every
        start. In every fourth start all entries do, to reach the corners where all are small.
        """
        terms, rows = declared.pattern, np.arange(declared.shape[0])
        row, term = (x[terms.row == terms.column] for x in (terms.row, terms.term))
        _, leader, group = np.unique(term, return_index=True, return_inverse=True)
        rows[row] = row[leader[group]]
        draws = self.even(first, low, high, len(rows))[:, rows.tolist()]
        draws[3::4] = draws[3::4, :1].clone()
        return draws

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


class Factors(NamedTuple):
    """Each field starts with (problems, starts)."""

    loadings: Tensor  # (N, factors), for factors whose innovations have unit variance
    persistence: Tensor  # (factors,)
    unexplained: Tensor  # (N,): the share of each column's variance


def guess_matrices(layout: Layout, summary: Summary, starts: int, seed: int) -> dict[str, Tensor]:
    """Targets for `Layout.project`, each (problems, starts, *stored shape)."""
    n, N, dice = layout.states, layout.observed, Dice(starts, seed, summary.mean)
    size = state_scales(layout, summary)[:, None].expand(-1, starts, -1).clone()
    rough = (1 - summary.noise / (2 * summary.variance)).mean(1).clamp(0.1, 0.9).sqrt()
    persistence = (
        rough[:, None, None] * (1 - 0.4 * torch.arange(n).to(size) / n) * torch.ones_like(size)
    )
    noise = summary.noise[:, None] * 10 ** dice.diagonal(-0.5, -2.5, 0, layout.declared["R"])
    persistence[:, 1:] = dice.diagonal(0, -2.5 / n**2, 3, layout.declared["A"])[1:].tanh()
    shock = 10 ** dice.diagonal(-0.5, -2.5, 0, layout.declared["Q"])
    if "A" in layout.estimated:
        shock[1:] = (shock.sqrt() * (1 - persistence[0].square()))[1:]
    targets = {"offset": summary.mean[:, None]}
    if loose := sorted(set(layout.declared["C"].pattern.column.tolist())):
        factors = _factors(layout, summary, loose, dice)
        loadings, size[..., loose] = _anchored(layout, factors.loadings, loose)
        targets["C"] = size.new_full((*size.shape[:2], N, n), math.nan)
        targets["C"][..., loose] = loadings
        turn = dice.even(1, -0.6, 1.6, len(loose)).clamp(max=1)
        persistence[..., loose], shock[:, loose] = factors.persistence * turn, 1
        if len(loose) < N:
            noise = (summary.variance[:, None] * factors.unexplained).minimum(
                summary.noise[:, None] / 2
            )
            noise = noise * 10 ** dice.diagonal(0, -1, 0.3, layout.declared["R"])
    coupling = dice.normal(n, n) * dice.even(0.05, 0.05, 0.4, 1, 1) / math.sqrt(n)
    coupling = (
        coupling * (size[..., None] / size[..., None, :]).sqrt() * (1 - torch.eye(n).to(size))
    )
    if loose:
        # A factor that copies one column is a maximum of its own (a Heywood case).
        noise = torch.where(dice.favourites(N), 3e-3 * noise, noise)
    elif starts > 2 and {"m0", "drift"} & set(layout.estimated):
        # So is a path without shocks through a fitted first state or drift.
        shock[1], noise[:, 1] = 1e-4 * shock[0], 2 * noise[:, 0]
    diagonal = layout.declared["R"].diagonal_only
    return targets | {
        "A": torch.diag_embed(persistence) + coupling * (1 - persistence[..., None].abs()).sqrt(),
        "Q": torch.diag_embed(size * shock),
        "R": noise if diagonal else torch.diag_embed(noise),
        "P0": torch.diag_embed(size),
    }


def _magnitude(layout: Layout, name: str) -> Tensor:
    """The mean square of a matrix's known part, over time and series."""
    return layout.fixed[name].detach().square().flatten(0, -3).mean(0)


def state_scales(layout: Layout, summary: Summary) -> Tensor:
    """The variance (problems, n) of a typical step of each state.

    It comes from the columns that a state has a fixed loading on; failing that from the states
    that it is tied to by fixed entries of A, from a fixed Q, or from the other states.
    """
    C, A = _magnitude(layout, "C"), _magnitude(layout, "A")
    links = (C > 0).to(C)
    logs = (summary.noise.log() @ links - C.masked_fill(C == 0, 1).log().sum(0)) / links.sum(0)
    known = (links.sum(0) > 0).tolist()
    ties = A.nonzero().tolist()
    for _ in range(layout.states * (not all(known))):
        for i, j in ties:
            if known[i] != known[j]:
                source, other, sign = (i, j, -1) if known[i] else (j, i, 1)
                logs[:, other], known[other] = logs[:, source] + sign * A[i, j].log(), True
    fixed = _magnitude(layout, "Q").diagonal().sqrt()
    rest = logs.nanmean(1, keepdim=True).nan_to_num(0).exp()
    return torch.where(logs.isnan(), torch.where(fixed > 0, fixed, rest), logs.exp())


def _factors(layout: Layout, summary: Summary, loose: list[int], dice: Dice) -> Factors:
    """Principal components under random column weights, each on the columns open to it."""
    spread = summary.variance.sqrt()
    y = (summary.y - summary.mean[:, None, None]) / spread[:, None, None]
    seen = (~y.isnan()).flatten(1, 2).sum(1).clamp(min=1)
    z = y.nan_to_num(0).flatten(1, 2)
    allowed = torch.from_numpy(layout.declared["C"].support()[:, loose]).to(z)
    triangular = len(loose) <= len(allowed) and allowed.equal(torch.ones_like(allowed).tril())
    allowed = torch.ones_like(allowed) if triangular else allowed
    weights = (dice.normal(*allowed.shape) * dice.even(0, 1, 4, 1, 1)).exp() * allowed
    scores: list[Tensor] = []  # each (problems, rows, starts), of unit length
    for k, weight in enumerate(weights.permute(2, 1, 0)):
        overlapping = [f for j, f in enumerate(scores) if (allowed[:, j] * allowed[:, k]).any()]
        direction = (1 + dice.normal(len(allowed)).T / 3).expand(len(z), -1, -1)
        for _ in range(_POWER_ROUNDS):
            score = z @ (direction * weight)
            for earlier in overlapping:
                score = score - earlier * (earlier * score).sum(1, keepdim=True)
            score = score / score.norm(dim=1, keepdim=True).clamp(min=1e-8)
            direction = z.mT @ score
        scores.append(score)
    # (problems, starts, rows, factors), each of unit variance
    f = torch.stack(scores, 3).transpose(1, 2) * math.sqrt(z.shape[1])
    loadings = (z.mT @ f.transpose(1, 2).flatten(2)).unflatten(2, (dice.starts, -1)).transpose(1, 2)
    loadings = loadings / seen[:, None, :, None] * allowed
    unexplained = (1 - loadings.square().sum(3)).clamp(min=0.02)
    # A loading of exactly zero is a saddle point, which EM never leaves.
    loadings = loadings + 0.05 * dice.normal(*allowed.shape) * (
        loadings.abs().amax(2, keepdim=True) < 1e-3
    )
    step = f.diff(dim=2).square().mean(2).nan_to_num(1).clamp(1e-6, 3.9)
    persistence = (1 - step / 2).clamp(max=0.98)
    innovation = step * (1 - step / 4)
    loadings = loadings * innovation.sqrt()[:, :, None]
    if triangular:
        rotation = torch.linalg.qr(loadings[:, :, : len(loose)].mT).Q
        loadings, persistence = (
            loadings @ rotation,
            (persistence[:, :, None] @ rotation.square())[:, :, 0],
        )
    return Factors(loadings * spread[:, None, :, None], persistence, unexplained)


def _anchored(layout: Layout, loadings: Tensor, loose: list[int]) -> tuple[Tensor, Tensor]:
    """Loadings and innovation variances rescaled to agree with the fixed entries of C or Q."""
    anchors = layout.fixed["C"].detach()[0, 0][:, loose]
    fixed = _magnitude(layout, "Q").diagonal().sqrt()[loose]
    norm = anchors.square().sum(0)
    ratio = (loadings * anchors).sum(2) / norm
    least = 0.1 * (loadings.abs().amax(3, keepdim=True) * anchors.abs()).sum(2) / norm
    ratio = torch.where(ratio.abs() > least, ratio, least)
    scale = torch.where(ratio.abs() > 0, ratio, torch.where(fixed > 0, fixed.sqrt(), 1))
    return loadings / scale[:, :, None], scale.square()
