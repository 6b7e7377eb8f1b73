"""The model as a Pyro program: sample sites for its priors, then for the states or for y alone."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pyro
import torch
from pyro.distributions import Delta
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import get_plates
from torch import Tensor

from pyrossm.errors import ModelError, suggest
from pyrossm.kalman import System
from pyrossm.model.distributions import Emission, Marginal, PathPrior
from pyrossm.model.layout import Layout
from pyrossm.model.literals import MATRICES, TimeVarying, as_array
from pyrossm.model.observations import Observations
from pyrossm.model.priors.correlations import blockwise
from pyrossm.model.priors.site import PriorSite

if TYPE_CHECKING:
    from pyrossm.model.module import StateSpaceModel

VIEWS = ("marginal", "states")

_HELD = "pyrossm_held"
_PARTICLE_PLATES = ("num_particles_vectorized", "_num_predictive_samples")


def prior_sites(model: "StateSpaceModel") -> Iterator[tuple[str, PriorSite]]:
    """A site for each group of parameters with priors, and one for all that walls tie together."""
    priors, layout = model._priors, model._master
    walled = priors.region.walled
    if any(k in priors.laws for k in layout.parameters_of("A").tolist()):
        priors.require_density()
    sites: dict[str, list[int]] = {}
    for group in layout.groups:
        for k in (k for k in range(layout.size)[group.at] if k in priors.laws and k not in walled):
            kind = "correlations" if k in priors.block_of else "free"
            sites.setdefault(f"{group.name}_{kind}", []).append(k)
    if (lacking := [layout.names[k] for k in walled if k not in priors.laws]) != []:
        if len(lacking) < len(walled):
            raise ModelError(
                f"{', '.join(lacking[:6])} must have a prior too, since "
                f"{' and '.join(priors.region.reasons)} ties them to entries that have one. "
                "Declare it, or fill in the defaults with `pyrossm.with_priors`."
            )
    elif walled:
        sites["constrained"] = walled
    for name, at in sites.items():
        yield model._site(name), PriorSite(priors, at, model._like, model._own_batch)


def with_parts(model: "StateSpaceModel", values: Tensor, drawn: list[tuple[Any, Tensor]]) -> Tensor:
    """`values`, with the parts at some positions replaced by draws."""
    batch = torch.broadcast_shapes(values.shape[:-1], *(draw.shape[:-1] for _, draw in drawn))
    parts = values.expand(*batch, -1).clone()
    for at, draw in drawn:
        parts[..., at] = draw.to(parts)
    return blockwise(model._priors.blocks, "values", parts)


def batch_rank(model: "StateSpaceModel", data: Observations) -> int:
    """How many batch dimensions the model and the data bring, beyond the caller's own plates."""
    shape = torch.broadcast_shapes(model._own_batch, model._master.batch_shape, data.batch_shape)
    plates = {p.dim: p.size for p in get_plates() if p.name not in _PARTICLE_PLATES}
    plated = all(plates.get(k - len(shape)) == size for k, size in enumerate(shape))
    return 0 if plated else len(shape)


def hold_parameters(model: "StateSpaceModel", values: Tensor, rank: int) -> None:
    """For a guide: point masses at `values`, marked so that the model leaves out its priors."""
    parts = blockwise(model._priors.blocks, "parts", values.detach()).nan_to_num(0)
    for name, site in prior_sites(model):
        point = Delta(parts[..., site.at], event_dim=1 + min(rank, len(model._own_batch)))
        pyro.sample(name, point, infer={_HELD: True})  # type: ignore[arg-type]


class _Holding(Messenger):
    """Silences the priors that `hold_parameters` marked. Replay copies the mark from the guide.

    Subtracting the prior in the guide instead would fail where it is zero, as it often is at a
    maximum on the boundary.
    """

    held = False

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["infer"].get(_HELD):
            getattr(msg["fn"], "base_dist", msg["fn"]).silent = self.held = True


def _sampled_values(model: "StateSpaceModel", rank: int) -> Tensor:
    own, drawn = min(rank, len(model._own_batch)), []
    with _Holding() as holding:
        for name, site in prior_sites(model):
            draw = pyro.sample(name, site.to_event(own))
            # The dimensions of plates stay to the left of those of the data.
            lead = draw.ndim - 1 - own
            room = (1,) * (rank - own) if lead > 0 else ()
            drawn.append((site.at, draw.reshape(*draw.shape[:lead], *room, *draw.shape[lead:])))
    if holding.held or not drawn:
        return model._values()
    complete = len(model._priors.laws) == model._master.size
    rest = model._like.new_zeros(model._master.size) if complete else model._values()
    return with_parts(model, rest, drawn)


