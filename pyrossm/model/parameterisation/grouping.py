"""Sorting parameters into groups by the set that they live in.

A covariance falls into independent blocks. A block that is a multiple of one fixed matrix, wholly
free, or equicorrelated has coordinates that keep it semi-definite, provided that its parameters are
used in no other way. A free block may repeat its rows, as E S E' does when each row of E has one
entry. Any other block is "patterned": its entries are plain bounded numbers, and a constraint keeps
it semi-definite.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from pyrossm.errors import ModelError
from pyrossm.model.parameterisation.domains import (
    Box,
    Domain,
    Equicorrelated,
    SemiDefinite,
    Variances,
)
from pyrossm.model.spec.declaration import Declared
from pyrossm.model.spec.expressions import names_in
from pyrossm.model.spec.literals import COVARIANCES

LARGEST_ROOT = 1 - 1e-6
"""The largest root of a stationary state. A fit that heads for a unit root ends on this bound."""


class Group(NamedTuple):
    """Consecutive parameters that form one Pyro parameter."""

    name: str
    matrix: str  # the first matrix in which they appear
    at: slice
    domain: Domain


class Limit(NamedTuple):
    """Bounds on an entry that depends on several parameters."""

    matrix: str
    entry: int
    lower: float
    upper: float


class Beside(NamedTuple):
    """What bears on the parameters beside the linear entries."""

    bounds: dict[int, tuple[float, float]]  # those given by name
    computed: dict[str, list[int]]  # for each matrix, the parameters in its computed entries
    continuous: bool


@dataclass
class Grouping:
    """`order` lists the parameters group by group: boxes, then variances, then whole blocks."""

    order: np.ndarray
    groups: list[Group]
    limits: list[Limit]
    patterned: list[tuple[str, np.ndarray]]


class _Block(NamedTuple):
    matrix: str
    rows: np.ndarray
    kind: str  # "variance", "free", "equicorrelated" or "patterned"
    parameters: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of rows, with a free block's repeated ones counted once."""
        return math.isqrt(2 * len(self.parameters)) if self.kind == "free" else len(self.rows)


