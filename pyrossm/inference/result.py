"""What every fitting method returns."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.bayes.messages import sampling_message
from pyrossm.inference.bayes.posterior import Posterior
from pyrossm.inference.by_name import ByName
from pyrossm.inference.causes import (
    LONG_RUN,
    exact_fit,
    listed,
    magnitudes,
    parameter_names,
    running_off,
)
from pyrossm.inference.objective import Likelihood
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import parameterisation_of, values_of
from pyrossm.model.memory import Resources
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.priors import describe_priors
from pyrossm.transforms import Transform

_FAR = 30
"""An unfinished estimate of this many times the size that the data suggest is running off."""

_POLE = (
    "The posterior density is unbounded and has no mode: the fit ran into a bound at which a prior "
    "is infinite. Choose a prior that is finite there, or use NUTS or SVI."
)

_OF_SAMPLING = ("max_iter", "not_mixed", "divergent", "poor_approximation")

MESSAGES = {
    "converged": "The fit converged.",
    "max_iter": "The fit stopped at `max_iter` before it converged. Raise `max_iter`, or fit "
    "`fit.model` again to carry on.",
    "stalled": "No higher point was found, although the gradient is not zero.",
    "descended": "An EM step lowered the likelihood, which only rounding can cause, so the fit is "
    "from before that step.",
    "unbounded": "The likelihood is unbounded and has no maximum: the model can fit cells of "
    "{columns} exactly while a variance shrinks to zero.",
    "empty_column": "y has no observed cell in {columns}, so some parameters have no data.",
}


@cpu_by_default
@dataclass(eq=False, repr=False, kw_only=True)
class Estimate:
    """For a single or a pooled fit, numbers and words are plain Python values. For a batch of
    independent fits each field has the batch's dimensions in front.

    Attributes:
        model: a copy of the model at the estimates.
        status: why the fit stopped; `message` says it in words.
        history: the log-likelihood after each iteration. In a batch, a fit that stopped early
            repeats its last value.
        n_obs: the number of observed cells.
        passes: the smoother passes made by all starts together.
        steps: how many steps of each kind led to the estimate.
        maxima: the log-likelihoods of the distinct maxima met, highest first; -inf pads a batch.
        warnings: what else the user should know, in plain words.
        priors: for MAP, SVI and NUTS, the prior of each parameter in words, defaults included.
        posterior: for SVI and NUTS, the draws. `model` and `params` are then at their mean.
        transform, original: the estimates are for the data after `transform`, and `original` holds
            the data before it.

    For MAP, `history` and `maxima` include the log prior density, less its constant. For SVI and
    NUTS, `history` is the mean log-likelihood of each iteration's draws.
    """

    model: StateSpaceModel
    data: Observations
    method: str
    pool: bool
    log_likelihood: Any
    status: Any
    iterations: Any
    history: Tensor
    n_obs: Any
    passes: Any
    steps: dict[str, Any]
    maxima: Tensor
    warnings: list[str] = field(default_factory=list)
    priors: dict[str, str] | None = None
    posterior: Posterior | None = None
    transform: Transform = field(default_factory=Transform)
    original: Observations | None = None
    _on_boundary: Tensor  # (..., parameters)
    _culprits: Tensor  # (..., N): the columns that the status is about
    _resources: Resources = Resources()

    @cached_property
    def params(self) -> dict[str, Tensor]:
        """The estimated matrices by name, fixed entries included. A parameter's name is a key
        too, but is not listed."""
        with torch.no_grad():
            matrices = {name: x.contiguous() for name, x in self.model.matrices().items()}
            values = values_of(self.model).detach().expand(*self.batch_shape, -1)
        return ByName(matrices, parameterisation_of(self.model).names, values)

    @property
    def batch_shape(self) -> torch.Size:
        return self._on_boundary.shape[:-1]

    @property
    def n_params(self) -> int:
        """The number of parameters in the declaration."""
        return parameterisation_of(self.model).size

    @property
    def converged(self) -> Any:
        done = self.status == "converged"
        return torch.from_numpy(done).to(self.history.device) if self.batch_shape else done

    @property
    def boundary(self) -> Any:
        """The names of the parameters whose estimate lies on the edge of what is allowed."""
        parameterisation = parameterisation_of(self.model)
        return self._each(
            lambda at: [
                parameterisation.names[k]
                for k in parameterisation.reading_order
                if self._on_boundary[at][k]
            ]
        )

    @property
    def message(self) -> Any:
        """The status in words, with what to try."""
        status, culprits = np.asarray(self.status), self._culprits.cpu().numpy()

        def words(at: tuple[int, ...]) -> str:
            columns = np.flatnonzero(culprits[at]).tolist()
            named = listed(map(self.data.column, columns)) if columns else "the data"
            problem = int(np.ravel_multi_index(at, self.batch_shape)) if at else 0
            if status[at] == "no_density":
                return str(likelihood().no_density(self._values_at(at)[None], self.data, problem))
            if self.posterior is not None and status[at] in _OF_SAMPLING:
                return sampling_message(str(status[at]), self.posterior, at)
            text = MESSAGES[str(status[at])].replace("{columns}", named)
            if status[at] == "unbounded" and self.method == "map" and not columns:
                return _POLE
            if status[at] == "unbounded":
                cause = exact_fit(likelihood(), problem, columns, self.data.column)
                transformed = self.original is not None
                return f"{text} {cause}" + " All this is of y after its transform." * transformed
            if status[at] in ("max_iter", "stalled", "descended"):
                return self._unfinished(str(status[at]), at, likelihood(), problem)
            return text

        @cache
        def likelihood() -> Likelihood:
            own = () if self.pool else self.batch_shape
            engine, budget = self._resources.engine, self._resources.budget(self.data.y.device) / 2
            return Likelihood(
                parameterisation_of(self.model), self.data, self.pool, engine, budget, own
            )

        return self._each(words)

    def _values_at(self, at: tuple[int, ...]) -> Tensor:
        return values_of(self.model).detach().double().expand(*self.batch_shape, -1)[at]

    def _unfinished(
        self, status: str, at: tuple[int, ...], likelihood: Likelihood, problem: int
    ) -> str:
        """The message of a fit that stopped short of a maximum, with the cause that is found."""
        parameterisation, text = likelihood.parameterisation, MESSAGES[status]
        iterations = int(torch.as_tensor(self.iterations)[at])
        history, held = self.history[at][:iterations], self._on_boundary[at]
        textbook = not torch.as_tensor(self.steps["quasi_newton"])[at] and iterations > 5
        runaway = None
        if iterations >= LONG_RUN and history[-1] - history[iterations // 2] < 1:
            values = self._values_at(at)
            multiples = magnitudes(
                likelihood, likelihood.series.new_tensor([problem]), values[None]
            )[0]
            runaway = (
                running_off(parameterisation, values, multiples) if multiples.max() > _FAR else None
            )
        if runaway:
            text = f"{text.partition('. ')[0].rstrip('.')}. {runaway}"
        elif status == "max_iter":
            if textbook:
                text += " Textbook EM is slow near a maximum: `accelerate=True` is not."
        elif self.data.y.dtype == torch.float32:
            text += " The fit is in float32, whose rounding hides small gains: use float64."
        elif status == "descended":
            text += " Fit with `accelerate=True`, which checks every step."
        elif parameterisation.constraints.with_circle and held.any():
            text += (
                " It is in a corner of the constraints on "
                f"{parameter_names(parameterisation, held)}. Try more `starts`, or a simpler "
                "constraint."
            )
        else:
            text += " No constraint is in the way, so rounding hides it. Try more `starts`."
        if len(self.maxima[at]) and (top := self.maxima[at][0]).isfinite():
            text += f" This fit lies above the highest maximum that a start reached, {top:.4f}."
        return text

    def _each(self, function: Any) -> Any:
        out = np.empty(self.batch_shape, object)
        for at in np.ndindex(*self.batch_shape):
            out[at] = function(at)
        return out if self.batch_shape else out[()]

    def __repr__(self) -> str:
        head = f"{type(self).__name__} by {self.method}"
        if self.batch_shape:
            words, counts = np.unique(self.status, return_counts=True)
            tally = ", ".join(f"{count} {word}" for word, count in zip(words, counts, strict=True))
            return f"{head}, a batch of shape {tuple(self.batch_shape)}: {tally}"
        lines = [
            f"{head}: {self.status} after {self.iterations} iterations, "
            f"log-likelihood {self.log_likelihood:.4f}",
            *([] if self.converged else [self.message]),
            *([f"On the boundary: {', '.join(self.boundary)}"] if self.boundary else []),
            *self.warnings,
        ]
        if self.posterior is not None:
            lines.append(repr(self.posterior))
        model = repr(self.model).partition("\nPriors:")[0]
        return "\n".join([*lines, model, *describe_priors(self.priors or {})])
