"""Stores a sample of every format: `python -m tests.study.make_samples NAME`.

Run it under a new NAME whenever a format's version rises. Never change or remove a sample, since
they are the proof that old files still open.
"""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from pyrossm.cli import execute
from pyrossm.study.storage.checkpoints import Checkpoints
from tests.study.helpers import LEVEL, walks, write_rows

SAMPLES = Path(__file__).parent / "samples"
SINGLE = {"path": "data.csv", "time": "month", "observed": ["n"]}
PANEL = SINGLE | {"path": "panel.csv", "group": "site"}
CONFIGS = {
    "single": {
        "data": SINGLE | {"transform": ["log", "difference", "standardise"]},
        "model": {"states": 1, "A": {"bounds": [-1, 1]}, "P0": "stationary"},
    },
    "inputs": {
        "data": SINGLE | {"obs_inputs": ["w"], "end": "2001-06"},
        "model": LEVEL | {"C": {"time_varying": "w"}},
    },
    "panel": {"data": PANEL, "model": LEVEL},
    "pooled": {"data": PANEL, "model": LEVEL, "fit": {"pool": True}},
    "family": {"data": SINGLE | {"transform": "log"}, "model": {"family": "population_growth"}},
    "posterior": {
        "data": SINGLE,
        "model": LEVEL | {"Q": {"structure": "diagonal", "prior": "LogNormal(0, 1)"}},
        "fit": {"method": "nuts", "chains": 2, "warmup": 20, "draws": 10},
    },
    "covariates": {
        "data": SINGLE | {"covariates": ["w"], "end": "2001-06"},
        "model": LEVEL | {"Q": {"factor": ["s*w**b"]}, "parameters": {"b": {"bounds": [-2, 2]}}},
    },
    "continuous": {"data": PANEL, "model": {"states": 1, "time": "continuous", "P0": "diffuse"}},
    "arima": {"data": SINGLE, "model": {"family": "arima", "order": [1, 1, 1]}},
    "sweep": {"data": SINGLE, "model": LEVEL, "sweep": {"model.R": ["diagonal", "zero"]}},
}
KEPT = ("*.json", "*.safetensors", "forecast.csv")


def make(target):
    y = np.round(20 + walks(0, 2, 20), 2)
    months = [f"{2000 + t // 12}-{t % 12 + 1:02}" for t in range(20)]
    write_rows(Path("data.csv"), ["month", "n", "w"], zip(months, y[0], y[1] / 20, strict=True))
    rows = [(site, months[t], y[k, t]) for k, site in enumerate("ab") for t in range(5 * k, 20)]
    write_rows(Path("panel.csv"), ["site", "month", "n"], rows)
    for name, config in CONFIGS.items():
        Path(f"{name}.json").write_text(json.dumps(config | {"analysis": {"forecast": 2}}))
        assert execute(["run", f"{name}.json", "--quiet"]) == 0
    assert execute(["crosscheck", "family.json", "--methods", "em,mle"]) == 0
    target.mkdir(parents=True)
    for file in (file for pattern in KEPT for file in Path("results").rglob(pattern)):
        copy = target / file.relative_to("results")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
    store = Checkpoints({}, lambda key, state: (target / f"{key}.safetensors").write_bytes(state))
    store.save("checkpoint", {"values": torch.tensor([1.5, -torch.inf])})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        make(SAMPLES / sys.argv[1])
