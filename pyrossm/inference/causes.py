"""Why a fit found no maximum, each cause told by a check of the data and the declaration.

Only what a stored fit keeps is read, so its message is the same after `load`.
"""

import math
from collections.abc import Callable, Iterable
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.objective import Likelihood
from pyrossm.inference.starts.data_summary import summarise
from pyrossm.inference.starts.guesses import state_scales
from pyrossm.inference.starts.moving_averages import with_estimated_start
from pyrossm.model.parameterisation.interface import Parameterisation

LONG_RUN = 100
"""No estimate runs off to infinity in fewer iterations."""

_MOST_NAMED, _MOST_COMPARED = 6, 30


def listed(words: Iterable[str]) -> str:
    """Words joined as in `a, b and c`, with a count in place of the end of a long list."""
    *first, last = every = list(words)
    if len(every) > _MOST_NAMED:
        first, last = every[: _MOST_NAMED - 1], f"{len(every) - _MOST_NAMED + 1} more"
    return f"{', '.join(first)} and {last}" if first else last


def parameter_names(parameterisation: Parameterisation, mask: Tensor) -> str:
    """The names that `mask` (size,) marks, as a list for a message."""
    chosen = mask.tolist()
    return listed(
        f"`{parameterisation.names[k]}`" for k in parameterisation.reading_order if chosen[k]
    )


def exact_fit(
    likelihood: Likelihood, problem: int, columns: list[int], name: Callable[[int], str]
) -> str:
    """What lets the model fit cells of these columns exactly, and what to do, as sentences."""
    parameterisation, series = likelihood.parameterisation, likelihood.series[problem]
    y, u, v = (
        x.expand(likelihood.series.numel(), -1, -1)[series].double().cpu().numpy()
        for x in likelihood.data[:3]
    )
    inputs = np.concatenate([u, v], 2)
    return (
        _redundant(
            y, inputs, columns[:_MOST_COMPARED], parameterisation.states, likelihood.eps**0.25, name
        )
        or _few_rows(parameterisation, y, columns, name)
        or _not_invertible(parameterisation, columns)
        or _first_state(parameterisation)
        or "No variance of the model is held above zero there. Give R a lower bound."
    )


