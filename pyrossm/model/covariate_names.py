"""Which names in a model's entries are covariates: those that it lists, or else the columns that
come with its data."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import torch

from pyrossm.errors import DataError
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.labels.columns import column_names
from pyrossm.model.labels.names import listing
from pyrossm.model.parameterisation.feasibility import check_declaration
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.kinds import parameterise
from pyrossm.model.priors import with_text_priors
from pyrossm.model.spec.functions import MatrixFunction
from pyrossm.model.spec.literals import Factor
from pyrossm.model.spec.named import Context
from pyrossm.warning import warn

_ADOPTED = WeakKeyDictionary[Parameterisation, dict[tuple[str, ...], Parameterisation]]()


class DefaultCovariates:
    """A copy of the table that a model was declared with. The model's copies share it."""

    def __init__(self, table: Any) -> None:
        self.table = copy.copy(table)
        if isinstance(table, Mapping):
            self.table = {k: x if torch.is_tensor(x) else copy.copy(x) for k, x in table.items()}

    def __deepcopy__(self, memo: dict[int, Any]) -> "DefaultCovariates":
        return self


def with_used_covariates(
    shapes: dict[str, tuple[int, ...]], literals: Mapping[str, Any], context: Context
) -> Parameterisation:
    """`parameterise`, without the covariates that no entry uses. Data need not have those."""
    found = parameterise(shapes, literals, context)
    used = {name for declared in found.declared.values() for name in declared.covariates}
    if len(used) == len(context.covariates):
        return found
    kept = tuple(name for name in context.covariates if name in used)
    return parameterise(shapes, literals, replace(context, covariates=kept))


@cpu_by_default
@torch.inference_mode(False)
def in_context(parameterisation: Parameterisation, context: Context) -> Parameterisation:
    """The same entries, without their priors, for other covariates or another unit of time."""
    literals = {}
    for name, declared in parameterisation.declared.items():
        literals[name] = with_text_priors(parameterisation, {}, name)
        if (old := declared.function) is not None:
            # An argument with a default may now be a covariate.
            new = MatrixFunction(name, old.function, [*context.parameters], context.covariates, {})
            if not set(new.arguments) <= set(old.arguments):
                new.is_factor = old.is_factor
                structure = Factor(new) if old.is_factor else new
                literals[name] = replace(literals[name], structure=structure)
    found = with_used_covariates(parameterisation.shapes, literals, context)
    check_declaration(found)
    return found


def adopting(parameterisation: Parameterisation, covariates: Any) -> Parameterisation:
    """That of a model which lists no covariates, with the names of these columns as covariates."""
    context, known = parameterisation.context, _ADOPTED.setdefault(parameterisation, {})
    columns = column_names(covariates, parameterisation.names)
    if not columns:
        raise DataError(
            "`covariates` has no names, and the model lists none. Pass a DataFrame or a mapping, "
            "or declare the model with `covariates=[...]`."
        )
    if columns not in known:
        names = tuple(name for name in columns if name not in context.parameters)
        known[columns] = in_context(parameterisation, replace(context, covariates=names))
    if not known[columns].context.covariates:
        near = _near(columns, _plain_names(parameterisation))
        hint = " It has `{1}`: is that `{0}`?".format(*near) if near else ""
        raise DataError(
            f"`covariates` has {listing(columns)}, but no entry of the model uses any of them as "
            f"a covariate.{hint or ' Use one in an expression, or leave them out.'}"
        )
    return known[columns]


def warn_of_misspelling(parameterisation: Parameterisation, columns: Sequence[str]) -> None:
    """Warn if one of these columns is unused, while a parameter has nearly its name."""
    unused = tuple(name for name in columns if name not in parameterisation.context.covariates)
    if unused and (near := _near(unused, _plain_names(parameterisation))):
        column, name = near
        advice = "list it in the model's `covariates`" if column == name else "correct its name"
        warn(
            f"The covariate `{column}` is not used, while `{name}` is estimated as a parameter. If "
            f"they are meant to be the same, {advice}. If not, list `{name}` under `parameters`."
        )


def _plain_names(parameterisation: Parameterisation) -> tuple[str, ...]:
    """The parameters that nothing but their place in an entry declares to be ones."""
    listed = parameterisation.context.parameters
    return tuple(x for x in parameterisation.names if x.isidentifier() and x not in listed)


@lru_cache(64)
def _near(columns: tuple[str, ...], names: tuple[str, ...]) -> tuple[str, str] | None:
    """The first column that one of `names` may be a slip for, with that name."""
    by_lower = {name.lower(): name for name in names}
    for column in columns:
        swapped = [x for x in by_lower if len(x) > 2 and sorted(x) == sorted(column.lower())]
        if found := get_close_matches(column.lower(), by_lower, 1, 0.75) or swapped:
            return column, by_lower[found[0]]
    return None
