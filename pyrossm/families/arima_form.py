"""The state-space form of a seasonal ARIMA model.

The first states are the autoregression z and its lags, and the moving average is in C (Hamilton
1994, section 13.1). The rest are the lags of y - D v that the differences need. A is then a shift
but for two sparse rows, and Q has one entry.

Those lags are diffuse at the first row. They map onto the first rows of y with a determinant of
one, so the likelihood is that of the differenced series.
"""

from collections import defaultdict
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyrossm.families.arma import FIXED, require_states
from pyrossm.model.spec.named import LagPolynomial

SHOCKS = (("sigma2",),)


class Orders(NamedTuple):
    """Those of ARIMA(p, d, q)(P, D, Q) with a season of `period` rows."""

    p: int
    d: int
    q: int
    P: int
    D: int
    Q: int
    period: int
    constant: bool

    @property
    def differences(self) -> tuple[int, ...]:
        """The lag of each."""
        return (1,) * self.d + (self.period,) * self.D

    @property
    def lost(self) -> int:
        """The rows that the differences use up, which is the number of diffuse states."""
        return self.d + self.period * self.D

    @property
    def lags(self) -> int:
        """The number of stationary states."""
        return max(self.p + self.period * self.P, self.q + self.period * self.Q + 1)

    @property
    def size(self) -> int:
        """The number of parameters, beside the regressors' coefficients."""
        return self.p + self.q + self.P + self.Q + self.constant + 1

    def polynomials(self) -> tuple[LagPolynomial, ...]:
        each = (
            ("ar", self.p, 1, ()),
            ("sar", self.P, self.period, ()),
            ("ma", self.q, 1, SHOCKS),
            ("sma", self.Q, self.period, SHOCKS),
        )
        return tuple(
            LagPolynomial(tuple(((f"{name}{k + 1}",),) for k in range(degree)), period, shocks)
            for name, degree, period, shocks in each
            if degree
        )

    def declaration(self) -> dict[str, Any]:
        """Arguments for `StateSpaceModel`."""
        lags, n = self.lags, require_states(self.lags + self.lost)
        A, C = np.eye(n, k=-1, dtype=int).astype(object), np.zeros(n, object)
        C[0], drift = 1, [0] * n
        for lag, entry in self._product("ar", self.p, self.P, "-").items():
            A[0, lag - 1] = entry
        for lag, entry in self._product("ma", self.q, self.Q, "+").items():
            C[lag] = entry
        mean: Any = "mean" if self.constant else 0
        if self.lost:
            factors = [np.r_[1.0, np.zeros(lag - 1), -1] for lag in self.differences]
            C[lags:] = [-int(x) for x in reduce(np.convolve, factors)[1:]]
            A[lags], drift[lags] = C, mean
        return FIXED | {
            "states": n,
            "A": A.tolist(),
            "drift": drift,
            "Q": ["sigma2"] + [0] * (n - 1),
            "C": [C.tolist()],
            "offset": [mean],
            "P0": ["stationary"] * lags + ["diffuse"] * self.lost,
        }

    def state_names(self) -> list[str]:
        lags = [f"autoregression lag {k}" for k in range(1, self.lags)]
        return ["autoregression", *lags, *(f"error lag {k + 1}" for k in range(self.lost))]

    def _product(self, name: str, degree: int, seasonal: int, sign: str) -> dict[int, str]:
        """The coefficient at each lag of an ordinary polynomial times a seasonal one."""
        terms = defaultdict(list)
        for j, i in np.ndindex(seasonal + 1, degree + 1):
            factors = [f"{name}{i}"] * bool(i) + [f"s{name}{j}"] * bool(j)
            terms[i + self.period * j].append(f"{sign if i and j else '+'} {'*'.join(factors)}")
        return {lag: " ".join(own).removeprefix("+ ") for lag, own in terms.items() if lag}
