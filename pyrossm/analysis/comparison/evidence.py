"""The log evidence: the likelihood averaged over the prior."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from pyrossm.analysis.comparison import integration
from pyrossm.analysis.comparison.integration import BLOCK, Integral, Proposal
from pyrossm.analysis.comparison.mirrors import Folded, Mirrors
from pyrossm.analysis.uncertainty.problems import plain
from pyrossm.errors import ConfigError, DataError, suggest
from pyrossm.inference.bayes.laplace import laplace, tempered
from pyrossm.inference.bayes.modes import centre, target_of
from pyrossm.inference.bayes.verdict import rival_modes
from pyrossm.inference.settings import Options
from pyrossm.model.module import IMPOSSIBLE
from pyrossm.model.options import seeded

if TYPE_CHECKING:
    from pyrossm.analysis.result import Fit

METHODS = ("bridge", "importance", "laplace")

_FEWEST_EFFECTIVE, _FEWEST_DRAWS = 100, 20
_NUMBERS_AT_ONCE = 1 << 18


class Evidence(NamedTuple):
    """The log evidence and its Monte Carlo standard error, which is NaN for `laplace`.

    Both are tensors for a batch, with NaN for a series that has no posterior.
    """

    value: Any
    error: Any
    method: str
    warnings: list[str]


class _Part:
    """The posteriors of some problems, with their mirror modes folded onto one."""

    def __init__(self, mirrors: Mirrors, start: Tensor, problems: Tensor) -> None:
        self.mirrors, self.target, self.problems = mirrors, mirrors.target, problems
        self.normal = Proposal(*laplace(self.target, start, problems))

    def _fold(self, values: Tensor) -> Folded:
        modes = self.target.values(self.normal.centre).repeat(len(values), 1)
        found = self.mirrors.fold(values.flatten(0, 1), modes, self.problems.repeat(len(values)))
        return Folded._make(x.unflatten(0, values.shape[:2]) for x in found)

    def density(self, points: Tensor) -> Tensor:
        found = self.target.log_density(points.flatten(0, 1), self.problems.repeat(len(points)))[0]
        return found.view(points.shape[:2]) + self._fold(self.target.values(points)).gain

    def proposal(self) -> Proposal:
        return self.normal._replace(root=tempered(self.target, *self.normal, self.problems))

    def laplace(self, generator: Generator | None) -> Integral:
        """The normal at the mode, less its mass beyond a wall, and with that of its mirrors."""
        values = self.target.values(self.normal.normal(2 * BLOCK, generator))
        inside = self.target.priors.region.holds(values.flatten(0, 1)).view(values.shape[:2])
        share = (self._fold(values).gain.exp() * inside).mean(0)
        top = self.target.log_density(self.normal.centre, self.problems)[0]
        return Integral(
            top - self.normal.peak() + share.log(), *torch.full((2, len(top)), math.nan)
        )

    def bridge(self, draws: Tensor, generator: Generator | None) -> Integral | None:
        """None under a prior that favours one mirror mode, since chains cannot weigh those."""
        if self.mirrors.turns:
            folded = self._fold(self.target.values(draws.flatten(0, 1)))
            if not folded.even.all():
                return None
            draws = self.target.coordinates(folded.values).view_as(draws)
        return integration.bridge(self.density, self.proposal(), draws, generator)


def _chosen(fit: "Fit", method: Any) -> str:
    draws = fit.posterior.values.shape[1] if fit.posterior and fit.method == "nuts" else 0
    if method is None:
        return "bridge" if draws >= _FEWEST_DRAWS else "importance"
    if not isinstance(method, str) or method not in METHODS:
        raise ConfigError(f"There is no method `{method}`. {suggest(method, METHODS)}")
    if method == "bridge" and draws < _FEWEST_DRAWS:
        raise ConfigError(
            f"Bridge sampling needs a fit by `nuts` with at least {_FEWEST_DRAWS} draws a chain. "
            "Use method='importance'."
        )
    return method


@torch.no_grad()
def log_evidence(fit: "Fit", method: str | None = None, *, seed: int | None = 0) -> Evidence:
    """The log marginal likelihood log p(y), with its Monte Carlo error.

    It is taken under the model's priors, with the defaults of `fit` where it declares none,
    whichever method made the fit. The mirror modes of factors all count.

    Args:
        method: `bridge` sampling from the draws, the default for a fit by NUTS; adaptive
            `importance` sampling, the default otherwise; or the `laplace` approximation.
    """
    method, generator = _chosen(fit, method), seeded(seed, torch.device("cpu"))
    if not fit.n_params:
        value = torch.as_tensor(fit.log_likelihood, dtype=torch.float64).cpu()
        exact = (plain(x, fit.batch_shape) for x in (value, torch.zeros_like(value)))
        return Evidence(*exact, "exact", [])  # type: ignore[call-arg]
    fit.model._priors.require_density()
    options = Options(pool=fit.pool, seed=seed, tol=1e-4)
    target = target_of(fit.model, fit.data, options)
    # The prior's constant may be refused, so it is asked for before the costly search.
    mirrors, found = Mirrors(target), (target.constant * math.nan).repeat(3, 1)
    mode = centre(fit.model, fit.data, options, target)
    start = target.coordinates(mode.model._values().double().cpu().view(-1, target.size))
    live = target.problems[target.evaluate(start, target.problems).density.isfinite()]
    if not len(live):
        raise DataError(f"No point with a posterior density was found. {IMPOSSIBLE}")
    used = set()
    for problems in live.split(max(1, _NUMBERS_AT_ONCE // (BLOCK * target.size))):
        name, integral = _integrate(
            fit, _Part(mirrors, start[problems], problems), method, generator
        )
        found[:, problems] = torch.stack(integral).double()
        used.add(name)
    value, error = (plain(x, fit.batch_shape) for x in found[:2])
    warnings = _warnings(fit, Integral(*found), used, bool(rival_modes(mode.maxima)))
    return Evidence(value, error, " and ".join(sorted(used)), warnings)


def _integrate(
    fit: "Fit", part: _Part, method: str, generator: Generator | None
) -> tuple[str, Integral]:
    if method == "laplace":
        return method, part.laplace(generator)
    if method == "bridge" and fit.posterior is not None:
        draws = fit.posterior.coordinates
        draws = draws.reshape(*draws.shape[:2], -1, draws.shape[-1])[:, :, part.problems]
        if (found := part.bridge(draws, generator)) is not None:
            return method, found
    return "importance", integration.importance(part.density, part.proposal(), generator)


def _warnings(fit: "Fit", found: Integral, used: set[str], rivals: bool) -> list[str]:
    out = []
    if (found.effective < _FEWEST_EFFECTIVE).any():
        advice = "Raise `draws`." if "bridge" in used else "Fit by `nuts` for bridge sampling."
        out.append(
            "The evidence rests on few effective draws, so it may be off by more than its error. "
            + advice
        )
    if "bridge" in used and not np.all(np.asarray(fit.status) == "converged"):
        out.append("The evidence uses draws from chains that did not converge.")
    if rivals:
        out.append("The posterior has another mode of similar height, which the evidence may miss.")
    if failed := int(found.value.isnan().sum()):
        out.append(f"The evidence could not be estimated for {failed:,} of the series.")
    defaults = fit.n_params - len(fit.model._priors.given)
    if defaults > 0:
        out.append(
            "The evidence depends on the width of the priors, and some here are defaults scaled "
            "to the data."
        )
    return out
