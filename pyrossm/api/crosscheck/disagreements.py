"""Where the methods disagree about a parameter, and the likeliest reason."""

from typing import NamedTuple

import numpy as np

from pyrossm.inference.options import BY_NUTS

FAR = 0.5  # between a maximum and a posterior mean, in posterior standard deviations
_SHIFTED, _NARROW = 0.25, 0.8  # SVI's mean and spread against those of NUTS
_ELSEWHERE = 3.0  # SVI's mean, in standard deviations from that of NUTS
_APART = 0.1  # between two maxima, in standard errors
_SPLIT_R_HAT = 1.1
_TWO_HUMPS = 1.5  # kurtosis less squared skewness is 1 for two points, and 1.8 for a uniform
_LINKED, _SKEWED = 0.3, 0.5  # a correlation, and a skewness
_TIGHTER = 2.0  # a standard error over the posterior's deviation
_MOST_NAMES = 6

REASONS = {
    "boundary": "The likely cause is a boundary: the maximum lies on the edge of what is allowed, "
    "and a posterior mean never does. Standard errors fail there; quote the posterior interval or "
    "`profile`.",
    "tied to a boundary": "The likely cause is that they move with a parameter whose maximum is on "
    "a boundary.",
    "not identified": "The likely cause is that the data do not identify them: many values fit "
    "equally well, and only a prior chooses among those. Fix or tie some of them.",
    "several modes": "The likely cause is several modes, which no single estimate describes. "
    "Use more `starts`, and simplify the model or choose a mode with a prior.",
    "unfinished": "The likely cause is that one of them stopped before it converged.",
    "prior": "The likely cause is the prior, which EM and MLE ignore. Check in `priors` that it "
    "says what you mean.",
    "skew": "The likely cause is skew: the posterior is lopsided, in these or in parameters that "
    "move with them, so its mean lies away from its peak. Both are right; prefer the posterior "
    "interval to a symmetric one.",
    "narrow SVI": "The likely cause is SVI's narrow spread: a normal guide, above all a mean-field "
    "one, misses correlations and tails. Take intervals from NUTS.",
    "SVI's shape": "The likely cause is skew or a tail that SVI's normal guide cannot follow. "
    "Trust NUTS.",
    "sampling error": "Both sample one posterior, so the likely cause is Monte Carlo error, which "
    "a heavy tail makes large. Raise `draws`; a difference that stays is a fault.",
    "guides differ": "The likely cause is that the posterior is far from normal, so each guide "
    "settles on another compromise. Trust NUTS.",
}


class PointEstimate(NamedTuple):
    """A point estimate. Arrays here and below have a last dimension for the parameters."""

    method: str
    values: np.ndarray
    errors: np.ndarray  # NaN where there is none
    notes: np.ndarray  # as in a summary
    objective_value: float
    converged: bool


class Draws(NamedTuple):
    """A posterior."""

    method: str
    draws: np.ndarray
    r_hat: np.ndarray
    objective_value: float  # the highest log-likelihood of a draw

    @property
    def mean(self) -> np.ndarray:
        return self.draws.mean(0)

    @property
    def sd(self) -> np.ndarray:
        return self.draws.std(0, ddof=1)

    @property
    def scores(self) -> np.ndarray:
        return (self.draws - self.mean) / self.sd

    @property
    def split(self) -> np.ndarray:
        """Whether the chains sit in different modes, or move between two."""
        third, fourth = ((self.scores**power).mean(0) for power in (3, 4))
        return (self.r_hat > _SPLIT_R_HAT) | (fourth - third**2 < _TWO_HUMPS)


class Dispute(NamedTuple):
    """Between two methods."""

    causes: np.ndarray  # a key of REASONS, or empty where they agree
    sizes: np.ndarray  # how far apart, for putting the worst first
    opening: str  # with a place for the parameters
    details: list[str]

    def findings(self, names: list[str]) -> list[str]:
        out = []
        for cause, reason in REASONS.items():
            at = np.flatnonzero(self.causes == cause)
            at = at[np.argsort(-self.sizes[at], kind="stable")]
            if len(at):
                listed = ", ".join(f"{names[k]} ({self.details[k]})" for k in at[:_MOST_NAMES])
                listed += f" and {len(at) - _MOST_NAMES} more" * (len(at) > _MOST_NAMES)
                out.append(f"{self.opening} {listed}. {reason}")
        return out


def _first(wanted: np.ndarray, cases: dict[str, np.ndarray | bool]) -> np.ndarray:
    """The first cause that applies, where one is wanted."""
    return np.select([wanted & mask for mask in cases.values()], list(cases), "")


def _against(one: np.ndarray, other: np.ndarray) -> list[str]:
    return [f"{a:.4g} against {b:.4g}" for a, b in zip(one, other, strict=True)]


