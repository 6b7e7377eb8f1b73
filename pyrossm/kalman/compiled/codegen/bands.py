"""A sparse square matrix S in the form that multiplies rows, X S, with vector instructions.

Its few long rows and long columns are used whole. The other entries lie on pieces of diagonals,
each as long as a vector. A piece times a shifted chunk of X adds to a chunk of the result.
"""

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import (
    INT,
    POINTER,
    Value,
    Variable,
    module,
    select,
    span,
    when,
)
from pyrossm.kalman.compiled.codegen.matrix import Matrix, vector
from pyrossm.kalman.compiled.codegen.memory import Integers, reserve, round_up
from pyrossm.kalman.compiled.codegen.nonzeros import CompressedRows

HEIGHT = 8  # rows of X that are multiplied together
SHORT = 3  # a row or column with no more entries is never long


class Bands:
    """Made from the `rows` of S and those of its transpose. Call `compress` after theirs."""

    def __init__(self, rows: CompressedRows, columns: CompressedRows) -> None:
        self.rows, self.columns, n = rows, columns, rows.dense.rows
        with ir.prologue():
            most = round_up(n) * (n + module().width)
            self.long_rows, self.long_columns = Integers.reserved(n + 1), Integers.reserved(n + 1)
            self.starts, self.shifts = Integers.reserved(n + 1), Integers.reserved(most)
            self.pieces = reserve(most)
            self.latest = Integers.reserved(n + module().width)  # the last piece with each shift

    def compress(self) -> None:
        n, width = self.rows.dense.rows, module().width
        short_rows = _list_long(self.rows, vector(n).set(1.0), self.long_rows)
        short_columns = _list_long(self.columns, short_rows, self.long_columns)
        pieces, count = Matrix(self.pieces, n, n, width), Variable(0)
        for k in span(n + width):
            self.latest[k] = -1
        self.starts[0] = 0
        for first in span(n, step=width):
            for j in span(ir.minimum(first + width, n), first):
                for i, entry in self.columns.entries(j):
                    with when(short_rows[i] * short_columns[j] > 0):
                        shift = i - (j - first)
                        with when(self.latest[shift + width] < self.starts[first // width]):
                            self.latest[shift + width] = count.value
                            self.shifts[count.value] = shift
                            pieces.write(count.value, 0, 0.0, width)
                            count.value += 1
                        pieces[self.latest[shift + width], j - first] = entry
            self.starts[first // width + 1] = count.value

    def multiply(self, out: Matrix, X: Matrix) -> None:
        if "bands" not in module().definitions:
            _define()
        lists = self.long_rows, self.long_columns, self.starts, self.shifts
        addresses = (x.address for x in (out, X, self.rows.dense, self.columns.dense, *lists))
        ir.call("bands", INT, 1, *addresses, self.pieces, *map(ir.broadcast, (X.rows, X.columns)))


def _list_long(S: CompressedRows, counted: Matrix, long: Integers) -> Matrix:
    """List the long rows after their number, by the `counted` columns. Returns 1 for the others."""
    n = S.dense.rows
    short, most = vector(n), ir.maximum(n // module().width, SHORT)
    long[0] = 0
    for i in span(n):
        entries = Variable(0)
        for j, _ in S.entries(i):
            entries.value += select(counted[j] > 0, 1, 0)
        short[i] = select(entries.value > most, 0.0, 1.0)
        with when(entries.value > most):
            long[0] += 1
            long[long[0]] = i
    return short


def _add_where(total: Variable, wanted: Value, x: Value, weights: Value) -> None:
    """A chunk of X may reach into padding or another row, where anything may be."""
    total.value = select(wanted, total.value + x * weights, total.value)


def _define() -> None:
    width = module().width
    with ir.function("bands", *[POINTER] * 9, INT, INT) as (*addresses, rows, n):
        out, X, S, St = (Matrix(at, rows, n, round_up(n)) for at in addresses[:4])
        long_rows, long_columns, starts, shifts = map(Integers, addresses[4:8])
        pieces = Matrix(addresses[8], n, n, width)
        for height, stop in ((1, select(rows > 1, 0, rows)), (HEIGHT, select(rows > 1, rows, 0))):
            for top in span(stop, step=height):
                strip = [ir.minimum(top + k, rows - 1) for k in range(height)]
                sources, targets = ([M.row(i) for i in strip] for M in (X, out))
                for j in span(n, step=width):
                    totals = [Variable(0.0, width) for _ in strip]
                    for at in span(long_rows[0] + 1, 1):
                        k = long_rows[at]
                        weights = S.read(k, j, width)
                        for total, x in zip(totals, sources, strict=True):
                            total.value += x[k] * weights
                    for at in span(starts[j // width + 1], starts[j // width]):
                        weights, k = pieces.read(at, 0, width), shifts[at]
                        wanted = ~weights.equals(0.0)
                        for total, x in zip(totals, sources, strict=True):
                            _add_where(total, wanted, x.read(0, k, width), weights)
                    for total, target in zip(totals, targets, strict=True):
                        target.write(0, j, total.value, width)
                for at in span(long_columns[0] + 1, 1):
                    k, totals = long_columns[at], [Variable(0.0, width) for _ in strip]
                    for j in span(n, step=width):
                        weights, wanted = St.read(k, j, width), ir.ramp(width) < n - j
                        for total, x in zip(totals, sources, strict=True):
                            _add_where(total, wanted, x.read(0, j, width), weights)
                    for total, target in zip(totals, targets, strict=True):
                        target[k] = ir.across("fadd", total.value)
