"""A fit's scores as plain values, so that fits can be ranked long after they are gone."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.analysis import uncertainty
from pyrossm.analysis.evidence.marginal_likelihood import log_evidence
from pyrossm.analysis.options import one_of
from pyrossm.analysis.prediction.over_draws import OverDraws, batch_of
from pyrossm.analysis.text import plain_list
from pyrossm.analysis.uncertainty.problems import NO_ESTIMATE
from pyrossm.api.result import Fit
from pyrossm.errors import ConfigError, PyroSSMError
from pyrossm.kalman import Data, System
from pyrossm.kalman.diffuse_rank import log_volume
from pyrossm.model.data.gaps import gaps_of
from pyrossm.model.interface import is_differenced, parameterisation_of

INFORMATION, HELD_OUT = ("aic", "aicc", "bic"), ("loo", "lfo")
CRITERIA = (*INFORMATION, "evidence", *HELD_OUT)

_SAME_VOLUME, _SAME_SPACING = 1e-3, 1e-4

Card = dict[str, Any]


def check_criteria(criteria: Any) -> list[str]:
    names = list(criteria) if isinstance(criteria, list | tuple) else [criteria]
    if not names:
        raise ConfigError(f"`criteria` is empty. Choose from: {', '.join(CRITERIA)}.")
    return list(dict.fromkeys(one_of("criterion", name, CRITERIA) for name in names))


def _fingerprint(fit: Fit) -> str:
    """Of the observed cells and their places. The order of the columns does not matter."""
    y = fit.data.y.detach().cpu().double().expand(*batch_of(fit), -1, -1).numpy()
    digests = []
    for column in np.moveaxis(y, -1, 0):
        seen = ~np.isnan(column)
        # Adding zero makes -0.0 and 0.0 the same bytes.
        content = (column[seen] + 0.0).tobytes() + np.packbits(seen).tobytes()
        digests.append(hashlib.sha256(content).digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()[:24]


def _spacing(fit: Fit) -> list[float] | None:
    """In continuous time, a few sums that tell the times apart, whatever their origin and unit."""
    if (unit := parameterisation_of(fit.model).context.time_unit) is None:
        return None
    gaps = gaps_of(fit.data, unit)[..., 1:].expand(*batch_of(fit), -1).flatten().numpy()
    weights = np.random.default_rng(0).standard_normal((3, len(gaps)))
    return (weights @ gaps / (np.linalg.norm(gaps) or 1)).tolist()


def other_times(one: Card, other: Card) -> bool:
    """Whether two fits in continuous time put the same rows at different times."""
    first, second = one.get("spacing", []), other.get("spacing", [])
    return bool(first and second) and not np.allclose(first, second, 0, _SAME_SPACING)


def _exact_cells(fit: Fit) -> int:
    """How many cells the likelihood leaves out because the model predicts them exactly."""
    if np.isin(np.asarray(fit.status), NO_ESTIMATE).any():
        return 0
    engine = fit._resources.engine
    [counts] = OverDraws(fit).map(
        lambda system, data, _: [
            kalman.statistics(system._replace(wanted=kalman.Wanted()), data, engine).degenerate
        ],
        "Comparing fits",
    )
    return int(counts.sum())


def _diffuse_start(fit: Fit) -> tuple[int, dict[str, float | None] | None]:
    """How many diffuse directions the data determine, and how their units enter the likelihood.

    `all` is the log volume that they span in the observed cells. `first` is that in as many of the
    first cells as there are diffuse states, or None unless those cells determine them.
    `fades` is whether their effect on y may die away or explode.
    """
    count = len(parameterisation_of(fit.model).diffuse)
    if not count or np.isin(np.asarray(fit.status), NO_ESTIMATE).any():
        return count, None
    over_draws = OverDraws(fit)

    def compute(system: System, data: Data, _: Tensor) -> list[Tensor]:
        scales = (data.y - data.y.nanmean(1, keepdim=True)).square().nanmean(1)
        scales = scales.where(scales > 0, 1)
        late = (~data.y.isnan()).flatten(1).cumsum(1).view_as(data.y) > count
        head = data._replace(y=data.y.masked_fill(late, math.nan))
        return [
            x for own in (data, head) for x in log_volume(system, own, scales, over_draws.engine)
        ]

    whole, found, first, early = over_draws.map(compute, "Comparing fits")
    volumes = {"all": _finite(_total(whole)), "first": _finite(_total(first))}
    volumes["fades"] = bool(parameterisation_of(fit.model).restart)
    return int(found.max()), volumes | ({} if (early == count).all() else {"first": None})


def unit_shifts(cards: Sequence[Card]) -> tuple[np.ndarray, str] | None:
    """What frees each log-likelihood of the diffuse states' units if need be, and what it gives.

    There is no need where the fits agree in `first`: their likelihoods then differ as the densities
    of the later cells given the first ones do. The marginal likelihood does not single out those
    cells, but it favours unit roots by a multiple of log T, so it is unfair to a fit that fades.
    """
    whole, first, fades = (
        np.array([(card.get("diffuse_volumes") or {}).get(key) for card in cards], float)
        for key in ("all", "first", "fades")
    )
    known = np.isfinite(whole)
    if not known.any() or any(np.ptp(x[known]) < _SAME_VOLUME for x in (whole, first)):
        return None
    if (fades == 1).any() and np.isfinite(first[known]).all():
        return np.where(known, first, 0), "the likelihood given the first cells"
    return np.where(known, whole, 0), "the marginal likelihood"


def identity(fit: Fit, criteria: Sequence[str]) -> Card:
    """What decides whether two fits are comparable. Held-out densities are proper under any
    start, so a diffuse one matters only to the criteria that use the likelihood."""
    data, diffuse, exact, volumes = _fingerprint(fit), 0, 0, None
    if set(criteria) - set(HELD_OUT):
        (diffuse, volumes), exact = _diffuse_start(fit), _exact_cells(fit)
    return {
        "kind": f"{data}-{diffuse}-{exact}",
        "data": data,
        "transform": list(fit.transform.names),
        "precision": str(fit.data.y.dtype).removeprefix("torch."),
        "n_obs": int(_total(fit.n_obs)),
        "n_diffuse": diffuse,
        "n_exact": exact,
        "diffuse_volumes": volumes,
    }


def incomparable(one: Card, other: Card) -> str:
    """Why two fits cannot be ranked together, or no text if they can."""

    def both(key: str) -> str:
        words = (card[key] for card in (one, other))
        return " against ".join(
            (" then ".join(x) or "none") if isinstance(x, list) else str(x) for x in words
        )

    if one["data"] != other["data"]:
        clues = {"transform": "transforms", "n_obs": "observed cells", "precision": "precision"}
        differing = [
            f"{word}: {both(key)}" for key, word in clues.items() if one[key] != other[key]
        ]
        clue = differing[0] if differing else "the values differ"
        return f"they were fitted to different data ({clue}). Fit both to the same y"
    if one["n_diffuse"] != other["n_diffuse"]:
        how = (
            "they have different numbers of diffuse states"
            if one["n_diffuse"] and other["n_diffuse"]
            else "one start is diffuse and the other is proper"
        )
        return (
            f"{how} ({both('n_diffuse')} diffuse), so their likelihoods are on different scales. "
            "Give them the same P0 or differences, or use only the criteria `loo` and `lfo`"
        )
    if one["n_exact"] != other["n_exact"]:
        return (
            f"their likelihoods leave out different numbers of exactly predicted cells "
            f"({both('n_exact')}). Give R a lower bound, or use only the criteria `loo` and `lfo`"
        )
    return ""


def _total(x: Any) -> float:
    return float(torch.as_tensor(x, dtype=torch.float64).sum())


def _finite(x: float) -> float | None:
    return x if math.isfinite(x) else None


def _score(fit: Fit, criterion: str, seed: int | None) -> tuple[dict[str, Any], list[str]]:
    if criterion in INFORMATION:
        value, warnings = _total(uncertainty.criteria(fit)[criterion]), []
        if fit.method not in ("em", "mle"):
            warnings = ["AIC, AICc and BIC use the likelihood at the estimates, not its maximum."]
        if value == math.inf:
            warnings.append("There are too few observed cells for AICc.")
        score = {"value": _finite(value)}
        if is_differenced(fit.model):
            score["counting_diffuse"] = _finite(_total(uncertainty.criteria(fit, True)[criterion]))
        return score, warnings
    if criterion == "evidence":
        value, error, _, warnings = log_evidence(fit, seed=seed)
        return {
            "value": _finite(_total(value)),
            "error": _finite(_total(error**2) ** 0.5),
        }, warnings
    found = fit.loo() if criterion == "loo" else fit.lfo(seed=seed)
    pointwise = plain_list(found.pointwise.flatten())
    held_out = {"value": found.value, "error": _finite(found.error), "pointwise": pointwise}
    return held_out, found.warnings


def scorecard(fit: Fit, criteria: Sequence[str] = INFORMATION, seed: int | None = 0) -> Card:
    """The scores of a fit, summed over the series of a batch, in values that JSON can hold.

    `kind` is equal exactly when two fits are comparable. A score that cannot be computed has the
    value None, and `warnings` says why.
    """
    criteria, statuses = check_criteria(criteria), np.ravel(fit.status).tolist()
    scores: dict[str, Any] = {name: {"value": None} for name in criteria}
    warnings = []
    if failed := sorted(set(statuses) & set(NO_ESTIMATE)):
        warnings.append(f"There is no estimate to score: the status is {', '.join(failed)}.")
    elif unfinished := sorted(set(statuses) - {"converged"}):
        warnings.append(f"The fit did not converge: its status is {', '.join(unfinished)}.")
    for name in () if failed else criteria:
        try:
            scores[name], own = _score(fit, name, seed)
        except PyroSSMError as error:
            own = [f"`{name}` cannot be computed. {error}"]
        warnings += own
    spacing = {} if (sums := _spacing(fit)) is None else {"spacing": sums}
    return (
        identity(fit, criteria)
        | spacing
        | {
            "method": fit.method,
            "log_likelihood": _finite(_total(fit.log_likelihood)),
            "n_params": fit.n_params * len(statuses),
            "criteria": criteria,
            "scores": scores,
            "warnings": list(dict.fromkeys(warnings)),
        }
    )
