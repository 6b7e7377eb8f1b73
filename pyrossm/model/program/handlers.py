"""What the Pyro effect handlers around a call will do to the model's sites."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from pyro.contrib.autoname.scoping import ScopeMessenger
from pyro.distributions import Delta
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.lift_messenger import LiftMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.substitute_messenger import SubstituteMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.trace_struct import Trace

from pyrossm.model.spec.literals import as_array

_Handler = TypeVar("_Handler", bound=Messenger)

GIVING: Any = (ConditionMessenger, DoMessenger)


def reaching(site: str, kind: type[_Handler]) -> Iterator[_Handler]:
    """The handlers of this kind that no `block` keeps from a sample site, innermost first."""
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, kind):
            yield handler
        elif isinstance(handler, BlockMessenger) and handler.hide_fn(_message(site)):
            return


def _message(site: str) -> Any:
    """What a `block` may ask of a site, in order to decide on it."""
    value = torch.zeros(())
    rest = {"args": (), "kwargs": {}, "infer": {}, "cond_indep_stack": (), "scale": 1, "mask": None}
    return dict(rest, type="sample", name=site, fn=Delta(value), value=value, is_observed=True)


def _prefix(handler: Messenger) -> str:
    """What the `scope`s between a handler and the model put before the name of a site."""
    inside = _PYRO_STACK[_PYRO_STACK.index(handler) + 1 :]
    return "".join(f"{h.prefix}/" for h in inside if isinstance(h, ScopeMessenger))


def sites_of(handler: Any) -> Collection[str]:
    """The sites, as the model names them, for which a `condition` or a `do` holds a value."""
    names = handler.data.nodes if isinstance(handler.data, Trace) else handler.data
    prefix = _prefix(handler)
    return {x.removeprefix(prefix) for x in names if x.startswith(prefix)} if prefix else names


def given_value(site: str) -> Any:
    """What a site gets: the value of the innermost `do`, or else of the outermost `condition`."""
    giving = [handler for handler in reaching(site, GIVING) if site in sites_of(handler)]
    handler = next((x for x in giving if isinstance(x, DoMessenger)), giving[-1])
    data, name = handler.data, _prefix(handler) + site
    return data.nodes[name]["value"] if isinstance(data, Trace) else data[name]


@contextmanager
def as_tensor(site: str) -> Iterator[None]:
    """Let a site's given value be a number or an array. Pyro would round or refuse it."""
    mappings = {h: h.data for h in _PYRO_STACK if isinstance(h, GIVING)}
    try:
        for handler, data in mappings.items():
            name = _prefix(handler) + site
            value = None if isinstance(data, Trace) else data.get(name)
            if not isinstance(value, torch.Tensor) and (array := as_array(value)) is not None:
                handler.data = {**data, name: array}
        yield
    finally:
        for handler, data in mappings.items():
            handler.data = data


def given_sites(kind: Any = GIVING) -> set[str]:
    """The names for which any `condition` or `do`, or any of one `kind`, holds a value."""
    return {name for h in _PYRO_STACK if isinstance(h, kind) for name in sites_of(h)}


def traces() -> list[Trace]:
    """The traces that are being recorded."""
    return [handler.trace for handler in _PYRO_STACK if isinstance(handler, TraceMessenger)]


def is_traced(site: str) -> bool:
    """Whether a trace that is being recorded has this site already."""
    recording = (h for h in _PYRO_STACK if isinstance(h, TraceMessenger))
    return any(_prefix(handler) + site in handler.trace for handler in recording)


def overrides_values() -> bool:
    """Whether a handler can give entries values that no constraint or prior has checked."""
    return any(
        isinstance(h, DoMessenger | LiftMessenger | SubstituteMessenger) for h in _PYRO_STACK
    )
