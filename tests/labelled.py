"""Small data with names and times, and known models in which no two columns are alike."""

import numpy as np
import pandas as pd

from pyrossm import StateSpaceModel

DAYS = pd.date_range("2024-01-01", periods=12)
_VALUES = np.random.default_rng(0).normal(size=(3, 12, 2))
Y = pd.DataFrame(_VALUES[0], DAYS, ["a", "b"])
U = pd.DataFrame(_VALUES[1], DAYS, ["tv", "radio"])
V = pd.DataFrame(_VALUES[2], DAYS, ["price", "promotion"])

SWAPS = {
    "y": lambda y, u, v: (y.iloc[:, ::-1], u, v),
    "u": lambda y, u, v: (y, u.iloc[:, ::-1], v),
    "v": lambda y, u, v: (y, u, v.iloc[:, ::-1]),
    "spare inputs": lambda y, u, v: (y, v.join(u), u.join(v)),
}


def known_model(**matrices):
    known = {"A": 0.5, "B": [1, -2], "Q": 1, "C": [1, 3], "D": [[1, 2], [-3, 5]], "R": [1, 2]}
    return StateSpaceModel(1, 2, 2, 2, **known | {"P0": 1} | matrices)


def regression(**matrices):
    return StateSpaceModel(1, 1, 0, 1, **{"A": 0.5, "Q": 1, "D": 2, "R": 1, "P0": 1} | matrices)


def panel():
    """The y and the input of three named series."""
    values = np.random.default_rng(1).normal(size=(2, 3, 12))
    names = "north", "south", "west"
    return [[pd.Series(x, DAYS, name=k) for k, x in zip(names, z, strict=True)] for z in values]
