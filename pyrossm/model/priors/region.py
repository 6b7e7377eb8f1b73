"""The walls that cut a prior: the limits that no box expresses, stationarity among them."""

import math

import numpy as np
import torch
from torch import Tensor

from pyrossm.model.parameterisation.domains import is_semi_definite
from pyrossm.model.parameterisation.grouping import isolated_states
from pyrossm.model.parameterisation.linear import Layout


class Region:
    """`walled` lists the parameters that something other than their bounds restricts."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.radii: list[tuple[list[int], float]] = []
        self.reasons: list[str] = []
        self.walled: list[int] = []
        if layout.walls.radius is not None and layout.walls.cyclic:
            self._radius(layout.walls.cyclic, layout.walls.radius, "A's spectral radius")
        if layout.stationary and "A" in layout.estimated:
            # The eigenvalue of an isolated state is its own entry, which is bounded already.
            isolated = isolated_states(layout.declared["A"])
            cyclic = [state for state in layout.stationary if not isolated[state]]
            self._radius(cyclic, math.nextafter(1, 0), "a stationary A")
        for name, rows in layout.patterned:
            self._wall(name, np.isin(layout.terms[name].row.cpu(), rows), f"a semi-definite {name}")
        for name, entry, _, _ in layout.limits:
            self._wall(name, layout.terms[name].entry == entry, f"the bounds of {name}")

    def _wall(self, name: str, terms: np.ndarray | Tensor, reason: str) -> None:
        if mine := self.layout.terms[name].parameter[terms].tolist():
            self.walled = sorted({*self.walled, *mine})
            self.reasons = list(dict.fromkeys([*self.reasons, reason]))

    def _radius(self, states: list[int], radius: float, reason: str) -> None:
        terms = self.layout.terms["A"]
        if (among := np.isin(terms.row.cpu(), states) & np.isin(terms.column.cpu(), states)).any():
            self.radii.append((states, radius))
            self._wall("A", among, reason)

    def holds(self, values: Tensor) -> Tensor:
        """Whether values (batch, size) that lie in the box respect the walls too."""
        layout, out = self.layout, values.isfinite().all(1)
        values = values.nan_to_num(0, 0, 0).clamp(-1e150, 1e150)
        for states, radius in self.radii:
            A = layout.matrix("A", values)[:, 0, states][:, :, states]
            out &= torch.linalg.eigvals(A).abs().amax(1) <= radius
        for name, rows in layout.patterned:
            out &= is_semi_definite(layout.matrix(name, values)[:, 0, rows][:, :, rows], 1e-14)
        for name, entry, lower, upper in layout.limits:
            found = layout.matrix(name, values).flatten(1)[:, entry]
            out &= (found >= lower) & (found <= upper)
        return out
