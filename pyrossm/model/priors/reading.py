"""From each matrix's `prior` option to a prior for each parameter that it covers.

The prior of a full or equicorrelated covariance is one prior for each variance, and an LKJ prior
for the correlations, which is kept under each of the block's other parameters.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch.distributions import Distribution

from pyrossm.errors import ModelError, suggest
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.priors.correlations import correlated_blocks
from pyrossm.model.priors.scalar_priors import ScalarPrior, checked, from_distribution, parse
from pyrossm.model.spec.literals import COVARIANCES, Factor, Matrix


def read_priors(parameterisation: Parameterisation) -> dict[int, ScalarPrior]:
    """The declared priors by position in `parameterisation.names`, or a ModelError."""
    scalar_priors: dict[int, ScalarPrior] = {}
    for name in parameterisation.estimated:
        if (prior := parameterisation.declared[name].options.prior) is None:
            continue
        for k, scalar_prior in dict(_Reader(parameterisation, name).read(prior)).items():
            if scalar_priors.setdefault(k, scalar_prior) != scalar_prior:
                raise ModelError(
                    f"`{parameterisation.names[k]}` is shared, but has the priors "
                    f"{scalar_priors[k].text()} and {scalar_prior.text()}. Give it one."
                )
    for key, own in parameterisation.options.items():
        if own.prior is not None:
            name = next(k for k, d in parameterisation.declared.items() if key in d.parameters)
            scalar_priors |= _Reader(parameterisation, name).read({key: own.prior})
    return scalar_priors


def with_text_priors(
    parameterisation: Parameterisation, scalar_priors: Mapping[int, ScalarPrior], name: str
) -> Matrix:
    """A matrix's declaration with these priors, and with text in place of any distribution."""
    options = parameterisation.declared[name].options
    return replace(
        options,
        structure=_freed(options.structure),
        prior=_texts(parameterisation, scalar_priors, name),
    )


def _freed(entries: Any) -> Any:
    if isinstance(entries, Factor):
        return Factor(_freed(entries.value))
    if isinstance(entries, Matrix):
        return replace(entries, structure=_freed(entries.structure), prior=None)
    if isinstance(entries, list | tuple):
        return [_freed(entry) for entry in entries]
    return "free" if isinstance(entries, Distribution) else entries


def _texts(
    parameterisation: Parameterisation, scalar_priors: Mapping[int, ScalarPrior], name: str
) -> Any:
    """The `prior` option, as text, that gives a matrix these priors again. None if it has none."""
    mine = parameterisation.parameters_of(name).tolist() if scalar_priors else []
    texts = {
        parameterisation.names[k]: scalar_priors[k].text(exact=True)
        for k in mine
        if k in scalar_priors
    }
    if len(texts) == len(mine) and len(set(texts.values())) == 1:
        (text,) = set(texts.values())
        if len(dict(_Reader(parameterisation, name).read(text))) == len(mine):
            return text
    return texts or None


class _Reader:
    def __init__(self, parameterisation: Parameterisation, name: str) -> None:
        self.parameterisation = parameterisation
        self.name = name
        self.terms = parameterisation.dependence[name]
        mine = parameterisation.parameters_of(name).tolist()
        self.positions = {parameterisation.names[k]: k for k in mine}
        self.blocks = [
            b.correlations for b in correlated_blocks(parameterisation) if b.at.start in mine
        ]
        self.correlations = [k for block in self.blocks for k in block]
        variances = self.terms.parameter[self.terms.row == self.terms.column].unique().tolist()
        self.entries = variances if name in COVARIANCES and variances else mine

    def read(self, prior: Any) -> Iterator[tuple[int, ScalarPrior]]:
        """Later items replace earlier ones."""
        if not isinstance(prior, Mapping):
            yield from self._whole(self._scalar_prior(prior, self.name))
            return
        words = ("variance", "correlation") if self.name in COVARIANCES else ()
        for key in sorted(prior, key=lambda key: key in self.positions):
            if key not in self.positions and key not in words:
                raise ModelError(
                    f"{self.name} has a prior for `{key!s:.60}`, which is none of its parameters. "
                    + suggest(key, [*words, *self.positions])
                )
            where = f"`{key}` in {self.name}"
            scalar_prior, k = self._scalar_prior(prior[key], where), self.positions.get(key)
            if (scalar_prior.family == "LKJ") != (k in self.correlations or key == "correlation"):
                raise ModelError(
                    f"The prior of {where} is {scalar_prior.text()}. The correlations of a full or "
                    "equicorrelated covariance take an LKJ prior, and nothing else does."
                )
            if k is None:
                yield from self._whole(scalar_prior)
            else:
                block = next((block for block in self.blocks if k in block), [k])
                yield from ((j, self._single(scalar_prior, where)) for j in block)

    def _scalar_prior(self, given: Any, where: str) -> ScalarPrior:
        if isinstance(given, str):
            return parse(given, where)
        if isinstance(given, Distribution):
            return from_distribution(given, where)
        raise ModelError(
            f"The prior of {where} is {given!r:.60}: give text such as `Normal(0, 1)`, a Pyro "
            "distribution, or a mapping from parameter names to those."
        )

    def _single(self, scalar_prior: ScalarPrior, where: str) -> ScalarPrior:
        if any(np.ptp(x) > 0 for x in scalar_prior.arguments):
            raise ModelError(f"The prior of {where} must be one distribution, not a batch of them.")
        return checked(
            ScalarPrior(
                scalar_prior.family, tuple(float(np.ravel(x)[0]) for x in scalar_prior.arguments)
            ),
            where,
        )

    def _whole(self, scalar_prior: ScalarPrior) -> Iterator[tuple[int, ScalarPrior]]:
        if scalar_prior.family == "LKJ":
            if not self.correlations:
                raise ModelError(
                    f"{self.name} has an LKJ prior, which is for a `free` or `equicorrelated` "
                    "covariance of two or more rows, without bounds."
                )
            yield from ((k, self._single(scalar_prior, self.name)) for k in self.correlations)
        elif np.size(scalar_prior.arguments[0]) == 1:
            yield from ((k, self._single(scalar_prior, self.name)) for k in self.entries)
        else:
            yield from self._entry_by_entry(scalar_prior)

    def _entry_by_entry(self, scalar_prior: ScalarPrior) -> Iterator[tuple[int, ScalarPrior]]:
        """A batch of distributions has the matrix's shape, or that of its diagonal."""
        shape, found = self.parameterisation.shapes[self.name], scalar_prior.arguments[0].shape
        row, column, parameter = self.terms.arrays()
        diagonal = self.name in COVARIANCES or shape[1:] == (1,) or (row == column).all()
        by_row = found == shape[:1] and (diagonal or len(shape) == 1)
        try:
            grids = [
                x[row] if by_row else np.broadcast_to(x, shape)[(row, column)[: len(shape)]]
                for x in scalar_prior.arguments
            ]
        except ValueError:
            raise ModelError(
                f"The prior of {self.name} has shape {found}, but {self.name} has {shape}."
            ) from None
        for k in self.entries:
            own = ScalarPrior(scalar_prior.family, tuple(grid[parameter == k] for grid in grids))
            yield k, self._single(own, f"`{self.parameterisation.names[k]}`")
