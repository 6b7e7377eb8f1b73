"""Loads, stores and scratch memory in a kernel. Offsets count words of eight bytes."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyrossm.kalman.compiled.codegen.ir import (
    INT,
    POINTER,
    REAL,
    Size,
    Value,
    broadcast,
    call,
    emit,
    instruction,
    module,
    on_stack,
    prologue,
    shuffle,
    suffix,
    type_of,
    when,
)

LINE_WORDS = 8  # in a line of the cache
_ALIGNMENT = Value("8", "i32")
_FLUSH_TO_ZERO = 0x8040  # the FTZ and DAZ bits of x86's MXCSR register


def advance(address: Value, words: Size) -> Value:
    """A vector of offsets gives a vector of addresses."""
    offset = broadcast(words)
    width = max(address.width, offset.width)
    return instruction(f"getelementptr double, {address}, {offset}", POINTER, width)


def load(address: Value, kind: str = REAL, width: int = 1) -> Value:
    """`width` adjacent words, or one word from each of a vector of addresses."""
    if address.width == 1:
        return instruction(f"load {type_of(kind, width)}, {address}, align 8", kind, width)
    width = address.width
    name = f"llvm.masked.gather.{suffix(kind, width)}.{suffix(POINTER, width)}"
    return call(
        name, kind, width, address, _ALIGNMENT, broadcast(True, width), broadcast(0, width, kind)
    )


def store(address: Value, x: Value, mask: Value | None = None) -> None:
    """The reverse of `load`, in the places that `mask` marks."""
    if address.width == 1 and mask is None:
        emit(f"store {x}, {address}, align 8")
        return
    operation = "store" if address.width == 1 else "scatter"
    name = f"llvm.masked.{operation}.{suffix(x.kind, x.width)}.{suffix(POINTER, address.width)}"
    call(
        name, "void", 1, x, address, _ALIGNMENT, broadcast(True, x.width) if mask is None else mask
    )


def store_pairs(address: Value, offsets: Value, first: Value, second: Value) -> None:
    """Two adjacent words at each lane's address, in half the stores of two scatters."""
    lanes = offsets.width
    for odd in (0, 1):
        pairs = shuffle(first, second, [k + j for k in range(odd, lanes, 2) for j in (0, lanes)])
        for k in range(0, lanes, 2):
            store(
                advance(address, shuffle(offsets, offsets, [k + odd])),
                shuffle(pairs, pairs, [k, k + 1]),
            )


def prefetch(address: Value) -> None:
    """Ask for a line in the second-level cache. No address is a fault."""
    to_read, second_level, data = (Value(flag, "i32") for flag in "021")
    call("llvm.prefetch.p0", "void", 1, address, to_read, second_level, data)


def round_up(count: Size) -> Size:
    """To a whole number of vectors."""
    width = module().width
    return (count + (width - 1)) // width * width


def reserve(words: Size) -> Value:
    """A part of the workspace. Its size must be known in the prologue."""
    target = module()
    with prologue():
        address = advance(target.workspace, target.reserved)
        # An empty assembly statement hides the growing sum from LLVM's analysis of loops, which
        # would otherwise take most of the compile time.
        total = broadcast(target.reserved + round_up(words))
        target.reserved = instruction(f'call i64 asm "", "=r,0"({total})', INT)
    return address


class Integers:
    """A list of them in memory."""

    def __init__(self, address: Value) -> None:
        self.address = address

    @classmethod
    def reserved(cls, count: Size) -> "Integers":
        return cls(reserve(count))

    def __getitem__(self, index: Size) -> Value:
        return load(advance(self.address, index), INT)

    def __setitem__(self, index: Size, x: Size) -> None:
        store(advance(self.address, index), broadcast(x))


def require_workspace(capacity: Value) -> None:
    """After the last `reserve`: return the words needed, at once, if there are fewer."""
    with prologue():
        needed = module().reserved + LINE_WORDS  # a shifted chunk may reach past the last row
        with when(needed > capacity):
            emit(f"ret {needed}\nenough:")


@contextmanager
def flushing_subnormals() -> Iterator[None]:
    """Treat numbers below 1e-308 as zero within the block.

    The influence of the initial state decays geometrically, and x86 takes a hundred times longer
    over a subnormal number.
    """
    if not module().triple.startswith("x86_64"):
        yield
        return
    saved, changed = on_stack("i32"), on_stack("i32")
    call("llvm.x86.sse.stmxcsr", "void", 1, saved)
    emit(f"store {instruction(f'load i32, {saved}', 'i32') | _FLUSH_TO_ZERO}, {changed}")
    call("llvm.x86.sse.ldmxcsr", "void", 1, changed)
    yield
    call("llvm.x86.sse.ldmxcsr", "void", 1, saved)
