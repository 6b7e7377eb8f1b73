"""The running log-likelihood of a kernel, and the thresholds that say what is zero to rounding.

This is the prediction error decomposition of Durbin and Koopman (2012), section 7.2. The variances
are multiplied up as a mantissa and an exponent, so that a series costs one logarithm.
"""

import math

from pyrossm.kalman.compiled.codegen.ir import (
    INT,
    REAL,
    Number,
    Value,
    Variable,
    broadcast,
    module,
    select,
)

ZERO_VARIANCE = 1e-14  # a variance this far below the terms that it came from is rounding
BUILD_UP = 100.0  # how much rounding may grow over the steps that pin down a state without noise
IMPOSSIBLE = 1e-8  # a variance this far below zero, relative to those terms, is not rounding
EQUAL = 1e-11  # the relative distance within which a cell equals its exact prediction

_MANTISSA_BITS, _BIAS = 52, 1023


def _take_apart(x: Value) -> tuple[Value, Value]:
    """The mantissa in [1, 2) and the binary exponent of a positive number."""
    bits = x.cast("bitcast", INT)
    mantissa = bits & ((1 << _MANTISSA_BITS) - 1) | (_BIAS << _MANTISSA_BITS)
    return mantissa.cast("bitcast", REAL), (bits >> _MANTISSA_BITS) - _BIAS


def log(x: Value) -> Value:
    """By the series of 2 artanh((m - 1) / (m + 1)), which vectorises and needs no C library."""
    mantissa, exponent = _take_apart(x)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    series: Number = 0.0
    for power in range(33, 0, -2):
        series = series * (z * z) + 2.0 / power
    return z * series + exponent.cast("sitofp", REAL) * math.log(2)


class RunningLikelihood:
    """(log(product) - deviance - cells log(2 pi)) / 2, with one logarithm at the end."""

    def __init__(self) -> None:
        lanes = module().lanes
        self.mantissa, self.exponent = Variable(1.0, lanes), Variable(0, lanes)
        self.deviance, self.cells, self.degenerate = (Variable(0.0, lanes) for _ in range(3))
        self.refused, self.hopeless = Variable(False, lanes), Variable(False, lanes)

    def multiply(self, factor: Number) -> None:
        self.mantissa.value, exponent = _take_apart(self.mantissa.value * factor)
        self.exponent.value += exponent

    def fail(self, condition: Value) -> None:
        self.deviance.value = select(condition, math.inf, self.deviance.value)

    def abandon(self, condition: Value) -> None:
        """Fail where no variant would do better, so that these lanes are never redone."""
        self.fail(condition)
        self.hopeless.value |= condition

    def refuse(self, condition: Value) -> None:
        """This variant would lose accuracy on these lanes, so a more general one must redo them."""
        self.refused.value |= condition & ~self.hopeless.value

    def total(self) -> Value:
        """NaN where refused, and -inf where it cannot be computed."""
        log_product = log(self.mantissa.value) + self.exponent.value.cast(
            "sitofp", REAL
        ) * math.log(2)
        total = 0.5 * (log_product - self.deviance.value - self.cells.value * math.log(2 * math.pi))
        finite = select(abs(total) < math.inf, total, -math.inf)
        return select(self.refused.value, broadcast(math.nan), finite)
