"""Holmes's model of population growth on series of counts, and the bias in the process variance Q
when observation error is ignored."""

from typing import Any

import numpy as np
import pandas as pd

import pyrossm
from experiments import papers, simulate
from experiments.papers import Case, Experiment
from pyrossm import families

TRUE_Q = 0.01
NOISES = (0, 0.005, 0.01, 0.02, 0.05)
YEARS = 30


def errorless(observed: int = 1) -> families.PopulationGrowth:
    """The model that takes each count for the truth, given the first."""
    return families.PopulationGrowth(observed=observed, R="zero", P0="diffuse")


def estimates(case: Case, fit: pyrossm.Fit) -> pd.DataFrame:
    naive = case.fit(errorless(case.y.shape[1]))
    columns = {
        "counts": case.y.count(),
        "drift": fit.params["drift"],
        "Q": fit.params["Q"].diagonal(),
        "R": fit.params["R"].diagonal(),
        "Q if R = 0": naive.params["Q"].diagonal(),
        "by EM": f"{fit.log_likelihood:.6f}",
        "by MLE": f"{case.fit(method='mle').log_likelihood:.6f}",
    }
    return pd.DataFrame(columns, case.y.columns).rename_axis("column")


def draw_series(axes: list[Any], case: Case, fit: pyrossm.Fit) -> None:
    """The first column of a file, with its risk of a 90% decline."""
    signal, years = fit.smooth().signal, np.arange(1, 101)
    times = getattr(case.y.index, "year", case.y.index)
    lower, mean, upper = (np.exp(x.iloc[:, 0]) for x in (signal.lower, signal.mean, signal.upper))
    axes[0].fill_between(times, lower, upper, alpha=0.25, linewidth=0)
    axes[0].plot(times, mean)
    axes[0].plot(times, np.exp(case.y.iloc[:, 0]), "k.")
    axes[0].set(title=case.name, ylabel="count", ylim=0)
    risk = families.extinction_risk(fit, years).iloc[: len(years)]
    axes[1].fill_between(years, risk["lower"], risk["upper"], alpha=0.25, linewidth=0)
    axes[1].plot(years, risk["estimate"])
    axes[1].set(xlabel="years ahead", ylabel="risk of a 90% decline", ylim=(-0.02, 1.02))


def bias(replicates: int) -> pd.DataFrame:
    rows = {}
    for R in NOISES:
        y = simulate.growth_model(R, TRUE_Q).simulate(YEARS, draws=replicates, seed=2).y
        fits = {"ignored": errorless(), "modelled": families.PopulationGrowth()}
        rows[R] = {"Q + 2R": TRUE_Q + 2 * R}
        for name, model in fits.items():
            Q = pyrossm.fit(model, y).params["Q"].flatten().numpy()
            low, median, high = np.quantile(Q, [0.25, 0.5, 0.75])
            found = {"mean": Q.mean(), "25%": low, "median": median, "75%": high}
            rows[R] |= {f"{name} {key}": value for key, value in found.items()}
        rows[R]["share at zero"] = np.mean(Q == 0)
    return pd.DataFrame(rows).T.rename_axis("R")


def draw_bias(experiment: Experiment, table: pd.DataFrame) -> None:
    figure, (ax,) = papers.panels(1, 1, 6)
    for name in ("ignored", "modelled"):
        ax.fill_between(table.index, table[f"{name} 25%"], table[f"{name} 75%"], alpha=0.25)
        ax.plot(table[f"{name} median"], "o-", label=f"observation error {name}")
    ax.axhline(TRUE_Q, color="k", linestyle="--", linewidth=1, label="true Q")
    ax.set(xlabel="true R", ylabel="estimate of Q: median and quartiles")
    ax.legend(frameon=False)
    experiment.figure("bias", figure)


def run(experiment: Experiment) -> None:
    replicates = experiment.arguments.replicates
    cases = [experiment.case(path) for path in experiment.arguments.data or [None]]
    figure, axes = papers.panels(2, len(cases), 4 if len(cases) > 1 else 6)
    found, risks = [], []
    for k, case in enumerate(cases):
        fit = case.fit()
        if not fit.converged:
            experiment.say(f"{case.name}: {fit.message}")
        found.append(estimates(case, fit))
        risks.append(families.extinction_risk(fit, [25, 50, 100]))
        if fit.model.states == 1:
            risks[-1] = pd.concat({case.y.columns[0]: risks[-1]}, names=["population"])
        draw_series(axes[k :: len(cases)], case, fit)
    labels = {"keys": [case.name for case in cases], "names": ["file"]}
    experiment.table("estimates", "Estimates and log-likelihoods", pd.concat(found, **labels))
    experiment.table("risk", "A 90% decline, with 95% intervals", pd.concat(risks, **labels))
    experiment.figure("series", figure)
    table = bias(replicates)
    title = f"Estimates of Q = {TRUE_Q} from {replicates} simulated series of {YEARS} years"
    experiment.table("bias", title, table)
    draw_bias(experiment, table)


def main(argv: list[str] | None = None) -> None:
    command = papers.parser("holmes", __doc__, files="+")
    command.add_argument("--replicates", type=papers.count, default=1000)
    papers.launch(run, command, argv)


if __name__ == "__main__":
    main()
