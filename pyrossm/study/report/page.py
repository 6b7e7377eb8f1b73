"""The parts of a page, and their rendering. All text is escaped there, and nowhere else."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

OPEN_ROWS, MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 30, 1000, 26, 9000
MOST_ITEMS = 20
_LONGEST_NAME, _LONGEST_TEXT = 80, 2500
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_BLANK = "–"
_HEADINGS = {
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "loo": "LOO",
    "lfo": "LFO",
    "mae": "MAE",
    "difference_error": "its error",
    "rmse": "RMSE",
    "r_hat": "R-hat",
    "ess": "effective size",
    "ess_tail": "in the tails",
    "log_likelihood": "log-likelihood",
    "n_params": "parameters",
    "n_obs": "observed cells",
    "p_value": "p value",
}
_SCORES = ("log_likelihood", "log_evidence", "evidence", "aic", "aicc", "bic", "loo", "lfo")
_FORMATS = dict.fromkeys((*_SCORES, "difference", "difference_error"), ".2f") | {
    "weight": ".3f",
    "r_hat": ".3f",
    "ess": ",.0f",
    "ess_tail": ",.0f",
    "p_value": ".2g",
}


class Cell(NamedTuple):
    text: str
    style: str = ""  # CSS classes
    link: str = ""


class Table(NamedTuple):
    """The first `OPEN_ROWS` rows show at once, and the others when the reader asks."""

    head: list[Cell]
    rows: list[list[Cell]]
    title: str
    note: str


class Facts(NamedTuple):
    pairs: list[tuple[str, str]]
    style: str = "facts"


class Picture(NamedTuple):
    base64: str
    caption: str


class Listing(NamedTuple):
    title: str
    text: str


@dataclass
class Section:
    """A block is a paragraph, one of the parts above, `Charts` or `Matrices`."""

    title: str
    blocks: list[Any]

    @property
    def anchor(self) -> str:
        return self.title.lower().replace(" ", "-")


@dataclass
class Verdict:
    tone: str  # good, caution or bad
    headline: str
    advice: str = ""
    lists: dict[str, list[str]] = field(default_factory=dict)


def render(
    title: str, subtitle: str, verdict: Verdict, facts: Facts, sections: Iterable[Section | None]
) -> str:
    lists = {
        name: lines[:MOST_ITEMS] + [f"… and {len(lines) - MOST_ITEMS:,} more."]
        if len(lines) > MOST_ITEMS
        else lines
        for name, lines in verdict.lists.items()
        if lines
    }
    html = _template().render(
        title=title,
        subtitle=subtitle,
        verdict=verdict,
        lists=lists,
        facts=facts,
        sections=[section for section in sections if section and any(section.blocks)],
        open_rows=OPEN_ROWS,
    )
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], html)


@cache
def _template() -> Any:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"kind": lambda block: type(block).__name__, "pieces": _pieces}
    return environment.get_template("page.html.j2")


def _pieces(text: str) -> list[str]:
    """A message in pieces, of which every second one stood between backticks."""
    text = clip(text, _LONGEST_TEXT)
    return [text] if text.count("`") % 2 else text.split("`")


def clip(text: str, most: int = _LONGEST_NAME) -> str:
    return text if len(text) <= most else f"{text[: most - most // 4]}…{text[-(most // 4) :]}"


def counted(count: int, word: str) -> str:
    return f"{count:,} {word}{'s' * (count != 1)}"


def listed(names: Sequence[Any], most: int = 8, mark: str = "") -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f"{mark}{clip(str(name))}{mark}" for name in names[:most]) + more


def quoted(names: Sequence[Any], most: int = 8) -> str:
    return listed(names, most, "`")


def heading(key: str) -> str:
    return _HEADINGS.get(key, key.replace("_", " "))


def number(value: Any, key: str = "") -> str:
    """Five significant digits, unless the field `key` has a form of its own."""
    if value is None or math.isnan(value):
        return _BLANK
    if isinstance(value, int):
        return f"{value:,}"
    form = _FORMATS.get(key, ".5g") if abs(value) < 1e12 else ".5g"
    return format(value + 0.0, form).replace("inf", "∞")


def _cell(value: Any, key: str) -> Cell:
    if isinstance(value, Cell):
        return value
    if isinstance(value, bool):
        return Cell("yes" if value else "no")
    if value is None or isinstance(value, int | float):
        return Cell(number(value, key), "n")
    return Cell(clip(str(value)))


def table(
    records: Sequence[Mapping[Any, Any]],
    title: str = "",
    note: str = "",
    source: str = "result.json",
    total: int = 0,
) -> Table | None:
    """As much of `records` as a page should hold. `source` is the file that has all `total`.

    A key is the name of a field, or a `Cell` for a heading that must stay as it is.
    """
    if not records:
        return None
    first = records[:MOST_ROWS]
    keys = [key for key in first[0] if any(record[key] != "" for record in first)]
    wide, keys = len(keys), keys[:MOST_COLUMNS]
    rows = [[_cell(row[key], key) for key in keys] for row in first[: MOST_CELLS // len(keys)]]
    head = [
        Cell(clip(key.text) if isinstance(key, Cell) else heading(key), "n" * _numeric(column))
        for key, column in zip(keys, zip(*rows, strict=True), strict=True)
    ]
    sizes = (len(rows), max(total, len(records)), "rows"), (len(keys), wide, "columns")
    cuts = [f"{shown:,} of {count:,} {unit}" for shown, count, unit in sizes if shown < count]
    notes = [note, f"The first {' and '.join(cuts)}; all are in `{source}`." * bool(cuts)]
    if any(cell.text == _BLANK for row in rows for cell in row):
        notes.append("A dash stands for a value that does not exist or is infinite.")
    return Table(head, rows, title, " ".join(filter(None, notes)))


def _numeric(column: Sequence[Cell]) -> bool:
    return all("n" in cell.style.split() for cell in column)
