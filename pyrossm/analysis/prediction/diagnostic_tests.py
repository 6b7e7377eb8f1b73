"""Tests of the innovations, and flags for outliers and breaks."""

import math
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
from torch import Tensor

from pyrossm.analysis.prediction.residual_series import Residuals, residuals
from pyrossm.analysis.prediction.whiteness import jarque_bera, ljung_box, variance_ratio
from pyrossm.analysis.uncertainty.problems import NO_ESTIMATE, unfitted
from pyrossm.errors import ConfigError
from pyrossm.inference.result import Estimate
from pyrossm.model.labels.results import Labels
from pyrossm.model.options import check_level, whole_number

FEWEST = 8
"""The number of innovations below which a column is not tested."""
_FINDINGS = {
    "autocorrelation": "are autocorrelated",
    "normality": "are not normal",
    "changing_variance": "change in variance",
}
_NAMED = 5


@dataclass(eq=False, repr=False)
class Diagnostics:
    """What the residuals say about a model.

    Attributes:
        tests: a table of the `statistic`, `p_value` and `count` of each test of each column.
        flags: a table of the outliers and breaks, strongest first.
        messages: the findings in words; empty if there are none.
    """

    tests: Any
    flags: Any
    messages: list[str]
    _residuals: Residuals

    def __repr__(self) -> str:
        return "\n".join([repr(self.tests), *(self.messages or ["Nothing stands out."])])


def diagnostics(
    fit: Estimate, *, lags: int | None = None, level: float = 0.95, threshold: float | None = None
) -> Diagnostics:
    """Test each column's standardised innovations, and flag outliers and breaks.

    `Fit.diagnostics` documents the rest.
    """
    import pandas as pd

    alpha, found = 1 - check_level(level), residuals(fit)
    labels, states = found._over_draws.labels, found._over_draws.state_labels
    if lags is not None and whole_number("lags", lags, 1) >= labels.rows:
        raise ConfigError(f"`lags` is {lags}, but the data have only {labels.rows} rows.")
    if threshold is not None and not (isinstance(threshold, Real) and float(threshold) > 0):
        raise ConfigError(f"`threshold` is {threshold!r:.40}: it must be a number above zero.")
    void = unfitted(fit, NO_ESTIMATE) & bool(fit.batch_shape)

    def of(key: str) -> Tensor:
        return found._tensor(key).masked_fill(void[..., None, None], math.nan)

    tests = _tests(_columns(of("innovations")), labels, lags)
    kinds = (("outlier", "observation", labels), ("break", "state", states))
    flags = pd.concat([_flags(kind, of(key), own, threshold) for kind, key, own in kinds])
    flags = flags.sort_values("statistic", key=lambda x: -x.abs(), ignore_index=True)
    tested = ~void.expand(labels.batch).cpu().numpy().repeat(len(tests) // math.prod(labels.batch))
    messages = _messages(tests[tested], flags, alpha)
    if void.any():
        messages.append(f"Not tested, for want of an estimate: {int(void.sum()):,} of the series.")
    return Diagnostics(tests, flags, messages, found)


def _columns(values: Tensor) -> np.ndarray:
    """(..., T, N) as one row for each column of each series."""
    return values.mT.reshape(-1, values.shape[-2]).double().cpu().numpy()


def _tests(z: np.ndarray, labels: Labels, lags: int | None) -> Any:
    import pandas as pd

    count = np.isfinite(z).sum(1)
    each = np.clip(count // 5, 1, 10) if lags is None else np.full(len(z), lags)
    with np.errstate(invalid="ignore", divide="ignore"):
        found = np.array([ljung_box(z, each), jarque_bera(z), variance_ratio(z)])
    found[:, :, count < FEWEST] = np.nan
    levels = {"series": labels.series_names()} if labels.batch else {}
    levels |= {"name": labels.names, "test": tuple(_FINDINGS)}  # type: ignore[dict-item]
    statistic, p_value = found.transpose(1, 2, 0).reshape(2, -1)
    return pd.DataFrame(
        {"statistic": statistic, "p_value": p_value, "count": count.repeat(len(_FINDINGS))},
        pd.MultiIndex.from_product(list(levels.values()), names=list(levels)),
    )


def usual_threshold(cells: int) -> float:
    """3, or more where chance alone would take over 0.3 of so many cells beyond it."""
    return max(3.0, -NormalDist().inv_cdf(0.15 / max(cells, 1)))


def _peaks(t: np.ndarray, threshold: float) -> tuple[np.ndarray, ...]:
    """The series, row and column of the peak of each stretch of large statistics of one sign.

    One break also raises the statistics of the rows around it.
    """
    series, column, row = np.nonzero((abs(t) > threshold / 2).swapaxes(1, 2))
    own = t[series, row, column]
    joined = (np.diff(series) == 0) & (np.diff(column) == 0) & (np.diff(row) == 1)
    first = np.append(True, ~joined | (own[1:] * own[:-1] < 0))[: len(own)]
    peaks = np.lexsort((-abs(own), first.cumsum()))[first]
    peaks = peaks[abs(own[peaks]) > threshold]
    return series[peaks], row[peaks], column[peaks]


def _flags(kind: str, statistics: Tensor, labels: Labels, threshold: float | None) -> Any:
    """A p value is multiplied by the number of cells in its series, by Bonferroni's rule."""
    import pandas as pd
    from scipy.special import ndtr

    t = statistics.reshape(-1, *statistics.shape[-2:]).double().cpu().numpy()
    cells = np.isfinite(t).sum((1, 2))
    limit = threshold or usual_threshold(cells.sum())
    series, row, column = _peaks(t, limit) if kind == "break" else np.nonzero(abs(t) > limit)
    own = t[series, row, column]
    starts = np.concatenate([[0], labels.each_length().cumsum()])
    where = labels.row_index()[starts[series] + row]
    table = {"series": labels.series_names()[series]} if labels.batch else {}
    return pd.DataFrame(
        table
        | {
            "time": where.droplevel(0) if labels.batch else where,
            "kind": kind,
            "name": np.array(labels.names, object)[column],
            "statistic": own,
            "p_value": np.minimum(2 * ndtr(-abs(own)) * cells[series], 1),
        }
    )


def _messages(tests: Any, flags: Any, alpha: float) -> list[str]:
    def named(row: Any) -> str:
        return f"`{row['name']}`" + (f" of series {row['series']}" if "series" in row else "")

    def listed(rows: Any, words: Any) -> str:
        more = f", and {len(rows) - _NAMED} more" if len(rows) > _NAMED else ""
        return ", ".join(map(words, rows.head(_NAMED).to_dict("records"))) + more

    def flag(row: Any) -> str:
        time = str(row["time"]).removesuffix(" 00:00:00")
        return f"{named(row)} at {time} (t = {row['statistic']:.1f})"

    out, tests = [], tests.reset_index()
    for test, finding in _FINDINGS.items():
        rows = tests[tests["test"] == test].dropna().sort_values("p_value")
        rows = rows[rows["p_value"] * len(rows) < alpha]
        if len(rows):
            where = listed(rows, lambda row: f"{named(row)} (p = {row['p_value']:.2g})")
            out.append(f"The innovations {finding} in {where}.")
    for kind in ("outlier", "break"):
        if len(rows := flags[flags["kind"] == kind]):
            out.append(f"Possible {kind}{'s' * (len(rows) > 1)}: {listed(rows, flag)}.")
    few = tests[(tests["count"] < FEWEST) & (tests["test"] == "normality")]
    if len(few):
        out.append(f"Fewer than {FEWEST} innovations, too few to test: {listed(few, named)}.")
    return out
