"""The running `Sums` of one equation in a kernel.

They are the score of Koopman and Shephard (1992, Exact score for time series models in state space
form), summed from the disturbance smoother's r and N, or u and D.
"""

from pyrossm.kalman.compiled.codegen.ir import Size, Value, select, span
from pyrossm.kalman.compiled.codegen.matrix import Matrix, matrix, symmetric, vector
from pyrossm.kalman.compiled.diffuse_start import Start
from pyrossm.kalman.compiled.problem import ArgumentBuffer, Intercept, Output
from pyrossm.kalman.compiled.subset import Subset


class Squares:
    """The sums `outer` and `precision`, or their diagonals."""

    def __init__(self, size: Size, diagonal: bool = False) -> None:
        self.size, self.diagonal = size, diagonal
        self.outer, self.precision = (
            vector(size) if diagonal else symmetric(size).lower for _ in range(2)
        )

    @property
    def words(self) -> Size:
        """The size of each, as it is written."""
        return self.outer.rows * self.size

    def reset(self) -> None:
        self.outer.set(0.0)
        self.precision.set(0.0)

    def add_gradients(self, g: Matrix) -> None:
        """Row 0 is the posterior mean. The others are the directions of an augmented start."""
        mean, directions = g.row(0), g.part(1, g.rows - 1)
        if self.diagonal:
            self.outer.map(lambda total, x: total + x * x, self.outer, mean)
            for k in span(directions.rows):
                self.precision.map(
                    lambda total, x: total - x * x, self.precision, directions.row(k)
                )
        else:
            self.outer.add(mean.T @ mean)
            self.precision.add(-(directions.T @ directions))

    def add_curvature(self, precision: Matrix) -> None:
        self.precision.add(precision)

    def write(self, outer: Output, precision: Output) -> None:
        for output, square in ((outer, self.outer), (precision, self.precision)):
            output.put_matrix(0, square if self.diagonal else square.mirror())


class CoupledSquares(Squares):
    """The diagonals of the state equation, and the block of some states. The rest is zero."""

    def __init__(self, coupled: Subset, start: Start) -> None:
        super().__init__(coupled.n, diagonal=True)
        self.coupled, self.start, self.block = coupled, start, Squares(coupled.size)

    @property
    def words(self) -> Size:
        return self.size * self.size

    def reset(self) -> None:
        super().reset()
        self.block.reset()

    def add_gradients(self, g: Matrix) -> None:
        super().add_gradients(g)
        self.block.add_gradients(self.coupled.pick(g, self.start.like_means(self.coupled.size)))

    def add_curvature(self, precision: Matrix) -> None:
        super().add_curvature(precision.diagonal())
        coupled, picked = self.coupled, vector(self.coupled.size)
        for i in span(coupled.size):
            self.block.precision.row(i).add(coupled.pick(precision.row(coupled.state(i)), picked))

    def write(self, outer: Output, precision: Output) -> None:
        n, coupled = self.size, self.coupled
        for output, diagonal, block in (
            (outer, self.outer, self.block.outer),
            (precision, self.precision, self.block.precision),
        ):
            output.clear(self.words)
            for i, j in block.mirror().places():
                output.put(coupled.state(i) * n + coupled.state(j), block[i, j])
            for i in span(n):
                output.put(i * n + i, diagonal[i])


class Equation:
    """The regressors are the wanted states, then the known ones. Scores are held transposed."""

    def __init__(self, states: Subset, squares: Squares, intercept: Intercept) -> None:
        self.states, self.squares, self.known = states, squares, intercept.regressors
        n, size, k = states.size, squares.size, self.known.columns
        self.score, self.known_score = matrix(n, size), matrix(k, size)
        self.pull = matrix(size, n)  # the part of the score that the covariances give
        self.gram, self.cross_gram = symmetric(n), matrix(k, n)
        self.known_gram = matrix(k, k)
        self.reset()

    def reset(self) -> None:
        scores = self.score, self.known_score, self.pull
        for total in (*scores, self.gram, self.cross_gram, self.known_gram):
            total.set(0.0)
        self.squares.reset()

    def add_gradients(self, g: Matrix, states: Matrix) -> None:
        """Row 0 is the posterior mean. The others are the directions of an augmented start."""
        self.score.add(states.T @ g)
        self.known_score.add(self.known.T @ g.row(0))
        self.squares.add_gradients(g)

    def add_curvature(self, precision: Matrix, pull: Matrix) -> None:
        self.squares.add_curvature(precision)
        self.pull.add(pull)

    def add_regressors(self, mean: Matrix, second_moment: Matrix, counts: Value) -> None:
        """`counts` marks the lanes for which this step is one of the equation's."""
        self.gram.map(lambda total, x: select(counts, total + x, total), self.gram, second_moment)
        known = vector(self.known.columns).map(lambda x: select(counts, x, 0.0), self.known)
        self.cross_gram.add(known.T @ mean)
        self.known_gram.add(known.T @ known)

    def _words(self) -> list[Size]:
        """The size of each field of `Sums`."""
        k, square = self.states.n + self.known.columns, self.squares.words
        return [self.squares.size * k, square, square, k * k, 1]

    def outputs(self, buffer: ArgumentBuffer, members: Value, rows: Size = 1) -> list[Output]:
        """Take the fields of `Sums` from the buffer, with this many rows for each member."""
        return [Output(buffer, members, rows * words) for words in self._words()]

    def write(self, outputs: list[Output], row: Size = 0) -> None:
        """Write the sums to one row of the outputs."""
        n, last, state = self.states.n, self.known.columns - 1, self.states.state
        k, words = n + self.known.columns, self._words()
        score, outer, precision, gram, count = (
            output.after(row * size) for output, size in zip(outputs, words, strict=True)
        )
        if self.states.listed is not None:
            score.clear(words[0])
            gram.clear(words[3])
        for i, j in self.pull.places():
            score.put(i * k + state(j), self.score[j, i] - self.pull[i, j])
        score.put_matrix(n, self.known_score.T, k)
        self.squares.write(outer, precision)
        self.gram.mirror()
        for i in span(self.states.size):
            for j in span(self.states.size):
                gram.put(state(i) * k + state(j), self.gram[i, j])
            for j in span(self.known.columns):
                gram.put(state(i) * k + n + j, self.cross_gram[j, i])
                gram.put((n + j) * k + state(i), self.cross_gram[j, i])
        gram.put_matrix(n * k + n, self.known_gram, k)
        count.put(0, self.known_gram[last, last])
