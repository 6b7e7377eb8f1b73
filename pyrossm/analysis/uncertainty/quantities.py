"""Users' functions of the parameters, evaluated at many points at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import ConfigError, suggest
from pyrossm.inference.by_name import ByName
from pyrossm.inference.result import Estimate
from pyrossm.kalman.types import MATRICES
from pyrossm.model.parameterisation.interface import Parameterisation

Function = Callable[[dict[str, Tensor]], Any] | str
"""From matrices laid out like one fit's `params` to numbers; or the name of a parameter."""

Quantity = Callable[[Tensor], Tensor]
"""From values (points, *batch, size) to results (points, *batch, ...)."""


def position(parameterisation: Parameterisation, name: Any) -> int:
    """Where a parameter is among the values. An entry that is just one parameter names it too."""
    if not parameterisation.size:
        raise ConfigError("This model has no estimated parameter.")
    if isinstance(name, str):
        if name in parameterisation.names:
            return parameterisation.names.index(name)
        own = parameterisation.sole_parameter(name) if name in parameterisation.estimated else None
        if own is not None:
            return own
    names = [parameterisation.names[k] for k in parameterisation.reading_order]
    raise ConfigError(f"This model has no parameter `{name}`. {suggest(name, names)}")


def quantity(
    parameterisation: Parameterisation,
    function: Function,
    fit: Estimate,
    names: tuple[str, ...] = MATRICES,
) -> Quantity:
    """A function that is given only the matrices with these `names`."""
    if isinstance(function, str):
        k = position(parameterisation, function)
        return lambda values: values[..., k]
    if not callable(function):
        raise ConfigError(
            f"`function` is {function!r:.40}: give a parameter's name, or a function of a "
            'dictionary like `fit.params`, such as lambda p: p["Q"].sqrt().'
        )
    numbers = sum(
        int(np.prod(d.shape)) * (parameterisation.steps or 1 if d.time_varying else 1)
        for name, d in parameterisation.declared.items()
        if name in names
    )

    def evaluate(values: Tensor) -> Tensor:
        each = (
            4 * numbers * values.shape[1:-1].numel() * int(np.prod(parameterisation.matrix_batch))
        )
        found = [
            _apply(
                function, matrices(parameterisation, x, fit.pool, names), parameterisation.names, x
            )
            for x in fit._resources.pieces(values, each)
        ]
        return torch.cat(found).to(values.device)

    return evaluate


def matrices(
    parameterisation: Parameterisation,
    values: Tensor,
    pool: bool,
    names: tuple[str, ...] = MATRICES,
) -> dict[str, Tensor]:
    """Like `params` for each of `values`: pooled series' known matrices keep their dimensions."""
    room = (1,) * len(parameterisation.matrix_batch) if pool else ()
    return parameterisation.matrices(
        values.reshape(*values.shape[:-1], *room, parameterisation.size), names
    )


def _apply(
    function: Callable[..., Any], params: dict[str, Tensor], names: list[str], values: Tensor
) -> Tensor:
    lead, values = values.shape[:-1], values.flatten(0, -2)
    flat = {name: x.flatten(0, len(lead) - 1) for name, x in params.items()}

    def one(member: dict[str, Tensor], own: Tensor) -> Tensor:
        result = function(ByName(member, names, own))
        try:
            return _as_tensor(result)
        except (TypeError, ValueError) as error:
            raise ConfigError(
                f"`function` returned {result!r:.40}: it must return a number or a tensor."
            ) from error

    try:
        found = torch.vmap(one)(flat, values)
    except RuntimeError:
        # It branches on values or leaves torch. A real fault is raised again by the loop.
        members = [({k: x[i] for k, x in flat.items()}, own) for i, own in enumerate(values)]
        found = _in_turn(one, members)
    return found.reshape((*lead, *found.shape[1:]))


def _in_turn(function: Callable[..., Tensor], members: list[Any]) -> Tensor:
    """NaN outside the function's domain, as `math.log` of a negative draw is; unless all are."""
    found: list[Tensor | Exception] = []
    for member in members:
        try:
            found.append(function(*member))
        except (ArithmeticError, ValueError, torch.linalg.LinAlgError) as error:
            found.append(error)
    like = next((x for x in found if isinstance(x, Tensor)), found[0])
    if isinstance(like, Exception):
        raise like
    return torch.stack([x if isinstance(x, Tensor) else like * torch.nan for x in found])


def _as_tensor(result: Any) -> Tensor:
    if isinstance(result, list | tuple) and result:
        return torch.stack([_as_tensor(item) for item in result])
    if isinstance(result, Tensor) and result.is_complex():
        raise TypeError("complex")
    return (
        result.double()
        if isinstance(result, Tensor)
        else torch.as_tensor(result, dtype=torch.float64)
    )
