"""Parameters guessed from the data, for any declaration and in the data's own units.

The first guess comes from the data's moments, with principal components for the loadings. The
others vary how the variance is split between states and observations, the roots of the dynamics,
the correlations, and which columns each factor follows, since those are the ways in which rival
maxima differ. All problems share the same random numbers, so a series gets the same starts alone as
in any batch.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.optimise.common_scale import has_common_scale, has_one_ratio
from pyrossm.inference.starts.data_summary import Summary
from pyrossm.inference.starts.dynamics import Polynomials, lag_chains, vary_transition, vary_zeros
from pyrossm.inference.starts.moving_averages import average_blocks
from pyrossm.inference.starts.sampler import StartSampler
from pyrossm.kalman.devices import on_host
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.proxy import linear_proxy
from pyrossm.model.spec.literals import COVARIANCES

_POWER_ROUNDS = 8


class Factors(NamedTuple):
    """Each field starts with (problems, starts)."""

    loadings: Tensor  # (N, factors), for factors whose innovations have unit variance
    persistence: Tensor  # (factors,)
    unexplained: Tensor  # (N,): the share of each column's variance


def guess_values(
    parameterisation: Parameterisation,
    summary: Summary,
    values: Tensor,
    starts: int,
    seed: int,
) -> Tensor:
    """Values (problems, starts, size). `values` (problems, size) stand where nothing is guessed."""
    sampler = StartSampler(starts, seed, summary.mean)
    targets, size = _matrices(parameterisation, summary, sampler)
    if not {"A", "C"} & set(parameterisation.estimated):
        values = parameterisation.nearest(targets, values[:, None])[0].expand(-1, starts, -1)
        if has_one_ratio(parameterisation):
            return values[:, :1] * _ratios(starts, sampler)
        values = _correlated(parameterisation, values, sampler)
        return _within_bounds(parameterisation, values, sampler)
    polynomials = Polynomials(StartSampler(starts, seed + 1, summary.mean))
    if "A" in parameterisation.estimated:
        targets["A"] = vary_transition(parameterisation, targets["A"], size, polynomials, sampler)
    values = parameterisation.nearest(targets, values[:, None])[0].expand(-1, starts, -1)
    if _shared_persistence(parameterisation):
        # Averaged with the guesses of its other entries, a damping factor would never be near 1.
        own = torch.eye(parameterisation.states, dtype=torch.bool, device=values.device)
        values = parameterisation.nearest({"A": targets["A"].where(own, math.nan)}, values)[0]
    values = vary_zeros(
        parameterisation, _correlated(parameterisation, values, sampler), polynomials, sampler
    )
    return _within_bounds(parameterisation, values, sampler)


def _ratios(starts: int, sampler: StartSampler) -> Tensor:
    """Factors (starts, 2) for two variances: a shifted grid in the log of the first, from where
    the shocks all but vanish to where the noise does."""
    steps = (np.arange(starts - 1) + sampler.rng.random()) / max(starts - 1, 1)
    factors = np.ones((starts, 2))
    factors[1:, 0] = 10 ** (9 * steps - 6.5)
    return torch.from_numpy(factors).to(sampler.like)


@lru_cache(maxsize=8)
def _shared_persistence(parameterisation: Parameterisation) -> set[int]:
    """The parameters on the diagonal of A that are also off it, or in C."""
    A, C = parameterisation.dependence["A"], parameterisation.dependence["C"]
    others = torch.cat([A.parameter[A.row != A.column], C.parameter])
    return set(A.parameter[A.row == A.column].tolist()) & set(others.tolist())


def _matrices(
    parameterisation: Parameterisation, summary: Summary, sampler: StartSampler
) -> tuple[dict[str, Tensor], Tensor]:
    """Targets for `nearest`, each (problems, starts, *stored shape), and `state_scales`."""
    n, N, starts = parameterisation.states, parameterisation.observed, sampler.starts
    size = state_scales(parameterisation, summary)[:, None].expand(-1, starts, -1).clone()
    noise = summary.noise[:, None] * 10 ** sampler.diagonal(-0.5, -2.5, 0, parameterisation, "R")
    drawn = sampler.diagonal(0, -2.5 / n**2, 3, parameterisation, "A")
    persistence = torch.ones_like(size)
    if "A" in parameterisation.estimated:
        rough = (1 - summary.noise / (2 * summary.variance)).mean(1).clamp(0.1, 0.9).sqrt()
        persistence[:, 0] = rough[:, None] * (1 - 0.4 * torch.arange(n).to(size) / n)
        persistence[:, 1:] = drawn[1:].tanh()
    shock = 10 ** sampler.diagonal(-0.5, -2.5, 0, parameterisation, "Q")
    if "A" in parameterisation.estimated:
        shock[1:] = (shock.sqrt() * (1 - persistence[0].square()))[1:]
    for block in average_blocks(parameterisation):
        # Its shocks are all of a column's surprises, but for R's share.
        shock[:, block.states] = shock[:, block.states].clamp(min=0.3)
    targets = {"offset": summary.mean[:, None]}
    damping, terms = _shared_persistence(parameterisation), parameterisation.dependence["C"]
    entries = zip(terms.column.tolist(), terms.parameter.tolist(), strict=True)
    loaded = {state for state, parameter in entries if parameter not in damping}
    lags = {
        k: chain[0] for chain in (lag_chains(parameterisation) if loaded else ()) for k in chain[1:]
    }
    if loaded:
        targets["C"] = size.new_full((*size.shape[:2], N, n), math.nan)
    if loose := sorted(loaded - set(lags)):
        factors = _factors(parameterisation, summary, loose, sampler)
        loadings, size[..., loose] = _anchored(parameterisation, factors.loadings, loose)
        targets["C"][..., loose] = loadings
        damped = sampler.stratified(1, -0.6, 1.6, len(loose)).clamp(max=1)
        persistence[..., loose], shock[:, loose] = factors.persistence * damped, 1
        if len(loose) < N:
            noise = (summary.variance[:, None] * factors.unexplained).minimum(
                summary.noise[:, None] / 2
            )
            noise = noise * 10 ** sampler.diagonal(0, -1, 0.3, parameterisation, "R")
    if lagged := sorted(loaded & set(lags)):
        # A lag is no factor of its own: its loadings are the weights of a moving average.
        size[..., list(lags)] = size[..., list(lags.values())]
        units = (summary.noise[:, None, :, None] / size[..., None, lagged] / len(lagged)).sqrt()
        targets["C"][..., lagged] = sampler.stratified(0, -1, 1, N, len(lagged)) * units
    coupling, strength = sampler.normal(n, n), sampler.stratified(0.05, 0.05, 0.4, 1, 1)
    if loose:
        # A factor that copies one column is a maximum of its own (a Heywood case).
        noise = torch.where(sampler.favourites(N), 3e-3 * noise, noise)
    elif starts > 2 and {"m0", "drift"} & set(parameterisation.estimated):
        # So is a path without shocks through a fitted first state or drift.
        shock[1], noise[:, 1] = 1e-4 * shock[0], 2 * noise[:, 0]
    elif starts > 2 and has_common_scale(parameterisation):
        # So is a nearly fixed level or slope, which a search over ratios finds only from near.
        shock[1], noise[:, 1], shock[4::3] = 1e-5 * shock[0], noise[:, 0], shock[4::3] ** 2 / 1000
    diagonal = parameterisation.declared["R"].diagonal_only
    if "A" in parameterisation.estimated:
        units = (size[..., None] / size[..., None, :]).sqrt() * (1 - torch.eye(n).to(size))
        coupling = coupling * strength / math.sqrt(n) * units
        spare = (1 - persistence[..., None].abs()).sqrt()
        targets["A"] = torch.diag_embed(persistence) + coupling * spare
    targets |= {
        "Q": torch.diag_embed(size * shock),
        "R": noise if diagonal else torch.diag_embed(noise),
        "P0": torch.diag_embed(size),
    }
    return targets, size


def _correlated(
    parameterisation: Parameterisation, values: Tensor, sampler: StartSampler
) -> Tensor:
    """Every other start has the correlations of one common factor, all positive in half of them."""
    for name in COVARIANCES:
        rows, columns, parameter = parameterisation.dependence[name].arrays()
        own = ~np.isin(parameter, parameter[rows == columns])
        if not own.any():
            continue
        loading = (
            sampler.stratified(0, -0.95, 0.95, parameterisation.shapes[name][0])
            * sampler.every(2, 2)[:, None]
        )
        loading[::4] = loading[::4].abs()
        loading = (
            loading
            * parameterisation.matrix(name, values)[..., 0, :, :].diagonal(0, 2, 3).abs().sqrt()
        )
        target = loading.new_full((*values.shape[:2], *parameterisation.shapes[name]), math.nan)
        row, column = rows[own].tolist(), columns[own].tolist()
        target[..., row, column] = loading[..., row] * loading[..., column]
        values = parameterisation.nearest({name: target}, values)[0]
    return values


def _within_bounds(
    parameterisation: Parameterisation, values: Tensor, sampler: StartSampler
) -> Tensor:
    """Later guesses beyond a bound are spread over the range, so as not to pile up at its end.

    In every fourth start, so are all entries of A and C whose range is not far wider than theirs.
    """
    lower, upper = parameterisation.lower.to(values), parameterisation.upper.to(values)
    if not (closed := (upper - lower).isfinite()).any():
        return values
    shaping = torch.cat([parameterisation.dependence[name].parameter for name in "AC"])
    narrow = upper - lower < 10 * values.abs().amax(1, keepdim=True)
    redrawn = narrow & torch.zeros_like(closed).index_fill(0, shaping, True)
    redrawn = (redrawn & sampler.every(4, 6)[:, None]) | (values <= lower) | (values >= upper)
    drawn = lower + (upper - lower) * sampler.stratified(0, 0.02, 0.98, parameterisation.size)
    return torch.where(redrawn & closed & sampler.every(1, 1)[:, None], drawn, values)


def _magnitude(parameterisation: Parameterisation, name: str) -> Tensor:
    """The mean square of a matrix's known part, over time and series."""
    return parameterisation.fixed[name].detach().square().flatten(0, -3).mean(0)


