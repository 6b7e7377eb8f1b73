"""A layout's parameters, held as constrained Pyro parameters that no other module shares."""

import copy
import itertools
import weakref
from typing import Any, Self

import pyro
import torch
from pyro.nn import PyroModule, PyroParam, pyro_method
from torch import Tensor

from pyrossm.model.feasibility import check_values, initial_values, match, read_matrix
from pyrossm.model.layout import Layout
from pyrossm.model.literals import MATRICES

_SERIAL = itertools.count()


class Parameters(PyroModule):
    """The state of a model. Each matrix reads as an attribute, and assigning to one is checked."""

    name: str
    _master: Layout  # in float64 on the CPU
    _own_batch: tuple[int, ...] = ()

    def _create_parameters(self, device: torch.device, dtype: torch.dtype) -> None:
        values, self._declared_init = initial_values(self._master)
        self.register_buffer("_like", torch.empty(0, dtype=torch.float64), persistent=False)
        for group in self._master.groups:
            parameter = PyroParam(values[group.at].detach(), group.domain, event_dim=1)
            setattr(self, f"{group.name}_free", parameter)
        self.register_buffer("_untouched", self._values().detach(), persistent=False)
        self._take_own_name()
        self.to(device, dtype)

    def matrices(self) -> dict[str, Tensor]:
        """The current matrices by name, fixed entries included."""
        return self._layout.matrices(self._values())

    def __getattr__(self, name: str) -> Any:
        if name in MATRICES and name in (matrices := self.matrices()):
            return matrices[name]
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in MATRICES:
            target = read_matrix(self._master, name, value, f"the value for {name}")
            current = self._values().detach().cpu().double()
            self._assign(match(self._master, {name: target}, current, "the value for ")[0], True)
        elif name in self.__dict__.get("_pyro_params", ()) and isinstance(value, Tensor):
            group = next(g for g in self._master.groups if f"{g.name}_free" == name)
            values = self._values().detach().clone()
            values[..., group.at] = value
            self._assign(values, True)
        else:
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._take_own_name()

    @property
    def _layout(self) -> Layout:
        """The layout, in this model's dtype and on its device."""
        like = self._like
        return self._master.to(like.dtype, like.device)

    def _values(self) -> Tensor:
        """All parameters, (..., size), in the layout's order."""
        parts = [self._read(group.name, group.domain) for group in self._master.groups]
        if not parts:
            return self._like.new_empty(*self._own_batch, 0)
        values = torch.cat(parts, -1)
        if self._master.walls:
            # An optimiser that moves the Pyro parameters knows their boxes but not the walls.
            flat = values.detach().reshape(-1, values.shape[-1])
            walls = self._master.to(torch.float64, flat.device).walls
            if not walls.hold(flat.double()).all():
                inside = walls.retract(flat.double(), torch.ones_like(flat).double())[0]
                values = values + (inside.to(flat) - flat).reshape(values.shape)
        return values

    def _read(self, name: str, domain: Any) -> Tensor:
        """One group's values. Outside a Pyro call, PyroModule's look-up is only a slow detour."""
        coordinates = self._parameters.get(f"{name}_free_unconstrained")
        if coordinates is None or self._pyro_context.active:
            return getattr(self, f"{name}_free")
        return torch.distributions.transform_to(domain)(coordinates)

    def _assign(self, values: Tensor, check: bool = False) -> None:
        """Set all parameters in place."""
        if check:
            check_values(self._master, values.cpu().double())
        self._place(self._master.coordinates(values.detach()))

    def _place(self, coordinates: Tensor) -> None:
        """Set all parameters from their coordinates; see `domains`."""
        coordinates = coordinates.to(self._like)
        for group in self._master.groups:
            parameter = self.get_parameter(f"{group.name}_free_unconstrained")
            parameter.data, parameter.grad = coordinates[..., group.at].clone(), None
        self.__dict__["_own_batch"] = coordinates.shape[:-1]

    def _with_values(self, values: Tensor) -> Self:
        """A copy of this model at `values`, which may have batch dimensions."""
        other = copy.deepcopy(self)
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

    @pyro_method
    def _tracked_values(self) -> Tensor:
        """`_values`, read as `pyro.param` statements."""
        return self._values()

    def _take_own_name(self) -> None:
        """Pyro shares parameters between modules of one name, so no two models may have one."""
        self._pyro_name = f"{self.name or 'ssm'}_{next(_SERIAL)}"
        self._allow_local_params()
        names = [f"{self._pyro_name}.{key}" for key in self._pyro_params]
        weakref.finalize(self, _forget, names).atexit = False

    def _allow_local_params(self) -> None:
        """Pyro makes this state only if `module_local_params` is on, and needs it once it is."""
        vars(self._pyro_context).setdefault("param_state", {"params": {}, "constraints": {}})


def _forget(names: list[str]) -> None:
    store = pyro.get_param_store()
    for name in names:
        if name in store:
            del store[name]
