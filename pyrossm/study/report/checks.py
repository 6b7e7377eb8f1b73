"""The diagnostics of a fit: findings in words, the tests, and charts of the innovations."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from pyrossm.analysis.plots.panels import MOST_POINTS, Member
from pyrossm.analysis.prediction.diagnostic_tests import FEWEST, diagnostics
from pyrossm.analysis.prediction.over_draws import batch_of
from pyrossm.analysis.prediction.residual_series import Residuals
from pyrossm.analysis.prediction.whiteness import autocorrelations
from pyrossm.api.result import Fit
from pyrossm.errors import DataError
from pyrossm.model.interface import parameterisation_of
from pyrossm.study.report.charts import Chart, Charts, Mark, chart, level_line
from pyrossm.study.report.figures import first_of, of_group
from pyrossm.study.report.page import Cell, Table, number, table

MOST_WORK = 2 * 10**8
"""The numbers that the residuals may take, as `Residuals` counts them: about ten seconds' work."""
_MOST_COLUMNS, _MOST_FLAGS, _MOST_LAGS, _QUANTILES = 3, 10, 20, 150
_TESTS = (
    "If the model is right, its standardised one-step errors, the innovations, are independent and "
    "standard normal. The tests are Ljung and Box's for autocorrelation, Jarque and Bera's for "
    "normality, and the ratio of the last third's variance to the first third's."
)


def examine(fit: Fit, level: float, group: int) -> tuple[list[str], list[Any]]:
    """The findings, and the blocks of the section."""
    n, N = fit.model.states, fit.model.observed
    rows = math.prod(batch_of(fit)) * fit.data.steps
    block = 1 if parameterisation_of(fit.model).declared["R"].diagonal_only else N
    if rows * (40 * n * n + 12 * N * (n + block)) > MOST_WORK:
        raise DataError(
            "That would take long for data of this size. To test them, call "
            "`pyrossm.load(folder).diagnostics()`."
        )
    found = diagnostics(fit, level=level)
    tests = _shares if "series" in found.tests.index.names else _p_values
    return found.messages, [
        _TESTS,
        " ".join(found.messages) or "Nothing stands out.",
        tests(found.tests["p_value"], 1 - level),
        _flags(found.flags),
        _innovations(fit, found._residuals, level, group),
    ]


def _by_column(p_values: Any) -> tuple[list[str], list[str], np.ndarray]:
    """The names of the columns and of the tests, and the p values (series, columns, tests)."""
    names, tests = (list(p_values.index.unique(level)) for level in ("name", "test"))
    return names, tests, p_values.to_numpy().reshape(-1, len(names), len(tests))


def _p_values(p_values: Any, alpha: float) -> Table | None:
    names, tests, (p,) = _by_column(p_values)
    limit = alpha / np.isfinite(p).sum(0).clip(min=1)
    records = [
        {"column": name}
        | {
            test: Cell(number(float(x), "p_value"), "n alert" if x < least else "n")
            for test, x, least in zip(tests, own, limit, strict=True)
        }
        for name, own in zip(names, p, strict=True)
    ]
    note = f"Marked: below {alpha:.3g}"
    note += ", after allowing for the number of columns" * (len(p) > 1)
    return table(records, "The p value of each test", f"{note}.", "fit.diagnostics().tests")


def _shares(p_values: Any, alpha: float) -> Table | None:
    names, tests, p = _by_column(p_values)
    records = [
        {"column": name}
        | {
            test: Cell(f"{(x < alpha).sum():,} of {np.isfinite(x).sum():,}", "n")
            for test, x in zip(tests, own, strict=True)
        }
        for name, own in zip(names, p.transpose(1, 2, 0), strict=True)
    ]
    note = f"A right model fails each test in about {100 * alpha:.3g}% of the groups by chance."
    return table(records, "How many groups fail each test", note, "fit.diagnostics().tests")


def _flags(flags: Any) -> Table | None:
    names = {"series": "group", "statistic": "t statistic"}
    records = [
        {names.get(key, key): value for key, value in row.items()}
        | {"time": str(row["time"]).removesuffix(" 00:00:00")}
        for row in flags.head(_MOST_FLAGS).to_dict("records")
    ]
    note = (
        "An outlier is a cell far from what all the others predict; a break is a jump in a state. "
        "Chance alone gives a flag of each kind in up to a third of data sets. Each p value allows "
        "for the number of cells searched in its series."
    )
    title = "Possible outliers and breaks, strongest first"
    return table(records, title, note, "fit.diagnostics().flags", len(flags))


def _innovations(fit: Fit, residuals: Residuals, level: float, group: int) -> Charts | None:
    labels = residuals._over_draws.labels
    member, names = Member(labels, group), labels.names
    z, limit = member(residuals._tensor("innovations")), NormalDist().inv_cdf(0.5 + level / 2)
    charts = []
    for name, own in zip(names[:_MOST_COLUMNS], z.T.astype(float), strict=False):
        if np.isfinite(own).sum() >= FEWEST:
            guides = [level_line(member.x, height) for height in (-limit, limit)]
            over_time = [Mark("dots", member.x, own), *guides]
            charts += [
                chart(f"{name}: innovations", over_time, member.title),
                _by_lag(own, limit),
                _against_normal(own),
            ]
    caption = (
        f"If the model is right, about {100 * level:g}% of the innovations and of their "
        "autocorrelations lie between the dashed lines, and the quantiles follow the diagonal."
    )
    caption += " Grey covers the range of innovations too many to draw." * (len(z) > MOST_POINTS)
    caption += first_of(_MOST_COLUMNS, len(names), "columns") + of_group(fit, group)
    return Charts(charts, caption, 3) if charts else None


def _by_lag(z: np.ndarray, limit: float) -> Chart:
    lags = np.arange(1, min(_MOST_LAGS, len(z) // 3) + 1)
    [r], [variance] = autocorrelations(z[None], len(lags))
    guides = [Mark("line guide", lags, sign * limit * variance**0.5) for sign in (-1, 1)]
    return chart("autocorrelation", [Mark("stems", lags, np.zeros(len(r)), r), *guides], "lag")


def _against_normal(z: np.ndarray) -> Chart:
    from scipy.special import ndtri

    ordered = np.sort(z[np.isfinite(z)])
    expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    evenly = np.searchsorted(expected, np.linspace(expected[0], expected[-1], _QUANTILES))
    kept = np.unique(evenly) if len(ordered) > _QUANTILES else slice(None)
    ends = expected[[0, -1]]
    marks = [Mark("line guide", ends, ends), Mark("dots", expected[kept], ordered[kept])]
    return chart("quantiles", marks, "normal quantile")