def between_estimates(one: PointEstimate, other: PointEstimate, tolerance: float) -> Dispute:
    """Two searches for the same maximum. Log-likelihoods within `tolerance` count as equal."""
    size = np.maximum(abs(one.values), abs(other.values))
    unit = np.fmin(one.errors, other.errors)
    gap = abs(one.values - other.values) / np.where(unit > 0, unit, size / 10)
    level = abs(one.objective_value - other.objective_value) <= tolerance
    # Rounding alone can keep one search a hair's breadth from a bound.
    edge = (one.notes == "on boundary") | (other.notes == "on boundary")
    cases: dict[str, np.ndarray | bool] = {
        "unfinished": not (one.converged and other.converged),
        "not identified": level and bool((one.notes == "not identified").any()),
        "several modes": True,
    }
    opening = (
        f"{one.method.upper()} and {other.method.upper()} reach log-likelihoods of "
        f"{one.objective_value:.4f} and {other.objective_value:.4f}, and differ on"
    )
    causes = _first((gap > _APART) & ~(level & edge), cases)
    return Dispute(causes, gap, opening, _against(one.values, other.values))


def estimate_and_posterior(
    estimate: PointEstimate,
    sampled: Draws,
    maximum: np.ndarray | None,
    mode: np.ndarray | None,
    tolerance: float,
) -> Dispute:
    """Fits from the posterior mean end at the likelihood's `maximum` and the posterior's `mode`.

    So the way from the estimate to the mean has three legs: to `maximum`, if that is another one;
    to the mode, which is the prior's doing; and on to the mean, which is skew.
    """
    mean, sd, scores = sampled.mean, sampled.sd, sampled.scores
    maximum = estimate.values if maximum is None else maximum
    gap, edge = abs(estimate.values - mean) / sd, estimate.notes == "on boundary"
    linked = (abs(scores.T @ scores[:, edge]) / len(scores) > _LINKED).any(1)
    if mode is None:
        pulled = abs((scores**3).mean(0)) < _SKEWED
    else:
        pulled = abs(mode - maximum) > abs(mean - mode)
    tight = (estimate.errors > _TIGHTER * sd) & (estimate.notes == "")
    overtaken = (
        estimate.method != "map" and sampled.objective_value > estimate.objective_value + tolerance
    )
    cases: dict[str, np.ndarray | bool] = {
        "not identified": estimate.notes == "not identified",
        "unfinished": not estimate.converged,
        "several modes": overtaken
        | sampled.split
        | (abs(maximum - estimate.values) > gap * sd / 2),
        "boundary": edge,
        "prior": pulled | tight,
        "tied to a boundary": linked,
        "skew": True,
    }
    causes = _first((gap > FAR) | edge | tight | sampled.split, cases)
    opening = (
        f"{estimate.method.upper()}'s estimate and {sampled.method.upper()}'s posterior differ on"
    )
    details = [
        f"{pair} ± {x:.4g}" for pair, x in zip(_against(estimate.values, mean), sd, strict=True)
    ]
    return Dispute(causes, gap, opening, details)


def between_posteriors(one: Draws, best: Draws) -> Dispute:
    """A posterior against the most trusted one, which is by NUTS if either is."""
    gap, ratio = abs(one.mean - best.mean) / best.sd, one.sd / best.sd
    cases: dict[str, np.ndarray | bool] = {
        "several modes": best.split | (gap > _ELSEWHERE),
        "sampling error": one.method in BY_NUTS,
        "guides differ": best.method not in BY_NUTS,
        "narrow SVI": ratio < _NARROW,
        "SVI's shape": True,
    }
    causes = _first((gap > _SHIFTED) | (ratio < _NARROW) | (ratio > 1 / _NARROW), cases)
    details = [
        f"{a:.4g} ± {b:.4g} against {c:.4g} ± {d:.4g}"
        for a, b, c, d in zip(one.mean, one.sd, best.mean, best.sd, strict=True)
    ]
    opening = f"{one.method.upper()} and {best.method.upper()} differ on"
    return Dispute(causes, gap + abs(np.log(ratio)), opening, details)


def estimate_and_mode(estimate: PointEstimate, mode: PointEstimate) -> Dispute:
    """A maximum of the likelihood against MAP, where there are no draws to set it against."""
    gap = abs(estimate.values - mode.values) / np.fmin(estimate.errors, mode.errors)
    cases: dict[str, np.ndarray | bool] = {
        "not identified": estimate.notes == "not identified",
        "unfinished": not (estimate.converged and mode.converged),
        "boundary": estimate.notes == "on boundary",
        "prior": True,
    }
    opening = f"{estimate.method.upper()} and MAP differ on"
    return Dispute(_first(gap > FAR, cases), gap, opening, _against(estimate.values, mode.values))
