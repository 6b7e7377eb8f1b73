"""Delimited text, xlsx and Parquet, told apart by their content."""

import csv
import importlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pyrossm.errors import DataError, PyroSSMError, ResourceError
from pyrossm.study import limits
from pyrossm.study.tables import decoding
from pyrossm.study.tables.numbers import is_missing
from pyrossm.study.tables.section import DataSection, tidy
from pyrossm.study.tables.sheet import (
    Names,
    Request,
    Row,
    Sheet,
    collect,
    find_header,
    first_rows,
    shown,
)

_DELIMITERS = (";", "\t", ",", "|", " ")
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
}


def read_sheet(raw: bytes, name: str, section: DataSection, request: Request) -> Sheet:
    """The table in a file's bytes."""
    for mark, problem in _UNSUPPORTED.items():
        if raw.startswith(mark):
            raise DataError(f"{name} is {problem}.")
    if raw.startswith(b"PK\x03\x04"):
        with _damage_reported(name, "an xlsx workbook"):
            return _read_workbook(raw, name, section.sheet, request)
    if raw.startswith(b"PAR1\x15") or (raw.startswith(b"PAR1") and raw.endswith(b"PAR1")):
        with _damage_reported(name, "a Parquet file"):
            return _read_parquet(raw, name, request)
    return _read_text(raw, name, section, request)


def _read_text(raw: bytes, name: str, section: DataSection, request: Request) -> Sheet:
    known = section.encoding or decoding.unicode_encoding(raw)
    encoding = known or _code_page(raw, request)
    content = decoding.decode(raw, encoding, name, DataError).encode("utf-8", "replace")
    delimiter = section.delimiter or _delimiter(content, request)
    sheet = collect(name, _checked_rows(content, delimiter, name), request, delimiter)
    if not known:
        sheet.notes.append(
            f"The file is not Unicode and was read as {encoding}. If names look wrong, set "
            "`encoding`."
        )
    return sheet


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


def _rows(content: bytes, delimiter: str, strict: bool) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", errors="replace", newline="")
    source = map(str.strip, lines) if delimiter == " " else lines
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _checked_rows(content: bytes, delimiter: str, name: str) -> Iterator[Row]:
    # Strict, because a quote that is never closed would swallow the rest of the file.
    if b'" ' in content and delimiter != " ":
        padding = rb'" +(?=[\r\n]|\Z|' + re.escape(delimiter.encode()) + rb")"
        content = re.sub(padding, b'"', content)
    count = 0
    try:
        for row in _rows(content, delimiter, strict=True):
            count += 1
            yield row
    except csv.Error as problem:
        raise DataError(
            f"{name}, row {count + 1}: a quote is misplaced or never closed, or a cell is too long "
            f"({problem}). Double any quote inside a quoted cell."
        ) from None


def _delimiter(content: bytes, request: Request) -> str:
    scores = {}
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):
            head = first_rows(_rows(content[: 2**22], delimiter, strict=False))
            (matches, alike, width), _ = find_header(head, request)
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
    """openpyxl and pyarrow raise errors of any type on a damaged file."""
    try:
        yield
    except PyroSSMError:
        raise
    except Exception as problem:
        raise DataError(f"{name} cannot be read as {kind}: {problem}") from problem


def _read_workbook(raw: bytes, name: str, wanted: str | None, request: Request) -> Sheet:
    openpyxl = _extra("openpyxl", "excel", name)
    # zipfile never unpacks more than a member declares, so the declared sizes are binding.
    size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    limits.check(size, limits.MAX_WORKBOOK_BYTES, f"{name} unpacks to {{}} bytes", "Use CSV.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        pages = book.worksheets
        if wanted is None:
            page = _only_page(pages, name, request)
        else:
            page = pages[Names([tidy(page.title) for page in pages], "sheet", name).find(wanted)]
        label = name if len(pages) == 1 else f"{name}, sheet {shown(page.title)}"
        return collect(label, _page_rows(page), request, None)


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


def _read_parquet(raw: bytes, name: str, request: Request) -> Sheet:
    parquet = _extra("pyarrow.parquet", "parquet", name)
    file = parquet.ParquetFile(io.BytesIO(raw))
    _check_parquet_size(file.metadata, name)
    names = file.schema_arrow.names
    count = file.metadata.num_rows
    if not count or not names:
        raise DataError(f"{name} has no rows.")
    # pandas stores an evenly spaced index in the metadata, not as a column.
    indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    ranges = [index for index in indexes if isinstance(index, dict) and index["name"]][:1]
    # Columns of lists go unnamed and unread: the count of rows puts no bound on their size.
    header = [
        "" if field.type.num_fields or field.name.startswith("__index_level_") else tidy(field.name)
        for field in file.schema_arrow
    ]
    keep = [at for at in request.columns(header) if header[at]]
    # As dictionaries, a long text that many rows repeat is held once.
    paths = [file.schema.column(at).path for at in range(file.metadata.num_columns)]
    file = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=paths)
    table = file.read(columns=[names[at] for at in keep], use_threads=False)
    cells = {at: _parquet_column(table.column(names[at]).to_pandas()) for at in keep}
    for index in ranges:
        cells[len(header)] = index["start"] + index["step"] * np.arange(count)
        header.append(tidy(str(index["name"])))
    filled = np.zeros(count, np.int64)
    for values in cells.values():
        filled += ~is_missing(values)
    return Sheet(name, Names(header, "column", name), cells, np.arange(count) + 1, filled)


def _check_parquet_size(metadata: Any, name: str) -> None:
    # Only whole row groups are asked: pyarrow aborts the process on a column's damaged metadata.
    groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    limits.check(metadata.num_columns, limits.MAX_COLUMNS, f"{name} has {{}} columns")
    limits.check(rows * metadata.num_columns, limits.MAX_CELLS, f"{name} has {{}} cells")
    size = sum(group.total_byte_size for group in groups)
    limits.check(size, limits.MAX_FILE_BYTES, f"{name} unpacks to {{}} bytes")


def _parquet_column(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy()
    codes, values = column.factorize()
    return np.array([*(str(value).strip() for value in values), ""], object)[codes]