def components(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label each of `size` nodes with the smallest node that the edges connect it to."""
    label = np.arange(size)
    while not np.array_equal(label[first], label[second]):
        least = np.minimum(label[first], label[second])
        np.minimum.at(label, label[first], least)
        np.minimum.at(label, label[second], least)
        while not np.array_equal(label, label[label]):
            label = label[label]
    return label


def block_labels(declared: Declared) -> np.ndarray:
    """For each row of a covariance, the first row of its block."""
    if declared.diagonal_only:
        return np.arange(declared.shape[0])
    return components(declared.shape[0], *np.nonzero(declared.support()))


def in_computed_entries(declared: Declared) -> np.ndarray:
    """Which of the pattern's terms lie in an entry that has a computed one. In a covariance, that
    entry's whole block counts."""
    terms = declared.pattern
    place = block_labels(declared)[terms.row] if declared.name in COVARIANCES else declared.entry
    return np.isin(place, place[declared.computed[terms.term]])


def computed_parameters(declared: Declared) -> list[str]:
    """The names of the parameters in those entries."""
    if declared.function is not None:
        return declared.parameters
    terms = np.unique(declared.pattern.term[in_computed_entries(declared)])
    used = {name for k in terms for name in names_in(declared.pattern.names[k])}
    return [name for name in declared.parameters if name in used]


def group_parameters(
    matrices: dict[str, Declared], ids: dict[str, np.ndarray], names: list[str], beside: Beside
) -> Grouping:
    """Group the parameters. `ids[name]` gives the parameter behind each term of a matrix."""
    lower, upper, limits = _bounds(matrices, ids, names, beside)
    blocks = [block for name in COVARIANCES for block in _blocks(matrices[name], ids[name])]
    boxed = [k for own in beside.computed.values() for k in own]
    boxed += [k for b in blocks if b.kind != "variance" for k in b.parameters if k in beside.bounds]
    unfactored = _unfactored(matrices, ids, blocks, np.isin(range(len(names)), boxed))
    owner = np.empty(len(names), object)
    for name in reversed(matrices):
        owner[ids[name]] = owner[beside.computed.get(name, [])] = name

    whole = {
        b.parameters: b for b in blocks if b.kind != "variance" and not unfactored[b.parameters[0]]
    }
    variance = ~unfactored
    variance[[k for parameters in whole for k in parameters]] = False
    members: list[tuple[np.ndarray, Domain]] = []
    for kind, chosen in ((Box, unfactored), (Variances, variance)):
        for name in matrices:
            if len(at := np.flatnonzero(chosen & (owner == name))):
                members.append((at, kind(torch.from_numpy(lower[at]), torch.from_numpy(upper[at]))))
    for parameters, block in whole.items():
        shape = SemiDefinite if block.kind == "free" else Equicorrelated
        members.append((np.array(parameters), shape(block.size)))

    groups: list[Group] = []
    for at, domain in members:
        matrix, begin = owner[at[0]], groups[-1].at.stop if groups else 0
        earlier = sum(group.matrix == matrix for group in groups)
        label = f"{matrix}_{earlier + 1}" if earlier else matrix
        groups.append(Group(label, matrix, slice(begin, begin + len(at)), domain))
    order = np.concatenate([np.arange(0), *(at for at, _ in members)])
    patterned = [(b.matrix, b.rows) for b in blocks if unfactored[b.parameters[0]]]
    return Grouping(order, groups, limits, patterned)


def _terms(declared: Declared) -> tuple[np.ndarray, np.ndarray]:
    """For each term: the constant of its entry, and whether it is that entry's only term."""
    entry = declared.entry
    constant = declared.fixed.detach().cpu().reshape(-1).numpy()[entry]
    return constant, np.bincount(entry)[entry] == 1


def entry_bounds(
    declared: Declared, stationary: tuple[int, ...], continuous: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each term, the bounds of its entry: the declared ones, and those implied."""
    terms, radius = declared.pattern, declared.options.spectral_radius
    low, high = (np.full(len(terms.row), b) for b in declared.options.bounds or (-np.inf, np.inf))
    diagonal = terms.row == terms.column
    if declared.name in COVARIANCES:
        low[diagonal] = np.maximum(low[diagonal], 0)
    if declared.name == "A" and (radius or stationary) and not declared.covariates:
        size = np.where(np.isin(terms.row, stationary), LARGEST_ROOT, np.inf)
        size = np.minimum(size, min((radius or {}).values(), default=np.inf))
        size[~(diagonal & isolated_states(declared)[terms.row])] = np.inf
        if continuous:
            return low, np.minimum(high, np.where(np.isfinite(size), 0, np.inf))
        low, high = np.maximum(low, -size), np.minimum(high, size)
    return low, high


def reachable(edges: np.ndarray) -> np.ndarray:
    """The transitive closure of a square mask: which nodes a path of one or more edges joins."""
    for _ in range(len(edges).bit_length()):
        numbers = edges.astype(np.float32)  # NumPy multiplies masks a hundred times more slowly
        edges = edges | (numbers @ numbers > 0)
    return edges


def isolated_states(A: Declared) -> np.ndarray:
    """The states on no cycle of A, whose diagonal entries are therefore eigenvalues."""
    return ~reachable(A.support() & ~np.eye(A.shape[0], dtype=bool)).diagonal()


def coupled_states(A: Declared) -> np.ndarray:
    """The states on cycles of A, other than their own loops, whose eigenvalues are estimated."""
    reach = reachable(A.support() & ~np.eye(A.shape[0], dtype=bool))
    together, terms = reach & reach.T, A.pattern
    return together[terms.row[together[terms.row, terms.column]]].any(0)


def _bounds(
    matrices: dict[str, Declared], ids: dict[str, np.ndarray], names: list[str], beside: Beside
) -> tuple[np.ndarray, np.ndarray, list[Limit]]:
    lower, upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    for own, sides in beside.bounds.items():
        lower[own], upper[own] = sides
    limits: dict[tuple[str, int], Limit] = {}
    stationary = matrices["P0"].start.get("stationary", ())
    for name, declared in matrices.items():
        if not len(ids[name]):
            continue
        constant, alone = _terms(declared)
        low, high = entry_bounds(declared, stationary, beside.continuous)
        ends = (np.stack([low, high]) - constant) / declared.pattern.weight + 0.0
        ends = np.where(declared.pattern.weight > 0, ends, ends[::-1])
        np.maximum.at(lower, ids[name][alone], ends[0, alone])
        np.minimum.at(upper, ids[name][alone], ends[1, alone])
        for k in np.flatnonzero(~alone & (np.isfinite(low) | np.isfinite(high))):
            entry = int(declared.entry[k])
            limits[name, entry] = Limit(name, entry, low[k], high[k])
    for k in np.flatnonzero(lower >= upper):
        users = " and ".join(name for name in matrices if k in ids[name])
        raise ModelError(
            f"`{names[k]}` has no room: {users} would need it at least {lower[k]:g} and at most "
            f"{upper[k]:g}. Check the bounds, and that no variance is forced below zero."
        )
    return lower, upper, list(limits.values())


def _blocks(declared: Declared, ids: np.ndarray) -> Iterator[_Block]:
    """The blocks of more than one row that hold estimated entries."""
    if not len(ids):
        return
    label, terms = block_labels(declared), declared.pattern
    constant, alone = _terms(declared)
    for first in np.flatnonzero(np.bincount(label) > 1):
        rows, here = np.flatnonzero(label == first), label[terms.row] == first
        if not here.any():
            continue
        kind, parameters = "patterned", tuple(np.unique(ids[here]))
        if here.sum() == len(rows) ** 2 and alone[here].all() and not constant[here].any():
            at = np.searchsorted(rows, terms.row[here]), np.searchsorted(rows, terms.column[here])
            which, weight = np.zeros((len(rows),) * 2, int), np.zeros((len(rows),) * 2)
            which[at], weight[at] = ids[here], terms.weight[here]
            kind, parameters = _recognise(which, weight, declared) or (kind, parameters)
        yield _Block(declared.name, rows, kind, parameters)


def _recognise(
    which: np.ndarray, weight: np.ndarray, declared: Declared
) -> tuple[str, tuple[int, ...]] | None:
    distinct = len(np.unique(which))
    if distinct == 1:
        eigenvalues = np.linalg.eigvalsh(weight)
        return ("variance", (which[0, 0],)) if eigenvalues[0] > -1e-14 * eigenvalues[-1] else None
    if declared.options.bounds is not None:
        return None
    if triangle := _free_triangle(which, weight, declared):
        return "free", triangle
    if (weight != 1).any():
        return None
    same = which == np.where(np.eye(len(which), dtype=bool), which[0, 0], which[1, 0])
    return ("equicorrelated", (which[0, 0], which[1, 0])) if same.all() else None


def _free_triangle(which: np.ndarray, weight: np.ndarray, declared: Declared) -> tuple[int, ...]:
    """The lower triangle of S, if the block is a free S and any multiples of its rows."""
    first = (which.diagonal()[:, None] == which.diagonal()).argmax(1)
    kept, multiple = np.unique(first), weight[np.arange(len(first)), first]
    triangle = which[np.ix_(kept, kept)][np.tril_indices(len(kept))]
    scaled = np.allclose(weight, np.outer(multiple, multiple), rtol=1e-15, atol=0)
    repeats = scaled and (which == which[np.ix_(first, first)]).all()
    if not repeats or len(np.unique(triangle)) < len(triangle):
        return ()
    if len(kept) < len(first) and isinstance(prior := declared.options.prior, Mapping):
        # A free block's covariances take an LKJ prior. Any other needs them as plain numbers.
        terms = declared.pattern
        covariances = set(terms.term) - set(terms.term[terms.row == terms.column])
        if any("LKJ" not in str(prior.get(terms.names[k], "LKJ")) for k in covariances):
            return ()
    return tuple(triangle)


def _unfactored(
    matrices: dict[str, Declared],
    ids: dict[str, np.ndarray],
    blocks: list[_Block],
    boxed: np.ndarray,
) -> np.ndarray:
    """Which parameters are plain bounded numbers. Those in the mask `boxed` are."""
    unfactored, single = boxed.copy(), np.zeros_like(boxed)
    for name, declared in matrices.items():
        if name not in COVARIANCES:
            unfactored[ids[name]] = True
        elif len(ids[name]):
            label = block_labels(declared)
            lone = (np.bincount(label)[label] == 1)[declared.pattern.row]
            constant, alone = _terms(declared)
            clean = alone & (constant == 0) & (declared.pattern.weight > 0)
            unfactored[ids[name][lone & ~clean]] = True
            single[ids[name][lone]] = True
    role: dict[int, object] = {}
    for block in blocks:
        mine = (block.kind, block.parameters, block.kind != "variance" and block.size)
        clash = [role.setdefault(k, mine) != mine for k in block.parameters]
        mixed = block.kind != "variance" and single[list(block.parameters)].any()
        if block.kind == "patterned" or any(clash) or mixed:
            unfactored[list(block.parameters)] = True
    for _ in blocks:
        for block in blocks:
            unfactored[list(block.parameters)] = unfactored[list(block.parameters)].any()
    return unfactored
