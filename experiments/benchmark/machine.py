"""What the machine is, and the most that it can do, as measured with torch's threads."""

import os
import platform
from contextlib import suppress
from pathlib import Path

import torch

from .timing import once, warm


def describe(device: str) -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        name = Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip("\t: ")
    return (
        f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, "
        f"torch {torch.__version__} with {torch.get_num_threads()} threads; device {device}"
    )


def peak_flops(device: str, size: int = 1536) -> float:
    """Operations a second in the best of several large float64 matrix products."""
    x, out = torch.ones(2, size, size, dtype=torch.float64, device=device)
    return 2 * size**3 / min(once(lambda: torch.mm(x, x, out=out), device)[0] for _ in range(8))


def bandwidth(device: str, words: int = 1 << 26) -> float:
    """Bytes a second, read plus written, in copying 512 MB between arrays that already exist."""
    x, out = torch.ones(2, words, dtype=torch.float64, device=device)
    return 16 * words / warm(lambda: out.copy_(x), device, seconds=0.3)[0]
