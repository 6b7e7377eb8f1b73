"""The posterior density of a model's parameters, on real coordinates and on the natural scale.

Priors are computed in float64 on the CPU; the smoother runs where the data are.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.inference.bayes.default_priors import complete_priors
from pyrossm.inference.objective import Likelihood, Penalty
from pyrossm.inference.rotation import Symmetry
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import parameter_batch, parameterisation_of
from pyrossm.model.memory import Resources
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.priors.correlations import blockwise


class Evaluation(NamedTuple):
    """The target at a batch of coordinates."""

    density: Tensor  # (batch,): less its constant, and -inf where the point is not valid
    gradient: Tensor  # (batch, size): zero there
    log_likelihood: Tensor  # (batch,)
    outside: Tensor  # (batch,): outside a constraint, where the prior is zero


class Target:
    """The posterior of each problem, with default priors wherever the model declares none.

    A batch of coordinates z is (batch, size), and `problem` (batch,) says whose each row is.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        data: Observations,
        pool: bool = False,
        resources: Resources = Resources(),  # noqa: B008 (immutable)
    ) -> None:
        engine, budget = resources.engine, resources.budget(data.y.device) / 2
        own = () if pool else parameter_batch(model)
        self.likelihood = Likelihood(parameterisation_of(model), data, pool, engine, budget, own)
        self.parameterisation, self.device = parameterisation_of(model), data.y.device
        self.size, self.shape = self.parameterisation.size, self.likelihood.shape
        self.priors = complete_priors(model, self.likelihood)
        self.scalars = self.priors.scalars(range(self.size))
        self.problems = torch.arange(self.shape.numel())
        self.passes = torch.zeros_like(self.problems)

    def values(self, z: Tensor) -> Tensor:
        """The parameters on their natural scale. The map is the same for every problem."""
        return blockwise(self.priors.blocks, "values", self.scalars.interval.forward(z)[0])

    def coordinates(self, values: Tensor) -> Tensor:
        return self.scalars.interval.inverse(blockwise(self.priors.blocks, "parts", values))

    def prior_width(self, problem: Tensor) -> Tensor:
        """The rough width (batch, size) of the prior in each coordinate."""
        free = self.scalars.interval.free > 0
        return torch.where(free, self.scalars.scale.expand(len(self.problems), -1)[problem], 1)

    def evaluate(self, z: Tensor, problem: Tensor) -> Evaluation:
        """The log density, less its constant, and its gradient at coordinates z (batch, size)."""
        blocks, region = self.priors.blocks, self.priors.region
        parts, stretch, bend = self.scalars.interval.forward(z)
        prior, pull = self.scalars.kernel(parts, problem)
        values = blockwise(blocks, "values", parts)
        log_likelihood, score = self.log_likelihood(values, problem)
        gradient = (blockwise(blocks, "pullback", parts, score) + pull) * stretch + bend
        density = log_likelihood + (prior + stretch.abs().log()).sum(1)
        invalid = ~(density + gradient.sum(1)).isfinite()
        outside = torch.zeros_like(invalid)
        if region.constrained:
            outside = ~region.holds(values) & values.isfinite().all(1)
            invalid |= outside
        if invalid.any():
            density[invalid], gradient[invalid] = -math.inf, 0
        return Evaluation(density, gradient, log_likelihood, outside)

    def log_likelihood(self, values: Tensor, problem: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood (batch,) at values (batch, size), and its gradient in them."""
        self.passes += problem.bincount(minlength=len(self.passes))
        sums, score = self.likelihood.statistics(values.to(self.device), problem.to(self.device))
        return sums.log_likelihood.cpu(), score.cpu()

    def no_density(self, values: Tensor, data: Observations) -> DataError:
        """The error for a search that ended at `values` (problems, size) without a density."""
        if self.log_likelihood(values, self.problems)[0].isfinite().any():
            return DataError("The priors have no density at any point that was tried. Widen them.")
        return self.likelihood.no_density(values.to(self.device), data)

    @cached_property
    def constant(self) -> Tensor:
        """What `evaluate` leaves out of each problem's density."""
        return self.priors.constant(range(self.size)).expand(len(self.problems))

    def log_density(self, z: Tensor, problem: Tensor) -> tuple[Tensor, Tensor]:
        """log p(y, z), every constant included, and its gradient."""
        found = self.evaluate(z, problem)
        return found.density + self.constant[problem], found.gradient

    def symmetry(self) -> Symmetry:
        """The rotations of the factors that keep the posterior density."""
        penalty = self.penalty()

        def keeps_prior(values: Tensor, rotated: Tensor, problem: Tensor) -> Tensor:
            return (penalty(rotated, problem)[0] - penalty(values, problem)[0]).abs() < 1e-7

        return Symmetry(self.parameterisation, keeps_prior)

    def penalty(self, jacobian: bool = False) -> Penalty:
        """The log prior density, less its constant, as a function of the values.

        It is a density in the entries, or for a full covariance in its variances and its
        correlation matrix. With `jacobian` it is the density in z.
        """
        priors = self.priors
        scalars = priors.scalars(range(self.size), of_matrix=not jacobian)
        # A flat LKJ is left out altogether, so that a singular covariance is allowed.
        blocks = [
            b
            for b in priors.blocks
            if jacobian or priors.scalar_priors[b.correlations[0]].arguments != (1,)
        ]
        flat = [k for b in priors.blocks if b not in blocks for k in b.correlations]

        def penalty(values: Tensor, problem: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                leaf = values.detach().cpu().requires_grad_(bool(blocks))
                tracked = blockwise(blocks, "parts", leaf)
            parts = tracked.detach().clone()
            parts[:, flat] = 0
            density, gradient = scalars.kernel(parts, problem.cpu())
            if jacobian:
                (below, above), edges = scalars.interval.gaps(parts), (scalars.lower, scalars.upper)
                density = density + below.log() + above.log()
                gradient = gradient + edges[0].isfinite() / below - edges[1].isfinite() / above
            if blocks:
                (gradient,) = torch.autograd.grad(tracked, leaf, gradient)
            density = torch.where(scalars.contains(parts), density.sum(1), -math.inf)
            return density.to(values), gradient.to(values)

        return penalty
