"""Writes that leave either all the old files or all the new, and the system's refusals in words.

Windows neither replaces, renames nor deletes a file that a program has open. So old files are
first renamed, which can be undone, and are deleted only once every new one is in its place.
"""

import errno
import itertools
import os
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from pyrossm.errors import StorageError

PARTIAL = ".partial"
_PAUSES = (0.01, 0.05, 0.2, 0.5)
"""Seconds between tries. A virus scanner or a synchronising client holds a file for a moment."""


class FileInUse(StorageError):
    """The system will not let go of an old file. Nothing was changed."""


def write_atomically(path: Path, content: bytes) -> None:
    """Whatever happens, `path` holds either what it held before or all of `content`."""
    replace_files({path: content})


def replace_files(files: Mapping[Path, bytes], remove: Iterable[Path] = ()) -> None:
    """Write `files` and delete those in `remove`, or else change nothing.

    The old files go in the order of `remove`, and then the new come in the order of `files`.
    """
    drafts = {path: _partial(path) for path in files}
    old = [path for path in dict.fromkeys([*remove, *files]) if os.path.isfile(path)]
    # One file is replaced in one step, so that even a kill leaves the old or the new.
    aside = {} if len({*old, *files}) == len(files) == 1 else {path: _partial(path) for path in old}
    try:
        for path, draft in drafts.items():
            with reporting("write", path):
                path.parent.mkdir(parents=True, exist_ok=True)
                with draft.open("xb") as file:
                    file.write(files[path])
                    file.flush()
                    os.fsync(file.fileno())
        _swap(aside, drafts)
    finally:
        discard(drafts.values())
    discard(aside.values())


def replace_or_keep(files: Mapping[Path, bytes]) -> None:
    """`replace_files`. If an old file is in use, the error names the new ones, written beside."""
    try:
        replace_files(files)
    except FileInUse as error:
        for number in itertools.chain([""], itertools.count(2)):
            beside = {x.with_stem(f"{x.stem}.new{number}"): files[x] for x in files}
            if not any(map(os.path.lexists, beside)):
                break
        try:
            replace_files(beside)
        except StorageError:
            raise error from None
        raise FileInUse(f"{error} The new content is in {', '.join(map(str, beside))}.") from None


def discard(paths: Iterable[Path]) -> None:
    """Delete what can be deleted."""
    for path in paths:
        with suppress(OSError):
            path.unlink()


@contextmanager
def reporting(action: str, path: Path) -> Iterator[None]:
    """Turns the operating system's refusal into a StorageError."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = " Free some space and run the command again: finished work is kept." * full
        raise StorageError(f"Cannot {action} {path}: {error.strerror or error}.{advice}") from None


def _partial(path: Path) -> Path:
    """Not from `tempfile`, which on Windows tries names without end in a read-only folder."""
    return path.parent / f".{secrets.token_hex(6)}{PARTIAL}"


def _swap(aside: Mapping[Path, Path], drafts: Mapping[Path, Path]) -> None:
    """Move each old file aside and each draft in. A failure or an interrupt undoes every move."""
    moves = [(path, path, there) for path, there in aside.items()]
    moves += [(path, draft, path) for path, draft in drafts.items()]
    begun = []
    try:
        for path, source, target in moves:
            begun.append((source, target))
            with reporting("replace", path):
                try:
                    _move(source, target)
                except PermissionError as error:
                    raise FileInUse(
                        f"Cannot replace {path}: {error.strerror or error}. Close any program "
                        "that has it open, and try again. No file was replaced."
                    ) from None
    except BaseException:
        for source, target in reversed(begun):
            if len(moves) > 1 and not os.path.lexists(source):  # a lone move is whole
                with reporting(f"move {target} back to", source):
                    _move(target, source)
        raise


def _move(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)
