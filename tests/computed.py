"""Declarations that are not linear, each with its matrices written out by hand in numpy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

from pyrossm import StateSpaceModel
from pyrossm.kalman import Data, System
from tests.dense import Joint

T = 9
_rng = np.random.default_rng(0)
PRICE, KNOWN = _rng.normal(size=T), _rng.uniform(0.1, 1, T) * (np.arange(T) != 2)
TIMES = np.array([0.3, 0.5, 0.5, 1.9, 2.1, 2.3, 7.0, 7.0, 7.45])
U = _rng.normal(size=(T, 1))


class Case(NamedTuple):
    declaration: dict
    values: dict
    matrices: Callable  # from the values by name to the matrices of each step
    rows: dict = {}

    def model(self, **options):
        model = StateSpaceModel(**self.declaration, **options)
        model.set_parameters(self.values)
        return model

    def y(self):
        y = np.random.default_rng(1).normal(size=(T, self.declaration["observed"]))
        y[3, 0] = y[6] = np.nan
        return y

    def joint(self, values=None, y=None):
        """The dense joint Gaussian."""
        n, N = self.declaration["states"], self.declaration["observed"]
        u = self.rows.get("u", np.zeros((T, 0)))
        shapes = {"A": (n, n), "B": (n, u.shape[1]), "drift": (n,), "Q": (n, n), "C": (N, n)}
        shapes |= {"D": (N, 0), "offset": (N,), "R": (N, N), "m0": (n,), "P0": (n, n)}
        given = self.matrices(**(values or self.values))
        for name, shape in shapes.items():
            lead = (1,) if name in ("m0", "P0") else (1, -1)
            x = np.asarray(given.get(name, np.zeros(shape)), float)
            given[name] = torch.tensor(
                x.reshape(*lead, *shape) if x.size else np.zeros((1, 1, *shape))
            )
        parts = (self.y() if y is None else y, u, u[:, :0])
        return Joint(System(**given), Data(*(torch.tensor(x)[None] for x in parts)))

    def log_likelihood(self, values=None, y=None):
        return float(self.joint(values, y).given(range(T)).log_likelihood)


def _cycle(rho, angle, q, mean, r):
    A = rho * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    drift = np.array([mean * (1 - rho), 0])
    m0, P0 = np.linalg.solve(np.eye(2) - A, drift), solve_discrete_lyapunov(A, q * np.eye(2))
    return {"A": A, "Q": q * np.eye(2), "C": [1, 0], "drift": drift, "R": r, "m0": m0, "P0": P0}


def _every_function(a, b, c):
    C = [np.sqrt(a) / (1 + b**2), np.log(a + c) - 2 ** -np.tanh(b), a**c / (1 + np.exp(-a * b))]
    R = np.diag([np.exp(b), c * c, 1])
    return {"A": 0.5, "Q": 1, "C": C, "R": R, "m0": a * b, "P0": np.exp(c)}


def _covariates(q, b, a, r, k, n):
    A, hill = np.tanh(a + b * PRICE), (KNOWN / k) ** n
    Q = q * np.exp(b * PRICE)
    varying = {"A": A, "Q": Q, "R": r + KNOWN, "offset": hill / (1 + hill), "C": 1 + PRICE}
    return varying | {"P0": Q[0] / (1 - A[0] ** 2)}


def _factors(a, b, c, d):
    R = np.array([[[c, 0], [d * x, 1]] for x in PRICE])
    matrices = {"A": np.eye(2), "Q": np.outer([a, b], [a, b]), "C": np.eye(2), "R": R @ R.mT}
    return matrices | {"diffuse": (0, 1), "initial_time": 1}


def _branching(a, price):
    return a * price if price > 0 else a.square()


def _functions(a, s, rho):
    Q = [[s**2, rho * s], [rho * s, 1]]
    offset = np.where(PRICE > 0, a * PRICE, a**2)
    return {"A": [[np.tanh(a), 1], [0, 0.3]], "Q": Q, "C": [1, 0], "R": 1, "offset": offset}


class Noise(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)

    def forward(self, price, floor):
        return floor.square() + self.layer(price[None]).exp()


def _module(floor, **weights):
    R = floor**2 + np.exp(weights["R.layer.weight[0][0]"] * PRICE + weights["R.layer.bias[0]"])
    return {"A": 1, "Q": 1, "C": 1, "R": R, "P0": 2}


def van_loan(A, B, drift, Q, times=TIMES):
    """The steps between `times` for rates that are constant or given for each row."""
    n, out = np.shape(A)[-1], {"A": [], "B": [], "drift": [], "Q": []}
    rates = [
        np.broadcast_to(x, (len(times), *np.shape(x)[-k:]))
        for x, k in zip((A, B, drift, Q), (2, 2, 1, 2), strict=True)
    ]
    for gap, a, b, d, q in zip(np.diff(times, prepend=times[0]), *rates, strict=True):
        whole = expm(gap * np.block([[-a, q], [0 * a, a.T]]))
        integral = expm(gap * np.block([[a, np.eye(n)], [0 * a, 0 * a]]))[:n, n:]
        step = whole[n:, n:].T, integral @ b, integral @ d, whole[n:, n:].T @ whole[:n, n:]
        for own, matrix in zip(out.values(), step, strict=True):
            own.append(matrix)
    return out | {"initial_time": 1}


def _oscillator(w, z, b, d, q, r):
    A, drift, Q = np.array([[0, 1], [-(w**2), -z]]), np.array([0, d]), np.diag([0, q])
    start = {"m0": -np.linalg.solve(A, drift), "P0": solve_continuous_lyapunov(A, -Q)}
    return van_loan(A, [[0], [b]], drift, Q) | start | {"C": [1, 0], "R": r}


def _level_and_pull(a, q, b, s):
    A, Q = np.diag([0, a]), [np.diag([q * np.exp(b * x), s]) for x in PRICE]
    rest = {"C": [1, 1], "R": 0.5, "P0": np.diag([0, -s / 2 / a]), "diffuse": (0,)}
    return van_loan(A, np.zeros((2, 0)), np.zeros(2), Q) | rest


_ROWS = {"covariates": {"price": PRICE, "known": KNOWN}}
_NAMES = {"covariates": ["price", "known"]}

CASES = {
    "cycle": Case(
        {
            "states": 2,
            "observed": 1,
            "A": [["rho*cos(angle)", "rho*sin(angle)"], ["-rho*sin(angle)", "rho*cos(angle)"]],
            "parameters": {"rho": {"bounds": [0, 1]}, "angle": {"bounds": [0, 3]}},
            "drift": ["mean*(1 - rho)", 0],
            "Q": ["q", "q"],
            "C": [1, 0],
            "R": ["r"],
            "P0": "stationary",
        },
        {"rho": 0.8, "angle": 0.6, "q": 0.7, "mean": 0.4, "r": 0.3},
        _cycle,
    ),
    "every function": Case(
        {
            "states": 1,
            "observed": 3,
            "A": 0.5,
            "Q": 1,
            "C": ["sqrt(a)/(1 + b**2)", "log(a + c) - 2**-tanh(b)", "a**c*logistic(a*b)"],
            "R": ["exp(b)", "c*c", 1],
            "m0": ["a*b"],
            "P0": "exp(c)",
        },
        {"a": 1.3, "b": -0.4, "c": 0.7},
        _every_function,
    ),
    "covariates": Case(
        {
            "states": 1,
            "observed": 1,
            "A": "tanh(a + b*price)",
            "Q": "q*exp(b*price)",
            "C": ["1 + price"],
            "R": "r + known",
            "offset": ["(known/k)**n/(1 + (known/k)**n)"],
            "P0": "stationary",
            "parameters": {"k": {"bounds": [0.01, 10]}, "n": {"bounds": [0.1, 5]}},
            **_NAMES,
        },
        {"q": 0.6, "b": 0.3, "a": 0.5, "r": 0.2, "k": 0.4, "n": 0.7},
        _covariates,
        _ROWS,
    ),
    "factors": Case(
        {
            "states": 2,
            "observed": 2,
            "Q": {"factor": [["a"], ["b"]]},
            "R": {"factor": [["c", 0], ["d*price", 1]]},
            "P0": "diffuse",
            "initial_time": 1,
            **_NAMES,
        },
        {"a": 0.7, "b": -0.4, "c": 0.8, "d": 0.5},
        _factors,
        _ROWS,
    ),
    "functions": Case(
        {
            "states": 2,
            "observed": 1,
            "A": lambda a: [[a.tanh(), 1], [0, 0.3]],
            "Q": lambda s, rho: [[s**2, rho * s], [rho * s, 1]],
            "C": [1, 0],
            "R": 1,
            "offset": _branching,
            "m0": 0,
            **_NAMES,
        },
        {"a": 0.6, "s": 0.9, "rho": 0.4},
        _functions,
        _ROWS,
    ),
    "module": Case(
        {"states": 1, "observed": 1, "Q": 1, "R": Noise(), "P0": 2, **_NAMES},
        {"floor": 0.4, "R.layer.weight[0][0]": 0.5, "R.layer.bias[0]": -0.7},
        _module,
        _ROWS,
    ),
    "continuous": Case(
        {
            "states": 2,
            "observed": 1,
            "state_inputs": 1,
            "time": "continuous",
            "A": [[0, 1], ["-w**2", "-z"]],
            "B": [0, "b"],
            "drift": [0, "d"],
            "Q": [0, "q"],
            "C": [1, 0],
            "R": ["r"],
            "P0": "stationary",
        },
        {"w": 1.2, "z": 0.7, "b": 0.8, "d": -0.5, "q": 1.1, "r": 0.3},
        _oscillator,
        {"times": TIMES, "u": U},
    ),
    "continuous with covariates": Case(
        {
            "states": 2,
            "observed": 1,
            "time": "continuous",
            "A": [[0, 0], [0, "a"]],
            "Q": ["q*exp(b*price)", "s"],
            "C": [1, 1],
            "R": 0.5,
            "P0": ["diffuse", "stationary"],
            **_NAMES,
        },
        {"a": -0.8, "q": 0.4, "b": 0.5, "s": 1.2},
        _level_and_pull,
        _ROWS | {"times": TIMES},
    ),
}
