"""Matrices in a kernel whose products skip zeros.

Where the zeros are is found when the kernel runs, so no pattern needs compiling. Every size here is
one that is read when it runs, and the other factor is a matrix from `matrix`, or some of its rows.
"""

from dataclasses import replace

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import (
    INT,
    POINTER,
    REAL,
    Size,
    Value,
    Variable,
    broadcast,
    module,
    span,
    when,
)
from pyrossm.kalman.compiled.codegen.matrix import Matrix, Product, matrix
from pyrossm.kalman.compiled.codegen.memory import advance, load, reserve, round_up, store
from pyrossm.kalman.compiled.codegen.transpose import transpose

FEW_ROWS = 3  # fewer are multiplied entry by entry, and more are transposed to fill vectors


def _integer(address: Value, index: Size) -> Value:
    return load(advance(address, index), INT)


class Sparse(Matrix):
    """A square matrix with its non-zero entries listed too, as compressed sparse rows.

    `twin` is its transpose. Call `compress` on both whenever the entries have changed.
    """

    def __init__(self, size: Size, twin: "Sparse | None" = None) -> None:
        super().__init__(**vars(matrix(size, size)))
        with ir.prologue():
            self.starts, self.columns_at = reserve(size + 1), reserve(size * size)
            self.values = reserve(size * size)
            # Room for the transposes in a product with up to size + 1 rows.
            self.spare: list[Value] = (
                twin.spare if twin else [matrix(size, size + 1).address for _ in range(2)]
            )
        self.twin = twin or self
        self.twin.twin = self

    def part(self, start: Size, rows: Size) -> Matrix:
        return Matrix(self.address, self.rows, self.columns, self.row_stride).part(start, rows)

    def compress(self) -> None:
        count = Variable(0)
        for i in span(self.rows):
            store(advance(self.starts, i), count.value)
            for j in span(self.columns):
                with when(~self[i, j].equals(0.0)):
                    store(advance(self.columns_at, count.value), broadcast(j))
                    store(advance(self.values, count.value), self[i, j])
                    count.value += 1
        store(advance(self.starts, self.rows), count.value)

    def __matmul__(self, right: Matrix) -> Product:
        return _FromLeft(self, right)

    def __rmatmul__(self, left: Matrix) -> Product:
        return _FromRight(left, self)


class _FromLeft(Product):
    """Each row of the result is a weighted sum of a few rows of the other factor."""

    left: Sparse

    def write_to(self, out: Matrix) -> None:
        name = "combine" if self.base is None else "combine_add"
        if name not in module().definitions:
            _define_combine(name, add=self.base is not None)
        addresses = (x.address for x in (out, self.base or out, self.right))
        pattern = self.left.starts, self.left.columns_at, self.left.values
        sizes = (out.rows, out.columns, int(out.triangular), self.sign)
        ir.call(name, INT, 1, *addresses, *pattern, *map(broadcast, sizes))


def _define_combine(name: str, add: bool) -> None:
    with ir.function(name, *[POINTER] * 6, *[INT] * 3, REAL) as arguments:
        *addresses, starts, columns_at, values, rows, columns, triangular, sign = arguments
        out, base, right = (Matrix(x, rows, columns, round_up(columns)) for x in addresses)
        chunk = out.chunk
        for i in span(rows):
            first, stop = _integer(starts, i), _integer(starts, i + 1)
            for tile in out.tiles(ir.select(triangular > 0, i + 1, columns)):
                totals = [Variable(base.read(i, j, chunk) if add else 0.0, chunk) for j in tile]
                for at in span(stop, first):
                    weight, k = sign * load(advance(values, at)), _integer(columns_at, at)
                    for total, j in zip(totals, tile, strict=True):
                        total.value += weight * right.read(k, j, chunk)
                for total, j in zip(totals, tile, strict=True):
                    out.write(i, j, total.value, chunk)


class _FromRight(Product):
    """X S is (S' X')'. It takes no base and no sign, and the destination may be X."""

    right: Sparse

    def write_to(self, out: Matrix) -> None:
        assert self.base is None
        X, twin, n = self.left, self.right.twin, self.right.rows
        flipped, result = (Matrix(at, n, X.rows, round_up(X.rows)) for at in twin.spare)
        if X.symmetric:
            transpose(out.address, result.set(twin @ X).address, n, n)
            return
        with when(X.rows < FEW_ROWS):
            for i in span(X.rows):
                row = replace(flipped, rows=1, columns=n).set(X.row(i))
                for j in span(n):
                    total = Variable(0.0)
                    for at in span(_integer(twin.starts, j + 1), _integer(twin.starts, j)):
                        weight = load(advance(twin.values, at))
                        total.value += weight * row[_integer(twin.columns_at, at)]
                    out[i, j] = total.value
        with when(X.rows >= FEW_ROWS):
            transpose(flipped.address, X.address, X.rows, n)
            transpose(out.address, result.set(twin @ flipped).address, n, X.rows)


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
    def write_to(self, out: Matrix) -> None:
        if self.base is not out:
            out.set(self.base or 0.0)
        for i, k in self.left.places():
            with when(~self.left[i, k].equals(0.0)):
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
