"""Errors for computed entries that are undefined or out of range, each naming its entry."""

from collections.abc import Iterable

import torch
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.model.parameterisation.constraints import ACTIVE
from pyrossm.model.parameterisation.domains import is_semi_definite
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.spec.expressions import format_linear
from pyrossm.model.spec.literals import COVARIANCES
from pyrossm.model.spec.structures import entry_name

_MOST_NAMED = 6


@torch.no_grad()
def check_entries(
    parameterisation: Parameterisation, values: Tensor, names: Iterable[str] | None = None
) -> None:
    """Raise a ModelError for the first computed entry that `values` (..., size) make invalid, in
    these matrices or in all. One that follows covariates waits until there are some."""
    for name in parameterisation.declared if names is None else names:
        declared = parameterisation.declared[name]
        if not declared.nonlinear or (declared.covariates and not parameterisation.has_rows):
            continue
        stored, matrix = declared.stored_shape, parameterisation.on_all_rows(name, values)
        for fault, wrong in _faults(parameterisation, name, matrix):
            for at in wrong.nonzero()[:1].tolist():
                *member, row = at[: -len(stored)]
                own = values.expand(*matrix.shape[: len(member)], -1)[tuple(member)]
                entry = _describe(parameterisation, name, at[-len(stored) :], own)
                where = f" in row {row}" * bool(declared.covariates)
                if where and declared.batch_shape:
                    where += (
                        f" of series {', '.join(map(str, member[-len(declared.batch_shape) :]))}"
                    )
                raise ModelError(f"{entry} gives {float(matrix[tuple(at)]):.6g}{where}: {fault}.")


def _faults(
    parameterisation: Parameterisation, name: str, matrix: Tensor
) -> Iterable[tuple[str, Tensor]]:
    """Each fault in words, with the mask of the entries that have it."""
    declared = parameterisation.declared[name]
    yield "it is undefined there, or overflows", ~matrix.isfinite()
    slack = ACTIVE * matrix.abs().amax(-1 - len(declared.stored_shape), keepdim=True)
    if name in COVARIANCES:
        negative = matrix < -slack
        negative = negative if declared.diagonal_only else negative.tril().triu()
        yield "a variance cannot be negative", negative
    if declared.options.bounds is not None:
        lower, upper = declared.options.bounds
        estimated = torch.zeros(declared.stored_shape, dtype=torch.bool)
        estimated.view(-1)[declared.entry] = True
        outside = estimated & ((matrix < lower - slack) | (matrix > upper + slack))
        yield f"the `bounds` of {name} are {lower:g} and {upper:g}", outside
    if name in COVARIANCES and not declared.diagonal_only:
        sd = matrix.diagonal(0, -2, -1).clamp(min=0).sqrt()
        size = (matrix / sd[..., None] / sd[..., None, :]).nan_to_num(0).abs().tril(-1)
        largest = (size > 0) & (size == size.amax((-2, -1), keepdim=True))
        indefinite = ~is_semi_definite(matrix, 10 * ACTIVE)[..., None, None]
        yield f"so large a covariance makes {name} indefinite", largest & indefinite


def _describe(parameterisation: Parameterisation, name: str, at: list[int], values: Tensor) -> str:
    """An entry's name and expression, with the values (size,) of the parameters in it."""
    declared, pairs = parameterisation.declared[name], parameterisation.dependence[name]
    row, column = at[0], at[-1] if len(declared.shape) == 2 else 0
    own = pairs.parameter[(pairs.row == row) & (pairs.column == column)].tolist()
    listed = ", ".join(f"{parameterisation.names[k]} = {values[k]:.6g}" for k in own[:_MOST_NAMED])
    text = f"`{format_linear(declared.linear(row, column)):.80}`"
    if declared.function is not None:
        text = f"from the function `{declared.function.label}`"
    entry = entry_name(name, declared.shape, row, column)
    return f"{entry} is {text}, which" + f" at {listed}{', ...' * (len(own) > _MOST_NAMED)}" * bool(
        own
    )


@torch.no_grad()
def check_functions(parameterisation: Parameterisation, values: Tensor) -> None:
    """Refuse a function that loses its gradient, or gives a covariance that is not symmetric.

    It is tried a little way from `values` (size,), since an `init` of 0 or 1 can hide either fault.
    """
    if not any(declared.function for declared in parameterisation.declared.values()):
        return
    above, below = parameterisation.upper - values, values - parameterisation.lower
    step = values.abs().where(values != 0, 1).minimum(above.maximum(below))
    step = step.copysign(above.nan_to_num() - below.nan_to_num())
    values = values + step * torch.linspace(0.0213, 0.0379, len(step), dtype=step.dtype)
    for name, declared in parameterisation.declared.items():
        if (function := declared.function) is None or not declared.parameters:
            continue
        what = f"{name} is the function `{function.label}`"
        result = function.at(dict(zip(parameterisation.names, values, strict=True)))
        if name in COVARIANCES and result.shape == declared.shape:
            skew = ~torch.isclose(result, result.mT, 1e-5, 1e-12 * float(result.abs().max()), True)
            for i, j in skew.nonzero()[:1].tolist():
                raise ModelError(
                    f"{what}, whose {name}[{i}][{j}] is {result[i, j]:.6g} but {name}[{j}][{i}] is "
                    f"{result[j, i]:.6g}: a covariance must be symmetric."
                )
        for k in _wrong_slopes(parameterisation, name, values, 1e-4 * step)[:1].tolist():
            raise ModelError(
                f"{what}, which has no gradient in `{parameterisation.names[k]}`, or only part of "
                "it. Compute with torch in place of `math` or numpy, and return nested lists in "
                "place of `torch.tensor([...])`. If that name is data, list it under `covariates`."
            )


def _wrong_slopes(
    parameterisation: Parameterisation, name: str, values: Tensor, step: Tensor
) -> Tensor:
    """The parameters in which a matrix's derivative is not the one on which two central
    differences agree."""
    pairs, own = parameterisation.dependence[name], parameterisation.parameters_of(name).sort()[0]
    moves = values.new_tensor([1, -1, 0.3, -0.3])[:, None, None] * step.diag()[own]
    found = parameterisation.matrix(name, values + moves)[:, :, 0].flatten(2)
    found = found[:, torch.searchsorted(own, pairs.parameter), pairs.entry]
    slopes = parameterisation.derivatives(name, values)[0].reshape(-1)
    wide, narrow = (found[0] - found[1]) / 2, (found[2] - found[3]) / 0.6
    slack = 1e-3 * narrow.abs() + 100 * (wide - narrow).abs() + 1e-11 * found.abs().max()
    error = (slopes * step[pairs.parameter] - narrow).abs()
    return pairs.parameter[(error > slack) & (narrow.abs() > slack)]
