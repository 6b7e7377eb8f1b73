"""Taking in a row of observations: one cell at a time for diagonal R, as a block for full R.

Each form has a covariance part and a mean part, in the filter and in the smoother. The covariance
parts depend on the gaps but not on the data, so `kernel.Smoother` skips them once they have
settled. They keep their results in a `slot` of the tapes, and the mean parts keep theirs by `step`.
Neither form divides by R.

Where the predicted variance is far above R, as after a long gap, L = I - K C is nearly singular and
L' N L cancels. Applying L to the rounded product L' N damps that product's error, whereas the
expanded sum would leave an error that the smoothed variance multiplies by P squared.

Durbin and Koopman (2012), Time Series Analysis by State Space Methods, sections 4.3 to 4.5 for a
block, and 6.4 (the univariate treatment) for single cells.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from pyrossm.kalman.compiled.codegen.ir import (
    Size,
    Value,
    Variable,
    backwards,
    equal,
    module,
    select,
    span,
    when,
)
from pyrossm.kalman.compiled.codegen.matrix import (
    Matrix,
    Tape,
    dot,
    identity,
    matrix,
    symmetric,
    vector,
)
from pyrossm.kalman.compiled.diffuse_start import Start
from pyrossm.kalman.compiled.likelihood import (
    BUILD_UP,
    EQUAL,
    IMPOSSIBLE,
    ZERO_VARIANCE,
    RunningLikelihood,
)
from pyrossm.kalman.compiled.problem import Problem
from pyrossm.kalman.compiled.sums import Equation
from pyrossm.kalman.types import AGREEMENT


class Update(ABC):
    """What the forms share: a row becomes `size` uncorrelated innovations."""

    def __init__(self, p: Problem, start: Start, likelihood: RunningLikelihood, size: Size) -> None:
        self.p, self.start, self.likelihood, self.size = p, start, likelihood, size
        self.gains = Tape(p.tape_length, size, p.n)
        self.weights = Tape(p.tape_length, 1, size)  # 1 / variance, or 0 for a cell not used
        self.slack = Tape(p.tape_length, 1, size)  # the squared error allowed a degenerate cell
        self.innovations = start.tape(p.tape_length, size)
        # The last row's innovations with a diffuse start integrated out, for the job `filter`.
        self.recursive_errors, self.recursive_precisions = vector(size), vector(size)
        self.wants_sums = p.variant.job in ("statistics", "stepwise")
        # For the sums: u_t, its variance D_t, and R^-1 C Var(x_t | y).
        self.u, self.pull = start.like_means(size), matrix(size, p.columns.size)
        self.D = symmetric(size) if p.variant.form == "block" else vector(size)

    def cell(self, i: Size) -> Size:
        """The place in the row of the cell that gives innovation i."""
        return i

    def loading(self, slot: Size, i: Size) -> Matrix:
        """The row of C for that cell."""
        return self.p.C.row(self.cell(i))

    @abstractmethod
    def filter_cov(self, P: Matrix, slot: Size, gaps_changed: Value) -> None:
        """Turn the predicted covariance into the filtered one."""

    @abstractmethod
    def filter_means(self, means: Matrix, slot: Size, step: Size) -> None:
        """Turn the predicted means into the filtered ones."""

    @abstractmethod
    def smooth_cov(self, N: Matrix, G: Matrix, slot: Size) -> None:
        """Carry the curvature N back over the row. G is I - N P_filtered in the wanted columns,
        and is used up."""

    @abstractmethod
    def smooth_means(self, r: Matrix, slot: Size, step: Size) -> None:
        """Carry the gradients r back over the row."""

    def lasting_scale(self, i: Size) -> Value:
        """What an exact cell adds to its scale: earlier ones may have left only rounding in P."""
        result, exact = Variable(0.0, module().lanes), self.p.noise_variance(i).equals(0.0)
        with when(exact):
            scale = BUILD_UP * _scale(self.p.C.row(i), self.start.rounding)
            result.value = select(exact, scale, 0.0)
        return result.value

    def weigh(self, slot: Size, i: Size, variance: Value, scale: Value, seen: Value) -> Value:
        """Record and return a cell's weight. `scale` is the size of the terms in its variance."""
        weight = select(seen & (variance > ZERO_VARIANCE * scale), 1.0 / variance, 0.0)
        possible = (variance >= -IMPOSSIBLE * scale) & (scale < math.inf)
        self.weights[slot][i] = weight
        self.slack[slot][i] = select(possible, 100 * ZERO_VARIANCE * scale, -math.inf)
        return weight

    def add_to_likelihood(self, means: Matrix, slot: Size, step: Size) -> None:
        p, likelihood = self.p, self.likelihood
        for i in span(self.size):
            used = self.add_density(means, slot, step, i)
            likelihood.cells.value += select(used, 1.0, 0.0)
            k = self.cell(i)
            degenerate = (p.seen[k] > 0) & ~used
            with when(degenerate):
                magnitude = Variable(
                    abs(p.target[k]) + abs(p.offset.coefficients[p.offset.count, k])
                )
                for j in span(p.n):
                    magnitude.value += abs(p.C[k, j] * means[j])
                error, rounding = self.innovations[step][i], EQUAL * magnitude.value
                usual = AGREEMENT**2 * _scale(p.C.row(k), self.start.variances)
                agrees = error * error <= self.slack[slot][i] + rounding * rounding + usual
                likelihood.fail(degenerate & ~agrees)
                likelihood.degenerate.value += select(degenerate, 1.0, 0.0)

    def add_density(self, means: Matrix, slot: Size, step: Size, i: Size) -> Value:
        """Add one innovation's terms to the likelihood, and tell whether it has a density."""
        weight, innovations = self.weights[slot][i], self.innovations[step]
        self.likelihood.multiply(select(weight > 0, weight, 1.0))
        if self.start.regression is None:
            error, precision = innovations[i], weight
        else:
            error, precision = self.start.regression.add(innovations.T.row(i), weight, means)
        self.likelihood.deviance.value += precision * error * error
        if self.p.variant.job == "filter":
            self.recursive_errors[i], self.recursive_precisions[i] = error, precision
        return weight > 0

    def finish_likelihood(self) -> None:
        if self.start.regression is not None:
            self.start.regression.finish()

    def add_to_sums(self, sums: Equation, t: Size, states: Matrix, V: Matrix) -> None:
        sums.add_gradients(self.u, states)
        sums.add_curvature(self.D, self.pull)

    def finish_sums(self, sums: Equation) -> None:  # noqa: B027 (most forms hold nothing back)
        """Add what `add_to_sums` has held back."""


