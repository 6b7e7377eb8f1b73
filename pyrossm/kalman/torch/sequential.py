"""The `sequential` engine: one step after another, each over the whole batch."""

import torch
from torch import Tensor

from pyrossm.kalman.torch.recursions import Element, Recursion


def run(recursion: Recursion, start: Tensor, element: Element, steps: int) -> Tensor:
    """A `Runner`: `start` (batch, 1, ...) and the state after each of `steps` steps, along dim
    1."""
    by_step = (x.unbind(1) * steps if x.shape[1] == 1 else x.unbind(1)[:steps] for x in element)
    states = [start[:, 0]]
    for step in zip(*by_step, strict=True):
        states.append(recursion.apply(states[-1], step))
    return torch.stack(states, 1)
