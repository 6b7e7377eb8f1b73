"""The running `Sums` of one equation in a kernel.

They are the score of Koopman and Shephard (1992, Exact score for time series models in state space
form), summed from the disturbance smoother's r and N, or u and D.
"""

from pyrossm.kalman.compiled.codegen.ir import Size, Value, select, span
from pyrossm.kalman.compiled.codegen.matrix import Matrix, matrix, symmetric, vector
from pyrossm.kalman.compiled.problem import ArgumentBuffer, Intercept, Output


class Equation:
    """The regressors are the states, then the known ones. Scores are held transposed."""

    def __init__(self, n: Size, size: Size, intercept: Intercept, diagonal: bool = False) -> None:
        self.n, self.size, self.known = n, size, intercept.regressors
        k = self.known.columns
        self.score, self.known_score = matrix(n, size), matrix(k, size)
        self.pull = matrix(size, n)  # the part of the score that the covariances give
        self.diagonal = diagonal
        self.outer, self.precision = (
            vector(size) if diagonal else symmetric(size) for _ in range(2)
        )
        self.gram, self.cross_gram = symmetric(n), matrix(k, n)
        self.known_gram = matrix(k, k)
        self.reset()

    def reset(self) -> None:
        scores = self.score, self.known_score, self.pull
        grams = self.gram, self.cross_gram, self.known_gram
        for total in (*scores, self.outer, self.precision, *grams):
            total.set(0.0)

    def add_gradients(self, g: Matrix, states: Matrix) -> None:
        """Row 0 is the posterior mean. The others are the directions of an augmented start."""
        mean, directions = g.row(0), g.part(1, g.rows - 1)
        self.score.add(states.T @ g)
        self.known_score.add(self.known.T @ mean)
        if self.diagonal:
            self.outer.map(lambda total, x: total + x * x, self.outer, mean)
            for k in span(directions.rows):
                self.precision.map(
                    lambda total, x: total - x * x, self.precision, directions.row(k)
                )
        else:
            self.outer.add(mean.T @ mean)
            self.precision.add(-(directions.T @ directions))

    def add_curvature(self, precision: Matrix, pull: Matrix) -> None:
        self.precision.add(precision)
        self.pull.add(pull)

    def add_regressors(self, mean: Matrix, second_moment: Matrix, counts: Value) -> None:
        """`counts` marks the lanes for which this step is one of the equation's."""
        self.gram.map(lambda total, x: select(counts, total + x, total), self.gram, second_moment)
        known = vector(self.known.columns).map(lambda x: select(counts, x, 0.0), self.known)
        self.cross_gram.add(known.T @ mean)
        self.known_gram.add(known.T @ known)

    def _words(self) -> list[Size]:
        """The size of each field of `Sums`."""
        k, square = self.n + self.known.columns, self.outer.rows * self.size
        return [self.size * k, square, square, k * k, 1]

    def outputs(self, buffer: ArgumentBuffer, members: Value, rows: Size = 1) -> list[Output]:
        """Take the fields of `Sums` from the buffer, with this many rows for each member."""
        return [Output(buffer, members, rows * words) for words in self._words()]

    def write(self, outputs: list[Output], row: Size = 0) -> None:
        """Write the sums to one row of the outputs. This uses up `pull`."""
        n, last = self.n, self.known.columns - 1
        k = n + self.known.columns
        score, outer, precision, gram, count = (
            output.after(row * words) for output, words in zip(outputs, self._words(), strict=True)
        )
        score.put_matrix(0, self.pull.map(lambda x, y: y - x, self.pull, self.score.T), k)
        score.put_matrix(n, self.known_score.T, k)
        for output, square in ((outer, self.outer), (precision, self.precision)):
            output.put_matrix(0, square if self.diagonal else square.mirror())
        gram.put_matrix(0, self.gram.mirror(), k)
        gram.put_matrix(n, self.cross_gram.T, k)
        gram.put_matrix(n * k, self.cross_gram, k)
        gram.put_matrix(n * k + n, self.known_gram, k)
        count.put(0, self.known_gram[last, last])