def _zero_known_states(P: Matrix, scales: Matrix) -> None:
    """Where a state has become known exactly, the next step must not take rounding for variance."""
    _zero_states(P, lambda j: P[j, j] < ZERO_VARIANCE * scales[j])


def _zero_predicted_states(P: Matrix, variances: Matrix) -> None:
    """The same for states that are known before an update, whose usual `variances` are given.

    If their covariances entered the update and were zeroed only after it, that rounding would stay
    in the other states, and could grow at every step, as it does in a twice differenced series.
    """
    _zero_states(P, lambda j: (P[j, j] <= 0) & (P[j, j] >= -IMPOSSIBLE * variances[j]), True)


def _zero_states(P: Matrix, known: Callable[[Size], Value], mirrored: bool = False) -> None:
    """If P has just been `mirrored`, a row of zeros shows that its column needs nothing either."""
    found = Variable(False, module().lanes)
    for j in span(P.rows):
        found.value |= known(j)
    with when(found.value):
        for j in span(P.rows):
            zero, row = known(j), P.row(j)
            with when(P.packed or zero), when(P.packed or not mirrored or dot(row, row) > 0):
                for i in span(P.rows):
                    P[i, j] = P[j, i] = select(zero, 0.0, P[j, i])


def _scale(weights: Matrix, scales: Matrix) -> Value:
    """The size of the terms in the variance of a weighted sum, which sets its rounding error."""
    return dot(vector(weights.columns).map(lambda x: x * x, weights), scales)


