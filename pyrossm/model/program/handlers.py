"""What the Pyro effect handlers around a call will do to the model's sites."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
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


def sites_of(handler: Any) -> Collection[str]:
    """The names for which a `condition` or a `do` holds a value."""
    return handler.data.nodes if isinstance(handler.data, Trace) else handler.data


def given_value(site: str) -> Any:
    """What a site gets: the value of the innermost `do`, or else of the outermost `condition`."""
    giving = [handler for handler in reaching(site, GIVING) if site in sites_of(handler)]
    data = next((x for x in giving if isinstance(x, DoMessenger)), giving[-1]).data
    return data.nodes[site]["value"] if isinstance(data, Trace) else data[site]


@contextmanager
def as_tensor(site: str) -> Iterator[None]:
    """Let a site's given value be a number or an array. Pyro would round or refuse it."""
    mappings = {h: h.data for h in _PYRO_STACK if isinstance(h, GIVING)}
    try:
        for handler, data in mappings.items():
            value = None if isinstance(data, Trace) else data.get(site)
            if not isinstance(value, torch.Tensor) and (array := as_array(value)) is not None:
                handler.data = {**data, site: array}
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


def overrides_values() -> bool:
    """Whether a handler can give entries values that no constraint or prior has checked."""
    return any(
        isinstance(h, DoMessenger | LiftMessenger | SubstituteMessenger) for h in _PYRO_STACK
    )
