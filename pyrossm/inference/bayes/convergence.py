"""Whether a run of NUTS or SVI can be trusted, and what else its user should know.

NUTS is judged by R-hat, effective sizes and divergences (Vehtari and others 2021). SVI is judged by
Pareto-smoothed importance weights (Yao, Vehtari, Simpson and Gelman 2018) and by `svi_tails`.
"""

import numpy as np
from torch import Tensor

from pyrossm.inference.bayes.diagnostics import pareto_smooth
from pyrossm.inference.bayes.nuts_trajectory import MAX_DEPTH
from pyrossm.inference.bayes.posterior import Posterior
from pyrossm.inference.bayes.svi_tails import NARROW, POOR

MOST_R_HAT = 1.01
LEAST_SIZE = 400
MOST_DIVERGING = 0.002  # of the draws
MOST_K = 0.7
LEAST_OVERLAP = 0.1  # the effective share of SVI's draws once they are weighted to the posterior

_MOST_NAMES = 6
_HOPELESS_R_HAT = 1.1
_RIVAL = 4.0  # in log density


def mixed(posterior: Posterior) -> np.ndarray:
    """Whether each problem's chains pass the limits on R-hat and effective size, (*batch,)."""
    enough = posterior.ess.minimum(posterior.ess_tail) >= LEAST_SIZE
    return ((posterior.r_hat <= MOST_R_HAT) & enough).all(-1).numpy()


def worth_extending(posterior: Posterior) -> bool:
    """Whether some problem has not mixed, but looks as if more draws would do it."""
    return bool((~mixed(posterior) & (posterior.r_hat < _HOPELESS_R_HAT).all(-1).numpy()).any())


def judge_nuts(posterior: Posterior, capped: bool) -> tuple[np.ndarray, list[str]]:
    """The status (*batch,) of each problem, and warnings. `capped` if `max_iter` ended the run."""
    record = posterior._record
    divergent = record["diverging"].double().mean((0, 1)).numpy() > MOST_DIVERGING
    status = np.where(mixed(posterior), "converged", "max_iter" if capped else "not_mixed")
    warnings = []
    if not mixed(posterior).all() and not posterior.r_hat.isnan().all():
        worst = posterior.r_hat.nan_to_num(0).view(-1, len(posterior.names)).amax(0)
        names = [posterior.names[k] for k in worst.argsort(descending=True)[:3].tolist()]
        warnings.append(f"The chains agree least on {', '.join(names)}.")
    if count := int(record["diverging"].sum()):
        warnings.append(f"{count} of {record['diverging'].numel()} trajectories diverged.")
    if (share := (record["n_steps"] >= 2**MAX_DEPTH - 1).double().mean()) > 0.01:
        warnings.append(
            f"{share:.0%} of the trajectories were cut at {2**MAX_DEPTH - 1} steps. Some "
            "parameters may be identified only by their priors."
        )
    return np.where(divergent & (status != "max_iter"), "divergent", status), warnings


def judge_svi(
    posterior: Posterior, converged: np.ndarray, shares: np.ndarray, maxima: Tensor
) -> tuple[np.ndarray, list[str]]:
    """The status (*batch,) of each problem, and warnings. `shares` (*batch, size) are the guide's
    standard deviations over the posterior's, or NaN.

    A high Pareto k alone is common in a close guide. It is poor only if the weights collapse, or if
    a standard deviation is far too small.
    """
    weights, k = pareto_smooth(posterior._record["log_ratio"][0])
    overlap = 1 / (len(weights) * np.exp(2 * weights).sum(0))
    poor = ~(overlap >= LEAST_OVERLAP) | (k == np.inf)
    # Importance sampling from a guide that is poor already gives no figure worth quoting.
    shares = np.where(poor[..., None] | np.isnan(shares), 1, shares)
    # A rival mode has a warning of its own, and NUTS would leave it out just the same.
    poor |= (shares.min(-1) < POOR) & ~_has_rival(maxima).numpy()
    status = np.where(converged, np.where(poor, "poor_approximation", "converged"), "max_iter")
    warnings = _too_narrow(shares.reshape(-1, shares.shape[-1]), posterior.names)
    if (k > MOST_K).any():
        among = f" for {(k > MOST_K).sum()} of the series" if k.size > 1 else ""
        warnings.append(
            f"Pareto k is above {MOST_K}{among}: the guide misses some of the posterior's tails, "
            "so its intervals may be too narrow, or too wide for a variance near zero. NUTS has "
            "no such error."
        )
    return status, warnings


def _too_narrow(shares: np.ndarray, names: list[str]) -> list[str]:
    """The warning, if any, for `shares` (problems, size)."""
    least, count = shares.min(0), (shares < NARROW).any(1).sum()
    at = [k for k in least.argsort() if least[k] < NARROW]
    listed = ", ".join(f"{names[k]} ({least[k]:.2f})" for k in at[:_MOST_NAMES])
    listed += f" and {len(at) - _MOST_NAMES} more" * (len(at) > _MOST_NAMES)
    among = f" for {count} of the series" * (len(shares) > 1)
    return [
        f"The guide is too narrow{among}. Importance sampling puts its standard deviation at this "
        f"share of the posterior's: {listed}. Take these spreads and intervals from NUTS."
    ] * bool(at)


def _has_rival(maxima: Tensor) -> Tensor:
    return (maxima[..., :1] - maxima[..., 1:2] < _RIVAL).any(-1).cpu()


def rival_modes(maxima: Tensor) -> list[str]:
    """A warning if any problem's two highest `maxima` (*batch, k) are close in log density."""
    if not _has_rival(maxima).any():
        return []
    return [
        "The posterior has another mode of similar height. The draws start around the highest "
        "and may never visit the other."
    ]
