"""Coogan's factor model as more and more cells go missing: what is recovered, and how well
the gaps are filled. With --data, the fit to the whole file stands in for the truth."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import pyrossm
from experiments import papers, simulate
from experiments.papers import Case, Experiment
from pyrossm import families
from pyrossm.families import registry

SHARES = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]


def identified(p: dict[str, Tensor]) -> dict[str, Tensor]:
    """What no rotation of the factors changes, each as (..., entries)."""
    A, C = p["A"], p["C"]
    out = {
        "moduli of A": torch.linalg.eigvals(A).abs().sort().values,
        "C C'": (C @ C.mT).flatten(-2),
        "C A C'": (C @ A @ C.mT).flatten(-2),
        "R": p["R"].diagonal(0, -2, -1),
    }
    if "B" in p:
        out["C B"] = (C @ p["B"]).flatten(-2)
    return out | ({"D": p["D"].flatten(-2)} if "D" in p else {})


def recovery(fit: pyrossm.Fit, truth: dict[str, Tensor]) -> dict[str, float]:
    """The median over the replicates of |estimate - truth| / |truth|."""
    found = identified(fit.params)
    return {
        name: float(((found[name] - x).norm(dim=-1) / x.norm()).quantile(0.5))
        for name, x in identified(truth).items()
    }


def imputation(fit: pyrossm.Fit, full: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """Errors on the hidden cells, in units of their column's standard deviation."""
    hidden, band = np.isnan(y) & ~np.isnan(full), fit.impute()
    guesses = {
        "model": band.mean.numpy(),
        "interpolation": np.stack([pd.DataFrame(x).interpolate(limit_direction="both") for x in y]),
        "column mean": np.nanmean(y, 1, keepdims=True),
    }
    spread = np.nanstd(full, 1, keepdims=True)
    errors = {name: ((x - full) / spread)[hidden] for name, x in guesses.items()}
    inside = (band.lower.numpy() <= full) & (full <= band.upper.numpy())
    return {name: np.sqrt(np.mean(x**2)) for name, x in errors.items()} | {
        "coverage": inside[hidden].mean()
    }


def thin(case: Case, full: np.ndarray, truth: dict[str, Tensor]) -> list[pd.DataFrame]:
    u, v = (None if x is None else x.to_numpy() for x in (case.u, case.v))
    lots = np.random.default_rng(0).random(full.shape)
    recovered, filled = {}, {}
    for share in SHARES:
        y = np.where(lots < share, np.nan, full)
        fit = pyrossm.fit(case.model, y, u, v, **(case.options | {"starts": 4}))
        recovered[share] = recovery(fit, truth) | {"converged": int(fit.converged.sum())}
        if share:
            filled[share] = imputation(fit, full, y)
    return [pd.DataFrame(rows).T.rename_axis("hidden") for rows in (recovered, filled)]


def draw(experiment: Experiment, recovered: pd.DataFrame, filled: pd.DataFrame) -> None:
    figure, axes = papers.panels(1, 2, 5)
    frames = recovered.drop(columns="converged"), filled.drop(columns="coverage")
    for ax, frame in zip(axes, frames, strict=True):
        ax.plot(100 * frame.index, frame, marker="o", label=list(frame))
        ax.set(xlabel="cells hidden (%)", ylim=(0, 1.35 * frame.max(axis=None)))
        ax.legend(frameon=False, ncols=3, loc="upper left", columnspacing=1)
    axes[0].set(title="Identified quantities", ylabel="median relative error")
    axes[1].set(title="Hidden cells", ylabel="RMSE / standard deviation")
    experiment.figure("missing", figure)


def run(experiment: Experiment) -> None:
    path, replicates = experiment.arguments.data, experiment.arguments.replicates
    case = experiment.case(path)
    fit = case.fit()
    experiment.say(f"The fit: {fit.status}, log-likelihood {fit.log_likelihood:.2f}.")
    for warning in fit.warnings:
        experiment.say(warning)
    tables = registry.quantities(fit)
    experiment.table("eigenvalues", "Eigenvalues of A", tables["Eigenvalues of A"])
    experiment.table("loadings", "Varimax loadings", families.loadings(fit, "varimax"))
    if path is None:
        model = simulate.factor_model()
        truth, full = (
            model.matrices(),
            model.simulate(u=case.u, v=case.v, draws=replicates, seed=2).y,
        )
    else:
        truth, full = fit.params, np.tile(case.y.to_numpy(), (replicates, 1, 1))
    recovered, filled = thin(case, np.asarray(full), truth)
    against = "the true model" if path is None else "the fit to the whole file"
    experiment.table("recovery", f"Relative error against {against}, {replicates} fits", recovered)
    experiment.table("imputation", "RMSE on the hidden cells, and 95% coverage", filled)
    draw(experiment, recovered, filled)


def main(argv: list[str] | None = None) -> None:
    command = papers.parser("coogan", __doc__)
    command.add_argument("--replicates", type=papers.count, default=20, help="for each share")
    papers.launch(run, command, argv)


if __name__ == "__main__":
    main()
