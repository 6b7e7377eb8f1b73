"""Fits to the same data, in order of merit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyrossm.analysis.evidence.cross_validation import error_of_sum
from pyrossm.analysis.text import plain_list, tabulate
from pyrossm.api.result import Fit
from pyrossm.api.scorecards import (
    HELD_OUT,
    INFORMATION,
    Card,
    check_criteria,
    identity,
    incomparable,
    other_times,
    scorecard,
    unit_shifts,
)
from pyrossm.errors import ConfigError, DataError
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.options import whole_number

_MOST_ROWS, _MOST_NAMES, _MOST_ROUNDS = 60, 6, 5000
_CLOSE = 2.0  # in AIC, and in standard errors
_SHIFTED = (
    "The diffuse states of these fits are on different scales, which shifts each log-likelihood. "
    "The criteria here use {} instead, which has no such shift, so they "
    "differ from each fit's own. `loo` and `lfo` need no such correction."
)
_RECOUNTED = (
    "The criteria here count ARIMA's differences as parameters, as they do the other fits' diffuse "
    "states, so they differ from its own."
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Print it, or read its parts. Fits are in order, best first, then any without a score.

    Attributes:
        by: the criterion of `rank`, `difference`, `difference_error` and `weight`.
        columns: the table as plain lists, with None where there is no value.
    """

    by: str
    columns: dict[str, list[Any]]
    warnings: list[str]

    @property
    def names(self) -> list[Any]:
        return self.columns["name"]

    @property
    def best(self) -> Any:
        """The name of the best fit, or None if none has a score."""
        return self.names[0] if self.columns["rank"][0] else None

    @property
    def table(self) -> Any:
        """A pandas DataFrame, indexed by name."""
        import pandas as pd

        return pd.DataFrame(self.columns).set_index("name")

    def __repr__(self) -> str:
        def shown(name: str, x: Any) -> Any:
            return round(x, 3 if name == "weight" else 2) if isinstance(x, float) else x

        columns = {
            name: values if name == "name" else [shown(name, x) for x in values]
            for name, values in self.columns.items()
        }
        head = f"Ranked by {self.by}: {'lower' if self.by in INFORMATION else 'higher'} is better"
        parts = head, tabulate(columns, _MOST_ROWS), "\n".join(self.warnings)
        return "\n\n".join(filter(None, parts))


def _require_comparable(cards: Mapping[Any, Card]) -> None:
    (first, one), *rest = cards.items()
    for name, other in rest:
        if reason := incomparable(one, other):
            raise DataError(f"`{first}` and `{name}` cannot be compared: {reason}.")


def _stacking(densities: np.ndarray) -> np.ndarray:
    """The weights of the mixture of (models, rows) that predicts best (Yao et al., 2018), by EM."""
    shares = np.exp(densities - densities.max(0))
    weights = np.full(len(shares), 1 / len(shares))
    for _ in range(_MOST_ROUNDS):
        gradient = shares @ (1 / (weights @ shares)) / shares.shape[1]
        weights = weights * gradient
        # By concavity this bounds what the total log density can still gain.
        if (gradient.max() - 1) * shares.shape[1] < 1e-4:
            break
    return weights


class _Scores:
    """One criterion for all the fits, with NaN for those that lack it."""

    def __init__(self, cards: Sequence[Card], criterion: str) -> None:
        scores = [card["scores"].get(criterion, {}) for card in cards]
        self.criterion, self.warnings = criterion, []
        differenced = ["counting_diffuse" in score for score in scores]
        if any(differenced) and not all(differenced):
            scores = [x | {"value": x.get("counting_diffuse", x.get("value"))} for x in scores]
            self.warnings.append(_RECOUNTED)
        self.values, self.errors = (
            np.array([score.get(key) for score in scores], float) for key in ("value", "error")
        )
        if criterion not in HELD_OUT and (found := unit_shifts(cards)) is not None:
            shifts, likelihood = found
            self.values += shifts * (-2 if criterion in INFORMATION else 1)
            self.warnings.append(_SHIFTED.format(likelihood))
        self.known = np.flatnonzero(np.isfinite(self.values))
        self.rows: np.ndarray | None = None
        if criterion in HELD_OUT and len(self.known):
            rows = np.array([scores[k]["pointwise"] for k in self.known], float)
            scored = np.isfinite(rows)
            self.rows = rows[:, scored.all(0)]
            self.values[self.known] = self.rows.sum(1)
            self.errors[self.known] = [error_of_sum(own) for own in self.rows]
            if lost := int(scored.any(0).sum() - scored.all(0).sum()):
                self.warnings = [f"`{criterion}` leaves out {lost:,} rows that not all can score."]

    def against_best(self) -> dict[str, np.ndarray]:
        """How far each fit is behind the best, the standard error of that, and its weight."""
        gap, error, weight = np.full((3, len(self.values)), math.nan)
        if len(known := self.known):
            loss = self.values[known] * (1 if self.criterion in INFORMATION else -1)
            best = int(loss.argmin())
            gap[known] = loss - loss[best]
            if self.rows is None:
                odds = np.exp(-gap[known] / (2 if self.criterion in INFORMATION else 1))
                weight[known] = odds / odds.sum()
                error = np.hypot(self.errors, self.errors[known[best]])
                error[known[best]] *= 0
            else:
                weight[known] = _stacking(self.rows)
                error[known] = [error_of_sum(own - self.rows[best]) for own in self.rows]
        errors = {} if self.criterion in INFORMATION else {"difference_error": error}
        return {"difference": gap, **errors, "weight": weight}

    def columns(self) -> dict[str, np.ndarray]:
        errors = {} if self.criterion in INFORMATION else {f"{self.criterion}_error": self.errors}
        return {self.criterion: self.values, **errors}


