"""Draws of the parameters of a maximum-likelihood fit, for what is computed from all of them."""

import torch
from torch import Tensor

from pyrossm.analysis.uncertainty.bootstraps import Bootstrap, refit_replicates
from pyrossm.analysis.uncertainty.problems import refittable
from pyrossm.analysis.uncertainty.sampling import reference_sample
from pyrossm.inference.result import Estimate
from pyrossm.model import memory


def plausible_values(fit: Estimate, what: str, replicates: int = 200, seed: int = 0) -> Tensor:
    """(draws, *batch, size) from the reference posterior, and NaN for a fit without a maximum.

    A problem that cannot be sampled gets `replicates` of the parametric bootstrap instead, and
    `plausible_warnings` says so. `what` names the caller in errors.
    """
    problems = refittable(fit, what)
    sample, (count, size) = reference_sample(fit, True, seed), problems.values.shape
    draws = max(len(sample.values), replicates * bool(sample.missed.any()))
    memory.require(16.0 * draws * count * size, problems.all.device, what, "Fit fewer series.")
    values = problems.values.new_full((draws, count, size), torch.nan)
    turns = torch.arange(draws, device=values.device)
    values[:, sample.sampled] = sample.values[turns % len(sample.values)]
    if sample.missed.any():
        problems.failed = ~sample.missed
        found = refitted_values(refit_replicates(fit, problems, replicates, "parametric", seed))
        values[:, sample.missed] = found.view(-1, count, size)[turns % len(found)][:, sample.missed]
    return values.view(draws, *fit.batch_shape, size)


def plausible_warnings(fit: Estimate, seed: int = 0, level: float = 0) -> list[str]:
    return reference_sample(fit, True, seed).warnings("the bootstrap's", level)


def refitted_values(bootstrap: Bootstrap) -> Tensor:
    """The replicates (draws, *batch, size) that converged, in the parameterisation's order. A
    series with fewer of them repeats some, and one with none is NaN."""
    values = bootstrap.values[
        ..., torch.tensor(bootstrap._problems.parameterisation.reading_order).argsort()
    ]
    failed = values.isnan().any(-1, keepdim=True)
    successes = (~failed).sum(0).clamp(min=1)
    turns = torch.arange(int(successes.max()), device=values.device)
    turns = turns.view(-1, *(1,) * successes.ndim)
    order = failed.byte().argsort(dim=0, stable=True)
    return values.take_along_dim(order.take_along_dim(turns % successes, 0), 0)
