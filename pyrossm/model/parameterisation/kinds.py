"""Choosing the parameterisation that a declaration needs."""

from collections.abc import Mapping
from typing import Any

from pyrossm.model.parameterisation.continuous import ContinuousParameterisation
from pyrossm.model.parameterisation.functional import FunctionalParameterisation
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.linear import LinearParameterisation
from pyrossm.model.spec.computed import declare_all
from pyrossm.model.spec.named import Context


def parameterise(
    shapes: dict[str, tuple[int, ...]], literals: Mapping[str, Any], context: Context
) -> Parameterisation:
    """The simplest one that holds these literals, so that a linear model pays for nothing else."""
    declared = declare_all(shapes, literals, context)
    if context.continuous:
        return ContinuousParameterisation(shapes, declared, context)
    linear = not any(matrix.nonlinear for matrix in declared.values())
    kind = LinearParameterisation if linear else FunctionalParameterisation
    return kind(shapes, declared, context)


def with_literals(
    parameterisation: Parameterisation, literals: Mapping[str, Any]
) -> Parameterisation:
    """The same declaration with other literals for some known matrices, and without its rows."""
    current = {name: declared.options for name, declared in parameterisation.declared.items()}
    return parameterise(parameterisation.shapes, current | dict(literals), parameterisation.context)
