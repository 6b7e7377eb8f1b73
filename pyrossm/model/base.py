"""What a model holds beside its parameters, and the hooks that a family overrides.

The Pyro program in `program/sites.py` is written against this class, and `StateSpaceModel` adds
what users call. Other layers reach these members through `interface.py` only.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from pyrossm.errors import ModelError, suggest
from pyrossm.kalman.devices import cpu_by_default, has_values
from pyrossm.model.covariate_names import (
    DefaultCovariates,
    adopting,
    in_context,
    warn_of_misspelling,
)
from pyrossm.model.data.covariates import count_rows, on_rows, with_rows
from pyrossm.model.data.observations import (
    Observations,
    observe,
    unobserved,
)
from pyrossm.model.labels.columns import column_names
from pyrossm.model.labels.matrices import check_matrix
from pyrossm.model.labels.names import Names
from pyrossm.model.options import whole_number
from pyrossm.model.parameterisation.validity import check_entries
from pyrossm.model.parameters import Parameters
from pyrossm.model.priors import Priors, with_text_priors
from pyrossm.model.program import handlers, provenance
from pyrossm.model.program.replacement import Replaced, replaced_system
from pyrossm.model.search import Search
from pyrossm.model.spec.literals import to_literal
from pyrossm.model.spec.named import LagPolynomial, read_context

VIEWS = ("marginal", "states")


class ModelBase(Parameters):
    """A model's sizes, priors and view, and how it reads data and makes its system."""

    states: int
    observed: int
    state_inputs: int
    obs_inputs: int
    initial_time: int
    _priors: Priors
    _view: str | None = None
    _own_inputs = 0  # how many of the last columns of v a family makes itself
    _polynomials: tuple[LagPolynomial, ...] = ()  # a family names them before it declares itself
    _state_names: list[str] | None = None
    _is_differenced = False  # whether the diffuse states stand for differences of y
    _declared_from: provenance.Sources | None = None  # for a model declared in a running program
    _drawn_A = False  # whether it was declared there with a tensor for A
    _lists_covariates = False  # whether it was declared with any, used or not
    _default_covariates: DefaultCovariates | None = None

    @property
    def priors(self) -> dict[str, str]:
        """The priors in words, by parameter name."""
        return self._priors.texts()

    @property
    def view(self) -> str:
        """How a call shows the states: as the site `states`, or integrated out (`marginal`).

        Unless it is set, it is `marginal` for a model with priors and `states` otherwise.
        """
        return self._view or ("marginal" if self._priors.scalar_priors else "states")

    @view.setter
    def view(self, value: str) -> None:
        if not isinstance(value, str) or value not in VIEWS:
            raise ModelError(f"There is no view `{value}`. {suggest(value, VIEWS)}")
        self._view = value

    def matrices(self) -> dict[str, Tensor]:
        """The current matrices by name, fixed entries included.

        One that follows covariates has a row for each step, and is left out until there are some.
        """
        if self._default_covariates is None or self._parameterisation.has_rows:
            return super().matrices()
        names, like = self._parameterisation.context.covariates, self._like
        steps = count_rows(names, self._default_covariates.table, None) or 1
        none = like.new_zeros(steps, 0)
        return self._on_rows(Observations(none, none, none), drawn=True)[0].matrices()

    # ---- data and systems

    @cpu_by_default
    def _observe(self, y: Any, u: Any = None, v: Any = None) -> Observations:
        data = observe(self._local_parameterisation, self._like, y, u, v, self._known_names())
        for name, value in self._assigned.items():
            check_matrix(name, value, data.names)
        return data

    def _known_names(self) -> Names:
        """The names that data must agree with. Series that share everything may be any."""
        if not any(self._names):
            return self._names
        tied = self._own_batch or self._declares_series()
        return self._names if tied else self._names.of_columns()

    def _declares_series(self) -> bool:
        """Whether the user gave known matrices for each series of a batch."""
        return bool(self._parameterisation.known_batch)

    @cpu_by_default
    def _unobserved(self, steps: int | None, u: Any, v: Any) -> Observations:
        """Data with inputs and a length, and no observed cell."""
        inputs = [x for x in (u, v) if x is not None]
        if steps is None and inputs:
            shape = torch.as_tensor(getattr(inputs[0], "shape", (len(inputs[0]),)))
            steps = int(shape[-2] if len(shape) > 1 else shape[0])
        steps = whole_number(
            "steps", self._parameterisation.known_steps if steps is None else steps, 1
        )
        return self._observe(
            unobserved(self._local_parameterisation, self._like, steps, u, v, self._known_names())
        )

    @cpu_by_default
    def _with_rows(
        self, data: Observations, covariates: Any, times: Any, drawn: bool = False
    ) -> Observations:
        """`with_rows` for this model, which may have covariates of its own."""
        parameterisation = self._parameterisation
        if covariates is not None:
            names = column_names(covariates, parameterisation.context.covariates)
            warn_of_misspelling(parameterisation, names)
        elif data.covariates is None:
            covariates = self._own_covariates()
        return with_rows(parameterisation, data, covariates, times, drawn)

    def _own_covariates(self) -> Any:
        return self._default_covariates and self._default_covariates.table

    @cpu_by_default
    def _on_rows(
        self, data: Observations, covariates: Any = None, times: Any = None, drawn: bool = False
    ) -> tuple[Self, Observations]:
        """The data with their covariates and times, and the model for those, sharing this one's
        parameters. Rows that are to be `drawn` and have no times are one unit apart."""
        data = self._with_rows(data, covariates, times, drawn)
        if drawn and data.index is None and self._parameterisation.context.continuous:
            data = self._with_rows(data, None, range(data.steps))
        if (parameterisation := on_rows(self._parameterisation, data)) is self._parameterisation:
            return self, data
        other = copy.copy(self)
        other._parameterisation = parameterisation
        return other, data

    def _bound(
        self, y: Any, u: Any, v: Any, steps: int | None, covariates: Any, times: Any
    ) -> tuple[Self, Observations]:
        """`_bind`, and then `_on_rows`."""
        if (columns := self._naming_columns(y, covariates)) is not None:
            names = list(adopting(self._parameterisation, columns).context.covariates)
            raise ModelError(
                "A Pyro program or a guide must know its parameters before it sees any data, so "
                f"declare the model with `covariates={names}`."
            )
        if y is None and steps is None:
            steps = self._count_rows(self._parameterisation.context.covariates, covariates, times)
        model, data = self._bind(y, u, v, steps)
        return model._on_rows(data, covariates, times)

    def _count_rows(self, names: tuple[str, ...], covariates: Any, times: Any) -> int | None:
        return count_rows(
            names, self._own_covariates() if covariates is None else covariates, times
        )

    def _bound_with_values(
        self, y: Any, u: Any, v: Any, steps: int | None, covariates: Any, times: Any
    ) -> tuple[Self, Observations, Tensor]:
        """`_bound` outside a Pyro program, where the columns may say which names are covariates.

        The model is then good only for its system at the values, which are differentiable.
        """
        parameterisation = self._parameterisation
        if (columns := self._naming_columns(y, covariates)) is not None:
            parameterisation = adopting(parameterisation, columns)
        if y is None and steps is None:
            steps = self._count_rows(parameterisation.context.covariates, covariates, times)
        model, data = self._bind(y, u, v, steps)
        if columns is None:
            model, data = model._on_rows(data, covariates, times, y is None)
            return model, data, model._values()
        other = copy.copy(model)
        other._parameterisation = adopting(model._parameterisation, columns)
        other, data = other._on_rows(data, covariates, times, y is None)
        return other, data, model._values()[..., model._positions(other._parameterisation)]

    def _naming_columns(self, y: Any, covariates: Any) -> Any:
        """The columns that say which names are covariates, for a model that lists none."""
        if self._lists_covariates:
            return None
        if covariates is not None or not isinstance(y, Observations):
            return covariates
        carried = dict.fromkeys(y.covariate_columns or ())
        return carried if any(name in carried for name in self._parameterisation.names) else None

    @cpu_by_default
    def _declared_for(self, y: Any, covariates: Any, time_unit: Any = None) -> Self:
        """The model, or a copy with the covariates that these data name and this unit of time."""
        parameterisation = old = self._parameterisation
        if (columns := self._naming_columns(y, covariates)) is not None:
            parameterisation = adopting(parameterisation, columns)
        if time_unit is not None:
            kind = "continuous" if old.context.continuous else "discrete"
            unit = read_context(None, None, None, kind, time_unit).time_unit
            context = replace(parameterisation.context, time_unit=unit)
            parameterisation = in_context(parameterisation, context)
        if parameterisation is old:
            return self
        other, given = self._with_parameterisation(parameterisation), self._priors.given
        kept = {k: given[j] for k, j in enumerate(self._positions(parameterisation)) if j in given}
        other._priors = Priors(parameterisation, kept)
        other._lists_covariates = self._lists_covariates or columns is not None
        return other

    @cpu_by_default
    def _check_entries(self, values: Tensor) -> None:
        """Raise a ModelError that names a computed entry which is not valid at these values."""
        if not self._parameterisation.is_linear and has_values(values):
            check_entries(self._parameterisation, provenance.untracked(values).cpu().double())

    def _system(
        self,
        values: Tensor,
        steps: int,
        matrices: Mapping[str, Any],
        sources: provenance.Sources | None = None,
    ) -> Replaced:
        """`replaced_system` for this model. The `sources` are by default those of `values`."""
        parameterisation = self._local_parameterisation
        sources = (self._declared_from or {}) | (
            sources or provenance.of_values(parameterisation, values)
        )
        unchecked = handlers.overrides_values()
        return replaced_system(
            parameterisation, values, steps, matrices, sources, unchecked, self._drawn_A
        )

    def _declaration(self) -> dict[str, Any]:
        """Keyword arguments for `StateSpaceModel` that declare this model again."""
        sizes = ("states", "observed", "state_inputs", "obs_inputs")
        declared = (d for d in self._parameterisation.declared.values() if 0 not in d.shape)
        context = self._parameterisation.context.arguments()
        return (
            {key: getattr(self, key) for key in sizes}
            | context
            | {
                d.name: to_literal(
                    with_text_priors(self._parameterisation, self._priors.given, d.name)
                )
                for d in declared
            }
        )

    # ---- what a family overrides

    def _prepare(self, y: Any, u: Any, v: Any) -> tuple[Self, Observations]:
        """The model and data to fit, for a family whose declaration depends on the data."""
        return self, self._observe(y, u, v)

    def _bind(
        self, y: Any, u: Any = None, v: Any = None, steps: int | None = None
    ) -> tuple[Self, Observations]:
        """The model for these data, sharing this one's parameters. Without y, none is observed."""
        return self, self._unobserved(steps, u, v) if y is None else self._observe(y, u, v)

    def _extend(self, data: Observations) -> tuple[Self, Observations]:
        """The model and data for a longer or shorter span of the series that was fitted."""
        return self, data

    def _guess(self, data: Observations) -> dict[str, Tensor]:
        """Starting matrices, each (*data.batch_shape, *shape), that replace the general guesses.

        A key may also be the name of a parameter.
        """
        return {}

    def _chosen_again(self, past: Observations) -> Self:
        """The model for a refit to these earlier rows, where a fit chose the model itself."""
        return self

    def _search(self, data: Observations) -> Search:
        """How to find the maximum for these data, where the family knows a better way."""
        return Search()
