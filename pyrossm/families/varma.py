"""Vector autoregressions with moving averages."""

from typing import Any, Unpack

import numpy as np
from pandas import DataFrame

from pyrossm.errors import ModelError
from pyrossm.families.arma import FIXED, ARMAFamily, read_orders, require_states
from pyrossm.families.base import Overrides, flag
from pyrossm.families.tables import column_names, table
from pyrossm.inference.result import Estimate
from pyrossm.model.options import whole_number
from pyrossm.model.spec.named import LagPolynomial, Square


class VARMA(ARMAFamily):
    """A regression on v with stationary and invertible VARMA(p, q) errors z.

        y_t = mean + D v_t + z_t
        z_t = ar1 z_{t-1} + ... + arp z_{t-p} + e_t + ma1 e_{t-1} + ... + maq e_{t-q}

    `ar1_0_1` is row 0 and column 1 of the matrix ar1: the effect of column 1 on column 0. The
    shocks e have a full covariance, whose lower triangle is `sigma2_0_0`, `sigma2_1_0` and so on.

    Args:
        observed: the number of columns.
        order: (p, q).
        constant: whether to estimate `mean_0`, `mean_1` and so on, the means of y - D v. The
            intercept of the usual equation for y is (I - ar1 - ... - arp) times those.
        obs_inputs: the number of regressors.
        state_inputs: must be 0.
        matrices: `parameters`, options for any matrix, or another D or R.

    Raises:
        ModelError: if an option is not valid.
    """

    family = "varma"

    def __init__(
        self,
        *,
        observed: int,
        order: tuple[int, int] | list[int] = (1, 0),
        constant: bool = False,
        obs_inputs: int = 0,
        state_inputs: int = 0,
        **matrices: Unpack[Overrides],
    ) -> None:
        N = whole_number("observed", observed, 1, ModelError)
        p, q = read_orders("order", order, "pq")
        sizes = {"observed": N, "state_inputs": state_inputs, "obs_inputs": obs_inputs}
        options = sizes | {"order": [p, q], "constant": flag("constant", constant)}
        # The states are z and its lags, and from `first` on e and its lags.
        first, n = N * max(p, 1), require_states(N * (max(p, 1) + q))
        ar = tuple(_square(f"ar{lag + 1}", N) for lag in range(p))
        ma = tuple(_square(f"ma{lag + 1}", N) for lag in range(q))
        shocks = tuple(tuple(f"sigma2_{max(i, j)}_{min(i, j)}" for j in range(N)) for i in range(N))
        A, Q = np.eye(n, k=-N, dtype=int).astype(object), np.zeros((n, n), object)
        A[first : first + N] = 0
        for at, block in (*enumerate(ar), *enumerate(ma, first // N)):
            A[:N, at * N : (at + 1) * N] = block
        shocked = [*range(N), *range(first, min(first + N, n))]
        Q[np.ix_(shocked, shocked)] = np.tile(shocks, (len(shocked) // N,) * 2).tolist()
        means = tuple(f"mean_{k}" for k in range(N)) * constant
        declared: dict[str, Any] = {"states": n, "A": A.tolist(), "Q": Q.tolist(), **FIXED}
        declared |= {"C": np.eye(N, n), "offset": list(means) or "zero", "P0": "stationary"}
        polynomials = LagPolynomial(ar), LagPolynomial(ma, 1, shocks)
        named = tuple(own for own in polynomials if own.matrices)
        super().__init__(options, declared, matrices, named, shocks, means)
        self._state_names = [
            f"{kind} {k}" + f" lag {lag}" * bool(lag)
            for kind, lags in (("error", max(p, 1)), ("shock", q))
            for lag in range(lags)
            for k in range(N)
        ]

    def _quantities(self, fit: Estimate, level: float, intervals: str) -> dict[str, DataFrame]:
        N, names, (p, q) = self.observed, column_names(fit), self._options["order"]
        blocks = fit.params["A"][..., :N, :].split(N, -1)
        found = {f"Autoregression at lag {k + 1}": blocks[k] for k in range(p)}
        found |= {f"Moving average at lag {k + 1}": blocks[k - q] for k in range(q)}
        found["Covariance of the shocks"] = fit.params["Q"][..., :N, :N]
        return {title: table(fit, x, names, names) for title, x in found.items()}


def _square(name: str, size: int) -> Square:
    return tuple(tuple(f"{name}_{i}_{j}" for j in range(size)) for i in range(size))
