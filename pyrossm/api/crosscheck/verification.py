"""Checking an estimate against the model's Pyro program, on a torch engine and with autograd.

Every method takes its likelihood from one engine and its gradient from that engine's sums, so a
fault there would move them all alike. The program is a second route that shares neither.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyrossm.analysis.uncertainty.problems import information_diagonal
from pyrossm.inference.bayes.isolation import OnEngine, isolated
from pyrossm.inference.em.guide import EMGuide
from pyrossm.inference.em.step import em_step
from pyrossm.inference.objective import Likelihood, ValueAndSums
from pyrossm.inference.optimise.preconditioner import SearchSpace
from pyrossm.inference.options import Options
from pyrossm.inference.result import Estimate
from pyrossm.kalman import ldl
from pyrossm.kalman.engines import uses_compiled
from pyrossm.model import memory
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import parameter_batch, parameterisation_of, set_priors, values_of
from pyrossm.model.labels.names import Names
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.parameterisation.feasibility import make_feasible
from pyrossm.model.priors import Priors

COLUMNS = ("log_likelihood", "trace", "elbo", "gradient_error", "em_gain")

# By the fit's precision. Log-likelihoods may differ by a share of their size plus the number of
# cells, and gradients by a share of their size plus their standard deviation.
_SAME_VALUE = {torch.float64: 1e-8, torch.float32: 1e-5}
_SAME_GRADIENT = {torch.float64: 1e-5, torch.float32: 1e-2}
_MOST_GAIN = {torch.float64: 1e-3, torch.float32: 0.1}
_ROUNDINGS = 30  # how many times its own measured rounding error a route is forgiven
_MOST_FORGIVEN = 100  # times the limits above: numbers that are all rounding verify nothing
_CANCELLED = 1e-12  # the rounding error of a difference, over the size of its terms
_NEARBY = 0.98  # the multiple of a point estimate at which the routes are compared again
_MEMBERS = 32  # a batch of starts, chains or particles runs other machine code than one point does
_TAPE = 4  # the memory of a pass under autograd, over that of one without


class Verification(NamedTuple):
    """The `COLUMNS` for one estimate, and what is wrong with it, in words, or None."""

    row: dict[str, Any]
    fault: str | None


class _AtValues(Messenger):
    """Puts `values` at the model's parameter sites, so that gradients are on the natural scale.

    In the model's own coordinates, the gradient at a variance of zero is zero whatever the data.
    """

    def __init__(self, model: StateSpaceModel, values: Tensor) -> None:
        super().__init__()
        self.parts = {
            f"{g.name}_free": values[..., g.at] for g in parameterisation_of(model).groups
        }

    def _pyro_param(self, msg: Any) -> None:
        msg["value"] = self.parts[msg["name"].rpartition(".")[2]]


Density = Callable[[StateSpaceModel, EMGuide, Observations], Any]


def _marginal(model: StateSpaceModel, _: EMGuide, data: Observations) -> Any:
    model.view = "marginal"
    return poutine.trace(model).get_trace(data).log_prob_sum()


def _elbo(model: StateSpaceModel, guide: EMGuide, data: Observations) -> Any:
    model.view = "states"
    return -Trace_ELBO().differentiable_loss(model, guide, data)


class _Program:
    """A fit's model without its priors, which no likelihood involves, and the fit's data."""

    def __init__(self, fit: Estimate, options: Options) -> None:
        self.engine = "sequential" if options.engine == "scan" else "scan"
        self.model, self.data = copy.deepcopy(fit.model).double(), fit.data
        # Converting the model, and not its values, keeps a singular covariance semi-definite.
        self.estimate = values_of(self.model).detach().flatten()
        set_priors(self.model, Priors(parameterisation_of(self.model), {}))
        self.models = {torch.float64: self.model}
        if fit.data.y.dtype == torch.float32:
            self.models[torch.float32] = copy.deepcopy(self.model).float()
        self.budget = options.resources.budget(fit.data.y.device)
        self.each = (
            _TAPE
            * Likelihood(parameterisation_of(self.model), fit.data, True, self.engine).pass_bytes
        )

    def _pieces(self, like: Tensor) -> Iterator[Observations]:
        """Copies of pooled series, a few at a time if they share all but y, u and v."""
        data, parameterisation = self.data.to(like), parameterisation_of(self.model)
        count = torch.broadcast_shapes(data.batch_shape, parameterisation.batch_shape).numel()
        continuous, covariates = parameterisation.context.continuous, data.covariates
        apart = (
            parameterisation.batch_shape
            or (continuous and isinstance(data.index, list))
            or (covariates is not None and covariates.ndim > 2)
        )
        most = count if apart else min(count, memory.at_once(self.each, self.budget))
        memory.require(most * self.each, like.device, "Verifying", "Cross-check less of the data.")
        if most == count:
            yield replace(data, y=data.y.clone(), u=data.u.clone(), v=data.v.clone())
            return
        flat = data.flat(data.batch_shape)[:4]
        for rows in torch.arange(count, device=like.device).split(most):
            y, u, v, lengths = (x if x is None else x[rows % len(x)] for x in flat)
            index = data.index if continuous else None
            yield replace(data.named(Names()), y=y, u=u, v=v, lengths=lengths, index=index)  # type: ignore[arg-type]

    @torch.enable_grad()
    def evaluate(self, density: Density, values: Tensor) -> Tensor:
        """A log density, followed by its gradient, at `values` (size,) and in their dtype."""
        model, total = self.models[values.dtype], values.new_zeros(1 + len(values)).double()
        for data in self._pieces(values):
            leaf = values.clone().requires_grad_()
            with OnEngine(self.engine), _AtValues(model, leaf.view(*parameter_batch(model), -1)):
                value = density(model, EMGuide(model, engine=self.engine), data)
            total += torch.cat([value.detach()[None], *torch.autograd.grad(value, leaf)])
        return total

    def gain(self) -> float:
        """What the step of `EMGuide.step` adds to the log-likelihood at the estimate."""
        data = self.data.to(self.estimate)
        likelihood = Likelihood(
            parameterisation_of(self.model), data, True, self.engine, self.budget
        )
        point = likelihood.at_values(self.estimate[None], likelihood.series.new_zeros(1))
        if not point.objective_value.isfinite():
            return math.nan
        step = em_step(SearchSpace(likelihood), point)
        return float(step.point.objective_value - point.objective_value) if step.held else 0.0


def _scales(likelihood: Likelihood, found: ValueAndSums, values: Tensor) -> tuple[Tensor, float]:
    """Roughly how much each gradient varies from one sample to the next, (size,), and the most by
    which a noise that is not zero falls short of the variance of the predictions."""
    parameterisation, ratio = likelihood.parameterisation, 1.0
    system = parameterisation.system(values)
    for regression in likelihood.regressions.all:
        sums, noise = regression.sums(found.statistics), getattr(system, regression.noise)
        diagonal, count = sums.precision.ndim == 2, sums.count.clamp(min=1)
        rows = sums.precision_diagonal()[0].abs()
        rows = rows / parameterisation.time_step if regression.noise == "Q" else rows  # of a rate
        shares = (noise if diagonal else ldl(noise)[1]) * rows / count
        ratio = max(ratio, 1 / float(shares.where(shares > 0, 1).min()))
    return information_diagonal(likelihood, found)[0].abs().sqrt(), ratio


class _Comparison:
    """The methods' numbers against the program's at one point: the value, then the gradient."""

    def __init__(self, program: _Program, likelihood: Likelihood, values: Tensor) -> None:
        self.program, self.values, self.dtype = program, values, likelihood.dtype
        found = likelihood.with_curvature(values[None], likelihood.series.new_zeros(1))
        sums, score = found[:2]
        self.own = torch.cat([sums.log_likelihood, score[0]])
        deviations, self.ratio = _scales(likelihood, found, values)
        cells = sums.observation.count * likelihood.parameterisation.observed
        self.sizes = self.own.abs() + torch.cat([cells, deviations])
        self.allowed = _SAME_GRADIENT[self.dtype] * self.sizes
        self.allowed[0] = _SAME_VALUE[self.dtype] * self.sizes[0]
        self.trace = program.evaluate(_marginal, values)

    @cached_property
    def rounding(self) -> Tensor:
        """How far the trace moves when the values change in the last digits of the fit's dtype."""
        nudged = (self.values * (1 - 4 * torch.finfo(self.dtype).eps)).to(self.dtype)
        return (self.program.evaluate(_marginal, nudged) - self.trace).abs()

    def mismatches(self, other: Tensor, allowed: Tensor) -> list[int]:
        """Where `other` differs from the trace by more than is `allowed`, the worst first."""
        gap = (other - self.trace).abs().nan_to_num(math.inf, math.inf)
        allowed = allowed.nan_to_num(0)
        if (gap > allowed).any():
            forgiven = _ROUNDINGS * self.rounding.nan_to_num(0, 0)
            allowed = allowed + forgiven.minimum(_MOST_FORGIVEN * self.allowed.nan_to_num(0))
        excess = (gap / allowed).nan_to_num(0, math.inf)
        return [k for k in excess.argsort(descending=True).tolist() if excess[k] > 1]

    def engine_fault(
        self, objective_values: list[float], members: Tensor, where: str, engine: str
    ) -> str | None:
        """The methods' engine also gave these log-likelihoods here, and these rows in a batch."""
        names, trace = parameterisation_of(self.program.model).names, self.trace
        rows = [
            torch.cat([trace.new_tensor([objective_value]), self.own[1:]])
            for objective_value in objective_values
        ]
        found = [(own, self.mismatches(own, self.allowed)) for own in (*rows, self.own, *members)]
        program = f"the Pyro program on the `{self.program.engine}` engine"
        for own in (own for own, wrong in found if 0 in wrong):
            return (
                f"The log-likelihood {where} is {own[0]:.10g} by {engine}, but {trace[0]:.10g} "
                f"by {program}."
            )
        for own, k in ((own, wrong[0]) for own, wrong in found if wrong):
            return (
                f"The gradient in {names[k - 1]} {where} is {own[k]:.6g} by the sums of {engine}, "
                f"but {trace[k]:.6g} by autograd through {program}."
            )
        return None

    def guide_fault(self, elbo: Tensor) -> str | None:
        # The model and the guide bring log p(x, y) with either sign, and its gradient grows as a
        # noise shrinks. Of a parameter without effect, nothing is left but their rounding.
        allowed = self.allowed + _CANCELLED * self.ratio * self.sizes
        if not (wrong := self.mismatches(elbo, allowed.masked_fill(self.sizes == 0, math.inf))):
            return None
        k = 0 if 0 in wrong else wrong[0]
        what = (
            f"gradient in {parameterisation_of(self.program.model).names[k - 1]}" if k else "value"
        )
        return (
            f"The ELBO of the model with EMGuide must equal the log-likelihood, but its {what} is "
            f"{elbo[k]:.10g} against {self.trace[k]:.10g}. The fault is in the guide or in the "
            "model's density of the states."
        )


