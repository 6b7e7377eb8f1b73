"""What a sweep concludes: a row for each run, and the order of those that can be compared."""

from collections import Counter
from typing import Any

from pyrossm.study import sheets
from pyrossm.study.folder import STUDY
from pyrossm.study.formats import VERSIONS, csv_bytes, json_bytes, plain, versions
from pyrossm.study.plan import Plan, Run, as_text
from pyrossm.study.terminal import tabulate

FAILED = "failed"
NO_ESTIMATE = (FAILED, "no_density", "empty_column")
_TOTALS = ("log_likelihood", "n_params", "n_obs", "aic", "aicc", "bic", "log_evidence")
_SHOWN = 40


def row(run: Run, result: dict[str, Any] | None, error: str | None = None) -> dict[str, Any]:
    """A run in a few values. Those of a panel's separate fits add up, as they are independent."""
    head = {"run": run.name, "settings": run.settings}
    if result is None:
        rest = {"converged": False, "message": error, "warnings": [], "incomplete": {}}
        return head | {"status": FAILED} | dict.fromkeys(_TOTALS) | rest
    found, status, message = (
        result | result.get("criteria", {}),
        result["status"],
        result["message"],
    )
    if isinstance(status, list):
        found["n_params"] = [found["n_params"]] * len(status)
        worst = min(status, key=lambda word: (word not in NO_ESTIMATE, word == "converged"))
        status, message = worst, f"{_tally(status)}."
    return head | {
        "status": status,
        **{name: _total(found.get(name)) for name in _TOTALS},
        "converged": status == "converged",
        "message": message,
        "warnings": result["warnings"],
        "incomplete": result["incomplete"],
    }


def _total(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return None if None in value else sum(value)


def _tally(statuses: list[str]) -> str:
    return ", ".join(f"{count:,} {word}" for word, count in Counter(statuses).most_common())


def conclude(plan: Plan, rows: list[dict[str, Any]]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The content of `study.json`, and the files of the sweep's own folder."""
    rows = [row | {"rank": None} for row in rows]
    study = plain(
        {
            "format_version": VERSIONS["study"],
            "config": plan.source.content,
            "versions": versions(),
            "swept": plan.swept,
            "runs": rows,
            "rankings": [],
            "warnings": [],
        }
    )
    settings = [(key, [_setting(row["settings"][key]) for row in rows]) for key in plan.swept]
    names = ("status", *_TOTALS, "rank", "converged", "run", "message")
    columns = sheets.joined(settings, ((name, [row[name] for row in rows]) for name in names))
    return study, {
        "summary.csv": csv_bytes(columns),
        "summary.txt": _text(study).encode(errors="replace"),
        STUDY: json_bytes(study),
    }


def _setting(value: Any) -> Any:
    return value if type(value) in (int, float) else as_text(value)


def _text(study: dict[str, Any]) -> str:
    rows = sorted(study["runs"], key=lambda row: (row["rank"] is None, row["rank"]))
    columns = {
        key: [f"{as_text(row['settings'][key]):.40}" for row in rows] for key in study["swept"]
    }
    for name in ("status", "log_likelihood", "n_params", "aicc", "bic", "rank"):
        columns[name] = [row[name] for row in rows]
    failures = [f"{row['run']}: {row['message']}" for row in rows if row["status"] == FAILED]
    parts = tabulate(columns, _SHOWN), "\n".join(study["warnings"]), "\n".join(failures[:_SHOWN])
    return "\n\n".join(filter(None, parts)) + "\n"


def shortfalls(content: dict[str, Any]) -> tuple[str, str]:
    """What failed and what did not converge in a result or a study; empty text for nothing."""
    records = content.get("runs", [content])
    each = [record["status"] for record in records]
    statuses = [
        word for status in each for word in (status if isinstance(status, list) else [status])
    ]
    unit = "runs" if "runs" in content else "fits"
    failed = [word for word in statuses if word in NO_ESTIMATE]
    unfinished = [word for word in statuses if word not in (*NO_ESTIMATE, "converged")]
    steps = sorted({step for record in records for step in record["incomplete"]})
    errors = [f"{len(failed):,} of {len(statuses):,} {unit} failed."] if failed else []
    errors += [f"These steps failed after the fit: {', '.join(steps)}."] if steps else []
    warning = (
        f"{len(unfinished):,} of {len(statuses):,} {unit} did not converge: {_tally(unfinished)}."
    )
    if len(statuses) == 1 and unfinished:
        warning = f"the fit did not converge; its status is {unfinished[0]}."
    return "\n".join(f"Error: {x}" for x in errors), f"Warning: {warning}" if unfinished else ""
