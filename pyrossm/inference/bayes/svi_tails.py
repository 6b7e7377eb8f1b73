"""How much of the posterior's spread a guide misses in the tails.

A guide's own draws cannot show what it misses, since they never go there. This is adaptive multiple
importance sampling (Cornuet, Marin, Mira and Robert, 2012). The first round gives the guide heavy
tails, and later ones draw around the points that add most to a variance, which leads them out along
funnels and ridges. Every draw is weighted against the mixture of all rounds.
"""

import math
from collections.abc import Callable

import numpy as np

NARROW, POOR = 0.8, 0.7  # a guide's standard deviation over the posterior's

_FEWEST_ROUNDS, _MOST_ROUNDS, _DRAWS, _KERNELS = 2, 12, 512, 16
_ERRORS = 4.0  # how many Monte Carlo errors from a limit a share must be, to end the rounds
_HEAVY_AXES, _HEAVY_SCALE = 2, 2.0  # how many axes of a draw are Cauchy, on average, and how wide
_ORDINARY = 1.5  # in deviations: along such an axis a point says nothing about a tail

Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From points (count, size) to the parameters there, on the natural scale, and the log density."""


@np.errstate(all="ignore")
def deviation_shares(
    own: np.ndarray, density: Density, mean: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A guide's `own` standard deviations (size,) over the posterior's. NaN where unknown.

    N(mean, root root') must cover the bulk of the posterior's points.
    """
    size, widths = len(mean), np.linalg.norm(root, axis=1, keepdims=True)
    # The symmetric root of the correlations has the axes that lie nearest to the parameters' own.
    rotation, lengths, _ = np.linalg.svd(root / widths)
    axes, chance = widths * (rotation * lengths) @ rotation.T, min(0.5, _HEAVY_AXES / size)
    heavy, shape = rng.random((_DRAWS, size)) < chance, (_DRAWS, size)
    new = np.where(heavy, _HEAVY_SCALE * rng.standard_cauchy(shape), rng.standard_normal(shape))
    centres, drawn = new[:0], [new[:0], new[:0], np.empty(0), np.empty(0)]
    for done in range(1, _MOST_ROUNDS + 1):
        values, target = density(mean + new @ axes.T)
        proposal = np.logaddexp(_log_heavy(new, chance), _log_kernels(new, centres))
        found = (more[np.isfinite(target)] for more in (new, values, target, proposal))
        x, values, target, proposal = drawn = [*map(np.concatenate, zip(drawn, found, strict=True))]
        weights = np.exp(target - proposal - (target - proposal).max(initial=-math.inf))
        weights /= weights.sum()
        terms = np.square(np.sqrt(weights)[:, None] * (values - weights @ values))
        shares, terms = own / np.sqrt(terms.sum(0)), terms / terms.sum(0)
        if not np.isfinite(terms.sum() + shares.sum()):
            break
        # The relative error of a self-normalised estimate of a variance, halved for its root.
        margin = _ERRORS * np.linalg.norm(terms - weights[:, None], axis=0) / 2
        low, high = (shares * (1 - margin)).min(), (shares * (1 + margin)).min()
        if done >= _FEWEST_ROUNDS and (low > NARROW or high < POOR or high - low < NARROW - POOR):
            break
        # A point counts by its largest share in any variance, and the more the further out it is.
        merit = terms.max(1) * np.abs(x).max(1)
        chosen = x[rng.choice(len(x), _KERNELS, p=merit / merit.sum())]
        chosen = np.where(np.abs(chosen) > _ORDINARY, chosen, 0)
        np.logaddexp(proposal, _log_kernels(x, chosen), out=proposal)
        centres, chosen = np.concatenate([centres, chosen]), chosen.repeat(_DRAWS // _KERNELS, 0)
        new = chosen + _kernel_widths(chosen) * rng.standard_normal(shape)
    return shares


def _log_heavy(x: np.ndarray, chance: float) -> np.ndarray:
    """The first round's log density at x (count, size), less the constant of a standard normal."""
    cauchy = math.sqrt(2 / math.pi) * _HEAVY_SCALE / (_HEAVY_SCALE**2 + x * x)
    return np.log((1 - chance) * np.exp(-x * x / 2) + chance * cauchy).sum(1)


def _kernel_widths(centres: np.ndarray) -> np.ndarray:
    return np.maximum(1, np.abs(centres) / 2)


def _log_kernels(x: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The log of the summed densities of the rounds around `centres`, less the same constant."""
    precision = _kernel_widths(centres) ** -2
    logs = (centres * precision) @ x.T - precision @ (x * x).T / 2
    logs -= (centres**2 * precision - np.log(precision)).sum(1, keepdims=True) / 2
    top = logs.max(0, initial=-math.inf)
    return top + np.log(np.exp(np.maximum(logs - top, -50)).sum(0) / _KERNELS)
