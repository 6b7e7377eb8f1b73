"""Configs, files and processes that the tests of studies share."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

import numpy as np

NILE = Path(str(files("pyrossm.study") / "examples" / "nile.csv"))
FLOW = np.loadtxt(NILE, delimiter=",", skiprows=1)[:, 1]
LEVEL = {"states": 1, "P0": "diffuse", "initial_time": 1}
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def nile(**sections):
    return {"data": {"path": str(NILE), "time": "year"}, "model": LEVEL} | sections


def write_config(folder, config):
    path = folder / "config.yaml"
    path.write_text(json.dumps(config, indent=1))
    return path


def write_rows(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return str(path)


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def strict_json(path):
    def refuse(word):
        raise AssertionError(f"{path} holds {word}")

    return json.loads(path.read_text(), parse_constant=refuse)


def snapshot(folder):
    """The content of every file that a user would look at."""
    paths = (path for path in folder.rglob("*") if ".pyrossm" not in path.parts)
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths if path.is_file()}


def walks(seed, count, steps):
    """Random walks seen through noise."""
    random = np.random.default_rng(seed)
    return random.normal(size=(count, steps)).cumsum(1) + random.normal(size=(count, steps))


@contextmanager
def started(*arguments, **options):
    """A Python process that does not outlive the block."""
    command = [sys.executable, *map(str, arguments)]
    options = {"env": ONE_THREAD, "stdout": subprocess.DEVNULL, "text": True} | options
    # A shell's background job ignores Ctrl-C, and would hand that on.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, **options) as process:
        signal.signal(signal.SIGINT, inherited)
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, process=None, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert process is None or process.poll() is None, "the process ended first"
        assert time.monotonic() < deadline, "nothing happened"
        time.sleep(0.01)
    return found
