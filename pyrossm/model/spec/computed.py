"""Reading all the matrices of a model, and those given as a factor or by a function."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import ModelError, suggest
from pyrossm.kalman.types import MATRICES
from pyrossm.model.spec.declaration import (
    Declared,
    checked,
    declare,
    fit_shape,
    from_pattern,
    known,
    pattern_of,
)
from pyrossm.model.spec.expressions import Linear, add, as_number, multiply
from pyrossm.model.spec.functions import MatrixFunction
from pyrossm.model.spec.literals import (
    COVARIANCES,
    Factor,
    Matrix,
    PerSeries,
    TimeVarying,
    as_array,
    as_matrix,
)
from pyrossm.model.spec.named import Context, Parameter, read_parameters
from pyrossm.warning import warn

_MOST_PRODUCTS = 200_000


def declare_all(
    shapes: Mapping[str, tuple[int, ...]], literals: Mapping[str, Any], context: Context
) -> dict[str, Declared]:
    """The ten matrices. The literal of m0 may be None, for the stationary mean where P0 is
    stationary and zero elsewhere."""
    reader = _Reader(context)
    found = {k: reader.read(k, literals[k], shapes[k]) for k in MATRICES if k != "m0"}
    default = "stationary" if "stationary" in found["P0"].start else "zero"
    m0 = default if literals["m0"] is None else literals["m0"]
    found["m0"] = reader.read("m0", m0, shapes["m0"])
    return {name: found[name] for name in MATRICES}


class _Reader:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.shared: dict[int, str] = {}

    def read(self, name: str, literal: Any, shape: tuple[int, ...]) -> Declared:
        if isinstance(literal, str):
            return declare(name, literal, shape, self.context.covariates)
        options = as_matrix(name, literal)
        if isinstance(options.structure, Factor):
            return self._product(name, shape, options)
        if _is_function(options.structure):
            return self._function(name, shape, options, options.structure)
        return declare(name, options, shape, self.context.covariates)

    def _function(
        self,
        name: str,
        shape: tuple[int, ...],
        options: Matrix,
        function: Any,
        factor: bool = False,
    ) -> Declared:
        context = self.context
        if is_new := not isinstance(function, MatrixFunction):
            listed = list(context.parameters)
            function = MatrixFunction(name, function, listed, context.covariates, self.shared)
            function.is_factor = factor
        result = _trial(function, context.parameters)
        if is_new and result.requires_grad:
            warn(
                f"{name} is the function `{function.label}`, which uses weights that are not among "
                "its arguments. A fit leaves those as they are. To estimate them, declare "
                f"{name} as a `torch.nn.Module` that holds them; or else `requires_grad_(False)`."
            )
        if name in COVARIANCES and not factor and result.numel() == shape[0]:
            row = column = np.arange(shape[0])
        else:
            fit_shape(name, result.detach(), shape)
            row, column = np.divmod(np.arange(math.prod(shape)), (*shape, 1)[1])
        forms = {
            (i, j): {f"{function.label}[{k}]": 1.0}
            for k, (i, j) in enumerate(np.stack([row, column], 1).tolist())
        }
        options = replace(options, structure=Factor(function) if factor else function)
        declared = replace(from_pattern(name, shape, options, pattern_of(forms)), function=function)
        return checked(declared, [x for x in context.covariates if x in function.arguments])

    def _product(self, name: str, shape: tuple[int, ...], options: Matrix) -> Declared:
        if name not in COVARIANCES:
            raise ModelError(f"{name} cannot have a `factor`, which is for Q, R and P0.")
        label = f"{name}.factor"
        inner = as_matrix(label, options.structure.value)
        if _is_function(inner.structure):
            if inner.bounds or inner.init is not None or inner.prior is not None:
                raise ModelError(f"{label} is a function: put its options under `parameters`.")
            return self._function(name, shape, options, inner.structure, factor=True)
        rows, columns = shape[0], _width(inner.structure, shape[0])
        L = declare(label, inner, (rows, columns), self.context.covariates)
        options = replace(options, structure=Factor(inner if L.parameters else inner.structure))
        if not L.pattern.names:
            whole = known(name, shape, options, L.fixed @ L.fixed.mT)
            return checked(replace(whole, batch_shape=L.batch_shape), [])
        entries = [[L.linear(i, k) for k in range(columns)] for i in range(rows)]
        if (L.support().sum(0) ** 2).sum() > _MOST_PRODUCTS:
            raise ModelError(f"{label} is too large to multiply out. Declare {name} `free`.")
        forms: dict[tuple[int, int], Linear] = {}
        for i, j in np.transpose(np.tril_indices(rows)).tolist():
            form: Linear = reduce(add, map(multiply, entries[i], entries[j]))
            forms[i, j] = forms[j, i] = form
        declared = replace(from_pattern(name, shape, options, pattern_of(forms)), factor=L)
        return checked(declared, list(L.covariates))


def _is_function(structure: Any) -> bool:
    # A Pyro distribution can be called too.
    return callable(structure) and not isinstance(structure, torch.distributions.Distribution)


def _width(structure: Any, rows: int) -> int:
    """The columns of a factor: one for a flat list, and as many as the rows for a word."""
    if isinstance(structure, TimeVarying | PerSeries):
        array = as_array(structure.value)
        return array.shape[-1] if array is not None and array.ndim > 1 else 1
    if isinstance(structure, list | tuple) and structure:
        first = structure[0]
        return max(len(first), 1) if isinstance(first, list | tuple) or np.ndim(first) else 1
    found = getattr(structure, "shape", ())
    return rows if not found else max(found[-1], 1) if len(found) > 1 else 1


def _trial(function: MatrixFunction, options: Mapping[str, Parameter]) -> Tensor:
    """The function's result at harmless arguments, to learn its shape."""
    named = {name: options.get(name, Parameter()).typical for name in function.arguments}
    numbers = {k: torch.tensor(x, dtype=torch.float64) for k, x in (named | function.init).items()}
    with torch.enable_grad():
        return function.at(numbers)


