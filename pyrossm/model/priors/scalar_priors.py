"""The distributions that a prior can be, and their text. Parsed, never evaluated."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import Distribution

from pyrossm.errors import ModelError, suggest
from pyrossm.model.spec.expressions import as_number


class Family(NamedTuple):
    """`standard` gives a kernel's name (see `scalars`), its location, scale and shapes."""

    arguments: tuple[str, ...]  # torch's names, in torch's order
    standard: Callable[..., tuple[Any, ...]]
    half: bool = False  # only the positive half of the kernel


FAMILIES = {
    "Normal": Family(("loc", "scale"), lambda m, s: ("norm", m, s)),
    "StudentT": Family(("df", "loc", "scale"), lambda df, m, s: ("t", m, s, df)),
    "Cauchy": Family(("loc", "scale"), lambda m, s: ("t", m, s, 1.0)),
    "Laplace": Family(("loc", "scale"), lambda m, s: ("laplace", m, s)),
    "Logistic": Family(("loc", "scale"), lambda m, s: ("logistic", m, s)),
    "HalfNormal": Family(("scale",), lambda s: ("norm", 0.0, s), True),
    "HalfStudentT": Family(("df", "scale"), lambda df, s: ("t", 0.0, s, df), True),
    "HalfCauchy": Family(("scale",), lambda s: ("t", 0.0, s, 1.0), True),
    "LogNormal": Family(("loc", "scale"), lambda m, s: ("lognorm", 0.0, np.exp(m), s)),
    "Exponential": Family(("rate",), lambda rate: ("gamma", 0.0, 1 / rate, 1.0)),
    "Gamma": Family(("concentration", "rate"), lambda a, rate: ("gamma", 0.0, 1 / rate, a)),
    "Chi2": Family(("df",), lambda df: ("gamma", 0.0, 2.0, df / 2)),
    "InverseGamma": Family(("concentration", "rate"), lambda a, b: ("invgamma", 0.0, b, a)),
    "Weibull": Family(("scale", "concentration"), lambda s, k: ("weibull_min", 0.0, s, k)),
    "Beta": Family(("concentration1", "concentration0"), lambda a, b: ("beta", 0.0, 1.0, a, b)),
    "Uniform": Family(("low", "high"), lambda low, high: ("beta", low, high - low, 1.0, 1.0)),
    "LKJ": Family(("concentration",), lambda eta: ("beta", -1.0, 2.0, eta, eta)),
}

_SIGNED = ("loc", "low", "high")
_CALL = re.compile(r"\s*(\w+)\s*\(([^()]*)\)\s*")
_OWN_PROGRAM = "sample the matrix in a Pyro program of your own and pass it to `model.marginal`"


class ScalarPrior(NamedTuple):
    """One distribution. An argument is a number, or an array with one for each problem."""

    family: str
    arguments: tuple[Any, ...]

    def text(self, exact: bool = False) -> str:
        """For the first problem. Parsing the `exact` text gives this prior again."""
        numbers = (float(np.ravel(x)[0]) + 0.0 for x in self.arguments)
        words = (repr(x).removesuffix(".0") if exact else f"{x:.4g}" for x in numbers)
        return f"{self.family}({', '.join(words)})"


def parse(text: str, where: str) -> ScalarPrior:
    """Read text such as `Normal(0, 1)` or `Gamma(2, rate=0.5)`."""
    found = f"The prior of {where} is `{text:.60}`"
    call = _CALL.fullmatch(text.replace("\N{MINUS SIGN}", "-")) if len(text) < 300 else None
    if call is None:
        raise ModelError(f"{found}: write a distribution and plain numbers, as in `Normal(0, 1)`.")
    family = call[1].replace("LKJCholesky", "LKJ")
    if family not in FAMILIES:
        raise ModelError(f"{found}, which is no known distribution. {suggest(family, FAMILIES)}")
    names, given = FAMILIES[family].arguments, {}
    items = call[2].split(",")
    for name, item in zip(names, items, strict=False):
        key, _, number = item.rpartition("=")
        given[key.strip() or name] = as_number(number)
    if len(items) != len(names) or set(given) != set(names) or None in given.values():
        raise ModelError(f"{found}: it takes the plain numbers {family}({', '.join(names)}).")
    return checked(ScalarPrior(family, tuple(given[name] for name in names)), where)


def checked(scalar_prior: ScalarPrior, where: str) -> ScalarPrior:
    """The same prior, or a ModelError if an argument is out of range. `where` names its owner."""
    found = f"The prior of {where} is {scalar_prior.text()}"
    for name, value in zip(
        FAMILIES[scalar_prior.family].arguments, scalar_prior.arguments, strict=True
    ):
        if not (-math.inf if name in _SIGNED else 0) < value < math.inf:
            kind = "finite" if name in _SIGNED else "finite and above zero"
            raise ModelError(f"{found}: its `{name}` must be {kind}.")
    with np.errstate(over="ignore"):
        scale = FAMILIES[scalar_prior.family].standard(*scalar_prior.arguments)[2]
    if not 0 < scale < math.inf:
        raise ModelError(f"{found}, whose width is {scale:g}: it must be finite and above zero.")
    return scalar_prior


def from_distribution(given: Distribution, where: str) -> ScalarPrior:
    """A torch or Pyro distribution as a prior, whose arguments are arrays of one shape."""
    while type(given).__name__ in ("Independent", "ExpandedDistribution"):
        given = given.base_dist  # type: ignore[attr-defined]
    family = type(given).__name__
    if family == "LKJ":
        given = given.base_dist  # type: ignore[attr-defined]
    family = family.replace("LKJCholesky", "LKJ")
    if family not in FAMILIES:
        hint = " A full covariance takes a prior for its variances and an LKJ for its correlations."
        raise ModelError(
            f"The prior of {where} is a {family}, which cannot be declared."
            f"{hint * ('Wishart' in family)} Choose from {', '.join(FAMILIES)}, or {_OWN_PROGRAM}."
        )
    tensors = [getattr(given, name) for name in FAMILIES[family].arguments]
    if any(x.requires_grad for x in tensors):
        raise ModelError(
            f"The prior of {where} depends on a tensor that requires a gradient, but a declared "
            f"prior is constant. For a hierarchical model, {_OWN_PROGRAM}."
        )
    # Through its shortest text, a float32 0.1 becomes the 0.1 that was typed.
    arrays = (x.cpu().numpy().astype(str).astype(float) for x in torch.broadcast_tensors(*tensors))
    return ScalarPrior(family, tuple(arrays))