def _redundant(
    y: np.ndarray,
    inputs: np.ndarray,
    columns: list[int],
    states: int,
    tolerance: float,
    name: Callable[[int], str],
) -> str | None:
    """A column of y (series, T, N) that holds no noise of its own."""
    for k in columns:
        seen = [one[~np.isnan(one)] for one in y[..., k]]
        if max(map(len, seen)) > 2 and all((one == one[:1]).all() for one in seen):
            return f"The cause is that {name(k)} is constant. Leave it out, or bound R from below."
    for j, k in combinations(columns, 2):
        gaps = y[..., j] - y[..., k]
        if len(gaps := gaps[~np.isnan(gaps)]) > 2 and not gaps.any():
            return f"The cause is that {name(k)} repeats {name(j)}. Leave one of them out."
    lags = range(1, min(states + 1, y.shape[1] // 3) + 1)
    for k in reversed(columns):
        others = [j for j in columns if j != k]
        own = [_lagged(y[..., [k]], lag) for lag in lags]
        given = [_lagged(inputs, lag) for lag in (0, *lags)]
        rest = [_lagged(y[..., others], lag) for lag in (0, *lags)]
        partners = listed(map(name, others)) if others else ""
        explanations = (
            (rest[:1], f"is a linear function of {partners}. Leave one of them out"),
            (given[:1], "is a linear function of the inputs. Leave out the input that holds it"),
            (own, "follows from its own past without noise. Bound R from below"),
            (own + given, "follows from its past and the inputs without noise. Bound R from below"),
            (rest + given[:1], f"is a delayed or adjusted copy of {partners}. Leave one out"),
        )
        for regressors, words in explanations:
            if regressors and _is_exact(y[..., k], np.concatenate(regressors, 2), tolerance):
                return f"The cause is that {name(k)} {words}."
    return None


def _lagged(x: np.ndarray, lag: int) -> np.ndarray:
    return np.pad(x, ((0, 0), (lag, 0), (0, 0)), constant_values=np.nan)[:, : x.shape[1]]


def _is_exact(target: np.ndarray, regressors: np.ndarray, tolerance: float) -> bool:
    """Whether a regression with a constant, on rows to spare, leaves a sliver of a typical step."""
    rows = ~np.isnan(target + regressors.sum(2))
    if not regressors.shape[2] or rows.sum() < regressors.shape[2] + 3:
        return False
    target, regressors = (x[rows] - x[rows].mean(0) for x in (target, regressors))
    sizes = np.linalg.norm(regressors, axis=0)
    regressors = regressors / np.where(sizes > 0, sizes, 1)
    left = target - regressors @ np.linalg.lstsq(regressors, target)[0]
    return bool(np.linalg.norm(left) < tolerance * np.linalg.norm(np.diff(target)))


def _few_rows(
    parameterisation: Parameterisation,
    y: np.ndarray,
    columns: list[int],
    name: Callable[[int], str],
) -> str | None:
    """Each coefficient or diffuse state can match one cell, and each further column one row."""
    shared = torch.cat(
        [parameterisation.dependence[key].parameter for key in ("A", "B", "drift", "m0")]
    )
    shared_each = (
        len(shared.unique()) + len(parameterisation.diffuse) * len(y)
    ) / parameterisation.observed
    for k in columns:
        terms = [parameterisation.dependence[key] for key in ("C", "D", "offset")]
        own = len(torch.cat([t.parameter[t.row == k] for t in terms]).unique())
        if (rows := int((~np.isnan(y[..., k])).sum())) < own + shared_each + len(columns):
            return (
                f"The cause is that {name(k)} has only {rows} observed "
                f"{'row' if rows == 1 else 'rows'}, too few for so many estimated entries. "
                "Fix some of them, or give more data."
            )
    return None


def _not_invertible(parameterisation: Parameterisation, columns: list[int]) -> str | None:
    """A moving average without noise whose shock reaches the first row, which m0 cannot match."""
    noisy = parameterisation.declared["R"].support().reshape(parameterisation.observed, -1)
    shocked = parameterisation.declared["P0"].support().diagonal() | (
        parameterisation.initial_time == 0
    )
    shocked[list(parameterisation.stationary)] = True
    for block in with_estimated_start(parameterisation):
        exact = set(block.columns) & set(columns) and not noisy[block.columns].any()
        if exact and shocked[block.states].any():
            return (
                "The cause is the estimated first state, m0, which can cancel the errors of a "
                "moving average that is not invertible. Bound its weights to keep it invertible, "
                "or declare P0 as `diffuse` with m0 left out."
            )
    return None


def _first_state(parameterisation: Parameterisation) -> str | None:
    """A first state whose variance is zero, or may shrink to it."""
    P0 = parameterisation.declared["P0"]
    exact = (P0.fixed.detach().cpu().diagonal(0, -2, -1) == 0).flatten(0, -2).any(0).numpy()
    exact[[*parameterisation.stationary, *parameterisation.diffuse]] = False
    if exact[parameterisation.dependence["m0"].row.tolist()].any():
        return (
            "The cause is the estimated first state, m0, which can match the first cells. "
            "Declare P0 as `diffuse` with m0 left out, or fix P0 above zero."
        )
    if exact.any() and parameterisation.initial_time == 1:
        return (
            "The cause is the first state: with `initial_time` 1 and a zero in P0, only R gives "
            "the first row any variance. Use `initial_time` 0, or fix P0 above zero."
        )
    return None


def magnitudes(likelihood: Likelihood, problems: Tensor, values: Tensor) -> Tensor:
    """Values (problems, size) as multiples of the size that the data suggest; 0 where unknown."""
    parameterisation, summary = likelihood.parameterisation, summarise(likelihood, problems)
    spread, level = summary.variance, summary.variance + summary.mean.square()
    state, state_level = (
        state_scales(parameterisation, summary._replace(noise=x)) for x in (spread, level)
    )
    one = torch.ones_like(state[:, :1])
    squares = {  # of an entry: one factor for its row, and one for its column
        "A": (state, 1 / state),
        "C": (level, 1 / state),
        "Q": (state_level, state_level),
        "P0": (state_level, state_level),
        "drift": (state_level, one),
        "m0": (state_level, one),
        "offset": (level, one),
    }
    sizes = torch.zeros_like(values)
    for key, (rows, columns) in squares.items():
        terms = parameterisation.dependence[key]
        each = (rows[:, terms.row] * columns[:, terms.column]).sqrt()
        sizes.index_add_(1, terms.parameter, parameterisation.parameter_scales(key, each))
    return values.abs() / sizes.where((sizes > 0) & ~parameterisation.nonlinear, math.inf)


def running_off(parameterisation: Parameterisation, values: Tensor, multiples: Tensor) -> str:
    """The words for the largest of one problem's `magnitudes`."""
    k = int(multiples.argmax())
    return (
        f"`{parameterisation.names[k]}` has run off to {float(values[k]):.3g}, about "
        f"{float(multiples[k]):.2g} times the size that the data suggest, where the likelihood "
        "hardly depends on it. Give it bounds, or fix it."
    )
