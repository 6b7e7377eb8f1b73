"""The Kalman filter one row at a time: its state after a row, with `predict` and `update`.

These are the two steps of Durbin and Koopman (2012), section 4.3. The engines run them over whole
series. This is for carrying on from where such a pass ended, without filtering its rows again.
"""

from typing import NamedTuple

from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.kalman.engines import smooth
from pyrossm.kalman.torch.filtering import intercept
from pyrossm.kalman.types import Data, System


class FilterState(NamedTuple):
    """The state at one row, given the data so far. A `row` is a `System` with t = 1."""

    mean: Tensor  # (batch, n)
    cov: Tensor  # (batch, n, n)

    def predict(self, row: System, u: Tensor) -> "FilterState":
        """The state one row later, before that row's y is seen. u is (b, state inputs)."""
        A, push = row.A[:, 0], intercept(row.B, u[:, None], row.drift)[:, 0]
        mean = (A @ self.mean[..., None])[..., 0] + push
        return FilterState(mean, A @ self.cov @ A.mT + row.Q[:, 0])

    def update(
        self, row: System, y: Tensor, v: Tensor, engine: str = "auto"
    ) -> tuple["FilterState", Tensor]:
        """The state given its own row too, and that row's log density (batch,).

        y is (b, N), with NaN for a missing cell, and v is (b, observation inputs).

        Raises:
            DataError: if the data so far leave a diffuse state undetermined. Its infinite variance
                does not say in which directions, so the earlier rows must be filtered again.
        """
        if self.cov.isinf().any():
            raise DataError("The rows so far do not determine the diffuse states.")
        system = self.starting(row)._replace(initial_time=1)
        data = Data(y[:, None], y.new_zeros(1, 1, row.B.shape[-1]), v[:, None])
        moments = smooth(system, data, engine)
        state = FilterState(moments.filtered_mean[:, 0], moments.filtered_cov[:, 0])
        return state, moments.log_likelihood

    def starting(self, system: System) -> System:
        """`system`, for the rows that follow this state."""
        return system._replace(m0=self.mean, P0=self.cov, initial_time=0, diffuse=(), restart=())
