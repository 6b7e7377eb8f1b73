"""Memory for outputs and workspaces, reused because fresh pages cost half as much as a pass."""

import math
import weakref
from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman.compiled.codegen.memory import LINE_WORDS

HUGE_PAGE_WORDS = 1 << 18
LARGE_WORDS = 1 << 15  # the C library keeps smaller blocks itself
MOST_SPARE_WORDS = 1 << 26
MOST_WORKSPACE_WORDS = 1 << 24


class Workspace(NamedTuple):
    memory: np.ndarray
    address: int


# A finaliser may run in any thread at any time, so these take atomic operations and no lock.
_spare: deque[np.ndarray] = deque()
_idle: deque[Workspace] = deque()


def _allocate(words: int) -> np.ndarray:
    """A large block lies on whole huge pages, which NumPy asks for and which are cheap to fill."""
    unit = HUGE_PAGE_WORDS if words >= HUGE_PAGE_WORDS else LINE_WORDS
    memory = np.empty(words + 2 * unit)
    start = -(memory.ctypes.data // 8) % unit
    return memory[start : start + words]


def _reuse(words: int) -> np.ndarray:
    """A spare block of this size. If there is none all are freed, so as not to add to the peak."""
    with suppress(IndexError):
        for _ in range(len(_spare)):
            memory = _spare.popleft()
            if memory.size == words:
                return memory
            _spare.append(memory)
    _spare.clear()
    return _allocate(words)


def _keep(memory: np.ndarray) -> None:
    if memory.size + sum(x.size for x in _spare.copy()) <= MOST_SPARE_WORDS:
        _spare.append(memory)


def output(shape: tuple[int, ...]) -> Tensor:
    """An uninitialised float64 tensor."""
    words = math.prod(shape)
    if words < LARGE_WORDS:
        return torch.from_numpy(np.empty(shape))
    memory = _reuse(words)
    view = memory.reshape(shape)  # the storage holds this for as long as any tensor shares it
    weakref.finalize(view, _keep, memory).atexit = False
    return torch.from_numpy(view)


def workspace(words: int) -> Workspace:
    memory = _allocate(words)
    return Workspace(memory, memory.ctypes.data)


def borrow() -> Workspace:
    """A workspace of any size that no other thread is using."""
    try:
        return _idle.pop()
    except IndexError:
        return workspace(0)


def give_back(space: Workspace) -> None:
    if space.memory.size <= MOST_WORKSPACE_WORDS:
        _idle.append(space)
