"""What a sweep concludes: a row for each run, and the order of those that can be compared."""

from typing import Any

from pyrossm.study.formats import VERSIONS, csv_bytes, json_bytes, plain, versions
from pyrossm.study.plan import Plan, Run, as_text
from pyrossm.study.terminal import tabulate


def row(run: Run, result: dict[str, Any] | None, error: str | None = None) -> dict[str, Any]:
    return {
        "run": run.name,
        "settings": run.settings,
        "status": result["status"] if result else "failed",
        "message": error,
    }


def conclude(plan: Plan, rows: list[dict[str, Any]]) -> tuple[dict[str, Any], dict[str, bytes]]:
    study = plain({"format_version": VERSIONS["study"], "runs": rows})
    return study, {"summary.txt": b"", "study.json": json_bytes(study)}


def shortfalls(content: dict[str, Any]) -> tuple[str, str]:
    return "", ""
