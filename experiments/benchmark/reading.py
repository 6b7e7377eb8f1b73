"""How reading a wide file grows with its rows: a series in each row, and 70 years across."""

import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from pyrossm.study.commands.init import starter
from pyrossm.study.tables import DataSection, read_table, write_csv

from .timing import print_table

YEARS, SIZES, MOST_GROWTH = range(1950, 2020), (2_000, 20_000), 12


def cost(call: Callable[[], object]) -> tuple[float, float]:
    """The least CPU seconds of three calls, and the peak of allocated megabytes in a fourth."""
    seconds = min(timeit.repeat(call, "gc.enable()", time.process_time, 3, 1))
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def write(path: Path, count: int) -> float:
    """Write random walks of which a third of the cells are missing, and return their sum."""
    random = np.random.default_rng(0)
    y = (100 * np.exp(random.normal(0, 0.1, (count, len(YEARS))).cumsum(1))).round(3)
    y[random.random(y.shape) < 1 / 3] = np.nan
    names = {"ID": np.arange(count), "Species": [f"species {k % 500}" for k in range(count)]}
    write_csv(path, names | {f"X{year}": own for year, own in zip(YEARS, y.T, strict=True)})
    return float(np.nansum(y))


def run(device: str) -> bool:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name, f"{count}.csv") for count in SIZES]
        sums = list(map(write, paths, SIZES))
        sections = [DataSection(path=x, across="year", time="year", group="ID") for x in paths]
        agreed = np.allclose([np.nansum(read_table(x).y) for x in sections], sums, rtol=1e-12)
        steps = {
            "read": [partial(read_table, section) for section in sections],
            "init": [partial(starter, path, None, path.parent) for path in paths],
        }
        for step, calls in steps.items():
            small, large = map(cost, calls)
            for at, what in enumerate(("CPU seconds", "peak MB")):
                growth = large[at] / small[at]
                verdict = f"{growth:.1f}x ({'meets' if growth <= MOST_GROWTH else 'MISSES'} 12x)"
                rows.append([step, what, f"{small[at]:.3g}", f"{large[at]:.3g}", verdict])
    print_table(["step", "cost", *(f"{count:,} rows" for count in SIZES), "growth"], rows)
    return bool(agreed)
