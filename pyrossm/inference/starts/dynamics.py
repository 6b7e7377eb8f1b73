"""Starting values for the dynamics beyond each state's own persistence.

Rival maxima differ in the roots of their autoregressions and moving averages, so it is the roots
that are drawn. Half of the starts spread them over the stable region, by uniform partial
autocorrelations (Barndorff-Nielsen and Schou 1973). In the other half the two polynomials have a
factor that nearly cancels, at frequencies spread from 0 to π: a narrow peak or trough of the
spectrum is a maximum of its own, and no start with a smooth spectrum finds it.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm.inference.starts.moving_averages import MovingAverage, average_blocks, white_states
from pyrossm.inference.starts.sampler import StartSampler
from pyrossm.kalman.devices import on_host
from pyrossm.model.parameterisation.interface import Parameterisation


class Polynomials:
    """Stable lag polynomials (starts, degree + 1) that open with 1. The first start's is just 1."""

    def __init__(self, sampler: StartSampler) -> None:
        self.sampler = sampler
        self.narrow = sampler.every(2, 1)
        self.cosine = sampler.interleaved(-0.15, 1.15).clamp(0, 1).mul(math.pi).cos()
        self.gap = 10 ** sampler.stratified(0, -1.5, -0.7)

    def draw(self, degree: int, zeros: bool) -> Tensor:
        """`zeros` asks for a moving average, whose narrow-band factor is moved off the
        autoregression's."""
        sampler, cosine = self.sampler, self.cosine
        modulus = 1 - self.gap * (3 ** sampler.stratified(0, -1.5, 0.7) if zeros else 1)
        partials = sampler.stratified(0, -0.95, 0.95, degree)
        ones, paired = torch.ones_like(cosine), (cosine.abs() < 1) & (degree > 1)
        pair = torch.stack([ones, -2 * modulus * cosine, modulus.square()], 1)
        single = torch.stack([ones, -modulus * cosine.sign(), 0 * ones], 1)
        factor = torch.where(paired[:, None], pair, single)
        left = torch.arange(degree).to(cosine) < (degree - 1 - paired.to(cosine))[:, None]
        rest = _from_partials(partials * left / 2)
        narrow = sum(factor[:, k, None] * pad(rest, (k, 0))[:, : degree + 1] for k in range(3))
        return torch.where(self.narrow[:, None], narrow, _from_partials(partials))


def _from_partials(partials: Tensor) -> Tensor:
    """The Durbin-Levinson recursion."""
    out = torch.ones_like(partials[:, :1])
    for partial in partials.T:
        out = pad(out, (0, 1)) - partial[:, None] * pad(out.flip(1), (1, 0))
    return out


def lag_chains(parameterisation: Parameterisation, transposed: bool = False) -> list[list[int]]:
    """Each state that is no copy, followed by its successive lags.

    A lag's row of A is one fixed entry. In the transposed companion form, its column is.
    """
    A = parameterisation.declared["A"]
    support = A.support().T if transposed else A.support()
    copies = (support.sum(1) == 1) & ~support.diagonal()
    row, column, _ = parameterisation.dependence["A"].arrays()
    copies[column if transposed else row] = False
    if not transposed:
        copies &= ~parameterisation.declared["Q"].support().diagonal()
    following = {int(support[k].argmax()): int(k) for k in np.flatnonzero(copies)}
    chains = [[int(k)] for k in np.flatnonzero(~copies)]
    for chain in chains:
        while chain[-1] in following:
            chain.append(following[chain[-1]])
    return chains


