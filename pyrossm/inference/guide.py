"""EM as a Pyro guide."""

import math
from typing import Any

import torch
from torch import Tensor

from pyrossm.errors import DataError, ModelError
from pyrossm.inference.mstep import m_step
from pyrossm.inference.objective import Likelihood
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.kalman.threads import serial
from pyrossm.model.distributions import PathPosterior
from pyrossm.model.module import IMPOSSIBLE, StateSpaceModel
from pyrossm.model.observations import Observations
from pyrossm.model.program import batch_rank, hold_parameters, sample_states


class EMGuide:
    """The exact posterior of a model's states, as a guide.

    The ELBO of the model and this guide equals the log-likelihood on every draw. `step` maximises
    it over the parameters in closed form, and a Pyro optimiser can do so by gradients.
    EM ignores priors, so entries that have one are held at the model's values, at no cost.
    """

    def __init__(self, model: StateSpaceModel, *, engine: str = "auto") -> None:
        if not isinstance(model, StateSpaceModel):
            raise ModelError(f"EMGuide needs a StateSpaceModel, not a {type(model).__name__}.")
        self.model, self.engine = model, engine

    def __call__(self, y: Any, u: Any = None, v: Any = None) -> Tensor:
        """Draw the states: a path that begins with x_0 if `initial_time` is 0.

        The path is the site `states` if the model's view has one.
        """
        (model, data), values = self.model._bind(y, u, v), self.model._tracked_values()
        rank = batch_rank(model, data)
        hold_parameters(model, values, rank)
        posterior = PathPosterior(model._layout, values, data, self.engine)
        if model.view == "marginal":
            return posterior.rsample()
        return sample_states(model, data, posterior)

    @cpu_by_default
    @torch.no_grad()
    def step(self, y: Any, u: Any = None, v: Any = None) -> Tensor:
        """One E-step and M-step, updating the model. Returns the log-likelihood before it.

        A batch of series shares the parameters, unless the model holds a set for each.
        """
        with serial(math.prod(self.model._own_batch) * self.model._master.size, self.engine):
            return self._step(*self.model._bind(y, u, v))

    def _step(self, model: StateSpaceModel, data: Observations) -> Tensor:
        values, batch = model._values().double(), model._own_batch
        likelihood = Likelihood(model._master, data, not batch, self.engine, batch=batch)
        values = values.expand(*likelihood.shape, -1).reshape(len(likelihood.series), -1)
        point = likelihood.at_values(values, torch.arange(len(values), device=values.device))
        if not point.height.isfinite().all():
            raise DataError(IMPOSSIBLE)
        if model._master.size:
            updated = likelihood.layout.coordinates(m_step(likelihood, point))
            if not updated.isfinite().all():
                raise DataError(
                    "The M-step broke down because a covariance has collapsed, as it does when a "
                    "column repeats another. The model is unchanged; `fit` names the cause."
                )
            model._place(updated.view(*likelihood.shape, -1))
        return point.height.view(likelihood.shape).to(data.y)
