"""What all stored formats share: strict JSON, versions and atomic writes."""

import errno
import io
import json
import math
import os
import platform
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

import pyrossm
from pyrossm.errors import StorageError
from pyrossm.study.tables import write_csv

VERSIONS = {"result": 1, "study": 1, "fit": 1, "checkpoint": 1, "crosscheck": 1}
"""The newest version of each format. Every older one stays readable."""
PARTIAL = ".partial"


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


def plain(value: Any) -> Any:
    """Tensors and arrays as lists, with None for each number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            cells = np.array(value, object)
            cells[~np.isfinite(value)] = None
            return cells.tolist()
        return plain(value.tolist()) if value.dtype.kind == "O" else value.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_bytes(content: Mapping[str, Any]) -> bytes:
    """Strict JSON for `plain` values, with a line for each key of the first two levels."""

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

    packages = {"pyrossm": pyrossm, "torch": torch, "pyro": pyro, "numpy": np}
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


def write_atomically(path: Path, content: bytes) -> None:
    """Whatever happens, `path` holds either what it held before or all of `content`."""
    with staged(path.parent, {path.name: content}):
        pass


def check_free(path: Path, overwrite: bool) -> None:
    with reporting("write", path):
        if path.exists() and not path.is_file():
            raise StorageError(f"{path} is a folder or a device. Name a file.")
        if path.exists() and not overwrite:
            raise StorageError(f"{path} exists. Pass --overwrite (overwrite=True) to replace it.")


def write_new(path: Path, content: bytes, overwrite: bool) -> None:
    """Write a file that the user named, without losing a different one unasked."""
    with reporting("write", path):
        check_free(path, overwrite or (path.is_file() and path.read_bytes() == content))
    write_atomically(path, content)


@contextmanager
def staged(folder: Path, files: Mapping[str, bytes]) -> Iterator[None]:
    """Put all files safely on the disk under other names, run the block, then rename them."""
    partials = {name: folder / f".{secrets.token_hex(6)}{PARTIAL}" for name in files}
    try:
        for name, partial in partials.items():
            with reporting("write", folder / name):
                folder.mkdir(parents=True, exist_ok=True)
                with partial.open("xb") as file:
                    file.write(files[name])
                    file.flush()
                    os.fsync(file.fileno())
        yield
        for name, partial in partials.items():
            with reporting("write", folder / name):
                os.replace(partial, folder / name)
    finally:
        for partial in partials.values():
            with suppress(OSError):
                partial.unlink()


@contextmanager
def reporting(action: str, path: Path) -> Iterator[None]:
    """Turns the operating system's refusal into a StorageError."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = " Free some space and run the command again: finished work is kept." * full
        raise StorageError(f"Cannot {action} {path}: {error.strerror or error}.{advice}") from None
