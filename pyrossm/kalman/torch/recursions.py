"""The three recursions over time. A torch engine is a way of running them, and nothing else.

Each is a family of maps that is closed under composition. An element is the tuple of tensors (b, t,
rows, columns) that picks one map for each step, with t = 1 if all steps are alike.

Särkkä and García-Fernández (2021), Temporal parallelization of Bayesian smoothers.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.kalman.linalg import identity, sandwich, symmetric

Element = tuple[Tensor, ...]


class Recursion(NamedTuple):
    """A family of maps over time. `sequential` only applies them; `scan` composes them too."""

    apply: Callable[[Tensor, Element], Tensor]  # the state after a step
    compose: Callable[[Element, Element], Element]  # one step that does the first, then the second


# (recursion, start (batch, 1, ...), element, steps) -> the start and each later state, along dim 1
Runner = Callable[[Recursion, Tensor, Element, int], Tensor]


def _affine(x: Tensor, element: Element) -> Tensor:
    """x -> M x + c"""
    return element[0] @ x + element[1]


def _congruence(S: Tensor, element: Element) -> Tensor:
    """S -> M S M' + V"""
    return sandwich(element[0], S) + element[1]


def _damp(S: Tensor, J: Tensor, right: Tensor) -> Tensor:
    """(I + S J)^-1 right.

    A cell of zero variance makes the matrix singular, in a direction that M then annihilates.
    Shrinking S J in its last digits keeps that 0/0 finite. The filter takes only trial gains from
    this recursion, and their error enters its results squared, which is below rounding.
    """
    shrink = 1 - torch.finfo(S.dtype).eps ** 0.75
    return torch.linalg.solve_ex(torch.add(identity(S), S @ J, alpha=shrink), right).result


def _riccati(S: Tensor, element: Element) -> Tensor:
    """S -> M (I + S J)^-1 S M' + V"""
    M, V, J = element
    return symmetric(sandwich(M, _damp(S, J, S)) + V)


def _compose_riccati(first: Element, second: Element) -> Element:
    """Särkkä and García-Fernández's rule for filtering elements, without the means."""
    (M1, V1, J1), (M2, V2, J2) = first, second
    M, V = _damp(V1, J2, torch.cat([M1, V1], -1)).chunk(2, -1)
    return M2 @ M, symmetric(sandwich(M2, V) + V2), symmetric(M1.mT @ J2 @ M + J1)


AFFINE = Recursion(_affine, lambda a, b: (b[0] @ a[0], _affine(a[1], b)))
CONGRUENCE = Recursion(_congruence, lambda a, b: (b[0] @ a[0], _congruence(a[1], b)))
RICCATI = Recursion(_riccati, _compose_riccati)


def take(x: Tensor, steps: slice) -> Tensor:
    """Some steps of x (b, t, ...). What is constant in time stays so."""
    return x if x.shape[1] == 1 else x[:, steps]


def forwards(run: Runner, recursion: Recursion, start: Tensor, *element: Tensor, T: int) -> Tensor:
    """T states: `start`, and what the first T - 1 steps make of it."""
    batch = torch.broadcast_shapes(start.shape[:1], *(x.shape[:1] for x in element))
    return run(recursion, start.expand(*batch, *start.shape[1:]), element, T - 1)


def backwards(run: Runner, recursion: Recursion, M: Tensor, source: Tensor) -> Tensor:
    """The state after each step of a recursion that starts from zero beyond the last row."""
    end, T = torch.zeros_like(source[:, :1]), source.shape[1]
    return forwards(run, recursion, end, M.flip(1), source.flip(1), T=T + 1)[:, 1:].flip(1)
