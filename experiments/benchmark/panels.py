"""How the whole `pyrossm run` command grows with a panel, from a long CSV to all its files."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyrossm.study.tables import write_csv

from .timing import print_table

STEPS, Q, R = 200, 0.25, 1.0


class Cost(NamedTuple):
    wall: float
    cpu: float
    megabytes: float


def cost(*arguments: object) -> Cost:
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes)


def panel(folder: Path, count: int) -> Path:
    """The config for a long CSV of random walks seen through noise."""
    random, shape = np.random.default_rng(0), (count, STEPS)
    y = random.normal(0, Q**0.5, shape).cumsum(1) + random.normal(0, R**0.5, shape)
    series, t = np.indices(shape).reshape(2, -1)
    write_csv(folder / f"{count}.csv", {"series": series, "t": t, "y": y.ravel().round(4)})
    config = {
        "data": {"path": f"{count}.csv", "time": "t", "group": "series"},
        "model": {"states": 1, "P0": "diffuse", "initial_time": 1},
    }
    (folder / f"{count}.json").write_text(json.dumps(config))
    return folder / f"{count}.json"


def run(device: str) -> bool:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def command(config: Path, out: str) -> Cost:
            setting = f"fit.device={device}"
            return cost("-m", "pyrossm", "run", config, "--out", folder / out, "--set", setting)

        command(panel(folder, 100), "warm")
        small, large = (command(panel(folder, count), str(count)) for count in (1000, 10_000))
        params = json.loads((folder / "10000" / "result.json").read_text())["params"]
    rows = {"1,000 series": small, "10,000 series": large}
    print_table(
        ["panel", "wall s", "CPU s", "peak MB"],
        [[name, f"{x.wall:.1f}", f"{x.cpu:.1f}", f"{x.megabytes:.0f}"] for name, x in rows.items()],
    )
    wall, memory = large.wall / small.wall, large.megabytes / small.megabytes
    print(f"\nTen times the series take {wall:.1f}x the time and {memory:.1f}x the memory (12x).")
    return bool(np.allclose([np.mean(params["Q"]), np.mean(params["R"])], [Q, R], rtol=0.03))
