"""Numbers as people write them, read exactly.

A column is joined into one text, a cell on each line, so that each check is one pass of a regular
expression. Python's `float` then rounds correctly.
"""

import re
from collections.abc import Iterable, Sequence
from copy import copy

import numpy as np
import pandas as pd

from pyrossm.study.tables.section import DataSection
from pyrossm.study.tables.sheet import Sheet, listed, shown

_MISSING = (
    *("", "NA", "N/A", "N.A.", "NaN", "-NaN", "null", "None", "<NA>", "#N/A", "#NA", "#N/A N/A"),
    *("#NV", "#N/D", "#N/B", ".", "..", "...", "-", "--", "\u2013", "\u2014", "\u2212"),
)
_TRUTH = {"true": "1", "false": "0"}
_NOT_PLAIN = re.compile(r"[^0-9.eE+\-\n]")
_CURRENCY = "$€£¥₹"
_SIGNS = {"\u2212": "-", "\u2013": "-", "\ufeff": "", "\u200b": "", "\u200e": "", "\u200f": ""}
_SPACES = dict.fromkeys("\xa0\u202f\u2009", " ") | {"\u2019": "'"}
_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
_EITHER_WAY = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"


def _grammar(mark: str, other: str) -> str:
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}(?:[{gap}][0-9]{{3}})+" for gap in (other, " ", "'"))
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if other == "," else ""
    whole = f"(?:[0-9]++|{grouped}{lakhs})"
    return rf"[-+]?(?:{whole}(?:[{mark}][0-9]*+)?|[{mark}][0-9]++)(?:[eE][-+]?[0-9]++)?"


_OTHER = {".": ",", ",": "."}
_NOT_A_NUMBER = {
    mark: re.compile(rf"^(?!{_grammar(mark, other)}$)", re.MULTILINE)
    for mark, other in _OTHER.items()
}
_ONLY_DECIMAL = {
    mark: re.compile(
        rf"^(?=[^{mark}\n]*+[{mark}])(?!{_EITHER_WAY}$){_grammar(mark, other)}$"
        rf"|^[-+]?[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}}){{2,}}$",
        re.MULTILINE,
    )
    for mark, other in _OTHER.items()
}
_ANY_NUMBER = re.compile("|".join(_grammar(mark, other) for mark, other in _OTHER.items()))
_CODE = re.compile(r"-?[0-9]++(\.[0-9]*+)?([eE][-+]?[0-9]++)?")
FLAGGED = re.compile(r"(.*?[0-9:]) {0,3}([a-zA-Z]{1,3}|[(\[][a-zA-Z]{1,3}[)\]]|[*#†‡%]{1,3})")
"""A value, or Eurostat's mark of a gap, and what may be a flag after it."""
_AMBIGUOUS = re.compile(rf"^{_EITHER_WAY}$", re.MULTILINE)


def is_missing(cells: np.ndarray, extra: Sequence[str] = ()) -> np.ndarray:
    """Which cells are empty or hold a mark of a missing value."""
    if cells.dtype != object:
        return np.isnan(cells)
    cases = (str, str.lower, str.upper, str.capitalize)
    marks = {case(mark.strip()) for mark in (*_MISSING, *extra) for case in cases}
    return np.fromiter(map(marks.__contains__, cells), bool, len(cells))


