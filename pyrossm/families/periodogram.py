"""Finding a sinusoid in a series with a trend, by Whittle's approximation to the likelihood.

`changes` (..., columns, T) are the first differences of the series, with NaN for a gap. A frequency
(..., columns, 1) is in cycles a step.
"""

import math

import torch
from torch import Tensor

_PEAKS, _ROUNDS = 5, 20
_FINER = 4  # the frequencies tried for each Fourier frequency


def gain(frequency: Tensor) -> Tensor:
    """What taking differences multiplies a spectrum by."""
    return 2 - 2 * (math.tau * frequency).cos()


def sinusoid(changes: Tensor, frequency: Tensor) -> Tensor:
    """The part of the changes at one frequency, with its sine and cosine taken as orthogonal."""
    angle = math.tau * frequency * torch.arange(changes.shape[-1]).to(changes)
    waves = torch.stack([angle.cos(), angle.sin()], -2) * ~changes.isnan()[..., None, :]
    weights = (waves * changes[..., None, :]).nansum(-1) / waves.square().sum(-1).clamp(min=1)
    return (weights[..., None] * waves).sum(-2)


def best_frequency(changes: Tensor, low: Tensor, high: Tensor, shared: bool) -> Tensor:
    """The frequency in a range at which an undamped cycle adds most to the likelihood.

    The candidates are the highest peaks of the periodogram over its background. Each is judged with
    the background fitted again without it, since a slow cycle passes in part for a trend.

    Args:
        changes: at least three for each column.
        low, high: (columns, 1), the ends of the range.
        shared: whether all columns have one frequency.
    """

    def pooled(x: Tensor) -> Tensor:
        return x.sum(-2, keepdim=True).expand_as(x) if shared else x

    steps, changes = changes.shape[-1], changes / _size(changes).sqrt()
    grid, power = _periodogram(changes)
    outside = (low - grid).maximum(grid - high)
    # Frequencies outside the range come last, and the nearest of them first.
    height = pooled(power / _background(grid, power)[1]).where(outside <= 0, -outside)
    candidates, scores = [], []
    for _ in range(_PEAKS):
        peak = height.argmax(-1, keepdim=True)
        height = height.masked_fill((grid - grid[peak]).abs() < 1 / steps, -math.inf)
        candidates.append(grid[peak].clamp(low, high))
        wave = sinusoid(changes, candidates[-1])
        left = _periodogram(changes - wave)[1]
        spectrum = _background(grid, left)[1]
        # The amplitudes are random, which costs the log of their ratio to the background.
        ratio = wave.square().sum(-1, keepdim=True) / 2 / spectrum.gather(-1, peak)
        misfit = (spectrum.log() + left / spectrum).sum(-1, keepdim=True) / _FINER
        scores.append(pooled(-misfit - ratio.clamp(min=1).log()))
    return torch.cat(candidates, -1).gather(-1, torch.cat(scores, -1).argmax(-1, keepdim=True))


def background_variances(changes: Tensor) -> Tensor:
    """The variances (..., columns, 3) of the noise, the level and the trend that suit them."""
    size = _size(changes)
    return _background(*_periodogram(changes / size.sqrt()))[0] * size


def _size(changes: Tensor) -> Tensor:
    return changes.square().nanmean(-1, keepdim=True)


def _periodogram(changes: Tensor) -> tuple[Tensor, Tensor]:
    """A grid from the first Fourier frequency up, and on it the periodogram of changes of about
    unit size. It is never zero, so that its log exists."""
    steps = changes.shape[-1]
    grid = torch.fft.rfftfreq(_FINER * steps, dtype=changes.dtype, device=changes.device)[_FINER:]
    transform = torch.fft.rfft(changes.nan_to_num(0, 0, 0), _FINER * steps)[..., _FINER:]
    return grid, (transform.abs().square() / steps).clamp(min=1e-12)


def _background(grid: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """The variances of noise and a local linear trend, fitted to a periodogram by multiplicative
    updates, and the spectrum of their changes."""
    noise = gain(grid)
    shapes = torch.stack([noise, torch.ones_like(noise), 1 / noise])
    weights = shapes.amax(1).reciprocal().expand(*power.shape[:-1], -1)
    for _ in range(_ROUNDS):
        inverse = (weights @ shapes).reciprocal()
        weights = weights * ((power * inverse.square()) @ shapes.T) / (inverse @ shapes.T)
    return weights, weights @ shapes
