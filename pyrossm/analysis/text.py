"""Tables as plain lists and as text."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any


def plain_list(numbers: Any) -> list[float | None]:
    """A flat array as JSON can hold it: None for NaN and for an infinity."""
    return [x if math.isfinite(x) else None for x in numbers.tolist()]


def tabulate(
    columns: Mapping[str, Any],
    most: int | None = None,
    digits: int = 7,
    *,
    formats: Mapping[str, str] | None = None,
    missing: str = "",
) -> str:
    """Aligned columns, with numbers to the right. `formats` has one for each column's floats."""
    aligned = []
    for name, values in columns.items():
        form = f".{digits}g" if formats is None else formats[name]
        cells = [name, *(_cell(value, form, missing) for value in values[:most])]
        numeric = any(isinstance(value, Real) for value in values)
        width = max(map(len, cells))
        aligned.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*aligned, strict=True)]
    hidden = max(map(len, columns.values()), default=0) + 1 - len(lines)
    return "\n".join(lines + [f"... and {hidden:,} more rows"] * (hidden > 0 and bool(lines)))


def _cell(value: Any, form: str, missing: str) -> str:
    if value is None or value != value:
        return missing
    return format(value, form).rstrip(".") if isinstance(value, float) else str(value)
