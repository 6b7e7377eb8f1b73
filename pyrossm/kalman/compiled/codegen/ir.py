"""Write LLVM functions in Python: arithmetic on a `Value` appends an instruction.

A kernel is ordinary Python that runs once, while it is compiled. A size that is a Python `int` is
folded in and its loops are unrolled; a size that is a `Value` is read when the kernel runs. A value
is a scalar or a SIMD vector, and scalars broadcast, so one text of the recursions serves them all.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

REAL, INT, BOOL, POINTER = "double", "i64", "i1", "ptr"


@dataclass
class Function:
    """The text of one function. The prologue runs first, whenever it was written."""

    prologue: list[str] = field(default_factory=list)
    body: list[str] = field(default_factory=list)


@dataclass
class Module:
    """The text of a kernel and its subroutines, and the target that it is written for."""

    triple: str  # the architecture and the system, as LLVM names them
    width: int  # doubles in one of the processor's vectors
    lanes: int  # members of the batch that each number carries: 1 or `width`
    definitions: dict[str, str] = field(default_factory=dict)
    function: Function = field(default_factory=Function)
    names: int = 0
    large: bool = False  # whether rows span several vectors, so that longer code for them pays
    workspace: Any = None  # the address of the scratch memory
    reserved: Any = 0  # the doubles of it that are spoken for


_writing: list[Module] = []  # jit.py lets one thread write at a time


def module() -> Module:
    """The module that is being written."""
    return _writing[-1]


def write(define: Callable[[], None], triple: str, width: int, lanes: int) -> str:
    """The LLVM text of the functions that `define` writes."""
    _writing.append(Module(triple, width, lanes))
    try:
        define()
        return "\n".join(module().definitions.values())
    finally:
        _writing.pop()


def emit(line: str) -> None:
    """Append a line of LLVM to the function that is being written."""
    module().function.body.append(line)


def _name() -> str:
    module().names += 1
    return f"v{module().names}"


def type_of(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def instruction(text: str, kind: str, width: int = 1) -> "Value":
    """Emit an instruction, and return its result."""
    result = Value(f"%{_name()}", kind, width)
    emit(f"{result.name} = {text}")
    return result


def _arithmetic(real: str, integer: str, swap: bool = False) -> Callable[[Any, Any], "Value"]:
    def operator(left: Any, right: Any) -> "Value":
        a, b = _alike(right, left) if swap else _alike(left, right)
        opcode = f"{real} contract" if a.kind == REAL else integer
        return instruction(f"{opcode} {a}, {b.name}", a.kind, a.width)

    return operator


def _comparison(real: str, integer: str) -> Callable[[Any, Any], "Value"]:
    def operator(left: Any, right: Any) -> "Value":
        a, b = _alike(left, right)
        opcode = f"fcmp {real}" if a.kind == REAL else f"icmp {integer}"
        return instruction(f"{opcode} {a}, {b.name}", BOOL, a.width)

    return operator


@dataclass(eq=False)
class Value:
    """A number, flag or address in the running kernel. A comparison with NaN is false."""

    name: str
    kind: str
    width: int = 1

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swap=True)
    __floordiv__, __rshift__ = _arithmetic("", "sdiv"), _arithmetic("", "lshr")
    __and__ = __rand__ = _arithmetic("", "and")
    __or__ = __ror__ = _arithmetic("", "or")
    __xor__ = _arithmetic("", "xor")
    __lt__, __le__ = _comparison("olt", "slt"), _comparison("ole", "sle")
    __gt__, __ge__ = _comparison("ogt", "sgt"), _comparison("oge", "sge")
    equals = _comparison("oeq", "eq")

    def __invert__(self) -> "Value":
        return self ^ True

    def __neg__(self) -> "Value":
        return self * -1

    def __abs__(self) -> "Value":
        return _elementwise("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("This is known only when the kernel runs: use `when` or `select`.")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def type(self) -> str:
        return type_of(self.kind, self.width)

    def cast(self, opcode: str, kind: str) -> "Value":
        return instruction(f"{opcode} {self} to {type_of(kind, self.width)}", kind, self.width)


Size = int | Value
Number = float | Value


def _kind(x: Any) -> str:
    return x.kind if isinstance(x, Value) else {bool: BOOL, int: INT, float: REAL}[type(x)]


def broadcast(x: Any, width: int = 1, kind: str | None = None) -> Value:
    """A constant or a value, as a value of this width."""
    if not isinstance(x, Value):
        kind = kind or _kind(x)
        text = f"0x{struct.pack('>d', x).hex()}" if kind == REAL else str(int(x))
        return Value(text if width == 1 else f"splat ({kind} {text})", kind, width)
    if x.width >= width:
        return x
    vector = type_of(x.kind, width)
    first = instruction(f"insertelement {vector} poison, {x}, i32 0", x.kind, width)
    everywhere = f"<{width} x i32> zeroinitializer"
    return instruction(f"shufflevector {first}, {vector} poison, {everywhere}", x.kind, width)


def _alike(a: Any, b: Any, width: int = 1) -> tuple[Value, Value]:
    values = [x for x in (a, b) if isinstance(x, Value)]
    kind = _kind(values[0] if values else a)
    width = max([width, *(x.width for x in values)])
    return broadcast(a, width, kind), broadcast(b, width, kind)


def ramp(width: int) -> Value:
    """0, 1, .., width - 1."""
    entries = ", ".join(f"i64 {i}" for i in range(width))
    return Value("0" if width == 1 else f"<{entries}>", INT, width)


def select(condition: Value | bool, a: Any, b: Any) -> Any:
    """`a` in the lanes where the condition holds, and `b` in the others. Both are computed."""
    if isinstance(condition, bool):
        return a if condition else b
    a, b = _alike(a, b, condition.width)
    return instruction(f"select {condition}, {a}, {b}", a.kind, a.width)


def equal(a: Size, b: Size) -> Value | bool:
    """A Python bool if both sizes are known now, and otherwise a value."""
    return a == b if isinstance(a, int) and isinstance(b, int) else broadcast(a).equals(b)


def maximum(a: Any, b: Any) -> Any:
    return select(a > b, a, b)


def minimum(a: Any, b: Any) -> Any:
    return select(a < b, a, b)


def call(name: str, kind: str, width: int, *arguments: Value) -> Value:
    """Call a subroutine or an LLVM intrinsic. With the kind "void" the result means nothing."""
    result = type_of(kind, width)
    signature = ", ".join(x.type for x in arguments)
    module().definitions.setdefault(name, f"declare {result} @{name}({signature})")
    text = f"call {result} @{name}({', '.join(map(str, arguments))})"
    if kind != "void":
        return instruction(text, kind, width)
    emit(text)
    return Value("", kind)


def suffix(kind: str, width: int) -> str:
    """How the name of an intrinsic spells a type."""
    return ("" if width == 1 else f"v{width}") + {REAL: "f64", POINTER: "p0"}.get(kind, kind)


def _elementwise(name: str, x: Value) -> Value:
    return call(f"llvm.{name}.{suffix(x.kind, x.width)}", x.kind, x.width, x)


def sqrt(x: Value) -> Value:
    return _elementwise("sqrt", x)


def shuffle(a: Value, b: Value, picks: Sequence[int]) -> Value:
    """Some entries of two vectors that are laid end to end. A single pick must be from `a`."""
    places = ", ".join(f"i32 {pick}" for pick in picks)
    if len(picks) == 1:
        return instruction(f"extractelement {a}, {places}", a.kind)
    text = f"shufflevector {a}, {b}, <{len(picks)} x i32> <{places}>"
    return instruction(text, a.kind, len(picks))


def across(operation: str, x: Value) -> Value:
    """Reduce a vector to a scalar by `or`, `and`, `smax`, `smin` or `fadd`."""
    if x.width == 1:
        return x
    if operation != "fadd":
        return call(f"llvm.vector.reduce.{operation}.{suffix(x.kind, x.width)}", x.kind, 1, x)
    half = x.width // 2
    return across(operation, shuffle(x, x, range(half)) + shuffle(x, x, range(half, x.width)))


@contextmanager
def prologue() -> Iterator[None]:
    """Write at the top of the function, where what is computed can be used anywhere."""
    current = module().function
    body, current.body = current.body, current.prologue
    yield
    current.body = body


@contextmanager
def function(name: str, *kinds: str, exported: bool = False) -> Iterator[list[Value]]:
    """Define a function that returns an integer, given the kinds of its arguments."""
    target = module()
    outer, target.function = target.function, Function()
    arguments = [Value(f"%{_name()}", kind) for kind in kinds]
    yield arguments
    bits = 64 * target.width
    # On Windows LLVM calls the system's `__chkstk`, and would take "inline-asm" for a function.
    probe = "" if "windows" in target.triple else '"probe-stack"="inline-asm"'
    head = (
        f"define {'' if exported else 'internal '}i64 @{name}({', '.join(map(str, arguments))}) "
        f'noinline nounwind "min-legal-vector-width"="{bits}" "prefer-vector-width"="{bits}" '
        f"{probe} {{"
    )
    lines = [head, *target.function.prologue, *target.function.body, "ret i64 0", "}"]
    target.definitions[name] = "\n".join(lines)
    target.function = outer


def leave(result: Size) -> None:
    emit(f"ret {broadcast(result)}\n{_name()}:")


@contextmanager
def when(condition: Value | bool) -> Iterator[None]:
    """Run the block if the condition holds in any lane."""
    then, after = _name(), _name()
    emit(f"br {across('or', broadcast(condition))}, label %{then}, label %{after}\n{then}:")
    yield
    emit(f"br label %{after}\n{after}:")


def span(stop: Size, start: Size = 0, step: int = 1) -> Iterator[Size]:
    """`range(start, stop, step)`: unrolled if it is known now, and otherwise a loop."""
    if isinstance(start, int) and isinstance(stop, int):
        yield from range(start, stop, step)
        return
    counter, test = Variable(start), _name()
    emit(f"br label %{test}\n{test}:")
    index = counter.value
    with when(index < stop):
        yield index
        counter.value = index + step
        emit(f"br label %{test}\n{_name()}:")


def backwards(stop: Size, start: Size = 0) -> Iterator[Size]:
    """`reversed(range(start, stop))`."""
    for done in span(stop - start):
        yield stop - 1 - done


def on_stack(kind: str, width: int = 1, count: int = 1) -> Value:
    """The address of room for `count` values in the function's frame."""
    with prologue():
        return instruction(f"alloca [{count} x {type_of(kind, width)}]", POINTER)


class Variable:
    """A value that loops and branches may change."""

    def __init__(self, initial: Any, width: int = 1) -> None:
        self.kind, self.width = _kind(initial), max(width, getattr(initial, "width", 1))
        self.address = on_stack(self.kind, self.width)
        self.value = initial

    @property
    def value(self) -> Value:
        text = f"load {type_of(self.kind, self.width)}, {self.address}"
        return instruction(text, self.kind, self.width)

    @value.setter
    def value(self, new: Any) -> None:
        emit(f"store {broadcast(new, self.width, self.kind)}, {self.address}")


class Current(Value):
    """A variable as a value, which is read again wherever it is used."""

    def __init__(self, variable: Variable) -> None:
        self.variable, self.kind, self.width = variable, variable.kind, variable.width

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.variable.value.name
