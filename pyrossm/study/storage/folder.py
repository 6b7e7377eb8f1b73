"""An output folder: who may write to it, what in it is finished, and what may be replaced.

A run is finished when its `result.json` exists. That file is written last and removed first, so
a folder never pairs it with the files of another run. All that is overwritten, the runs of an
earlier sweep included, stays until its successor is ready, and then goes in one step.
"""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from safetensors import SafetensorError, safe_open

from pyrossm.atomic import PARTIAL, FileInUse, discard, replace_files, reporting, write_atomically
from pyrossm.errors import StorageError
from pyrossm.study.config.plan import RUN_NAME, Plan, Run
from pyrossm.study.storage.formats import NewerFormat, jsonable, read_json

RESULT, STUDY, FIT, ERROR = "result.json", "study.json", "fit.safetensors", "error.txt"
_TABLES = "estimates states fitted imputed groups forecast bootstrap backtest profile summary"
FILES = (
    *(RESULT, STUDY, FIT, ERROR, "summary.txt", "fit.png", "report.html", "posterior.nc"),
    *(f"{name}.csv" for name in _TABLES.split()),
)
"""Every name that a run or a sweep may write. Nothing else in a folder is ever touched."""
_SWEEP_FILES = (STUDY, "summary.csv", "summary.txt", "report.html")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._private = path / ".pyrossm"
        self._receipts = self._private / "written"
        self._stale: list[str] = []  # the folders of runs that the plan does not have

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system holds the lock, so it ends with the process, however that ends."""
        lock = FileLock(self._private / "lock", timeout=0)
        with reporting("write to the folder", self.path):
            self._private.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise StorageError(
                    f"Another pyrossm command is writing to {self.path}. Wait for it to end, or "
                    "choose another folder."
                ) from None
        try:
            yield
        finally:
            lock.release()

    def claim(self, plan: Plan, overwrite: bool) -> None:
        """Refuse a folder that holds anything which this plan would replace or leave stale."""
        # Windows and macOS take names that differ only in case for the same.
        runs = {run.name.lower(): run for run in plan.runs}
        for path in {plan.path(run.config.data.path) for run in plan.runs if run.config}:
            twin = self.path / path.name.lower()
            with suppress(OSError):
                if twin.name in FILES and twin.samefile(path):
                    raise StorageError(
                        f"A result could replace the data in {path}. Choose another folder."
                    )
        names = self._names()
        for name in names:
            if (reason := self._conflict(name, runs.get(name.lower()), plan)) and not overwrite:
                raise StorageError(
                    f"{self.path} already holds {reason}. Choose another folder, or pass "
                    "--overwrite (overwrite=True) to replace it."
                )
        for name in names:
            discard((self.path / name).glob(f".????????????{PARTIAL}"))
        self._stale = [name for name in names if name and name.lower() not in runs]

    def finished(self, run: Run) -> dict[str, Any] | None:
        """The run's result, if no step failed, all its files are there and the fit is whole."""
        result = self._result(run.name)
        if result is None or result["fingerprint"] != run.fingerprint or result.get("incomplete"):
            return None
        whole = all((self.path / run.name / name).is_file() for name in result["files"])
        return result if whole and _opens(self.path / run.name / FIT) else None

    def commit(self, name: str, files: Mapping[str, bytes], fingerprint: str = "") -> None:
        """Replace the files of a run, or of the folder itself and with them the stale runs.

        The last file marks the rest as complete. If an old file is in use nothing changes, and
        the new files of a run with a `fingerprint` wait for the next command in `held`.
        """
        for file in files.keys() - FILES:
            raise StorageError(f"`{file}` is not a file of a run.")
        here = self.path / name
        old = self._files_of([name]) if name else [here / file for file in self._own()]
        try:
            if name:
                replace_files({here / file: files[file] for file in files}, old)
            else:
                self._commit_own(files, old + self._files_of(self._stale))
        except FileInUse as error:
            if not fingerprint:
                raise FileInUse(f"{error} The runs that were finished are kept.") from None
            waiting = self._checkpoints(fingerprint) / "finished"
            replace_files({waiting / file: files[file] for file in files})
            raise FileInUse(
                f"{error} The new result waits in {waiting}, and the same command will put it in "
                "place without fitting again."
            ) from None

    def _commit_own(self, files: Mapping[str, bytes], old: list[Path]) -> None:
        """Receipts come first, so that after a kill no file is taken for the user's."""
        receipts = {self._receipt(file): b"" for file in files}
        stale = [receipt for receipt in map(self._receipt, FILES) if receipt not in receipts]
        replace_files(receipts | {self.path / file: files[file] for file in files}, old + stale)

    def held(self, run: Run) -> dict[str, bytes]:
        """The files of a run that an earlier command finished but could not commit, if any."""
        waiting = self._checkpoints(run.fingerprint) / "finished"
        with suppress(StorageError, OSError):
            names = [*read_json(waiting / RESULT, "result")["files"], RESULT]
            return {name: (waiting / name).read_bytes() for name in names if name in FILES}
        return {}

    def tidy(self) -> None:
        """Once the plan is carried out, remove the checkpoints and what is left of stale runs."""
        replace_files({}, self._files_of(self._stale))
        for name in self._stale:
            with suppress(OSError):
                (self.path / name).rmdir()
        self.drop_checkpoints()

    def _files_of(self, runs: list[str]) -> list[Path]:
        return [self.path / name / file for name in runs for file in FILES]

    def _receipt(self, file: str) -> Path:
        """Named so that a search of the folder for `result.json` or `*.csv` does not find it."""
        return self._receipts / file.replace(".", "_")

    def _own(self) -> list[str]:
        """The files that pyrossm wrote in the folder itself, which a user's may share."""
        result, listed = self._result(""), []
        if result is not None:
            listed = [RESULT, *result["files"]]
        elif _is_study(self.path / STUDY):
            listed = list(_SWEEP_FILES)
        return [file for file in FILES if file in listed or self._receipt(file).exists()]

    def checkpoints(self, fingerprint: str) -> dict[str, bytes]:
        with reporting("read the checkpoints in", self.path):
            files = self._checkpoints(fingerprint).glob("*.safetensors")
            return {file.stem: file.read_bytes() for file in files}

    def keep_checkpoint(self, fingerprint: str, key: str, state: bytes) -> None:
        write_atomically(self._checkpoints(fingerprint) / f"{Path(key).name}.safetensors", state)

    def drop_checkpoints(self, fingerprint: str = "") -> None:
        """Those of one run, or all."""
        shutil.rmtree(self._checkpoints(fingerprint), ignore_errors=True)

    def _checkpoints(self, fingerprint: str) -> Path:
        return self._private / "checkpoints" / fingerprint[:32]

    def _names(self) -> list[str]:
        """The folder itself, and the folders in it that are named like the runs of a sweep."""
        with reporting("read", self.path), os.scandir(self.path) as entries:
            folders = [entry.name for entry in entries if entry.is_dir(follow_symlinks=False)]
        return ["", *sorted(filter(RUN_NAME.fullmatch, folders))]

    def _result(self, name: str) -> dict[str, Any] | None:
        try:
            result = read_json(self.path / name / RESULT, "result")
        except NewerFormat:
            raise
        except StorageError:
            return None
        shapes = {"fingerprint": str, "files": list, "config": dict, "data": dict}
        return (
            result if all(isinstance(result.get(k), kind) for k, kind in shapes.items()) else None
        )

    def _conflict(self, name: str, run: Run | None, plan: Plan) -> str | None:
        """What stands in the way at `name`, if anything."""
        result, here = self._result(name), self.path / name
        if result is not None:
            if run is None:
                return _stray(name, result, plan) if name else "a single run, not a sweep"
            return None if result["fingerprint"] == run.fingerprint else _changes(result, run)
        if name:
            return None
        if _is_study(here / STUDY):
            return None if plan.swept else "a sweep, not a single run"
        own = self._own()
        if foreign := [file for file in FILES if file not in own and (here / file).exists()]:
            return f"a file {foreign[0]} that pyrossm did not write"
        return None


