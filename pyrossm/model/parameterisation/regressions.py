"""The model as three regressions, and the smoother's sums carried back to the parameters.

Given the states, each equation is a linear regression (Shumway and Stoffer 1982), here with the
linear constraints of Holmes (2013). The sums in `kalman.Sums` are then all that the gradient, the
closed-form M-step and the preconditioner's curvature need. This module alone multiplies them by the
design, so its callers in `inference` never see one.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman import Statistics, Sums, System
from pyrossm.kalman.devices import on_host
from pyrossm.kalman.linalg import diagonal
from pyrossm.model.parameterisation.domains import SemiDefinite, Variances
from pyrossm.model.parameterisation.grouping import block_labels
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.linear import LinearParameterisation, Terms
from pyrossm.model.parameterisation.normal_equations import Form, NormalEquations
from pyrossm.model.parameterisation.parameter_map import Dependence
from pyrossm.model.parameterisation.pullback import Pullback


class Regression(NamedTuple):
    """`target = M z + noise`, where M is some matrices side by side; see `kalman.Sums`."""

    field: str  # of `Statistics`
    noise: str
    coefficients: Terms  # of M
    columns: int
    dual: Tensor  # for each term of the noise covariance, its weight in the closed-form update

    def sums(self, statistics: Statistics) -> Sums:
        return getattr(statistics, self.field)

    def dependence(self) -> Dependence:
        """Which entries of M depend on which parameters."""
        return self.coefficients.dependence()


EQUATIONS = (
    ("state", "Q", ("A", "B", "drift")),
    ("observation", "R", ("C", "D", "offset")),
    ("initial", "P0", ("m0",)),
)
"""Each one's field of `Statistics`, its noise and its coefficients."""


