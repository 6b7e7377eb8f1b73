"""Simulation-based calibration of NUTS (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

Parameters are drawn from the prior and data from the model. If the posterior is right, the rank of
each true value among its posterior draws is uniform. All replicates are fitted as one batch. The
log-likelihood is ranked too, since it exposes a sampler that ignores the data.

Then all methods fit one long series, on which the prior hardly matters and they should agree.

    python -m experiments.calibration [--replicates 500] [--plot ranks.png]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch
from scipy import stats

import pyrossm
from experiments.benchmark.timing import print_table

BINS, KEPT = 10, 99  # draws kept for each replicate, so that ranks run from 0 to 99
LEVEL = 0.01  # of all the tests together

MODELS = {
    "AR(1) with noise": {
        "states": 1,
        "observed": 1,
        "A": {"prior": "Normal(0.5, 0.5)"},
        "Q": {"prior": "LogNormal(0, 0.5)"},
        "R": {"prior": "InverseGamma(4, 2)"},
        "offset": {"prior": "Normal(0, 1)"},
        "P0": "stationary",
    },
    "two correlated walks": {
        "states": 2,
        "observed": 2,
        "drift": {"structure": "equal", "prior": "Normal(0, 0.3)"},
        "Q": {"prior": {"variance": "Gamma(4, 4)", "correlation": "LKJ(2)"}},
        "R": {"structure": "scalar", "prior": "Gamma(4, 8)"},
        "P0": "identity",
    },
}


def ranks(model: pyrossm.StateSpaceModel, replicates: int, seed: int) -> dict[str, np.ndarray]:
    """For each parameter and the log-likelihood, the rank of the truth in each replicate."""
    truth = model.sample_prior(replicates, seed=seed)
    y = truth.simulate(50, seed=seed + 1).y
    y[:, 3::7, 0] = torch.nan
    posterior = pyrossm.fit(model, y, method="nuts", warmup=100, draws=150, seed=seed).posterior
    draws = truth._with_values(posterior.thinned(KEPT))
    with torch.no_grad():
        below = (draws._values() < truth._values()).sum(0).T
        heights = (draws.log_likelihood(y) < truth.log_likelihood(y)).sum(0)
    names = [*posterior.names, "log-likelihood"]
    return dict(zip(names, [*below.numpy(), heights.numpy()], strict=True))


def histogram(found: np.ndarray) -> np.ndarray:
    return np.bincount(found * BINS // (KEPT + 1), minlength=BINS)


def agreement(model: pyrossm.StateSpaceModel, steps: int, seed: int) -> dict[str, float]:
    """How far each method lies from NUTS's means at most, in posterior standard deviations."""
    y = model.sample_prior(seed=seed).simulate(steps, seed=seed).y
    draws = pyrossm.fit(model, y, method="nuts", seed=seed).posterior.values.flatten(0, 1)
    fits = {method: pyrossm.fit(model, y, method=method) for method in ("em", "mle", "map", "svi")}
    return {
        method: float(((fit.model._values().detach() - draws.mean(0)) / draws.std(0)).abs().max())
        for method, fit in fits.items()
    }


def plot(counts: dict[tuple[str, str], np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 5), layout="constrained")
    for title, row in zip(MODELS, figure.subfigures(len(MODELS)), strict=True):
        own = {name: found for (model, name), found in counts.items() if model == title}
        row.suptitle(title)
        row.supxlabel("rank of the true value (band: 99% under uniformity)", size="small")
        for (name, found), axes in zip(own.items(), row.subplots(1, len(own)), strict=True):
            axes.axhspan(*stats.binom.interval(0.99, found.sum(), 1 / BINS), color="0.88")
            axes.stairs(found, np.linspace(0, KEPT + 1, BINS + 1), linewidth=2)
            axes.set_title(name, size="medium")
    figure.savefig(path)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.calibration")
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--steps", type=int, default=20_000, help="of the long series")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, help="where to draw the rank histograms")
    options = parser.parse_args()
    models = {title: pyrossm.StateSpaceModel(**declared) for title, declared in MODELS.items()}
    counts = {
        (title, name): histogram(found)
        for title, model in models.items()
        for name, found in ranks(model, options.replicates, options.seed).items()
    }
    p_values = {key: stats.chisquare(found).pvalue for key, found in counts.items()}
    rows = [(*key, " ".join(map(str, counts[key])), f"{p:.3f}") for key, p in p_values.items()]
    print_table(("model", "quantity", "ranks in ten bins", "p of uniformity"), rows)
    if options.plot:
        plot(counts, options.plot)
    gaps = agreement(next(iter(models.values())), options.steps, options.seed)
    print(f"\nLargest distance from NUTS's means on {options.steps:,} steps, in its sd:")
    print(", ".join(f"{method} {gap:.2f}" for method, gap in gaps.items()))
    return 0 if min(p_values.values()) > LEVEL / len(counts) and max(gaps.values()) < 0.5 else 1


if __name__ == "__main__":
    sys.exit(main())
