"""Making a matrix whose rows are padded to whole vectors symmetric, a square block at a time."""

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import INT, POINTER, REAL, Size, Value, module, span
from pyrossm.kalman.compiled.codegen.memory import advance, load, round_up, store


def mirror(address: Value, size: Size) -> None:
    """Copy the lower triangle to the upper one."""
    if "mirror" not in module().definitions:
        _define()
    ir.call("mirror", INT, 1, address, ir.broadcast(size))


def _transposed(block: list[Value]) -> list[Value]:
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


def _define() -> None:
    """A block that overhangs the last row reads that row again, and writes it last."""
    width = module().width
    with ir.function("mirror", POINTER, INT) as (address, size):
        stride = round_up(size)
        for i in span(size, step=width):
            rows = [advance(address, ir.minimum(i + k, size - 1) * stride) for k in range(width)]
            for j in span(i, step=width):
                block = [load(advance(row, j), REAL, width) for row in rows]
                for k, column in enumerate(_transposed(block)):
                    store(advance(address, (j + k) * stride + i), column)
            block = [load(advance(row, i), REAL, width) for row in rows]
            for k, column in reversed(list(enumerate(_transposed(block)))):
                store(advance(rows[k], i), ir.select(ir.ramp(width) < k, block[k], column))