def vary_transition(
    parameterisation: Parameterisation,
    A: Tensor,
    size: Tensor,
    polynomials: Polynomials,
    sampler: StartSampler,
) -> Tensor:
    """The guesses of A (problems, starts, n, n), with the entries off the diagonal varied too.

    `size` (problems, starts, n) is the variance of a typical step of each state.
    """
    n, (row, column, parameter) = parameterisation.states, parameterisation.dependence["A"].arrays()
    estimated = np.zeros((n, n), bool)
    estimated[row, column] = True
    across = estimated & ~np.eye(n, dtype=bool)
    units = (size[..., None] / size[..., None, :]).sqrt()
    derivatives = parameterisation.jacobian("A", A.new_ones(parameterisation.size))
    signed = (parameter + 1) * derivatives.sign().cpu().numpy()
    cycle = np.isin(signed[row < column], -signed[row > column]).any()
    # With a column for each state, EM's first step finds complex roots by itself.
    if (planes := across & across.T).any() and (cycle or parameterisation.observed < n):
        chosen = sampler.every(2, 1) | sampler.every(4, 2) if cycle else sampler.every(4, 5)
        A = torch.where(chosen[:, None, None], _rotations(planes, chosen, sampler) * units, A)
    if (passing := across & white_states(parameterisation)).any():
        reach = torch.from_numpy(passing / np.sqrt(passing.sum(1, keepdims=True).clip(1))).to(A)
        A = torch.where(reach > 0, sampler.stratified(0.05, -1, 1, n, n) * reach * units, A)
    if sampler.starts == 1:
        return A
    mixed = {state for block in average_blocks(parameterisation) for state in block.states}
    for transposed in (False, True):
        for chain in lag_chains(parameterisation, transposed):
            rows, columns = (chain, [chain[0]] * len(chain))[:: 1 if transposed else -1]
            at = [(i, j) for i, j in zip(rows, columns, strict=True) if estimated[i, j]]
            if at and (len(chain) > 1 or (chain[0] in mixed and not transposed)):
                i, j = map(list, zip(*at, strict=True))
                # Without a moving average there are fewer rivals, and far starts only cost time.
                chosen = sampler.every(1, 1) if chain[0] in mixed else sampler.every(2, 3)
                drawn = -polynomials.draw(len(at), zeros=False)[:, 1:]
                A[..., i, j] = torch.where(chosen[:, None], drawn, A[..., i, j])
    return A


def _rotations(planes: np.ndarray, chosen: Tensor, sampler: StartSampler) -> Tensor:
    """Damped rotations (starts, n, n) in the marked planes, by angles spread over the `chosen`."""
    spin = sampler.normal(*planes.shape).triu() * torch.from_numpy(planes).to(sampler.like)
    spin = spin - spin.mT
    share = (chosen.cumsum(0) - sampler.stratified(0, 0, 1)) / chosen.sum().clamp(min=1)
    angle = math.pi * share.abs() ** 1.5 / on_host(torch.linalg.matrix_norm, spin, 2)
    return sampler.stratified(0, 0.6, 0.98, 1, 1) * torch.linalg.matrix_exp(
        spin * angle[:, None, None]
    )


def vary_zeros(
    parameterisation: Parameterisation,
    values: Tensor,
    polynomials: Polynomials,
    sampler: StartSampler,
) -> Tensor:
    """Guessed values (problems, starts, size) with invertible moving averages."""
    flat = values.flatten(0, 1)
    for block in average_blocks(parameterisation):
        if len(block.columns) == 1:
            flat = block.with_numerator(flat, _numerators(block, values, polynomials, sampler))
        flat = block.inverted(flat)
    return flat.view_as(values)


def _numerators(
    block: MovingAverage, values: Tensor, polynomials: Polynomials, sampler: StartSampler
) -> Tensor:
    denominator, free = block.polynomials(values.flatten(0, 1))
    denominator, lags = denominator.unflatten(0, values.shape[:2]), free[1:].nonzero()[:, 0] + 1
    out = torch.zeros_like(denominator)
    out[..., 0] = 1
    if len(lags):
        out[..., lags] = polynomials.draw(len(lags), zeros=True)[:, 1:]
    # In exponential smoothing the zeros lie just inside the roots: nearer for smaller weights.
    _, column, _ = block.parameterisation.dependence["A"].arrays()
    cyclic = ~white_states(block.parameterisation)[column] & np.isin(column, block.states)
    level = (block.parameterisation.fixed["A"][0, 0].diagonal()[block.states] == 1).any()
    if not cyclic.any() or (
        level and not set(block.states) & set(block.parameterisation.stationary)
    ):
        chosen = sampler.every(2 if len(lags) <= len(block.weights) or cyclic.any() else 1, 0)
        powers = torch.arange(out.shape[-1]).to(out) / max(len(lags), 1)
        shrunk = denominator * (1 - 10 ** sampler.stratified(-0.5, -1.7, 0, 1)) ** powers
        out = torch.where(chosen[:, None], shrunk, out)
    return out.flatten(0, 1)[..., None, None]
