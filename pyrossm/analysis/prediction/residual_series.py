"""Residuals: the one-step errors, and the noise given all the data."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.analysis.prediction.over_draws import OverDraws
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, System
from pyrossm.kalman.torch.filtering import times
from pyrossm.model.interface import parameterisation_of


class Residuals:
    """Each has a row for each row of the data, and is a DataFrame if they were pandas objects.

    A value is NaN where it does not exist: at a missing cell, while a prediction is still
    diffuse, or where the data cannot tell anything about that noise.
    """

    def __init__(self, over_draws: OverDraws) -> None:
        self._over_draws = over_draws

    @property
    def innovations(self) -> Any:
        """Each cell's standardised error, given the earlier rows and the cells to its left.

        If the model is right they are independent and standard normal.
        """
        return self._labelled("innovations")

    @property
    def errors(self) -> Any:
        """y less its prediction from the earlier rows."""
        return self._labelled("errors")

    @property
    def observation(self) -> Any:
        """The t statistic of an outlier in each cell: its error given all other cells."""
        return self._labelled("observation")

    @property
    def state(self) -> Any:
        """The t statistic of a break in each state, on the step into each row."""
        return self._labelled("state")

    @property
    def observation_noise(self) -> Any:
        """The mean of the observation noise e, given all the data."""
        return self._labelled("observation_noise")

    @property
    def state_noise(self) -> Any:
        """The mean of the state noise w, given all the data."""
        return self._labelled("state_noise")

    def __repr__(self) -> str:
        fields = (key for key, value in vars(type(self)).items() if isinstance(value, property))
        return f"Residuals with the fields {', '.join(fields)}"

    def _labelled(self, key: str) -> Any:
        over_draws = self._over_draws
        labels = over_draws.state_labels if key.startswith("state") else over_draws.labels
        return labels(self._tensor(key))

    def _tensor(self, key: str) -> Tensor:
        return (self._filtered if key in ("innovations", "errors") else self._smoothed)[key]

    @cached_property
    def _filtered(self) -> dict[str, Tensor]:
        def compute(system: System, data: Data) -> tuple[Tensor, ...]:
            found = kalman.marginal_innovations(system, data, self._over_draws.engine)
            errors = (data.y - found.mean).masked_fill(found.cov.isinf(), math.nan)
            return found.standardised, errors

        return self._ask(compute, ("innovations", "errors"))

    @cached_property
    def _smoothed(self) -> dict[str, Tensor]:
        def compute(system: System, data: Data) -> tuple[Tensor, ...]:
            r, N, u, D = kalman.marginal_disturbances(system, data, self._over_draws.engine)
            e = system.R * u if system.R.ndim == 3 else times(system.R, u)
            e = e.masked_fill(data.y.isnan(), math.nan)
            return _t_statistic(u, D), _t_statistic(r, N), e, times(system.Q, r)

        return self._ask(compute, ("observation", "state", "observation_noise", "state_noise"))

    def _ask(self, function: Any, keys: tuple[str, ...]) -> dict[str, Tensor]:
        over_draws = self._over_draws

        def compute(system: System, data: Data, _: Tensor) -> list[Tensor]:
            failed = over_draws.failures(system, data)
            return [torch.where(failed[:, None, None], math.nan, x) for x in function(system, data)]

        n, N = over_draws.model.states, over_draws.model.observed
        block = 1 if parameterisation_of(over_draws.model).declared["R"].diagonal_only else N
        extra = over_draws.labels.rows * (40 * n * n + 12 * N * (n + block))
        answers = over_draws.map(compute, "Computing residuals", 0 if over_draws.is_lean else extra)
        return {key: x[0] for key, x in zip(keys, answers, strict=True)}


def _t_statistic(score: Tensor, information: Tensor) -> Tensor:
    """De Jong and Penzer's (1998) statistic, which exists even where the noise has no variance."""
    floor = torch.finfo(score.dtype).eps ** 0.7 * information.amax(1, keepdim=True)
    return (score / information.sqrt()).masked_fill(information <= floor, math.nan)


def residuals(fit: Estimate) -> Residuals:
    """The innovations and the smoothed residuals at the estimates, on the model's scale."""
    return Residuals(OverDraws(fit))
