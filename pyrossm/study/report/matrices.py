"""The model as its equations and its matrices, with the user's names on their sides."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyrossm.api.result import Fit
from pyrossm.families.calendar_effects import EFFECTS, effects_of
from pyrossm.model import display
from pyrossm.model.interface import parameterisation_of, values_of
from pyrossm.model.labels.results import Labels
from pyrossm.model.spec.declaration import Declared
from pyrossm.study.report.page import Cell, clip

_WHOLE, _CUT, _SMALL = 24, 10, 4
_GAP = "..."
# What each matrix is, and what its rows and its columns stand for.
_ROLES = {
    "A": ("transition", "x", "x"),
    "B": ("effect of the state inputs", "x", "u"),
    "drift": ("constant of the states", "x", ""),
    "Q": ("covariance of the state noise", "x", "x"),
    "C": ("loadings", "y", "x"),
    "D": ("effect of the observation inputs", "y", "v"),
    "offset": ("constant of the observations", "y", ""),
    "R": ("covariance of the observation noise", "y", "y"),
    "m0": ("mean of the first state", "x", ""),
    "P0": ("covariance of the first state", "x", "x"),
}


class Matrix(NamedTuple):
    name: str
    role: str
    note: str
    columns: list[str]
    rows: list[tuple[str, list[Cell]]]


class Matrices(NamedTuple):
    matrices: list[Matrix]
    initial_time: int
    continuous: bool

    @property
    def names(self) -> list[str]:
        return [matrix.name for matrix in self.matrices]


def matrices(fit: Fit, data: Mapping[str, Any], member: int) -> Matrices:
    """At the estimates of one member of the batch. A term that is always zero is left out."""
    model, parameterisation = fit.model, parameterisation_of(fit.model)
    labels = Labels.of(fit.data, ())
    effects = effects_of(model)
    sides = {
        "x": labels.for_states(model).names,
        "y": labels.names,
        "u": data["state_inputs"],
        "v": [*data["obs_inputs"], *(name for effect in effects for name in EFFECTS[effect][1])],
        "": [""],
    }
    values = values_of(model)[member] if fit.batch_shape else values_of(model)
    most = _WHOLE if max(map(max, parameterisation.shapes.values())) <= _WHOLE else _CUT
    shown = [
        _matrix(found, parameterisation.declared[found.name], sides)
        for found in display.tables(parameterisation, values, most)
        if found.name not in ("B", "drift", "D", "offset")
        or parameterisation.declared[found.name].support().any()
    ]
    return Matrices(shown, parameterisation.initial_time, parameterisation.context.continuous)


def _matrix(found: display.Table, declared: Declared, sides: Mapping[str, Sequence[str]]) -> Matrix:
    role, down, across = _ROLES[found.name]
    shape, note, cells = (*declared.shape, 1)[:2], found.note, found.cells
    if not across:
        cells = [[text] for text in cells[0]]
    rows = _side(sides[down], len(cells))
    columns = _side(sides[across], len(cells[0])) if across else []
    if shape[0] == shape[1] > _SMALL and _is_diagonal(declared):
        cells, columns = [[row[k]] for k, row in enumerate(cells)], ["diagonal"]
    if shape[0] > _SMALL and note in ("zero", "identity", "diffuse"):
        rows, cells, columns = [], [], []
    size = " × ".join(map(str, declared.shape))
    body = [(name, list(map(_cell, row))) for name, row in zip(rows, cells, strict=True)]
    return Matrix(found.name, role, f"{size}, {note}" if across else note, columns, body)


def _is_diagonal(declared: Declared) -> bool:
    if declared.diagonal_only:
        return True
    support = declared.support()
    return not declared.start.get("stationary") and np.diag(support).sum() == support.sum()


def _side(names: Sequence[str], shown: int) -> list[str]:
    """The names of the rows that `display.tables` keeps: the first ones, a gap and the last."""
    kept = names if shown == len(names) else [*names[: shown - 2], "…", names[-1]]
    return [clip(name, 24) for name in kept]


def _cell(text: str) -> Cell:
    if text.endswith("*"):
        return Cell(clip(text[:-1]), "free")
    return Cell("…" if text == _GAP else text)
