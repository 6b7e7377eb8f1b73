"""Information criteria that count only what the data identify."""

from typing import Any

import torch
from torch import Tensor

from pyrossm.analysis.uncertainty.identification import identify
from pyrossm.analysis.uncertainty.problems import Problems, as_field
from pyrossm.inference.first_states import diffuse_ranks
from pyrossm.inference.result import Estimate
from pyrossm.model.interface import is_differenced


def diffuse_count(problems: Problems) -> Tensor:
    """The diffuse directions that each problem's data determine. Pooled series have their own."""
    return diffuse_ranks(problems.likelihood, problems.values).sum(1)


def criteria(fit: Estimate, count_diffuse: bool = False) -> dict[str, Any]:
    """`aic`, `aicc` and `bic`, with the counts behind them: `n_identified` and `n_diffuse`.

    `count_diffuse` counts a model's differences as any other diffuse states. `Fit.criteria`
    documents the rest.
    """
    problems, identified = Problems(fit), identify(fit).rank

    def flat(x: Any) -> Tensor:
        return torch.as_tensor(x, dtype=torch.float64).to(problems.values).reshape(-1)

    deviance = (-2 * flat(fit.log_likelihood)).masked_fill(problems.failed, torch.nan)
    diffuse = diffuse_count(problems).to(identified)
    lost = flat(diffuse) * (is_differenced(fit.model) and not count_diffuse)
    n, k = flat(fit.n_obs) - lost, flat(identified + diffuse) - lost
    found = {
        "aic": deviance + 2 * k,
        "aicc": deviance + torch.where(n > k + 1, 2 * k * n / (n - k - 1), torch.inf),
        "bic": deviance + k * n.log(),
        "n_identified": identified.clone(),
        "n_diffuse": diffuse,
    }
    return {name: as_field(x, fit.batch_shape) for name, x in found.items()}
