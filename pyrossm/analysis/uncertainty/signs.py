"""The signs of states that the likelihood cannot tell, as those of factors."""

import numpy as np
import torch
from torch import Tensor

from pyrossm.model.grouping import components
from pyrossm.model.layout import Layout

_STATE_AXES = {
    "A": (0, 1),
    "Q": (0, 1),
    "P0": (0, 1),
    "B": (0,),
    "drift": (0,),
    "m0": (0,),
    "C": (1,),
}


def reflections(layout: Layout) -> list[Tensor]:
    """For each set of states whose sign the declaration leaves open, the parameters that flip."""
    known = {}
    for name, declared in layout.declared.items():
        if name in _STATE_AXES and 0 not in declared.shape:
            nonzero = declared.fixed.detach().cpu().reshape(-1, *declared.shape) != 0
            known[name] = np.nonzero(nonzero.any(0).numpy())
    links = [np.concatenate([known[name][k] for name in ("A", "Q", "P0")]) for k in (0, 1)]
    label, out = components(layout.states, *links), []
    for flipped in (label == first for first in np.unique(label)):
        if any(_flips(name, cells, flipped).any() for name, cells in known.items()):
            continue
        turned, kept = np.zeros((2, layout.size), bool)
        for name, terms in layout.terms.items():
            row, column, _, parameter, _ = (part.cpu().numpy() for part in terms)
            flips = _flips(name, (row, column), flipped)
            turned[parameter[flips]] = kept[parameter[~flips]] = True
        if turned.any() and not (turned & kept).any():
            out.append(torch.from_numpy(turned))
    return out


def _flips(name: str, cells: tuple[np.ndarray, ...], flipped: np.ndarray) -> np.ndarray:
    out = np.zeros(len(cells[0]), bool)
    for axis in _STATE_AXES.get(name, ()):
        out ^= flipped[cells[axis]]
    return out


def aligned(layout: Layout, values: Tensor, target: Tensor, units: Tensor) -> Tensor:
    """`values` (..., size) with the signs that bring them nearest to `target`, within bounds."""
    lower, upper = layout.lower.to(values), layout.upper.to(values)
    for turned in (mask.to(values.device) for mask in reflections(layout)):
        agreement = (values * target / units.square())[..., turned].sum(-1, keepdim=True)
        other = torch.where(turned, -values, values)
        allowed = ((other >= lower) & (other <= upper)).all(-1, keepdim=True)
        values = torch.where((agreement < 0) & allowed, other, values)
    return values
