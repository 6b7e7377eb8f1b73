"""Maximum likelihood for a model and its data: checks, chunks that fit in memory, the result."""

import math

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.inference.checkpoint import Checkpoint
from pyrossm.inference.estimate import Estimate
from pyrossm.inference.ledger import STEPS, Ledger, Status
from pyrossm.inference.objective import Likelihood, Penalty
from pyrossm.inference.progress import Update, progress_bar
from pyrossm.inference.search import Outcome, Search
from pyrossm.inference.secants import capacity
from pyrossm.inference.settings import Options, Settings, resolve
from pyrossm.model import memory
from pyrossm.model.feasibility import make_feasible
from pyrossm.model.layout import Layout
from pyrossm.model.module import IMPOSSIBLE, StateSpaceModel
from pyrossm.model.observations import Observations


@torch.no_grad()
def maximise(
    model: StateSpaceModel, data: Observations, options: Options, penalty: Penalty | None = None
) -> Estimate:
    """Fit by EM or by quasi-Newton steps alone. `penalty` adds a log prior density."""
    settings = resolve(options, model._master, data)
    own = () if options.pool else model._values().shape[:-1]
    likelihood = Likelihood(
        model._master, data, options.pool, options.engine, settings.budget / 2, own
    )
    likelihood.penalty = penalty
    cells = _observed_cells(likelihood)
    hopeless, warnings = _empty_columns(likelihood, data, cells == 0)
    with progress_bar(options.method.upper(), options.progress) as update:
        outcome = _search(
            likelihood, settings, _preset(model, data, likelihood), update, options.checkpoint
        )
    status = outcome.status.masked_fill(hopeless, Status.EMPTY_COLUMN)
    if not likelihood.shape and status == Status.NO_DENSITY:
        raise DataError(IMPOSSIBLE)

    values = likelihood.layout.natural(outcome.coordinates)
    height = outcome.height
    if penalty is not None:
        height = height - penalty(values, torch.arange(len(values), device=values.device))[0]

    def shaped(x: Tensor) -> Tensor:
        return x.view((*likelihood.shape, *x.shape[1:]))

    def plain(x: Tensor) -> Tensor:
        return shaped(x) if likelihood.shape else x.item()  # type: ignore[return-value]

    names = np.array([member.name.lower() for member in Status])[shaped(status).cpu().numpy()]
    found = int(outcome.maxima.isfinite().sum(1).max())
    return Estimate(
        model=model._with_values(shaped(values)),
        data=data,
        method=options.method,
        pool=options.pool,
        log_likelihood=plain(height),
        status=names if likelihood.shape else str(names),
        iterations=plain(outcome.iterations),
        history=shaped(outcome.history),
        n_obs=plain(cells.sum(1)),
        passes=plain(outcome.passes),
        steps={kind: plain(outcome.steps[:, k]) for k, kind in enumerate(STEPS)},
        maxima=shaped(outcome.maxima[:, :found].contiguous()),
        warnings=warnings + _warnings(outcome, data),
        _on_boundary=shaped(outcome.boundary),
        _culprits=shaped(torch.where(hopeless[:, None], cells == 0, outcome.collapsed)),
    )


def _observed_cells(likelihood: Likelihood) -> Tensor:
    """(problems, N)."""
    y = likelihood.data.y
    counts = y.shape[1] - y.isnan().sum(1)
    return counts.expand(likelihood.series.numel(), -1)[likelihood.series].sum(1)


def _empty_columns(
    likelihood: Likelihood, data: Observations, empty: Tensor
) -> tuple[Tensor, list[str]]:
    """The problems in which an empty column leaves parameters without any data."""
    hopeless, warnings = empty.all(1), []
    for k in empty.any(0).nonzero()[:, 0].tolist():
        orphans = _own_parameters(likelihood.layout, k)
        if orphans:
            hopeless = hopeless | empty[:, k]
        if hopeless.any() and not likelihood.shape:
            needs = f", so {', '.join(orphans[:4])} cannot be estimated" if orphans else ""
            raise DataError(f"y has no observed cell in {data.column(k)}{needs}. Leave it out.")
        among = f" in {int(empty[:, k].sum())} of the series" if likelihood.shape else ""
        warnings.append(f"y has no observed cell in {data.column(k)}{among}.")
    return hopeless, warnings


def _own_parameters(layout: Layout, column: int) -> list[str]:
    """The parameters that act on one column of y and on nothing else."""
    elsewhere = torch.zeros(layout.size, dtype=torch.bool, device=layout.fixed["A"].device)
    for name, terms in layout.terms.items():
        here = (terms.row == column) | ((terms.column == column) & (name == "R"))
        elsewhere[
            terms.parameter[~here] if name in ("C", "D", "offset", "R") else terms.parameter
        ] = True
    return [layout.names[k] for k in (~elsewhere).nonzero()[:, 0].tolist()]


