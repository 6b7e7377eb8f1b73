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

HEIGHT = 8  # rows of X that are multiplied together
SHORT = 3  # a row or column with no more entries is never long


class Bands:
    """`S` and its transpose `St` are dense. Call `compress` whenever their entries have changed."""

    def __init__(self, S: Matrix, St: Matrix) -> None:
        self.S, self.St, n = S, St, S.rows
        with ir.prologue():
            most = round_up(n) * (n + module().width)
            self.long_rows, self.long_columns = Integers.reserved(n + 1), Integers.reserved(n + 1)
            self.starts, self.shifts = Integers.reserved(n + 1), Integers.reserved(most)
            self.pieces = reserve(most)

    def compress(self) -> None:
        S, n, width = self.S, self.S.rows, module().width
        short_rows = _list_long(S, vector(n).set(1.0), self.long_rows)
        short_columns = _list_long(self.St, short_rows, self.long_columns)
        pieces, count = Matrix(self.pieces, n, n, width), Variable(0)
        self.starts[0] = 0
        for j in span(n, step=width):
            for shift in span(n, 1 - width):
                found = Variable(False)
                pieces.write(count.value, 0, 0.0, width)
                for k in span(ir.minimum(width, n - ir.maximum(j, shift)), ir.maximum(-shift, 0)):
                    entry = S[shift + k, j + k]
                    short = short_rows[shift + k] * short_columns[j + k] > 0
                    with when(short & ~entry.equals(0.0)):
                        pieces[count.value, k], found.value = entry, True
                self.shifts[count.value] = shift
                count.value += select(found.value, 1, 0)
            self.starts[j // width + 1] = count.value

    def multiply(self, out: Matrix, X: Matrix) -> None:
        if "bands" not in module().definitions:
            _define()
        lists = self.long_rows, self.long_columns, self.starts, self.shifts
        addresses = (x.address for x in (out, X, self.S, self.St, *lists))
        ir.call("bands", INT, 1, *addresses, self.pieces, *map(ir.broadcast, (X.rows, X.columns)))


def _list_long(S: Matrix, counted: Matrix, long: Integers) -> Matrix:
    """List the long rows after their number, by the `counted` columns. Returns 1 for the others."""
    short, most = vector(S.rows), ir.maximum(S.rows // module().width, SHORT)
    long[0] = 0
    for i in span(S.rows):
        entries = Variable(0)
        for j in span(S.columns):
            entries.value += select(~S[i, j].equals(0.0) & (counted[j] > 0), 1, 0)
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