def _listed(names: Sequence[Any]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
    return ", ".join(f"`{name}`" for name in names[:_MOST_NAMES]) + more


def _warnings(cards: Mapping[Any, Card], columns: dict[str, list[Any]], by: str) -> list[str]:
    names, out = columns["name"], []
    errors = columns.get("difference_error", [1.0] * len(names))
    close = [
        name
        for name, gap, error in list(zip(names, columns["difference"], errors, strict=True))[1:]
        if gap is not None and gap <= _CLOSE * max(error or 0, 0.5 * (by == "evidence"))
    ]
    if close:
        out.append(f"By {by}, `{names[0]}` is not clearly better than {_listed(close)}.")
    timed = [name for name in names if "spacing" in cards[name]]
    if moved := [name for name in timed if other_times(cards[timed[0]], cards[name])]:
        out.append(
            f"`{timed[0]}` has other times for the same rows than {_listed(moved)}, so the ranking "
            "is of the times as well as the models."
        )
    whose: dict[str, list[Any]] = {}
    for name in names:
        for warning in cards[name]["warnings"]:
            whose.setdefault(warning, []).append(name)
    return out + [f"{_listed(own)}: {warning}" for warning, own in whose.items()]


def rank(cards: Mapping[Any, Card], by: str | None = None) -> Comparison:
    """Order scorecards by a criterion that they hold: their first, unless `by` names another."""
    _require_comparable(cards)
    each = list(cards.values())
    criteria = list(dict.fromkeys(name for card in each for name in card["criteria"]))
    by = criteria[0] if by is None else check_criteria([by])[0]
    if by not in criteria:
        raise ConfigError(f"`by` is `{by}`, but the fits were scored by {', '.join(criteria)}.")
    scores = [_Scores(each, name) for name in dict.fromkeys([by, *criteria])]
    numbers = scores[0].columns() | scores[0].against_best()
    for other in scores[1:]:
        numbers |= other.columns()
    order, names = np.argsort(numbers["difference"], kind="stable").tolist(), list(cards)
    columns = {
        "name": [names[k] for k in order],
        "rank": [k + 1 if k < len(scores[0].known) else None for k in range(len(order))],
        **{key: plain_list(own[order]) for key, own in numbers.items()},
        **{key: [each[k][key] for k in order] for key in ("log_likelihood", "n_params", "method")},
    }
    own = list(dict.fromkeys(warning for score in scores for warning in score.warnings))
    return Comparison(by, columns, _warnings(cards, columns, by) + own)


@cpu_by_default
def compare(
    fits: Mapping[Any, Fit],
    by: str | None = None,
    *,
    criteria: str | Sequence[str] | None = None,
    seed: int | None = 0,
) -> Comparison:
    """Rank fits to the same data, with their differences and weights.

    Fits to different data, or whose likelihoods are on different scales, are refused by name. The
    scores of a batch of independent fits add up.

    Args:
        fits: by name.
        by: the criterion that orders them; by default the first of `criteria`.
        criteria: any of `aic`, `aicc`, `bic`, `evidence`, `loo` and `lfo`. The default is `loo` and
            `evidence` if every fit has a posterior, and otherwise `aicc`, `aic` and `bic`.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ConfigError("`compare` needs fits by name, such as {'level': fit1, 'trend': fit2}.")
    for name, fit in fits.items():
        if not isinstance(fit, Estimate):
            raise ConfigError(
                f"`{name}` is a {type(fit).__name__}, but `compare` needs results of `pyrossm.fit`."
            )
    if seed is not None:
        whole_number("seed", seed, 0)
    if criteria is None:
        sampled = all(fit.posterior is not None for fit in fits.values())
        criteria = ("loo", "evidence") if sampled else ("aicc", "aic", "bic")
    wanted = check_criteria([by] * (by is not None) + check_criteria(criteria))
    _require_comparable({name: identity(fit, wanted) for name, fit in fits.items()})
    return rank({name: scorecard(fit, wanted, seed) for name, fit in fits.items()})