def _opens(path: Path) -> bool:
    """Whether a safetensors file is as long as its header says. Users may edit the other files."""
    try:
        with safe_open(path, "numpy"):
            return True
    except (SafetensorError, OSError):
        return False


def _is_study(path: Path) -> bool:
    try:
        return "runs" in read_json(path, "study")
    except NewerFormat:
        raise
    except StorageError:
        return False


def _stray(name: str, result: dict[str, Any], plan: Plan) -> str:
    """Why a finished run is none of the plan's."""
    alike = plan.by_label.get(name.rpartition("-")[0], [])
    if len(alike) == 1:
        return f"{_changes(result, alike[0])} in {name}"
    return f"the run {name}, which this config does not ask for"


def _changes(result: dict[str, Any], run: Run) -> str:
    def flat(config: dict[str, Any]) -> dict[str, Any]:
        sections = {name: keys for name, keys in config.items() if isinstance(keys, dict)}
        return {f"{name}.{k}": v for name, keys in sections.items() for k, v in keys.items()}

    old, new = flat(result["config"]), flat(jsonable(run.config.resolved()) if run.config else {})
    ignored = ("data.path", "fit.device", "fit.memory_gb")
    keys = [f"`{k}`" for k in old | new if old.get(k) != new.get(k) and k not in ignored]
    if keys:
        return f"the result of another config ({', '.join(keys[:5])} changed)"
    return "the result for other data (the file changed)"
