"""One entry of a matrix: a number, or text linear in some names. Parsed, never evaluated.

The parser is a recursive descent, whose result is the weight of each name.
"""

import math
import re
from numbers import Real

from pyrossm.errors import ModelError

CONSTANT = ""
"""The key under which a linear form keeps its constant."""

Linear = dict[str, float]

_TOKEN = re.compile(r"\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|([^\W\d][\w.]*)|([-+*/()]))")
_RESERVED = {"free", "zero", "identity", "diffuse", "stationary", "nan", "na", "inf", "infinity"}
_LONGEST = 300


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


def parse_linear(entry: object, where: str) -> Linear:
    """Read an entry such as `0.5`, `a` or `2*a + b - 1` as the weight of each name."""
    number = as_number(entry)
    if number is not None:
        form = {CONSTANT: number}
    elif isinstance(entry, str):
        try:
            form = _Parser(entry).whole()
        except ValueError as error:
            raise ModelError(f"{where} is `{entry[:60]}`: {error}.") from None
    else:
        raise ModelError(
            f"{where} is {entry!r:.60}: an entry must be a number, `free`, a name, "
            "or a linear expression such as `1 - a`."
        )
    if not all(map(math.isfinite, form.values())):
        raise ModelError(f"{where} is `{entry!s:.60}`: an entry must be finite.")
    return {name: weight for name, weight in form.items() if weight != 0}


def format_linear(form: Linear) -> str:
    """Write a linear form the way a user would."""
    text = ""
    for name, weight in sorted(form.items(), key=lambda term: term[0] != CONSTANT):
        size = f"{abs(weight):.6g}"
        term = size if name == CONSTANT else name if abs(weight) == 1 else f"{size}*{name}"
        text += f" {'-' if weight < 0 else '+'} {term}" if text else f"{'-' * (weight < 0)}{term}"
    return text or "0"


def _scaled(form: Linear, factor: float) -> Linear:
    return {name: weight * factor for name, weight in form.items()}


class _Parser:
    """Recursive descent over sums of products, refusing any product of two names."""

    def __init__(self, text: str) -> None:
        if len(text) > _LONGEST:
            raise ValueError(f"an entry may have at most {_LONGEST} characters")
        text = text.replace("\N{MINUS SIGN}", "-").rstrip()
        self.tokens: list[tuple[str | None, ...]] = []
        at = 0
        while at < len(text):
            match = _TOKEN.match(text, at)
            if match is None:
                raise ValueError(f"`{text[at:].lstrip()[0]}` has no place in a linear expression")
            self.tokens.append(match.groups())
            at = match.end()
        self.tokens.reverse()

    def whole(self) -> Linear:
        form = self.sum()
        if self.tokens:
            raise ValueError("an operator is missing or misplaced (write `2*a + b`)")
        return form

    def take(self, symbols: str) -> str | None:
        symbol = self.tokens[-1][2] if self.tokens else None
        if symbol is None or symbol not in symbols:
            return None
        self.tokens.pop()
        return symbol

    def sum(self) -> Linear:
        form = self.product()
        while symbol := self.take("+-"):
            for name, weight in _scaled(self.product(), -1 if symbol == "-" else 1).items():
                form[name] = form.get(name, 0.0) + weight
        return form

    def product(self) -> Linear:
        form = self.factor()
        while symbol := self.take("*/"):
            other = self.factor()
            if symbol == "*" and set(form) == {CONSTANT}:
                form, other = other, form
            if set(other) != {CONSTANT}:
                raise ValueError("an entry must be linear in its names")
            if symbol == "/" and other[CONSTANT] == 0:
                raise ValueError("it divides by zero")
            form = _scaled(form, other[CONSTANT] if symbol == "*" else 1 / other[CONSTANT])
        return form

    def factor(self) -> Linear:
        if symbol := self.take("+-"):
            return _scaled(self.factor(), -1 if symbol == "-" else 1)
        if self.take("("):
            form = self.sum()
            if not self.take(")"):
                raise ValueError("a bracket is not closed")
            return form
        number, name, _ = self.tokens.pop() if self.tokens else (None, None, None)
        if number is not None:
            return {CONSTANT: float(number)}
        if name is None:
            raise ValueError("a number or a name is missing")
        if name.lower() in _RESERVED:
            raise ValueError(f"`{name}` is a reserved word and cannot be used as a name here")
        return {name: 1.0}
