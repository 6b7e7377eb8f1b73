"""Writes that leave either the old content or the new, and the system's refusals in words."""

import errno
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from pyrossm.errors import StorageError

PARTIAL = ".partial"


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
