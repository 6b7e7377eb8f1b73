"""What goes into an engine and what comes out.

    x_t = A x_{t-1} + B u_t + drift  + w_t      w_t ~ N(0, Q)      n states
    y_t = C x_t     + D v_t + offset + e_t      e_t ~ N(0, R)      N series, t = 1..T
    x_s ~ N(m0, P0) at s = initial_time

In the shapes, `batch` is the number of problems solved at once. `b` is `batch` or 1, and `t` is T
or 1, for each tensor separately: 1 means shared by the batch, or constant in time.

An engine never raises for a bad member of the batch, and that member spoils no other. Its
log-likelihood is -inf (never NaN) and its other results mean nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

AGREEMENT = 1e-5
"""A cell without variance equals its prediction to within this share of its signal's usual sd."""

STEPWISE = ("A", "B", "drift", "Q", "C", "D", "offset", "R")
"""The matrices that have a dimension for time."""

MATRICES = (*STEPWISE, "m0", "P0")

EQUATIONS = ("state", "observation")
"""The equations whose `Sums` can be kept for each step."""

MANY_STATES = 32
"""From here on an n x n matrix for each row is worth avoiding, at the cost of further kernels."""


class DiffuseBlock(NamedTuple):
    """Diffuse states on which no other state depends, and that start when they first show."""

    states: tuple[int, ...]
    # None if their A is estimated. If it is known, the shortest wait at which that is needed.
    least_wait: int | None = None


class Wanted(NamedTuple):
    """The entries of the `Sums` that a caller will read, as states in rising order.

    With many states the others cost most of a pass. An engine may leave any finite number in them,
    and so in the gradients that they give. Those of inputs, intercepts and the start are all kept,
    and so are the diagonals of `outer` and `precision`.
    """

    columns: tuple[int, ...] = ()  # of the score in A and in C, and both ways in `gram`
    coupled: tuple[int, ...] = ()  # both ways in the state's `outer` and `precision`


class System(NamedTuple):
    """The matrices. Row t of a time-varying A, B, drift or Q drives the step into x_t."""

    A: Tensor  # (b, t, n, n)
    B: Tensor  # (b, t, n, state inputs)
    drift: Tensor  # (b, t, n)
    Q: Tensor  # (b, t, n, n)
    C: Tensor  # (b, t, N, n)
    D: Tensor  # (b, t, N, observation inputs)
    offset: Tensor  # (b, t, N)
    R: Tensor  # (b, t, N, N), or (b, t, N) holding the variances of a diagonal R
    m0: Tensor  # (b, n)
    P0: Tensor  # (b, n, n), zero in the rows and columns of diffuse states
    initial_time: int = 0
    diffuse: tuple[int, ...] = ()  # the states whose initial variance is infinite
    restart: tuple[DiffuseBlock, ...] = ()  # see `restart.py`
    wanted: Wanted | None = None  # None for all. Set it only in the call of an engine

    def matrices(self) -> dict[str, Tensor]:
        """The ten matrices by name, in the order of `MATRICES`."""
        return {name: getattr(self, name) for name in MATRICES}

    def map(
        self, function: Callable[[Tensor], Tensor], names: tuple[str, ...] = MATRICES
    ) -> "System":
        """This system with `function` applied to each of the named matrices."""
        changed: dict[str, Any] = {name: function(getattr(self, name)) for name in names}
        return self._replace(**changed)

    def head(self, rows: int) -> "System":
        """The system of the first `rows` rows."""
        return self.map(lambda x: x[:, :rows], STEPWISE)

    def row(self, t: int) -> "System":
        """The system of row t alone, counted from 0."""
        return self.map(lambda x: x if x.shape[1] == 1 else x[:, t : t + 1], STEPWISE)


