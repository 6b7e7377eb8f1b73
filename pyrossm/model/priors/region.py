"""The nonlinear constraints that truncate a prior, stationarity among them."""

import math

import numpy as np
from torch import Tensor

from pyrossm.model.parameterisation.domains import is_semi_definite
from pyrossm.model.parameterisation.grouping import isolated_states
from pyrossm.model.parameterisation.interface import Parameterisation


class Region:
    """`constrained` lists the parameters that something other than their bounds restricts.

    A named moving average is kept invertible, since its mirror images would each be a mode.
    """

    def __init__(self, parameterisation: Parameterisation) -> None:
        self.parameterisation = parameterisation
        self.radii: list[tuple[list[int], float]] = []
        self.reasons: list[str] = []
        self.constrained: list[int] = []
        if parameterisation.constraints.radius is not None and parameterisation.constraints.cyclic:
            self._radius(
                parameterisation.constraints.cyclic,
                parameterisation.constraints.radius,
                "A's spectral radius",
            )
        # What follows covariates is left to the likelihood, so that the prior does not.
        constant = [
            k for k in parameterisation.estimated if not parameterisation.declared[k].covariates
        ]
        self.patterned = [block for block in parameterisation.patterned if block[0] in constant]
        self.limits = [limit for limit in parameterisation.limits if limit.matrix in constant]
        for own in parameterisation.polynomials:
            kind = "an invertible moving average" if own.is_moving_average else "a stationary A"
            self._add(own.at, kind)
        if parameterisation.stationary and "A" in constant and not parameterisation.polynomials:
            # The eigenvalue of an isolated state is its own entry, which is bounded already.
            isolated = isolated_states(parameterisation.declared["A"])
            cyclic = [state for state in parameterisation.stationary if not isolated[state]]
            self._radius(cyclic, math.nextafter(1, 0), "a stationary A")
        for name, rows in self.patterned:
            self._constrain(
                name,
                np.isin(parameterisation.dependence[name].row.cpu(), rows),
                f"a semi-definite {name}",
            )
        for name, entry, _, _ in self.limits:
            self._constrain(
                name, parameterisation.dependence[name].entry == entry, f"the bounds of {name}"
            )

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The parameters' bounds (size,), with those that a polynomial's roots imply.

        A coefficient is a sum of products of roots. With one root, that is the whole constraint,
        and a sampler never meets its edge.
        """
        lower, upper = self.parameterisation.lower.clone(), self.parameterisation.upper.clone()
        for own in (own for own in self.parameterisation.polynomials if own.width == 1):
            most = lower.new_tensor([float(math.comb(own.degree, lag)) for lag in own.lags])
            lower[own.at], upper[own.at] = lower[own.at].maximum(-most), upper[own.at].minimum(most)
        return lower, upper

    def _constrain(self, name: str, terms: np.ndarray | Tensor, reason: str) -> None:
        self._add(self.parameterisation.dependence[name].parameter[terms].tolist(), reason)

    def _add(self, mine: list[int], reason: str) -> None:
        if mine:
            self.constrained = sorted({*self.constrained, *mine})
            self.reasons = list(dict.fromkeys([*self.reasons, reason]))

    def _radius(self, states: list[int], radius: float, reason: str) -> None:
        terms = self.parameterisation.dependence["A"]
        if (among := np.isin(terms.row.cpu(), states) & np.isin(terms.column.cpu(), states)).any():
            self.radii.append((states, radius))
            self._constrain("A", among, reason)

    def holds(self, values: Tensor) -> Tensor:
        """Whether values (batch, size) that lie in the box respect the constraints too."""
        parameterisation, out = self.parameterisation, values.isfinite().all(1)
        values = values.nan_to_num(0, 0, 0).clamp(-1e150, 1e150)
        for own in parameterisation.polynomials:
            out &= own.moduli(values).amax(1) <= 1
        for states, radius in self.radii:
            A = parameterisation.matrix("A", values)[:, 0, states][:, :, states]
            out &= parameterisation.moduli(A).amax(1) <= radius
        for name, rows in self.patterned:
            out &= is_semi_definite(
                parameterisation.matrix(name, values)[:, 0, rows][:, :, rows], 1e-14
            )
        for name, entry, lower, upper in self.limits:
            found = parameterisation.matrix(name, values).flatten(1)[:, entry]
            out &= (found >= lower) & (found <= upper)
        return out