def _preset(
    model: StateSpaceModel, data: Observations, likelihood: Likelihood
) -> tuple[Tensor, Tensor]:
    """The values (problems, size) that the model or its family gives, and the mask of those."""
    layout = likelihood.layout
    values, given = model._values().double(), model._given()
    guesses = {} if given.all() else model._guess(data)
    guesses = {
        name: x.diagonal(dim1=-2, dim2=-1) if layout.declared[name].diagonal_only else x
        for name, x in guesses.items()
    }
    guessed, told = layout.project({name: x.to(values) for name, x in guesses.items()}, values)
    if told.any():
        flat = make_feasible(
            layout, guessed.reshape(-1, layout.size), told.reshape(-1, layout.size)
        )
        values, given = torch.where(given, values, flat.view_as(guessed)), given | told
    if not likelihood.shape and values.ndim > 1:
        values, given = values.flatten(0, -2).median(0).values, given.flatten(0, -2).all(0)
    shape = (*likelihood.shape, layout.size)
    count = len(likelihood.series)
    return values.expand(shape).reshape(count, -1 if layout.size else 0), given.expand(
        shape
    ).reshape(count, -1 if layout.size else 0)


def _search(
    likelihood: Likelihood,
    settings: Settings,
    preset: tuple[Tensor, Tensor],
    update: Update,
    checkpoint: Checkpoint | None,
) -> Outcome:
    count, device = len(likelihood.series), likelihood.series.device
    if not likelihood.layout.size:
        return _nothing_to_fit(likelihood, preset[0])
    each = _bytes_per_problem(likelihood, settings)
    memory.require(each, device, "This fit", "Use fewer `starts`, or estimate fewer entries.")
    chunks = math.ceil(count / max(1, int(settings.budget / 2 / each)))
    outcomes: list[Outcome] = []
    done = 0
    for problems in torch.arange(count, device=device).tensor_split(chunks):

        def report(ledger: Ledger, done: int = done, size: int = len(problems)) -> None:
            update(lambda: _progress(ledger, done, size, count))

        part = preset[0][problems], preset[1][problems]
        key = f"chunk{done}to{done + len(problems)}"
        if checkpoint is not None and (saved := checkpoint.load(key)) is not None:
            outcome = Outcome(**{name: x.to(device) for name, x in saved.items()})
        else:
            outcome = Search(likelihood, settings, problems, part, report).run(checkpoint)
            if checkpoint is not None and chunks > 1:
                checkpoint.save(key, outcome._asdict())
        outcomes.append(outcome)
        done += len(problems)
    longest = max(outcome.history.shape[1] for outcome in outcomes)
    padded = [
        o._replace(
            history=torch.cat(
                [o.history, o.height[:, None].expand(-1, longest - o.history.shape[1])], 1
            )
        )
        for o in outcomes
    ]
    return Outcome._make(map(torch.cat, zip(*padded, strict=True)))


def _bytes_per_problem(likelihood: Likelihood, settings: Settings) -> float:
    layout, normal = likelihood.layout, likelihood.regressions.normal
    size, (_, steps, columns) = layout.size, likelihood.data.y.shape
    remembered = capacity(size)
    numbers = 4 * remembered * (size + remembered) + 60 * size + 400
    if normal is not None:
        numbers += 3 * len(normal.target) + 4 * sum(normal.cells) + 3 * size * min(size, 48)
    rows = min(steps, 20_000) * likelihood.series.shape[1]
    factors = 4 * rows * layout.states * ("C" in layout.estimated)
    return 8.0 * (settings.starts * (numbers + factors) + 6 * rows * columns)


def _progress(ledger: Ledger, done: int, size: int, count: int) -> tuple[float, str]:
    share = (done + size * float((ledger.status != Status.RUNNING).double().mean())) / count
    if count > 1:
        return share, f"{int(share * count):,} of {count:,} fits"
    return (
        share,
        f"iteration {int(ledger.iterations.max())}, log-likelihood {ledger.height.max():.4f}",
    )


def _nothing_to_fit(likelihood: Likelihood, values: Tensor) -> Outcome:
    ledger = Ledger(likelihood.at_values(values, torch.arange(len(values), device=values.device)))
    status = ledger.status.masked_fill(ledger.status == Status.RUNNING, Status.CONVERGED)
    collapsed = values.new_zeros(len(values), likelihood.layout.observed, dtype=torch.bool)
    height, counts = ledger.height, (ledger.passes, ledger.steps)
    return Outcome(
        values,
        height,
        status,
        ledger.iterations,
        values,
        *counts,
        height[:, None],
        values.bool(),
        collapsed,
    )


def _warnings(outcome: Outcome, data: Observations) -> list[str]:
    out = []
    avoided = outcome.collapsed & (outcome.status != Status.UNBOUNDED)[:, None]
    if avoided.any():
        columns = ", ".join(data.column(k) for k in avoided.any(0).nonzero()[:5, 0].tolist())
        out.append(
            f"The likelihood is unbounded: some starts fitted a few cells of {columns} exactly and "
            "shrank their variance towards zero. The highest true maximum is reported instead. An "
            "estimated first state allows this; a P0 above zero, or initial_time 0, prevents it."
        )
    if _skips_times(data.index):
        out.append(
            "y's index is unevenly spaced, but its rows are taken as consecutive steps. If times "
            "were skipped, reindex y so that they are rows of NaN."
        )
    return out


def _skips_times(index: object) -> bool:
    if isinstance(index, list):
        return False
    if index is None or len(index) < 3:  # type: ignore[arg-type]
        return False
    if hasattr(index, "inferred_freq"):
        return index.inferred_freq is None and getattr(index, "freq", None) is None
    times = np.asarray(getattr(index, "asi8", index) if hasattr(index, "freq") else index)
    return times.dtype.kind in "iu" and len(np.unique(np.diff(times))) > 1
