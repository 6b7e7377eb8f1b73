"""Whether a declaration can work, and values at which it does.

`check_declaration` and `check_values` raise for a constraint that is broken. `make_feasible` mends
guessed values: it shrinks A until it is stable and a pattern's covariances until they are
semi-definite, and `Constraints.retract` sees to the other constraints.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import ModelError, suggest
from pyrossm.kalman import ldl
from pyrossm.kalman.types import MATRICES
from pyrossm.model.parameterisation.domains import is_semi_definite
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.polynomials import largest_modulus
from pyrossm.model.parameterisation.validity import check_entries, check_functions
from pyrossm.model.spec.declaration import fit_shape
from pyrossm.model.spec.expressions import as_number, format_linear
from pyrossm.model.spec.literals import COVARIANCES, as_array
from pyrossm.model.spec.structures import entry_name

_MARGIN = 0.02
_ROUNDING = 1e-9
_INSIDE = 1e-12  # a root must be this far inside the unit circle
_ROUNDS, _DRAWS = 60, 256


def check_declaration(parameterisation: Parameterisation) -> None:
    """Refuse what no choice of the parameters could mend."""
    A, Q = parameterisation.declared["A"], parameterisation.declared["Q"]
    for state in parameterisation.diffuse:
        if state in parameterisation.declared["m0"].pattern.row:
            raise ModelError(
                f"m0[{state}] is estimated, but that state is diffuse in P0, so its initial mean "
                "has no effect. Fix it at zero, or give P0 a finite variance."
            )
    for name, rows in parameterisation.patterned:
        support = parameterisation.declared[name].support()
        for i in (i for i in rows if len(rows) > 1 and not support[i, i]):
            raise ModelError(
                f"{name}[{i}][{i}] is fixed at zero, so the rest of its row must be zero too, or "
                f"{name} is not positive semi-definite."
            )
    if A.options.spectral_radius and parameterisation.context.continuous:
        raise ModelError(
            "A holds rates in continuous time, so it cannot have a `spectral_radius`. Declare P0 "
            "`stationary` to keep it stable."
        )
    if not parameterisation.stationary:
        return
    for declared in (A, Q):
        if declared.known_by_row:
            raise ModelError(f"P0 cannot be `stationary`: {declared.name} is time-varying.")
    inside = np.isin(np.arange(parameterisation.states), parameterisation.stationary)
    links = A.support()
    if A.function is not None:  # its zeros show only in its results
        links = (parameterisation.matrix("A", parameterisation.typical_values())[0, 0] != 0).numpy()
    for i, j in np.argwhere(links & inside[:, None] & ~inside):
        raise ModelError(
            f"P0 cannot be `stationary` for state {i}: through A[{i}][{j}] it depends on state "
            f"{j}, which is not stationary."
        )
    exactly = (A.options.spectral_radius or {}).get("exactly", 0)
    if exactly >= 1 and inside.all():
        raise ModelError(f"P0 cannot be `stationary`: A's spectral radius is exactly {exactly:g}.")


def initial_values(parameterisation: Parameterisation) -> tuple[Tensor, Tensor]:
    """Values for a model that has seen no data, and the mask of those that `init` gave."""
    neutral = neutral_values(parameterisation)
    named = {k: x.init for k, x in parameterisation.options.items() if x.init is not None}
    neutral, by_name = with_named(parameterisation, neutral, named)
    inits = {name: d.options.init for name, d in parameterisation.declared.items()}
    targets = {
        name: _init(parameterisation, name, init)
        for name, init in inits.items()
        if init is not None
    }
    values, given = match(parameterisation, targets, neutral, "the `init` of ")
    for k in (by_name & ~values.isclose(neutral, 1e-6, 0)).nonzero()[:1, 0].tolist():
        raise ModelError(
            f"`{parameterisation.names[k]}` has the `init` {neutral[k]:g}, but that of its matrix "
            f"makes it {values[k]:g}. Keep one."
        )
    given = given | by_name
    if not parameterisation.is_linear:
        values = _made_defined(parameterisation, values, ~given)
    values = make_feasible(parameterisation, values[None], ~given)[0]
    check_entries(parameterisation, values)
    check_functions(parameterisation, values)
    _check_stationary_start(parameterisation, values, given)
    check_values(parameterisation, values)
    return values, given


def with_named(
    parameterisation: Parameterisation, values: Tensor, named: Mapping[str, Any]
) -> tuple[Tensor, Tensor]:
    """`values` (..., size) with numbers or tensors for some parameters by name, and their mask."""
    given = torch.zeros(parameterisation.size, dtype=torch.bool, device=values.device)
    if not named:
        return values, given
    position = {name: k for k, name in enumerate(parameterisation.names)}
    parts = {
        name: torch.as_tensor(x, dtype=values.dtype, device=values.device)
        for name, x in named.items()
    }
    batch = torch.broadcast_shapes(values.shape[:-1], *(x.shape for x in parts.values()))
    values = values.expand(*batch, -1).clone()
    for name, part in parts.items():
        if name not in position:
            raise ModelError(
                f"This model has no parameter `{name!s:.60}`. {suggest(name, position)}"
            )
        values[..., position[name]], given[position[name]] = part, True
    return values, given


def _made_defined(parameterisation: Parameterisation, values: Tensor, movable: Tensor) -> Tensor:
    """Values (size,) at which the computed entries are finite, if a random search finds any."""
    names = [k for k, d in parameterisation.declared.items() if d.nonlinear and not d.covariates]

    def undefined(points: Tensor) -> Tensor:
        each = (~parameterisation.matrix(k, points).isfinite().flatten(1) for k in names)
        return sum((x.sum(1) for x in each), points.new_zeros(len(points)))

    rng = np.random.default_rng(0)
    for done in range(_ROUNDS // 4):
        if not undefined(values[None]):
            break
        shape = _DRAWS, len(values)
        drawn = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-1 - done, 1 + done, shape)
        drawn = torch.from_numpy(drawn)
        usable = (drawn > parameterisation.lower) & (drawn < parameterisation.upper)
        usable &= movable & parameterisation.nonlinear & torch.from_numpy(rng.random(shape) < 0.5)
        points = torch.cat([values[None], torch.where(usable, drawn, values)])
        values = points[undefined(points).argmin()]
    return values


def _check_stationary_start(
    parameterisation: Parameterisation, values: Tensor, given: Tensor
) -> None:
    if not _unstable(parameterisation, values[None]).any():
        return
    _check_autoregressions(parameterisation, values[None])
    radius = _stationary_radius(parameterisation, values[None]).item()
    if parameterisation.context.continuous:
        raise _not_stable(parameterisation, radius)
    own = given[parameterisation.parameters_of("A")]
    if own.any():
        raise ModelError(
            f"P0 is `stationary`, but the `init` of A has an eigenvalue of modulus {radius:.6g}. "
            "Give an `init` with every modulus below 1, or leave it out."
        )
    raise ModelError(
        f"P0 is `stationary`, but A's fixed entries and bounds leave it an eigenvalue of modulus "
        f"{radius:.6g} at the best values found. Use `diffuse` for the states with a unit root, "
        "or give A a stationary `init`."
    )


def neutral_values(parameterisation: Parameterisation) -> Tensor:
    """Unit variances, half the identity for A, distinct loadings, and zero for the rest.

    In continuous time that half is negative. The names in computed entries get typical values.
    """
    targets = {}
    persistence = -0.5 if parameterisation.context.continuous else 0.5
    for name in parameterisation.estimated:
        shape = parameterisation.declared[name].stored_shape
        if parameterisation.declared[name].nonlinear:
            continue
        if name in ("A", *COVARIANCES) and len(shape) == 2:
            targets[name] = torch.eye(shape[0], dtype=torch.float64) * (
                persistence if name == "A" else 1
            )
        elif name == "C":
            rows, columns = torch.arange(shape[0])[:, None], torch.arange(shape[1])
            targets[name] = 1 / (1 + (rows - columns).abs().double())
        else:
            targets[name] = torch.full(shape, float(name == "R"), dtype=torch.float64)
    like = parameterisation.like
    targets = {name: target.to(like) for name, target in targets.items()}
    typical = parameterisation.typical_values()
    values = parameterisation.nearest(targets, typical)[0]
    if parameterisation.is_linear:
        return values
    # The linear entries of a computed matrix hold variances too.
    return values.where((values != 0) | (parameterisation.lower != 0), 1).where(
        typical == 0, typical
    )


def _init(parameterisation: Parameterisation, name: str, init: Any) -> Tensor:
    declared = parameterisation.declared[name]
    number = as_number(init)
    if number is None:
        matrix = read_matrix(parameterisation, name, init, f"the `init` of {name}")
        if matrix.ndim > len(declared.stored_shape):
            raise ModelError(f"The `init` of {name} is a batch: give one matrix, {declared.shape}.")
        return matrix
    if not np.isfinite(number):
        raise ModelError(f"The `init` of {name} is {number}: it must be finite.")
    # A number goes to the estimated entries; in A or a covariance, to those on the diagonal.
    terms = declared.pattern
    on_diagonal = terms.row == terms.column
    square = name in COVARIANCES or (name == "A" and on_diagonal.any())
    order = np.argsort(~on_diagonal, stable=True)
    first = order[np.unique(terms.term[order], return_index=True)[1]]
    target = np.full(declared.stored_shape, np.nan)
    target.flat[declared.entry[first]] = np.where(on_diagonal | (not square), number, 0)[first]
    return torch.from_numpy(target)


def read_matrix(parameterisation: Parameterisation, name: str, given: Any, what: str) -> Tensor:
    """Numbers given for a matrix, as a target of shape (..., *stored shape)."""
    if name not in MATRICES:
        raise ModelError(f"There is no matrix `{name}`. {suggest(name, MATRICES)}")
    declared, array = parameterisation.declared[name], as_array(given)
    if array is None or not array.isfinite().all():
        raise ModelError(f"{what[0].upper()}{what[1:]} must hold finite numbers only.")
    array, rank = array.detach().cpu(), len(declared.shape)
    if array.ndim <= rank or array.shape[-rank:] != declared.shape:
        array = fit_shape(name, array, declared.shape)
    if not declared.diagonal_only:
        return array
    variances = array.diagonal(dim1=-2, dim2=-1)
    if array.count_nonzero() > variances.count_nonzero():
        raise ModelError(f"{name} is declared diagonal, but {what} is not.")
    return variances


def match(
    parameterisation: Parameterisation,
    targets: Mapping[str, Tensor],
    values: Tensor,
    source: str,
) -> tuple[Tensor, Tensor]:
    """The values that give exactly these matrices, or an error naming the entry that cannot be."""
    values, moved = parameterisation.nearest(targets, values)
    for name, target in targets.items():
        declared = parameterisation.declared[name]
        computed = (name == "P0" and parameterisation.stationary) or (
            name == "m0" and parameterisation.drifting_start
        )
        if declared.covariates:
            raise ModelError(f"{name} follows covariates: give values to its parameters by name.")
        if declared.time_varying or declared.batch_shape or computed:
            raise ModelError(f"{name} is not estimated, so it cannot be given a value.")
        found = parameterisation.matrix(name, values).squeeze(-len(declared.stored_shape) - 1)
        slack = _ROUNDING * target.nan_to_num(0).abs().max()
        for at in ((found - target).abs() > slack + 1e-6 * target.abs()).nonzero()[:1].tolist():
            at = at[-len(declared.stored_shape) :]
            row, column = at[0], at[-1] if len(declared.shape) == 2 else 0
            raise ModelError(
                f"{entry_name(name, declared.shape, row, column)} is declared as "
                f"`{format_linear(declared.linear(row, column))}`, which {source}{name} breaks."
            )
    return values, moved


def make_feasible(parameterisation: Parameterisation, values: Tensor, movable: Tensor) -> Tensor:
    """Bring guessed values (batch, size) inside every constraint, as far as `movable` allows.

    They end a little inside their bounds, since a start on an edge may never leave it.
    """
    lower, upper = parameterisation.lower.to(values), parameterisation.upper.to(values)
    width = upper - lower
    outside = ((values <= lower) | (values >= upper)).any()
    for edge, sign in ((lower, 1), (upper, -1)) if outside else ():
        reach = torch.maximum(edge.abs(), (values - edge).abs())
        room = torch.minimum(_MARGIN * width, torch.where(reach > 0, reach / 10, 1))
        values = torch.where(movable & (sign * (values - edge) <= 0), edge + sign * room, values)
    movable = movable.expand_as(values)
    if parameterisation.patterned:
        values = _made_definite(parameterisation, values, movable)
    values = _made_stationary(parameterisation, values, movable)
    if parameterisation.constraints:
        values, _ = parameterisation.constraints.retract(values, movable.to(values))
    return values


def _made_definite(parameterisation: Parameterisation, values: Tensor, movable: Tensor) -> Tensor:
    """Shrink a pattern's covariances and grow its variances until it is semi-definite."""
    lower, upper = parameterisation.lower.to(values), parameterisation.upper.to(values)
    factor = torch.ones_like(lower)
    terms = [parameterisation.dependence[name] for name in dict(parameterisation.patterned)]
    for on_diagonal, multiple in ((False, 0.7), (True, 1.3)):
        for own in terms:
            factor[own.parameter[(own.row == own.column) == on_diagonal]] = multiple
    for _ in range(_ROUNDS):
        if not (singular := _singular(parameterisation, values)).any():
            break
        grown = (values * factor).clamp(lower, upper)
        values = torch.where(movable & singular[:, None], grown, values)
    return values


