"""Finding the entries of a padded matrix that are not zero, when a kernel runs."""

from collections.abc import Iterator

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import Size, Value, Variable, module, span, when
from pyrossm.kalman.compiled.codegen.matrix import Matrix
from pyrossm.kalman.compiled.codegen.memory import Integers, advance, load, reserve, store


def nonzeros(row: Matrix) -> Iterator[Size]:
    """A loop over their places in one row. NaN is among them."""
    width = module().width
    for first in span(row.columns, step=width):
        with when(~row.read(0, first, width).equals(0.0)):
            for j in span(ir.minimum(first + width, row.columns), first):
                with when(~row[j].equals(0.0)):
                    yield j


class CompressedRows:
    """The compressed sparse rows of a square matrix, as they were at the last `compress`."""

    def __init__(self, dense: Matrix, addresses: list[Value] | None = None) -> None:
        n = dense.rows
        with ir.prologue():
            self.addresses = addresses or [reserve(n + 1), reserve(n * n), reserve(n * n)]
        self.dense, self.values = dense, self.addresses[2]
        self.starts, self.columns = map(Integers, self.addresses[:2])

    def compress(self) -> None:
        count = Variable(0)
        for i in span(self.dense.rows):
            self.starts[i] = count.value
            for j in nonzeros(self.dense.row(i)):
                self.columns[count.value] = j
                store(advance(self.values, count.value), self.dense[i, j])
                count.value += 1
        self.starts[self.dense.rows] = count.value

    def entries(self, i: Size) -> Iterator[tuple[Value, Value]]:
        """A loop over the column and the value of each in row i."""
        for at in span(self.starts[i + 1], self.starts[i]):
            yield self.columns[at], load(advance(self.values, at))
