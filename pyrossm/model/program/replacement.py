"""A model's system with matrices from outside: those passed to `marginal`, or conditioned on.

Such a matrix is often a sampler's draw, so a bad value is no error. The member of the batch that
has it is marked, and gets a harmless one in its place, which keeps the shared gradients finite.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.ops.provenance import get_provenance
from torch import Tensor

from pyrossm.errors import ModelError, suggest
from pyrossm.kalman import System
from pyrossm.kalman.devices import readable, unwrapped
from pyrossm.kalman.linalg import diagonal, identity, symmetric
from pyrossm.kalman.types import MATRICES, DiffuseBlock
from pyrossm.model.parameterisation.continuous import RATES
from pyrossm.model.parameterisation.domains import is_covariance
from pyrossm.model.parameterisation.grouping import components
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.program import provenance
from pyrossm.model.spec.literals import COVARIANCES, TimeVarying, as_array

INITIAL = ("m0", "P0")


class Replaced(NamedTuple):
    """A system with matrices from outside, and which of its members are valid."""

    system: System
    shapes: list[torch.Size]  # the batch shapes that the matrices bring
    valid: dict[str, Tensor]  # for each fault in words, the members that do not have it
    declared: System  # `system` before any discretisation


def replaced_system(
    parameterisation: Parameterisation,
    values: Tensor,
    steps: int,
    matrices: Mapping[str, Any],
    sources: provenance.Sources,
    check_own: bool = False,
    drawn_A: bool = False,
) -> Replaced:
    """The system at `values`, with `matrices` in place of its own. A stationary start follows.

    Args:
        steps: the length of a time-varying matrix.
        sources: the provenance of the parameterisation's matrices.
        check_own: whether the covariances at `values` need checking too.
        drawn_A: whether the parameterisation's known A may be a draw, as any in `matrices` may.
    """
    sources, values = dict(sources), provenance.untracked(values)
    system, given, own = parameterisation.declared_system(values), {}, {}
    found = Replaced(system, [], {}, system)
    if not (matrices or sources or check_own or drawn_A):
        return found._replace(system=parameterisation.discretised(system))
    for name, matrix in matrices.items():
        if name not in MATRICES:
            raise ModelError(f"A model has no matrix `{name}`. {suggest(name, MATRICES)}")
        array, batch = _stored(parameterisation, name, matrix, steps)
        sources[name] = get_provenance(array)
        given[name] = _checked(
            parameterisation, name, provenance.untracked(array), values, found.valid
        )
        found.shapes.append(batch)
    for name in COVARIANCES:
        if check_own and name in parameterisation.estimated and name not in given:
            matrix = getattr(system, name)
            matrix = (
                torch.diag_embed(matrix)
                if parameterisation.declared[name].diagonal_only
                else matrix
            )
            own[name] = _checked(parameterisation, name, matrix, values, found.valid)
    system = system._replace(**given, **own)  # type: ignore[arg-type]
    if "P0" in given:
        system = system._replace(diffuse=())
    if parameterisation.diffuse and (drawn_A or "A" in given) and not system.A.is_meta:
        system = system._replace(restart=_diffuse_blocks(parameterisation, system.A))
    if parameterisation.stationary and given.keys() & {"A", "Q", "drift"}:
        system = _with_stationary_start(parameterisation, system, values, given, found.valid)
    declared = provenance.tracked(parameterisation, system, sources, given)
    if not parameterisation.context.continuous:
        return found._replace(system=declared, declared=declared)
    # Each matrix of a step depends on the rates in A.
    sources |= {k: sources.get(k, frozenset()) | sources.get("A", frozenset()) for k in RATES}
    each = provenance.tracked(
        parameterisation, parameterisation.discretised(system), sources, given
    )
    return found._replace(system=each, declared=declared)


def _diffuse_blocks(parameterisation: Parameterisation, A: Tensor) -> tuple[DiffuseBlock, ...]:
    """The diffuse states that A links, in blocks that restart as an estimated A's do."""
    n, nonzero = parameterisation.states, (A != 0).flatten(0, -3).any(0)
    # Only the pattern is read, so this may look beneath `vmap` and its like.
    with torch._C._DisableFuncTorch():
        links = np.array(unwrapped(nonzero).reshape(-1, n, n).any(0).tolist())
    diffuse = np.isin(np.arange(n), parameterisation.diffuse)
    label = components(n, *np.nonzero(links & diffuse & diffuse[:, None]))
    return tuple(
        DiffuseBlock(tuple(np.flatnonzero(label == k).tolist())) for k in set(label[diffuse])
    )


