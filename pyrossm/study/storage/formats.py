"""What all stored formats share: versions, strict JSON and CSV."""

import io
import json
import math
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyrossm import version
from pyrossm.atomic import reporting
from pyrossm.errors import StorageError
from pyrossm.study.tables import write_csv

VERSIONS = {"result": 2, "study": 1, "fit": 3, "checkpoint": 1, "crosscheck": 2}
"""The newest version of each format. Every older one stays readable.

A result of version 1 is read as it is: version 2 only adds keys for fits that it could not hold.
"""

FAILED = "failed"
FAILURES = (FAILED, "no_density", "empty_column")
"""The stored statuses of a run that has no estimate. The first is that of one that raised."""


class NewerFormat(StorageError):
    """A file from a later release, which must be neither read nor replaced."""


def check_version(kind: str, found: Any, name: object) -> None:
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise StorageError(f"{name} has no valid `format_version`, so it is not a pyrossm {kind}.")
    if found > VERSIONS[kind]:
        raise NewerFormat(
            f"{name} has format_version {found}, but this pyrossm reads the {kind} format up to "
            f"version {VERSIONS[kind]}. Upgrade pyrossm."
        )


def jsonable(value: Any) -> Any:
    """Tensors and arrays as lists, with None for each number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            cells = np.array(value, object)
            cells[~np.isfinite(value)] = None
            return cells.tolist()
        return jsonable(value.tolist()) if value.dtype.kind == "O" else value.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_bytes(content: Mapping[str, Any]) -> bytes:
    """Strict JSON for `jsonable` values, with a line for each key of the first two levels."""

    def text(value: Any, depth: int) -> str:
        records = isinstance(value, list) and all(isinstance(item, dict) for item in value)
        if depth == 2 or not value or not (records or isinstance(value, dict)):
            return json.dumps(value, allow_nan=False)
        if records:
            items = [text(item, 2) for item in value]
        else:
            items = [f"{json.dumps(key)}: {text(item, depth + 1)}" for key, item in value.items()]
        brackets, margin = "[]" if records else "{}", "\n" + "  " * depth
        return brackets[0] + ",".join(f"{margin}  {item}" for item in items) + margin + brackets[1]

    return (text(dict(content), 0) + "\n").encode()


def csv_bytes(columns: Mapping[str, Any]) -> bytes:
    with io.TextIOWrapper(io.BytesIO(), "utf-8", "replace", newline="") as text:
        write_csv(text, columns)
        text.flush()
        return text.buffer.getvalue()


def versions() -> dict[str, str]:
    """The software behind a result."""
    import pyro
    import torch

    packages = {"pyrossm": version, "torch": torch, "pyro": pyro, "numpy": np}
    found = {name: str(package.__version__) for name, package in packages.items()}
    return found | {"python": platform.python_version()}


def read_json(path: Path, kind: str) -> dict[str, Any]:
    with reporting("read", path):
        raw = path.read_bytes()
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError):
        raise StorageError(f"{path} is damaged: it is not JSON.") from None
    check_version(kind, content.get("format_version") if isinstance(content, dict) else None, path)
    return content
