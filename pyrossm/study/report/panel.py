"""A panel whose groups were fitted separately: the spread of the estimates, and each group."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyrossm.analysis import uncertainty
from pyrossm.api.result import Fit
from pyrossm.model.interface import parameterisation_of, values_of
from pyrossm.study.report.charts import Charts, histogram
from pyrossm.study.report.figures import MOST_CHARTS, first_of
from pyrossm.study.report.page import MOST_ROWS, Cell, Section, Table, clip, quoted, table
from pyrossm.study.report.words import NO_MAXIMUM, status_cell
from pyrossm.study.storage.formats import jsonable
from pyrossm.study.tables import writer

_MOST_GROUPS = 200
_SHARES = {"least": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "most": 1}


def troubles(result: Mapping[str, Any]) -> list[str]:
    """A line for each way in which fits fell short, with their groups."""
    groups: dict[str, list[str]] = {}
    for name, status, message in zip(
        result["data"]["groups"], result["status"], result["message"], strict=True
    ):
        if status != "converged":
            groups.setdefault(message, []).append(name)
    return [f"In {quoted(names, 5)}: {message}" for message, names in groups.items()]


def _usable(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Which groups have an estimate, and those estimates."""
    usable = ~np.isin(fit.status, NO_MAXIMUM)
    return usable, values_of(fit.model).detach().double().cpu().numpy()[usable]


def first_usable(fit: Fit) -> int:
    """The group that the matrices and the pictures show: the first that has an estimate."""
    return int(np.argmax(~np.isin(fit.status, NO_MAXIMUM)))


def estimate_quantiles(fit: Fit) -> dict[str, list[Any]]:
    """The quantiles of each parameter's estimates; nothing if there are none."""
    parameterisation, (_, values) = parameterisation_of(fit.model), _usable(fit)
    if not values.size:
        return {}
    order = parameterisation.reading_order
    found = np.quantile(values[:, order], list(_SHARES.values()), 0).tolist()
    return {"parameter": [parameterisation.names[k] for k in order]} | dict(
        zip(_SHARES, found, strict=True)
    )


def estimates(result: Mapping[str, Any], fit: Fit) -> Section:
    parameterisation, (usable, values) = parameterisation_of(fit.model), _usable(fit)
    if not values.size:
        return Section("Estimates", [])
    order, records = parameterisation.reading_order, writer.records(estimate_quantiles(fit))
    left_out = f"Groups without an estimate are left out: {(~usable).sum():,}." * (not usable.all())
    charts = [histogram(parameterisation.names[k], values[:, k]) for k in order[:MOST_CHARTS]]
    caption = "How the estimates vary across the groups; of very many, the central 99%."
    caption += first_of(len(charts), len(order), "parameters")
    return Section(
        "Estimates",
        [
            table(records, "Across the groups", left_out, "estimates.csv"),
            Charts(charts, caption, min(len(charts), 3)) if len(values) >= 10 else None,
            _each_estimate(result, fit),
        ],
    )


def summary_of(result: Mapping[str, Any], fit: Fit) -> uncertainty.Summary | None:
    """The summary behind the run's estimates, if it made one."""
    analysis = result["config"]["analysis"]
    information = "observed" if fit.posterior is not None else analysis["standard_errors"]
    made = {"standard_errors", "posterior_sd"} & result.keys()
    if not made or "estimates" in result["incomplete"]:
        return None
    return uncertainty.summary(fit, analysis["level"], information, analysis["intervals"])


def _each_estimate(result: Mapping[str, Any], fit: Fit) -> Table | str | None:
    groups, summary = result["data"]["groups"], summary_of(result, fit)
    note = "" if summary is None else f"{summary.method}."
    if summary is None or len(groups) * fit.n_params > MOST_ROWS:
        return f"Each group's own estimates are in `estimates.csv`. {note}".strip()
    columns = dict(summary.columns)
    named = {"group": np.array(groups, object)[columns.pop("series")]} | columns
    return table(writer.records(jsonable(named)), "In each group", note, "estimates.csv")


def groups(result: Mapping[str, Any]) -> Section:
    names, status = result["data"]["groups"], result["status"]
    found = {**result, **result.get("criteria", {})}
    scores = {key: found[key] for key in ("log_likelihood", "aicc", "bic") if key in found}
    order = sorted(range(len(names)), key=lambda k: status[k] == "converged")
    records = [
        {"group": Cell(clip(names[k])), "status": status_cell(status[k])}
        | {key: result[key][k] for key in ("iterations", "n_obs")}
        | {key: None if status[k] in NO_MAXIMUM else x[k] for key, x in scores.items()}
        for k in order[:_MOST_GROUPS]
    ]
    tally = Counter(status).most_common()
    return Section(
        "Groups",
        [
            table([{"status": status_cell(word), "groups": count} for word, count in tally]),
            table(records, "Each group, any that fell short first", "", "groups.csv", len(names)),
        ],
    )
