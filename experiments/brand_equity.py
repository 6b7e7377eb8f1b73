"""The brand-equity paper's Tables 1 and 2, and how well four kinds of interval cover the truth.
With --data, the estimates and all four intervals for that file."""

import math

import numpy as np
import pandas as pd

import pyrossm
from experiments import papers, simulate
from experiments.papers import Case, Experiment
from pyrossm import families

ACTUAL = pd.Series(
    {
        "alpha": 0.8,
        "gamma": 1.5,
        "sigma_e": 1.1,
        "sigma_w": 0.9,
        "mu_0": 0,
        "sigma_0": 1.1 / 0.6,
        "long_run_effect": 7.5,
        "half_life": math.log(0.5) / math.log(0.8),
    }
)
# The columns "Guessed", "Estimated" and "Std. Dev." of the paper's Tables 1 and 2.
PUBLISHED = {
    50: [
        [0.879, 1.075, 1.400, 0.922, 0.992, 3.811],
        [0.801, 1.438, 0.708, 0.862, 2.143, 1.183],
        [0.023, 0.104, 0.158, 0.193, 1.231, 0.252],
    ],
    1000: [
        [0.879, 1.276, 2.024, 0.533, 2.459, 4.250],
        [0.800, 1.424, 1.033, 0.971, 1.667, 1.721],
        # Table 2 prints variances under that heading.
        np.sqrt([0.0001, 0.0012, 0.0011, 0.0005, 2.9614, np.nan]),
    ],
}
KINDS = ("default", "observed", "complete", "bootstrap")
"""`observed` and `complete` are Wald intervals from those kinds of information."""
_AT_ONCE = 100


def intervals(fit: pyrossm.Fit, resamples: int, seed: int = 0) -> dict[str, pd.DataFrame]:
    resampled = fit.bootstrap(resamples, kind="innovations", seed=seed)
    found = {k: families.brand_effects(fit, information=k, intervals="wald") for k in KINDS[1:3]}
    default, bootstrap = (families.brand_effects(fit, bootstrap=x) for x in (None, resampled))
    return {"default": default, **found, "bootstrap": bootstrap}


def paper_table(case: Case, steps: int, resamples: int) -> pd.DataFrame:
    rows = slice(steps)
    start = case.fit(rows=rows, max_iter=0, starts=1)
    found = intervals(case.fit(rows=rows), resamples)
    ours = {
        "actual": ACTUAL,
        "guessed": families.brand_effects(start)["estimate"],
        "estimated": found["observed"]["estimate"],
    } | {f"sd {kind}": found[kind]["standard_error"] for kind in KINDS[1:]}
    names = ["paper guessed", "paper estimated", "paper sd"]
    published = pd.DataFrame(PUBLISHED[steps], names, ACTUAL.index[:6]).T
    return pd.DataFrame(ours).join(published).rename_axis("quantity")


def replicate(case: Case, steps: int, replications: int, resamples: int) -> pd.DataFrame:
    """The estimates' true spread, and each kind's median standard error and its coverage.

    An interval that could not be given, as at a variance of zero, counts as a miss.
    """
    u = simulate.square_wave(steps)
    y = simulate.brand_model().simulate(u=u, draws=replications, seed=2).y
    fits = (pyrossm.fit(case.model, part, u, **case.options) for part in y.split(_AT_ONCE))
    parts = [intervals(fit, resamples, seed) for seed, fit in enumerate(fits)]
    found = {kind: pd.concat(part[kind] for part in parts).droplevel(0) for kind in KINDS}
    estimates = found["observed"]["estimate"].groupby("quantity")
    columns = {"actual": ACTUAL, "mean": estimates.mean(), "true sd": estimates.std()}
    for kind in KINDS[1:]:
        columns[f"sd {kind}"] = found[kind]["standard_error"].groupby("quantity").median()
    for kind, frame in found.items():
        actual = ACTUAL[frame.index].to_numpy()
        inside = (frame["lower"] <= actual) & (actual <= frame["upper"])
        columns[f"cover {kind}"] = 100 * inside.groupby("quantity").mean()
    columns["no Wald interval"] = found["observed"]["lower"].isna().groupby("quantity").sum()
    return pd.DataFrame(columns).loc[ACTUAL.index].rename_axis("quantity")


def draw_coverage(experiment: Experiment, tables: dict[int, pd.DataFrame]) -> None:
    figure, axes = papers.panels(1, 2, 5, sharex=True, sharey=True)
    for ax, (steps, frame) in zip(axes, tables.items(), strict=True):
        ax.axvspan(93, 97, color="0.9", label="93% to 97%")
        for k, (kind, marker) in enumerate(zip(KINDS, "o^sD", strict=True)):
            rows = np.arange(len(frame)) + 0.18 * (k - 1.5)
            ax.plot(frame[f"cover {kind}"], rows, marker, markersize=5, label=kind)
        ax.set(title=f"T = {steps}", xlabel="coverage of the 95% interval (%)")
        ax.set_yticks(range(len(frame)), frame.index)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    experiment.figure("coverage", figure)


def draw_fit(experiment: Experiment, fit: pyrossm.Fit) -> None:
    figure, axes = papers.panels(1, 1, 8)
    pyrossm.plot.fit(fit, axes[0])
    experiment.figure("fit", figure)


def run(experiment: Experiment) -> None:
    arguments = experiment.arguments
    case = experiment.case(arguments.data)
    if arguments.data:
        fit = case.fit()
        experiment.say(f"The fit: {fit.status}, log-likelihood {fit.log_likelihood:.2f}.")
        if fit.boundary:
            experiment.say(f"On the boundary: {', '.join(fit.boundary)}.")
        found = pd.concat(intervals(fit, 5 * arguments.resamples), names=["kind"])
        experiment.table("effects", "Estimates and 95% intervals", found)
        draw_fit(experiment, fit)
        return
    tables = {}
    for number, steps in enumerate(PUBLISHED, 1):
        table = paper_table(case, steps, 5 * arguments.resamples)
        experiment.table(f"table{number}", f"Table {number}: T = {steps}", table)
    draw_fit(experiment, case.fit(rows=slice(50)))
    for steps in PUBLISHED:
        tables[steps] = replicate(case, steps, arguments.replications, arguments.resamples)
        title = f"{arguments.replications} replications at T = {steps}"
        experiment.table(f"coverage{steps}", title, tables[steps])
    draw_coverage(experiment, tables)


def main(argv: list[str] | None = None) -> None:
    command = papers.parser("brand_equity", __doc__)
    command.add_argument("--replications", type=papers.count, default=1000)
    command.add_argument(
        "--resamples",
        type=papers.count,
        default=200,
        help="bootstrap refits in each replication; a single fit gets five times as many",
    )
    papers.launch(run, command, argv)


if __name__ == "__main__":
    main()
