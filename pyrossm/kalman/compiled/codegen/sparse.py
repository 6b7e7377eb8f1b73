"""Matrices in a kernel whose products skip zeros.

Where the zeros are is found when the kernel runs, so no pattern needs compiling. Every size here is
one that is read when it runs, and the other factor is a matrix from `matrix`, or some of its rows.
"""

from collections.abc import Iterator

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.bands import HEIGHT, Bands
from pyrossm.kalman.compiled.codegen.ir import (
    INT,
    POINTER,
    REAL,
    Size,
    Variable,
    broadcast,
    module,
    span,
    when,
)
from pyrossm.kalman.compiled.codegen.matrix import Matrix, Product, matrix
from pyrossm.kalman.compiled.codegen.memory import Integers, advance, load, reserve, round_up, store

STRIP = 16  # rows of a product that share the work of finding a tile's columns


class Sparse(Matrix):
    """A square matrix with its non-zero entries listed too, as compressed sparse rows.

    To be a right factor it needs `bands`. Call `compress` whenever the entries have changed.
    """

    bands: Bands | None = None

    def __init__(self, size: Size) -> None:
        super().__init__(**vars(matrix(size, size)))
        with ir.prologue():
            self.starts, self.columns_of = (
                Integers.reserved(size + 1),
                Integers.reserved(size * size),
            )
            self.values = reserve(size * size)

    def part(self, start: Size, rows: Size) -> Matrix:
        return Matrix(self.address, self.rows, self.columns, self.row_stride).part(start, rows)

    def compress(self) -> None:
        count = Variable(0)
        for i in span(self.rows):
            self.starts[i] = count.value
            for j in span(self.columns):
                with when(~self[i, j].equals(0.0)):
                    self.columns_of[count.value] = j
                    store(advance(self.values, count.value), self[i, j])
                    count.value += 1
        self.starts[self.rows] = count.value
        if self.bands is not None:
            self.bands.compress()

    def add_to(self, out: Matrix) -> None:
        for i in span(self.rows):
            for at in span(self.starts[i + 1], self.starts[i]):
                out[i, self.columns_of[at]] += load(advance(self.values, at))

    def __matmul__(self, right: Matrix) -> Product:
        return _FromLeft(self, right)

    def __rmatmul__(self, left: Matrix) -> Product:
        return _FromRight(left, self)


class _FromLeft(Product):
    """Each row of the result is a weighted sum of a few rows of the other factor."""

    left: Sparse

    def write_to(self, out: Matrix) -> None:
        if isinstance(self.base, Sparse):
            _FromLeft(self.left, self.right, sign=self.sign).write_to(out)
            self.base.add_to(out)
            return
        name = "combine" if self.base is None else "combine_add"
        if name not in module().definitions:
            _define_combine(name, add=self.base is not None)
        addresses = (x.address for x in (out, self.base or out, self.right))
        pattern = self.left.starts.address, self.left.columns_of.address, self.left.values
        sizes = (out.rows, out.columns, int(out.triangular), self.sign)
        ir.call(name, INT, 1, *addresses, *pattern, *map(broadcast, sizes))


def _define_combine(name: str, add: bool) -> None:
    with ir.function(name, *[POINTER] * 6, *[INT] * 3, REAL) as arguments:
        *addresses, values, rows, columns, triangular, sign = arguments
        out, base, right = (Matrix(x, rows, columns, round_up(columns)) for x in addresses[:3])
        (starts, columns_of), chunk = map(Integers, addresses[3:]), out.chunk
        for top in span(rows, step=STRIP):
            stop = ir.minimum(top + STRIP, rows)
            for tile in out.tiles(ir.select(triangular > 0, stop, columns)):
                for i in span(stop, top):
                    totals = [Variable(base.read(i, j, chunk) if add else 0.0, chunk) for j in tile]
                    for at in span(starts[i + 1], starts[i]):
                        weight, k = sign * load(advance(values, at)), columns_of[at]
                        for total, j in zip(totals, tile, strict=True):
                            total.value += weight * right.read(k, j, chunk)
                    for total, j in zip(totals, tile, strict=True):
                        out.write(i, j, total.value, chunk)


class _FromRight(Product):
    """It takes no base and no sign, and the destination may be the other factor."""

    right: Sparse

    def write_to(self, out: Matrix) -> None:
        X, bands = self.left, self.right.bands
        assert self.base is None
        assert bands is not None
        if out is not X:
            bands.multiply(out, X)
            return
        strip = matrix(HEIGHT, X.columns)
        for top in span(X.rows, step=HEIGHT):
            rows = X.part(top, ir.minimum(X.rows - top, HEIGHT))
            bands.multiply(rows, strip.part(0, rows.rows).set(rows))


class SparseVector(Matrix):
    """A row or a column whose entries are tested for zero as a product reads them."""

    @property
    def T(self) -> Matrix:
        return SparseVector(**vars(super().T))

    def nonzeros(self) -> Iterator[Size]:
        """A loop over the places of the entries that are not zero."""
        row, width = self.T if self.transposed else self, module().width
        for first in span(row.columns, step=width):
            with when(~row.read(0, first, width).equals(0.0)):
                for j in span(ir.minimum(first + width, row.columns), first):
                    with when(~row[j].equals(0.0)):
                        yield j

    def __matmul__(self, right: Matrix) -> Product:
        return _SkippingRows(self, right)

    def __rmatmul__(self, left: Matrix) -> Product:
        return _SkippingColumns(left, self)


class _SkippingRows(Product):
    """A sparse row times a matrix, or a sparse column times a row."""

    left: SparseVector

    def write_to(self, out: Matrix) -> None:
        if self.base is not out:
            out.set(self.base or 0.0)
        for j in self.left.nonzeros():
            i, k = (j, 0) if self.left.transposed else (0, j)
            weight, row = self.sign * self.left[i, k], out.row(i)
            row.map(lambda x, z, w=weight: x + w * z, row, self.right.row(k))


class _SkippingColumns(Product):
    """A column times a sparse row."""

    def write_to(self, out: Matrix) -> None:
        if self.base is not out:
            out.set(self.base or 0.0)
        chunk = out.chunk
        for j in span(out.columns, step=chunk):
            weights = self.sign * self.right.read(0, j, chunk)
            with when(~weights.equals(0.0) & (ir.ramp(chunk) < out.columns - j)):
                for i in span(out.rows):
                    out.write(i, j, out.read(i, j, chunk) + self.left[i, 0] * weights, chunk)
