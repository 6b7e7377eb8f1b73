"""What a sweep concludes: a row for each run, and the order of those that can be compared."""

from collections import Counter
from typing import Any

from pyrossm.analysis.text import tabulate
from pyrossm.study.config.plan import Plan, Run, as_text
from pyrossm.study.storage.folder import STUDY
from pyrossm.study.storage.formats import (
    FAILED,
    FAILURES,
    VERSIONS,
    csv_bytes,
    json_bytes,
    jsonable,
    versions,
)
from pyrossm.study.tables.writer import joined, records

_ALWAYS = ("log_likelihood", "n_params", "n_obs", "aic", "aicc", "bic")
_TOTALS = (*_ALWAYS, "log_evidence", "loo", "lfo")
_SHOWN = 40


def row(run: Run, result: dict[str, Any] | None, error: str | None = None) -> dict[str, Any]:
    """A run in a few values. Those of a panel's separate fits add up, as they are independent."""
    head: dict[str, Any] = {"run": run.name, "settings": run.settings}
    if result is None:
        head |= {"status": FAILED} | dict.fromkeys(_TOTALS)
        return head | {"converged": False, "message": error, "warnings": [], "incomplete": {}}
    found = result | result.get("criteria", {})
    status, message = result["status"], result["message"]
    for name, score in result.get("scorecard", {}).get("scores", {}).items():
        found["log_evidence" if name == "evidence" else name] = score["value"]
    if isinstance(status, list):
        found["n_params"] = [found["n_params"]] * len(status)
        worst = min(status, key=lambda word: (word not in FAILURES, word == "converged"))
        status, message = worst, f"{tally(status)}."
    return head | {
        "status": status,
        **{name: _total(found.get(name)) for name in _TOTALS},
        "converged": status == "converged",
        "message": message,
        "warnings": result["warnings"],
        "incomplete": result["incomplete"],
        "scorecard": result.get("scorecard"),
    }


def _total(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return None if None in value else sum(value)


def tally(statuses: list[str]) -> str:
    return ", ".join(f"{count:,} {word}" for word, count in Counter(statuses).most_common())


def conclude(plan: Plan, rows: list[dict[str, Any]]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The content of `study.json`, and the files of the sweep's own folder."""
    from pyrossm.study.report import study_page

    by = next(run.config for run in plan.runs if run.config).analysis.rank_by
    cards = {row["run"]: card for row in rows if (card := row.pop("scorecard", None))}
    tables, warnings = rankings(cards, by)
    ranks = {entry["name"]: entry["rank"] for table in tables for entry in table["table"]}
    rows = [row | {"rank": ranks.get(row["run"])} for row in rows]
    study = jsonable(
        {
            "format_version": VERSIONS["study"],
            "config": plan.source.content,
            "versions": versions(),
            "swept": plan.swept,
            "runs": rows,
            "rankings": tables,
            "warnings": warnings,
        }
    )
    settings = [(key, [_setting(row["settings"][key]) for row in rows]) for key in plan.swept]
    asked = [x for x in _TOTALS if x in _ALWAYS or any(row[x] is not None for row in rows)]
    names = ("status", *asked, "rank", "converged", "run", "message")
    columns = joined(settings, ((name, [row[name] for row in rows]) for name in names))
    return study, {
        "summary.csv": csv_bytes(columns),
        "summary.txt": _text(study).encode(errors="replace"),
        "report.html": study_page(study).encode(errors="replace"),
        STUDY: json_bytes(study),
    }


def rankings(cards: dict[str, Any], by: str) -> tuple[list[dict[str, Any]], list[str]]:
    """A table for each set of runs that can be compared, and what to know about them."""
    from pyrossm.api.ranking import rank
    from pyrossm.api.scorecards import incomparable

    sets: dict[str, dict[str, Any]] = {}
    for name, card in cards.items():
        sets.setdefault(card["kind"], {})[name] = card
    found = [rank(own, by) for own in sets.values()]
    warnings = [line for ranking in found for line in ranking.warnings]
    if len(sets) > 1:
        (a, first), (b, second) = (next(iter(own.items())) for own in list(sets.values())[:2])
        warnings.insert(
            0,
            f"The runs form {len(sets)} sets that cannot be compared, so each is ranked alone. "
            f"For example, {a} and {b}: {incomparable(first, second)}",
        )
    tables = [{"criterion": x.by, "runs": x.names, "table": records(x.columns)} for x in found]
    return tables, warnings


def _setting(value: Any) -> Any:
    return value if type(value) in (int, float) else as_text(value)


def _text(study: dict[str, Any]) -> str:
    """The runs set by set, each from its best."""
    ranked = [entry for ranking in study["rankings"] for entry in ranking["table"]]
    by_name = {row["run"]: row for row in study["runs"]}
    rows = [entry | by_name.pop(entry["name"]) for entry in ranked] + list(by_name.values())
    columns = {"rank": [row["rank"] for row in rows]}
    for key in study["swept"]:
        columns[key] = [f"{as_text(row['settings'][key]):.40}" for row in rows]
    scores = [x for ranking in study["rankings"][:1] for x in (ranking["criterion"], "difference")]
    for name in ("status", "log_likelihood", "n_params", *scores, "run"):
        columns[name] = [row.get(name) for row in rows]
    failures: dict[str, list[str]] = {}
    for row in rows:
        if row["status"] == FAILED:
            failures.setdefault(row["message"], []).append(row["run"])
    reasons = [
        f"{first}{f' and {len(more):,} more' * bool(more)}: {message}"
        for message, (first, *more) in failures.items()
    ]
    parts = tabulate(columns, _SHOWN), "\n".join(study["warnings"]), "\n".join(reasons[:_SHOWN])
    return "\n\n".join(filter(None, parts)) + "\n"


def shortfalls(content: dict[str, Any]) -> tuple[str, str]:
    """What failed and what did not converge in a result or a study; empty text for nothing."""
    records = content.get("runs", [content])
    each = [record["status"] for record in records]
    statuses = [
        word for status in each for word in (status if isinstance(status, list) else [status])
    ]
    unit = "runs" if "runs" in content else "fits"
    failed = [word for word in statuses if word in FAILURES]
    unfinished = [word for word in statuses if word not in (*FAILURES, "converged")]
    steps = {step: why for record in records for step, why in record["incomplete"].items()}
    errors = [f"{len(failed):,} of {len(statuses):,} {unit} failed."] if failed else []
    errors += [f"The step `{step}` failed after the fit. {why}" for step, why in steps.items()]
    warning = (
        f"{len(unfinished):,} of {len(statuses):,} {unit} did not converge: {tally(unfinished)}."
    )
    if len(statuses) == 1 and unfinished:
        warning = f"the fit did not converge; its status is {unfinished[0]}."
    return "\n".join(f"Error: {x}" for x in errors), f"Warning: {warning}" if unfinished else ""
