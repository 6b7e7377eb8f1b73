"""A run's tables as text that fits a terminal. The files hold them whole."""

from collections.abc import Mapping
from typing import Any

from pyrossm.analysis.text import tabulate
from pyrossm.api.result import Fit
from pyrossm.study.execution.sweep_summary import tally
from pyrossm.study.report import panel
from pyrossm.study.storage.formats import jsonable

_MOST_ROWS, _MOST_COLUMNS, _DIGITS = 60, 10, 5


def table(title: str, columns: Mapping[str, Any], file: str) -> str:
    """`file` has the rest of a table that is cut short."""
    rows = max(map(len, columns.values()), default=0)
    whole = rows <= _MOST_ROWS and len(columns) <= _MOST_COLUMNS
    shown = {name: columns[name][: rows if whole else 10] for name in list(columns)[:_MOST_COLUMNS]}
    rest = "" if whole else f"... {file} has all {rows:,} rows of {len(columns):,} columns."
    return "\n".join(filter(None, [title, tabulate(jsonable(shown), digits=_DIGITS), rest]))


def estimates(result: Mapping[str, Any], fit: Fit, summary: Any, columns: Mapping[str, Any]) -> str:
    """`summary` is None for a fit without standard errors."""
    heading, warnings = repr(fit).splitlines()[0], result["warnings"]
    if fit.batch_shape:
        heading = f"Fit by {fit.method} to each group: {tally(fit.status.tolist())}"
        heading += "" if summary is None else f"\n{summary.method}"
        estimate_quantiles = panel.estimate_quantiles(fit)
        body = (
            table("Estimates across the groups", estimate_quantiles, "estimates.csv")
            if estimate_quantiles
            else ""
        )
        warnings = [*panel.troubles(result), *warnings]
    elif summary is not None and fit.n_params <= _MOST_ROWS:
        return str(summary)
    else:
        heading = heading if summary is None else str(summary).partition("\n\n")[0]
        body = table("", columns, "estimates.csv")
    return "\n\n".join(filter(None, [heading, body, "\n".join(warnings)]))
