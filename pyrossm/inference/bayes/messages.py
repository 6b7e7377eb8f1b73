"""Why a run of NUTS or SVI cannot be trusted, in words. The cause is read from its stored draws."""

import math

import numpy as np

from pyrossm.inference.bayes.convergence import LEAST_OVERLAP, LEAST_SIZE, MOST_R_HAT
from pyrossm.inference.bayes.diagnostics import pareto_smooth, split_r_hat
from pyrossm.inference.bayes.nuts_trajectory import MAX_DEPTH
from pyrossm.inference.bayes.posterior import Posterior
from pyrossm.inference.bayes.svi_tails import POOR

_SETTLED, _APART = 1.05, 1.2
"""The R-hat of each chain alone, and of all together, when they are in different modes."""

_SIGNIFICANT = 3.0
"""In standard errors of the rank of a median."""


def sampling_message(status: str, posterior: Posterior, at: tuple[int, ...]) -> str:
    """Why the series at the position `at` of the batch did not converge, and what to do."""
    record = {
        key: x.movedim((0, 1), (len(at), len(at) + 1))[at] for key, x in posterior._record.items()
    }
    one = Posterior(posterior._model, posterior._data, posterior._pool, record)
    if status == "max_iter":
        return "The fit stopped at `max_iter` before it converged. Raise `max_iter`."
    if status == "poor_approximation":
        return _poor_approximation(one)
    return _divergent(one) if status == "divergent" else _not_mixed(one)


def _not_mixed(posterior: Posterior) -> str:
    r_hat, size = posterior.r_hat, posterior.ess.minimum(posterior.ess_tail).nan_to_num(0)
    if r_hat.isnan().all():
        return "The chains are too short to tell whether they have mixed. Raise `draws`."
    if (r_hat > MOST_R_HAT).any():
        k = int(r_hat.nan_to_num(0, math.inf).argmax())
        found = f"an R-hat of {r_hat[k]:.3f}, and at most {MOST_R_HAT} is allowed"
    else:
        k = int(size.argmin())
        found = f"{int(size[k])} effective draws, and {LEAST_SIZE} are needed"
    text = f"The chains have not mixed: `{posterior.names[k]}` has {found}."
    if (posterior._record["n_steps"] >= 2**MAX_DEPTH - 1).double().mean() > 0.1:
        return (
            f"{text} The trajectories are cut before they cross the posterior, which is a long "
            "ridge. Fix that parameter, or give it a narrower prior."
        )
    if r_hat[k] > _APART and (split_r_hat(posterior.values[..., k].T[None]) < _SETTLED).all():
        return f"{text} They have settled in different modes. Keep one with bounds or a prior."
    return f"{text} Raise `draws` and `warmup`."


def _divergent(posterior: Posterior) -> str:
    """Names the parameter in whose tail the divergent trajectories gather."""
    values, diverging = posterior.values.flatten(0, 1), posterior._record["diverging"].flatten() > 0
    count = int(diverging.sum())
    text = f"{count} of NUTS's {len(values)} trajectories diverged"
    middle = values[diverging].median(0).values
    offsets = (middle - values).sign().mean(0) / 2  # its rank among the draws, from -1/2 to 1/2
    k = int(offsets.abs().argmax())
    if offsets[k].abs() < min(0.45, max(0.2, _SIGNIFICANT / 2 / math.sqrt(count))):
        return (
            f"{text}, so the draws may miss part of the posterior. They gather in no parameter's "
            "tail. Raise `warmup`, which tunes the step size."
        )
    side = "high" if offsets[k] > 0 else "low"
    return (
        f"{text}, mostly where `{posterior.names[k]}` is {side}, near {middle[k]:.3g}, so the "
        "draws may miss that part of the posterior. Give it a more informative prior."
    )


def _poor_approximation(posterior: Posterior) -> str:
    weights, k = pareto_smooth(posterior._record["log_ratio"][0])
    worth = 1 / np.exp(2 * weights).sum()
    if k == np.inf or not np.isfinite(worth):
        found = "its draws cannot be weighted to the posterior"
    elif worth < LEAST_OVERLAP * len(weights):
        found = f"weighted to the posterior, its {len(weights)} draws are worth {worth:.0f}"
    else:
        found = f"a standard deviation, named in `warnings`, is under {POOR} of the posterior's"
    return f"SVI stopped by itself, but its guide is poor: {found}. Use NUTS."
