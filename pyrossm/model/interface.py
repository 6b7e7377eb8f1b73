"""What the other layers may ask of a model. They read none of its private members.

These are functions and not methods, so that they stay out of the public interface of
`StateSpaceModel`. `values` are all the parameters, (..., size), on their natural scale and in the
order of `Parameterisation.names`.
"""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

from torch import Tensor

from pyrossm.model.base import ModelBase
from pyrossm.model.data.observations import Observations
from pyrossm.model.labels.matching import series_of
from pyrossm.model.labels.names import Names
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.kinds import with_literals
from pyrossm.model.priors import Priors
from pyrossm.model.search import Search

Model = TypeVar("Model", bound=ModelBase)

# ---- the declaration


def parameterisation_of(model: ModelBase) -> Parameterisation:
    """The model's parameterisation, in float64 on the CPU."""
    return model._parameterisation


def local_parameterisation(model: ModelBase) -> Parameterisation:
    """The model's parameterisation, in its dtype and on its device."""
    return model._local_parameterisation


def tensor_like(model: ModelBase) -> Tensor:
    """An empty tensor with the model's dtype and device."""
    return model._like


def declaration_of(model: ModelBase) -> dict[str, Any]:
    """Keyword arguments for `StateSpaceModel` that declare this model again."""
    return model._declaration()


def is_differenced(model: ModelBase) -> bool:
    """Whether the diffuse states stand for differences of y, as ARIMA's do."""
    return model._is_differenced


def priors_of(model: ModelBase) -> Priors:
    """The priors that the model has, without the defaults that a fit would add."""
    return model._priors


def set_priors(model: ModelBase, priors: Priors) -> None:
    model._priors = priors


def redeclared(model: Model, literals: Mapping[str, Any]) -> Model:
    """The model with other known matrices. It shares its parameters with the original."""
    if not literals:
        return model
    return _with(copy.copy(model), with_literals(model._parameterisation, literals))


def narrowed(model: Model, lower: Tensor, upper: Tensor) -> Model:
    """An independent copy with tighter bounds (size,) on its parameters."""
    return _with(copy.deepcopy(model), model._parameterisation.narrowed(lower, upper))


def for_reading(model: Model, **sizes: int | None) -> Model:
    """A copy that reads data as if it had another number of `steps` or `obs_inputs`."""
    return _with(copy.copy(model), model._parameterisation.for_reading(**sizes))


def _with(model: Model, parameterisation: Parameterisation) -> Model:
    model._parameterisation = parameterisation
    return model


# ---- the parameters


def values_of(model: ModelBase) -> Tensor:
    """The values (..., size), differentiable in the model's parameters."""
    return model._values()


def tracked_values(model: ModelBase) -> Tensor:
    """`values_of`, read as `pyro.param` statements."""
    return model._tracked_values()


def parameter_batch(model: ModelBase) -> tuple[int, ...]:
    """The batch shape of the parameters, as in the model of a batch's fit."""
    return model._own_batch


def with_values(model: Model, values: Tensor) -> Model:
    """An independent copy at `values`."""
    return model._with_values(values)


def for_refit(model: Model, past: Observations) -> Model:
    """An independent copy at the values that the model was declared with. What a family chose from
    the data is chosen again from `past`."""
    model = model._chosen_again(past)
    return model._with_values(model._untouched)


def given_start(model: ModelBase) -> Tensor:
    """The mask (..., size) of the values that a user or a fit gave. The rest are placeholders."""
    return model._given()


def set_start(model: ModelBase, values: Tensor, given: Tensor) -> None:
    """Hold `values`, of which only those marked `given` count as a start."""
    model._restart(values, given)


def set_coordinates(model: ModelBase, coordinates: Tensor) -> None:
    """Set all parameters in place; see `Parameterisation.coordinates`."""
    model._place(coordinates)