def _stored(
    parameterisation: Parameterisation, name: str, matrix: Any, steps: int
) -> tuple[Tensor, torch.Size]:
    """A user's matrix with the batch and time dimensions of a `System`, and its batch shape."""
    timed, initial = isinstance(matrix, TimeVarying), name in INITIAL
    starts = parameterisation.stationary and not parameterisation.declared[name].covariates
    if timed and (initial or (starts and name in ("A", "Q"))):
        raise ModelError(f"{name} cannot be time-varying, since it defines the initial state.")
    array, shape = matrix.value if timed else matrix, parameterisation.shapes[name]
    if not (isinstance(array, Tensor) and array.is_floating_point()):
        array = as_array(array)
    wanted = (steps, *shape) if timed else shape
    if array is not None and array.ndim == 0 and set(wanted) == {1}:
        array = array.reshape(wanted)
    if array is None or array.shape[-len(wanted) :] != wanted:
        found = "is not an array" if array is None else f"has shape {tuple(array.shape)}"
        raise ModelError(f"{name} {found}, but must be (..., {', '.join(map(str, wanted))}).")
    batch = array.shape[: -len(wanted)]
    array = array if batch else array[None]
    return array if timed or initial else array.unsqueeze(-len(shape) - 1), batch


def _checked(
    parameterisation: Parameterisation,
    name: str,
    array: Tensor,
    like: Tensor,
    valid: dict[str, Tensor],
) -> Tensor:
    """The matrix for an engine, in the dtype and on the device of `like`. Adds to `valid`."""
    coarsest = max(torch.finfo(array.dtype).eps, torch.finfo(like.dtype).eps)
    array, rank = array.to(like, copy=True), len(parameterisation.shapes[name])
    if name not in COVARIANCES:
        fault, good = f"{name} is not finite", array.isfinite().flatten(-rank).all(-1)
    elif parameterisation.declared[name].diagonal_only:
        fault, rank = f"{name} is not a diagonal of finite variances", 1
        array, good = _variances(array)
    else:
        fault = f"{name} is not finite, symmetric and positive semi-definite"
        array, good = symmetric(array), is_covariance(array.detach(), coarsest**0.7)
    if readable(good) and good.all():
        return array
    harmless = 0 if name not in COVARIANCES else 1 if rank == 1 else identity(array)
    array = torch.where(good.reshape(*good.shape, *[1] * rank), array, harmless)
    if name not in INITIAL:
        # With `initial_time` 1, no step leads into the first row.
        unused = (
            parameterisation.initial_time
            and name in ("A", "B", "drift", "Q")
            and good.shape[-1] > 1
        )
        good = good[..., int(unused) :].all(-1)
    valid[fault] = good
    return array


def _variances(R: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonal of an R that is declared diagonal, and where R is a covariance of that form."""
    variances, others = diagonal(R), R.detach().masked_fill(identity(R) > 0, 0)
    # Raising changes no result, so it may look beneath `vmap` and its like.
    asked = R.is_cpu and not torch.jit.is_tracing()
    if asked and unwrapped(others.nan_to_num(0, 0, 0)).any():
        raise ModelError("R is declared diagonal, but the R given is not. Declare it `free`.")
    good = ((variances >= 0) & variances.isfinite()).all(-1)
    return variances, good & ~others.flatten(-2).any(-1)


def _with_stationary_start(
    parameterisation: Parameterisation,
    system: System,
    values: Tensor,
    given: Mapping[str, Tensor],
    valid: dict[str, Tensor],
) -> System:
    """The system with the stationary m0 and P0 of its own A, drift and Q, unless they are given."""
    drifting = "drift" in given or ("A" in given and parameterisation.drifting_start)
    mean = bool(parameterisation.stationary_mean) and drifting and "m0" not in given
    cov = "P0" not in given and bool(given.keys() & {"A", "Q"})
    A, Q = system.A[..., 0, :, :], system.Q[..., 0, :, :]
    block = parameterisation.on_stationary_block(A, Q) if cov and readable(A) else None
    if "A" in given and (mean or cov):
        trial = (
            parameterisation.on_stationary_block(A.detach(), identity(A))
            if block is None
            else block
        )
        good = trial.isfinite()
        if len(parameterisation.stationary) < parameterisation.states:
            inside = parameterisation.mask(parameterisation.stationary, A) > 0
            good = good & ~(inside[:, None] & ~inside & (A != 0))
        good = good.flatten(-2).all(-1)
        if not (readable(good) and good.all()):
            valid["A leaves the `stationary` states no stationary distribution"] = good
            stable = -identity(A) if parameterisation.context.continuous else 0
            A, block = torch.where(good[..., None, None], A, stable), None
    if mean:
        own = parameterisation.initial_mean(A, system.drift[..., 0, :])
        system = system._replace(m0=parameterisation.matrix("m0", values)[..., 0, :] + own)
    if cov:
        block = parameterisation.on_stationary_block(A, Q) if block is None else block
        system = system._replace(P0=parameterisation.matrix("P0", values)[..., 0, :, :] + block)
    return system
