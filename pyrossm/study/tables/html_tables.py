"""The rows of the tables in an HTML page, which some sites send under the name of a workbook."""

import re
from collections.abc import Iterator
from html.parser import HTMLParser

from pyrossm.errors import DataError
from pyrossm.study import limits
from pyrossm.study.tables.sheet import Row

_TEXT_AT_ONCE = 2**16


def rows(text: str, name: str) -> Iterator[Row]:
    """The rows of every table in turn, with an empty row between two tables."""
    limits.check(len(text), limits.MAX_WORKBOOK_BYTES, f"{name} has {{}} characters of HTML")
    if not re.search(r"<t[dh][\s>]", text, re.IGNORECASE):
        kind = "HTML without a table" if re.search("(?i)<html", text) else "XML, which is not read"
        raise DataError(f"{name} is {kind}. Download or save the data as xlsx or CSV.")
    parser, start = _Tables(name), 0
    while start < len(text):
        # Text that the parser holds back is searched again, so each piece is at least as long.
        end = start + max(_TEXT_AT_ONCE, len(parser.rawdata))
        try:
            parser.feed(text[start:end])
        except AssertionError as problem:
            raise DataError(f"{name} cannot be read as HTML: {problem}") from None
        start, done, parser.done = end, parser.done, []
        yield from done
    parser.end_row()
    yield from parser.done


class _Tables(HTMLParser):
    """A cell that spans rows is repeated in each. One that spans columns fills the first."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.cells, self.hidden = name, 0, False
        self.done: list[Row] = []
        self.row: list[list[str]] = []
        self.cell: list[str] | None = None
        self.spans: dict[int, tuple[list[str], int]] = {}

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.hidden = tag in ("script", "style")
        if tag in ("tr", "table"):
            self.end_row()
        if tag == "table":
            self.spans = {}
            self.done += [[]] * bool(self.cells)
        elif tag in ("td", "th"):
            self._from_above()
            self.cell = []
            given = {k: int(x) for k, x in attrs if x and re.fullmatch("[1-9][0-9]{0,3}", x)}
            for cell in [self.cell, *[[]] * (given.get("colspan", 1) - 1)]:
                self._add(cell, given.get("rowspan", 1))
        elif tag in ("br", "sup", "p"):
            # The mark keeps a footnote's number from becoming a digit of the value.
            self.handle_data(" ^" if tag == "sup" else " ")

    def handle_endtag(self, tag: str) -> None:
        self.hidden = False
        if tag in ("td", "th", "tr", "table"):
            self.cell = None

    def handle_data(self, data: str) -> None:
        if self.cell is not None and not self.hidden:
            self.cell.append(data)

    def end_row(self) -> None:
        if self.row:
            self._from_above()
            for cell in filter(lambda cell: len(cell) != 1, self.row):
                cell[:] = ["".join(cell)]
            self.done.append([cell[0] for cell in self.row])
        self.row, self.cell = [], None

    def _from_above(self) -> None:
        while len(self.row) in self.spans:
            self._add(*self.spans.pop(len(self.row)))

    def _add(self, cell: list[str], height: int) -> None:
        self.cells += 1
        limits.check(self.cells, limits.MAX_WORKBOOK_CELLS, f"{self.name} has at least {{}} cells")
        if height > 1:
            self.spans[len(self.row)] = cell, height - 1
        self.row.append(cell)
