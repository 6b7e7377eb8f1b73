"""How often 95% intervals hold the truth in short and in long series: those of parameters, of
extinction risk and of forecasts, by default and by the older methods."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pyrossm
from experiments import papers, simulate
from experiments.papers import Experiment
from pyrossm import StateSpaceModel, families

HORIZON, YEARS, DECLINES = 10, 50, (0.5, 0.9)


class Setting(NamedTuple):
    model: Callable[..., StateSpaceModel]  # to fit, given any matrices that are known
    truth: StateSpaceModel
    values: dict[str, float]  # of the estimated parameters, by matrix
    missing: float = 0  # the share of cells that are hidden at random


def growth(Q: float, R: float, missing: float = 0) -> Setting:
    def model(**known: float) -> StateSpaceModel:
        # The family would guess the first variance, which is known when the others are.
        return families.PopulationGrowth(**known, **({"P0": "diffuse", "m0": 0} if known else {}))

    return Setting(model, simulate.growth_model(R, Q), {"drift": -0.02, "Q": Q, "R": R}, missing)


def autoregression(**values: float) -> Setting:
    def model(**known: float) -> StateSpaceModel:
        return StateSpaceModel(1, 1, **{"A": "free", **known}, P0="stationary")

    return Setting(model, model(**values), values)


def with_mean(**values: float) -> Setting:
    """Fitted from the default first state, which is free, with an offset or a drift."""

    def model(**known: float) -> StateSpaceModel:
        return StateSpaceModel(1, 1, **dict.fromkeys(values.keys() - {"Q", "R"}, "free"), **known)

    return Setting(model, autoregression(**values).truth, values)


def brand(missing: float = 0, **values: float) -> Setting:
    return Setting(families.BrandEquity, families.BrandEquity(**values), values, missing)


SETTINGS = {
    "growth": growth(Q=0.01, R=0.0225),
    "AR(1)": autoregression(A=0.8, Q=1, R=1),
    "brand": brand(A=0.8, B=1.5, m0=0, Q=1.21, R=0.81),
    "AR(1) with offset": with_mean(A=0.8, offset=10, Q=1, R=1),
    "AR(1) with drift": with_mean(A=0.8, drift=200, Q=1, R=1),
    "faint growth": growth(Q=0.002, R=0.05, missing=0.2),
    "faint AR(1)": autoregression(A=0.9, Q=0.2, R=1),
    "faint brand": brand(A=0.5, B=0.5, m0=0, Q=1, R=1, missing=0.2),
}


def coverage(ends: Any, truth: Any, among: Any = slice(None)) -> float:
    """In percent. An interval that could not be given counts as a miss."""
    inside = np.asarray((ends["lower"] <= truth) & (truth <= ends["upper"]))[among]
    return 100 * inside.mean() if inside.size else math.nan


def compared(old: Any, new: Any, known: Any, truth: float, at_zero: Any) -> dict[str, float]:
    """The coverage of two kinds of interval, and their median widths over that of `known`."""
    row = {}
    for kind, ends in {"old": old, "new": new}.items():
        row[kind], row[f"{kind} at Q = 0"] = coverage(ends, truth), coverage(ends, truth, at_zero)
        if known is not None:
            widths = [(x["upper"] - x["lower"]).median() for x in (ends, known)]
            row[f"{kind} width"] = widths[0] / widths[1]
    return row


def true_risk(drift: float, Q: float, decline: float) -> float:
    """The time to a decline is inverse Gaussian."""
    distance = -math.log1p(-decline)
    shape = distance**2 / Q
    return stats.invgauss.cdf(YEARS, distance / -drift / shape, scale=shape)


def measure(setting: Setting, steps: int, series: int, resamples: int, seed: int) -> pd.DataFrame:
    """A row for each quantity. `old` is Wald's interval for a parameter, the bootstrap's for a
    risk, and for a forecast the one that takes the estimates as known. `new` is the default
    for the first two, and `draws="posterior"` for a forecast."""
    values, rows = setting.values, {}
    u = simulate.square_wave(steps + HORIZON) if setting.truth.state_inputs else None
    past, future = (None, None) if u is None else (u[:steps], u[steps:])
    whole = setting.truth.simulate(steps + HORIZON, u=u, draws=series, seed=seed).y.numpy()
    hidden = np.random.default_rng(seed).random((series, steps, 1)) < setting.missing
    y = np.where(hidden, np.nan, whole[:, :steps])
    fit = pyrossm.fit(setting.model(), y, past)
    known = pyrossm.fit(setting.model(Q=values["Q"], R=values["R"]), y, past)
    at_zero = fit.params["Q"].flatten().numpy() == 0

    tables = fit.summary(intervals="wald"), fit.summary(), known.summary(intervals="wald")
    for name, truth in values.items():
        old, new, best = (
            x.table[x.table.index.get_level_values(1).str.startswith(name)] for x in tables
        )
        rows[name] = compared(old, new, best if len(best) else None, truth, at_zero)
    for decline in DECLINES if "A" not in values else ():
        old, new, best = (
            families.extinction_risk(
                own, [YEARS], decline=decline, replicates=resamples, intervals=kind
            ).xs(f"probability within {YEARS} steps", level=-1)
            for own, kind in ((fit, "bootstrap"), (fit, "posterior"), (known, "posterior"))
        )
        truth = true_risk(values["drift"], values["Q"], decline)
        rows[f"risk of -{decline:.0%}"] = compared(old, new, best, truth, at_zero)
    old, new = (
        {end: getattr(band, end)[:, -1, 0].numpy() for end in ("lower", "upper")}
        for band in (fit.forecast(HORIZON, future, draws=x) for x in (None, "posterior"))
    )
    rows[f"forecast of step {HORIZON}"] = compared(old, new, None, whole[:, -1, 0], at_zero)
    frame = pd.DataFrame(rows).T.rename_axis("quantity")
    return frame.assign(**{"fits at Q = 0": at_zero.sum()})


def run(experiment: Experiment) -> None:
    asked = experiment.arguments
    found = {
        (name, steps): measure(
            SETTINGS[name], steps, asked.series, asked.resamples, asked.seed + steps
        )
        for name in asked.settings
        for steps in asked.steps
    }
    title = (
        f"Coverage in percent of {asked.series} series, and median widths over those that known "
        "variances give"
    )
    experiment.table("coverage", title, pd.concat(found, names=["setting", "T"]))


def main(argv: list[str] | None = None) -> None:
    command = argparse.ArgumentParser("python -m experiments.coverage", description=__doc__)
    command.set_defaults(name="coverage", data=None, time=None, **dict.fromkeys(papers._ROLES))
    command.add_argument("--out", metavar="DIR", default="results/coverage")
    command.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    command.add_argument("--steps", nargs="+", type=papers.count, default=[30, 50, 1000])
    command.add_argument("--series", type=papers.count, default=1000)
    command.add_argument("--resamples", type=papers.count, default=100, help="of the bootstrap")
    command.add_argument("--seed", type=int, default=0)
    papers.launch(run, command, argv)


if __name__ == "__main__":
    main()
