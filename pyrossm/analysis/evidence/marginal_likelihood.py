"""The log evidence: the likelihood averaged over the prior."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator

from pyrossm.analysis.evidence.integration import BLOCK, GOAL, Integral
from pyrossm.analysis.evidence.label_switching import LabelSwitching
from pyrossm.analysis.evidence.modes import SMALL, DistinctModes, Modes, find_modes
from pyrossm.analysis.options import one_of
from pyrossm.analysis.uncertainty.problems import as_field
from pyrossm.errors import ConfigError
from pyrossm.inference.bayes.modes import target_of
from pyrossm.inference.bayes.sampling import nuts
from pyrossm.inference.options import BY_NUTS, Options
from pyrossm.inference.result import Estimate
from pyrossm.model import memory
from pyrossm.model.interface import priors_of
from pyrossm.model.options import seeded

METHODS = ("bridge", "importance", "laplace")

_FEWEST_EFFECTIVE, _FEWEST_DRAWS = 100, 20
_ROUGH = 0.03  # an error of importance sampling that is itself unreliable
_SHORT_RUN: dict[str, Any] = {"chains": 16, "warmup": 100, "draws": 250}
_MIXED_ENOUGH = 1.15  # R-hat, which short chains inflate


class Evidence(NamedTuple):
    """The log evidence and its Monte Carlo standard error, which is NaN for `laplace`.

    Both are tensors for a batch, with NaN for a series that has no posterior.
    """

    value: Any
    error: Any
    method: str
    warnings: list[str]


def _chosen(fit: Estimate, method: Any) -> str:
    draws = fit.posterior.values.shape[1] if fit.posterior and fit.method in BY_NUTS else 0
    if method is None:
        return "bridge" if draws >= _FEWEST_DRAWS else "importance"
    if one_of("method", method, METHODS) == "bridge" and draws < _FEWEST_DRAWS:
        raise ConfigError(
            f"Bridge sampling needs a fit by `nuts` with at least {_FEWEST_DRAWS} draws a chain. "
            "Use method='importance'."
        )
    return method


@torch.no_grad()
def log_evidence(fit: Estimate, method: str | None = None, *, seed: int | None = 0) -> Evidence:
    """The log marginal likelihood log p(y), with its Monte Carlo error.

    `Fit.log_evidence` documents the rest.
    """
    chosen, generator = _chosen(fit, method), seeded(seed, torch.device("cpu"))
    if not fit.n_params:
        value = torch.as_tensor(fit.log_likelihood, dtype=torch.float64).cpu()
        exact = (as_field(x, fit.batch_shape) for x in (value, torch.zeros_like(value)))
        return Evidence(*exact, "exact", [])  # type: ignore[call-arg]
    priors_of(fit.model).require_density()
    options = Options(pool=fit.pool, seed=seed, tol=1e-4, **fit._resources._asdict())
    found, single = _estimate(fit, chosen, options, generator)
    affordable = not fit.batch_shape and fit.n_params <= SMALL
    if method is None and chosen == "importance" and single and affordable and found.error > GOAL:
        # A bent posterior gives the ratios a heavy tail, to which the bridge is immune.
        sampled = nuts(fit.model, fit.data, replace(options, method="nuts", **_SHORT_RUN))
        if sampled.posterior and sampled.posterior.r_hat.max() < _MIXED_ENOUGH:
            return _estimate(sampled, "bridge", options, generator)[0]
    if "bridge" in found.method and not np.all(np.asarray(fit.status) == "converged"):
        found.warnings.insert(0, "The evidence uses draws from chains that did not converge.")
    return found


def _estimate(
    fit: Estimate, method: str, options: Options, generator: Generator | None
) -> tuple[Evidence, bool]:
    """The evidence, and whether one mode holds it all."""
    target = target_of(fit.model, fit.data, options)
    # The prior's constant may be refused, so it is asked for before the costly search.
    label_switching, found = LabelSwitching(target), (target.constant * math.nan).repeat(3, 1)
    ends = find_modes(fit, target, options, generator)
    live = target.problems[target.evaluate(ends[0], target.problems).density.isfinite()]
    if not len(live):
        raise target.no_density(target.values(ends[0]), fit.data)
    used, split = set(), False
    for problems in memory.chunks(live, 32 * BLOCK * target.size, memory.SCRATCH):
        modes = Modes(label_switching, ends[0, problems], problems)
        others = modes.elsewhere(ends[:, problems])
        others[0] = several = others.any(0)
        if not several.all():
            name, integral = _integrate(fit, modes, method, generator)
            found[:, problems] = torch.stack(integral)
            used.add(name)
        for k, own in zip(problems[several], others.T[several], strict=True):
            name = "laplace" if method == "laplace" else "importance"
            rivals = DistinctModes(label_switching, ends[own, k], k)
            found[:, k] = torch.stack(_integrate(fit, rivals, name, generator)[1].total())
            used, split = used | {name}, split or len(rivals.problems) > 1
    value, error = (as_field(x, fit.batch_shape) for x in found[:2])
    warnings = _warnings(fit, Integral(*found), used, split)
    return Evidence(value, error, " and ".join(sorted(used)), warnings), not split


def _integrate(
    fit: Estimate, modes: Modes, method: str, generator: Generator | None
) -> tuple[str, Integral]:
    if method == "laplace":
        return method, modes.laplace(generator)
    if method == "bridge" and fit.posterior is not None:
        draws = fit.posterior.coordinates
        draws = draws.reshape(*draws.shape[:2], -1, draws.shape[-1])[:, :, modes.problems]
        if (found := modes.bridge(draws, generator)) is not None:
            return method, found
    return "importance", modes.importance(generator)


def _warnings(fit: Estimate, found: Integral, used: set[str], split: bool) -> list[str]:
    out = []
    rough = "importance" in used and (found.error > _ROUGH).any()
    if rough or (found.effective < _FEWEST_EFFECTIVE).any():
        advice = "Raise `draws`." if "bridge" in used else "Fit by `nuts` for bridge sampling."
        out.append(
            "The evidence rests on few effective draws, so it may be off by more than its error. "
            + advice
        )
    if split:
        out.append("The posterior has several modes. The evidence adds up those that were found.")
    if failed := int(found.value.isnan().sum()):
        out.append(f"The evidence could not be estimated for {failed:,} of the series.")
    if len(priors_of(fit.model).given) < fit.n_params:
        out.append(
            "The evidence depends on the width of the priors, and some here are defaults scaled "
            "to the data."
        )
    return out
