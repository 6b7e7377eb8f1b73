"""Reading one declared matrix: its known part, its estimated terms and what is wrong with it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyrossm.errors import ModelError, suggest
from pyrossm.kalman.types import MATRICES
from pyrossm.model.spec.expressions import (
    CONSTANT,
    Formula,
    Linear,
    as_number,
    format_linear,
    names_in,
    parse_entry,
)
from pyrossm.model.spec.functions import MatrixFunction
from pyrossm.model.spec.literals import (
    COVARIANCES,
    Factor,
    Matrix,
    PerSeries,
    TimeVarying,
    as_array,
    as_matrix,
)
from pyrossm.model.spec.structures import FIXED, STRUCTURES, Pattern, entry_name, multiple, zero

_START_WORDS = {"P0": ("diffuse", "stationary"), "m0": ("stationary",)}


@dataclass(frozen=True)
class Declared:
    """A matrix as `fixed` plus the terms of `pattern`.

    `fixed` has shape (*batch, t, *shape), with at least one batch dimension; t is 1 unless the
    matrix is time-varying. A diagonal R keeps only its diagonal, so that nothing grows as N².

    A term is a parameter's name, a covariate's, a `Formula`, or one number of a function's result.
    """

    name: str
    shape: tuple[int, ...]
    options: Matrix
    fixed: Tensor
    pattern: Pattern
    diagonal_only: bool = False
    batch_shape: tuple[int, ...] = ()
    start: dict[str, tuple[int, ...]] = field(default_factory=dict)  # diffuse, stationary states
    covariates: tuple[str, ...] = ()  # those that its terms use
    function: MatrixFunction | None = None
    factor: "Declared | None" = None  # L, if the matrix is L L'

    @property
    def known_by_row(self) -> bool:
        """Whether `fixed` has a row for each step."""
        structure = self.options.structure
        return isinstance(
            structure.value if isinstance(structure, Factor) else structure, TimeVarying
        )

    @property
    def time_varying(self) -> bool:
        return bool(self.covariates) or self.known_by_row

    @cached_property
    def computed(self) -> np.ndarray:
        """For each of `pattern.names`, whether it is anything but a parameter's name."""
        return np.array(
            [
                self.function is not None or isinstance(term, Formula) or term in self.covariates
                for term in self.pattern.names
            ],
            bool,
        )

    @property
    def nonlinear(self) -> bool:
        """Whether any term is computed."""
        return bool(self.computed.any())

    def has_parameters(self, term: str) -> bool:
        """Whether one of `pattern.names` depends on any parameter."""
        if self.function is not None:
            return bool(self.parameters)
        return any(name not in self.covariates for name in names_in(term))

    @cached_property
    def parameters(self) -> list[str]:
        """The names of the parameters that it uses, in the order in which they are read."""
        if not self.nonlinear:
            return self.pattern.names
        if self.function is not None:
            names = [*self.function.arguments, *self.function.init]
        else:
            terms = (self.factor or self).pattern.names
            names = [name for term in terms for name in names_in(term)]
        return [name for name in dict.fromkeys(names) if name not in self.covariates]

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return self.shape[:1] if self.diagonal_only else self.shape

    @property
    def entry(self) -> np.ndarray:
        """Where each term lands in the flattened stored matrix."""
        if len(self.stored_shape) == 1:
            return self.pattern.row
        return self.pattern.row * self.shape[1] + self.pattern.column

    def support(self) -> np.ndarray:
        """Which stored entries can be other than zero."""
        count = math.prod(self.fixed.shape[: -len(self.stored_shape)])
        out = (self.fixed.detach().cpu() != 0).reshape(count, -1).any(0).numpy()
        out[self.entry] = True
        return out.reshape(self.stored_shape)

    def linear(self, row: int, column: int) -> Linear:
        """One entry of a matrix that is the same at all times and for all series."""
        if self.diagonal_only and row != column:
            return {}
        at = (row, column)[: len(self.stored_shape)]
        terms = self.pattern
        here = np.flatnonzero((terms.row == row) & (terms.column == column))
        form = {terms.names[terms.term[k]]: float(terms.weight[k]) for k in here}
        constant = float(self.fixed.detach()[(0, 0, *at)])
        return {CONSTANT: constant, **form} if constant else form


