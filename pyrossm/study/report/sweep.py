"""The page of a sweep."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from pyrossm.study.config.plan import as_text
from pyrossm.study.report.page import (
    Cell,
    Facts,
    Section,
    Table,
    Verdict,
    clip,
    counted,
    heading,
    listed,
    number,
    render,
    table,
)
from pyrossm.study.report.provenance import provenance
from pyrossm.study.report.words import NO_MAXIMUM, status_cell
from pyrossm.study.storage.folder import ERROR
from pyrossm.study.storage.formats import FAILED

_MOST_RANKINGS, _MOST_RANKED, _MOST_RUNS, _MOST_PROBLEMS = 10, 300, 500, 100
_WEIGHTS = (
    "The difference is how far a run is behind the best. The weights share the support among the "
    "runs that were tried: they do not say that any of them fits well."
)
_WORD = re.compile(r"`[^`]*`|[^\s`:]+")
_NOT_RANKED = ("name", "rank", "method", "log_likelihood", "n_params")
_SCORES = ("log_likelihood", "n_params", "aicc", "bic", "log_evidence")

Row = Mapping[str, Any]


def study_page(study: Mapping[str, Any]) -> str:
    """`study` is the content of `study.json`."""
    runs = {run["run"]: run for run in study["runs"]}
    tally = Counter(run["status"] for run in runs.values()).most_common()
    sections = [
        _rankings(study["rankings"], runs),
        Section("Problems", [_problems(list(runs.values()))]),
        Section("All runs", [_runs(list(runs.values()))]),
        provenance(study, [("Hashes and seeds", "on the page of each run")], "study.json"),
    ]
    return render(
        f"A study of {counted(len(runs), 'run')}",
        f"A sweep over {listed(study['swept'])}",
        _verdict(study, runs),
        Facts([(status.replace("_", " "), number(count)) for status, count in tally], "tiles"),
        sections,
    )


def _verdict(study: Mapping[str, Any], runs: Mapping[str, Row]) -> Verdict:
    statuses = [run["status"] for run in runs.values()]
    failed, done = sum(status in NO_MAXIMUM for status in statuses), statuses.count("converged")
    counts = {
        "gave no estimate": failed,
        "did not converge": len(runs) - failed - done,
        "converged with warnings": sum(
            run["status"] == "converged" and bool(run["warnings"]) for run in runs.values()
        ),
    }
    warnings = [f"{counted(count, 'run')} {what}." for what, count in counts.items() if count]
    warnings += _numbered(study["warnings"], runs)
    best = [
        f"Of {counted(len(ranking['runs']), 'comparable run')}, the best by "
        f"{heading(ranking['criterion'])} has {_settings(runs[ranking['runs'][0]])}."
        for ranking in study["rankings"]
        if len(ranking["runs"]) > 1 and runs[ranking["runs"][0]]["rank"]
    ]
    return Verdict(
        "bad" if failed == len(runs) else "caution" if warnings else "good",
        f"{done:,} of {counted(len(runs), 'run')} converged.",
        best[0] if len(best) == 1 else "",
        {"Best runs": best * (len(best) > 1), "Warnings": warnings},
    )


def _positions(runs: Mapping[str, Row]) -> dict[str, int]:
    return {name: k for k, name in enumerate(runs, 1)}


def _numbered(lines: list[str], runs: Mapping[str, Row]) -> list[str]:
    """Warnings, with the runs called by their numbers as in the tables, not by their folders."""
    names = {name: f"run {k}" for name, k in _positions(runs).items()}
    return [_WORD.sub(lambda match: names.get(match[0].strip("`"), match[0]), x) for x in lines]


def _settings(run: Row) -> str:
    return ", ".join(f"`{key} = {clip(as_text(x))}`" for key, x in run["settings"].items())


def _identity(run: Row, position: int) -> dict[Any, Any]:
    """A link to the run, under its number in the sweep, and what sets it apart."""
    file = ERROR if run["status"] == FAILED else "report.html"
    link = Cell(f"run {position}", link=f"./{quote(run['run'], safe='=+')}/{file}")
    settings = {Cell(key): Cell(clip(as_text(x)), "code") for key, x in run["settings"].items()}
    return {"page": link} | settings


def _rankings(rankings: list[Row], runs: Mapping[str, Row]) -> Section:
    positions = _positions(runs)
    blocks: list[Any] = []
    if len(rankings) > 1:
        blocks.append(
            f"The runs fall into {len(rankings):,} sets. Scores can be compared within a set, but "
            "not between sets."
            + f" The first {_MOST_RANKINGS} are shown."
            * (len(rankings) > _MOST_RANKINGS)
        )
    for k, ranking in enumerate(rankings[:_MOST_RANKINGS], 1):
        most = _MOST_RANKED // min(len(rankings), _MOST_RANKINGS)
        records = [
            {"rank": runs[name]["rank"]}
            | _identity(runs[name], positions[name])
            | {"status": status_cell(runs[name]["status"])}
            | {key: x for key, x in scores.items() if key not in _NOT_RANKED}
            for name, scores in zip(ranking["runs"][:most], ranking["table"], strict=False)
        ]
        title = f"Set {k}, by" if len(rankings) > 1 else "By"
        title += f" {heading(ranking['criterion'])}, best first"
        blocks.append(table(records, title, "", "study.json", len(ranking["runs"])))
    if rankings:
        blocks.append(_WEIGHTS)
    return Section("Ranking", blocks)


def _problems(runs: list[Row]) -> Table | None:
    """Each distinct message once, with the first run that gave it. Failures come first."""
    found: dict[tuple[str, str], list[int]] = {}
    for k, run in enumerate(runs):
        own = [run["message"]] * (run["status"] != "converged")
        for message in dict.fromkeys([*own, *run["warnings"]]):
            found.setdefault((run["status"], message), []).append(k)
    order = sorted(found, key=lambda key: (key[0] not in NO_MAXIMUM, key[0] == "converged"))
    records = [
        {
            "first in": _identity(runs[found[key][0]], found[key][0] + 1)["page"],
            "runs": len(found[key]),
            "status": status_cell(key[0]),
            "message": Cell(clip(key[1], 600), "prose"),
        }
        for key in order[:_MOST_PROBLEMS]
    ]
    return table(records, "", "", "study.json", len(found))


def _runs(runs: list[Row]) -> Table | None:
    keys = [key for key in _SCORES if any(run.get(key) is not None for run in runs)]
    records = [
        _identity(run, k)
        | {"status": status_cell(run["status"])}
        | {key: None if run["status"] in NO_MAXIMUM else run[key] for key in keys}
        for k, run in enumerate(runs[:_MOST_RUNS], 1)
    ]
    note = "The links lead into the folders beside this page."
    return table(records, "", note, "summary.csv", len(runs))
