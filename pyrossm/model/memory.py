"""Cutting work to a memory budget, and refusing what cannot fit before any of it is allocated."""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil
import torch
from torch import Tensor

from pyrossm.errors import ResourceError

BUDGET = 1 << 30
"""The bytes of working memory to which a batch is cut on a CPU, unless `memory_gb` is given."""

SCRATCH = 1 << 23
"""The bytes of a chunk of work that gains nothing from being larger. No option changes it, so
neither do the random numbers that are drawn chunk by chunk."""

_ALWAYS_FITS = 1 << 28


class Resources(NamedTuple):
    """The options of `fit` that hold for all that is then asked of the result."""

    engine: str = "auto"
    memory_gb: float | None = None

    def budget(self, device: torch.device) -> float:
        """In bytes. Without `memory_gb`, a GPU gets a share of what it has free."""
        if self.memory_gb is not None:
            return 1e9 * self.memory_gb
        if (free := _free(device)) is None:
            return BUDGET
        # Parts of a chunk visit the host, as for their eigenvalues.
        return share_of(min(free, capacity(torch.device("cpu"))))

    def pieces(self, rows: Tensor, numbers: float) -> tuple[Tensor, ...]:
        """`rows` in pieces that take a quarter of the budget, if each needs so many `numbers`."""
        return chunks(rows, 8 * max(numbers, 1), self.budget(rows.device) / 4) if len(rows) else ()


def _free(device: torch.device) -> float | None:
    """The bytes that a GPU has free, with those that torch holds for reuse. None for any other."""
    if device.type != "cuda":
        return None
    held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + held


def share_of(free: float) -> int:
    """The largest power of two within two thirds of `free` bytes. A small change in what is free
    then seldom moves the chunks, by which checkpoints are kept and random numbers drawn."""
    return 1 << (max(int(free / 1.5), SCRATCH).bit_length() - 1)


def at_once(each: float, budget: float) -> int:
    """How many items of `each` bytes fit in `budget` bytes. It is at least one."""
    return max(1, int(budget / each))


def chunks(rows: Tensor, each: float, budget: float, dim: int = 0) -> tuple[Tensor, ...]:
    """`rows` cut along `dim` into consecutive views that fit in `budget`, at `each` bytes a row."""
    return rows.split(at_once(each, budget), dim)


@cache
def capacity(device: torch.device) -> float:
    """The bytes of memory that a device has, or infinity if that cannot be told."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu":
        return float("inf")
    sizes = [psutil.virtual_memory().total]
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(limit, os.R_OK) and (text := Path(limit).read_bytes().strip()).isdigit():
            sizes.append(int(text))
    return min(sizes)


def require(size: float, device: torch.device, job: str, advice: str) -> None:
    """Raise a ResourceError with the estimate if `size` bytes are more than the device has."""
    if size > _ALWAYS_FITS and size > capacity(device):
        raise ResourceError(
            f"{job} needs about {size / 1e9:,.1f} GB of memory, but `{device}` has "
            f"{capacity(device) / 1e9:,.1f} GB. {advice}"
        )