def _second_point(
    fit: Estimate, likelihood: Likelihood, values: Tensor
) -> tuple[Tensor, list[float]]:
    """A gradient that is wrong by a factor is still zero at a maximum, so one point is too few.

    A posterior gives its last draw, with the log-likelihood that the method itself found there.
    """
    if fit.posterior is None:
        return make_feasible(
            likelihood.parameterisation, _NEARBY * values[None], values[None].isfinite()
        )[0], []
    draw, objective_value = fit.posterior.values[-1, -1], fit.posterior.log_likelihood[-1, -1]
    return draw.flatten().to(values), [float(objective_value)]


def _in_a_batch(likelihood: Likelihood, points: Tensor) -> Tensor:
    """The value and the gradient (2, copies, 1 + size) at two points that alternate in a batch."""
    values = points.repeat(_MEMBERS // 2, 1)
    sums, score = likelihood.statistics(values, likelihood.series.new_zeros(_MEMBERS))
    return torch.cat([sums.log_likelihood[:, None], score], 1).unflatten(0, (-1, 2)).movedim(1, 0)


@torch.no_grad()
def verify(fit: Estimate, options: Options) -> Verification:
    """Check a single or pooled fit that was made with these `engine`, `tol` and `memory_gb`."""
    program, data = _Program(fit, options), fit.data
    parameterisation, dtype = parameterisation_of(fit.model), data.y.dtype
    likelihood = Likelihood(parameterisation, data, True, options.engine, program.budget)
    values = program.estimate
    nearby, recorded = _second_point(fit, likelihood, values)
    members = _in_a_batch(likelihood, torch.stack([values, nearby]))
    reported = float(torch.as_tensor(fit.log_likelihood, dtype=torch.float64))
    direct = float(fit.model.log_likelihood(data, engine=options.engine).double().sum())
    maximum = fit.method in ("em", "mle") and bool(fit.converged)
    with isolated(0, data.y.device):
        here, there = (_Comparison(program, likelihood, x) for x in (values, nearby))
        elbo = program.evaluate(_elbo, values)
        gain = program.gain() if maximum else math.nan
        name = "compiled" if uses_compiled(options.engine, data.y.device) else options.engine
        engine = f"the `{name}` engine"
        fault = here.engine_fault([reported, direct], members[0], "at the estimate", engine)
        if fault is None and there.trace[0].isfinite():
            fault = there.engine_fault(recorded, members[1], "near the estimate", engine)
        if fault is not None:
            fault += (
                " All methods share the first of these, so their agreement proves nothing. "
                f"Compare with a fit that has engine='{program.engine}'."
            )
        fault = fault or here.guide_fault(elbo)
    if fault is None and gain > max(_MOST_GAIN[dtype], 10 * (options.tol or 0)):
        fault = (
            f"The search stopped short of a maximum: one step of EMGuide on the `{program.engine}` "
            f"engine raises the log-likelihood by {gain:.3g}."
        )
    error = ((here.own - here.trace).abs() / here.sizes)[1:].nan_to_num(0).max()
    numbers = reported, float(here.trace[0]), float(elbo[0]), float(error), gain
    cells = (x if math.isfinite(x) else None for x in numbers)
    return Verification(dict(zip(COLUMNS, cells, strict=True)), fault)