class Regressions:
    """The state, observation and initial regressions of a parameterisation, worked out once.

    `with_coefficients` and `with_noise` list those whose M or whose covariance is estimated. Only
    the parameters that have a closed form count: `linearisation.py` sees to the `nonlinear` ones.
    """

    def __init__(self, parameterisation: LinearParameterisation) -> None:
        self.parameterisation = parameterisation
        self.all = [_regression(parameterisation, *parts) for parts in EQUATIONS]
        self.with_coefficients = [r for r in self.all if len(r.coefficients.row)]
        self.with_noise = [r for r in self.all if len(parameterisation.terms[r.noise].row)]
        self.terms = {name: _closed(parameterisation, name) for name in parameterisation.terms}
        self.unfactored = parameterisation.unfactored
        like = parameterisation.like
        self.in_noise = like.new_zeros(parameterisation.size, dtype=torch.bool)
        self.multiplicity = like.new_zeros(len(self.all), parameterisation.size)
        for row, regression in zip(self.multiplicity, self.all, strict=True):
            terms = parameterisation.terms[regression.noise]
            row.index_add_(0, terms.parameter, regression.dual * terms.weight)
            self.in_noise[parameterisation.dependence[regression.noise].parameter] = True
        self.variance = self.in_noise & (parameterisation.lower == 0).to(like.device)
        self.patterned = [
            r for r in self.with_noise if (self.terms[r.noise].parameter < self.unfactored).any()
        ]
        forms = [self._form(r, r.coefficients, r.columns) for r in self.with_coefficients]
        forms += [self._form(r, self.terms[r.noise], None) for r in self.patterned]
        stored = {name: math.prod(d.stored_shape) for name, d in parameterisation.declared.items()}
        noises = [(self.terms[r.noise], stored[r.noise]) for r in self.with_noise]
        scores = [
            (r.coefficients, parameterisation.shapes[r.noise][0] * r.columns)
            for r in self.with_coefficients
        ]
        scores += [(terms._replace(weight=terms.weight / 2), count) for terms, count in noises]
        self._to_score = Pullback(scores, parameterisation.size)
        self._to_precision = Pullback(
            [(parameterisation.terms[r.noise], stored[r.noise]) for r in self.with_noise],
            parameterisation.size,
        )
        self._from_stationary = Pullback(
            [(self.terms[name], stored[name]) for name in "QA"], parameterisation.size
        )
        self.normal_equations = (
            NormalEquations(forms, self.unfactored, like.device) if forms else None
        )

    @cached_property
    def weights_matter(self) -> bool:
        """Whether the least-squares coefficients depend on the noise covariances.

        They do not if no name is shared, and correlated rows have the same free regressors.
        """
        parameterisation = self.parameterisation
        if sum(len(r.coefficients.row) for r in self.with_coefficients) > self.unfactored:
            return True
        if not parameterisation.is_linear:
            return True
        bounded = (parameterisation.lower.isfinite() | parameterisation.upper.isfinite()).numpy()
        for regression in self.with_coefficients:
            row, column, _, parameter, _ = (x.cpu().numpy() for x in regression.coefficients)
            block = block_labels(parameterisation.declared[regression.noise])
            kinds = np.zeros((len(block), regression.columns), bool)
            kinds[row, column] = True
            correlated = np.bincount(block)[block[row]] > 1
            if (kinds != kinds[block]).any() or bounded[parameter[correlated]].any():
                return True
        return False

    def _form(self, regression: Regression, terms: Terms, columns: int | None) -> Form:
        noise = self.parameterisation.declared[regression.noise]
        kept = terms.parameter < self.unfactored
        row, column, _, parameter, weight = (part[kept].cpu().numpy() for part in terms)
        size = 0 if noise.diagonal_only else noise.shape[0]
        block = block_labels(noise)
        if regression.noise == "P0":
            # The data couple the initial means whatever P0 is, and there are few of them.
            block = np.zeros_like(block)
        return Form(row, column, parameter, weight, block[row], size, columns or size)

    def _collect(
        self, terms: Terms, matrix: Tensor, out: Tensor, weight: Tensor | None = None
    ) -> Tensor:
        """Add design' vec(matrix) to `out` (batch, size)."""
        each = matrix.flatten(1).index_select(1, terms.entry)
        return out.index_add_(
            1, terms.parameter, each * (terms.weight if weight is None else weight)
        )

    def add_gradient(self, regression: Regression, gradient: Tensor, out: Tensor) -> None:
        """Add a gradient (batch, rows, columns) in M to `out` (batch, size)."""
        self._collect(regression.coefficients, gradient, out)

    def add_squares(self, regression: Regression, squares: Tensor, out: Tensor) -> None:
        """Add to `out` (batch, size) each covariance parameter's share of the summed residual
        products, of which the M-step takes the mean."""
        self._collect(self.parameterisation.terms[regression.noise], squares, out, regression.dual)

    def information(self, statistics: Statistics) -> Tensor:
        """An approximation (batch, size) to the diagonal of the Fisher information."""
        value = statistics.log_likelihood
        out = value.new_zeros(len(value), self.parameterisation.size)
        for regression in self.all:
            sums = regression.sums(statistics)
            left = sums.precision_diagonal()
            for terms, right in (
                (regression.coefficients, diagonal(sums.gram)),
                (self.parameterisation.terms[regression.noise], left / 2),
            ):
                products = left[:, terms.row] * right[:, terms.column] * terms.weight.square()
                out.index_add_(1, terms.parameter, products / sums.count.clamp(min=1)[:, None])
        return out

    def coefficient_change(self, regression: Regression, step: Tensor) -> Tensor:
        """The change in M (batch, rows, columns) that a step in the parameters makes."""
        terms, rows = regression.coefficients, self.parameterisation.shapes[regression.noise][0]
        each = step.index_select(1, terms.parameter) * terms.weight
        flat = step.new_zeros(len(step), rows * regression.columns).index_add_(1, terms.entry, each)
        return flat.view(-1, rows, regression.columns)

    def gradients(self, statistics: Statistics, system: System) -> tuple[Tensor, Tensor]:
        """The pullback of the log-likelihood's gradient to the parameters (batch, size), and the
        curvature of a stationary start; see `inference.objective.Point`."""
        parameterisation = self.parameterisation
        parts = [r.sums(statistics).score for r in self.with_coefficients]
        parts += [(sums := r.sums(statistics)).outer - sums.precision for r in self.with_noise]
        out = self._to_score(parts, statistics.log_likelihood)
        if not parameterisation.stationary:
            return out, out.narrow(1, 0, 0)
        start = statistics.initial
        both = torch.stack([(start.outer - start.precision) / 2, start.precision])
        score, precision = self._through_stationary(both, system.A.select(1, 0), system.P0)
        if parameterisation.drifting_start:
            self._through_mean(start.score[..., 0], system, out)
        return out + score, precision / len(parameterisation.stationary) ** 0.5

    def _through_mean(self, gradient: Tensor, system: System, out: Tensor) -> None:
        """Add a gradient (batch, n) in a stationary m0 to `out`, as one in A and the drift."""
        parameterisation, A = self.parameterisation, system.A[:, 0]
        adjoint = parameterisation.equilibrium(
            A.mT, gradient * parameterisation.mask(parameterisation.stationary_mean, A)
        )
        mean = parameterisation.equilibrium(A, system.drift[:, 0])
        self._collect(self.terms["drift"], adjoint, out)
        self._collect(self.terms["A"], adjoint[:, :, None] * mean[:, None], out)

    def _through_stationary(self, gradients: Tensor, A: Tensor, P0: Tensor) -> Tensor:
        """Gradients (k, batch, n, n) in a stationary P0, as ones in the parameters of A and Q.

        P0 solves a Lyapunov equation, whose adjoint is the transposed one.
        """
        parameterisation = self.parameterisation
        parts = [adjoint := parameterisation.stationary_adjoint(A, gradients)]
        if len(self.terms["A"].row):
            parts.append(adjoint @ parameterisation.stationary_derivative(A, P0))
        return self._from_stationary([x.flatten(0, 1) for x in parts], A).view(
            *gradients.shape[:2], parameterisation.size
        )

    def precision(self, statistics: Statistics) -> Tensor:
        """The summed precisions, carried to the covariance parameters as the gradient is."""
        parts = [regression.sums(statistics).precision for regression in self.with_noise]
        return self._to_precision(parts, statistics.log_likelihood)

    def freedom(self, statistics: Statistics) -> Tensor:
        """How many noise terms each covariance parameter governs, (batch, size)."""
        return torch.stack([r.sums(statistics).count for r in self.all], 1) @ self.multiplicity


