"""Timing and printing, shared by the sections."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

Result = TypeVar("Result")


def once(call: Callable[[], Result], device: str = "cpu") -> tuple[float, Result]:
    """The wall time of one call in seconds, with any work that it queued, and its result."""
    start = time.perf_counter()
    result = call()
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter() - start, result


def warm(
    call: Callable[[], Result], device: str = "cpu", seconds: float = 1.0, least: int = 3
) -> tuple[float, Result]:
    """The median wall time of repeated calls after a first one, and the first one's result."""
    _, result = once(call, device)
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        times.append(once(call, device)[0])
    return statistics.median(times), result


def against(ratio: float, target: float) -> str:
    """A speed-up beside its target."""
    return f"{ratio:.1f}x ({'meets' if ratio >= target else 'MISSES'} {target:g}x)"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, with aligned columns."""
    lines = [[str(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)
