"""Text for a terminal."""

import re
import sys
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TextIO

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def show(text: str, stream: TextIO | None = None) -> None:
    """Print text that may hold users' names: no control codes, and any encoding will do."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def tabulate(columns: Mapping[str, Sequence[Any]], most: int | None = None) -> str:
    """Aligned columns, with numbers to the right and nothing for a missing value."""
    aligned = []
    for name, values in columns.items():
        cells = [name, *map(_cell, values[:most])]
        numeric = any(isinstance(value, Real) for value in values)
        width = max(map(len, cells))
        aligned.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*aligned, strict=True)]
    hidden = max(map(len, columns.values()), default=0) + 1 - len(lines)
    return "\n".join(lines + [f"... and {hidden:,} more rows"] * (hidden > 0 and bool(lines)))


def _cell(value: Any) -> str:
    if value is None or value != value:
        return ""
    return f"{value:.7g}" if isinstance(value, float) else str(value)
