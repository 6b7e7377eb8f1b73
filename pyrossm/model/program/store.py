"""A model's entries in Pyro's global parameter store.

Pyro's own modules share the tensors of equal names, so that one model would change another. Here
a model always keeps its own tensors, and the store is told of them:

- An entry that no model put there was loaded or assigned by the user. The model copies its values.
- An entry of another model is never read. The name passes to the model declared later, and the
  other one goes on under the next free number: `name_1`, `name_2` and so on.
"""

import itertools
import re
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro
from torch import Tensor
from torch.distributions.constraints import Constraint
from torch.utils.weak import WeakIdKeyDictionary

from pyrossm.model.program.handlers import traces

_SERIAL = itertools.count()


class _Claim(NamedTuple):
    owner: "weakref.ref[Registration]"
    # The store makes a new one of these when it is cleared. A tensor that is found with another was
    # put back by `set_state`, and counts as loaded.
    constraints: dict[str, Constraint]


_CLAIMS = WeakIdKeyDictionary()  # by the tensor in the store


class Registration:
    """One model's place in the store. A deep copy has its own, and a shallow one shares it.

    Args:
        declared: for a copy, the serial number of the model that was declared.
    """

    def __init__(self, declared: int | None = None) -> None:
        self.serial = next(_SERIAL)
        self.declared = self.serial if declared is None else declared
        self.stem = self.prefix = ""
        # A copy, such as a fit's model, is newer than whatever has been loaded so far.
        held = () if declared is None else pyro.get_param_store()._params.values()
        self._outdated = WeakIdKeyDictionary(dict.fromkeys(held))

    def __reduce__(self) -> tuple[Any, ...]:
        return Registration, (self.declared,)

    def settle(self, name: str, path: str, keys: list[str]) -> None:
        """Choose the `prefix` of the entries `keys`.

        Args:
            name: the model's, if it has one. Its sample sites have this prefix, so no entry may.
            path: the name by which a PyroModule holds the model, if one does.
        """
        stem = path or name or f"ssm_{self.serial}"
        if stem != self.stem and not (path or name):
            # Nothing can ask for these again once the model is gone.
            weakref.finalize(
                self, _forget_orphans, [f"{stem}.{key}" for key in keys]
            ).atexit = False
        kept = stem == self.stem and f"{self.prefix}.{keys[0]}" in pyro.get_param_store()
        first = [self.prefix] * kept + [self._first(name, keys[0]) if stem == name else stem]
        choices = itertools.chain(first, (f"{stem}_{k}" for k in itertools.count(1)))
        self.stem = stem
        self.prefix = next(x for x in choices if all(self._may_take(f"{x}.{key}") for key in keys))

    def _first(self, name: str, key: str) -> str:
        """`name_0`, unless the store was saved when one count numbered the models of all names."""
        held, form = pyro.get_param_store()._params, re.compile(rf"{re.escape(name)}_(\d+)\.{key}")
        if f"{name}_0.{key}" in held:
            return f"{name}_0"
        numbers = [int(m[1]) for k, x in held.items() if (m := form.fullmatch(k)) and not _claim(x)]
        return f"{name}_{self.serial if self.serial in numbers else min(numbers, default=0)}"

    def _may_take(self, name: str) -> bool:
        tensor = pyro.get_param_store()._params.get(name)
        if tensor is None:
            return True
        if (claim := _claim(tensor)) is None:
            return tensor not in self._outdated
        owner = claim.owner()
        if owner is None or owner is self:
            return True
        return owner.declared < self.declared and not any(name in trace for trace in traces())

    def loaded(self, key: str) -> tuple[Tensor, Tensor] | None:
        """The value and the unconstrained tensor of an entry, if the user put it in the store."""
        store, name = pyro.get_param_store(), f"{self.prefix}.{key}"
        tensor = store._params.get(name)
        return None if tensor is None or _claim(tensor) else (store[name].detach(), tensor.detach())

    def publish(self, entries: Mapping[str, tuple[Tensor, Constraint]]) -> None:
        """Put the model's own unconstrained tensors in the store, with their constraints."""
        store = pyro.get_param_store()
        for key, (tensor, constraint) in entries.items():
            name = f"{self.prefix}.{key}"
            if store._params.get(name) is not tensor or _claim(tensor) is None:
                _forget(name)
                store.set_state({"params": {name: tensor}, "constraints": {name: constraint}})
                _CLAIMS[tensor] = _Claim(weakref.ref(self), store._constraints)


@contextmanager
def empty_store() -> Iterator[None]:
    """Like the store's own `scope`, but the entries that come back do not count as loaded."""
    store = pyro.get_param_store()
    before = dict(vars(store))
    store.clear()
    try:
        yield
    finally:
        vars(store).update(before)


def _claim(tensor: Tensor) -> _Claim | None:
    claim = _CLAIMS.get(tensor)
    return claim if claim and claim.constraints is pyro.get_param_store()._constraints else None


def _forget(name: str) -> None:
    """Unlike `del`, this allows for a tensor that `pyro.module` has given a second name."""
    store = pyro.get_param_store()
    if (tensor := store._params.pop(name, None)) is not None:
        store._param_to_name.pop(tensor, None)
        store._constraints.pop(name, None)


def _forget_orphans(names: list[str]) -> None:
    for name in names:
        tensor = pyro.get_param_store()._params.get(name)
        if tensor is not None and tensor in _CLAIMS and _CLAIMS[tensor].owner() is None:
            _forget(name)