def is_number(text: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return bool(_ANY_NUMBER.fullmatch(text) or _ANY_NUMBER.fullmatch(_plain_signs(text)))


def split_flags(cells: np.ndarray, flags: Sequence[str] | None) -> tuple[np.ndarray, list[str]]:
    """The cells without the flags that end them, and the flags that were found."""
    if not flags or cells.dtype != object:
        return cells, []
    choices = "|".join(map(re.escape, sorted(flags, key=len, reverse=True)))
    ending = re.compile(rf"(?<![^\W\d_])(?: {{0,3}}(?>{choices})){{1,4}}\Z")
    codes, texts = pd.factorize(cells)
    found = {at: match for at, text in enumerate(texts) if (match := ending.search(text))}
    for at, match in found.items():
        texts[at] = texts[at][: match.start()]
    return texts[codes], sorted({match[0].strip() for match in found.values()})


def gaps(cells: np.ndarray, marks: Sequence[str], flags: Sequence[str] | None) -> np.ndarray:
    """Which cells hold no value. A mark that is a number stands for each spelling of it."""
    codes = [float(mark) for mark in marks if _CODE.fullmatch(mark)]
    if cells.dtype != object:
        with np.errstate(over="ignore"):
            # A typed file may hold -99.99 in single precision.
            return np.isnan(cells) | np.isin(cells, [*codes, *np.array(codes, np.float32).tolist()])
    which, texts = pd.factorize(cells)
    plain, _ = split_flags(texts, flags)
    found = is_missing(texts, marks) | is_missing(plain, marks)
    if codes:
        found |= [bool(_CODE.fullmatch(text)) and float(text) in codes for text in plain]
    return found[which]


class NumberReader:
    """Reads a sheet's columns as float64, with NaN for a missing value.

    A column's own cells settle its decimal mark. Where all of them can be read either way, as
    1.234 can, the first rows of the other columns settle it, and then the delimiter.
    """

    def __init__(self, sheet: Sheet, section: DataSection, labels: Iterable[int] = ()) -> None:
        self.sheet, self.section, self.decimal = sheet, section, section.decimal
        skip = set(labels)
        sample = (cell for row in sheet.sample for at, cell in enumerate(row) if at not in skip)
        self.elsewhere = _decimal_marks(_plain_signs("\n".join(map(str.strip, sample))))

    def within(self, sheet: Sheet) -> "NumberReader":
        """The same reader for some rows of its sheet."""
        reader = copy(self)
        reader.sheet = sheet
        return reader

    def read(self, column: int) -> np.ndarray:
        cells, marks = self.sheet.cells[column], self.section.marks(self.sheet.title(column))
        if cells.dtype == object:
            plain, flags = split_flags(cells, self.section.flags)
            absent = is_missing(cells, marks)
            if flags:
                absent |= is_missing(plain, marks)
                self.sheet.notes.append(
                    f"In column {shown(self.sheet.title(column))}, the flags after values "
                    f"({(plain != cells).sum():,}) were left out: {listed(flags)}."
                )
            values, rows = np.full(len(cells), np.nan), np.flatnonzero(~absent)
            if len(rows):
                values[rows] = self._parse(plain[rows], rows, column)
            cells = values
        values = cells.astype(np.float64)
        if np.isinf(values).any():
            raise self._refusal(int(np.isinf(values).argmax()), column)
        values[gaps(cells, marks, None)] = np.nan
        return values

    def _parse(self, cells: np.ndarray, rows: np.ndarray, column: int) -> np.ndarray:
        text = "\n".join(cells)
        if text.count("\n") >= len(cells):
            raise self._refusal(rows[["\n" in cell for cell in cells].index(True)], column)
        if cells[0].lower() in _TRUTH:
            text = "\n".join(_TRUTH.get(cell.lower(), cell) for cell in text.split("\n"))
        plain = not (_NOT_PLAIN.search(text) or "-\n" in text or text.endswith("-"))
        text = text if plain else _plain_signs(text)
        mark = self.decimal or self._decimal_mark(text, rows, column)
        if plain and mark == ".":
            try:
                return cells.astype(np.float64)
            except ValueError:
                pass
        if bad := _NOT_A_NUMBER[mark].search(text):
            raise self._refusal(rows[text.count("\n", 0, bad.start())], column, mark)
        digits = text.translate(str.maketrans(mark, ".", _OTHER[mark] + " '"))
        return np.array(digits.split("\n"), object).astype(np.float64)

    def _decimal_mark(self, text: str, rows: np.ndarray, column: int) -> str:
        own = _decimal_marks(text)
        doubt = None if own and _OTHER[own[0]] not in text else _AMBIGUOUS.search(text)
        if doubt is None:
            return own[0] if own else "."
        mark, row = doubt[0][-4], rows[text.count("\n", 0, doubt.start())]
        if own:
            # A single 2,5 among many like 1.234 is more likely a slip than proof of thousands.
            lone = len(own) == 1 and text.count(own[0]) == 1 < len(_AMBIGUOUS.findall(text))
            return mark if lone else own[0]
        if len(self.elsewhere) == 1 and (mark, self.sheet.delimiter) != (".", ","):
            return self.elsewhere[0]
        return self._customary_mark(text, mark, row, column)

    def _customary_mark(self, text: str, mark: str, row: int, column: int) -> str:
        """The decimal mark that goes with the delimiter, unless the column speaks against it."""
        # A program that writes 963 without decimals writes no 1.120: that is a thousand and more.
        counts = re.search(r"^[-+]?[0-9]+$", text, re.MULTILINE) and re.search(
            r"[.,][0-9]{2}0$", text, re.MULTILINE
        )
        delimiter = self.sheet.delimiter
        if delimiter == "," and mark == ".":
            return "."
        if delimiter != "," and (counts or mark != ("," if delimiter == ";" else ".")):
            raise self.sheet.error(
                row,
                column,
                f"is ambiguous: its `{mark}` could mark decimals or thousands. Give the decimal "
                'mark with `decimal: "."` or `decimal: ","`.',
            )
        chosen = "." if delimiter == "," else mark
        self.sheet.notes.append(
            f"In column {shown(self.sheet.header.names[column])}, the `{mark}` of "
            f"{shown(self.sheet.cells[column][row])} marks "
            f"{'decimals' if chosen == mark else 'thousands'}. If not, set "
            f'`decimal: "{_OTHER[chosen]}"`.'
        )
        return chosen

    def _refusal(self, row: int, column: int, mark: str | None = None) -> Exception:
        cell = _plain_signs(str(self.sheet.cells[column][row]))
        if re.fullmatch(r"[-+]?(inf|infinity|∞)", cell, re.IGNORECASE) or (
            mark is None and "\n" not in cell
        ):
            problem = "is infinite. Correct it, or leave the cell empty."
        elif mark and not _NOT_A_NUMBER[_OTHER[mark]].search(cell):
            problem = f"does not use the column's decimal mark, `{mark}`. Write all cells alike."
        elif cell.endswith("%"):
            problem = (
                "could mean the number or a hundredth of it. For the number, set `flags: '%'`."
            )
        elif (flagged := FLAGGED.fullmatch(cell[:100])) and is_number(flagged[1]):
            problem = f"is not a number. If {shown(flagged[2])} is a flag, list it under `flags`."
        else:
            problem = "is not a number. Correct it, or list it under `missing` if it marks a gap."
        if problem.startswith("is not") and not row and not self.sheet.headings:
            problem += " If the row holds units, leave it out with `skip_after_header`."
        return self.sheet.error(row, column, problem)


def _plain_signs(text: str) -> str:
    """The text with ASCII signs and spaces, and without the first currency symbol found."""
    if not text.isascii():
        text = text.translate(str.maketrans(_SIGNS | _SPACES | _FULL_WIDTH))
    for symbol in _CURRENCY:
        if symbol in text:
            text = re.sub(rf"(?m)^([-+]?)[{symbol}] ?| ?[{symbol}]$", r"\1", text)
            break
    # Accountants write negative amounts as (12) or 12-.
    if "(" in text or "-\n" in text or text.endswith("-"):
        text = re.sub(r"(?m)^(?:\([$€£]?([0-9][0-9.,' ]*)\)|([0-9][0-9.,' ]*)-)$", r"-\1\2", text)
    return text


def _decimal_marks(text: str) -> list[str]:
    """The decimal marks for which some cell is proof, the earliest first."""
    proofs = {
        mark: proof.start()
        for mark, pattern in _ONLY_DECIMAL.items()
        if (mark in text or re.search(rf"[{_OTHER[mark]}][0-9]{{3}}[{_OTHER[mark]}]", text))
        and (proof := pattern.search(text))
    }
    return sorted(proofs, key=proofs.__getitem__)
