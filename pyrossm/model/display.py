"""A model as readable matrices."""

import re
import textwrap
from typing import NamedTuple

from torch import Tensor

from pyrossm.model.labels.names import listing
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.spec.declaration import Declared
from pyrossm.model.spec.expressions import CONSTANT, format_linear, names_in

_MOST, _MOST_VALUES, _LONGEST = 8, 24, 60


class Table(NamedTuple):
    """One matrix for display. An estimated cell ends in `*`, after its expression if named."""

    name: str
    note: str
    cells: list[list[str]]


def tables(parameterisation: Parameterisation, values: Tensor, most: int = _MOST) -> list[Table]:
    """The matrices at the first member of `values`, cut to `most` rows and columns."""
    first = (
        values.detach().cpu().double().reshape(values.shape[:-1].numel(), parameterisation.size)[0]
    )
    parameterisation = parameterisation.to(first.dtype, first.device)
    system = parameterisation.declared_system(first)
    return [
        Table(
            name,
            _note(parameterisation, name),
            _cells(parameterisation, name, getattr(system, name), most),
        )
        for name, declared in parameterisation.declared.items()
        if 0 not in declared.shape
    ]


def _note(parameterisation: Parameterisation, name: str) -> str:
    declared = parameterisation.declared[name]
    options = declared.options
    notes = [options.structure] if isinstance(options.structure, str) else []
    if declared.function is not None:
        call = f"{declared.function.label}({', '.join(declared.function.arguments)})"
        notes.append(f"L L' for L = {call}" if declared.function.is_factor else call)
    if declared.factor is not None:
        notes.append(f"L L' for {_factor(declared.factor)}")
    if declared.covariates:
        first = " for each series" * bool(declared.batch_shape) + ", the first row shown"
        notes.append(f"follows {listing(declared.covariates)}{first * parameterisation.has_rows}")
    if declared.known_by_row:
        notes.append(f"known for each of {parameterisation.known_steps} steps, the first shown")
    if declared.batch_shape and not declared.covariates:
        notes.append("known for each series, the first shown")
    if options.bounds is not None:
        notes.append("between {:g} and {:g}".format(*options.bounds))
    for kind, size in (options.spectral_radius or {}).items():
        notes.append(f"spectral radius {kind.replace('_', ' ')} {size:g}")
    if name == "m0" and "stationary" in notes and not parameterisation.drifting_start:
        return "zero"
    stationary = {"m0": parameterisation.stationary_mean, "P0": parameterisation.stationary}.get(
        name
    )
    if stationary and "stationary" not in notes:
        notes.append(f"stationary in states {', '.join(map(str, stationary))}")
    return ", ".join(notes) or ("estimated" if name in parameterisation.estimated else "fixed")


def _factor(L: Declared) -> str:
    """A factor's entries if they are short, and otherwise its structure or its shape."""
    (rows, columns), structure = L.shape, L.options.structure
    if isinstance(structure, str) and structure.isidentifier():
        return f"a `{structure}` L"
    if rows * columns <= _LONGEST:
        entries = [[format_linear(L.linear(i, k)) for k in range(columns)] for i in range(rows)]
        text = str([["free" if ".factor[" in x else x for x in row] for row in entries])
        if len(text := text.replace("'", "")) <= _LONGEST:
            return f"L = {text}"
    return f"an L of {rows} by {columns}"