def _inherit(scales: Matrix, gain: Matrix, scale: Value) -> None:
    """The gain passes a cell's rounding error on to the states. A weak cell's gain is large."""
    scales.map(lambda total, k: total + k * k * scale, scales, gain)


class Cells(Update):
    """The univariate treatment, for a diagonal R: the cells of a row are taken in turn."""

    def filter_cov(self, P: Matrix, slot: Size, gaps_changed: Value) -> None:
        _zero_predicted_states(P, self.start.variances)
        self.condition_on_all(P, slot, P.diagonal())

    def condition_on_all(self, P: Matrix, slot: Size, scales: Matrix) -> None:
        """`scales` are the predicted variances, which set the rounding error in P."""
        p = self.p
        for i in span(self.size):
            k = self.cell(i)
            scale = abs(p.R[k]) + _scale(p.C.row(k), scales)
            gain = self.condition(P, slot, i, p.R[k], scale + self.lasting_scale(k), p.seen[k] > 0)
            _inherit(scales, gain, scale)
        _zero_known_states(P, scales)

    def condition(
        self, P: Matrix, slot: Size, i: Size, noise: Value, scale: Value, seen: Value
    ) -> Matrix:
        """Take one cell into P, and return its gain."""
        cross = self.cross_covariance(P, slot, i)
        weight = self.weigh(slot, i, dot(cross, self.loading(slot, i)) + noise, scale, seen)
        gain = self.gains[slot].row(i).map(lambda x: x * weight, cross)
        self.subtract(P, cross, slot, i)
        return gain

    def cross_covariance(self, P: Matrix, slot: Size, i: Size) -> Matrix:
        """Of cell i with the states."""
        return vector(self.p.n).set(self.loading(slot, i) @ P)

    def subtract(self, P: Matrix, cross: Matrix, slot: Size, i: Size) -> None:
        """Take out of P what cell i explains."""
        P.add(-(cross.T @ self.gains[slot].row(i)))

    def filter_means(self, means: Matrix, slot: Size, step: Size) -> None:
        self.correct(means, self.p.target, slot, step)

    def correct(self, means: Matrix, target: Matrix, slot: Size, step: Size) -> None:
        gains, innovations = self.gains[slot], self.innovations[step]
        for i in span(self.size):
            c = self.loading(slot, i)
            for k in span(means.rows):
                mean = means.row(k)
                error = select(equal(k, 0), target[self.cell(i)], 0.0) - dot(c, mean)
                innovations[k, i] = error
                mean.map(lambda x, gain, e=error: x + gain * e, mean, gains.row(i))

    def smooth_cov(self, N: Matrix, G: Matrix, slot: Size) -> None:
        for i in backwards(self.size):
            c, gain = self.loading(slot, i), self.gains[slot].row(i)
            x = vector(self.p.n).set(gain @ N)
            weight = self.weights[slot][i]
            self.D[i] = weight + dot(x, gain)
            # c'c / F + L' N L with L = I - gain' c, one side at a time; see the module's docstring.
            left = (matrix(self.p.n, self.p.n) if N.packed else N).set(N - c.T @ x)
            self.multiply_again(x, left, gain, c)
            x.map(lambda x, c, w=weight: w * c - x, x, c)
            N.set(left + x.T @ c)
            if self.wants_sums:
                G.add(-(c.T @ self.pull.row(i).set(gain @ G)))

    def multiply_again(self, x: Matrix, left: Matrix, gain: Matrix, c: Matrix) -> None:
        """Turn x = gain N into gain left', where left = N - c' x."""
        x.set(gain @ left.T)

    def smooth_means(self, r: Matrix, slot: Size, step: Size) -> None:
        gains, innovations = self.gains[slot], self.innovations[step]
        for i in backwards(self.size):
            for k in span(r.rows):
                row = r.row(k)
                u = innovations[k, i] * self.weights[slot][i] - dot(gains.row(i), row)
                self.u[k, i] = u
                row.map(lambda x, c, u=u: x + c * u, row, self.loading(slot, i))


