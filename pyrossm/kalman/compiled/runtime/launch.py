"""Choose a kernel for a problem, and run it over the batch.

A small problem gets a general kernel, which reads its sizes when it runs. A large one gets a kernel
with its sizes unrolled and several members in each vector. A kernel may refuse members on which it
would lose accuracy, and those go to the next more general variant.
"""

import math
import os
from array import array
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman.compiled.problem import SELECTIVE, Form, Job, Variant
from pyrossm.kalman.compiled.runtime import buffers
from pyrossm.kalman.compiled.runtime.jit import kernel, vector_width
from pyrossm.kalman.compiled.runtime.shapes import checked_batch
from pyrossm.kalman.openmp import allowed
from pyrossm.kalman.types import Data, System, Wanted

MOST_UNROLLED_CELLS = 4
MOST_UNROLLED_STATES = 6  # larger matrices fill vectors with their own rows
MOST_CELLS_IN_LANES = {"cells": math.inf, "collapsed": 64, "block": 16}  # likewise
PIECES_A_THREAD = 8
CACHE_WORDS = 1 << 17
_NOTHING = Wanted()


class Shortcuts(NamedTuple):
    """When each shortcut is taken. Results depend on these only to rounding."""

    specialise_from: float = 1000  # steps in a call, over the batch, that repay a compilation
    collapse: bool = True
    settle: bool = True
    sparse_from: float = 10  # states
    densest: float = 0.3  # the share of A that may be other than zero in a sparse kernel
    fold: bool = True
    tape_words: int = 1 << 23  # for each thread
    thread_from: float = 4e-4  # seconds of work that repay waking a thread


def is_sparse(system: System, shortcuts: Shortcuts) -> bool:
    """Whether skipping zeros pays. One A decides that, but a kernel finds the zeros of each."""
    A, n = system.A, system.A.shape[2]
    if n < shortcuts.sparse_from or not A.numel():
        return False
    return int(np.count_nonzero(A.numpy(force=True)[0, -1])) <= shortcuts.densest * n * n


