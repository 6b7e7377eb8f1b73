"""The parameterisation of a model in continuous time.

The declared A, B, drift and Q are rates: dx = (A x + B u + drift) dt + dW with Var(dW) = Q dt.
`discretised` turns them into the matrices of each step, once for each distinct gap.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman import System
from pyrossm.kalman.continuous import by_row, discretise, stationary_covariance
from pyrossm.kalman.devices import on_host
from pyrossm.model.parameterisation.functional import FunctionalParameterisation

RATES = ("A", "B", "drift", "Q")


class Gaps(NamedTuple):
    """The time before each row. A series' first row and its padding take the commonest gap."""

    distinct: Tensor  # (count,), increasing
    index: Tensor  # type: ignore[assignment]  # (*batch, T), into those; (1,) if all are equal

    def of(self, series: Tensor | None) -> Tensor:
        """`index` for these series, which are counted through the flattened batch."""
        index = self.index
        return index if series is None or index.ndim == 1 else index.flatten(0, -2)[series]


class ContinuousParameterisation(FunctionalParameterisation):
    """Before `given` has supplied the gaps, each is 1."""

    _gaps = Gaps(torch.ones(1, dtype=torch.float64), torch.zeros(1, dtype=torch.int64))

    def _complete(self) -> None:
        super()._complete()
        self.gaps = self._gaps
        for name in RATES:
            self.nonlinear[self.dependence[name].parameter] = True

    def _take_rows(self, covariates: Tensor, gaps: Tensor | None, lengths: Tensor | None) -> None:
        assert gaps is not None
        gaps, rows = gaps.detach().to("cpu", torch.float64), torch.arange(gaps.shape[-1])
        real = rows > 0 if lengths is None else (rows > 0) & (rows < lengths.cpu()[..., None])
        gaps, real = torch.broadcast_tensors(gaps, real)
        found = gaps[real] if real.any() else gaps.new_ones(1)
        distinct, counts = found.unique(return_counts=True)
        positive = found[found > 0]
        self.time_step = float(positive.mean()) if len(positive) else 1.0
        index = torch.bucketize(gaps.contiguous(), distinct)
        index = index.where(real, counts.argmax())
        first = index.reshape(-1, len(rows))[0]
        index = first[:1] if len(distinct) == 1 else first if (index == first).all() else index
        super()._take_rows(covariates, None, None)
        self._gaps = Gaps(distinct, self._per_series(index, 1))

    def _tensors_to(self, dtype: torch.dtype, device: torch.device) -> None:
        super()._tensors_to(dtype, device)
        self.gaps = Gaps(self._gaps.distinct.to(device, dtype), self._gaps.index.to(device))

    def head(self, steps: int) -> Self:
        other = super().head(steps)
        other.gaps = self.gaps._replace(index=self.gaps.index[..., :steps])
        return other

    def discretised(self, system: System, series: Tensor | None = None) -> System:
        distinct, index = self.gaps.distinct, self.gaps.of(series)
        constant = system.A.shape[-3] == system.Q.shape[-3] == 1
        own = np.broadcast_shapes(system.A.shape[:-2], system.Q.shape[:-2])
        rows = math.prod(np.broadcast_shapes(own, index.shape))
        if constant and len(distinct) * math.prod(own) < rows:
            A, integral, Q = (by_row(x, index) for x in discretise(system.A, system.Q, distinct))
        else:
            A, integral, Q = discretise(system.A, system.Q, distinct[index])
        B = integral @ system.B if self.state_inputs else system.B
        return system._replace(A=A, B=B, drift=(integral @ system.drift[..., None])[..., 0], Q=Q)

    def moduli(self, A: Tensor) -> Tensor:
        return (
            on_host(torch.linalg.eigvals, A.nan_to_num(1e30, 1e30, -1e30)).real * self.time_step
        ).exp()

    def equilibrium(self, A: Tensor, push: Tensor) -> Tensor:
        inside = self.mask(self.stationary, A)
        matrix = torch.diag(1 - inside) - A * inside * inside[:, None]
        return (torch.linalg.inv_ex(matrix).inverse @ (push * inside)[..., None])[..., 0]

    def on_stationary_block(self, A: Tensor, Q: Tensor) -> Tensor:
        at = list(self.stationary)
        block = stationary_covariance(*(x[..., at, :][..., at] for x in (A, Q)))
        if len(at) == self.states:
            return block
        out, rows = block.new_zeros(*block.shape[:-2], *A.shape[-2:]), torch.tensor(at)
        out[..., rows[:, None], rows] = block
        return out

    def stationary_derivative(self, A: Tensor, P0: Tensor) -> Tensor:
        return 2 * P0