def _made_stationary(parameterisation: Parameterisation, values: Tensor, movable: Tensor) -> Tensor:
    """Shrink A until it is stable: towards zero, or failing that towards its most stable value."""
    if not (unstable := _unstable(parameterisation, values)).any():
        return values
    in_A = torch.zeros_like(movable).index_fill(1, parameterisation.dependence["A"].parameter, True)
    movable = movable & in_A
    centre = torch.zeros_like(values).clamp(
        parameterisation.lower.to(values), parameterisation.upper.to(values)
    )
    centre = torch.where(movable, centre, values)
    if (lost := unstable & _unstable(parameterisation, centre) & movable.any(1)).any():
        # Most members of a batch pose the same problem.
        problems = torch.stack([centre * in_A, movable.to(values)], 1)[lost]
        distinct, which = problems.unique(dim=0, return_inverse=True)
        centre[lost] = torch.stack([_most_stable(parameterisation, *one) for one in distinct])[
            which
        ]
    for _ in range(_ROUNDS):
        values = torch.where(movable & unstable[:, None], values.lerp(centre, 0.2), values)
        if not (unstable := _unstable(parameterisation, values)).any():
            break
    return torch.where(movable & unstable[:, None], centre, values)


def _most_stable(parameterisation: Parameterisation, values: Tensor, movable: Tensor) -> Tensor:
    """Values (size,) with a spectral radius well below 1, or the least that was found.

    The radius is neither smooth nor convex, so this is a seeded random search: the cross-entropy
    method (Rubinstein and Kroese 2004), with steps drawn from the span of the best points.
    """
    lower = parameterisation.lower.to(values)
    upper = parameterisation.upper.to(values)
    rng = np.random.default_rng(0)
    steps = torch.from_numpy(rng.standard_normal((_DRAWS, len(values)))).to(values) * movable
    steps = steps * torch.logspace(-1, 1, _DRAWS).to(values)[:, None]
    for _ in range(_ROUNDS):
        trials = torch.cat([values[None], values + steps]).clamp(lower, upper)
        # Rounded, or the search would find values at which rounding error hides a fixed unit root.
        radii, order = (
            _stationary_radius(parameterisation, trials).round(decimals=6).sort(stable=True)
        )
        elite, values = trials[order[: _DRAWS // 8]] - values, trials[order[0]]
        if radii[0] < 1 - 5 * _MARGIN:
            break
        weights = torch.from_numpy(rng.standard_normal((_DRAWS, len(elite)))).to(values)
        steps = weights @ elite / len(elite) ** 0.5
    return values


def _stationary_radius(parameterisation: Parameterisation, values: Tensor) -> Tensor:
    if parameterisation.polynomials:
        return largest_modulus(parameterisation.autoregressions, values)
    at = list(parameterisation.stationary)
    return parameterisation.moduli(parameterisation.matrix("A", values)[:, 0, at][:, :, at]).amax(1)


def _has_A(parameterisation: Parameterisation) -> bool:
    return parameterisation.has_rows or not parameterisation.declared["A"].covariates


def _unstable(parameterisation: Parameterisation, values: Tensor) -> Tensor:
    if not (
        parameterisation.stationary
        and "A" in parameterisation.estimated
        and _has_A(parameterisation)
    ):
        return values.new_zeros(len(values), dtype=torch.bool)
    return _stationary_radius(parameterisation, values.double().nan_to_num(0, 0, 0)) > 1 - _INSIDE


def _singular(parameterisation: Parameterisation, values: Tensor) -> Tensor:
    out = values.new_zeros(len(values), dtype=torch.bool)
    for name, rows in parameterisation.patterned:
        if len(rows) > 1:
            block = parameterisation.matrix(name, values)[:, 0][:, rows][:, :, rows]
            out |= ~(ldl(block)[1] >= 0).all(1)
    return out


def check_values(parameterisation: Parameterisation, values: Tensor) -> None:
    """Raise a ModelError that names the first constraint which `values` (..., size) break."""
    values = values.detach().reshape(values.shape[:-1].numel(), parameterisation.size)
    outside = ~(
        (values >= parameterisation.lower) & (values <= parameterisation.upper) & values.isfinite()
    )
    for member, k in outside.nonzero()[:1].tolist():
        raise ModelError(
            f"`{parameterisation.names[k]}` is {values[member, k]:g}, but must lie between "
            f"{parameterisation.lower[k]:g} and {parameterisation.upper[k]:g}."
        )
    check_entries(parameterisation, values[:, *[None] * len(parameterisation.batch_shape)])
    for name in COVARIANCES:
        if not parameterisation.declared[name].nonlinear:
            _check_covariance(parameterisation, name, values)
    _check_autoregressions(parameterisation, values)
    unchecked = parameterisation.stationary and not parameterisation.polynomials
    limited = unchecked or parameterisation.declared["A"].options.spectral_radius
    if limited and _has_A(parameterisation):
        _check_eigenvalues(parameterisation, parameterisation.matrix("A", values).detach())
    if parameterisation.constraints and not parameterisation.constraints.hold(values).all():
        names = (
            " and ".join(sorted({limit.matrix for limit in parameterisation.limits})) or "Q or R"
        )
        raise ModelError(f"No values were found that keep the entries of {names} within bounds.")


def _check_covariance(parameterisation: Parameterisation, name: str, values: Tensor) -> None:
    declared = parameterisation.declared[name]
    matrix = parameterisation.matrix(name, values).detach()
    variances = matrix if declared.diagonal_only else matrix.diagonal(dim1=-2, dim2=-1)
    for at in (variances < 0).nonzero()[:1].tolist():
        raise ModelError(
            f"{name}[{at[-1]}][{at[-1]}] is {variances[tuple(at)]:g}, but a variance cannot be "
            "negative."
        )
    if not declared.diagonal_only and not is_semi_definite(matrix, _ROUNDING).all():
        raise ModelError(
            f"{name} is not positive semi-definite: its covariances are too large for its "
            "variances."
        )


def _check_autoregressions(parameterisation: Parameterisation, values: Tensor) -> None:
    for own in parameterisation.autoregressions:
        if (radius := own.moduli(values).max()) > 1 - _INSIDE:
            names = own.names[0] + f"` to `{own.names[-1]}" * (len(own.names) > 1)
            raise ModelError(
                f"The autoregression in `{names}` is not stationary: it has an inverse root of "
                f"modulus {radius:.6g}. Keep those below 1, and take a unit root as a difference."
            )


def _check_eigenvalues(parameterisation: Parameterisation, A: Tensor) -> None:
    A = A[:, :1] if parameterisation.declared["A"].covariates else A
    radius = parameterisation.moduli(A).amax(-1)
    for kind, size in (parameterisation.declared["A"].options.spectral_radius or {}).items():
        gap = (radius - size).abs() if kind == "exactly" else radius - size
        if gap.max() > 1e-7 * size:
            raise ModelError(
                f"A has spectral radius {radius.flatten()[gap.argmax()]:.8g}, but it must be "
                f"{kind.replace('_', ' ')} {size:g}."
            )
    if parameterisation.stationary:
        at = list(parameterisation.stationary)
        radius = parameterisation.moduli(A[..., at, :][..., at]).max()
        if radius > 1 - _INSIDE:
            raise _not_stable(parameterisation, float(radius))


def _not_stable(parameterisation: Parameterisation, radius: float) -> ModelError:
    found, kind = f"of modulus {radius:.6g}", "a unit root"
    if parameterisation.context.continuous:
        rate = math.log(radius) / parameterisation.time_step
        found, kind = f"with the real part {rate:.6g}", "no pull towards a mean"
    return ModelError(
        f"P0 is `stationary`, but A has an eigenvalue {found} there, so no stationary "
        f"distribution exists. Use `diffuse` for the states with {kind}."
    )
