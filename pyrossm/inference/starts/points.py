"""Starting values: guesses, overruled by what the user or the family gave, made feasible."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.objective import Likelihood, Point
from pyrossm.inference.optimise.common_scale import has_one_ratio
from pyrossm.inference.optimise.mean_parameters import solve_means
from pyrossm.inference.starts.computed import guess_computed
from pyrossm.inference.starts.data_summary import MOST_ROWS, Summary
from pyrossm.inference.starts.dynamics import lag_chains
from pyrossm.inference.starts.guesses import guess_values
from pyrossm.model.parameterisation.feasibility import make_feasible, with_named
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.search import Guess

_LARGE_BATCH = 100


def default_starts(
    parameterisation: Parameterisation, steps: int, problems: int = 1, wanted: int | None = None
) -> int:
    """Fewer starts where a pass is dear, and a quarter as many for a large batch.

    A family that knows where its rival maxima are says how many are `wanted`.
    """
    n, N = parameterisation.states, parameterisation.observed
    noise = 0 if parameterisation.declared["R"].diagonal_only else N * N
    work = steps * (n * n * (4 * n + N) + noise * (n + N))
    starts = 32 if work < 4e5 else 16 if work < 2e6 else 8 if work < 2e7 else 2
    starts = min(starts, 16) if n == N == 1 else starts
    starts = starts if wanted is None else min(wanted, 4 * starts)
    # Along one ratio, most starts cost a single pass.
    fewer = problems > _LARGE_BATCH and not has_one_ratio(parameterisation)
    return max(min(starts, 2), starts // 4) if fewer else starts


def is_autoregression(parameterisation: Parameterisation, y: Tensor) -> bool:
    """Whether y (..., T, 1) is regressed on its own lags, with no gap and no other noise. That
    likelihood has one maximum."""
    return _has_only_lags(parameterisation) and not y.isnan().any()


@lru_cache(maxsize=8)
def _has_only_lags(p: Parameterisation) -> bool:
    if p.observed > 1 or not p.is_linear or p.constraints or len(p.stationary) < p.states:
        return False
    if p.declared["R"].support().any() or not set(p.estimated) <= {"A", "Q", "drift", "offset"}:
        return False
    chains, (row, _, parameter) = lag_chains(p), p.dependence["A"].arrays()
    seen = np.flatnonzero(p.declared["C"].support()).tolist()
    distinct = len(set(parameter)) == len(row) and not {"drift", "offset"} <= set(p.estimated)
    return len(chains) == 1 and len(chains[0]) == p.states and seen == chains[0][:1] and distinct


def starting_point(
    likelihood: Likelihood,
    summary: Summary,
    problems: Tensor,
    preset: tuple[Tensor, Tensor],
    starts: int,
    seed: int,
    guess: Guess | None = None,
) -> Point:
    """`starts` consecutive members for each of `problems`.

    `preset` holds values (problems, size) and the mask of those that the first start must use.
    """
    parameterisation, (values, given) = likelihood.parameterisation, preset
    problem, data = problems.repeat_interleave(starts), likelihood.data
    if starts == 1 and given.all():
        return likelihood.at_values(make_feasible(parameterisation, values, ~given), problem)
    kept = given[:, None] & (torch.arange(starts, device=given.device) == 0)[:, None]
    if guess is not None:
        series, count = likelihood.series[problems], likelihood.series.numel()
        y, v = (x.expand(count, -1, -1)[series, :MOST_ROWS] for x in (data.y, data.v))
        named = guess(y.double(), v.double(), starts, seed)
        guessed = with_named(parameterisation, values[:, None], named)[0]
    elif parameterisation.is_linear:
        guessed = guess_values(parameterisation, summary, values, starts, seed)
    else:
        guessed = guess_computed(parameterisation, summary, values, kept, seed)
    values, kept = torch.where(kept, values[:, None], guessed).flatten(0, 1), kept.flatten(0, 1)
    point = likelihood.at_values(make_feasible(parameterisation, values, ~kept), problem)
    return solve_means(likelihood, point, kept)
