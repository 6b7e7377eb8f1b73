"""What can be proved of an expression's sign and range, by interval arithmetic (Moore 1966).

A bound that holds wherever the names lie needs no constraint in the search.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import reduce

import numpy as np

from pyrossm.model.spec.expressions import CONSTANT, Formula, Linear, format_linear, names_in

Range = tuple[float, float]
ANY: Range = (-math.inf, math.inf)

_INCREASING: dict[str, Callable[[float], float]] = {
    "exp": np.exp,
    "log": lambda x: np.log(max(x, 0)),
    "sqrt": lambda x: np.sqrt(max(x, 0)),
    "tanh": np.tanh,
    "logistic": lambda x: (1 + np.tanh(x / 2)) / 2,
}


def range_of(form: Linear, names: Mapping[str, Range]) -> Range:
    """Bounds on a form's value wherever it is defined. A name that is left out may be anything."""
    with np.errstate(all="ignore"):
        parts = [_times((weight, weight), _term(term, names)) for term, weight in form.items()]
    low, high = (sum(part[side] for part in parts) for side in (0, 1))
    return ANY if math.isnan(low) or math.isnan(high) else (low, high)


def _term(term: str, names: Mapping[str, Range]) -> Range:
    if not isinstance(term, Formula):
        return (1.0, 1.0) if term == CONSTANT else names.get(term, ANY)
    operands = [range_of(form, names) for form in term.operands]
    if term.operation == "*":
        texts = [format_linear(form, exact=True) for form in term.operands]
        powers = (_power(operands[texts.index(x)], (k, k)) for x, k in Counter(texts).items())
        return reduce(_times, powers)
    if term.operation == "/":
        return _times(operands[0], _power(operands[1], (-1, -1)))
    if term.operation == "**":
        return _power(*operands)
    if term.operation not in _INCREASING:
        return -1.0, 1.0
    low, high = (float(_INCREASING[term.operation](x)) for x in operands[0])
    return low, high


def _times(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _power(base: Range, exponent: Range) -> Range:
    (low, high), whole = base, exponent[0] == exponent[1] and exponent[0] % 1 == 0
    if whole and exponent[0] % 2:
        if low < 0 <= high and exponent[0] < 0:
            return ANY
    else:  # an even power, or one that is defined only for a base that is not negative
        nearest = max(low, -high if whole else 0.0, 0.0)
        low, high = nearest, max(high, -low if whole else 0.0, 0.0)
    corners = [float(np.power(x + 0.0, float(k))) for x in (low, high) for k in exponent]
    return min(corners), max(corners)


def under_root(term: str) -> Iterator[str]:
    """The names that stand alone in a `sqrt` or a `log`, which is undefined below zero."""
    if isinstance(term, Formula):
        for form in term.operands:
            alone = term.operation in ("sqrt", "log") and len(form) == 1
            for inner, weight in form.items():
                if alone and weight > 0 and not isinstance(inner, Formula):
                    yield inner
                yield from under_root(inner)


def variance_name(
    form: Linear, names: Mapping[str, Range], covariates: tuple[str, ...]
) -> str | None:
    """The name in a variance that is one itself: q in `q*exp(b*x)`, `q*dt` or `q + known`."""
    estimated = [term for term in form if set(names_in(term)) - set(covariates)]
    if len(estimated) != 1 or form[term := estimated[0]] < 0:
        return None
    if not isinstance(term, Formula):
        return term if CONSTANT not in form else None
    signs = dict(names) | dict.fromkeys(covariates, (0.0, math.inf))
    unsigned = [x for x in _factors({term: 1.0}) if range_of(x, signs)[0] < 0]
    if len(form) > 1 or len(unsigned) != 1 or len(unsigned[0]) != 1:
        return None
    return None if isinstance(name := next(iter(unsigned[0])), Formula) else name


def _factors(form: Linear) -> Iterator[Linear]:
    term = next(iter(form))
    if len(form) == 1 and isinstance(term, Formula) and term.operation in ("*", "/"):
        yield from (factor for operand in term.operands for factor in _factors(operand))
    else:
        yield form
