"""Plain matrices and data in; moments, sufficient statistics, likelihood and draws out.

The reference throughout is Durbin and Koopman (2012), Time Series Analysis by State Space Methods,
second edition. Start with `types.py`.
"""

from pyrossm.kalman.engines import ENGINES, log_likelihood, smooth, statistics
from pyrossm.kalman.filter_state import FilterState
from pyrossm.kalman.lean import (
    Filtered,
    Marginals,
    filtered,
    marginal_disturbances,
    marginal_innovations,
    marginals,
)
from pyrossm.kalman.linalg import ldl, lyapunov, root
from pyrossm.kalman.simulation import draw_states, simulate, with_diffuse_start
from pyrossm.kalman.torch.residuals import Disturbances, Innovations, disturbances, innovations
from pyrossm.kalman.types import Data, Moments, Statistics, Sums, System, Wanted

__all__ = [
    "ENGINES",
    "Data",
    "Disturbances",
    "FilterState",
    "Filtered",
    "Innovations",
    "Marginals",
    "Moments",
    "Statistics",
    "Sums",
    "System",
    "Wanted",
    "disturbances",
    "draw_states",
    "filtered",
    "innovations",
    "ldl",
    "log_likelihood",
    "lyapunov",
    "marginal_disturbances",
    "marginal_innovations",
    "marginals",
    "root",
    "simulate",
    "smooth",
    "statistics",
    "with_diffuse_start",
]