def state_scales(parameterisation: Parameterisation, summary: Summary) -> Tensor:
    """The variance (problems, n) of a typical step of each state.

    It comes from the columns that a state has a fixed loading on; failing that from the states
    that it is tied to by fixed entries of A or by a common shock, from a fixed Q, or from the
    other states.
    """
    loads, shift, known, fixed = _scale_rules(linear_proxy(parameterisation))
    logs = summary.noise.log() @ loads + shift
    if known:
        return logs.exp()
    rest = logs.nanmean(1, keepdim=True).nan_to_num(0).exp()
    return torch.where(logs.isnan(), torch.where(fixed > 0, fixed, rest), logs.exp())


@lru_cache(maxsize=8)
def _scale_rules(parameterisation: Parameterisation) -> tuple[Tensor, Tensor, bool, Tensor]:
    """The logs of `state_scales` as those of the columns' times a matrix (N, n) plus a vector (n,),
    with NaN for a state that is tied to none; whether all are tied; and the fixed variances."""
    C, A = _magnitude(parameterisation, "C"), _magnitude(parameterisation, "A")
    shocks = parameterisation.dependence["Q"]
    variance = shocks.row == shocks.column
    if (common := ~variance & torch.isin(shocks.parameter, shocks.parameter[variance])).any():
        scales = parameterisation.parameter_scales("Q", A.new_ones(len(shocks.row)))
        multiple = torch.ones_like(A[0]).index_put((shocks.row[variance],), 1 / scales[variance])
        row, column = shocks.row[common], shocks.column[common]
        A[row, column] = A[row, column].where(
            A[row, column] > 0, (multiple[row] / multiple[column]).abs()
        )
    links = (C > 0).to(C)
    loads = links / links.sum(0)
    shift = -C.masked_fill(C == 0, 1).log().sum(0) / links.sum(0)
    known = (links.sum(0) > 0).tolist()
    ties = A.nonzero().tolist()
    for _ in range(parameterisation.states):
        for i, j in () if all(known) else ties:
            if known[i] != known[j]:
                source, other, sign = (i, j, -1) if known[i] else (j, i, 1)
                loads[:, other], known[other] = loads[:, source], True
                shift[other] = shift[source] + sign * A[i, j].log()
    return loads, shift, all(known), _magnitude(parameterisation, "Q").diagonal().sqrt()


