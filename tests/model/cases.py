"""A small model with all ten matrices, and its density from the dense joint Gaussian."""

import numpy as np
import torch
from pyro import poutine
from scipy.linalg import solve_discrete_lyapunov

from pyrossm.kalman import Data, System
from tests.dense import dense_log_likelihood
from tests.structures import TRUTH, sample


def tensor(x):
    return torch.as_tensor(np.array(x), dtype=torch.float64)


MATRICES = {name: tensor(x) for name, x in TRUTH.items()}
DATA = tuple(map(tensor, sample(5)))
# Another value for each matrix, of the same kind.
OTHERS = {name: 0.7 * x for name, x in MATRICES.items()}


def dense(y=DATA[0], u=DATA[1], v=DATA[2], start=None, **changes):
    """The log-likelihood of one series. `start` is None, `stationary` or `diffuse`."""
    m = {name: x.detach() for name, x in (MATRICES | changes).items()}
    if start == "stationary":
        m["m0"] = changes.get("m0", torch.linalg.solve(torch.eye(2) - m["A"], m["drift"]))
        m["P0"] = changes.get("P0", tensor(solve_discrete_lyapunov(m["A"], m["Q"])))
    if start == "diffuse":
        m["P0"] = torch.zeros(2, 2).double()
    stored = {name: x[None] if name in ("m0", "P0") else x[None, None] for name, x in m.items()}
    system = System(**stored, diffuse=(0, 1) if start == "diffuse" else ())
    value = dense_log_likelihood(system, Data(y[None], u[None], v[None]))
    if start == "diffuse" and "A" in changes:
        # An A that is varied counts as estimated, so the flat prior moves past the empty rows.
        value = value + y.isnan().all(1).cumprod(0).sum() * m["A"].slogdet().logabsdet
    return float(value)


def starting(start):
    """The changes to the declaration for such a start."""
    return {"m0": None, "P0": start} if start else {}


def traced(program, *args, **kwargs):
    trace = poutine.trace(program).get_trace(*args, **kwargs)
    trace.compute_log_prob()
    return trace.nodes


def score(program, *args, site="y"):
    """What a site adds to the program's log density."""
    return traced(program, *(args or DATA))[site]["log_prob_sum"].item()