def run(model: "StateSpaceModel", data: Observations, observed: bool) -> Tensor:
    layout, rank = model._layout, batch_rank(model, data)
    values = _sampled_values(model, rank)
    if model._priors.laws:
        _record_matrices(model, values, rank)
    if model.view == "states":
        path = pyro.sample(model._site("states"), PathPrior(layout, values, data).to_event(rank))
        emission: Marginal = Emission(layout, values, data, path)
    else:
        emission = Marginal(layout, values, data)
    return pyro.sample(model._site("y"), emission.to_event(rank), obs=data.y if observed else None)


def _record_matrices(model: "StateSpaceModel", values: Tensor, rank: int) -> None:
    layout, own = model._layout, len(model._own_batch)
    lead = max(values.ndim - 1 - rank, 0)
    values = values.reshape(*values.shape[:lead], *values.shape[values.ndim - 1 - min(own, rank) :])
    for name in layout.estimated:
        declared = layout.declared[name]
        matrix = layout.matrix(name, values).reshape(*values.shape[:-1], *declared.stored_shape)
        matrix = torch.diag_embed(matrix) if declared.diagonal_only else matrix
        # A draw beyond a wall is a divergence, and must not fail the site's validation instead.
        pyro.deterministic(model._site(name), matrix.nan_to_num(), event_dim=matrix.ndim - lead)


def replaced_system(
    layout: Layout, values: Tensor, steps: int, matrices: Mapping[str, Any]
) -> tuple[System, list[torch.Size]]:
    """The system at `values` with some matrices replaced, and the batch shapes that they bring."""
    system, given, shapes = layout.system(values), {}, []
    for name, matrix in matrices.items():
        if name not in MATRICES:
            raise ModelError(f"A model has no matrix `{name}`. {suggest(name, MATRICES)}")
        stored, batch = _stored(layout, name, matrix, steps)
        given[name] = stored.to(values)
        shapes.append(batch)
    system = system._replace(**given)  # type: ignore[arg-type]
    if "P0" in given:
        return system._replace(diffuse=()), shapes
    if layout.stationary_mean and given.keys() & {"A", "drift"} and "m0" not in given:
        mean = layout.initial_mean(system.A[..., 0, :, :], system.drift[..., 0, :])
        system = system._replace(m0=layout.matrix("m0", values)[..., 0, :] + mean)
    if layout.stationary and given.keys() & {"A", "Q"}:
        A, Q = system.A[..., 0, :, :], system.Q[..., 0, :, :]
        rest = layout.matrix("P0", values)[..., 0, :, :]
        system = system._replace(P0=rest + layout.on_stationary_block(A, Q))
    return system, shapes


def _stored(layout: Layout, name: str, matrix: Any, steps: int) -> tuple[Tensor, torch.Size]:
    """A user's matrix as a `System` holds it, and its batch shape."""
    timed, initial = isinstance(matrix, TimeVarying), name in ("m0", "P0")
    if timed and (initial or (layout.stationary and name in ("A", "Q"))):
        raise ModelError(f"{name} cannot be time-varying, since it defines the initial state.")
    array, shape = as_array(matrix.value if timed else matrix), layout.shapes[name]
    wanted = (steps, *shape) if timed else shape
    if array is not None and array.ndim == 0 and set(wanted) == {1}:
        array = array.reshape(wanted)
    if array is None or array.shape[-len(wanted) :] != wanted:
        found = "is not an array" if array is None else f"has shape {tuple(array.shape)}"
        raise ModelError(f"{name} {found}, but must be (..., {', '.join(map(str, wanted))}).")
    batch = array.shape[: -len(wanted)]
    array = array if batch else array[None]
    if not timed and not initial:
        array = array.unsqueeze(-len(shape) - 1)
    if layout.declared[name].diagonal_only:
        variances = array.diagonal(dim1=-2, dim2=-1)
        if array.nan_to_num(0).count_nonzero() > variances.count_nonzero():
            raise ModelError("R is declared diagonal, but the R given is not. Declare it `free`.")
        array = variances
    return array, batch
