"""Delimited text, xlsx, HTML, Parquet and Stata, told apart by their content."""

import csv
import importlib
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from itertools import chain, islice
from types import ModuleType
from typing import Any

import pandas as pd

from pyrossm.errors import DataError, PyroSSMError, ResourceError
from pyrossm.study import limits
from pyrossm.study.tables import decoding, fixed_width, html_tables, typed
from pyrossm.study.tables.reshaping import times_across
from pyrossm.study.tables.rows import below_titles, collect, find_header, first_rows
from pyrossm.study.tables.section import ROW_KEYS, DataSection, tidy
from pyrossm.study.tables.sheet import Names, Request, Row, Sheet, shown

_DELIMITERS = (";", "\t", ",", "|", " ")
_XLSX, _PARQUET, _STATA = "an xlsx workbook", "a Parquet file", "a Stata file"
_SIGNATURES = {
    _PARQUET: rb"PAR1(\x15|.*PAR1\Z)",
    _STATA: rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00",
    "an old or password-protected Excel file": rb"\xd0\xcf\x11\xe0",
    "compressed": rb"\x1f\x8b|BZh.1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a NumPy array": rb"\x93NUMPY",
    "a NetCDF file": rb"CDF[\x01\x02\x05]",
    "an HDF5 or NetCDF file": rb"\x89HDF",
    "an R data file": rb"RD[XA]\d\n|X\n\0\0\0",
    "an SPSS file": rb"\$FL[23]@",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an Arrow or Feather file": rb"ARROW1\0|FEA1\0",
    "an SQLite database": rb"SQLite format 3\0",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a PDF document": rb"%PDF-",
    "JSON": rb"(\xef\xbb\xbf)?\s*+(\{\s*+\"|\[\s*+[\[{]).*[\]}]\s*+\Z",
}
_ARCHIVES = {
    r"\[Content_Types\]\.xml": _XLSX,
    r".*\.npy": "a NumPy archive",
    r"content\.xml": "an OpenDocument file",
}
_MARKUP = re.compile(r"\s*<(?:[?!]|(?:html|head|meta|body|div|style|table)\b)", re.IGNORECASE)


def _format(raw: bytes, name: str) -> str | None:
    """The name of a format that is read, or None for text. Any other is refused by its name."""
    kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, raw, re.S)), None)
    if raw.startswith(b"PK\x03\x04"):
        with _damage_reported(name, _XLSX):
            members = zipfile.ZipFile(io.BytesIO(raw)).namelist()
        kinds = (x for mark, x in _ARCHIVES.items() if any(re.fullmatch(mark, m) for m in members))
        kind = next(kinds, "compressed")
    if kind not in (None, _XLSX, _PARQUET, _STATA):
        advice = "Unpack it first" if kind == "compressed" else "Save it as xlsx or CSV"
        raise DataError(f"{name} is {kind}, which is not read. {advice}.")
    return kind


def read_sheet(raw: bytes, name: str, section: DataSection, request: Request) -> Sheet:
    """The table in a file's bytes."""
    kind = _format(raw, name)
    if kind is None:
        return _read_text(raw, name, section, request)
    with _damage_reported(name, kind):
        if kind == _XLSX:
            return _read_workbook(raw, name, section, request)
        for key in ROW_KEYS:
            if getattr(section, key) is not None:
                raise DataError(f"{name} is {kind}, to which `{key}` does not apply. Leave it out.")
        if kind == _STATA:
            return typed.read_stata(raw, name, request)
        return typed.read_parquet(_extra("pyarrow.parquet", "parquet", name), raw, name, request)


def row_streams(raw: bytes, name: str) -> list[tuple[dict[str, str], Callable[[], Iterator[Row]]]]:
    """Each way to cut a file into rows, with the keys that choose it. A typed file has none."""
    kind = _format(raw, name)
    if kind is None:
        text, _ = _text(raw, name, None, Request())
        if _MARKUP.match(text):
            return [({}, partial(html_tables.rows, text, name))]
        content = _without_quotes_in(text.encode("utf-8", "replace"), "#")
        return [({"delimiter": x}, partial(_lenient_rows, content, x)) for x in _DELIMITERS]
    if kind != _XLSX:
        return []

    def rows(page: Any) -> Iterator[Row]:
        source = _page_rows(page)
        while True:
            with _damage_reported(name, _XLSX):
                chunk = list(islice(source, 200))
            if not chunk:
                return
            yield from chunk

    with _damage_reported(name, kind):
        pages = _pages(raw, name)
    pages.sort(key=lambda page: page.sheet_state != "visible")
    return [({"sheet": x.title} if len(pages) > 1 else {}, partial(rows, x)) for x in pages]


def _text(raw: bytes, name: str, stated: str | None, request: Request) -> tuple[str, list[str]]:
    """A file's text, and a note if its encoding is a guess."""
    known = stated or decoding.unicode_encoding(raw)
    encoding = known or _code_page(raw, request)
    note = f"The file is not Unicode and was read as {encoding}. If names look wrong, set "
    return decoding.decode(raw, encoding, name, DataError), [f"{note}`encoding`."] * (not known)


def _read_text(raw: bytes, name: str, section: DataSection, request: Request) -> Sheet:
    text, notes = _text(raw, name, section.encoding, request)
    if _MARKUP.match(text) and not section.delimiter:
        delimiter, rows = None, html_tables.rows(text, name)
    else:
        content = _without_quotes_in(text.encode("utf-8", "replace"), section.comment)
        delimiter = section.delimiter or _delimiter(content, request, section)
        rows = _checked_rows(content, delimiter, name, section.rows_above)
    del text
    sheet = collect(name, rows, request, section, delimiter)
    sheet.notes.extend(notes)
    return sheet


