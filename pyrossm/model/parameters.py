"""A model's parameters, held as constrained Pyro parameters that no other module shares.

Each group of the parameterisation is one `PyroParam`, whose unconstrained tensor holds the
coordinates of `parameterisation/domains.py`.
"""

import copy
import weakref
from collections.abc import Mapping
from typing import Any, Self

import pyro
import torch
from pyro.nn import PyroModule, PyroParam, pyro_method
from pyro.ops.provenance import get_provenance, track_provenance
from pyro.poutine.runtime import am_i_wrapped, effectful
from torch import Tensor
from torch.distributions import transform_to

from pyrossm.errors import ModelError
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.kalman.types import MATRICES
from pyrossm.model.data.arrays import is_pandas
from pyrossm.model.labels.matrices import check_matrix
from pyrossm.model.labels.names import Names
from pyrossm.model.parameterisation.feasibility import (
    check_values,
    initial_values,
    match,
    read_matrix,
    with_named,
)
from pyrossm.model.parameterisation.grouping import Group
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.program.plates import plates_around
from pyrossm.model.program.provenance import untracked
from pyrossm.model.program.store import Registration
from pyrossm.warning import warn


class Parameters(PyroModule):
    """The state of a model. Each matrix reads as an attribute, and assigning to one is checked."""

    name: str
    _parameterisation: Parameterisation  # in float64 on the CPU
    _placed_batch: tuple[int, ...] = ()
    _names = Names()  # of the data that it was fitted to
    _assigned: Mapping[str, Any] = {}  # the matrices that came as pandas objects, for their labels

    def _create_parameters(self, device: torch.device, dtype: torch.dtype) -> None:
        values, self._declared_init = initial_values(self._parameterisation)
        self._registration = Registration()
        self._allow_local_params()
        self.register_buffer("_like", torch.empty(0, dtype=torch.float64), persistent=False)
        for group in self._parameterisation.groups:
            parameter = PyroParam(values[group.at].detach(), group.domain, event_dim=1)
            setattr(self, _key(group), parameter)
        self.register_buffer("_untouched", self._values().detach(), persistent=False)
        self.to(device, dtype)

    def _with_parameterisation(self, parameterisation: Parameterisation) -> Self:
        """An independent copy with some of these parameters, at any values they were given."""
        other, like = self._with_values(self._values()), self._like
        for key in map(_key, self._parameterisation.groups):
            del other._pyro_params[key], other._parameters[f"{key}_unconstrained"]
        other._parameterisation, other._placed_batch = parameterisation, ()
        other._create_parameters(like.device, like.dtype)
        at = self._positions(parameterisation)
        values = self._values().detach()[..., at].where(self._given()[..., at], other._untouched)
        other._assign(values, True)
        return other

    def _positions(self, parameterisation: Parameterisation) -> list[int]:
        """Where this model's values hold the parameters of another declaration."""
        position = {name: k for k, name in enumerate(self._parameterisation.names)}
        return [position[name] for name in parameterisation.names]

    def matrices(self) -> dict[str, Tensor]:
        """The current matrices by name, fixed entries included.

        One that follows covariates has a row for each step, and is left out until there are some.
        """
        return self._local_parameterisation.matrices(self._values())

    def parameter_values(self) -> dict[str, Tensor]:
        """The current value of each parameter, by its own name or its place, as in a summary."""
        parameterisation, values = self._parameterisation, self._values()
        return {parameterisation.names[k]: values[..., k] for k in parameterisation.reading_order}

    @cpu_by_default
    def set_parameters(self, values: Mapping[str, float | Tensor]) -> None:
        """Give some parameters values, which are checked against the declaration.

        Args:
            values: a number for each name, or a tensor for a batch of models.

        Raises:
            ModelError: for a name that is no parameter, or a value that breaks a constraint.
        """
        current = self._values().detach().cpu().double()
        found, given = with_named(self._parameterisation, current, values)
        self._assign(found, True)
        self._declared_init = self._declared_init | given.to(self._declared_init.device)

    def module_of(self, matrix: str) -> torch.nn.Module:
        """A copy of the module that a matrix was declared with, at this model's weights.

        Args:
            matrix: its name, such as `"Q"`.

        Raises:
            ModelError: if that matrix is no module, or this is the model of a batch.
        """
        function = getattr(self._parameterisation.declared.get(matrix), "function", None)
        if function is None or not isinstance(function.function, torch.nn.Module):
            raise ModelError(f"{matrix!s:.40} is not declared by a `torch.nn.Module`.")
        if self._own_batch:
            raise ModelError("This model holds a batch of weights: see `parameter_values`.")
        at = [self._parameterisation.names.index(name) for name in function.init]
        return function.with_weights(self._values().detach()[at])

    def __getattr__(self, name: str) -> Any:
        if name == "_like" and name in self._buffers:  # read many times in every call
            return self._buffers[name]
        if name in MATRICES and name in (matrices := self.matrices()):
            return matrices[name]
        if name in MATRICES and (needed := self._parameterisation.declared[name].covariates):
            raise ModelError(
                f"{name} follows the covariate `{needed[0]}`, so it has no value without data. "
                "Read it from a fit's `model` or `params`, or see `parameter_values()`."
            )
        if name in self.__dict__.get("_pyro_params", ()) and (group := self._group(name)):
            return self._pieces([group])[0]
        return super().__getattr__(name)

    @cpu_by_default
    def __setattr__(self, name: str, value: Any) -> None:
        if name in MATRICES:
            if am_i_wrapped() and getattr(value, "requires_grad", False):
                warn(
                    f"Assigning to {name} copies its numbers, so no gradient reaches what it was "
                    f"computed from. In a Pyro program, use `model.marginal(y, {name}=...)`.",
                    RuntimeWarning,
                )
            target = read_matrix(self._parameterisation, name, value, f"the value for {name}")
            check_matrix(name, value, self._names)
            current = self._values().detach().cpu().double()
            self._assign(
                match(self._parameterisation, {name: target}, current, "the value for ")[0], True
            )
            self._assigned = {**self._assigned, name: value.copy() if is_pandas(value) else None}
        elif isinstance(value, Tensor) and (group := self._group(name)):
            values = self._values().detach().clone()
            values[..., group.at] = value
            self._assign(values, True)
        else:
            super().__setattr__(name, value)

    def _group(self, key: str) -> Group | None:
        return next((group for group in self._parameterisation.groups if _key(group) == key), None)

    @property
    def _local_parameterisation(self) -> Parameterisation:
        """The parameterisation, in this model's dtype and on its device."""
        like = self._like
        return self._parameterisation.to(like.dtype, like.device)

    @property
    def _own_batch(self) -> tuple[int, ...]:
        """The batch shape of the parameters, as in the model of a batch's fit."""
        # A trace would record the shapes.
        groups = () if torch.jit.is_tracing() else self._parameterisation.groups
        shapes = (self._coordinates(group).shape[:-1] for group in groups)
        return max(shapes, key=len, default=self._placed_batch)

    def _coordinates(self, group: Group) -> Any:
        return self._parameters[f"{_key(group)}_unconstrained"]

    def _values(self) -> Tensor:
        """All parameters, (..., size), in the parameterisation's order."""
        return self._joined(self._pieces(self._parameterisation.groups))

    @pyro_method
    def _tracked_values(self) -> Tensor:
        """`_values`, read as `pyro.param` statements."""
        return self._values()

    def _joined(self, pieces: list[Tensor]) -> Tensor:
        """The values of all groups as one vector."""
        if not pieces:
            return self._like.new_empty(*self._own_batch, 0)
        if any(untracked(piece) is not piece for piece in pieces):
            return track_provenance(self._joined([*map(untracked, pieces)]), get_provenance(pieces))
        if any(piece.shape[:-1] != pieces[0].shape[:-1] for piece in pieces[1:]):
            batch = torch.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
            pieces = [piece.expand(*batch, -1) for piece in pieces]
        values = torch.cat(pieces, -1)
        constraints = self._parameterisation.constraints
        # Other covariates must not move the values.
        return (
            self._within_constraints(values)
            if constraints and not constraints.follow_covariates
            else values
        )

    @cpu_by_default
    def _within_constraints(self, values: Tensor) -> Tensor:
        """An optimiser that moves the Pyro parameters knows their boxes but not the constraints."""
        flat = values.detach().reshape(-1, values.shape[-1])
        constraints = self._parameterisation.to(torch.float64, flat.device).constraints
        if constraints.hold(flat.double()).all():
            return values
        inside = constraints.retract(flat.double(), torch.ones_like(flat).double())[0]
        return values + (inside.to(flat) - flat).reshape(values.shape)

    def _pieces(self, groups: list[Group]) -> list[Tensor]:
        """The values of these groups. Within a call, each is a `pyro.param` statement."""
        if not (groups and self._pyro_context.active):
            return [transform_to(group.domain)(self._coordinates(group)) for group in groups]
        self._meet_store()
        # A plate would take any batch for its own, though it may be that of Pyro's particles.
        subsampling = any(p.size < p.full_size for p in plates_around(self._site("y")).values())
        return [self._statement(group, 1 if subsampling else None) for group in groups]

    def _statement(self, group: Group, event_dim: int | None) -> Tensor:
        name, coordinates = f"{self._registration.prefix}.{_key(group)}", self._coordinates(group)
        value = transform_to(group.domain)(coordinates)
        value.unconstrained = weakref.ref(coordinates)
        statement: Any = effectful(lambda *_, **__: value, type="param")
        found = statement(name, constraint=group.domain, event_dim=event_dim, name=name)
        if found is not value and found.shape[-1:] != value.shape[-1:]:
            raise ModelError(
                f"`{name}` is given the shape {tuple(found.shape)}, but must be "
                f"(..., {value.shape[-1]})."
            )
        return found if found is value else found.to(value)

    def _site(self, name: str) -> str:
        return f"{self.name}.{name}" if self.name else name

    def _meet_store(self) -> None:
        """Take what the user has loaded into Pyro's store, and put the parameters there."""
        groups, registration = self._parameterisation.groups, self._registration
        if not groups:
            return
        registration.settle(self.name, self._pyro_name, [*map(_key, groups)])
        # `torch.func.functional_call` lends a model tensors that are not its parameters.
        lent = not all(isinstance(self._coordinates(g), torch.nn.Parameter) for g in groups)
        if lent or pyro.settings.get("module_local_params"):
            return
        loaded = {}
        for group in groups:
            if (entry := registration.loaded(_key(group))) is not None:
                loaded[_key(group)] = _restored(
                    f"{registration.prefix}.{_key(group)}", group, *entry
                )
        if loaded:
            self._reshape_for(loaded)
            for key, coordinates in loaded.items():
                self._parameters[f"{key}_unconstrained"].data.copy_(coordinates)  # type: ignore[union-attr]
        registration.publish({_key(g): (self._coordinates(g), g.domain) for g in groups})

    def _reshape_for(self, coordinates: Mapping[str, Tensor]) -> None:
        """Give the parameters the batch shape of some that are about to be loaded, by key."""
        shapes = [x.shape[:-1] for x in coordinates.values()]
        if len(coordinates) < len(self._parameterisation.groups):
            shapes.append(torch.Size(self._own_batch))
        self.__dict__["_placed_batch"] = batch = max(shapes, key=len)
        for group in self._parameterisation.groups:
            parameter = self._coordinates(group)
            if parameter.shape[:-1] != batch:
                kept = parameter.data
                kept = kept.new_zeros(kept.shape[-1]) if _key(group) in coordinates else kept
                parameter.data, parameter.grad = kept.expand(*batch, -1).clone(), None

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        """As torch's, but the model takes on the batch shape of what it loads."""
        sizes = {_key(g): self._coordinates(g).shape[-1:] for g in self._parameterisation.groups}
        found = {key: state.get(f"{prefix}{key}_unconstrained") for key in sizes}
        tensors = {key: x for key, x in found.items() if isinstance(x, Tensor)}
        alike = len({x.shape[:-1] for x in tensors.values()}) == 1
        if alike and all(x.shape[-1:] == sizes[key] for key, x in tensors.items()):
            self._reshape_for(tensors)
        super()._load_from_state_dict(state, prefix, *arguments)

    def _assign(self, values: Tensor, check: bool = False) -> None:
        """Set all parameters in place."""
        if check:
            check_values(self._parameterisation, values.cpu().double())
        self._place(self._parameterisation.coordinates(values.detach()))

    def _place(self, coordinates: Tensor) -> None:
        """Set all parameters from their coordinates; see `domains`."""
        coordinates = coordinates.to(self._like)
        for group in self._parameterisation.groups:
            parameter = self._coordinates(group)
            parameter.data, parameter.grad = coordinates[..., group.at].clone(), None
        self.__dict__["_placed_batch"] = coordinates.shape[:-1]

    def _with_values(self, values: Tensor) -> Self:
        """A copy of this model at `values`, which may have batch dimensions."""
        # A module's many empty tables of hooks would take half the time of the copy.
        empty = {
            id(x): x.copy() for x in vars(self).values() if isinstance(x, dict | set) and not x
        }
        other = copy.deepcopy(self, empty)
        other._pyro_context = type(self._pyro_context)()
        other._allow_local_params()
        other._assign(values)
        return other

    def _restart(self, values: Tensor, given: Tensor) -> None:
        """Hold `values`, of which only those marked `given` count as a start."""
        self._assign(values)
        self._untouched, self._declared_init = self._values().detach(), given

    def _given(self) -> Tensor:
        """The mask of the parameters that hold a user's or a fit's value, and no placeholder."""
        moved = ~torch.isclose(self._values().detach(), self._untouched, rtol=1e-6, atol=0)
        return moved | self._declared_init.to(moved.device)

    def _allow_local_params(self) -> None:
        """Pyro makes this state only if `module_local_params` is on, and needs it once it is."""
        vars(self._pyro_context).setdefault("param_state", {"params": {}, "constraints": {}})


def _key(group: Group) -> str:
    return f"{group.name}_free"


def _restored(name: str, group: Group, values: Tensor, unconstrained: Tensor) -> Tensor:
    """The coordinates for an entry of the store. They are its own if its constraint is alike."""
    domain, size = group.domain, len(group.domain.lower)
    if values.shape[-1:] != (size,) or not domain.check(values).all():
        cause = "breaks the model's constraints"
        if values.shape[-1:] != (size,):
            cause = f"has shape {tuple(values.shape)}, where the model needs (..., {size})"
        raise ModelError(
            f"`{name}` in Pyro's parameter store {cause}. Declare the model as it was when the "
            "store was saved, or give it another `name`."
        )
    alike = unconstrained.shape == values.shape and transform_to(domain)(unconstrained).equal(
        values
    )
    return unconstrained if alike else domain.coordinates(values)
