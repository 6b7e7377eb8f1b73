"""How the batch dimensions of a model and its data meet the caller's plates.

Both count from the right, as everywhere in Pyro. If no plate covers a batch dimension, the batch
is part of each site's event, and all plates, such as those of particles, lie to its left. If some
do, the sites get plates for the remaining batch dimensions. Either way each series counts once.
Data that are computed from vectorised draws bring those dimensions too, which are not series.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import pyro
import torch
from pyro.poutine.subsample_messenger import SubsampleMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.model.program.handlers import reaching, traces
from pyrossm.model.program.provenance import untracked

# Pyro's algorithms vectorise over draws with these.
_PARTICLES = ("num_particles_vectorized", "_num_predictive_samples", "particles")


class Plate(NamedTuple):
    name: str
    size: int  # after subsampling; -1 if the plate does not say
    full_size: int


def plates_around(site: str) -> dict[int, Plate]:
    """The vectorised plates that a sample site is in, by dimension."""
    return {
        plate.dim: Plate(plate.name, plate.subsample_size, plate.size)
        for plate in reaching(site, SubsampleMessenger)
        if plate._vectorized and plate.dim is not None
    }


def arranged(
    site: str, batch: tuple[int, ...], inputs: list[Tensor], observed: bool
) -> tuple[tuple[int, ...], int]:
    """The batch shape of the series, and its event rank: all of its dimensions, or none.

    Args:
        batch: the common batch shape of the model and the data.
        inputs: the tensors that bring its first dimension, if the program can have computed them.
        observed: whether y is. A plate whose size contradicts the batch repeats it, which suits
            draws of y, but would count an observed series many times.
    """
    plates = plates_around(site) if batch else {}
    draws = _draws_in(batch, inputs, plates) if inputs else {}
    if not draws:
        return batch, _event_rank(batch, plates, observed)
    if (lead := -min(draws)) < len(batch):
        return batch[lead:], len(batch) - lead
    return tuple(1 if dim in draws else batch[dim] for dim in range(-lead, 0)), 0


def _draws_in(
    batch: tuple[int, ...], inputs: list[Tensor], plates: dict[int, Plate]
) -> dict[int, int]:
    """The sizes of the particles and enumerations that `batch` begins with, by their dimension."""
    nodes = (node for trace in traces() for node in trace.nodes.values())
    sites: list[Any] = [
        node for node in nodes if node["type"] == "sample" and not site_is_subsample(node)
    ]
    dims = [dim for dim, plate in plates.items() if plate.name in _PARTICLES]
    dims += [dim for site in sites if (dim := site["infer"].get("_enumerate_dim")) is not None]
    sizes, values = {}, []
    for site in sites:
        value, event = site["value"], getattr(site["fn"], "event_dim", 0)
        shape = value.shape[: value.ndim - event] if isinstance(value, Tensor) else ()
        if own := {dim: shape[dim] for dim in dims if -dim <= len(shape) and shape[dim] > 1}:
            sizes.update(own)
            values.append(untracked(value))
    first = min((dim for dim in sizes if -dim <= len(batch) and sizes[dim] == batch[0]), default=0)
    if not first or not _computed_from(values, [*map(untracked, inputs)], batch):
        return {}
    return {dim: size for dim, size in sizes.items() if dim >= first}


def _computed_from(draws: list[Tensor], inputs: list[Tensor], batch: tuple[int, ...]) -> bool:
    """Whether any of the inputs depends on the draws. Their shapes alone cannot tell."""
    sums = [x.sum() for x in inputs if x.requires_grad] if torch.is_grad_enabled() else []
    known = [x for x in draws if x.requires_grad and torch.is_grad_enabled()]
    if sums and known:
        gradients = torch.autograd.grad(sums, known, retain_graph=True, allow_unused=True)
        if any(gradient is not None for gradient in gradients):
            return True
    calls = [trace.nodes["_INPUT"] for trace in traces() if "_INPUT" in trace]
    arguments = [x for call in calls for x in (*call["args"], *call["kwargs"].values())]
    passed = any(getattr(a, "shape", None) == x.shape for a in arguments for x in inputs)
    if passed or len(known) == len(draws):
        return False
    raise DataError(
        f"The batch shape {tuple(batch)} begins with the number of vectorised draws, so it may "
        "count series or draws. If series, put a `pyro.plate` over them. If the data are computed "
        "from the draws, score them with `model.marginal`, or do not vectorise."
    )


def _event_rank(batch: tuple[int, ...], plates: dict[int, Plate], observed: bool) -> int:
    over = {dim: plate for dim, plate in plates.items() if -dim <= len(batch)}
    own = {
        dim: plate
        for dim, plate in over.items()
        # "particles" is a name that a user may give to series as well.
        if plate.name not in _PARTICLES or (plate.name == "particles" and plate.size == batch[dim])
    }
    covering = [dim for dim, plate in own.items() if plate.size in (batch[dim], -1)]
    if all(batch[dim] == 1 for dim in covering) and len(covering) < len(batch):
        covering = []
    for dim, plate in over.items():
        if batch[dim] == 1 or dim in covering:
            continue
        subsampled = plate.size < plate.full_size
        if dim in own and (covering or subsampled or (observed and plate.size > 1)):
            advice = (
                "Subsample y, u and v alike, and pass per-series matrices to `marginal`."
                if subsampled
                else "Give it the `dim` of the series that it covers, or one to the left of them."
            )
            raise DataError(
                f"The plate `{plate.name}` has size {plate.size} at dim {dim}, but the batch shape "
                f"of the model and the data is {tuple(batch)}. {advice}"
            )
        if covering:
            raise DataError(
                f"The particles lie at dim {dim}, among the batch dimensions {tuple(batch)}, of "
                f"which your plates cover some. Set `max_plate_nesting` to {len(batch)}."
            )
    return 0 if covering else len(batch)


def subsampled(site: str, batch: tuple[int, ...]) -> torch.Size:
    """What the plates around a site leave of the batch shape of parameters."""
    sizes = list(batch)
    for dim, plate in plates_around(site).items():
        if -dim <= len(sizes) and sizes[dim] == plate.full_size:
            sizes[dim] = plate.size
    return torch.Size(sizes)


@contextmanager
def completed(site: str, batch: tuple[int, ...], rank: int) -> Iterator[None]:
    """Plates for the dimensions of a site's `batch` that are neither in one nor in its event."""
    taken = plates_around(site) if batch and not rank else None
    with ExitStack() as stack:
        for dim in range(-len(batch), 0):
            if taken is not None and batch[dim] > 1 and dim not in taken:
                stack.enter_context(pyro.plate(f"{site}_dim{dim}", batch[dim], dim=dim))
        yield


def sample(site: str, fn: Any, batch: tuple[int, ...], rank: int, **options: Any) -> Tensor:
    """`pyro.sample` for a distribution with the model's `batch` shape, and its event rank."""
    with completed(site, batch, rank):
        return pyro.sample(site, fn.to_event(min(rank, len(batch))), **options)


def aligned(site: str, value: Tensor, dims: int, own: int, batch: tuple[int, ...]) -> Tensor:
    """A site's value, made to broadcast against a `batch` that is part of the events.

    The value ends in `own` of the batch's dimensions and `dims` of its own. What comes before
    those belongs to plates, and moves to the left of the whole batch.
    """
    lead = value.ndim - dims - own
    if lead <= 0 or own >= len(batch):
        return value
    shape = value.shape[: value.ndim - dims]
    if math.prod(shape[:lead]) > 1 and shape == batch[-len(shape) :] and not plates_around(site):
        raise DataError(
            f"`{site}` is given a value for each of the {tuple(shape)} series, which share it. To "
            "give each its own, call the model in a `pyro.plate` over the series."
        )
    return value.reshape(*value.shape[:lead], *[1] * (len(batch) - own), *value.shape[lead:])
