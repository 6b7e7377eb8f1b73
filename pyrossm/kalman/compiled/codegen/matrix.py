"""Matrices in a kernel.

A matrix whose shape is known when compiling lives in registers. Any other lives in the workspace.
Vector instructions run across the batch if the kernel has lanes, and otherwise along rows whose
length is not known when compiling. Such rows are padded, and nothing depends on the padding.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import (
    INT,
    POINTER,
    REAL,
    Number,
    Size,
    Value,
    Variable,
    broadcast,
    module,
    select,
    span,
)
from pyrossm.kalman.compiled.codegen.memory import advance, load, reserve, round_up, store
from pyrossm.kalman.compiled.codegen.mirror import mirror

Index = Size | tuple[Size, Size]
TILE = 4  # vectors of one row that are summed together, so that their sums overlap


def _known(*sizes: Size) -> bool:
    return all(isinstance(size, int) for size in sizes)


@dataclass(eq=False)
class Matrix:
    """A view of memory. A vector is a matrix of one row, and takes one index."""

    address: Value
    rows: Size
    columns: Size
    row_stride: Size
    column_stride: Size = 1
    packed: bool = False  # symmetric, and only the lower triangle is stored and computed
    transposed: bool = False
    triangular: bool = False  # a product need fill only its lower triangle

    @property
    def lower(self) -> "Matrix":
        """This matrix as the destination of a symmetric product, to be followed by `mirror`."""
        return replace(self, triangular=True)

    @property
    def T(self) -> "Matrix":
        strides = self.column_stride, self.row_stride
        return Matrix(
            self.address, self.columns, self.rows, *strides, self.packed, not self.transposed
        )

    @property
    def chunk(self) -> int:
        """The entries of a row that one instruction handles."""
        padded = not (self.transposed or _known(self.columns) or module().lanes > 1)
        return module().width if padded else 1

    def part(self, start: Size, rows: Size) -> "Matrix":
        return replace(self, address=self._at(start, 0), rows=rows)

    def row(self, i: Size) -> "Matrix":
        return self.part(i, 1)

    def _at(self, i: Size, j: Size) -> Value:
        if self.packed:
            i, j = ir.maximum(i, j), ir.minimum(i, j)
            return advance(self.address, (i * self.rows + j) * module().lanes)
        offset = i * self.row_stride + j * self.column_stride
        return advance(self.address, offset * module().lanes)

    def read(self, i: Size, j: Size, chunk: int = 1) -> Value:
        return load(self._at(i, j), REAL, chunk * module().lanes)

    def write(self, i: Size, j: Size, x: Number, chunk: int = 1) -> None:
        store(self._at(i, j), broadcast(x, chunk * module().lanes, REAL))

    def __getitem__(self, index: Index) -> Value:
        return self.read(*index) if isinstance(index, tuple) else self.read(0, index)

    def __setitem__(self, index: Index, x: Number) -> None:
        i, j = index if isinstance(index, tuple) else (0, index)
        self.write(i, j, x)

    def places(self, chunk: int = 1) -> Iterator[tuple[Any, Any]]:
        for i in span(self.rows):
            for j in span(i + 1 if self.packed else self.columns, step=chunk):
                yield i, j

    def tiles(self, columns: Size) -> Iterator[list[Size]]:
        """The first columns of a row, `TILE` chunks at a time. The last chunk may be repeated."""
        chunk = self.chunk
        last = (columns - 1) & -chunk
        for j in span(columns, step=TILE * chunk):
            yield [j, *(ir.minimum(j + k * chunk, last) for k in range(1, TILE))]

    def fill(self, entry: Callable[[Any, Any], Number]) -> "Matrix":
        """Set each entry from its row and column."""
        for i, j in self.places():
            self[i, j] = entry(i, j)
        return self

    def map(self, operation: Callable[..., Number], *operands: "Matrix") -> "Matrix":
        """Set each entry from the same entry of the operands. A vector serves every row."""
        chunk = min(matrix.chunk for matrix in (self, *operands))
        for i, j in self.places(chunk):
            entries = [x.read(0 if ir.equal(x.rows, 1) is True else i, j, chunk) for x in operands]
            self.write(i, j, operation(*entries), chunk)
        return self

    def set(self, source: "Matrix | Product | float") -> "Matrix":
        if isinstance(source, Product):
            source.write_to(self)
            return self
        if isinstance(source, Matrix):
            return self.map(lambda x: x, source)
        return self.map(lambda: source)

    def add(self, term: "Matrix | Product") -> None:
        if isinstance(term, Product):
            self.set(self + term)
        else:
            self.map(lambda x, y: x + y, self, term)

    def mirror(self) -> "Matrix":
        """Make exactly symmetric, from the lower triangle."""
        if module().large:
            mirror(self.address, self.rows)
        elif not self.packed:
            for i in span(self.rows):
                for j in span(i):
                    self[j, i] = self[i, j]
        return self

    def diagonal(self) -> "Matrix":
        return vector(self.rows).fill(lambda _, j: self[j, j])

    def __matmul__(self, right: "Matrix") -> "Product":
        return Product(self, right)

    def __add__(self, product: "Product") -> "Product":
        return replace(product, base=self)

    def __sub__(self, product: "Product") -> "Product":
        return replace(-product, base=self)


def _row_stride(columns: Size) -> Size:
    with ir.prologue():
        return columns if _known(columns) or module().lanes > 1 else round_up(columns)


def matrix(rows: Size, columns: Size) -> Matrix:
    """Uninitialised scratch space. Its shape must be known in the prologue."""
    if isinstance(rows, int) and isinstance(columns, int):
        return Matrix(ir.on_stack(REAL, module().lanes, rows * columns), rows, columns, columns)
    return Tape(1, rows, columns)[0]


def vector(size: Size) -> Matrix:
    return matrix(1, size)


def symmetric(size: Size) -> Matrix:
    """Scratch space for a symmetric matrix: only its lower triangle if the size is known now."""
    return replace(matrix(size, size), packed=_known(size))


def identity(size: Size) -> Matrix:
    result = matrix(size, size).set(0.0)
    for i in span(size):
        result[i, i] = 1.0
    return result


class Tape:
    """Room in the workspace for `count` matrices, of which the first `used` rows are kept."""

    def __init__(
        self, count: Size, rows: Size, columns: Size, used: Size | None = None, packed: bool = False
    ) -> None:
        stride = _row_stride(columns)
        with ir.prologue():
            address = reserve(count * rows * stride * module().lanes)
        rows = rows if used is None else used
        self.first = Matrix(address, rows, columns, stride, packed=packed and _known(rows))
        self.words = rows * stride * module().lanes

    def __getitem__(self, index: Size) -> Matrix:
        return replace(self.first, address=advance(self.first.address, index * self.words))


def dot(x: Matrix, y: Matrix) -> Value:
    """The inner product of two vectors."""
    chunk = min(x.chunk, y.chunk)
    total = Variable(-0.0, chunk * module().lanes)  # adding to -0.0 costs no instruction
    for j in span(x.columns, step=chunk):
        added = total.value + x.read(0, j, chunk) * y.read(0, j, chunk)
        inside = ir.ramp(chunk) < x.columns - j if chunk > 1 else True
        total.value = select(inside, added, total.value)
    return ir.across("fadd", total.value) if chunk > 1 else total.value


@dataclass
class Product:
    """`base + sign * left @ right`, computed when it is given a destination.

    The destination may be `base`, but neither of the factors.
    """

    left: Matrix
    right: Matrix
    base: Matrix | None = None
    sign: Number = 1.0

    def __neg__(self) -> "Product":
        return replace(self, sign=-self.sign)

    def write_to(self, out: Matrix) -> None:
        if self.left.chunk > 1 and self.right.chunk == 1 and self.right.T.chunk > 1:
            for i, j in out.places():
                total = self.sign * dot(self.left.row(i), self.right.T.row(j))
                out[i, j] = total if self.base is None else self.base[i, j] + total
        elif out.chunk > 1 and not _known(self.left.columns):
            self._call_subroutine(out)
        elif _known(out.rows, out.columns) and not _known(self.left.columns):
            self._tile(out, list(out.places()))
        elif _known(out.rows, self.left.columns) and not _known(out.columns):
            for j in span(out.columns, step=out.chunk):
                self._tile(out, [(i, j) for i in span(out.rows)])
        else:
            for place in out.places(out.chunk):
                self._tile(out, [place])

    def _tile(self, out: Matrix, places: list[tuple[Size, Size]]) -> None:
        """Several entries in one loop, so that their sums overlap in the processor."""
        chunk = out.chunk
        totals = [Variable(-0.0, chunk * module().lanes) for _ in places]
        for k in span(self.left.columns):
            for total, (i, j) in zip(totals, places, strict=True):
                total.value += self.left[i, k] * self.right.read(k, j, chunk)
        results = [self.sign * total.value for total in totals]
        if (base := self.base) is not None:  # before any is written, since a place may be repeated
            results = [base.read(*at, chunk) + x for at, x in zip(places, results, strict=True)]
        for place, result in zip(places, results, strict=True):
            out.write(*place, result, chunk)

    def _call_subroutine(self, out: Matrix) -> None:
        name = "multiply" if self.base is None else "multiply_add"
        if name not in module().definitions:
            _define_multiply(name, add=self.base is not None)
        left, base = self.left, self.base or out
        addresses = (x.address for x in (out, base, left, self.right))
        sizes = (out.rows, out.columns, left.columns, left.row_stride, left.column_stride)
        ir.call(name, INT, 1, *addresses, *map(broadcast, (*sizes, int(out.triangular), self.sign)))


def _define_multiply(name: str, add: bool) -> None:
    """The product of matrices of any shape, in tiles that fill the vector registers."""
    with ir.function(name, *[POINTER] * 4, *[INT] * 6, REAL) as arguments:
        to, onto, first, second, rows, columns, inner = arguments[:7]
        row_stride, column_stride, triangular, sign = arguments[7:]
        stride = round_up(columns)
        out, base = Matrix(to, rows, columns, stride), Matrix(onto, rows, columns, stride)
        left = Matrix(first, rows, inner, row_stride, column_stride, transposed=True)
        product = Product(left, Matrix(second, inner, columns, stride), base if add else None, sign)
        done: Size = 0
        for height in (8, 4, 2, 1):
            stop = rows // height * height
            for i in span(stop, done, height):
                needed = select(triangular > 0, i + height, columns)
                if height == 1 and module().large:
                    for tile in out.tiles(needed):
                        product._tile(out, [(i, j) for j in tile])
                else:
                    for j in span(needed, step=out.chunk):
                        product._tile(out, [(i + below, j) for below in range(height)])
            done = stop