@lru_cache(maxsize=8)
def regressions(parameterisation: Parameterisation) -> Regressions:
    """The regressions of a parameterisation. The result is cached."""
    assert isinstance(parameterisation, LinearParameterisation)
    with torch.inference_mode(False):  # it may later meet autograd
        return Regressions(parameterisation)


def _closed(parameterisation: LinearParameterisation, name: str) -> Terms:
    """A matrix's terms in the parameters that have a closed form."""
    terms = parameterisation.terms[name]
    if parameterisation.is_linear:
        return terms
    return Terms._make(part[~parameterisation.nonlinear[terms.parameter]] for part in terms)


def _regression(
    parameterisation: LinearParameterisation, field: str, noise: str, names: tuple[str, ...]
) -> Regression:
    widths = [(*parameterisation.shapes[name], 1)[1] for name in names]
    shifts = np.cumsum([0, *widths]).tolist()
    parts = [_closed(parameterisation, name) for name in names]
    parts = [t._replace(column=t.column + shift) for t, shift in zip(parts, shifts, strict=False)]
    terms = Terms._make(torch.cat(part) for part in zip(*parts, strict=True))
    terms = terms._replace(entry=terms.row * shifts[-1] + terms.column)
    return Regression(field, noise, terms, shifts[-1], _dual(parameterisation, noise))


def _dual(parameterisation: LinearParameterisation, noise: str) -> Tensor:
    """A block θ E has the update tr(E⁺ residuals) / (count rank E), and E S E' has the update
    E⁺ residuals E⁺' / count. Others average entries."""
    terms = parameterisation.terms[noise]
    dual = 1 / terms.weight
    off_diagonal = terms.parameter[terms.row != terms.column]
    for group in parameterisation.groups:
        if type(group.domain) is SemiDefinite:
            mine = (terms.parameter >= group.at.start) & (terms.parameter < group.at.stop)
            dual[mine] = _free_dual(
                parameterisation, noise, Terms._make(part[mine] for part in terms)
            )
        if type(group.domain) is not Variances:
            continue
        inside = (off_diagonal >= group.at.start) & (off_diagonal < group.at.stop)
        for mine in (terms.parameter == k for k in off_diagonal[inside].unique()):
            design = dual.new_zeros(parameterisation.shapes[noise])
            design[terms.row[mine], terms.column[mine]] = terms.weight[mine]
            inverse = on_host(torch.linalg.pinv, design, rtol=1e-13, hermitian=True)
            dual[mine] = inverse[terms.row[mine], terms.column[mine]]
    return dual


def _free_dual(parameterisation: LinearParameterisation, noise: str, terms: Terms) -> Tensor:
    """For the terms of blocks E S E'. Row i of E⁺' is that of E over its column's square norm."""
    if not len(terms.row):
        return terms.weight
    block = torch.from_numpy(block_labels(parameterisation.declared[noise])).to(terms.row)
    row, _, _, parameter, weight = (part[terms.row == terms.column] for part in terms)
    column = (block[row] * parameterisation.size + parameter).unique(return_inverse=True)[1]
    norms = weight.new_zeros(len(block))
    norms[row] = torch.zeros_like(weight).index_add_(0, column, weight)[column]
    return terms.weight / norms[terms.row] / norms[terms.column]
