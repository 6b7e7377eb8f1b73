"""`Posterior`: the draws of NUTS or SVI, with their moments, diagnostics and state paths."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.bayes import diagnostics
from pyrossm.inference.bayes.target import Target
from pyrossm.inference.by_name import ByName
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model import memory
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import local_parameterisation, parameterisation_of
from pyrossm.model.memory import Resources
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.options import seeded, whole_number
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.program.distributions import PathPosterior


@cpu_by_default
@dataclass(eq=False, repr=False)
class Posterior:
    """The draws of NUTS or SVI, in float64 on the CPU. SVI's count as one chain.

    `batch` below is the fit's batch shape, and `size` the number of parameters.
    """

    _model: StateSpaceModel
    _data: Observations
    _pool: bool
    _record: dict[str, Tensor]  # each (chains, draws, *batch, ...)
    _resources: Resources = Resources()

    @property
    def names(self) -> list[str]:
        """The parameters, in the order of the last dimension of `values`."""
        return list(parameterisation_of(self._model).names)

    @property
    def values(self) -> Tensor:
        """(chains, draws, *batch, size), on the natural scale. Factors are aligned with the
        mode."""
        return self._record["values"]

    @property
    def coordinates(self) -> Tensor:
        """The draws as they were made: on the unconstrained scale, with factors not aligned."""
        return self._record["coordinates"]

    @property
    def log_likelihood(self) -> Tensor:
        """(chains, draws, *batch)."""
        return self._record["log_likelihood"]

    @cached_property
    def draws(self) -> dict[str, Tensor]:
        """The matrices by name, (chains, draws, *batch, *shape), fixed entries included."""
        found, lead = self._all_draws(self._local_parameterisation), self.values.shape[:2]
        matrices = {k: found.get(k, x.expand(*lead, *x.shape)) for k, x in self.mean.items()}
        return ByName(matrices, self.names, self.values)

    @cached_property
    def mean(self) -> dict[str, Tensor]:
        """The posterior means, shaped like `params`."""
        return self._moments[0]

    @cached_property
    def sd(self) -> dict[str, Tensor]:
        """The posterior standard deviations, shaped like `params`."""
        return self._moments[1]

    @cached_property
    def r_hat(self) -> Tensor:
        """Rank-normalised split R-hat, (*batch, size). NaN for SVI, whose draws are independent."""
        if "log_ratio" in self._record:
            return torch.full_like(self.values[0, 0], math.nan)
        return torch.from_numpy(diagnostics.split_r_hat(self.values))

    @cached_property
    def ess(self) -> Tensor:
        """The effective sample size in the bulk, (*batch, size)."""
        return torch.from_numpy(diagnostics.effective_size(self.values))

    @cached_property
    def ess_tail(self) -> Tensor:
        """The effective sample size of the 5% and 95% quantiles, (*batch, size)."""
        return torch.from_numpy(diagnostics.tail_size(self.values))

    @property
    def divergences(self) -> Any:
        """How many draws came from a divergent trajectory."""
        nothing = torch.zeros_like(self.log_likelihood, dtype=torch.bool)
        return _as_field(self._record.get("diverging", nothing).sum((0, 1)))

    @cached_property
    def pareto_k(self) -> Any:
        """For SVI: the tail shape of the ratio of posterior to guide. Above 0.7 is unreliable."""
        if "log_ratio" not in self._record:
            return None
        return _as_field(
            torch.from_numpy(diagnostics.pareto_smooth(self._record["log_ratio"][0])[1])
        )

    @cached_property
    def elbo(self) -> Any:
        """For SVI: its lower bound on the log evidence."""
        if "log_ratio" not in self._record:
            return None
        target = Target(self._model, self._data, self._pool, self._resources)
        return _as_field(self._record["log_ratio"][0].mean(0) + target.constant.view(target.shape))

    def thinned(self, draws: int) -> Tensor:
        """Some of the values, (draws, *batch, size), spread evenly, and repeated if need be."""
        flat = self.values.flatten(0, 1)
        count = whole_number("draws", draws, 1)
        return flat[torch.arange(count) * len(flat) // count]

    @torch.no_grad()
    def states(self, draws: int | None = None, *, seed: int | None = 0) -> Tensor:
        """State paths (draws, *series, T, n): an exact draw for each draw of the parameters.

        `draws` is 1000 unless given. The paths have the model's dtype and device.
        """
        model, data = self._model, self._data
        values = self._beside_series(self.thinned(1000 if draws is None else draws), 1)
        series = torch.broadcast_shapes(values.shape[1:-1], data.batch_shape).numel()
        numbers = series * data.steps * model.states
        advice = "Ask for fewer `draws`."
        memory.require(16.0 * len(values) * numbers, data.y.device, "Drawing the states", advice)
        each = 4 * numbers * (3 * model.states + model.observed)
        generator, engine = seeded(seed, data.y.device), self._resources.engine
        paths = [
            PathPosterior(local_parameterisation(model), part.to(data.y), data, engine).rsample(
                (), generator
            )
            for part in self._resources.pieces(values, each)
        ]
        return torch.cat(paths)[..., 1 - model.initial_time :, :]

    def to_arviz(self) -> Any:
        """An ArviZ InferenceData (a DataTree from ArviZ 1 on), with named dimensions."""
        from pyrossm.inference.bayes.export import to_arviz

        return to_arviz(self._datasets())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ArviZ's NetCDF format, which `arviz.from_netcdf` reads."""
        from pyrossm.inference.bayes.export import save

        save(self._datasets(), path)

    def _datasets(self) -> dict[str, Any]:
        from pyrossm.inference.bayes.export import groups  # xarray is slow to import

        # A matrix with a row for each step would outweigh all the rest.
        parameterisation = self._local_parameterisation
        found = self._all_draws(parameterisation.head(1))
        draws = {k: x for k, x in found.items() if not parameterisation.declared[k].covariates}
        return groups(self._model, self._data, self._record, draws)

    def __repr__(self) -> str:
        chains, draws, *batch, size = self.values.shape
        of = f" for each of {math.prod(batch)} fits" if batch else ""
        return f"Posterior: {chains} x {draws} draws of {size} parameters{of}; {self._health()}"

    def _health(self) -> str:
        if self.pareto_k is not None:
            return f"Pareto k at most {np.max(np.asarray(self.pareto_k)):.2f}"
        return (
            f"R-hat at most {self.r_hat.max():.3f}, effective size at least "
            f"{self.ess.minimum(self.ess_tail).min():.0f}, "
            f"{np.sum(np.asarray(self.divergences))} divergences"
        )

    @property
    def _local_parameterisation(self) -> Any:
        return parameterisation_of(self._model).to(torch.float64, torch.device("cpu"))

    @property
    def _varying(self) -> list[str]:
        parameterisation = self._local_parameterisation
        return [
            k
            for k in parameterisation.declared
            if k in parameterisation.estimated or k in parameterisation.derived
        ]

    def _beside_series(self, values: Tensor, lead: int, series: Any = None) -> Tensor:
        """Pooled draws, with room after their `lead` dimensions for those of the series."""
        if series is None:
            series = torch.broadcast_shapes(
                self._data.batch_shape, self._local_parameterisation.batch_shape
            )
        return values.view(*values.shape[:lead], *[1] * len(series), -1) if self._pool else values

    def _matrices(self, parameterisation: Parameterisation, values: Tensor) -> dict[str, Tensor]:
        """The varying matrices at draws (chains, draws, *batch, size)."""
        values = self._beside_series(values, 2, parameterisation.matrix_batch)
        found = parameterisation.matrices(values)
        return {name: found[name] for name in self._varying}

    def _all_draws(self, parameterisation: Parameterisation) -> dict[str, Tensor]:
        one = self._matrices(parameterisation, self.values[:1, :1])
        numbers = self.values.shape[:2].numel() * sum(x.numel() for x in one.values())
        advice = "Use `values`, or `mean` and `sd`."
        memory.require(8.0 * numbers, torch.device("cpu"), "Every draw of every matrix", advice)
        return self._matrices(parameterisation, self.values)

    @cached_property
    def _moments(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """In pieces, since the matrices of all draws can be far larger than their values."""
        flat = self.values.flatten(0, 1)
        mean = self._local_parameterisation.matrices(flat[0])
        each = sum(mean[name].numel() for name in self._varying)
        sums = {name: torch.zeros(2, *x.shape, dtype=x.dtype) for name, x in mean.items()}
        for part in self._resources.pieces(flat, 4 * each):
            for name, x in self._matrices(self._local_parameterisation, part[None]).items():
                gap = x[0] - mean[name]
                sums[name] += torch.stack([gap.sum(0), gap.square().sum(0)]) / len(flat)
        correction = len(flat) / max(len(flat) - 1, 1)
        sd = {k: (correction * (x[1] - x[0].square())).clamp(min=0).sqrt() for k, x in sums.items()}
        mean = {name: mean[name] + x[0] for name, x in sums.items()}
        deviations = flat.std(0, correction=int(len(flat) > 1))
        return ByName(mean, self.names, flat.mean(0)), ByName(sd, self.names, deviations)


def _as_field(x: Tensor) -> Any:
    return x if x.ndim else x.item()
