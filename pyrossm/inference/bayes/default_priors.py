"""Default priors: proper, weakly informative, and in the data's own units.

Each scale is a multiple of how far the data let that entry range, so data that are rescaled, or
shifted where the model has a level, give the equivalent posterior.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.inference.bayes.computed_priors import FREEDOM, Entries, computed_priors
from pyrossm.inference.objective import Likelihood
from pyrossm.inference.starts.data_summary import summarise
from pyrossm.inference.starts.guesses import state_scales
from pyrossm.kalman.devices import cpu_by_default, on_host
from pyrossm.model.data.covariates import CovariatesLike, TimesLike
from pyrossm.model.data.observations import DataLike
from pyrossm.model.interface import parameterisation_of, prepare, priors_of, set_priors
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.parameterisation.continuous import RATES
from pyrossm.model.parameterisation.proxy import linear_proxy
from pyrossm.model.priors import Priors, ScalarPrior
from pyrossm.model.priors.correlations import correlated_blocks
from pyrossm.model.priors.joint import UNIFORM_CORRELATIONS
from pyrossm.model.spec.literals import COVARIANCES

_EFFECT = 2.5
_LEVEL = 5.0


@cpu_by_default
def with_priors(
    model: StateSpaceModel,
    y: DataLike,
    u: DataLike | None = None,
    v: DataLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    times: TimesLike | None = None,
) -> StateSpaceModel:
    """A copy of the model in which every estimated entry has a prior.

    Entries without one get the defaults that `fit` would use, scaled to these data. `priors` on
    the copy lists them. A batch of series counts as pooled.

    Args:
        model: it is left unchanged.
        y, u, v, covariates, times: as in `fit`.
    """
    if not isinstance(model, StateSpaceModel):
        raise ModelError(f"`with_priors` needs a StateSpaceModel, not a {type(model).__name__}.")
    model, data = prepare(model, y, u, v, covariates, times)
    other = copy.deepcopy(model)
    set_priors(
        other, complete_priors(model, Likelihood(parameterisation_of(model), data, pool=True))
    )
    return other


def complete_priors(model: StateSpaceModel, likelihood: Likelihood) -> Priors:
    """The model's priors, and defaults for the rest with arguments for each problem."""
    parameterisation, declared = parameterisation_of(model), priors_of(model)
    if len(declared.given) == parameterisation.size:
        return declared
    return Priors(parameterisation, default_priors(likelihood, declared) | declared.given)


@torch.no_grad()
def default_priors(likelihood: Likelihood, declared: Priors) -> dict[int, ScalarPrior]:
    """The default for each parameter. `declared` has the bounds that they must reach into."""
    parameterisation = likelihood.parameterisation.to(torch.float64, torch.device("cpu"))
    entries = _of_entries(likelihood, declared)
    centre, scale, variance = _of_parameters(likelihood, entries)
    computed = scale[0].isnan().nonzero()[:, 0].tolist()
    # A prior that lay wholly outside the bounds would pile the posterior against one.
    scale = scale.maximum((centre - centre.clamp(declared.lower, declared.upper)).abs())
    scalar_priors = {}
    for k in range(parameterisation.size):
        own = [x[:, k].numpy() if len(x) > 1 else float(x[0, k]) for x in (centre, scale)]
        positive = variance[k] and declared.lower[k] >= 0
        scalar_priors[k] = (
            ScalarPrior("HalfStudentT", (FREEDOM, own[1]))
            if positive
            else ScalarPrior("Normal", (*own,))
        )
    for block in correlated_blocks(parameterisation):
        scalar_priors |= dict.fromkeys(block.correlations, UNIFORM_CORRELATIONS)
    if computed:
        entries = {k: (x if x is None else x.cpu(), size.cpu()) for k, (x, size) in entries.items()}
        scalar_priors |= computed_priors(parameterisation, entries, computed)
    for named in (named for named in parameterisation.polynomials if named.width == 1):
        prior = ScalarPrior("Normal", (0.0, min(1.0, 1.5 / named.degree**0.5)))
        scalar_priors |= dict.fromkeys(named.at, prior)
    return scalar_priors


def _of_parameters(likelihood: Likelihood, entries: Entries) -> tuple[Tensor, Tensor, Tensor]:
    """A shared parameter takes the mean of its centres and the widest of its scales, which is NaN
    for a name in a computed entry."""
    parameterisation = likelihood.parameterisation
    total = parameterisation.like.new_zeros(len(likelihood.series), parameterisation.size)
    scale, count = torch.zeros_like(total), torch.zeros_like(total[0])
    variance = torch.zeros_like(count, dtype=torch.bool)
    for name in parameterisation.estimated:
        (centre, width), terms = entries[name], parameterisation.dependence[name]
        each = parameterisation.parameter_scales(name, width.flatten(1)[:, terms.entry])
        scale.scatter_reduce_(1, terms.parameter.expand_as(each), each, "amax")
        if centre is not None:
            each = parameterisation.solve_entries(name, centre[:, terms.entry])
            total.index_add_(1, terms.parameter, each)
            count.index_add_(0, terms.parameter, count.new_ones(len(terms.parameter)))
        if name in COVARIANCES:
            variance[terms.parameter[terms.row == terms.column]] = True
    return (total / count.clamp(min=1)).cpu(), scale.cpu(), variance.cpu()


