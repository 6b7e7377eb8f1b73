"""Runs shared among local processes.

A worker is a fresh interpreter that talks to its parent through pipes and writes no file, so a
script needs no `__main__` guard, and a worker that dies takes only its own run with it. It ends
when its input closes, which also happens when the parent is killed.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import IO, Any

from pyrossm.study.execution.attempts import attempt
from pyrossm.study.execution.jobs import Job, Keep, Outcome, Outcomes

_THREAD_COUNTS = (
    *("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"),
    "VECLIB_MAXIMUM_THREADS",  # Apple's Accelerate
)
_TRIES = 2


def in_processes(count: int, jobs: Iterable[Job], keep: Keep) -> Outcomes:
    messages: queue.Queue[tuple[_Worker, Any]] = queue.Queue()
    waiting, again = iter(jobs), deque[tuple[Job, int]]()
    workers: dict[int, _Worker] = {}
    busy: dict[_Worker, tuple[Job, int]] = {}
    try:
        while True:
            for slot in range(count):
                if workers.get(slot) in busy:
                    continue
                job, tries = again.popleft() if again else (next(waiting, None), 0)
                if job is None:
                    break
                if slot not in workers:
                    workers[slot] = _Worker(slot, threads_each(count), messages)
                busy[workers[slot]] = job, tries + 1
                workers[slot].send(job)
            if not busy:
                return
            worker, message = _receive(messages)
            if isinstance(message, tuple):
                keep(*message)
            elif isinstance(message, Outcome):
                del busy[worker]
                yield message
            else:
                status = workers.pop(worker.slot).stop()
                if lost := busy.pop(worker, None):
                    if lost[1] < _TRIES:
                        again.append(lost)
                    else:
                        yield Outcome(lost[0].name, error=_DIED.format(_TRIES, status))
    finally:
        for worker in workers.values():
            worker.stop()


_DIED = "The worker process died {} times (status {}). It may have run out of memory."


def _receive(messages: queue.Queue) -> Any:
    """On Windows, Ctrl-C does not end a wait that has no time limit."""
    while True:
        with suppress(queue.Empty):
            return messages.get(timeout=0.2)


def threads_each(workers: int) -> int:
    """An equal share of the cores that this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    cores = len(allowed(0)) if allowed else os.cpu_count() or 1
    limit = os.environ.get(_THREAD_COUNTS[0], "")
    return max(1, min(cores // workers, int(limit) if limit.isdecimal() else cores))


class _Worker:
    def __init__(self, slot: int, threads: int, messages: queue.Queue) -> None:
        self.slot = slot
        environment = os.environ | dict.fromkeys(_THREAD_COUNTS, str(threads))
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(slot)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if sys.__stderr__ is None else None,  # as under pythonw
            env=environment,
        )
        threading.Thread(target=self._listen, args=(messages,), daemon=True).start()

    def send(self, job: Job) -> None:
        """A dead worker is noticed by `_listen`."""
        with suppress(OSError):
            _send(self._process.stdin, pickle.dumps(job))

    def stop(self) -> int:
        self._process.kill()
        with suppress(OSError):
            self._process.stdin.close()
        return self._process.wait()

    def _listen(self, messages: queue.Queue) -> None:
        with self._process.stdout as pipe, suppress(EOFError, pickle.UnpicklingError):
            while True:
                messages.put((self, pickle.load(pipe)))
        messages.put((self, None))


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _serve(slot: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Whatever a library prints must stay out of the pipe.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    # On Windows, numpy's libraries query standard input as they load, and would wait for ever
    # behind a read of it.
    requests = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    jobs: queue.Queue[bytes] = queue.Queue()

    def listen() -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                jobs.put(pickle.load(requests))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        job = pickle.loads(jobs.get())
        if job.config.fit.device == "cuda":
            _take_a_gpu(slot)
        _send(replies, attempt(job, lambda *checkpoint: _send(replies, checkpoint)))


def _take_a_gpu(slot: int) -> None:
    import torch

    if torch.cuda.is_available():
        torch.cuda.set_device(slot % torch.cuda.device_count())


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
