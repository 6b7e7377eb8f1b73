"""One entry of a matrix: a number, or an expression in names. Parsed, never evaluated.

An entry is read as a linear form, the weight of each of its terms. A term is a name, or a `Formula`
for anything that is not linear. The parser is Dijkstra's shunting-yard algorithm, which needs no
recursion.
"""

import math
import re
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

from pyrossm.errors import ModelError, suggest

CONSTANT = ""
"""The key under which a linear form keeps its constant."""

Linear = dict[str, float]

FUNCTIONS: dict[str, Callable[[float], float]] = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "sin": math.sin,
    "cos": math.cos,
    "tanh": math.tanh,
    "logistic": lambda x: (1 + math.tanh(x / 2)) / 2 if x > 0 else math.exp(x) / (1 + math.exp(x)),
}

_TOKEN = re.compile(
    r"\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|([^\W\d][\w.]*)(\s*\()?|(\*\*|[-+*/()]))"
)
_RESERVED = {"free", "zero", "identity", "diffuse", "stationary", "nan", "na", "inf", "infinity"}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "negate": 3, "**": 4}
_LONGEST, _MOST_BRACKETS, _DEEPEST = 1000, 150, 30


class Formula(str):
    """A term that is not linear: `operation` applied to the linear forms `operands`.

    It is its own text in a standard form, so terms that differ only in spacing, in constant
    multiples or in the order of their factors are equal.
    """

    operation: str  # `*` of any number of factors, `/`, `**`, or one of FUNCTIONS
    operands: tuple[Linear, ...]
    depth: int


def formula(operation: str, *operands: Linear) -> Formula:
    if operation in FUNCTIONS:
        text = f"{operation}({format_linear(operands[0], exact=True)})"
    else:
        text = operation.join(_operand(form, operation, k) for k, form in enumerate(operands))
    term = Formula(text)
    term.operation, term.operands = operation, operands
    term.depth = 1 + max(getattr(inner, "depth", 0) for form in operands for inner in form)
    return term


def _operand(form: Linear, operation: str, position: int) -> str:
    text, (term, weight) = format_linear(form, exact=True), next(iter(form.items()))
    inner = getattr(term, "operation", "")
    bare = weight >= 0 if term == CONSTANT else weight == 1
    tighter = inner not in _PRECEDENCE or (operation != "**" and inner == "**")
    tighter = tighter or (inner, operation, position) == ("*", "/", 0)
    return text if len(form) == 1 and bare and tighter else f"({text})"


def names_in(term: str) -> Iterator[str]:
    """The names that a term uses, in the order of its text and with repeats."""
    if isinstance(term, Formula):
        yield from (name for form in term.operands for inner in form for name in names_in(inner))
    elif term != CONSTANT:
        yield term


def as_number(value: object) -> float | None:
    """The number that `value` is or spells, or None. YAML reads `1e-3` as text, hence spells."""
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return None
    try:
        return float(value)
    except OverflowError:
        return math.inf
    except ValueError:
        return None


def parse_entry(entry: object, where: str) -> Linear:
    """Read an entry such as `0.5`, `2*a + b - 1` or `rho*cos(angle)` as the weight of each term."""
    number = as_number(entry)
    if number is None and not isinstance(entry, str):
        raise ModelError(
            f"{where} is {entry!r:.60}: an entry must be a number, `free`, a name, "
            "or an expression such as `1 - a`."
        )
    try:
        return _parse(str(entry)) if number is None else _tidy({CONSTANT: number})
    except ValueError as error:
        raise ModelError(f"{where} is `{entry!s:.60}`: {error}.") from None


def format_linear(form: Linear, exact: bool = False) -> str:
    """Write a linear form the way a user would. `exact` keeps every digit, and sorts the terms."""
    text = ""
    for term in sorted(form) if exact else sorted(form, key=lambda term: term != CONSTANT):
        weight = form[term]
        size = repr(abs(float(weight))).removesuffix(".0") if exact else f"{abs(weight):.6g}"
        part = size if term == CONSTANT else term if abs(weight) == 1 else f"{size}*{term}"
        text += f" {'-' if weight < 0 else '+'} {part}" if text else f"{'-' * (weight < 0)}{part}"
    return text or "0"


# ---- arithmetic on linear forms


def _tidy(form: Linear) -> Linear:
    if not all(map(math.isfinite, form.values())):
        raise ValueError("an entry must be finite")
    return {term: weight for term, weight in form.items() if weight != 0}


def _constant(form: Linear) -> float | None:
    return form.get(CONSTANT, 0.0) if set(form) <= {CONSTANT} else None


def _scaled(form: Linear, factor: float) -> Linear:
    return _tidy({term: weight * factor for term, weight in form.items()})


def add(first: Linear, second: Linear) -> Linear:
    return _tidy(first | {term: first.get(term, 0.0) + weight for term, weight in second.items()})


def _multiple(form: Linear) -> tuple[float, Linear]:
    """A form of one term as its weight and that term alone, and any other as 1 and itself."""
    if len(form) != 1:
        return 1.0, form
    ((term, weight),) = form.items()
    return weight, {term: 1.0}