def sync_with_store(model: ModelBase) -> None:
    """Take what the user has loaded into Pyro's store, and put the parameters there."""
    model._meet_store()


def guessed_matrices(model: ModelBase, data: Observations) -> dict[str, Tensor]:
    """A family's starting matrices, each (*data.batch_shape, *shape)."""
    return model._guess(data)


def search_of(model: ModelBase, data: Observations) -> Search:
    """A family's own starts, and a cheaper model to search on."""
    return model._search(data)


# ---- data


def read_data(model: ModelBase, y: Any, u: Any = None, v: Any = None) -> Observations:
    """Users' data, checked against the model and converted to its dtype and device."""
    return model._observe(y, u, v)


def unobserved_data(model: ModelBase, steps: int | None, u: Any, v: Any) -> Observations:
    """Data with inputs and a length, and no observed cell."""
    return model._unobserved(steps, u, v)


def prepare(
    model: Model, y: Any, u: Any = None, v: Any = None, covariates: Any = None, times: Any = None
) -> tuple[Model, Observations]:
    """The model and the data to fit. A family's known matrices may follow the data."""
    model, data = model._declared_for(y, covariates)._prepare(y, u, v)
    return model._on_rows(data, covariates, times)


def declared_for(model: Model, y: Any, covariates: Any, time_unit: Any = None) -> Model:
    """The model, or an independent copy in another `time_unit`, or one whose covariates are the
    columns that its entries name, if it lists none."""
    return model._declared_for(y, covariates, time_unit)


def read_rows(model: ModelBase, data: Observations, covariates: Any, times: Any) -> Observations:
    """The data with users' covariates and times, checked against the model."""
    return model._with_rows(data, covariates, times)


def bind(
    model: Model, y: Any, u: Any = None, v: Any = None, covariates: Any = None, times: Any = None
) -> tuple[Model, Observations]:
    """The model and the data for one call of the Pyro program, with the parameters shared."""
    return model._bound(y, u, v, None, covariates, times)


def extend(model: Model, data: Observations) -> tuple[Model, Observations]:
    """The model and the data for a longer or shorter span of the series that was fitted."""
    model, data = model._extend(data)
    return model._on_rows(data)


def for_rows(model: Model, data: Observations) -> Model:
    """The model for the covariates and the times of data that it has already been given once."""
    return model._on_rows(data)[0]


def own_inputs(model: ModelBase) -> int:
    """How many of the last columns of v a family makes itself."""
    return model._own_inputs


def for_users(model: ModelBase, first: bool) -> Parameterisation:
    """What to check any number of rows against, with the inputs that users supply.

    `first` says whether the rows open the series.
    """
    return model._local_parameterisation.for_reading(
        steps=None,
        initial_time=model.initial_time if first else 0,
        obs_inputs=model.obs_inputs - model._own_inputs,
    )


# ---- labels


def state_names(model: ModelBase) -> list[str] | None:
    """The names that a family gives its states, if any."""
    return model._state_names


def fitted_names(model: ModelBase) -> Names:
    """The names of the data that the model was fitted to."""
    return model._names


def required_names(model: ModelBase) -> Names:
    """The names that data must agree with. Series that share everything may be any."""
    return model._known_names()


def with_names(model: Model, names: Names) -> Model:
    """The model, or a copy that shares its parameters, knowing the names of its data."""
    if names == model._names:
        return model
    other = copy.copy(model)
    other._names = names
    return other


def for_series(model: Model, y: Any) -> Model:
    """A batch of fitted models, with each start moved to the series of y that has its name."""
    fitted = model._names.series
    if model._declares_series():
        return model
    found = fitted and (y.groups if isinstance(y, Observations) else series_of(y, model.observed))
    if found and fitted and model._own_batch == (len(fitted),) and set(found) <= set(fitted):
        position = {name: k for k, name in enumerate(fitted)}
        model = model._with_values(model._values()[[position[name] for name in found]])
    return with_names(model, model._names.of_columns())