class Block(Update):
    """Full R. With F = L diag(1 / weights) L', the innovations are whitened by W = L^-1."""

    def __init__(self, p: Problem, start: Start, likelihood: RunningLikelihood, size: Size) -> None:
        super().__init__(p, start, likelihood, size)
        self.W, self.Wt = Tape(p.tape_length, size, size), Tape(p.tape_length, size, size)
        self.K = matrix(p.n, size)  # the gain on the innovations before whitening

    def filter_cov(self, P: Matrix, slot: Size, gaps_changed: Value) -> None:
        _zero_predicted_states(P, self.start.variances)
        p, size, scales = self.p, self.size, P.diagonal()
        own, whitened_scales = vector(size), vector(size)
        own.fill(lambda _, i: abs(p.R[i, i]) + _scale(p.C.row(i), scales))
        cross = matrix(size, p.n).set(p.C @ P)
        F = matrix(size, size).set(p.R + cross @ p.Ct)
        W, multipliers, weights = identity(size), vector(size), vector(size)
        for i in span(size):
            for j in span(i):
                multipliers[j] = F[j, i] * weights[j]
            earlier = multipliers.T.part(0, i).T
            F.row(i).add(-(earlier @ F.part(0, i)))
            W.row(i).add(-(earlier @ W.part(0, i)))
            whitened_scales[i] = scale = _scale(W.row(i), own)
            weights[i] = self.weigh(slot, i, F[i, i], scale + self.lasting_scale(i), p.seen[i] > 0)
        whitened, gains = matrix(size, p.n).set(W @ cross), self.gains[slot]
        for i in span(size):
            gains.row(i).map(lambda x, w=weights[i]: x * w, whitened.row(i))
            _inherit(scales, gains.row(i), whitened_scales[i])
        P.add(-(whitened.T @ gains))
        _zero_known_states(P, scales)
        self.W[slot].set(W)
        self.Wt[slot].set(W.T)

    def filter_means(self, means: Matrix, slot: Size, step: Size) -> None:
        errors = self.start.like_means(self.size).set(-(means @ self.p.Ct))
        errors.row(0).add(self.p.target)
        means.add(self.innovations[step].set(errors @ self.Wt[slot]) @ self.gains[slot])

    def smooth_cov(self, N: Matrix, G: Matrix, slot: Size) -> None:
        C, W, size, n = self.p.C, self.W[slot], self.size, self.p.n
        Kt = matrix(size, n).set(W.T @ self.gains[slot])
        self.K.set(Kt.T)
        KtN = matrix(size, n).set(Kt @ N)
        weighted = matrix(size, size).map(lambda x, w: x * w, self.Wt[slot], self.weights[slot])
        left = matrix(n, n).set(N - C.T @ KtN)
        X = matrix(n, size).set(self.p.Ct @ self.D.set(weighted @ W))
        X.add(-(left @ self.K))
        N.set(left + X @ C)
        self.D.add(KtN @ self.K)
        if self.wants_sums:
            self.pull.set(Kt @ G)

    def smooth_means(self, r: Matrix, slot: Size, step: Size) -> None:
        weighted = self.start.like_means(self.size)
        weighted.map(lambda x, w: x * w, self.innovations[step], self.weights[slot])
        self.u.set(weighted @ self.W[slot]).add(-(r @ self.K))
        r.add(self.u @ self.p.C)
