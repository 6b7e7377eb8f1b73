"""Refusing a job that cannot fit in memory, before any of it is allocated."""

import os
from functools import cache
from pathlib import Path

import psutil
import torch

from pyrossm.errors import ResourceError

_ALWAYS_FITS = 1 << 28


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
