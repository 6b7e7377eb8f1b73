"""Some of the states, for which a kernel works out what would cost O(n^3) for all of them."""

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import INT, Size, Value, select, span, when
from pyrossm.kalman.compiled.codegen.matrix import Matrix, matrix
from pyrossm.kalman.compiled.codegen.memory import advance, load


class Subset:
    """`size` of the n states, whose numbers rise at `address`. Without one it is all of them."""

    def __init__(self, n: Size, size: Size | None = None, address: Value | None = None) -> None:
        self.n, self.size, self.address = n, n if size is None else size, address

    def state(self, j: Size) -> Size:
        return j if self.address is None else load(advance(self.address, j), INT)

    def pick(self, source: Matrix, into: Matrix) -> Matrix:
        """Copy these columns of `source`."""
        if self.address is None:
            return into.set(source)
        whole = ir.broadcast(self.size).equals(self.n)
        with when(whole):
            into.set(source)
        for j in span(select(whole, 0, self.size)):
            state = self.state(j)
            for i in span(into.rows):
                into[i, j] = source[i, state]
        return into

    def identity(self) -> Matrix:
        """These columns of the identity."""
        result = matrix(self.n, self.size).set(0.0)
        for j in span(self.size):
            result[self.state(j), j] = 1.0
        return result
