"""The first start of a structural model: variances from the changes of y, cycles from its
periodogram, and common shocks from its principal components."""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from pyrossm.families import moments
from pyrossm.families.base import in_float64
from pyrossm.families.periodogram import background_variances, best_frequency, gain, sinusoid
from pyrossm.families.structural_matrices import Stack
from pyrossm.kalman.devices import on_host
from pyrossm.model.data.observations import Observations
from pyrossm.model.parameterisation.interface import Parameterisation

_FEWEST_ROWS, _MOST_HARMONICS = 8, 30


def first_start(
    stack: Stack,
    seasons: list[float],
    parameterisation: Parameterisation,
    replaced: Collection[str],
    data: Observations,
) -> dict[str, Tensor]:
    """Matrices and named parameters for `_guess`.

    Args:
        stack: the model's blocks.
        seasons: their periods.
        parameterisation: the model's, with the user's bounds.
        replaced: the matrices that the user declared in place of the family's.
        data: what is to be fitted.
    """
    data = in_float64(data)
    changes = [_changes(data, lag) for lag in (1, *map(round, seasons))]
    sizes = torch.stack([moments.variance(x) for x in changes]).nan_to_num(torch.inf)
    size = sizes.masked_fill(sizes <= 0, torch.inf).amin(0).nan_to_num(posinf=torch.nan)
    shares = size.new_tensor([part.share for part in stack.parts for _ in part.Q])
    shares = shares.repeat(*data.batch_shape, 1)
    for state, part in stack.on_inputs:
        shares[..., state] /= data.v[..., part.input].square().mean(-1)
    Q = size[..., None] * shares[..., None, :]  # (..., columns, states of one)
    R, guess = 0.3 * size, {}
    if "A" not in replaced and any(part.periods for part in stack.parts):
        guess = _cycles(stack, seasons, parameterisation, data, Q, R)
    elif "A" not in replaced:
        guess["A"] = 0.5 * torch.eye(parameterisation.states).to(size)
    Q, guess["R"] = Q.nan_to_num(torch.nan, torch.nan), R.diag_embed()
    if stack.common and "Q" not in replaced:
        return guess | _loadings(stack, Q, changes[-1])
    return guess | {"Q": Q.flatten(-2).diag_embed()}


def _changes(data: Observations, lag: int) -> Tensor:
    """The changes of y over `lag` steps that those of the inputs leave unexplained."""
    return moments.residuals(*(moments.lagged_change(x, lag) for x in (data.y, data.v)))


def _loadings(stack: Stack, variances: Tensor, changes: Tensor) -> dict[str, Tensor]:
    """The entries of Q's factor, for shocks that are correlated as the changes of y are."""
    correlation = moments.cross_moment(moments.standardised(changes)[0]).nan_to_num(0, 0, 0)
    unit = torch.eye(stack.observed).to(correlation)
    found: dict[str, Tensor] = {}
    for state, part, names in stack.shocks():
        L = unit
        if rank := stack.rank(part):
            L = on_host(
                torch.linalg.qr, moments.principal_axes(correlation.lerp(unit, 0.2), rank).mT
            ).R.mT
        L = L * variances[..., state, None].nan_to_num(1).sqrt()
        found |= {name: L[..., i, j] for (i, j), name in names.items()}
    return found


def _cycles(
    stack: Stack,
    seasons: list[float],
    parameterisation: Parameterisation,
    data: Observations,
    Q: Tensor,
    R: Tensor,
) -> dict[str, Tensor]:
    """Each cycle as the best sinusoid that is left in its range, by name. The variances Q
    (..., columns, states of one) and R (..., columns) are changed in place to suit.

    The cycles are all but undamped. Such a maximum is as narrow as a peak of the periodogram, so
    the general starts, which find the damped ones, seldom fall near it.
    """
    if data.steps < _FEWEST_ROWS:
        return {}
    changes = _changes(replace(data, y=moments.interpolated(data.y)), 1)
    for period in seasons:
        for harmonic in range(1, min(int(period / 2), _MOST_HARMONICS) + 1):
            changes = changes - sinusoid(changes.mT, changes.new_tensor([harmonic / period])).mT
    changes, found, damping = changes.mT, {}, 1 - 0.1 / data.steps
    for first, part in stack.placed:
        if not part.periods:
            continue
        names = [f"{part.name}_{{}}{stack.suffix_in_A(part, k)}" for k in range(stack.observed)]
        ranges = [parameterisation.bounds_of(x.format("period")) or part.periods for x in names]
        least, most = changes.new_tensor(ranges).T[..., None]
        frequency = best_frequency(
            changes, 1 / most, 1 / least.clamp(min=2), bool(stack.rank(part))
        )
        wave = sinusoid(changes, frequency)
        changes, size = changes - wave, wave.square().mean(-1, keepdim=True) / gain(frequency)
        Q[..., first : first + 2] = size.where(size > 0, torch.nan) * (1 - damping**2)
        for name, own in zip(names, frequency[..., 0].unbind(-1), strict=True):
            found[name.format("period")] = own.reciprocal()
            found[name.format("damping")] = torch.full_like(own, damping)
    # Beside variances that are far off, the first step would give up so faint a cycle.
    guessed = {"noise": R} | {part.kind: Q[..., first] for first, part in stack.placed}
    fitted = background_variances(changes).unbind(-1)
    for kind, variance in zip(("noise", "level", "trend"), fitted, strict=True):
        if (old := guessed.get(kind)) is not None:
            old.copy_(variance.clamp(old / 100, 3 * old))
    return {name: x for name, x in found.items() if name in parameterisation.names}
