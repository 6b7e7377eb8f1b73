"""Blank cells in columns that are aligned with spaces, which splitting at spaces would lose."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

_CELL = re.compile(r"\S+")


def with_blanks(lines: Iterable[str]) -> Iterator[str]:
    """The lines for a CSV reader that splits at spaces, with `""` for each blank cell.

    A line is laid against the last full one, and failing that against the next.
    """
    above = ""
    for line, below in pairwise(chain(lines, [""])):
        placed = "   " in line and (_placed(line, above) or _placed(line, below))
        if not placed and line.strip():
            above = line
        yield placed or line.strip().replace("\t", " ")


def _placed(line: str, full: str) -> str | None:
    """A line with fewer cells than another, if each begins or ends with one cell of the other."""
    both = line + full
    if len(line.split()) >= len(full.split()) or "  " not in full or re.search('["\t]', both):
        return None
    spans = [cell.span() for cell in _CELL.finditer(full)]
    starts, ends = ({span[side]: at for at, span in enumerate(spans)} for side in (0, 1))
    cells: list[str] = []
    for cell in _CELL.finditer(line):
        at = ends.get(cell.end(), starts.get(cell.start(), -1))
        if at < len(cells):
            return None
        if at and cell.start() < spans[at - 1][1]:
            return None
        if at + 1 < len(spans) and cell.end() > spans[at + 1][0]:
            return None
        cells += ['""'] * (at - len(cells)) + [cell[0]]
    # Names and units are no values: they may stand anywhere above their columns.
    numbers = sum(bool(re.match(r"[-+]?[.,]?[0-9]", cell)) for cell in line.split())
    return " ".join(cells) if 2 * numbers >= len(line.split()) else None
