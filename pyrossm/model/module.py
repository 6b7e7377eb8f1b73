"""The model: one declaration that is smoothed, simulated, fitted and run as a Pyro program."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Never, Self, Unpack, cast

import torch
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor

from pyrossm.errors import DataError, ModelError, suggest
from pyrossm.kalman import Moments
from pyrossm.kalman.devices import cpu_by_default, has_values, readable
from pyrossm.kalman.diffuse_rank import smooth_with_infinities
from pyrossm.kalman.types import MATRICES
from pyrossm.model import memory
from pyrossm.model.base import ModelBase
from pyrossm.model.covariate_names import (
    DefaultCovariates,
    warn_of_misspelling,
    with_used_covariates,
)
from pyrossm.model.data.covariates import CovariatesLike, TimesLike
from pyrossm.model.data.observations import (
    DataLike,
    broadcast,
    flat_system,
)
from pyrossm.model.display import describe
from pyrossm.model.labels.columns import column_names
from pyrossm.model.labels.matrices import check_matrix
from pyrossm.model.no_density import no_density
from pyrossm.model.options import as_device, as_dtype, seeded, whole_number
from pyrossm.model.parameterisation.feasibility import check_declaration
from pyrossm.model.priors import Priors, describe_priors, read_priors
from pyrossm.model.program import provenance, sites
from pyrossm.model.program.distributions import Marginal
from pyrossm.model.spec.declaration import matrix_shapes
from pyrossm.model.spec.literals import Matrices, MatrixLike
from pyrossm.model.spec.named import read_context


class Simulation(NamedTuple):
    y: Tensor  # (..., T, N)
    states: Tensor  # (..., T, n)


class StateSpaceModel(ModelBase):
    """A linear Gaussian state-space model.

        x_t = A x_{t-1} + B u_t + drift  + w_t      w_t ~ N(0, Q)
        y_t = C x_t     + D v_t + offset + e_t      e_t ~ N(0, R)      t = 1..T
        x_s ~ N(m0, P0) at s = initial_time

    Each matrix takes a structure such as `"diagonal"`, a number, an array, a list of entries such
    as `[["a", 0], [0, "rho*cos(angle)"]]`, a function, or a `Matrix` with options. `model.A` and
    its like give the current values; assigning to one is checked against its declaration.

    Args:
        states, observed, state_inputs, obs_inputs: the sizes of x, y, u and v.
        A, C: `identity` unless given.
        Q, R: `diagonal` unless given.
        B, D: `free` when there are inputs.
        drift, offset, P0: `zero` unless given.
        m0: `free` when P0 is left out too; otherwise `stationary`, the mean (I - A)^-1 drift, for
            the states whose P0 is, and `zero` for the rest.
        parameters: the `bounds`, `init` and `prior` of any parameter, by its name.
        covariates: the names in the entries that stand for columns of data. A DataFrame or a
            mapping gives the names, and the values for the calls that pass none.
        time: `continuous` makes A, B, drift and Q rates, dx = (A x + B u + drift) dt + dW with
            Var(dW) = Q dt, for rows at any times. A is then `zero` unless given.
        time_unit: in continuous time, the unit in which dates count: `days` unless given.
        initial_time: 0, the default, or 1. In continuous time it is 1.
        name: a prefix for the Pyro sites, for a program that holds several models, and for the
            entries in Pyro's parameter store.
        dtype, device: of the parameters. Data are converted to them.

    Raises:
        ModelError: if the declaration is not valid, or an argument is unknown.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("pyrossm."):
            cpu_by_default(cls)

    @cpu_by_default
    @torch.inference_mode(False)
    def __init__(
        self,
        states: int,
        observed: int,
        state_inputs: int = 0,
        obs_inputs: int = 0,
        *,
        A: MatrixLike | None = None,
        B: MatrixLike | None = None,
        drift: MatrixLike | None = None,
        Q: MatrixLike | None = None,
        C: MatrixLike | None = None,
        D: MatrixLike | None = None,
        offset: MatrixLike | None = None,
        R: MatrixLike | None = None,
        m0: MatrixLike | None = None,
        P0: MatrixLike | None = None,
        parameters: Mapping[str, Mapping[str, Any] | None] | None = None,
        covariates: Sequence[str] | CovariatesLike | None = None,
        time: str = "discrete",
        time_unit: str | None = None,
        initial_time: int | None = None,
        dtype: torch.dtype | str = torch.float64,
        device: torch.device | str = "cpu",
        name: str = "",
        **unknown: Never,
    ) -> None:
        super().__init__()
        sizes = (
            whole_number("states", states, 1, ModelError),
            whole_number("observed", observed, 1, ModelError),
            whole_number("state_inputs", state_inputs, 0, ModelError),
            whole_number("obs_inputs", obs_inputs, 0, ModelError),
        )
        if columns := () if isinstance(covariates, str) else column_names(covariates):
            self._default_covariates, covariates = DefaultCovariates(covariates), columns
        elif hasattr(covariates, "tolist"):  # the columns of a DataFrame
            covariates = cast(Any, covariates).tolist()
        context = read_context(initial_time, parameters, covariates, time, time_unit)
        context = replace(context, polynomials=self._polynomials)
        entries = sizes[0] * sum(sizes) + sizes[1] * sizes[3]
        memory.require(400.0 * entries, torch.device("cpu"), "This model", "Check its sizes.")
        given = dict(zip(MATRICES, (A, B, drift, Q, C, D, offset, R, m0, P0), strict=True))
        literals = _with_defaults(given | unknown, *sizes[2:], context.continuous)
        if am_i_wrapped():
            literals, self._declared_from = provenance.of_literals(literals)
            self._drawn_A = isinstance(literals["A"], Tensor)
        self._parameterisation = with_used_covariates(matrix_shapes(*sizes), literals, context)
        self._lists_covariates = bool(context.covariates)
        warn_of_misspelling(self._parameterisation, context.covariates)
        self.states, self.observed, self.state_inputs, self.obs_inputs = sizes
        self.initial_time, self.name = context.initial_time, name
        check_declaration(self._parameterisation)
        self._priors = Priors(self._parameterisation, read_priors(self._parameterisation))
        self._create_parameters(as_device(device), as_dtype(dtype))

    # ---- what users call

    def smooth(
        self,
        y: DataLike,
        u: DataLike | None = None,
        v: DataLike | None = None,
        *,
        covariates: CovariatesLike | None = None,
        times: TimesLike | None = None,
        engine: str = "auto",
    ) -> Moments:
        """The states given the data: smoothed, filtered and lag-one moments, and log-likelihood.

        y has shape (..., T, N), with NaN for a missing cell. Every result has the same leading
        dimensions, and is differentiable in the parameters. u, v, `covariates` and `times` are as
        in `pyrossm.fit`, here and in the other calls.
        """
        model, data, values = self._bound_with_values(_required(y), u, v, None, covariates, times)
        parameterisation = model._local_parameterisation
        batch = broadcast(values.shape[:-1], parameterisation.batch_shape, data.batch_shape)
        numbers = math.prod(batch) * data.steps * self.states * (3 * self.states + 2)
        advice = "Smooth fewer series at a time; `log_likelihood` and `fit` keep no moments."
        memory.require(numbers * values.element_size(), values.device, "Smoothing", advice)
        system = model._system(values, data.steps, {}).system
        system = flat_system(parameterisation, system, batch) if batch else system
        moments = provenance.through(smooth_with_infinities, system, data.flat(batch), engine)
        found = moments.log_likelihood
        if not parameterisation.is_linear and has_values(found) and found.isinf().any():
            model._check_entries(values)
        if batch:
            each = (x.expand(math.prod(batch), *x.shape[1:]) for x in moments)
            return Moments._make(x.reshape((*batch, *x.shape[1:])) for x in each)
        if readable(moments.log_likelihood) and math.isinf(moments.log_likelihood.item()):
            raise no_density(system, data.flat(batch), data, engine)
        return Moments._make(x.squeeze(0) for x in moments)

    def log_likelihood(
        self,
        y: DataLike,
        u: DataLike | None = None,
        v: DataLike | None = None,
        *,
        covariates: CovariatesLike | None = None,
        times: TimesLike | None = None,
        engine: str = "auto",
    ) -> Tensor:
        """The log density of the observed cells, with shape (...), differentiable."""
        model, data, values = self._bound_with_values(_required(y), u, v, None, covariates, times)
        replaced = model._system(values, data.steps, {})
        return Marginal(model._local_parameterisation, values, data, engine, replaced).log_prob(
            data.y
        )

    def simulate(
        self,
        steps: int | None = None,
        u: DataLike | None = None,
        v: DataLike | None = None,
        *,
        covariates: CovariatesLike | None = None,
        times: TimesLike | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> Simulation:
        """Draw y and the states. `draws` adds a leading dimension; diffuse states start at m0.

        The inputs, `covariates` or `times` may give the number of rows in place of `steps`. In
        continuous time, rows without times are one unit apart. A short series is padded with NaN.
        """
        shape = () if draws is None else (whole_number("draws", draws, 1),)
        model, data, values = self._bound_with_values(None, u, v, steps, covariates, times)
        with torch.no_grad():
            model._check_entries(values)
            marginal = Marginal(model._local_parameterisation, values, data)
            numbers = math.prod(shape + marginal.batch_shape) * data.steps
            size = 32.0 * numbers * (self.states + self.observed)
            memory.require(size, self._like.device, "Simulating", "Draw fewer steps or series.")
            path, y = marginal._simulate(shape, seeded(seed, self._like.device))
        drawn = Simulation(y, path[..., 1 - self.initial_time :, :])
        if data.lengths is None:
            return drawn
        padding = torch.arange(data.steps, device=y.device) >= data.lengths[..., None]
        return Simulation._make(x.masked_fill(padding[..., None], math.nan) for x in drawn)

    def forward(
        self,
        y: DataLike | None = None,
        u: DataLike | None = None,
        v: DataLike | None = None,
        *,
        covariates: CovariatesLike | None = None,
        times: TimesLike | None = None,
        steps: int | None = None,
    ) -> Tensor:
        """The Pyro program. The site `y` is observed if y is given, and drawn otherwise.

        Entries with a prior are sample sites, and the other estimated ones are Pyro parameters.
        `view` says whether the states are a site too.
        """
        return sites.run(*self._bound(y, u, v, steps, covariates, times), y is not None)

    def marginal(
        self,
        y: DataLike | None = None,
        u: DataLike | None = None,
        v: DataLike | None = None,
        *,
        covariates: CovariatesLike | None = None,
        times: TimesLike | None = None,
        steps: int | None = None,
        engine: str = "auto",
        **matrices: Unpack[Matrices],
    ) -> Marginal:
        """The Pyro distribution of y (T, N), with the states integrated out and NaN as missing.

        T is `steps`, or the length of y, the inputs, the covariates or the times. `matrices`
        replace the model's own, as in `drift=tensor` of shape (..., n); their leading dimensions
        are batch dimensions. The other estimated entries are Pyro parameters, whatever their
        priors.

        A member of the batch has a log density of -inf if a matrix given for it is not finite, if
        a covariance is not symmetric and semi-definite, or if A does not suit a stationary start.
        """
        model, data = self._bound(y, u, v, steps, covariates, times)
        for name, matrix in matrices.items():
            check_matrix(name, matrix, data.names, data.index, data.first_row)
        values = self._tracked_values()
        replaced = model._system(values, data.steps, matrices)
        return Marginal(model._local_parameterisation, values, data, engine, replaced)

    @cpu_by_default
    def sample_prior(self, draws: int | None = None, *, seed: int | None = None) -> Self:
        """A copy whose entries with priors are drawn from them. `draws` adds a leading dimension.

        Its `simulate` gives prior predictive data.
        """
        shape = () if draws is None else (whole_number("draws", draws, 1),)
        generator = seeded(seed, torch.device("cpu"))
        drawn = [(site.at, site.sample(shape, generator)) for _, site in sites.prior_sites(self)]
        if not drawn:
            raise ModelError(
                "This model has no priors. Declare some, or use `pyrossm.with_priors`."
            )
        values = sites.with_parts(self, self._values().detach(), drawn)
        model = self._with_values(values)
        for *_, k in (~model._values().isfinite()).nonzero()[:1].tolist():
            raise ModelError(
                f"A draw of `{self._parameterisation.names[k]}` overflowed: its prior is too wide "
                "or too heavy-tailed to simulate from. Narrow it, or give the matrix `bounds`."
            )
        return model

    @cpu_by_default
    def __repr__(self) -> str:
        matrices = describe(type(self).__name__, self._parameterisation, self._values())
        return "\n".join([matrices, *describe_priors(self.priors)])


def _required(y: Any) -> Any:
    if y is None:
        raise DataError("y is None: give the data.")
    return y


def _with_defaults(
    matrices: dict[str, Any], state_inputs: int, obs_inputs: int, continuous: bool
) -> dict[str, Any]:
    for key in matrices:
        if key not in MATRICES:
            choices = [*MATRICES, "state_inputs", "obs_inputs", "initial_time", "dtype", "device"]
            choices += ["parameters", "covariates", "time", "time_unit"]
            raise ModelError(f"A model has no matrix or option `{key}`. {suggest(key, choices)}")
    given = {key: literal for key, literal in matrices.items() if literal is not None}
    defaults = {
        "A": "zero" if continuous else "identity",
        "B": "free" if state_inputs else "zero",
        "Q": "diagonal",
        "C": "identity",
        "D": "free" if obs_inputs else "zero",
        "R": "diagonal",
        "m0": None if "P0" in given else "free",
    }
    return dict.fromkeys(MATRICES, "zero") | defaults | given
