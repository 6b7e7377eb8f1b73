"""The `scan` engine: O(log T) tensor operations, with O(T) work and memory.

It is the odd-even parallel prefix of Ladner and Fischer (1980), over the maps of `recursions`.
"""

import torch
from torch import Tensor

from pyrossm.kalman.torch.recursions import Element, Recursion, take


def run(recursion: Recursion, start: Tensor, element: Element, steps: int) -> Tensor:
    """Steps composed in pairs give the even states, and one more step from each the odd ones."""
    if steps == 0:
        return start

    def every_other(first: int, stop: int) -> Element:
        return tuple(take(x, slice(first, stop, 2)) for x in element)

    pairs, even = steps // 2, start
    if pairs:
        doubled = recursion.compose(every_other(0, 2 * pairs), every_other(1, 2 * pairs))
        even = run(recursion, start, doubled, pairs)
    count = steps - pairs
    odd = recursion.apply(even[:, :count], every_other(0, steps))
    woven = torch.stack([even[:, :count], odd], 2).flatten(1, 2)
    return woven if steps % 2 else torch.cat([woven, even[:, count:]], 1)
