"""The charts of a fit: its states, its forecast, its way to the estimates and its draws."""

from typing import Any

import numpy as np
import torch

from pyrossm.analysis.plots.panels import Member
from pyrossm.analysis.plots.paths import drawn_path
from pyrossm.analysis.prediction.bands import Band
from pyrossm.analysis.prediction.over_draws import OverDraws, batch_of
from pyrossm.api.result import Fit
from pyrossm.inference.options import BY_NUTS
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.labels.results import Labels
from pyrossm.model.spec.literals import COVARIANCES
from pyrossm.study.report.charts import Chart, Charts, Mark, chart, histogram
from pyrossm.study.report.page import clip

MOST_CHARTS = 6
_TRACE_POINTS, _MOST_CHAINS = 250, 4


def first_of(shown: int, count: int, what: str) -> str:
    return f" The first {shown} of {count:,} {what} are shown." * (shown < count)


def of_group(fit: Fit, group: int) -> str:
    return f" The group is `{clip(fit.data.groups[group])}`." if fit.data.groups else ""


def _band(band: Band, member: Member, column: int, centre: str) -> list[Mark]:
    middle, low, high = (member(band._tensor(k))[:, column] for k in (centre, "lower", "upper"))
    return [Mark("band", member.x, low, high), Mark("line", member.x, middle)]


def _grid(count: int) -> int:
    return 1 if count < 3 else 2


def states(fit: Fit, level: float, group: int) -> Charts | None:
    """None if the states are the signal, which has a picture already."""
    path = drawn_path(fit, OverDraws(fit, None, only=group), level, None, "model", ())
    band = path.states
    if not fit.transform.names and torch.equal(band._tensor("mean"), path.signal._tensor("mean")):
        return None
    member, names = Member(band._labels, group), band._labels.names
    charts = [
        chart(name, _band(band, member, k, "mean"), member.title)
        for k, name in enumerate(names[:MOST_CHARTS])
    ]
    caption = f"The states given all the data, with {100 * level:g}% intervals."
    if fit.posterior is None:
        caption += " The intervals take the estimates as known."
    caption += first_of(len(charts), len(names), "states") + of_group(fit, group)
    return Charts(charts, caption, _grid(len(charts)))


def varying_entries(fit: Fit, group: int) -> Charts | None:
    """The entries that follow covariates, over time. None if there are none."""
    labels = Labels.of(fit.data, batch_of(fit), fit.model)
    member, charts, count = Member(labels, group), [], 0
    for name, declared in parameterisation_of(fit.model).declared.items():
        if not declared.covariates:
            continue
        rows = member(fit.params[name].flatten(-len(declared.shape))).astype(float)
        places = zip(np.ndindex(*declared.shape), rows.T, strict=True)
        for at, entry in (x for x in places if np.ptp(x[1])):
            if name in COVARIANCES and at[0] < at[1]:
                continue
            if (count := count + 1) <= MOST_CHARTS:
                title = name + "".join(f"[{k}]" for k in at)
                charts.append(chart(title, [Mark("line", member.x, entry)], member.title))
    caption = "The entries that follow covariates, at the estimates."
    caption += first_of(len(charts), count, "entries") + of_group(fit, group)
    return Charts(charts, caption, min(len(charts), 2)) if charts else None


def forecast(fit: Fit, band: Any, group: int) -> Charts:
    """`band` is a result of `Fit.forecast`."""
    over_draws, names, horizon = band._over_draws, band._labels.names, band._labels.rows
    end = int(band._origins[group]) + over_draws.dropped
    past = Member(over_draws.labels, group, slice(max(end - max(4 * horizon, 50), 0), end))
    future, y = Member(band._labels, group), past(over_draws.shown.y)
    if over_draws.labels.index is None or past.words is not None:
        future.x = np.arange(end, end + horizon)
    charts = [
        chart(name, [Mark("dots", past.x, y[:, k]), *_band(band, future, k, "median")], past.title)
        for k, name in enumerate(names[:MOST_CHARTS])
    ]
    caption = f"The last data, and the forecast's median with its {100 * band.level:g}% interval."
    caption += first_of(len(charts), len(names), "columns") + of_group(fit, group)
    return Charts(charts, caption, _grid(len(charts)))


def convergence(fit: Fit) -> Charts | None:
    history = fit.history.double().cpu().numpy()
    if np.isfinite(history).sum() < 2:
        return None
    title = "log-likelihood" + " plus log prior" * (fit.method == "map")
    line = Mark("line", np.arange(1, len(history) + 1), history)
    drawn = fit.posterior is not None
    caption = "The mean over each iteration's draws." if drawn else "The way to the estimates."
    return Charts([chart(title, [line], "iteration")], caption)


def _trace(name: str, values: np.ndarray) -> Chart:
    """The chains with the lowest and the highest mean are always among those drawn."""
    chains, count = values.shape
    evenly = np.linspace(0, chains - 1, min(chains, _MOST_CHAINS)).round().astype(int)
    at = np.arange(0, count, -(-count // _TRACE_POINTS))
    drawn = values[values.mean(1).argsort()[evenly]]
    lines = [Mark(f"line chain{c}", at + 1, own[at]) for c, own in enumerate(drawn)]
    which = f"{len(drawn)} of {chains} chains" if len(drawn) < chains else "each chain"
    return chart(f"{name} in {which}", lines, "draw")


def draws(fit: Any, level: float) -> Charts | None:
    """A histogram for each parameter, and beside it the chains of NUTS."""
    posterior, parameterisation = fit.posterior, parameterisation_of(fit.model)
    chains, order = fit.method in BY_NUTS, parameterisation.reading_order
    worst_first = chains and len(order) > MOST_CHARTS
    if worst_first:
        order = posterior.r_hat.nan_to_num(np.inf).argsort(descending=True, stable=True).tolist()
    charts = []
    for k in order[:MOST_CHARTS]:
        values, name = posterior.values[..., k].numpy(), parameterisation.names[k]
        limits = np.quantile(values, [(1 - level) / 2, (1 + level) / 2]).tolist()
        charts.append(histogram(name, values.ravel(), limits))
        if chains:
            charts.append(_trace(name, values))
    caption = f"The draws, with the ends of their {100 * level:g}% intervals dashed."
    caption += " Chains that agree overlap and show no drift." * chains
    if worst_first:
        caption += f" These are the {MOST_CHARTS} parameters with the largest R-hat."
    else:
        caption += first_of(MOST_CHARTS, len(order), "parameters")
    return Charts(charts, caption, 2 if chains or len(charts) < 3 else 3) if charts else None