def multiply(first: Linear, second: Linear) -> Linear:
    for one, other in ((first, second), (second, first)):
        if (number := _constant(one)) is not None:
            return _scaled(other, number)
    (left, first), (right, second) = _multiple(first), _multiple(second)
    factors: list[Linear] = []
    for form in (first, second):
        term = next(iter(form))
        if len(form) == 1 and isinstance(term, Formula) and term.operation == "*":
            factors += term.operands
        else:
            factors.append(form)
    factors.sort(key=lambda form: format_linear(form, exact=True))
    return _tidy({formula("*", *factors): left * right})


def _divide(first: Linear, second: Linear) -> Linear:
    if not second:
        raise ValueError("it divides by zero")
    (above, numerator), (below, denominator) = _multiple(first), _multiple(second)
    if not first or _constant(second) is not None:
        return _scaled(first, 1 / below)
    return _tidy({formula("/", numerator, denominator): above / below})


def _apply(operation: str, *operands: Linear) -> Linear:
    """A power or a function, worked out at once if its operands are numbers."""
    numbers: list[Any] = [_constant(form) for form in operands]
    forms = [form or {CONSTANT: 0.0} for form in operands]
    if operation == "**" and numbers[1] in (0, 1):
        return operands[0] if numbers[1] else {CONSTANT: 1.0}
    if None in numbers:
        return {formula(operation, *forms): 1.0}
    try:
        return _tidy({CONSTANT: FUNCTIONS.get(operation, math.pow)(*numbers)})
    except (ValueError, OverflowError) as error:
        fault = "overflows" if isinstance(error, OverflowError) else "is undefined"
        raise ValueError(f"`{formula(operation, *forms)}` {fault}") from None


_BINARY: dict[str, Callable[[Linear, Linear], Linear]] = {
    "+": add,
    "-": lambda first, second: add(first, _scaled(second, -1)),
    "*": multiply,
    "/": _divide,
    "**": lambda first, second: _apply("**", first, second),
}


# ---- the parser


def _tokens(text: str) -> Iterator[tuple[str | None, ...]]:
    """Each as (number, name, the bracket that makes that name a function, symbol)."""
    if len(text) > _LONGEST:
        raise ValueError(f"an entry may have at most {_LONGEST:,} characters")
    text, at = text.replace("\N{MINUS SIGN}", "-").rstrip(), 0
    while at < len(text):
        if (match := _TOKEN.match(text, at)) is None:
            stray = text[at:].lstrip()[0]
            hint = " (write a power as `a**2`)" * (stray == "^")
            raise ValueError(f"`{stray}` has no place in an expression{hint}")
        yield match.groups()
        at = match.end()


def _parse(text: str) -> Linear:
    values: list[Linear] = []
    pending: list[str] = []  # operators; an open bracket is `(` or the name of its function

    def reduce(least: int) -> None:
        while pending and _PRECEDENCE.get(pending[-1], 0) >= least:
            operation, last = pending.pop(), values.pop()
            negated = operation == "negate"
            values.append(_scaled(last, -1) if negated else _BINARY[operation](values.pop(), last))
            _check_depth(values[-1])

    wants_operand = True
    for number, name, call, symbol in _tokens(text):
        if not wants_operand and symbol in _BINARY:
            reduce(_PRECEDENCE[symbol] + (symbol == "**"))
            pending.append(symbol)
            wants_operand = True
        elif not wants_operand and symbol == ")":
            reduce(1)
            if not pending:
                raise ValueError("a bracket is closed that was not opened")
            if (opener := pending.pop()) != "(":
                values.append(_apply(opener, values.pop()))
                _check_depth(values[-1])
        elif not wants_operand:
            raise ValueError("an operator is missing or misplaced (write `2*a + b`)")
        elif call or symbol == "(":
            pending.append(_function(name) if name else "(")
            if sum(waiting not in _PRECEDENCE for waiting in pending) > _MOST_BRACKETS:
                raise ValueError(f"it is nested too deeply, in more than {_MOST_BRACKETS} brackets")
        elif symbol in ("+", "-"):
            pending += ["negate"] * (symbol == "-")
        elif symbol:
            break
        else:
            values.append(_tidy({CONSTANT: float(number)}) if number else {_name(str(name)): 1.0})
            wants_operand = False
    if wants_operand:
        raise ValueError("a number or a name is missing")
    reduce(1)
    if pending:
        raise ValueError("a bracket is not closed")
    return values[0]


def _check_depth(form: Linear) -> None:
    if any(getattr(term, "depth", 0) > _DEEPEST for term in form):
        raise ValueError(f"it is nested too deeply, in more than {_DEEPEST} operations")


def _function(name: str) -> str:
    if name not in FUNCTIONS:
        choices = suggest(name, FUNCTIONS).rstrip(".")
        raise ValueError(f"`{name:.40}` is no function, so a product needs its `*`. {choices}")
    return name


def _name(name: str) -> str:
    if name.lower() in _RESERVED:
        raise ValueError(f"`{name}` is a reserved word and cannot be used as a name here")
    return name