def choose(
    job: Job,
    system: System,
    data: Data,
    members: int,
    shortcuts: Shortcuts,
    refusal: Variant | None,
) -> Variant:
    """The fastest variant, or the next more general one after a variant has refused the members."""
    (_, T, N), n = data.y.shape, system.A.shape[2]
    large = members * T * max(1, N // 16) >= shortcuts.specialise_from
    augmented = bool(system.diffuse) or (refusal is not None and refusal.form != "collapsed")
    form: Form = "block" if system.R.dim() == 4 else "cells"
    wide = form == "cells" and 2 * n + 2 < N and system.C.shape[1] == system.R.shape[1] == 1
    if wide and large and shortcuts.collapse and not augmented and refusal is None:
        form = "collapsed"
    if form != "collapsed" and is_sparse(system, shortcuts):
        return Variant(job, form, augmented, sparse=True)
    if not large or n > MOST_UNROLLED_STATES:
        return Variant(job, form, augmented)
    lanes = vector_width() if members > 2 and MOST_CELLS_IN_LANES[form] >= N else 1
    inputs = data.u.shape[2] + data.v.shape[2] > 0
    return Variant(job, form, augmented, lanes, n, N if N <= MOST_UNROLLED_CELLS else None, inputs)


def _segment(variant: Variant, T: int, n: int, N: int, k: int, tape_words: int) -> int:
    """The steps that the tapes hold, with k columns of P: the whole series, or else few enough to
    stay in the cache."""
    cells = 3 * n if variant.form == "collapsed" else N
    row, long_row = (n, cells) if variant.states else (n + 7, cells + 7)
    columns = k + 7 if variant.sparse else row
    words = n * columns + cells * row + (2 * cells + 2 if variant.form == "block" else 2) * long_row
    words += (n + 1 if variant.augmented else 1) * (columns + long_row)
    if variant.lanes > 1:  # lanes filter a second time sooner than they read a long tape
        words, tape_words = words * variant.lanes, tape_words // 4
    if (T + 1) * words <= tape_words:
        return T + 1
    if variant.sparse and k < n:  # a checkpoint is then far larger than a step
        return max(tape_words // words, math.isqrt(T) + 1)
    return max(min(tape_words, CACHE_WORDS) // words, math.isqrt(T) + 1)


def _seconds(variant: Variant, T: int, n: int, N: int) -> float:
    """Roughly how long one group of lanes takes."""
    step = (
        30
        + (n * n if variant.sparse else n**3)
        + 2 * n * N
        + (N**3 // 2 if variant.form == "block" else 0)
    )
    return 1e-9 * T * step * (2.5 if variant.lanes > 1 else 1)


@lru_cache(maxsize=64)
def _diffuse_flags(n: int, diffuse: tuple[int, ...]) -> Tensor:
    return torch.from_numpy(np.isin(np.arange(n), diffuse).astype(np.float64)[None])


@lru_cache(maxsize=64)
def _subsets(n: int, wanted: Wanted | None) -> tuple[list[array], list[int]]:
    """The states of each field, and their counts and addresses, which hold while they live."""
    every = set(range(n))
    lists = [array("q", sorted(every & set(states))) for states in wanted or (every, every)]
    return lists, [word for own in lists for word in reversed(own.buffer_info())]


def _describe(tensors: Sequence[Tensor | None]) -> list[int]:
    arguments: list[int] = []
    for x in tensors:
        arguments += (0, 0, 0) if x is None else (x.data_ptr(), *x.shape, *x.stride())
    return arguments


def _call(variant: Variant, arguments: list[int]) -> bool:
    """Run a kernel on this thread, and tell whether it refused any member."""
    function, packed = kernel(variant), array("q", arguments).tobytes()
    space = buffers.borrow()
    while (status := function(packed, space.address, space.memory.size)) > 0:
        space = buffers.workspace(status)
    buffers.give_back(space)
    return status < 0


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pyrossm")


if hasattr(os, "register_at_fork"):  # threads do not survive a fork
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _share_out(variant: Variant, members: int, repaid: float, arguments: list[int]) -> bool:
    """Run the batch on up to `repaid` threads, the number that the work is worth and torch may use,
    and tell whether any member was refused."""
    groups = -(-members // variant.lanes)
    pieces = min(groups, int(repaid))
    threads = min(pieces, allowed()) if pieces > 1 else 1
    if threads == 1:
        return _call(variant, [0, members, *arguments])
    # Small pieces, taken as threads come free, so that a busy core does not hold up the rest.
    size = -(-groups // min(pieces, PIECES_A_THREAD * threads)) * variant.lanes
    starts = deque(range(0, members, size))

    def drain() -> bool:
        refused = False
        with suppress(IndexError):
            while True:
                start = starts.popleft()
                refused |= _call(variant, [start, min(start + size, members), *arguments])
        return refused

    helpers = [_pool().submit(drain) for _ in range(threads - 1)]
    try:
        refused = drain()
    finally:  # even on an interrupt, no thread may write to the outputs once they can be freed
        starts.clear()
        wait(started := [helper for helper in helpers if not helper.cancel()])
    return any([refused, *(helper.result() for helper in started)])


def run(
    job: Job,
    system: System,
    data: Data,
    shapes: list[tuple[int, ...]],
    shortcuts: Shortcuts,
    stepwise: Sequence[bool] = (False, False),
    further: Sequence[Tensor] = (),
) -> list[Tensor]:
    """The log-likelihood, then an output of each shape, all with a leading batch dimension.

    `stepwise` tells the job of that name which of `kalman.types.EQUATIONS` to keep for each step.
    `further` are the inputs that only this job reads.
    """
    batch, dtype, (_, T, N) = checked_batch(system, data), data.y.dtype, data.y.shape
    n = system.A.shape[2]
    outputs = [buffers.output((batch, *shape)) for shape in [(), *shapes]]
    reals = [*system.matrices().values(), _diffuse_flags(n, system.diffuse), data.y, data.u, data.v]
    inputs: list[Tensor | None] = [x if x.dtype is torch.float64 else x.double() for x in reals]
    inputs += [x if x is None else x.long() for x in (data.lengths, data.index)]
    described, addresses = _describe(inputs), [x.data_ptr() for x in outputs]
    subsets, words = _subsets(n, system.wanted if job in ("statistics", "stepwise") else _NOTHING)
    described += words
    addresses[1:1] = _describe(further)
    k = len(subsets[0]) if job in SELECTIVE else n
    members, count, variant = None, batch, None
    while count:
        # An augmented kernel refuses nothing but a fold.
        fold = shortcuts.fold and not (variant and variant.augmented)
        variant = choose(job, system, data, count, shortcuts, refusal=variant)
        segment = _segment(variant, T, n, N, k, shortcuts.tape_words)
        arguments = [system.initial_time, segment, shortcuts.settle, fold, *stepwise, *described]
        arguments += _describe([members]) + addresses
        seconds = count / variant.lanes * _seconds(variant, T, n, N)
        if not _share_out(variant, count, seconds / shortcuts.thread_from, arguments):
            break
        members = outputs[0].isnan().nonzero()[:, 0]
        count = len(members)
    return outputs if dtype is torch.float64 else [x.to(dtype) for x in outputs]
