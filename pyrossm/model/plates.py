"""How the batch dimensions of a model and its data meet the caller's plates.

Both count from the right, as everywhere in Pyro. If no plate covers a batch dimension, the batch
is part of each site's event, and all plates, such as those of particles, lie to its left. If some
do, the sites get plates for the remaining batch dimensions. Either way each series counts once.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import pyro
import torch
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.model.handlers import reaching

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


def event_rank(site: str, batch: tuple[int, ...], observed: bool = False) -> int:
    """How many of the `batch` dimensions are part of a site's event: all of them, or none.

    A plate whose size contradicts the batch repeats it, which suits draws. If the batch is
    `observed`, that would count each series many times, and raises a DataError.
    """
    over = {dim: plate for dim, plate in plates_around(site).items() if -dim <= len(batch)}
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
    """`pyro.sample` for a distribution with the model's `batch` shape, and its `event_rank`."""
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
