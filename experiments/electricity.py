"""Carpio, Juan and López's two models of a day's hourly prices, and a backtest of their day-ahead
forecasts against simple rules."""

import time
from typing import Any

import numpy as np
import pandas as pd

import pyrossm
from experiments import papers
from experiments.papers import Case, Experiment
from pyrossm import families
from pyrossm.families import registry

SMOOTHING, FACTORS = "exponential smoothing", "dynamic factors"


def sibling(case: Case, family: str, **options: Any) -> Any:
    """Another family for the same columns and, unless told otherwise, the same calendar."""
    sizes = (0 if x is None else x.shape[1] for x in (case.y, case.u, case.v))
    shared = {"calendar": registry.describe(case.model)["options"]["calendar"]}
    return registry.build(family, shared | options, *sizes)


def fit_all_days(experiment: Experiment, case: Case, models: dict[str, Any]) -> dict[str, Any]:
    fits, rows = {}, {}
    for name, model in models.items():
        wall, cpu = time.perf_counter(), time.process_time()
        fits[name] = fit = case.fit(model)
        rows[name] = {
            "status": fit.status,
            "parameters": fit.n_params,
            "log-likelihood": f"{fit.log_likelihood:.2f}",
            "iterations": fit.iterations,
            "seconds": time.perf_counter() - wall,
            "CPU seconds": time.process_time() - cpu,
        }
    frame = pd.DataFrame.from_dict(rows, "index").rename_axis("model")
    experiment.table("fits", "Fits to all days", frame)
    return fits


def backtest(case: Case, trained: dict[str, pyrossm.Fit], days: int) -> tuple[Any, pd.DataFrame]:
    """Each rule's errors on the last `days`, and the scores of those that give a distribution."""
    errors = {
        name: case.y.diff(lag).iloc[-days:].to_numpy()
        for name, lag in (("yesterday", 1), ("last week", 7))
    }
    later = [None if x is None else x.iloc[-days:] for x in (case.y, case.u, case.v)]
    scores = {}
    for name, fit in trained.items():
        result = fit.update(*later).backtest(1, start=-days, refit="never")
        errors[name] = later[0].to_numpy() - np.asarray(result.forecasts.mean)
        scores[name] = result.scores(by=None).iloc[0][["log_score", "coverage"]]
    point = {
        name: {"mae": np.nanmean(np.abs(x)), "rmse": np.sqrt(np.nanmean(x**2))}
        | {"days better than yesterday": _share_better(x, errors["yesterday"])}
        for name, x in errors.items()
    }
    return errors, pd.DataFrame(point).T.join(pd.DataFrame(scores).T).rename_axis("forecast")


def _share_better(errors: np.ndarray, rival: np.ndarray) -> float:
    return np.mean(np.nansum(np.abs(errors) - np.abs(rival), 1) < 0)


def draw_errors(experiment: Experiment, case: Case, errors: dict[str, np.ndarray]) -> None:
    figure, (by_hour, over_time) = papers.panels(1, 2, 6)
    for name, x in errors.items():
        by_hour.plot(np.nanmean(np.abs(x), 0), label=name)
        excess = np.nanmean(np.abs(x) - np.abs(errors["yesterday"]), 1)
        over_time.plot(np.arange(len(x)) + 1, np.nancumsum(excess))
    by_hour.set(xlabel="hour", ylabel="mean absolute error", title="By hour", ylim=0)
    over_time.set(xlabel="day of the backtest", ylabel="cumulative excess MAE")
    over_time.set_title("Against yesterday's price")
    figure.legend(loc="outside right upper", frameon=False)
    experiment.figure("backtest", figure)


def draw_structure(experiment: Experiment, K: pd.DataFrame, loadings: pd.DataFrame) -> None:
    figure, (left, right) = papers.panels(1, 2, 5.5)
    size = K.abs().max(axis=None)
    figure.colorbar(left.imshow(K, cmap="RdBu_r", vmin=-size, vmax=size))
    left.set(title="Smoothing matrix", xlabel="hour of the surprise", ylabel="hour of the level")
    right.plot(loadings.to_numpy(), label=list(loadings))
    right.set(title="Varimax loadings", xlabel="hour")
    figure.legend(loc="outside right upper", frameon=False)
    experiment.figure("structure", figure)


def run(experiment: Experiment) -> None:
    arguments = experiment.arguments
    case, days = experiment.case(arguments.data), arguments.days
    if len(case.y) < 2 * days:
        raise pyrossm.DataError(f"A backtest of {days} days needs {2 * days} rows. Lower --days.")
    earlier = slice(-days)
    choice = families.choose_factors(
        sibling(case, "dynamic_factors"),
        *(None if x is None else x.iloc[earlier] for x in (case.y, case.u, case.v)),
        states=range(1, min(arguments.factors, case.y.shape[1]) + 1),
        **case.options,
    )
    rounded = choice.table.map(lambda x: round(x) if isinstance(x, float) and x < np.inf else x)
    experiment.table("factors", "The number of factors, before the backtest", rounded)
    factors = sibling(case, "dynamic_factors", states=choice.fit.model.states)
    fits = fit_all_days(experiment, case, {SMOOTHING: case.model, FACTORS: factors})
    K = families.smoothing_matrix(fits[SMOOTHING])
    loadings = families.loadings(fits[FACTORS], "varimax")
    experiment.table("smoothing_matrix", "The smoothing matrix", K, show=False)
    experiment.table("loadings", "Varimax loadings", loadings, show=False)
    draw_structure(experiment, K, loadings)

    apart = {"family": "exponential_smoothing", "Q": "diagonal", "R": "diagonal"}
    models = {
        "hour by hour": sibling(case, **apart, calendar=None),
        "hour by hour, weekdays": sibling(case, **apart),
        SMOOTHING: case.model,
    }
    trained = {name: case.fit(model, earlier) for name, model in models.items()}
    for name, fit in trained.items():
        if not fit.converged:
            experiment.say(f"Before the backtest, {name}: {fit.message}")
    errors, scores = backtest(case, trained | {FACTORS: choice.fit}, days)
    title = f"Day-ahead forecasts of the last {days} days, with parameters from the days before"
    experiment.table("backtest", title, scores)
    draw_errors(experiment, case, errors)


def main(argv: list[str] | None = None) -> None:
    command = papers.parser("electricity", __doc__)
    command.add_argument("--days", type=papers.count, default=182, help="of the backtest")
    command.add_argument("--factors", type=papers.count, default=6, help="the most to try")
    papers.launch(run, command, argv)


if __name__ == "__main__":
    main()
