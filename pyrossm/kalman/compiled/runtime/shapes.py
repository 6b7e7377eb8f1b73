"""The check that keeps a kernel inside its tensors. Kernels themselves test no bounds."""

from functools import lru_cache

from torch import Tensor

from pyrossm.errors import DataError, ModelError
from pyrossm.kalman.types import MATRICES, Data, System

Shape = tuple[int, ...]
NAMES = (*MATRICES, *Data._fields)


def checked_batch(system: System, data: Data) -> int:
    """The size of the batch, if the tensors are on the CPU and have the shapes that they must."""
    tensors = (*system.matrices().values(), *data)
    for name, x in zip(NAMES, tensors, strict=True):
        if x is not None and not x.is_cpu:
            raise ModelError(f"{name} is on `{x.device}`, but the `compiled` engine needs the CPU.")
    if system.initial_time not in (0, 1):
        raise ModelError(f"`initial_time` is {system.initial_time!r}: it must be 0 or 1.")
    batch, series = _sizes(*[None if x is None else x.shape for x in tensors])
    if data.lengths is not None:
        _check_range("lengths", data.lengths, data.y.shape[1])
    if data.index is not None and series != 1:
        _check_range("index", data.index, series - 1)
    return batch


def check_further(batch: int, T: int, n: int, rows: Tensor, combinations: Tensor | None) -> None:
    """The same for the chosen rows (b, k) and the combinations (b, t, d, n) of the lean jobs."""
    if rows.ndim != 2 or len(rows) not in (1, batch):
        raise DataError(f"`rows` has shape {tuple(rows.shape)}, but must be (1 or {batch}, k).")
    _check_range("rows", rows, T - 1)
    if combinations is not None:
        shape = tuple(combinations.shape)
        if len(shape) != 4 or shape[0] not in (1, batch) or shape[1] not in (1, T) or shape[3] != n:
            raise ModelError(
                f"`combinations` has shape {shape}, but must be (1 or {batch}, 1 or {T}, d, {n})."
            )


def _check_range(name: str, values: Tensor, most: int) -> None:
    array = values.numpy()
    if array.size and not 0 <= array.min() <= array.max() <= most:
        raise DataError(f"`{name}` runs from {array.min()} to {array.max()}: keep it in 0..{most}.")


def _longest(shapes: list[Shape]) -> int:
    return max({shape[0] for shape in shapes if shape} - {1}, default=1)


@lru_cache(maxsize=256)
def _sizes(*shapes: Shape | None) -> tuple[int, int]:
    """The numbers of members and of series."""
    given = zip(NAMES, shapes, strict=True)  # under the tracer, sizes are tensors
    found = {name: tuple(map(int, shape)) for name, shape in given if shape is not None}
    if len(found["y"]) != 3 or found["y"][1] == 0:
        raise DataError(f"y has shape {found['y']}, but must be (series, T, N) with T > 0.")
    _, T, N = found["y"]
    n, k, m = (found[name][-1] if found[name] else 0 for name in ("A", "u", "v"))
    if "index" in found:
        batch = _longest([found["index"]])
        series = _longest([found.get(name, ()) for name in Data._fields[:4]])
    else:
        batch = series = _longest(list(found.values()))
    b, s, t = {1, batch}, {1, series}, {1, T}
    noise = (N,) if len(found["R"]) == 3 else (N, N)
    wanted: dict[str, tuple[int | set[int], ...]] = {
        "A": (b, t, n, n),
        "B": (b, t, n, k),
        "drift": (b, t, n),
        "Q": (b, t, n, n),
        "C": (b, t, N, n),
        "D": (b, t, N, m),
        "offset": (b, t, N),
        "R": (b, t, *noise),
        "m0": (b, n),
        "P0": (b, n, n),
        "y": (s, T, N),
        "u": (s, T, k),
        "v": (s, T, m),
        "lengths": (s,),
        "index": (batch,),
    }
    for name, shape in found.items():
        axes = [axis if isinstance(axis, set) else {axis} for axis in wanted[name]]
        if len(shape) != len(axes) or not all(map(set.__contains__, axes, shape)):
            needed = ", ".join(" or ".join(map(str, sorted(axis))) for axis in axes)
            error = DataError if name in Data._fields else ModelError
            raise error(f"{name} has shape {shape}, but must be ({needed}).")
    return batch, series