def matrix_shapes(n: int, N: int, state_inputs: int, obs_inputs: int) -> dict[str, tuple[int, ...]]:
    """The shape of each of the ten matrices, for n states and N observed columns."""
    shapes = [(n, n), (n, state_inputs), (n,), (n, n), (N, n), (N, obs_inputs), (N,), (N, N)]
    return dict(zip(MATRICES, [*shapes, (n,), (n, n)], strict=True))


def declare(
    name: str, literal: Any, shape: tuple[int, ...], covariates: tuple[str, ...] = ()
) -> Declared:
    """Read the literal for the matrix `name`, or raise a ModelError that says why it cannot be.

    Factors and functions are read by `computed.py`.
    """
    options = as_matrix(name, literal)
    given = options.structure
    start: dict[str, tuple[int, ...]] = {}
    if isinstance(given, np.ndarray | Tensor | np.generic) and given.ndim == 0:
        given = given.reshape(1, 1) if math.prod(shape) == 1 else given.item()
    if isinstance(given, TimeVarying | PerSeries):
        declared = known(name, shape, options, _stack(name, shape, given))
    elif (number := as_number(given)) is not None:
        constant = parse_entry(number, name).get(CONSTANT, 0.0)
        declared = from_pattern(name, shape, options, multiple(name, shape, constant))
    elif isinstance(given, str) and any(symbol in given for symbol in (*"+*/(", " - ")):
        form, places = parse_entry(given, name), multiple(name, shape, 1.0, "an expression")
        forms = dict.fromkeys(zip(places.row.tolist(), places.column.tolist(), strict=True), form)
        declared = from_pattern(name, shape, options, pattern_of(forms))
    elif isinstance(given, str):
        if given in _START_WORDS.get(name, ()):
            start, given = {given: tuple(range(shape[0]))}, "zero"
        declared = from_pattern(name, shape, options, _named(name, shape, given))
    elif (array := as_array(given)) is not None:
        declared = known(name, shape, options, fit_shape(name, array, shape)[None, None])
    else:
        entries = _Entries(name, shape, given)
        start = entries.start
        if entries.priors:
            options = _with_entry_priors(name, options, entries.priors)
        declared = from_pattern(name, shape, options, pattern_of(entries.forms))
    terms = declared.pattern.names if covariates else ()
    used = {inner for term in terms for inner in names_in(term)}
    return checked(replace(declared, start=start), [x for x in covariates if x in used])


def _named(name: str, shape: tuple[int, ...], word: str) -> Pattern:
    if takers := [matrix for matrix, words in _START_WORDS.items() if word in words]:
        raise ModelError(f"{name} cannot be `{word}`, which is for {' and '.join(takers)} only.")
    if word not in STRUCTURES:
        choices = [*STRUCTURES, *_START_WORDS.get(name, ())]
        raise ModelError(
            f"{name} is `{word:.60}`, which is no structure. {suggest(word, choices)} "
            f"A parameter or a covariate of that name goes in a list, as in `[{word:.60}]`."
        )
    if 0 in shape and word != "zero":
        raise ModelError(_no_inputs(name))
    return STRUCTURES[word](name, shape)


def _no_inputs(name: str) -> str:
    key = "state_inputs" if name == "B" else "obs_inputs"
    return f"{name} is declared, but the model has no `{key}`. Give some, or leave {name} out."


def _with_entry_priors(name: str, options: Matrix, priors: dict[str, Distribution]) -> Matrix:
    if options.prior is not None and options.prior != priors:
        raise ModelError(f"{name} has both a `prior` and entries that are distributions: keep one.")
    return replace(options, prior=priors)


def checked(declared: Declared, covariates: list[str]) -> Declared:
    """The matrix with the covariates that it uses, if its options suit it."""
    name, declared = declared.name, replace(declared, covariates=tuple(covariates))
    for option in ("bounds", "init", "prior"):
        if getattr(declared.options, option) is not None and not declared.parameters:
            raise ModelError(f"{name} has `{option}`, but no estimated entry for it to act on.")
    if covariates and name in ("m0", "P0"):
        raise ModelError(
            f"{name} describes one moment in time, so it cannot use the covariate "
            f"`{covariates[0]}`."
        )
    if covariates and (declared.options.spectral_radius or declared.options.init is not None):
        option, advice = "a `spectral_radius`", "Bound its parameters"
        if not declared.options.spectral_radius:
            option, advice = "an `init`", "Give its parameters theirs"
        raise ModelError(
            f"{name} follows the covariate `{covariates[0]}`, so it cannot have {option}. "
            f"{advice} under `parameters`."
        )
    return declared


