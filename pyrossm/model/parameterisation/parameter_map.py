"""The map from a vector of parameters to each matrix, with its sparse Jacobian.

It is the part of `Parameterisation` that the constraints are computed from. Nothing here assumes
that the map is linear. `values` always has shape (..., size), with the parameters on their natural
scale in the order of `names`.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman.devices import on_host
from pyrossm.model.parameterisation.grouping import Limit
from pyrossm.model.parameterisation.polynomials import Polynomial
from pyrossm.model.spec.declaration import Declared
from pyrossm.model.spec.named import Context


class Dependence(NamedTuple):
    """The sparsity of one matrix's Jacobian: k pairs of an entry and a parameter that moves it."""

    row: Tensor  # (k,)
    column: Tensor  # (k,), zero in a vector
    entry: Tensor  # (k,): the position in the flattened stored matrix
    parameter: Tensor  # (k,)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, the columns and the parameters, on the host."""
        return self.row.cpu().numpy(), self.column.cpu().numpy(), self.parameter.cpu().numpy()


class ParameterMap(ABC):
    """What is known of each matrix, and how it follows from the values.

    Attributes:
        shapes, declared: of each matrix, by name.
        fixed: the numbers declared in each, (*batch, t, *stored shape): zero where it has none.
        estimated: the matrices that depend on a parameter.
        dependence: which of their entries depend on which.
        lower, upper: (size,), the parameters' bounds.
        limits: the bounds on entries that depend on several parameters.
        patterned: the covariance blocks, as (matrix, rows), that no coordinates keep semi-definite.
        diffuse, stationary: the states whose P0 is declared so.
        context: the covariates' names, the kind of time, and what else the model declares.
        polynomials: the lag polynomials that it names there.
        is_linear: whether every matrix of the system is linear in the values.
        time_step: in continuous time, the mean gap between two rows.
    """

    is_linear = True
    time_step = 1.0
    context: Context
    polynomials: list[Polynomial]
    states: int
    observed: int
    shapes: dict[str, tuple[int, ...]]
    declared: dict[str, Declared]
    fixed: dict[str, Tensor]
    estimated: list[str]
    dependence: dict[str, Dependence]
    names: list[str]
    size: int
    lower: Tensor
    upper: Tensor
    limits: list[Limit]
    patterned: list[tuple[str, np.ndarray]]
    diffuse: tuple[int, ...]
    stationary: tuple[int, ...]

    @abstractmethod
    def matrix(self, name: str, values: Tensor) -> Tensor:
        """One matrix as stored, (*batch, t, *stored shape), without any stationary block.

        If it follows covariates, t counts the `reference_rows`, which begin with the first row.
        """

    @abstractmethod
    def jacobian(self, name: str, values: Tensor) -> Tensor:
        """The derivative for each pair of `dependence[name]`, which broadcasts to (..., k)."""

    @abstractmethod
    def derivatives(
        self, name: str, values: Tensor, series: Tensor | None = None, all_rows: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """`jacobian` (..., t, k) on the reference rows, or on `all_rows` of each member's `series`,
        and the second derivatives likewise unless they are zero."""

    def reference_rows(self) -> Tensor:
        """A few rows (t, covariates) of the covariates that span their range."""
        return self.like.new_zeros(1, 0)

    def row_by_row(self, name: str, values: Tensor) -> tuple[Self, Tensor]:
        """A map and values (batch * t, size) that make each reference row of a matrix a member."""
        return self, values

    def moduli(self, A: Tensor) -> Tensor:
        """The moduli (..., n) of the roots of one step by A (..., n, n), or by a block of it."""
        return on_host(torch.linalg.eigvals, A.nan_to_num(1e30, 1e30, -1e30)).abs()

    @abstractmethod
    def nearest(self, targets: Mapping[str, Tensor], values: Tensor) -> tuple[Tensor, Tensor]:
        """The values whose matrices are nearest to `targets` by least squares, bounds aside.

        A target has shape (..., *stored shape), with NaN for an entry that is left open. Returns
        the values, which stay as given where no target bears on them, and the mask of those that
        moved.
        """

    @abstractmethod
    def solve_entries(self, name: str, targets: Tensor) -> Tensor:
        """For each pair of `dependence[name]`, the value (..., k) at which the parameter gives the
        entry its target (..., k), with the other parameters at zero. NaN in a computed entry."""

    @abstractmethod
    def parameter_scales(self, name: str, sizes: Tensor) -> Tensor:
        """For each pair of `dependence[name]`, about how far (..., k) the parameter must move to
        change the entry by its size (..., k). NaN in a computed entry."""

    @abstractmethod
    def sole_parameter(self, name: str) -> int | None:
        """The parameter that every estimated entry of this matrix is equal to, if there is one."""

    @abstractmethod
    def entry_key(self, name: str, row: int, column: int) -> Hashable:
        """Equal for two entries that are declared alike, in a matrix with estimated entries."""

    @property
    def like(self) -> Tensor:
        """A tensor with the dtype and the device of the matrices."""
        return self.fixed["A"]

    @property
    def autoregressions(self) -> list[Polynomial]:
        return [own for own in self.polynomials if not own.is_moving_average]

    def parameters_of(self, name: str) -> Tensor:
        """The positions in `values` of the parameters that the matrix `name` uses."""
        return self.dependence[name].parameter.unique()

    def confined_to(self, masks: Mapping[str, Tensor]) -> list[int]:
        """The parameters that act nowhere but in the marked pairs (k,) of `dependence[name]`."""
        elsewhere = self.like.new_zeros(self.size, dtype=torch.bool)
        for name, pairs in self.dependence.items():
            elsewhere[pairs.parameter[~masks[name]] if name in masks else pairs.parameter] = True
        return (~elsewhere).nonzero()[:, 0].tolist()

    def pullback(self, name: str, gradient: Tensor, values: Tensor) -> Tensor:
        """Gradients (batch, m, k) in the entries of `dependence[name]` as gradients
        (batch, m, size) in the parameters, at `values` (batch, size)."""
        each = gradient * self.jacobian(name, values).to(gradient)[..., None, :]
        out = each.new_zeros(*each.shape[:-1], self.size)
        return out.index_add(-1, self.dependence[name].parameter, each)
