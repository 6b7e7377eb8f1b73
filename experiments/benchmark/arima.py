"""Many ARIMA fits, and the choice of orders, beside statsforecast.

Both sides are timed in CPU seconds on one thread. statsforecast's loop is timed on a sample of the
series, and its time scaled up. Its diffuse start is approximate, so its estimates are judged by the
exact likelihood.
"""

import statistics
import warnings
from collections.abc import Iterator

import numpy as np
import statsmodels.api as sm
import torch

import pyrossm
from pyrossm.families import ARIMA, choose_arima

from .single import BELOW, airline_series, in_turns
from .timing import against, print_table

Row = tuple[list[str], bool]


def row(name: str, ours: float, theirs: float, target: float, note: str) -> list[str]:
    return [name, f"{ours:.3g}", f"{theirs:.3g}", against(theirs / ours, target), note]


def many_airlines(device: str, count: int = 1000, sampled: int = 50) -> Iterator[Row]:
    from statsforecast import models

    y, model = airline_series(count), ARIMA((0, 1, 1), (0, 1, 1, 12), device=device)
    orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1), "season_length": 12}
    (ours, fit), (theirs, peers) = in_turns(
        lambda: pyrossm.fit(model, y[..., None], progress=False),
        lambda: [models.ARIMA(**orders).fit(x).model_ for x in y[:sampled]],
    )
    leads = []
    for series, peer, top in zip(y, peers, fit.log_likelihood.tolist(), strict=False):
        # The peer divides by the rows less the coefficients, and the maximum by the rows.
        sigma2 = peer["sigma2"] * (1 - 2 / peer["nobs"])
        model.set_parameters(peer["coef"] | {"sigma2": sigma2})
        leads.append(top - model.log_likelihood(series).item())
    note = f"peer scaled from {sampled} series; ours ends at least {min(leads):.0e} higher"
    cells = row(f"{count:,} airline models", ours, theirs * count / sampled, 10, note)
    yield cells, min(leads) > -BELOW and bool(fit.converged.all())


def choices(device: str) -> Iterator[Row]:
    """The two searches may part ways, so the note gives both choices."""
    from statsforecast import models

    macro = sm.datasets.macrodata.load().data
    series = {
        "Nile": (sm.datasets.nile.load().data["volume"], 1),
        "sunspots": (sm.datasets.sunspots.load().data["SUNACTIVITY"], 1),
        "quarterly unemployment": (macro["unemp"], 4),
        "monthly sea temperature": (sm.datasets.elnino.load().data.iloc[-20:, 1:].stack(), 12),
        "airline": (airline_series(1)[0], 12),
    }
    speeds, place = [], {} if device == "cpu" else {"device": device}
    for name, (column, period) in series.items():
        y = np.array(column, float)
        (ours, choice), (theirs, peer) = in_turns(
            lambda y=y, s=period: choose_arima(y, period=s, progress=False, **place),
            lambda y=y, s=period: models.AutoARIMA(season_length=s).fit(y).model_,
        )
        p, q, P, Q, _, d, D = peer["arma"]
        chosen, table = choice.fit.model, choice.table
        note = f"{chosen.order}{chosen.seasonal[:3]} of {len(table)}; peer {p, d, q}{P, D, Q}"
        speeds.append(theirs / ours)
        yield row(f"orders, {name}", ours, theirs, 1, note), choice.fit.converged
    yield ["orders, median", "", "", against(statistics.median(speeds), 1), ""], True


def run(device: str) -> bool:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsforecast warns of each loose convergence
        rows, agreed = zip(*many_airlines(device), *choices(device), strict=True)
    torch.set_num_threads(threads)
    print_table(["fit", "pyrossm s", "statsforecast s", "speed-up", "note"], rows)
    return all(agreed)