def named_options(
    declared: Mapping[str, Declared], context: Context, names: list[str]
) -> dict[str, Parameter]:
    """The options by name: under `parameters`, or else a factor's own or a module's weights.

    `names` are those of all the parameters.
    """
    found: dict[str, Parameter] = {}
    for matrix in declared.values():
        if matrix.function is not None:
            found |= {name: Parameter(init=x) for name, x in matrix.function.init.items()}
        if matrix.factor is not None:
            found |= _of_factor(matrix.factor)
    for name in sorted({*found, *context.parameters}.difference(names))[:1]:
        advice = suggest(name, names) if names else "No entry is estimated."
        raise ModelError(f"There are options for `{name:.60}`, which no entry uses. {advice}")
    return found | {k: x.over(found.get(k, Parameter())) for k, x in context.parameters.items()}


def _of_factor(L: Declared) -> dict[str, Parameter]:
    """A factor's options, for the names that its entries are. A number as `init` goes to the
    diagonal, if that is estimated."""
    options, terms = L.options, L.pattern
    if options.bounds is None and options.init is None and options.prior is None:
        return {}
    if L.nonlinear or (terms.weight != 1).any() or L.fixed.flatten()[L.entry].any():
        raise ModelError(f"{L.name} has expressions: put its options under `parameters`.")
    init: Any = [None] * len(terms.row)
    if (number := as_number(options.init)) is not None:
        diagonal = terms.row == terms.column
        init = np.where(diagonal | ~diagonal.any(), number, 0).tolist()
    elif options.init is not None:
        if (array := as_array(options.init)) is None:
            raise ModelError(f"The `init` of {L.name} must hold numbers only.")
        init = fit_shape(L.name, array, L.shape).flatten()[L.entry].tolist()
    prior = options.prior
    if not isinstance(prior, Mapping):
        prior = dict.fromkeys(terms.names, prior)
    given = {name: {"prior": own} for name, own in prior.items()}
    for name, start in zip((terms.names[k] for k in terms.term), init, strict=True):
        given[name] = given.get(name, {}) | {"bounds": options.bounds, "init": start}
    return read_parameters(given)