def _factors(
    parameterisation: Parameterisation,
    summary: Summary,
    loose: list[int],
    sampler: StartSampler,
) -> Factors:
    """Principal components under random column weights, each on the columns open to it."""
    sd = summary.variance.sqrt()
    y = (summary.y - summary.mean[:, None, None]) / sd[:, None, None]
    seen = (~y.isnan()).flatten(1, 2).sum(1).clamp(min=1)
    z = y.nan_to_num(0).flatten(1, 2)
    allowed = torch.from_numpy(parameterisation.declared["C"].support()[:, loose]).to(z)
    triangular = len(loose) <= len(allowed) and allowed.equal(torch.ones_like(allowed).tril())
    allowed = torch.ones_like(allowed) if triangular else allowed
    weights = (sampler.normal(*allowed.shape) * sampler.stratified(0, 1, 4, 1, 1)).exp() * allowed
    scores: list[Tensor] = []  # each (problems, rows, starts), of unit length
    for k, weight in enumerate(weights.permute(2, 1, 0)):
        overlapping = [f for j, f in enumerate(scores) if (allowed[:, j] * allowed[:, k]).any()]
        direction = (1 + sampler.normal(len(allowed)).T / 3).expand(len(z), -1, -1)
        for _ in range(_POWER_ROUNDS):
            score = z @ (direction * weight)
            for earlier in overlapping:
                score = score - earlier * (earlier * score).sum(1, keepdim=True)
            score = score / score.norm(dim=1, keepdim=True).clamp(min=1e-8)
            direction = z.mT @ score
        scores.append(score)
    # (problems, starts, rows, factors), each of unit variance
    f = torch.stack(scores, 3).transpose(1, 2) * math.sqrt(z.shape[1])
    loadings = (
        (z.mT @ f.transpose(1, 2).flatten(2)).unflatten(2, (sampler.starts, -1)).transpose(1, 2)
    )
    loadings = loadings / seen[:, None, :, None] * allowed
    unexplained = (1 - loadings.square().sum(3)).clamp(min=0.02)
    # A loading of exactly zero is a saddle point, which EM never leaves.
    loadings = loadings + 0.05 * sampler.normal(*allowed.shape) * (
        loadings.abs().amax(2, keepdim=True) < 1e-3
    )
    step = f.diff(dim=2).square().mean(2).nan_to_num(1).clamp(1e-6, 3.9)
    persistence = (1 - step / 2).clamp(max=0.98)
    innovation = step * (1 - step / 4)
    loadings = loadings * innovation.sqrt()[:, :, None]
    if triangular:
        rotation = on_host(torch.linalg.qr, loadings[:, :, : len(loose)].mT).Q
        loadings = loadings @ rotation
        persistence = (persistence[:, :, None] @ rotation.square())[:, :, 0]
    return Factors(loadings * sd[:, None, :, None], persistence, unexplained)


def _anchored(
    parameterisation: Parameterisation, loadings: Tensor, loose: list[int]
) -> tuple[Tensor, Tensor]:
    """Loadings and innovation variances rescaled to agree with the fixed entries of C or Q."""
    anchors = parameterisation.fixed["C"].detach()[0, 0][:, loose]
    fixed = _magnitude(parameterisation, "Q").diagonal().sqrt()[loose]
    norm = anchors.square().sum(0)
    ratio = (loadings * anchors).sum(2) / norm
    least = 0.1 * (loadings.abs().amax(3, keepdim=True) * anchors.abs()).sum(2) / norm
    ratio = torch.where(ratio.abs() > least, ratio, least)
    scale = torch.where(ratio.abs() > 0, ratio, torch.where(fixed > 0, fixed.sqrt(), 1))
    return loadings / scale[:, :, None], scale.square()