def _of_entries(likelihood: Likelihood, priors: Priors) -> Entries:
    parameterisation = linear_proxy(likelihood.parameterisation)
    summary = summarise(likelihood, torch.arange(len(likelihood.series)).to(likelihood.series))
    state = state_scales(parameterisation, summary._replace(noise=summary.variance)).sqrt()
    known = {name: _known(likelihood, name) for name in ("A", "C", "offset")}
    free = {name: _estimated(likelihood, name) for name in parameterisation.declared}
    sd, mean = summary.variance.sqrt(), summary.mean - known["offset"]
    level = _levels(known, free, mean, sd, state)
    rest = mean - _times(known["C"], level)
    column = torch.where(free["offset"], sd, sd.hypot(rest))

    A = state[:, :, None] / state[:, None]
    if priors.region.radii or priors.parameterisation.polynomials:
        # Random matrices with wider entries are almost never stable.
        A = A * (1.5 / free["A"].sum(1, keepdim=True).double().sqrt()).clamp(max=1)
    C = _EFFECT * column[:, :, None] / state[:, None]
    pull = (level - _times(known["A"], level)).abs() + _times(A * free["A"], level.abs())
    carried = _times(known["C"].abs(), state) + _times(C * free["C"], level.abs())
    B, drift = _inputs(likelihood, "u", free["B"], _EFFECT * state, _EFFECT * state + pull, 0)
    D, offset = _inputs(
        likelihood, "v", free["D"], _EFFECT * column, _LEVEL * sd + carried, rest.abs()
    )
    # A column that does not follow its states leaves more noise than its own variance.
    noise = column + _times(known["C"].abs(), state)
    R = noise.square() if parameterisation.declared["R"].diagonal_only else _outer(noise)
    start = torch.where(free["m0"], state, state.hypot(level))
    scales = {"A": A, "B": B, "drift": drift, "Q": _outer(state), "C": C, "D": D, "R": R}
    if likelihood.parameterisation.context.continuous:
        scales["A"] = _EFFECT * A  # a state may forget itself within one gap
        scales |= {name: scales[name] / likelihood.parameterisation.time_step for name in RATES}
    entries: Entries = {name: (None, scale) for name, scale in scales.items()}
    return entries | {
        "offset": (rest, offset),
        "m0": (level, _LEVEL * state),
        "P0": (None, _outer(start)),
    }


def _known(likelihood: Likelihood, name: str) -> Tensor:
    """The known part of a matrix for each problem, averaged over time and pooled series."""
    parameterisation = linear_proxy(likelihood.parameterisation)
    rank = len(parameterisation.shapes[name])
    fixed = parameterisation.fixed[name].detach().mean(-1 - rank).flatten(0, -1 - rank)
    own = likelihood.known[likelihood.series] * bool(parameterisation.declared[name].batch_shape)
    return fixed[own].mean(1)


def _estimated(likelihood: Likelihood, name: str) -> Tensor:
    parameterisation = linear_proxy(likelihood.parameterisation)
    out = parameterisation.like.new_zeros(
        parameterisation.declared[name].stored_shape, dtype=torch.bool
    )
    out.view(-1)[parameterisation.dependence[name].entry] = True
    return out


def _levels(
    known: dict[str, Tensor], free: dict[str, Tensor], mean: Tensor, sd: Tensor, state: Tensor
) -> Tensor:
    """Where the states lie, (problems, n): by the columns that show them through known loadings,
    and for the rest, such as lags, by the known rows of A at rest."""
    shown = ~(free["offset"] | free["C"].any(1)) / sd
    resting = 1e-4 * ~(free["drift"] | free["A"].any(1)) / state
    unit = torch.eye(state.shape[1]).to(state)
    design = torch.cat([known["C"] * shown[..., None], (unit - known["A"]) * resting[..., None]], 1)
    wanted = torch.cat([mean * shown, torch.zeros_like(state)], 1)
    return state * _times(on_host(torch.linalg.pinv, design * state[:, None], rtol=1e-9), wanted)


def _inputs(
    likelihood: Likelihood, name: str, free: Tensor, effect: Tensor, intercept: Tensor, centre: Any
) -> tuple[Tensor, Tensor]:
    """The scales of an equation's input coefficients, and of the intercept that offsets them."""
    rows = getattr(likelihood.data, name).double()
    rows = rows.expand(likelihood.series.numel(), -1, -1)[likelihood.series].flatten(1, 2)
    mean = rows.mean(1, keepdim=True)
    sd = (rows - mean).square().mean(1, keepdim=True).sqrt()
    varying = effect[..., None] / sd
    # A constant input is itself an intercept.
    constant = (intercept + centre)[..., None] / torch.where(mean == 0, 1, mean.abs())
    scale = torch.where(sd > 1e-12 * mean.abs(), varying, constant)
    return scale, intercept + (scale * free * mean.abs()).sum(2)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _outer(sizes: Tensor) -> Tensor:
    return sizes[:, :, None] * sizes[:, None]
