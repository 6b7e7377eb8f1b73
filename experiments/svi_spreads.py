"""Does SVI say so when it is too narrow? Models with funnels, ridges and heavy tails, against NUTS.

python -m experiments.svi_spreads --out results/svi_spreads
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyrossm
from pyrossm import StateSpaceModel, families

GUIDES = [("svi", "full_rank"), ("svi", "mean_field"), ("pyro_svi", "full_rank")]
TOO_NARROW, WIDE_ENOUGH = 0.7, 0.9  # SVI's least standard deviation, over that of NUTS


def problems(seed: int) -> Iterator[tuple[str, StateSpaceModel, dict[str, Any]]]:
    rng = np.random.default_rng(seed)

    def noisy(steps: int, A: float, Q: float = 1.0) -> np.ndarray:
        return StateSpaceModel(1, 1, A=A, Q=Q, R=1, P0=1).simulate(steps, seed=seed).y.numpy()

    ar = StateSpaceModel(1, 1, A="free", offset="free", P0="stationary")
    for steps, A in ((30, 0.5), (100, 0.9), (300, 0.97), (300, 0.7)):
        yield f"AR(1) of {A} about a mean, {steps} rows", ar, {"y": 10 + noisy(steps, A)}
    for steps in (10, 30, 200):
        yield f"local level, {steps} rows", StateSpaceModel(1, 1), {"y": noisy(steps, 1, 0.1)}
    yield "population growth", families.PopulationGrowth(), {"y": noisy(30, 1, 0.2) / 5}
    trend = StateSpaceModel(2, 1, A=[[1, 1], [0, 1]], C=[[1, 0]], P0="diffuse")
    yield "local trend", trend, {"y": noisy(60, 1)}
    lags: dict[str, Any] = {"A": [["a", "b"], [1, 0]], "Q": ["q", 0], "C": [[1, 0]], "R": "zero"}
    ar2 = StateSpaceModel(2, 1, **lags, offset="free", P0="stationary")
    yield "AR(2) about a mean", ar2, {"y": noisy(60, 0.9)}
    for count, shift in ((1, 1.2), (12, 0.5)):
        v = shift + rng.normal(size=(100, count))
        regression = StateSpaceModel(1, 1, 0, count, C=0, Q=1, m0=0, offset="free")
        yield f"regression on {count}", regression, {"y": v.sum(1) + rng.normal(size=100), "v": v}
    factor = StateSpaceModel(1, 4, A="free", Q=1, C="free", P0="stationary")
    yield "one factor", factor, {"y": noisy(80, 0.7) + rng.normal(size=(80, 4))}


def trials(seed: int) -> Iterator[dict[str, Any]]:
    for name, model, data in problems(seed):
        truth = pyrossm.fit(model, **data, method="nuts", chains=16, draws=500).posterior
        assert truth is not None
        for method, guide in GUIDES:
            fit = pyrossm.fit(model, **data, method=method, guide=guide, seed=seed)
            assert fit.posterior is not None
            ratio = fit.posterior.values[0].std(0) / truth.values.flatten(0, 1).std(0)
            yield {
                "problem": name,
                "seed": seed,
                "method": f"{method}, {guide}",
                "ratio": float(ratio.min()),
                "status": fit.status,
                "called narrow": any("too narrow." in text for text in fit.warnings),
                "silent": fit.converged and not fit.warnings,
            }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3, help="data sets for each model")
    parser.add_argument("--out", type=Path, default=Path("results/svi_spreads"))
    options = parser.parse_args(arguments)
    table = pd.DataFrame(row for seed in range(options.seeds) for row in trials(seed))
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "fits.csv", index=False)
    narrow, wide = table["ratio"] < TOO_NARROW, table["ratio"] > WIDE_ENOUGH
    counts = {
        "fits": narrow | True,
        "too narrow": narrow,
        "of those, converged": narrow & (table["status"] == "converged"),
        "and silent": narrow & table["silent"],
        "wide enough": wide,
        "of those, called narrow": wide & table["called narrow"],
    }
    print(pd.DataFrame(counts).groupby(table["method"]).sum().to_string())


if __name__ == "__main__":
    main()
