"""Pyro's provenance, from which it learns which sites depend on which.

Provenance is lost in assignments to slices and in the compiled engine, and a tensor that carries it
loses its gradient in an autograd Function. So it is taken off before those and put back after.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pyro.ops.provenance import (
    ProvenanceTensor,
    detach_provenance,
    extract_provenance,
    track_provenance,
)
from torch import Tensor

from pyrossm.kalman import Data, System
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.spec.literals import Matrix, PerSeries, TimeVarying

Sources = dict[str, frozenset[str]]
"""The sites on which each matrix depends."""


def through(function: Callable[..., Any], system: System, data: Data, *options: Any) -> Any:
    """Call an engine's `function`, whose results then have the provenance of all its inputs."""
    if not any(isinstance(x, ProvenanceTensor) for x in (*system.matrices().values(), *data)):
        return function(system, data, *options)
    problem: Any
    problem, provenance = extract_provenance((system, data))
    return track_provenance(function(*problem, *options), provenance)


def of_matrices(
    parameterisation: Parameterisation, pieces: Iterable[tuple[Any, Tensor]]
) -> Sources:
    """The sources of values made of (positions, piece), where later pieces overwrite earlier."""
    pieces = list(pieces)
    if not any(isinstance(piece, ProvenanceTensor) for _, piece in pieces):
        return {}
    each: dict[int, frozenset[str]] = {}
    for at, piece in pieces:
        positions = range(parameterisation.size)[at] if isinstance(at, slice) else at
        each |= dict.fromkeys(positions, extract_provenance(piece)[1])
    return {
        name: frozenset().union(
            *(each.get(k, ()) for k in parameterisation.parameters_of(name).tolist())
        )
        for name in parameterisation.estimated
    }


def of_values(parameterisation: Parameterisation, values: Tensor) -> Sources:
    return of_matrices(parameterisation, [(slice(None), values)])


def of_literals(literals: Mapping[str, Any]) -> tuple[dict[str, Any], Sources]:
    """A declaration without provenance, and the sources of its known matrices."""
    found = {name: _extracted(literal) for name, literal in literals.items()}
    return {k: x for k, (x, _) in found.items()}, {k: x for k, (_, x) in found.items() if x}


def _extracted(literal: Any) -> tuple[Any, frozenset[str]]:
    if isinstance(literal, TimeVarying | PerSeries | Matrix):
        fields, sources = of_literals(vars(literal))
        return type(literal)(**fields), frozenset[str]().union(*sources.values())
    return extract_provenance(literal)


def tracked(
    parameterisation: Parameterisation,
    system: System,
    sources: Sources,
    given: Mapping[str, Any],
) -> System:
    """The system with provenance. Unless they are `given`, a stationary m0 and P0 inherit some."""
    if not any(sources.values()):
        return system
    sources, nothing = dict(sources), frozenset[str]()
    for name, states, push in (
        (
            "m0",
            parameterisation.stationary_mean
            if parameterisation.drifting_start or "drift" in given
            else (),
            "drift",
        ),
        ("P0", parameterisation.stationary, "Q"),
    ):
        if states and name not in given:
            sources[name] = nothing.union(*(sources.get(key, ()) for key in (name, "A", push)))
    marked = {name: track_provenance(getattr(system, name), own) for name, own in sources.items()}
    return system._replace(**marked)


def untracked(x: Tensor) -> Tensor:
    """x without its provenance."""
    return detach_provenance(x) if isinstance(x, ProvenanceTensor) else x
