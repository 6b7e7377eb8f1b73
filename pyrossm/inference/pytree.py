"""Row operations on nested named tuples of tensors whose first dimension is the batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Pytree = TypeVar("Pytree")


def each(function: Callable[..., Tensor], tree: Pytree, *others: Any) -> Pytree:
    """A tree of `function` applied to each tensor of `tree`, and to the matching ones of
    `others`."""
    if isinstance(tree, Tensor):
        return function(tree, *others)  # type: ignore[return-value]
    return type(tree)(*(each(function, *parts) for parts in zip(tree, *others, strict=True)))  # type: ignore[call-overload]


def take(tree: Pytree, rows: Tensor) -> Pytree:
    """The members at the positions `rows`."""
    return each(lambda x: x.index_select(0, rows), tree)


def put(tree: Pytree, rows: Tensor, members: Pytree) -> Pytree:
    """A copy of `tree` with `members` at the positions `rows`."""
    return each(lambda x, new: x.index_copy(0, rows, new), tree, members)


def choose(mask: Tensor, tree: Pytree, other: Pytree) -> Pytree:
    """The members of `tree` where `mask` holds, and those of `other` elsewhere."""
    if mask.all():
        return tree
    return each(lambda a, b: torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b), tree, other)


def leaves(tree: Any) -> list[Tensor]:
    """The tensors of a tree, depth first."""
    return [tree] if isinstance(tree, Tensor) else [x for part in tree for x in leaves(part)]


def rebuild(like: Pytree, tensors: list[Tensor]) -> Pytree:
    """A tree shaped as `like`, and on its device, from the `leaves` of another."""
    remaining = iter(tensors)
    return each(lambda x: next(remaining).to(x.device), like)


def where_true(mask: Tensor) -> Tensor:
    """The positions at which a mask (batch,) holds."""
    return mask.nonzero()[:, 0]