def _shape_error(name: str, found: tuple[int, ...], shape: tuple[int, ...]) -> ModelError:
    if 0 in shape:
        return ModelError(_no_inputs(name))
    hint = ""
    if len(found) > len(shape) and found[-len(shape) :] == shape:
        hint = " If it changes over time, say so with {time_varying: ...}."
    return ModelError(f"{name} has shape {found}, but this model needs {shape}.{hint}")


def _is_diagonal_list(name: str, found: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether a flat list gives the diagonal of a covariance. Raises if the shape is wrong."""
    if name in COVARIANCES and found == shape[:1]:
        return True
    flat = math.prod(found) == math.prod(shape) == max(shape) and len(found) != len(shape)
    if found != shape and not (flat and len(found) <= 2 and max(found, default=1) == max(shape)):
        raise _shape_error(name, found, shape)
    return False


def fit_shape(name: str, array: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`array` in the matrix's shape: a single row or column may be flat, and so may a diagonal."""
    if _is_diagonal_list(name, tuple(array.shape), shape):
        return torch.diag(array)
    return array.reshape(shape)


def _stack(name: str, shape: tuple[int, ...], given: TimeVarying | PerSeries) -> Tensor:
    """The values of a time-varying or per-series matrix, as (*batch, t, *shape)."""
    timed = isinstance(given, TimeVarying)
    word, axis = ("time_varying", "T") if timed else ("per_series", "series")
    if timed and name in ("m0", "P0"):
        raise ModelError(f"{name} describes one moment in time and cannot be `time_varying`.")
    array = as_array(given.value)
    if array is None:
        raise ModelError(f"{name} is `{word}`, so it must be a regular array of known numbers.")
    if array.ndim == 1 and math.prod(shape) == 1:
        array = array.reshape(-1, *shape)
    if array.ndim <= len(shape) or array.shape[-len(shape) :] != shape or not array.numel():
        wanted = ", ".join(map(str, (axis, *shape)))
        raise ModelError(
            f"{name} is `{word}` with shape {tuple(array.shape)}, but this model needs ({wanted})."
        )
    if not timed:
        return array.unsqueeze(-len(shape) - 1)
    return array[None] if array.ndim == len(shape) + 1 else array


def known(name: str, shape: tuple[int, ...], options: Matrix, fixed: Tensor) -> Declared:
    """A matrix without estimated entries, from its numbers (*batch, t, *shape)."""
    fixed = fixed.cpu()
    detached = fixed.detach()
    if not detached.isfinite().all():
        at = (~detached.isfinite()).nonzero()[0].tolist()
        hint = " For an infinite variance, write `diffuse`." if name == "P0" else ""
        where = entry_name(name, shape, at[-len(shape)], at[-1])
        raise ModelError(f"{where} is {detached[tuple(at)]}: an entry must be finite.{hint}")
    diagonal_only = False
    if name in COVARIANCES:
        variances = detached.diagonal(dim1=-2, dim2=-1)
        if detached.count_nonzero() > variances.count_nonzero():
            _check_symmetric(name, detached)
            fixed = (fixed + fixed.mT) / 2
        elif name == "R" and (shape[0] == 1 or not fixed.requires_grad):
            fixed, diagonal_only = fixed.diagonal(dim1=-2, dim2=-1).contiguous(), True
    batch = tuple(fixed.shape[: -1 - (1 if diagonal_only else len(shape))])
    own = isinstance(options.structure, PerSeries) or batch != (1,)
    pattern = zero(name, shape)
    return Declared(name, shape, options, fixed, pattern, diagonal_only, batch if own else ())


def _check_symmetric(name: str, values: Tensor) -> None:
    size = values.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    gap = (values - values.mT).abs() - 1e-5 * size[..., None] * size[..., None, :]
    if (gap > 0).any():
        *lead, i, j = (gap > 0).nonzero()[0].tolist()
        first, second = float(values[(*lead, i, j)]), float(values[(*lead, j, i)])
        raise _asymmetry(name, i, j, f"{first:.8g}", f"{second:.8g}")


def _asymmetry(name: str, i: int, j: int, first: str, second: str) -> ModelError:
    return ModelError(
        f"{name}[{i}][{j}] is `{first}` but {name}[{j}][{i}] is `{second}`: "
        "a covariance must be symmetric."
    )


def from_pattern(name: str, shape: tuple[int, ...], options: Matrix, pattern: Pattern) -> Declared:
    """A matrix from all its terms, constants included."""
    diagonal_only = name == "R" and bool((pattern.row == pattern.column).all())
    fixed = np.zeros(shape[:1] if diagonal_only else shape)
    given = pattern.term == FIXED
    fixed[(pattern.row[given], pattern.column[given])[: fixed.ndim]] = pattern.weight[given]
    row, column, term, weight = (part[~given] for part in pattern[:4])
    terms = Pattern(row, column, term, weight, pattern.names)
    return Declared(name, shape, options, torch.from_numpy(fixed)[None, None], terms, diagonal_only)


class _Entries:
    """A matrix written out entry by entry."""

    def __init__(self, name: str, shape: tuple[int, ...], given: Any) -> None:
        self.name, self.shape = name, shape
        self.priors: dict[str, Distribution] = {}
        self.words: dict[tuple[int, int], str] = {}
        self.forms = {at: self._read(*at, entry) for at, entry in self._cells(given).items()}
        if name in COVARIANCES:
            self._check_symmetric()
        self.start = self._start()

    def _cells(self, given: Any) -> dict[tuple[int, int], Any]:
        rows = given.tolist() if isinstance(given, np.ndarray) else given
        if not isinstance(rows, list | tuple):
            raise ModelError(
                f"{self.name} is {given!r:.60}: declare it with a structure such as `free`, "
                "a number, a list of entries, a function or a mapping of options."
            )
        rows = [row.tolist() if isinstance(row, np.ndarray | Tensor) else row for row in rows]
        widths = {len(row) if isinstance(row, list | tuple) else None for row in rows}
        if len(widths) > 1:
            raise ModelError(f"{self.name} has rows of unequal length; it needs {self.shape}.")
        width = widths.pop() if widths else None
        found = (len(rows),) if width is None else (len(rows), width)
        flat = rows if width is None else [entry for row in rows for entry in row]
        if _is_diagonal_list(self.name, found, self.shape):
            return {(k, k): entry for k, entry in enumerate(flat)}
        return {divmod(k, (*self.shape, 1)[1]): entry for k, entry in enumerate(flat)}

    def _read(self, row: int, column: int, entry: Any) -> Linear:
        if type(entry) is int and not entry:  # nearly all of a large sparse matrix
            return {}
        if isinstance(entry, Tensor) and entry.numel() == 1 and not entry.requires_grad:
            entry = entry.item()
        word = entry.strip() if isinstance(entry, str) else None
        if word == "free" or isinstance(entry, Distribution):
            at = sorted((row, column), reverse=True) if self.name in COVARIANCES else (row, column)
            own = entry_name(self.name, self.shape, *at)
            if word is None:
                self.priors[own] = entry
            return {own: 1.0}
        if word is not None and word in _START_WORDS.get(self.name, ()):
            self.words[row, column] = word
            return {}
        where = entry_name(self.name, self.shape, row, column)
        return {} if word == "zero" else parse_entry(entry, where)

    def _check_symmetric(self) -> None:
        for (i, j), form in self.forms.items():
            if form != self.forms[j, i]:
                own = entry_name(self.name, self.shape, max(i, j), min(i, j))
                texts = (format_linear(f).replace(own, "free") for f in (form, self.forms[j, i]))
                raise _asymmetry(self.name, i, j, *texts)

    def _start(self) -> dict[str, tuple[int, ...]]:
        if self.name == "m0":
            return {"stationary": tuple(i for i, _ in self.words)} if self.words else {}
        kinds = {i: word for (i, j), word in self.words.items() if i == j}
        for (i, j), form in self.forms.items():
            word = self.words.get((i, j))
            stray = word is not None and not word == kinds.get(i) == kinds.get(j)
            if stray or (form and (i in kinds or j in kinds)):
                raise ModelError(
                    f"P0[{i}][{j}] must be 0: a diffuse or stationary block is independent of the "
                    "other states. Write a word for each state, as in [diffuse, stationary]."
                )
        return {word: tuple(i for i in kinds if kinds[i] == word) for word in set(kinds.values())}


def pattern_of(forms: dict[tuple[int, int], Linear]) -> Pattern:
    """The terms of some entries, by (row, column)."""
    names: dict[str, int] = {}
    terms = [
        (i, j, FIXED if name == CONSTANT else names.setdefault(name, len(names)), weight)
        for (i, j), form in forms.items()
        for name, weight in form.items()
    ]
    table = np.array(terms, float).reshape(-1, 4)
    row, column, term = table[:, :3].T.astype(int)
    return Pattern(row, column, term, table[:, 3], list(names))
