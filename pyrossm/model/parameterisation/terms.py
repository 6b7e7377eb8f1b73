"""The computed terms of one matrix, with their derivatives in the parameters.

`Formulas` evaluates expressions, and `FunctionResults` a user's function. Both take the values
(..., size) and the covariates (..., t, covariates), whose leading dimensions broadcast.

Expressions of one shape, such as the loadings of a yield curve, are evaluated together as a vector.
Their derivatives come from truncated Taylor series, the forward mode of Griewank and Walther
(2008), chapter 13, which needs no graph and gives the second derivatives in the same sweep.
"""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.func import jacfwd, jacrev, jvp, vmap

from pyrossm.kalman.linalg import safe_sqrt
from pyrossm.model.spec.declaration import Declared
from pyrossm.model.spec.expressions import CONSTANT, Formula, Linear


class Computed(Protocol):
    """Derivative k is that of `term[k]` in `parameter[k]`."""

    term: np.ndarray
    parameter: np.ndarray

    def values(self, values: Tensor, covariates: Tensor) -> Tensor:
        """(..., t, terms), differentiable."""

    def derivatives(self, values: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the unmixed second derivatives, each (..., t, derivatives)."""


# ---- expressions


class Jet(NamedTuple):
    """A number (..., 1) with its first and second derivatives (..., names) in each name."""

    value: Tensor
    first: Tensor
    second: Tensor

    def through(self, value: Tensor, slope: Tensor, curvature: Tensor) -> "Jet":
        """The chain rule, for a function with these derivatives here."""
        second = slope * self.second + curvature * self.first.square()
        return Jet(value, slope * self.first, second)


Number = Tensor | Jet


def _logistic(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    slope = y * (-x).sigmoid()
    return slope, slope * (1 - 2 * y)


# Each function, and its two derivatives given its argument x and its value y.
_FUNCTIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor], Any]]] = {
    "exp": (torch.exp, lambda x, y: (y, y)),
    "log": (torch.log, lambda x, y: (1 / x, -1 / x.square())),
    "sqrt": (safe_sqrt, lambda x, y: (0.5 / y, -0.25 / (x * y))),
    "sin": (torch.sin, lambda x, y: (x.cos(), -y)),
    "cos": (torch.cos, lambda x, y: (-x.sin(), -y)),
    "tanh": (torch.tanh, lambda x, y: (1 / x.cosh().square(), -2 * y / x.cosh().square())),
    "logistic": (torch.sigmoid, _logistic),
}


def _call(name: str, x: Number) -> Number:
    function, derivatives = _FUNCTIONS[name]
    if not isinstance(x, Jet):
        return function(x)
    y = function(x.value)
    return x.through(y, *derivatives(x.value, y))


def _add(a: Any, b: Any) -> Number:
    a, b = (a, b) if isinstance(a, Jet) else (b, a)
    if not isinstance(a, Jet):
        return a + b
    return Jet(*map(operator.add, a, b)) if isinstance(b, Jet) else a._replace(value=a.value + b)


def _multiply(a: Any, b: Any) -> Number:
    a, b = (a, b) if isinstance(a, Jet) else (b, a)
    if not isinstance(a, Jet):
        return a * b
    if not isinstance(b, Jet):
        return Jet(*(part * b for part in a))
    second = a.second * b.value + 2 * a.first * b.first + a.value * b.second
    return Jet(a.value * b.value, a.first * b.value + a.value * b.first, second)


def _divide(a: Number, b: Number) -> Number:
    if isinstance(b, Jet):
        y = 1 / b.value
        return _multiply(a, b.through(y, -y.square(), 2 * y**3))
    return _multiply(a, 1 / b) if isinstance(a, Jet) else a / b


def _power(a: Number, b: Number) -> Number:
    x, k = (z.value if isinstance(z, Jet) else z for z in (a, b))
    # Where a covariate makes the base zero, autograd would multiply an infinite slope by zero.
    steep = (x == 0) & (k < 1)
    y = torch.where(steep, 0 ** k.detach(), torch.where(steep, 1, x) ** k)
    if isinstance(b, Jet):
        exponent: Any = _multiply(b, _call("log", a))
        return exponent.through(y, y, y)
    return a.through(y, k * x ** (k - 1), k * (k - 1) * x ** (k - 2)) if isinstance(a, Jet) else y


_OPERATIONS = {"*": _multiply, "/": _divide, "**": _power, "+": _add}

Shape = tuple[Any, ...]
"""An expression without its names and numbers: (operation, *operands), or a leaf (kind, slot)."""


class _Leaves(NamedTuple):
    """What one expression has in the slots of its shape."""

    parameters: list[int]
    covariates: list[int]
    numbers: list[float]


class Formulas:
    """The terms of a matrix that is written in expressions, plain names among them."""

    def __init__(
        self, declared: Declared, parameters: Mapping[str, int], covariates: tuple[str, ...]
    ) -> None:
        self._parameters, self._covariates = parameters, covariates
        alike: dict[Shape, dict[int, _Leaves]] = {}
        for k, term in enumerate(declared.pattern.names):
            leaves = _Leaves([], [], [])
            alike.setdefault(self._shape(term, leaves), {})[k] = leaves
        self._groups: list[tuple[Any, ...]] = [
            (
                shape,
                *(
                    np.array(slots).reshape(len(own), -1).T
                    for slots in zip(*own.values(), strict=True)
                ),
            )
            for shape, own in alike.items()
        ]
        self._order = np.argsort([k for own in alike.values() for k in own])
        pairs = [(k, j) for own in alike.values() for k, x in own.items() for j in x.parameters]
        self.term, self.parameter = np.array(pairs, int).reshape(-1, 2).T

    def _shape(self, term: str, leaves: _Leaves) -> Shape:
        if isinstance(term, Formula):
            return (term.operation, *(self._sum(form, leaves) for form in term.operands))
        kind = "covariates" if term in self._covariates else "parameters"
        at = self._covariates.index(term) if kind == "covariates" else self._parameters[term]
        slots = getattr(leaves, kind)
        slots += [at] * (at not in slots)
        return kind, slots.index(at)

    def _sum(self, form: Linear, leaves: _Leaves) -> Shape:
        parts = []
        for term, weight in form.items():
            factors = [] if term == CONSTANT else [self._shape(term, leaves)]
            if weight != 1 or not factors:
                factors.append(("numbers", len(leaves.numbers)))
                leaves.numbers.append(weight)
            parts.append(("*", *factors))
        return ("+", *parts)

    def _each(self, values: Tensor, covariates: Tensor, jets: bool) -> list[Number]:
        """The result of each group, (..., t or 1, its terms, 1)."""
        found = []
        for shape, parameters, columns, numbers in self._groups:
            at = torch.from_numpy(parameters.astype(int).ravel()).to(values.device)
            slots = values.index_select(-1, at).view(*values.shape[:-1], 1, *parameters.shape, 1)
            own: list[Number] = list(slots.unbind(-3))
            if jets:
                unit = torch.eye(len(own), dtype=values.dtype, device=values.device)
                own = [Jet(x, e, 0 * e) for x, e in zip(own, unit, strict=True)]  # type: ignore[arg-type]
            leaves = {
                "parameters": own,
                "covariates": [covariates[..., at, None] for at in columns.tolist()],
                "numbers": values.new_tensor(numbers[..., None]) if len(numbers) else (),
            }
            found.append(_evaluate(shape, leaves))
        return found

    def values(self, values: Tensor, covariates: Tensor) -> Tensor:
        found: list[Any] = self._each(values, covariates, False)
        whole = _joined([x[..., 0] for x in found])
        return (
            whole
            if len(found) == 1
            else whole.index_select(-1, torch.from_numpy(self._order).to(whole.device))
        )

    def derivatives(self, values: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        jets = [x for x in self._each(values, covariates, True) if isinstance(x, Jet)]
        parts = [torch.broadcast_tensors(*jet)[1:] for jet in jets]
        first, second = (_joined([x.flatten(-2) for x in xs]) for xs in zip(*parts, strict=True))
        # NaN is an infinite slope times a zero one, as in sqrt(q*x) where x is zero.
        return first.nan_to_num(0, math.inf, -math.inf), second.nan_to_num(0, 0, 0)


def _evaluate(shape: Shape, leaves: Mapping[str, Any]) -> Number:
    operation, *operands = shape
    if operation in leaves:
        return leaves[operation][operands[0]]
    found = [_evaluate(operand, leaves) for operand in operands]
    if operation in _FUNCTIONS:
        return _call(operation, found[0])
    return reduce(_OPERATIONS[operation], found)


def _joined(parts: list[Tensor]) -> Tensor:
    """Side by side in the last dimension, with the others broadcast."""
    if len(parts) == 1:
        return parts[0]
    lead = np.broadcast_shapes(*(tuple(map(int, x.shape[:-1])) for x in parts))
    return torch.cat([x.expand(*lead, -1) for x in parts], -1)


# ---- functions


class FunctionResults:
    """The numbers that a function returns. It is called for one point and one row at a time,
    through `vmap` if it allows that and in a loop if not."""

    def __init__(
        self, declared: Declared, parameters: Mapping[str, int], covariates: tuple[str, ...]
    ) -> None:
        assert declared.function is not None
        self.function, self._count = declared.function, len(declared.pattern.names)
        self._own = [parameters[name] for name in declared.parameters]
        self._columns = [covariates.index(name) for name in declared.covariates]
        self._named = len(self._own) - len(self.function.init)
        names = [*declared.parameters[: self._named], *declared.covariates]
        self._slots = [names.index(name) for name in self.function.arguments]
        self.term = np.repeat(np.arange(self._count), len(self._own))
        self.parameter = np.tile(np.array(self._own, int), self._count)
        self._vectorises = {"values": True, "derivatives": True}

    def _at(self, own: Tensor, row: Tensor) -> Tensor:
        numbers = [*own[: self._named].unbind(), *row.unbind()]
        return self.function([numbers[k] for k in self._slots], own[self._named :]).reshape(-1)

    def _forward_mode(self, own: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        """A module's weights are many, so they get no second derivatives."""

        def second(direction: Tensor) -> Tensor:
            def slope(x: Tensor) -> Tensor:
                return jvp(lambda z: self._at(z, row), (x,), (direction,))[1]

            return jvp(slope, (own,), (direction,))[1]

        first = (jacfwd if len(own) <= self._count else jacrev)(self._at)(own, row).to(own)
        unit = torch.eye(self._named, len(own), dtype=own.dtype, device=own.device)
        return first, vmap(second)(unit).mT @ unit if self._named else torch.zeros_like(first)

    def _reverse_mode(self, own: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            row, own = row.clone(), own.clone()
            first = torch.autograd.functional.jacobian(lambda x: self._at(x, row), own)
        return first, torch.zeros_like(first)

    def _map(self, job: str, fast: Any, slow: Any, values: Tensor, covariates: Tensor) -> Any:
        """The tensors that `fast` or else `slow` gives for each point and row, as (..., t, -1)."""
        own = values[..., None, self._own]
        rows = covariates[..., self._columns] if self._columns else own[..., :0]
        lead = torch.broadcast_shapes(own.shape[:-1], rows.shape[:-1])
        flat = [x.expand(*lead, -1).reshape(lead.numel(), x.shape[-1]) for x in (own, rows)]
        found = None
        if self._vectorises[job]:
            try:
                found = vmap(fast)(*flat)
            except Exception:  # it branches on values or leaves torch. The loop raises a real fault
                self._vectorises[job] = False
        if found is None:
            found = [*map(torch.stack, zip(*map(slow, *flat), strict=True))]
        return [x.reshape(*lead, x.shape[1:].numel()) for x in found]

    def values(self, values: Tensor, covariates: Tensor) -> Tensor:
        def at(own: Tensor, row: Tensor) -> tuple[Tensor]:
            return (self._at(own, row),)

        return self._map("values", at, at, values, covariates)[0]

    def derivatives(self, values: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        modes = self._forward_mode, self._reverse_mode
        first, second = self._map("derivatives", *modes, values.detach(), covariates)
        return first.nan_to_num(0, math.inf, -math.inf), second.nan_to_num(0, 0, 0)
