"""Searching all the problems of a likelihood, in chunks that fit a memory budget."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.objective import Likelihood
from pyrossm.inference.optimise.checkpoint import Checkpoint
from pyrossm.inference.optimise.lbfgs_history import capacity
from pyrossm.inference.optimise.mean_parameters import MOST_MEANS
from pyrossm.inference.optimise.multistart import Multistart, Outcome, still_holds
from pyrossm.inference.optimise.progress import Update
from pyrossm.inference.optimise.trace import Status, Trace
from pyrossm.inference.options import Settings
from pyrossm.inference.pytree import to_device
from pyrossm.inference.starts.data_summary import MOST_ROWS
from pyrossm.kalman.engines import uses_compiled
from pyrossm.kalman.threads import serial
from pyrossm.model import memory


def search_all(
    likelihood: Likelihood,
    settings: Settings,
    preset: tuple[Tensor, Tensor],
    update: Update,
    checkpoint: Checkpoint | None = None,
) -> Outcome:
    """Run a `Multistart` on each chunk of problems, and join their outcomes.

    `preset` holds values (problems, size) and the mask of those that the first start uses.
    """
    count, device = len(likelihood.series), likelihood.series.device
    if not likelihood.parameterisation.size:
        return _nothing_to_fit(likelihood, preset[0])
    size = _bytes_per_problem(likelihood, settings)
    memory.require(size, device, "This fit", "Use fewer `starts`, or estimate fewer entries.")
    chunks = math.ceil(count / memory.at_once(size, settings.budget / 2))
    outcomes, done = [], 0
    for problems in torch.arange(count, device=device).tensor_split(chunks):
        key = f"chunk{done}to{done + len(problems)}"
        saved = None if checkpoint is None else checkpoint.load(key)
        old = saved and Outcome(**{name: x.to(device) for name, x in saved.items()})
        if old and still_holds(likelihood, old.coordinates, problems, old.objective_value):
            outcomes.append(old)
        else:
            part = preset[0][problems], preset[1][problems]
            report = partial(_report, update, done, len(problems), count)
            with (
                serial(settings.starts * part[0].numel(), likelihood.engine),
                _untracked(likelihood),
            ):
                multistart = Multistart(likelihood, settings, problems, part, report)
                outcomes.append(multistart.run(checkpoint))
            if checkpoint is not None and chunks > 1:
                checkpoint.save(key, outcomes[-1]._asdict())
        done += len(problems)
    longest = max(outcome.history.shape[1] for outcome in outcomes)
    return Outcome._make(map(torch.cat, zip(*(_padded(o, longest) for o in outcomes), strict=True)))


def _untracked(likelihood: Likelihood) -> AbstractContextManager[Any]:
    """Inference mode, which takes a fifth off the cost of a small operation, unless a user's
    function or prior is to be differentiated."""
    functions = any(own.function for own in likelihood.parameterisation.declared.values())
    plain = likelihood.penalty is None and not functions
    compiled = uses_compiled(likelihood.engine, likelihood.series.device)
    return torch.inference_mode() if plain and compiled else nullcontext()


def _padded(outcome: Outcome, length: int) -> Outcome:
    if length == outcome.history.shape[1]:
        return outcome
    rest = outcome.objective_value[:, None].expand(-1, length - outcome.history.shape[1])
    return outcome._replace(history=torch.cat([outcome.history, rest], 1))


def _bytes_per_problem(likelihood: Likelihood, settings: Settings) -> float:
    """The optimiser's memory and that of the starting values. A pass has its own budget."""
    parameterisation = likelihood.parameterisation
    normal_equations = likelihood.regressions.normal_equations
    size, (_, steps, columns) = parameterisation.size, likelihood.data.y.shape
    remembered = capacity(size)
    numbers = 4 * remembered * (size + remembered) + 60 * size + 400
    if normal_equations is not None:
        numbers += (
            3 * len(normal_equations.target)
            + 4 * sum(normal_equations.cells)
            + 3 * size * min(size, MOST_MEANS)
        )
    numbers += (
        0
        if parameterisation.is_linear and not likelihood.whittle
        else 8 * len(likelihood.dense) ** 2
    )
    rows = min(steps, MOST_ROWS) * likelihood.series.shape[1]
    factors = 4 * rows * parameterisation.states * ("C" in parameterisation.estimated)
    copies = 6 if settings.guess is None else 100  # a family may regress y on its lags
    return 8.0 * (settings.starts * (numbers + factors) + copies * rows * columns)


def _report(update: Update, done: int, size: int, count: int, trace: Trace) -> None:
    def state() -> tuple[float, str]:
        share = (done + size * float((trace.status != Status.RUNNING).mean())) / count
        if count > 1:
            return share, f"{int(share * count):,} of {count:,} fits"
        iteration, objective_value = int(trace.iterations.max()), float(trace.objective_value.max())
        return share, f"iteration {iteration}, log-likelihood {objective_value:.4f}"

    update(state)


def _nothing_to_fit(likelihood: Likelihood, values: Tensor) -> Outcome:
    trace = Trace(likelihood.at_values(values, torch.arange(len(values), device=values.device)))
    fields = (
        values,
        trace.objective_value,
        np.where(trace.status == Status.RUNNING, Status.CONVERGED, trace.status),
        trace.iterations,
        trace.history(trace.members),
        trace.passes,
        trace.steps,
        trace.objective_value[:, None].copy(),
        values.bool(),
        np.zeros((len(values), likelihood.parameterisation.observed), bool),
    )
    return Outcome._make(to_device(x, values) for x in fields)
