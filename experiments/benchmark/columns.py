"""How each stage of a run grows with the columns of a factor model, in a process for each size."""

import resource
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import wraps
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import pyrossm
from pyrossm.study.config import models
from pyrossm.study.execution.results import Results
from pyrossm.study.tables import write_csv

from .timing import print_table

STEPS, FACTORS, GAPS, SIZES, LIMIT = 250, 3, 0.1, (120, 1200), 12
MODELS: dict[str, dict[str, Any]] = {
    "dynamic_factors": {"family": "dynamic_factors"},
    "C: lower": {
        "A": "diagonal",
        "Q": "identity",
        "C": "lower",
        "R": "diagonal",
        "P0": "stationary",
    },
}
STAGES = {
    "criteria, errors and intervals": ("scope", "estimates"),
    "scorecard": ("scores",),
    "tables": ("quantities", "states"),
    "forecast": ("forecast",),
    "diagnostics and report": ("picture", "report"),
}


def write(path: Path, columns: int, random_walks: bool) -> np.ndarray:
    """Write simulated data, and return the true variances of their noise."""
    random = np.random.default_rng(0)
    A = 1 if random_walks else np.linspace(0.9, 0.5, FACTORS)
    x = random.normal(size=(STEPS, FACTORS))
    for t in range(1, STEPS):
        x[t] += A * x[t - 1]
    C, sd = np.tril(random.normal(size=(columns, FACTORS))), random.uniform(0.5, 1.5, columns)
    np.fill_diagonal(C, 1.5)
    y = x @ C.T + sd * random.normal(size=(STEPS, columns))
    y[random.random(y.shape) < GAPS] = np.nan
    write_csv(path, {"t": np.arange(STEPS)} | {f"y{k}": own for k, own in enumerate(y.T.round(4))})
    return sd**2


def measure(model: str, columns: int, device: str) -> tuple[dict[str, float], bool]:
    """The costs of a warm run, and whether its intervals for R cover as they should."""
    spent: dict[str, float] = defaultdict(float)

    def timed(owner: Any, name: str) -> Any:
        function: Callable[..., Any] = getattr(owner, name)

        def call(*arguments: Any, **options: Any) -> Any:
            start, result = time.process_time(), function(*arguments, **options)
            spent[name] += time.process_time() - start
            return result

        return patch.object(owner, name, wraps(function)(call))

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        path = Path(folder, "y.csv")
        R = write(path, columns, "family" in MODELS[model])
        config = {
            "data": {"path": str(path), "time": "t"},
            "model": MODELS[model] | {"states": FACTORS},
            "fit": {"device": device},
            "analysis": {"forecast": 12},
        }
        pyrossm.run(config, out=Path(folder, "first"), quiet=True)
        steps = [(Results, step) for own in STAGES.values() for step in own]
        for owner, name in [(pyrossm, "run"), (models, "fit"), *steps]:
            stack.enter_context(timed(owner, name))
        result = pyrossm.run(config, out=Path(folder, "second"), quiet=True)
    costs = {"fit": spent["fit"]} | {k: sum(spent[x] for x in own) for k, own in STAGES.items()}
    costs |= {"reading and writing": spent["run"] - sum(costs.values()), "whole run": spent["run"]}
    costs["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    rows = [row for row in result["estimates"] if row["parameter"].startswith("R")]
    covered = np.mean([row["lower"] < r < row["upper"] for row, r in zip(rows, R, strict=True)])
    return costs, not result["incomplete"] and abs(covered - 0.95) < 0.05


def run(device: str) -> bool:
    rows, agreed = [], True
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        for model in MODELS:
            (small, one), (large, other) = (
                pool.submit(measure, model, size, device).result() for size in SIZES
            )
            agreed &= bool(one and other)
            for stage, before in small.items():
                growth = large[stage] / before
                verdict = f"{growth:.1f}x ({'within' if growth <= LIMIT else 'OVER'} {LIMIT}x)"
                rows.append([model, stage, f"{before:.3f}", f"{large[stage]:.3f}", verdict])
    print(
        f"CPU seconds, for {FACTORS} factors and {STEPS} rows with {GAPS:.0%} of cells missing.\n"
    )
    print_table(["model", "stage", *(f"{size:,} columns" for size in SIZES), "growth"], rows)
    return agreed