def _cells(
    parameterisation: Parameterisation, name: str, matrix: Tensor, most: int
) -> list[list[str]]:
    declared = parameterisation.declared[name]
    stored = matrix.detach().reshape(-1, *declared.stored_shape)[0]
    # Until there are covariates, what follows from them has no value.
    start = parameterisation.stationary if name in ("m0", "P0") else ()
    sources = ("A", "Q" if name == "P0" else "drift") if start else (name,)
    waits = not parameterisation.has_rows and any(
        parameterisation.declared[source].covariates for source in sources
    )

    def cell(row: int, column: int) -> str:
        if name == "P0" and row == column and row in parameterisation.diffuse:
            return "diffuse"
        if declared.diagonal_only and row != column:
            return "0"
        text = f"{float(stored[(row, column)[: stored.ndim]]) + 0.0:.5g}"
        form = declared.linear(row, column) if declared.pattern.names else {}
        terms = [key for key in form if key != CONSTANT]
        if not terms:
            return "?" if waits and row in start and (name == "m0" or column in start) else text
        mark = "*" * any(map(declared.has_parameters, terms))
        used = {inner for term in terms for inner in names_in(term)}
        unknown = waits and bool(declared.function or used.intersection(declared.covariates))
        if "[" in terms[0] or declared.factor:
            return f"{'?' if unknown else text}{mark}"
        # A formula's own text keeps every digit.
        written = re.sub(
            r"(?<![\w.])\d+\.\d{7,}", lambda x: f"{float(x[0]):.6g}", format_linear(form)
        )
        written = (
            f"{written[: _LONGEST - 3]}..."
            if len(written) > _LONGEST and declared.nonlinear
            else written
        )
        return f"{written} {mark}".rstrip() if unknown else f"{written} = {text}{mark}"

    def shown(count: int) -> list[int | None]:
        return list(range(count)) if count <= most else [*range(most - 2), None, count - 1]

    if len(declared.shape) == 1:
        return [["..." if i is None else cell(i, 0) for i in shown(declared.shape[0])]]
    rows, columns = map(shown, declared.shape)
    return [["..." if i is None or j is None else cell(i, j) for j in columns] for i in rows]


def describe(
    title: str, parameterisation: Parameterisation, values: Tensor, matrices: bool = True
) -> str:
    """The text of `print(model)`. Without `matrices` it lists every parameter by name."""
    counts = {
        "state": parameterisation.states,
        "observed column": parameterisation.observed,
        "parameter": parameterisation.size,
    }
    sizes = ", ".join(f"{count} {word}{'s' * (count != 1)}" for word, count in counts.items())
    unit, first = parameterisation.context.time_unit, parameterisation.initial_time
    time = "in continuous time" if unit else f"initial state at time {first}"
    lines = [f"{title}: {sizes}{' (marked *)' * matrices}, {time}"]
    if unit:
        lines.append(f"A, B, drift and Q are rates. Dates count in {unit}.")
    if values.ndim > 1:
        lines.append(f"A batch of shape {tuple(values.shape[:-1])}; its first member is shown.")
    if not matrices:
        names = [parameterisation.names[k] for k in parameterisation.reading_order]
        return "\n".join(lines + _named_values(parameterisation, values, names))
    for name, note, cells in tables(parameterisation, values):
        if note == "zero":
            lines.append(f"{name}: zero")
            continue
        padded = [[text if text.endswith("*") else f"{text} " for text in row] for row in cells]
        widths = [max(map(len, column)) for column in zip(*padded, strict=True)]
        lines.append(f"{name}: {note}")
        lines += ["    " + "  ".join(map(str.rjust, row, widths)).rstrip() for row in padded]
    # The entries of a computed matrix do not show its parameters.
    computed = (x for x in parameterisation.declared.values() if x.nonlinear)
    names = list(dict.fromkeys(name for declared in computed for name in declared.parameters))
    return "\n".join(lines + _named_values(parameterisation, values, names))


def _named_values(
    parameterisation: Parameterisation, values: Tensor, names: list[str]
) -> list[str]:
    if not names:
        return []
    first = values.detach().reshape(-1, parameterisation.size)[0].tolist()
    value = dict(zip(parameterisation.names, first, strict=True))
    words = [f"{name}={value[name] + 0.0:.5g}" for name in names[:_MOST_VALUES]]
    words += [f"and {len(names) - _MOST_VALUES} more"] * (len(names) > _MOST_VALUES)
    lines = textwrap.wrap(", ".join(words), 80, break_on_hyphens=False)
    return ["Parameters:", *(f"    {line.replace('=', ' = ')}" for line in lines)]
