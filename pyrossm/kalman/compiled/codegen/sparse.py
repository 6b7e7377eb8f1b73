"""Matrices in a kernel whose products skip zeros.

Where the zeros are is found when the kernel runs, so no pattern needs compiling. Every size here is
one that is read when it runs, and the other factor is a matrix from `matrix`, or some of its rows.
"""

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
from pyrossm.kalman.compiled.codegen.memory import round_up
from pyrossm.kalman.compiled.codegen.nonzeros import CompressedRows, nonzeros

STRIP = 16  # rows of a product that share the work of finding a tile's columns


class Sparse(Matrix):
    """A square matrix whose non-zero entries are `listed` too. A right factor needs `bands`."""

    bands: Bands | None = None

    def __init__(self, size: Size) -> None:
        self.dense = matrix(size, size)
        super().__init__(**vars(self.dense))
        self.listed = CompressedRows(self.dense)

    def part(self, start: Size, rows: Size) -> Matrix:
        return self.dense.part(start, rows)

    def __matmul__(self, right: Matrix) -> Product:
        return _FromLeft(self, right)

    def __rmatmul__(self, left: Matrix) -> Product:
        return _FromRight(left, self)


def compress(*matrices: Matrix) -> None:
    """Find the zeros of the sparse ones, whose entries have changed. A transpose must be there."""
    sparse = [own for own in matrices if isinstance(own, Sparse)]
    for own in sparse:
        own.listed.compress()
    for bands in filter(None, (own.bands for own in sparse)):
        bands.compress()


class _FromLeft(Product):
    """Each row of the result is a weighted sum of a few rows of the other factor."""

    left: Sparse

    def write_to(self, out: Matrix) -> None:
        if isinstance(self.base, Sparse):
            _FromLeft(self.left, self.right, sign=self.sign).write_to(out)
            for i in span(out.rows):
                for j, entry in self.base.listed.entries(i):
                    out[i, j] += entry
            return
        name = "combine" if self.base is None else "combine_add"
        if name not in module().definitions:
            _define_combine(name, add=self.base is not None)
        addresses = (x.address for x in (out, self.base or out, self.right))
        sizes = (out.rows, out.columns, int(out.triangular), self.sign)
        ir.call(name, INT, 1, *addresses, *self.left.listed.addresses, *map(broadcast, sizes))


def _define_combine(name: str, add: bool) -> None:
    with ir.function(name, *[POINTER] * 6, *[INT] * 3, REAL) as arguments:
        *addresses, rows, columns, triangular, sign = arguments
        out, base, right = (Matrix(x, rows, columns, round_up(columns)) for x in addresses[:3])
        left, chunk = CompressedRows(out, addresses[3:]), out.chunk
        for top in span(rows, step=STRIP):
            stop = ir.minimum(top + STRIP, rows)
            for tile in out.tiles(ir.select(triangular > 0, stop, columns)):
                for i in span(stop, top):
                    totals = [Variable(base.read(i, j, chunk) if add else 0.0, chunk) for j in tile]
                    for k, entry in left.entries(i):
                        weight = sign * entry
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

    def __matmul__(self, right: Matrix) -> Product:
        return _SkippingRows(self, right)

    def __rmatmul__(self, left: Matrix) -> Product:
        return _SkippingColumns(left, self)


class _SkippingRows(Product):
    """A sparse row times a matrix, or a sparse column times a row."""

    def write_to(self, out: Matrix) -> None:
        if self.base is not out:
            out.set(self.base or 0.0)
        for j in nonzeros(self.left.T if self.left.transposed else self.left):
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
