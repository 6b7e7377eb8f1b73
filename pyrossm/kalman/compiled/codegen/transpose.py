"""Transposing matrices whose rows are padded to whole vectors, a square block at a time."""

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import INT, POINTER, REAL, Size, Value, module, span
from pyrossm.kalman.compiled.codegen.memory import advance, load, round_up, store


def transpose(to: Value, source: Value, rows: Size, columns: Size) -> None:
    """Write the transpose of the matrix of this shape at `source` to another address."""
    _call("transpose", to, source, rows, columns)


def mirror(address: Value, size: Size) -> None:
    """Copy the lower triangle of a square matrix to the upper one."""
    _call("mirror", address, address, size, size)


def _call(name: str, to: Value, source: Value, rows: Size, columns: Size) -> None:
    if name not in module().definitions:
        _define(name, lower=name == "mirror")
    ir.call(name, INT, 1, to, source, ir.broadcast(rows), ir.broadcast(columns))


def _flipped(block: list[Value]) -> list[Value]:
    """The columns of a block, by swapping ever larger squares across its diagonal."""
    width, size = len(block), 1
    while size < width:
        low = [width + j - size if j & size else j for j in range(width)]
        high = [width + j if j & size else j + size for j in range(width)]
        block = [
            ir.shuffle(block[i & ~size], block[i | size], high if i & size else low)
            for i in range(width)
        ]
        size *= 2
    return block


def _define(name: str, lower: bool) -> None:
    """A block that overhangs the last row reads that row again, and writes it last."""
    width = module().width
    with ir.function(name, POINTER, POINTER, INT, INT) as (to, source, rows, columns):
        stride, to_stride = round_up(columns), round_up(rows)
        for i in span(rows, step=width):
            starts = [advance(source, ir.minimum(i + k, rows - 1) * stride) for k in range(width)]
            for j in span(i + 1 if lower else columns, step=width):
                block = [load(advance(start, j), REAL, width) for start in starts]
                flipped = _flipped(block)
                for k in reversed(range(width)):
                    row = flipped[k]
                    if lower:
                        row = ir.select(ir.ramp(width) < j + k - i, block[k], row)
                    store(advance(to, ir.minimum(j + k, columns - 1) * to_stride + i), row)
