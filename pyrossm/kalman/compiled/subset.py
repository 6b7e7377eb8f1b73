"""Some of the states, for which a kernel works out what would cost O(n^3) for all of them."""

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import Size, select, span, when
from pyrossm.kalman.compiled.codegen.matrix import Matrix, matrix
from pyrossm.kalman.compiled.codegen.memory import Integers


class Subset:
    """`size` of the n states, `listed` in rising order. Without a list it is all of them."""

    def __init__(self, n: Size, size: Size | None = None, listed: Integers | None = None) -> None:
        self.n, self.size, self.listed = n, n if size is None else size, listed

    def state(self, j: Size) -> Size:
        return j if self.listed is None else self.listed[j]

    def pick(self, source: Matrix, into: Matrix) -> Matrix:
        """Copy these columns of `source`."""
        if self.listed is None:
            return into.set(source)
        whole = ir.broadcast(self.size).equals(self.n)
        with when(whole):
            into.set(source)
        for j in span(select(whole, 0, self.size)):
            state = self.state(j)
            for i in span(into.rows):
                into[i, j] = source[i, state]
        return into

    def copy_rows(self, source: Matrix, into: Matrix) -> None:
        """Copy these rows of a square matrix, and its diagonal."""
        if self.listed is None:
            into.set(source)
            return
        for j in span(self.size):
            into.row(self.listed[j]).set(source.row(self.listed[j]))
        for i in span(self.n):
            into[i, i] = source[i, i]

    def identity(self) -> Matrix:
        """These columns of the identity."""
        result = matrix(self.n, self.size).set(0.0)
        for j in span(self.size):
            result[self.state(j), j] = 1.0
        return result