class Data(NamedTuple):
    """The series. Without `index`, `s` is `batch` or 1, for each tensor separately."""

    y: Tensor  # (s, T, N), NaN where missing
    u: Tensor  # (s, T, state inputs)
    v: Tensor  # (s, T, observation inputs)
    lengths: Tensor | None = None  # (s,) int64; later rows are padding: y is NaN, u and v are 0
    # (batch,) int64: the series that each member of the batch reads
    index: Tensor | None = None  # type: ignore[assignment]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Data":
        """These data with `function` applied to y, u and v."""
        return self._replace(y=function(self.y), u=function(self.u), v=function(self.v))

    def head(self, rows: int) -> "Data":
        """The first `rows` rows, with any padding as rows that are missing."""
        return self.map(lambda x: x[:, :rows])._replace(lengths=None)


class Moments(NamedTuple):
    """The states given all the data, and given the data so far.

    While the data so far leave a diffuse state undetermined, its filtered variance is inf. If all
    the data do, so is its variance in `initial_cov`, while `cov` holds only the finite part; see
    `diffuse_rank.flat_direction`. The log-likelihood then counts only the determined directions.
    """

    mean: Tensor  # (batch, T, n)
    cov: Tensor  # (batch, T, n, n)
    lag_cov: Tensor  # (batch, T - 1, n, n): Cov(x_{t+1}, x_t | y)
    filtered_mean: Tensor  # (batch, T, n)
    filtered_cov: Tensor  # (batch, T, n, n)
    initial_mean: Tensor  # (batch, n): of the state at `initial_time`, given all the data
    initial_cov: Tensor  # (batch, n, n)
    log_likelihood: Tensor  # (batch,)


class Sums(NamedTuple):
    """One equation, seen as a regression `target_t = M z_t + noise_t`, summed over its steps.

    | equation    | M            | z_t               | noise covariance S | steps                  |
    |-------------|--------------|-------------------|--------------------|------------------------|
    | state       | [A B drift]  | [x_{t-1}, u_t, 1] | Q                  | initial_time + 1 .. T  |
    | observation | [C D offset] | [x_t, v_t, 1]     | R                  | 1 .. T, empty rows too |
    | initial     | [m0]         | [1]               | P0                 | one                    |

    T is the series' own length. Let g_t be the gradient of the log-likelihood in the intercept of
    step t: Durbin and Koopman's r_t for states and u_t for observations, zero at a missing cell.
    The gradient in S, its entries taken as unrelated, is `(outer - precision) / 2`. By Fisher's
    identity these are EM's statistics too, and they stay finite when S is singular:

        sum E[noise z'] = S score        sum E[noise noise'] = count S + S (outer - precision) S

    With a diffuse start every field is its limit. Where R is given as variances, the observation
    equation's `outer` and `precision` hold diagonals only, with shape (batch, N).

    Stepwise sums are the terms themselves: every field has T rows after the batch, and a row gives
    the gradient in that row of the matrices. Row t of the state equation is the step into x_t.
    A row that is no step, such as padding, is zero in every field, its `count` included.
    """

    score: Tensor  # (batch, d, k): the gradient of the log-likelihood in M
    outer: Tensor  # (batch, d, d): sum of g_t g_t'
    precision: Tensor  # (batch, d, d): sum of Var(g_t), Durbin and Koopman's N_t or D_t
    gram: Tensor  # (batch, k, k): sum of E[z_t z_t' | y]
    count: Tensor  # type: ignore[assignment]  # (batch,) floating point: the number of steps

    def precision_diagonal(self) -> Tensor:
        """(batch, d), or (batch, T, d) if stepwise, whichever form `precision` has."""
        diagonal = self.precision.ndim == self.count.ndim + 1
        return self.precision if diagonal else self.precision.diagonal(0, -2, -1)


class Statistics(NamedTuple):
    """All that a fit needs from one pass. Its size does not grow with T, but for stepwise sums.

    A cell whose prediction has zero variance, to rounding, has no density. If it equals its
    prediction it is skipped and counted in `degenerate`; if not, the log-likelihood is -inf.
    """

    log_likelihood: Tensor  # (batch,)
    degenerate: Tensor  # (batch,) floating point
    state: Sums
    observation: Sums
    initial: Sums
