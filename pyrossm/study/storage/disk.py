"""Files that the user named, which are not replaced unasked."""

from collections.abc import Mapping
from pathlib import Path

from pyrossm.atomic import replace_or_keep, reporting
from pyrossm.errors import StorageError


def check_free(path: Path, overwrite: bool) -> None:
    with reporting("write", path):
        if path.exists() and not path.is_file():
            raise StorageError(f"{path} is a folder or a device. Name a file.")
        if path.exists() and not overwrite:
            raise StorageError(f"{path} exists. Pass --overwrite (overwrite=True) to replace it.")


def write_new(path: Path, content: bytes, overwrite: bool) -> None:
    """Write a file that the user named, without losing a different one unasked."""
    write_together({path: content}, overwrite)


def write_together(files: Mapping[Path, bytes], overwrite: bool) -> None:
    """`write_new` for files that belong together: all are written, or none."""
    for path, content in files.items():
        with reporting("write", path):
            check_free(path, overwrite or (path.is_file() and path.read_bytes() == content))
    replace_or_keep(files)
