"""EM as a Pyro guide.

With the exact posterior of the states as the guide, the ELBO is the log-likelihood, and EM is
coordinate ascent on it (Neal and Hinton 1998).
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyrossm.errors import DataError, ModelError
from pyrossm.inference.em.step import em_step, same_rank
from pyrossm.inference.objective import Likelihood, Point
from pyrossm.inference.optimise.preconditioner import SearchSpace
from pyrossm.inference.pytree import choose
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.kalman.threads import serial
from pyrossm.model.data.covariates import CovariatesLike, TimesLike
from pyrossm.model.data.observations import DataLike, Observations
from pyrossm.model.interface import (
    bind,
    local_parameterisation,
    parameter_batch,
    parameterisation_of,
    set_coordinates,
    sync_with_store,
    tracked_values,
    values_of,
)
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.program.distributions import PathPosterior
from pyrossm.model.program.sites import batch_rank, given_system, hold_parameters, sample_states
from pyrossm.warning import warn

_FIELDS = ("y", "u", "v", "lengths")
_DESCENDED = (
    "This EM step would lower the likelihood, which only rounding can cause, so it was not taken. "
    "`fit` can go on from here."
)


class EMGuide:
    """The exact posterior of a model's states, as a guide.

    The ELBO of the model and this guide equals the log-likelihood on every draw. `step` maximises
    it over the parameters by EM, and a Pyro optimiser can do so by gradients.
    EM ignores priors, so entries that have one are held at the model's values, at no cost.
    """

    def __init__(self, model: StateSpaceModel, *, engine: str = "auto") -> None:
        if not isinstance(model, StateSpaceModel):
            raise ModelError(f"EMGuide needs a StateSpaceModel, not a {type(model).__name__}.")
        self.model, self.engine = model, engine
        self._last: _EStep | None = None

    def __call__(
        self,
        y: DataLike,
        u: DataLike | None = None,
        v: DataLike | None = None,
        *,
        covariates: CovariatesLike | None = None,
        times: TimesLike | None = None,
    ) -> Tensor:
        """Draw the states: a path that begins with x_0 if `initial_time` is 0.

        The path is the site `states` if the model's view has one. It follows the matrices that
        a `condition` or `do` around this call gives.
        """
        model, data = bind(self.model, y, u, v, covariates, times)
        values = tracked_values(self.model)
        rank = batch_rank(model, data)
        hold_parameters(model, values, rank)
        replaced = given_system(model, values, data)
        posterior = PathPosterior(
            local_parameterisation(model), values, data, self.engine, replaced
        )
        if model.view == "marginal":
            return posterior.rsample()
        return sample_states(model, data, posterior)

    @cpu_by_default
    @torch.no_grad()
    def step(
        self,
        y: DataLike,
        u: DataLike | None = None,
        v: DataLike | None = None,
        *,
        covariates: CovariatesLike | None = None,
        times: TimesLike | None = None,
    ) -> Tensor:
        """One iteration of EM, updating the model. Returns the log-likelihood before it.

        It is the iteration of `fit(accelerate=False)`: an E-step, an M-step, and a direct step in
        what those cannot move, such as m0 when P0 is zero. The arguments are as in `fit`.
        A batch of series shares the parameters, unless the model holds a set for each.
        """
        sync_with_store(self.model)
        with serial(
            math.prod(parameter_batch(self.model)) * parameterisation_of(self.model).size,
            self.engine,
        ):
            return self._step(*bind(self.model, y, u, v, covariates, times))

    def _step(self, model: StateSpaceModel, data: Observations) -> Tensor:
        last, self._last = self._last, None
        if last is None or last.likelihood.engine != self.engine or not last.is_at(model, data):
            last = _e_step(model, data, self.engine)
        likelihood, point = last.likelihood, last.point
        if last.space is not None:
            moved, held, _ = em_step(last.space, point)
            if not (moved.objective_value.isfinite() & same_rank(moved, point)).all():
                raise DataError(
                    "The M-step broke down because a covariance has collapsed, as it does when a "
                    "column repeats another. The model is unchanged; `fit` names the cause."
                )
            if not held.all():
                warn(_DESCENDED, RuntimeWarning)
            moved = choose(held, moved, point)
            set_coordinates(model, moved.coordinates.view(*likelihood.shape, -1))
            self._last = last._replace(values=values_of(model), point=moved)
        return point.objective_value.view(likelihood.shape).to(data.y)


class _EStep(NamedTuple):
    """A step ends with a pass at the new values, which serves as the next one's E-step."""

    parameterisation: Parameterisation
    values: Tensor
    data: Observations  # a copy, since the caller's may change in place
    likelihood: Likelihood
    space: SearchSpace | None  # None if nothing is estimated
    point: Point

    def is_at(self, model: StateSpaceModel, data: Observations) -> bool:
        pairs = [(getattr(self.data, name), getattr(data, name)) for name in _FIELDS]
        pairs.append((self.values, values_of(model)))
        return self.parameterisation is parameterisation_of(model) and all(
            _identical(*pair) for pair in pairs
        )


def _identical(one: Tensor | None, other: Tensor | None) -> bool:
    """Bit for bit, so that a missing cell equals itself."""
    if one is None or other is None:
        return one is other
    bits = torch.int32 if one.element_size() == 4 else torch.int64
    alike = (one.dtype, one.device) == (other.dtype, other.device)
    return alike and one.view(bits).equal(other.view(bits))


def _e_step(model: StateSpaceModel, data: Observations, engine: str) -> _EStep:
    copies: dict[str, Any] = {k: x.clone() for k in _FIELDS if (x := getattr(data, k)) is not None}
    data, values, batch = replace(data, **copies), values_of(model), parameter_batch(model)
    likelihood = Likelihood(parameterisation_of(model), data, not batch, engine, batch=batch)
    rows = values.double().expand(*likelihood.shape, -1).reshape(len(likelihood.series), -1)
    point = likelihood.at_values(rows, torch.arange(len(rows), device=rows.device))
    if not point.objective_value.isfinite().all():
        raise likelihood.no_density(rows, data)
    space = SearchSpace(likelihood) if parameterisation_of(model).size else None
    return _EStep(parameterisation_of(model), values, data, likelihood, space, point)
