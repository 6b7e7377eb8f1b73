"""Row operations on nested named tuples whose leaves have the batch as their first dimension.

A leaf is a tensor on the fit's device, or a NumPy array. The search keeps each member's vectors in
the first kind, and the few numbers that it decides by in the second: a decision must reach the host
anyway, and there an operation on a short array costs a fraction of a tensor's.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Pytree = TypeVar("Pytree")
Array = np.ndarray
_LEAVES = (Tensor, Array)


def to_host(x: Tensor) -> Array:
    """x as an array, which shares its memory if that is on the CPU."""
    return x.numpy() if x.is_cpu else x.cpu().numpy()


def to_device(x: Array | Tensor, like: Tensor) -> Tensor:
    """x as a tensor on the device of `like`. On the CPU it shares x's memory."""
    if not isinstance(x, Array):
        return x
    return torch.from_numpy(x) if like.is_cpu else torch.from_numpy(x).to(like.device)


def each(function: Callable[..., Any], tree: Pytree, *others: Any) -> Pytree:
    """A tree of `function` applied to each leaf of `tree`, and to the matching ones of `others`."""
    if isinstance(tree, _LEAVES):
        return function(tree, *others)
    return type(tree)(*(each(function, *parts) for parts in zip(tree, *others, strict=True)))  # type: ignore[call-overload]


def take(tree: Pytree, rows: Any) -> Pytree:
    """The members at the positions `rows`, which must be an array if any leaf is."""
    index = None

    def own(x: Any) -> Any:
        nonlocal index
        if isinstance(x, Array):
            return x[rows]
        if isinstance(x, tuple):
            return tuple.__new__(type(x), [own(part) for part in x])
        index = to_device(rows, x) if index is None else index
        return x.index_select(0, index)

    return own(tree)


def where(mask: Array, tree: Pytree) -> Pytree:
    """The members for which `mask` holds."""
    return tree if mask.all() else take(tree, mask.nonzero()[0])


def put(tree: Pytree, rows: Array, members: Pytree) -> Pytree:
    """A copy of a tree of tensors, with `members` at the rising positions `rows`."""
    if len(rows) == len(first := leaves(tree)[0]):
        return members
    index = to_device(rows, first)
    return each(lambda x, new: x.index_copy(0, index, new), tree, members)


def choose(mask: Any, tree: Pytree, other: Pytree) -> Pytree:
    """The members of `tree` where `mask` holds, and those of `other` elsewhere. The mask must be an
    array if any leaf is."""
    if mask.all():
        return tree
    shaped: dict[int, Tensor] = {}

    def own(a: Any, b: Any) -> Any:
        if isinstance(a, Array):
            return np.where(mask, a, b)
        if a.ndim not in shaped:
            shaped[a.ndim] = to_device(mask.reshape(-1, *[1] * (a.ndim - 1)), a)
        return torch.where(shaped[a.ndim], a, b) if a.numel() else a

    return each(own, tree, other)


def leaves(tree: Any) -> list[Any]:
    """The leaves of a tree, depth first."""
    return [tree] if isinstance(tree, _LEAVES) else [x for part in tree for x in leaves(part)]


def rebuild(like: Pytree, tensors: list[Tensor]) -> Pytree:
    """A tree of leaves of the same kinds as `like`'s, which hold copies of these tensors."""
    remaining = (x.clone() for x in tensors)

    def own(x: Any) -> Any:
        return to_host(next(remaining)) if isinstance(x, Array) else next(remaining).to(x.device)

    return each(own, like)


def where_true(mask: Tensor) -> Tensor:
    """The positions at which a mask (batch,) holds."""
    return mask.nonzero()[:, 0]
