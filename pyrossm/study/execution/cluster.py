"""Runs on a Dask cluster. Data, checkpoints and results travel in messages, never through files."""

import itertools
import logging
import pickle
import threading
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from pyrossm.errors import ConfigError, ResourceError
from pyrossm.study.execution.attempts import attempt
from pyrossm.study.execution.jobs import Job, Keep, Outcome, Outcomes, failure
from pyrossm.version import __version__

_PATIENCE = 10
"""Seconds to wait for the scheduler's answer."""
_ONE_AT_A_TIME = threading.Lock()
"""A worker has one device, and Pyro's handlers belong to the process, however many its threads."""


def on_cluster(address: str, jobs: Iterable[Job], keep: Keep) -> Outcomes:
    waiting = iter(jobs)
    if (first := next(waiting, None)) is None:
        return
    with _connect(address) as client:
        try:
            yield from _work(client, itertools.chain([first], waiting), keep)
        except Exception as error:
            if client.status == "running" and not isinstance(error, OSError):
                raise
            raise ResourceError(
                f"The scheduler at {address} was lost. Finished runs are kept: run the command "
                "again once it is back."
            ) from None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ResourceError('A scheduler needs Dask: pip install "pyrossm[dask]".') from None
    if not isinstance(address, str) or not address.strip():
        raise ConfigError(f"`scheduler` is {address!r:.40}: give one such as tcp://host:8786.")
    try:
        return Client(address, timeout=_PATIENCE, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise ConfigError(f"`{address}` is not an address like tcp://host:8786: {error}") from None
    except (OSError, RuntimeError):
        raise ResourceError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from None


def _work(client: Any, jobs: Iterable[Job], keep: Keep) -> Outcomes:
    from distributed import Queue

    checkpoints = Queue(client=client)
    running: dict[Any, str] = {}
    finished = threading.Event()
    if not client.nthreads():
        logging.getLogger("pyrossm").info("Waiting for a worker to join the cluster.")
    while True:
        # Only a few jobs are sent ahead, because each carries its data.
        room = 2 * max(1, len(client.nthreads())) - len(running)
        for job in itertools.islice(jobs, max(0, room)):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                message = job.name, _pickled(job), __version__, checkpoints.name
                future = client.submit(_task, *message, pure=False)
            future.add_done_callback(lambda _: finished.set())
            running[future] = job.name
        if not running:
            return
        finished.wait(1)
        finished.clear()
        done = [future for future in running if future.done()]
        for checkpoint in checkpoints.get(batch=True):
            keep(*checkpoint)
        for future in done:
            yield _outcome(client, future, running.pop(future))


def _pickled(job: Job) -> bytes:
    """A `Path` made on Windows cannot be unpickled elsewhere, nor the reverse. A pure one can."""
    label: Any = PurePath(job.table.path)
    return pickle.dumps(replace(job, table=replace(job.table, path=label)))


def _outcome(client: Any, future: Any, name: str) -> Outcome:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return Outcome(name, error="Every worker that took this run died. It may need more memory.")
    except Exception as error:
        if client.status != "running":
            raise
        return failure(name, error)


def _task(name: str, job: bytes, version: str, channel: str) -> Outcome:
    from distributed import Queue

    if version != __version__:
        return Outcome(name, error=f"A worker has pyrossm {__version__}, and not {version}.")

    def keep(*checkpoint: Any) -> None:
        with suppress(OSError):
            Queue(channel).put(checkpoint)

    with _ONE_AT_A_TIME:
        return attempt(pickle.loads(job), keep)
