"""From each matrix's `prior` option to a law for each parameter that it covers.

The prior of a full or equicorrelated covariance is one law for each variance, and an LKJ law for
the correlations, which is kept under each of the block's other parameters.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch.distributions import Distribution

from pyrossm.errors import ModelError, suggest
from pyrossm.model.parameterisation.linear import Layout
from pyrossm.model.priors.correlations import correlated_blocks
from pyrossm.model.priors.scalar_priors import Law, checked, from_distribution, parse
from pyrossm.model.spec.literals import COVARIANCES, Matrix


def read_priors(layout: Layout) -> dict[int, Law]:
    """The declared laws by position in `layout.names`, or a ModelError that says what is wrong."""
    laws: dict[int, Law] = {}
    for name in layout.estimated:
        if (prior := layout.declared[name].options.prior) is None:
            continue
        for k, law in dict(_Reader(layout, name).read(prior)).items():
            if laws.setdefault(k, law) != law:
                raise ModelError(
                    f"`{layout.names[k]}` is shared, but has the priors {laws[k].text()} and "
                    f"{law.text()}. Give it one."
                )
    return laws


def with_text_priors(layout: Layout, laws: Mapping[int, Law], name: str) -> Matrix:
    """A matrix's declaration with these laws, and with text in place of any distribution."""
    options = layout.declared[name].options
    return replace(options, structure=_freed(options.structure), prior=_texts(layout, laws, name))


def _freed(entries: Any) -> Any:
    if isinstance(entries, list | tuple):
        return [_freed(entry) for entry in entries]
    return "free" if isinstance(entries, Distribution) else entries


def _texts(layout: Layout, laws: Mapping[int, Law], name: str) -> Any:
    """The `prior` option, as text, that gives a matrix these laws again. None if it has none."""
    mine = layout.parameters_of(name).tolist() if laws else []
    texts = {layout.names[k]: laws[k].text(exact=True) for k in mine if k in laws}
    if len(texts) == len(mine) and len(set(texts.values())) == 1:
        (text,) = set(texts.values())
        if len(dict(_Reader(layout, name).read(text))) == len(mine):
            return text
    return texts or None


class _Reader:
    def __init__(self, layout: Layout, name: str) -> None:
        self.layout, self.name, self.terms = layout, name, layout.terms[name]
        mine = layout.parameters_of(name).tolist()
        self.positions = {layout.names[k]: k for k in mine}
        self.blocks = [b.correlations for b in correlated_blocks(layout) if b.at.start in mine]
        self.correlations = [k for block in self.blocks for k in block]
        variances = self.terms.parameter[self.terms.row == self.terms.column].unique().tolist()
        self.entries = variances if name in COVARIANCES and variances else mine

    def read(self, prior: Any) -> Iterator[tuple[int, Law]]:
        """Later items replace earlier ones."""
        if not isinstance(prior, Mapping):
            yield from self._whole(self._law(prior, self.name))
            return
        words = ("variance", "correlation") if self.name in COVARIANCES else ()
        for key in sorted(prior, key=lambda key: key in self.positions):
            if key not in self.positions and key not in words:
                raise ModelError(
                    f"{self.name} has a prior for `{key!s:.60}`, which is none of its parameters. "
                    + suggest(key, [*words, *self.positions])
                )
            where = f"`{key}` in {self.name}"
            law, k = self._law(prior[key], where), self.positions.get(key)
            if (law.family == "LKJ") != (k in self.correlations or key == "correlation"):
                raise ModelError(
                    f"The prior of {where} is {law.text()}. The correlations of a full or "
                    "equicorrelated covariance take an LKJ prior, and nothing else does."
                )
            if k is None:
                yield from self._whole(law)
            else:
                block = next((block for block in self.blocks if k in block), [k])
                yield from ((j, self._single(law, where)) for j in block)

    def _law(self, given: Any, where: str) -> Law:
        if isinstance(given, str):
            return parse(given, where)
        if isinstance(given, Distribution):
            return from_distribution(given, where)
        raise ModelError(
            f"The prior of {where} is {given!r:.60}: give text such as `Normal(0, 1)`, a Pyro "
            "distribution, or a mapping from parameter names to those."
        )

    def _single(self, law: Law, where: str) -> Law:
        if any(np.ptp(x) > 0 for x in law.arguments):
            raise ModelError(f"The prior of {where} must be one distribution, not a batch of them.")
        return checked(Law(law.family, tuple(float(np.ravel(x)[0]) for x in law.arguments)), where)

    def _whole(self, law: Law) -> Iterator[tuple[int, Law]]:
        if law.family == "LKJ":
            if not self.correlations:
                raise ModelError(
                    f"{self.name} has an LKJ prior, which is for a `free` or `equicorrelated` "
                    "covariance of two or more rows, without bounds."
                )
            yield from ((k, self._single(law, self.name)) for k in self.correlations)
        elif np.size(law.arguments[0]) == 1:
            yield from ((k, self._single(law, self.name)) for k in self.entries)
        else:
            yield from self._entry_by_entry(law)

    def _entry_by_entry(self, law: Law) -> Iterator[tuple[int, Law]]:
        """A batch of distributions has the matrix's shape, or that of its diagonal."""
        shape, found = self.layout.shapes[self.name], law.arguments[0].shape
        row, column, parameter = (self.terms[k].numpy() for k in (0, 1, 3))
        diagonal = self.name in COVARIANCES or shape[1:] == (1,) or (row == column).all()
        by_row = found == shape[:1] and (diagonal or len(shape) == 1)
        try:
            grids = [
                x[row] if by_row else np.broadcast_to(x, shape)[(row, column)[: len(shape)]]
                for x in law.arguments
            ]
        except ValueError:
            raise ModelError(
                f"The prior of {self.name} has shape {found}, but {self.name} has {shape}."
            ) from None
        for k in self.entries:
            own = Law(law.family, tuple(grid[parameter == k] for grid in grids))
            yield k, self._single(own, f"`{self.layout.names[k]}`")
