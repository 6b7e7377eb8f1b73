"""Parquet and Stata files, whose columns have names and types of their own."""

import io
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pyrossm.errors import DataError
from pyrossm.study import limits
from pyrossm.study.tables.numbers import is_missing
from pyrossm.study.tables.section import tidy
from pyrossm.study.tables.sheet import Names, Request, Sheet

_CELLS_AT_ONCE, _SAMPLE_CELLS = 1_000_000, 30_000


def read_stata(raw: bytes, name: str, request: Request) -> Sheet:
    """A column with value labels is read as its numbers."""
    with pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True) as reader:
        header = list(map(tidy, reader.variable_labels()))
        limits.check(len(header), limits.MAX_COLUMNS, f"{name} has {{}} columns")
        keep, count = request.columns(header), 0
        chunks: list[pd.DataFrame] = []
        with suppress(StopIteration):
            while len(chunk := reader.read(1 + _CELLS_AT_ONCE // len(header))):
                count += len(chunk)
                limits.check(
                    count * len(header), limits.MAX_CELLS, f"{name} has at least {{}} cells"
                )
                if not chunks:
                    first = dict(enumerate(x for _, x in chunk[: _sampled(header)].items()))
                chunks.append(chunk.iloc[:, keep])
    if not count:
        raise DataError(f"{name} has no rows.")
    columns = (_column(column) for _, column in pd.concat(chunks).items())
    return _sheet(name, header, dict(zip(keep, columns, strict=True)), first, count)


def _sampled(header: list[str]) -> int:
    """How many rows show what the columns hold that are not read."""
    return min(limits.MAX_TITLE_ROWS, 10 + _SAMPLE_CELLS // len(header))


def _sheet(
    name: str,
    header: list[str],
    cells: dict[int, np.ndarray],
    first: dict[int, pd.Series],
    count: int,
) -> Sheet:
    filled = np.zeros(count, np.int64)
    for at in filter(header.__getitem__, cells):
        filled += ~is_missing(cells[at])
    sample = [[""] * len(header) for _ in range(max(map(len, first.values()), default=0))]
    for at, column in first.items():
        for row, value in zip(sample, _column(column).tolist(), strict=True):
            row[at] = str(value)[:100]
    return Sheet(name, Names(header, "column", name), cells, np.arange(count) + 1, filled, sample)


def read_parquet(parquet: ModuleType, raw: bytes, name: str, request: Request) -> Sheet:
    """`parquet` is pyarrow's module of that name."""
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
    flat = {
        at: field.name for at, field in enumerate(file.schema_arrow) if not field.type.num_fields
    }
    keep = [at for at in request.columns(header) if at in flat]
    # As dictionaries, a long text that many rows repeat is held once.
    paths = [file.schema.column(at).path for at in range(file.metadata.num_columns)]
    file = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=paths)
    table = file.read(columns=[names[at] for at in keep], use_threads=False)
    cells = {at: _column(table.column(names[at]).to_pandas()) for at in keep}
    cells |= {at: np.full(count, np.nan) for at in request.columns(header) if at not in flat}
    batch = next(file.iter_batches(_sampled(header), None, [*flat.values()], use_threads=False))
    first = {at: batch.column(column).to_pandas() for at, column in flat.items()}
    for index in ranges:
        cells[len(header)] = index["start"] + index["step"] * np.arange(count)
        header.append(tidy(str(index["name"])))
    return _sheet(name, header, cells, first, count)


def _check_parquet_size(metadata: Any, name: str) -> None:
    # Only whole row groups are asked: pyarrow aborts the process on a column's damaged metadata.
    groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    limits.check(metadata.num_columns, limits.MAX_COLUMNS, f"{name} has {{}} columns")
    limits.check(rows * metadata.num_columns, limits.MAX_CELLS, f"{name} has {{}} cells")
    size = sum(group.total_byte_size for group in groups)
    limits.check(size, limits.MAX_FILE_BYTES, f"{name} unpacks to {{}} bytes")


def _column(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy()
    codes, values = column.factorize()
    return np.array([*(str(value).strip() for value in values), ""], object)[codes]
