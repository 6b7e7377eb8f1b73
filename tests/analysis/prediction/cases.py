"""Fits with known matrices, and the dense joint Gaussian of the same problem."""

import numpy as np
import pandas as pd
import torch

import pyrossm
from pyrossm.model.data.observations import Observations
from tests.dense import Joint, random_problem

TIMED = ("A", "B", "drift", "Q", "C", "D", "offset", "R")
NAMES = (
    *("plain", "diagonal", "wide_full", "at_one", "varying", "varying_T_is_N", "singular"),
    *("no_state_noise", "no_observation_noise", "diffuse", "partly_diffuse", "shared_system"),
)


def literals(system, rows=slice(None)):
    """The declaration of each member's matrices as known ones, over some rows."""
    out = {}
    for name in TIMED:
        M = getattr(system, name)
        M = torch.diag_embed(M) if name == "R" and M.ndim == 3 else M
        if M.shape[1] > 1:
            out[name] = {"time_varying": M[:, rows] if len(M) > 1 else M[0, rows]}
        elif M.numel():
            out[name] = {"per_series": M[:, 0]} if len(M) > 1 else M[0, 0]
    for name, M in (("m0", system.m0), ("P0", system.P0)):
        out[name] = {"per_series": M} if len(M) > 1 else M[0]
    if system.diffuse:
        out["P0"] = system.P0[0].tolist()
        for k in system.diffuse:
            out["P0"][k][k] = "diffuse"
    return out


def known_fit(system, data, steps=None, **options):
    """A fit with nothing to estimate, to the first `steps` rows."""
    rows = slice(steps)
    sizes = system.m0.shape[-1], data.y.shape[-1], data.u.shape[-1], data.v.shape[-1]
    model = pyrossm.StateSpaceModel(
        *sizes, initial_time=system.initial_time, **literals(system, rows)
    )
    given = Observations(*(x[:, rows] for x in data[:3]), data.lengths)
    return pyrossm.fit(model, given, **options)


def problem(seed=0, **case):
    """A random problem whose P0 is shared if it is diffuse, as a declaration needs."""
    if case.get("diffuse"):
        case["shared"] = ("P0",)
    return random_problem(seed, **case)


def future_matrices(system, rows):
    found = literals(system, rows).items()
    return {k: x["time_varying"] for k, x in found if isinstance(x, dict) and "time_varying" in x}


def dense(system, data, member, given, variables):
    """Means and standard deviations of `variables(joint)`, given the first `given` rows."""
    joint = Joint(system, data, member)
    post, wanted = joint.given(range(given)), variables(joint)
    variances = np.array([np.diag(post.cov(z, z)) for z in wanted])
    return np.array([post.mean(z) for z in wanted]), np.sqrt(variances.clip(min=0))


def assert_band(band, member, expected, rows=slice(None), tolerance=1e-7):
    mean, sd = expected
    np.testing.assert_allclose(band.mean[member][rows], mean, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(band.sd[member][rows] ** 2, sd**2, rtol=tolerance, atol=tolerance)


def local_level(**matrices):
    defaults = {"Q": "diagonal", "R": "diagonal", "P0": "diffuse", "initial_time": 1}
    return pyrossm.StateSpaceModel(1, 1, **defaults | matrices)


def walk(steps=60, seed=0):
    rng = np.random.default_rng(seed)
    return 20 + rng.normal(size=steps).cumsum() * 0.5 + rng.normal(size=steps)


def monthly(values, name="sales"):
    index = pd.period_range("2001-01", periods=len(values), freq="M", name="month")
    return pd.Series(values, index, name=name)