def _without_quotes_in(content: bytes, comment: str | None) -> bytes:
    """A quote in a comment opens no cell."""
    if not comment or b'"' not in content:
        return content
    lines = rb"(?<![^\r\n])" + re.escape(comment.encode()) + rb"[^\r\n]*"
    return re.sub(lines, lambda line: line[0].replace(b'"', b""), content)


def _code_page(raw: bytes, request: Request) -> str:
    """The first code page in which the most of the requested names are found."""
    scores = {}
    for encoding in decoding.CODE_PAGES:
        with suppress(UnicodeError):
            start = raw.decode(encoding)[:100_000].casefold()
            scores[encoding] = sum(name.casefold() in start for name in request.names[:100])
            if scores[encoding] == len(request.names[:100]):
                break
    return max(scores, key=scores.__getitem__)


def _rows(content: bytes, delimiter: str, lenient: int | None) -> Iterator[Row]:
    """Quotes are checked after the first `lenient` rows, or never."""
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", errors="replace", newline="")
    source = fixed_width.with_blanks(lines) if delimiter == " " else lines
    reader = partial(csv.reader, source, delimiter=delimiter, skipinitialspace=True)
    return chain(islice(reader(), lenient), reader(strict=True))


def _lenient_rows(content: bytes, delimiter: str) -> Iterator[Row]:
    with suppress(csv.Error):
        yield from _rows(content, delimiter, None)


def _checked_rows(content: bytes, delimiter: str, name: str, titles: int) -> Iterator[Row]:
    # Strict, because a quote that is never closed would swallow the rest of the file.
    if b'" ' in content and delimiter != " ":
        padding = rb'" +(?=[\r\n]|\Z|' + re.escape(delimiter.encode()) + rb")"
        content = re.sub(padding, b'"', content)
    count = 0
    try:
        for row in _rows(content, delimiter, titles):
            count += 1
            yield row
    except csv.Error as problem:
        raise DataError(
            f"{name}, row {count + 1}: a quote is misplaced or never closed, or a cell is too long "
            f"({problem}). Double any quote inside a quoted cell."
        ) from None


def _delimiter(content: bytes, request: Request, section: DataSection) -> str:
    scores = {}
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):
            head = first_rows(below_titles(_rows(content[: 2**22], delimiter, None), section)[1])
            (matches, alike, width), at = find_header(head, request)
            matches += len(times_across(head[at])[1]) if section.across and head else 0
            # Spaces are common inside cells, so they count only where nothing else splits rows.
            scores[delimiter] = (matches, alike > 0, delimiter != " ", alike, width)
    return max(scores, key=scores.__getitem__, default=",")


def _extra(module: str, extra: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ResourceError(
            f'Reading {name} needs {module.partition(".")[0]}: pip install "pyrossm[{extra}]"'
        ) from None


@contextmanager
def _damage_reported(name: str, kind: str) -> Iterator[None]:
    """The libraries raise errors of any type on a damaged file, and warn of what they skip."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except PyroSSMError:
        raise
    except Exception as problem:
        raise DataError(f"{name} cannot be read as {kind}: {problem}") from problem


def _pages(raw: bytes, name: str) -> list[Any]:
    openpyxl = _extra("openpyxl", "excel", name)
    # zipfile never unpacks more than a member declares, so the declared sizes are binding.
    size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    limits.check(size, limits.MAX_WORKBOOK_BYTES, f"{name} unpacks to {{}} bytes", "Use CSV.")
    return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets


def _read_workbook(raw: bytes, name: str, section: DataSection, request: Request) -> Sheet:
    pages = _pages(raw, name)
    if section.sheet is None:
        page = _only_page(pages, name, request)
    else:
        page = pages[Names([tidy(x.title) for x in pages], "sheet", name).find(section.sheet)]
    label = name if len(pages) == 1 else f"{name}, sheet {shown(page.title)}"
    return collect(label, _page_rows(page), request, section, None)


def _only_page(pages: list[Any], name: str, request: Request) -> Any:
    """The sheet with the requested columns; when none are requested, the first with a table."""
    scores = [find_header(first_rows(_page_rows(page)), request)[0] for page in pages]
    ranks = [(matches, width > 1) for matches, _, width in scores]
    best = [page for page, rank in zip(pages, ranks, strict=True) if rank == max(ranks)]
    visible = [page for page in best if page.sheet_state == "visible"] or best
    if len(visible) > 1 and max(ranks)[0] > 0:
        titles = ", ".join(shown(page.title) for page in visible[:10])
        raise DataError(f"{name} has these columns on the sheets {titles}. Choose with `sheet`.")
    return visible[0]


def _page_rows(page: Any) -> Iterator[Row]:
    # Some programs declare a wrong size for the sheet, which would cut or pad the rows.
    page.reset_dimensions()
    cells = 0
    for count, row in enumerate(page.iter_rows(values_only=True), 1):
        cells += len(row)
        limits.check(count, 2**20, "The sheet has at least {} rows")
        limits.check(cells, limits.MAX_WORKBOOK_CELLS, "The sheet has at least {} cells")
        yield ["" if value is None else _cell_text(value) for value in row]


def _cell_text(value: object) -> str:
    if isinstance(value, datetime):
        # A workbook holds times as fractions of a day, which are off by up to a millisecond.
        whole = pd.Timestamp(value).round("s")
        return str(whole if abs(whole - value) <= pd.Timedelta(1, "ms") else value)
    text = str(value)
    # A fourth decimal keeps the number 1.234 from passing for a thousand and more.
    return text + "0" if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
