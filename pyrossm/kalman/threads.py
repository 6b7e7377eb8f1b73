"""Keeping torch's threads out of small operations, while the compiled engine keeps its own.

torch hands even a tiny batched factorisation to all its threads, and then waits for each. When
another process holds a core, every such call waits for the scheduler: a small fit ran 30 times
slower than on one thread.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

SMALL = 50_000
"""Tensors with fewer numbers than this gain nothing from threads."""

_lock = threading.Lock()
_holders: set[int] = set()
_wanted = 1


def allowed() -> int:
    """The number of threads that the user has given torch."""
    return _wanted if _holders else torch.get_num_threads()


@contextmanager
def serial(numbers: float, engine: str) -> Iterator[None]:
    """Run torch on one thread for a while, if its tensors hold only about `numbers` numbers.

    The torch engines work on whole series, so with one of those nothing changes.
    """
    global _wanted
    me = threading.get_ident()
    if numbers >= SMALL or engine not in ("auto", "compiled") or me in _holders:
        yield
        return
    with _lock:
        _wanted = allowed()
        _holders.add(me)
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            torch.set_num_threads(_wanted)
            _holders.remove(me)
