"""What the pattern of observed cells says about a diffuse start, on any engine.

Given the diffuse states d, the cells have the mean X d and a covariance that does not depend on d.
Each function here learns something of X from a pass over cells that are all zero.

The diffuse filter itself is in `torch/diffuse_start.py` and `compiled/diffuse_start.py`. For X, see
Francke, Koopman and de Vos (2010).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.kalman.devices import has_values
from pyrossm.kalman.engines import log_likelihood, smooth, statistics
from pyrossm.kalman.lean import Marginals, marginals
from pyrossm.kalman.linalg import diagonal
from pyrossm.kalman.torch.filtering import LOG_2PI, gathered
from pyrossm.kalman.types import Data, Moments, System, Wanted


class FlatDirection(NamedTuple):
    """A direction in which the data leave the states undetermined, chosen in general position:
    whatever has an infinite variance moves along it."""

    direction: Tensor  # (b, T, n)
    rounding: Tensor  # (b, 1, n): a smaller entry of `direction` is zero

    def states(self) -> Tensor:
        """Which states (b, T, n) have an infinite variance."""
        return self.direction.abs() > self.rounding

    def signals(self, M: Tensor) -> Tensor:
        """Which rows (b, T, d) of M x have one, for M of shape (b, t, d, n)."""
        return ((M @ self.direction[..., None]).abs() > M.abs() @ self.rounding[..., None])[..., 0]


def _centred(system: System, data: Data) -> tuple[System, Data]:
    """The problem with zero for every mean and every observed cell."""
    means = {name: 0 * getattr(system, name) for name in ("B", "drift", "D", "offset", "m0")}
    return system._replace(**means), data._replace(y=0 * data.y)


@torch.no_grad()
def flat_direction(
    system: System, data: Data, moments: Moments | Marginals, engine: str
) -> FlatDirection | None:
    """For the problem that gave these moments, or None if every diffuse state is determined.

    The smoothed mean keeps m0 along the undetermined directions, and forgets it along the others.
    """
    if not (system.diffuse and has_values(moments.mean) and moments.initial_cov.isinf().any()):
        return None
    variance = diagonal(moments.cov) if isinstance(moments, Moments) else moments.variance
    sd = variance.nan_to_num(0, 0, 0).amax(1, keepdim=True).sqrt()
    sd = sd.masked_fill(sd == 0, 1)
    arbitrary = [(k in system.diffuse) * (2 + math.sin(k * k + 1)) for k in range(sd.shape[2])]
    system, data = _centred(system, data)
    path = marginals(system._replace(m0=sd[:, 0] * sd.new_tensor(arbitrary)), data, engine).mean
    return FlatDirection(path, sd * torch.finfo(sd.dtype).eps ** 0.45)


def smooth_with_infinities(system: System, data: Data, engine: str) -> Moments:
    """`smooth`, with an infinite variance in `cov` for each undetermined state."""
    moments = smooth(system, data, engine)
    if not system.diffuse or (flat := flat_direction(system, data, moments, engine)) is None:
        return moments
    return moments._replace(cov=moments.cov.masked_fill(flat.states().diag_embed(), math.inf))


def _cells(data: Data) -> Tensor:
    counts = (~data.y.isnan()).sum((1, 2))
    return counts if data.index is None or len(counts) == 1 else counts[data.index]


def _rank(system: System, data: Data, engine: str) -> Tensor:
    """If every variance is multiplied by s, each cell that is left over loses log(s) / 2."""
    wider = system._replace(Q=4 * system.Q, R=4 * system.R, P0=4 * system.P0)
    one = statistics(system._replace(wanted=Wanted()), data, engine)
    left = (one.log_likelihood - log_likelihood(wider, data, engine)) / math.log(2)
    found = (_cells(data) - one.degenerate - left).nan_to_num(*[len(system.diffuse)] * 3)
    return found.round().clamp(0, len(system.diffuse)).long()


@torch.no_grad()
def rank(system: System, data: Data, engine: str) -> Tensor:
    """How many diffuse directions (batch,) the cells determine: the rank of X."""
    system, data = _centred(system, data)
    rows = 4 * len(system.diffuse) + 8
    if 4 * rows < data.y.shape[1]:  # the first few rows nearly always do
        found = _rank(system.head(rows), data.head(rows), engine)
        if (found == len(system.diffuse)).all():
            return found
    return _rank(system, data, engine)


@torch.no_grad()
def log_volume(system: System, data: Data, variances: Tensor, engine: str) -> tuple[Tensor, Tensor]:
    """Half the log of the pseudo-determinant of X' V^-1 X, and the rank of X, each (batch,).

    V is diagonal, with `variances` (b, N) for the columns. The diffuse log-likelihood plus this is
    the marginal one, which does not depend on the units of the diffuse states (Francke, Koopman and
    de Vos, 2010, Likelihood functions for state space models with diffuse initial conditions).
    """
    system, data = _centred(system, gathered(data))
    Q, P0 = torch.zeros_like(system.Q), torch.zeros_like(system.P0)
    system = system._replace(Q=Q, P0=P0, R=variances[:, None])
    found = _rank(system, data, engine)
    logs = (~data.y.isnan() * (variances.log()[:, None] + LOG_2PI)).sum((1, 2))
    return (found * LOG_2PI - logs) / 2 - log_likelihood(system, data, engine), found
