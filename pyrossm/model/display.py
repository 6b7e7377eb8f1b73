"""A model as readable matrices."""

from typing import NamedTuple

from torch import Tensor

from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.spec.expressions import CONSTANT, format_linear

_MOST = 8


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
    if declared.time_varying:
        notes.append(f"known for each of {parameterisation.steps} steps, the first shown")
    if declared.batch_shape:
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


def _cells(
    parameterisation: Parameterisation, name: str, matrix: Tensor, most: int
) -> list[list[str]]:
    declared = parameterisation.declared[name]
    stored = matrix.detach().reshape(-1, *declared.stored_shape)[0]

    def cell(row: int, column: int) -> str:
        if name == "P0" and row == column and row in parameterisation.diffuse:
            return "diffuse"
        if declared.diagonal_only and row != column:
            return "0"
        text = f"{float(stored[(row, column)[: stored.ndim]]) + 0.0:.5g}"
        form = declared.linear(row, column) if name in parameterisation.estimated else {}
        names = [key for key in form if key != CONSTANT]
        if not names:
            return text
        return f"{text}*" if "[" in names[0] else f"{format_linear(form)} = {text}*"

    def shown(count: int) -> list[int | None]:
        return list(range(count)) if count <= most else [*range(most - 2), None, count - 1]

    if len(declared.shape) == 1:
        return [["..." if i is None else cell(i, 0) for i in shown(declared.shape[0])]]
    rows, columns = map(shown, declared.shape)
    return [["..." if i is None or j is None else cell(i, j) for j in columns] for i in rows]


def describe(title: str, parameterisation: Parameterisation, values: Tensor) -> str:
    """The text of `print(model)`."""
    counts = {
        "state": parameterisation.states,
        "observed column": parameterisation.observed,
        "parameter": parameterisation.size,
    }
    sizes = ", ".join(f"{count} {word}{'s' * (count != 1)}" for word, count in counts.items())
    lines = [f"{title}: {sizes} (marked *), initial state at time {parameterisation.initial_time}"]
    if values.ndim > 1:
        lines.append(f"A batch of shape {tuple(values.shape[:-1])}; its first member is shown.")
    for name, note, cells in tables(parameterisation, values):
        if note == "zero":
            lines.append(f"{name}: zero")
            continue
        padded = [[text if text.endswith("*") else f"{text} " for text in row] for row in cells]
        widths = [max(map(len, column)) for column in zip(*padded, strict=True)]
        lines.append(f"{name}: {note}")
        lines += ["    " + "  ".join(map(str.rjust, row, widths)).rstrip() for row in padded]
    return "\n".join(lines)
