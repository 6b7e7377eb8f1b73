"""The joint Gaussian of all states and observations, written out in full, and random problems.

This is the oracle of the tests: numpy only, no recursion over conditional moments, and no code in
common with the package but the named tuples that carry the numbers.
"""

import numpy as np
import torch
from scipy.linalg import block_diag

from pyrossm.kalman.types import Data, Moments, Statistics, Sums, System


class Joint:
    """One member of a batch. Each variable is `mean + loading @ noise`.

    The noise vector is [initial deviation, w_1..w_T, e_1..e_T]. A flat prior on the diffuse states
    is conditioned on as in universal kriging, through the bordered matrix [[S, X], [X', 0]].
    """

    def __init__(self, system, data, member=0, trim=False):
        def pick(tensor, row):
            return tensor[row if len(tensor) > 1 else 0].detach().cpu().double().numpy()

        series = member if data.index is None else int(data.index[member])
        self.y, self.u, self.v = (pick(x, series) for x in data[:3])
        if trim and data.lengths is not None:
            self.y = self.y[: int(pick(data.lengths, series))]
        self.T, self.N = T, N = self.y.shape
        self.n = n = system.m0.shape[-1]
        self.first, self.diffuse = system.initial_time, list(system.diffuse)
        self.diagonal = system.R.dim() == 3
        A, B, drift, Q, C, D, offset, R = (
            [x[t if len(x) > 1 else 0] for t in range(T)]
            for x in (pick(tensor, member) for tensor in system[:8])
        )
        R = [np.diag(r) for r in R] if self.diagonal else R
        self.noise_cov = block_diag(pick(system.P0, member), *Q, *R)
        unit = np.eye(len(self.noise_cov))
        self.start = unit[:n]
        self.w = unit[n : n + T * n].reshape(T, n, -1)
        self.e = unit[n + T * n :].reshape(T, N, -1)

        mean, loading = pick(system.m0, member), self.start
        self.states, self.observations = [(mean, loading)], []
        for t in range(T):
            if t >= self.first:
                mean = A[t] @ mean + B[t] @ self.u[t] + drift[t]
                loading = A[t] @ loading + self.w[t]
            self.states.append((mean, loading))
            signal = C[t] @ mean + D[t] @ self.v[t] + offset[t]
            self.observations.append((signal, C[t] @ loading + self.e[t]))

    def given(self, rows):
        """The posterior given the observed cells of these rows of y (counted from 0)."""
        seen = np.zeros((self.T, self.N), bool)
        seen[list(rows)] = True
        seen = (seen & ~np.isnan(self.y)).ravel()
        mean, loading = (np.concatenate(x)[seen] for x in zip(*self.observations, strict=True))
        return Posterior(self, self.y.ravel()[seen] - mean, loading)

    def moments(self):
        post, x = self.given(range(self.T)), self.states
        so_far = [self.given(range(t + 1)) for t in range(self.T)]
        lag = [post.cov(x[t + 1], x[t]) for t in range(1, self.T)]
        return (
            [post.mean(z) for z in x[1:]],
            [post.cov(z, z) for z in x[1:]],
            np.reshape(lag, (self.T - 1, self.n, self.n)),
            [p.mean(z) for p, z in zip(so_far, x[1:], strict=True)],
            [p.cov(z, z) for p, z in zip(so_far, x[1:], strict=True)],
            post.mean(x[0]),
            post.cov(x[0], x[0]),
            post.log_likelihood,
        )

    def sums(self, stepwise=(), rows=None):
        """The equations in `stepwise` keep their terms, padded with zeros to `rows` rows."""
        post, width = self.given(range(self.T)), len(self.noise_cov)

        def regressors(state, inputs):
            known = np.append(inputs, 1.0)
            return np.append(state[0], known), np.vstack([state[1], np.zeros((len(known), width))])

        def equation(name, noises, zs, first=0):
            terms = []
            for noise, z in zip(noises, zs, strict=True):
                g, variance, cross = post.disturbance(noise, z)
                mean = post.mean(z)
                gram = post.cov(z, z) + np.outer(mean, mean)
                terms.append((np.outer(g, mean) - cross, np.outer(g, g), variance, gram, 1.0))
            fields = [np.array(field)[first:] for field in zip(*terms, strict=True)]
            if name == "observation" and self.diagonal:
                fields[1:3] = (x.diagonal(0, 1, 2) for x in fields[1:3])
            if name not in stepwise:
                return [x.sum(0) for x in fields]
            return [np.pad(x, [(first, rows - self.T)] + [(0, 0)] * (x.ndim - 1)) for x in fields]

        steps = range(self.T)
        before = [regressors(self.states[t], self.u[t]) for t in steps]
        now = [regressors(self.states[t + 1], self.v[t]) for t in steps]
        observation = equation("observation", self.e, now)
        initial = equation("initial", [self.start], [(np.ones(1), np.zeros((1, width)))])
        return equation("state", self.w, before, self.first), observation, initial


class Posterior:
    """Moments given some cells. All NaN where those cells leave a diffuse state undetermined."""

    def __init__(self, joint, residual, loading):
        self.joint, self.loading = joint, loading
        X, q = loading[:, joint.diffuse], len(joint.diffuse)
        bordered = np.block([[loading @ joint.noise_cov @ loading.T, X], [X.T, np.zeros((q, q))]])
        determined = q == 0 or (len(X) >= q and np.linalg.matrix_rank(X) == q)
        self.inverse = np.linalg.inv(bordered) if determined else np.full_like(bordered, np.nan)
        residual = np.append(residual, np.zeros(q))
        self.weights = self.inverse @ residual
        log_det = np.linalg.slogdet(bordered)[1]
        value = -((len(X) - q) * np.log(2 * np.pi) + log_det + residual @ self.weights) / 2
        self.log_likelihood = value if determined else -np.inf

    def _cross(self, z):
        with_y = z[1] @ self.joint.noise_cov @ self.loading.T
        return np.hstack([with_y, z[1][:, self.joint.diffuse]])

    def mean(self, z):
        return z[0] + self._cross(z) @ self.weights

    def cov(self, a, b):
        prior = a[1] @ self.joint.noise_cov @ b[1].T
        return prior - self._cross(a) @ self.inverse @ self._cross(b).T

    def disturbance(self, noise, z):
        """g for the intercept beside this noise, Var(g), and what Cov(z, y) adds to the score."""
        effect = np.hstack(
            [noise @ self.loading.T, np.zeros((len(noise), len(self.joint.diffuse)))]
        )
        left = effect @ self.inverse
        return effect @ self.weights, left @ effect.T, left @ self._cross(z).T


def batch_size(system, data):
    if data.index is not None:
        return len(data.index)
    return max(len(x) for x in (*system[:10], *data[:4]) if x is not None)


def _stack(members):
    return [torch.tensor(np.array(field)) for field in zip(*members, strict=True)]


def dense_moments(system, data):
    """`Moments`, in float64. Padding rows are forecasts. Undetermined filtered rows are NaN."""
    members = range(batch_size(system, data))
    return Moments(*_stack(Joint(system, data, i).moments() for i in members))


def dense_log_likelihood(system, data):
    joints = [Joint(system, data, i) for i in range(batch_size(system, data))]
    return torch.tensor([j.given(range(j.T)).log_likelihood for j in joints], dtype=torch.float64)


def dense_statistics(system, data, stepwise=()):
    """`Statistics`, in float64, for a problem without degenerate cells."""
    joints = (Joint(system, data, i, trim=True) for i in range(batch_size(system, data)))
    members = [joint.sums(stepwise, data.y.shape[1]) for joint in joints]
    equations = (Sums(*_stack(equation)) for equation in zip(*members, strict=True))
    log_likelihood = dense_log_likelihood(system, data)
    return Statistics(log_likelihood, torch.zeros_like(log_likelihood), *equations)


def random_problem(
    seed=0,
    *,
    batch=2,
    T=6,
    n=3,
    N=2,
    state_inputs=2,
    obs_inputs=1,
    Q="full",
    R="full",
    P0="full",
    missing=0.25,
    varying=(),
    shared=(),
    initial_time=0,
    diffuse=(),
    lengths=None,
    index=None,
):
    """A seeded `(System, Data)` in float64.

    A covariance is "full", "diagonal", "singular" (one short of full rank), "holed" (diagonal with
    a zero) or "zero". R is held as variances when it is diagonal, holed or zero. `varying` names
    the matrices that change with time, and `shared` the tensors (y, u and v too) with b = 1.
    """
    rng = np.random.default_rng(seed)

    def normal(name, *shape, rows=batch):
        time = () if name in ("m0", "P0", "y", "u", "v") else (T if name in varying else 1,)
        return rng.normal(size=(1 if name in shared else rows, *time, *shape))

    def covariance(name, kind, d):
        if kind in ("full", "singular"):
            factor = normal(name, d, d + 2 if kind == "full" else d - 1)
            return factor @ factor.swapaxes(-1, -2) / (d + 1)
        variances = (0.3 + normal(name, d) ** 2) * (kind != "zero")
        variances[..., 0] *= kind != "holed"
        return variances if name == "R" else variances[..., None] * np.eye(d)

    A = normal("A", n, n)
    A *= 0.9 / np.linalg.norm(A, 2, axis=(-2, -1), keepdims=True)
    start = covariance("P0", P0, n)
    start[:, list(diffuse)] = start[:, :, list(diffuse)] = 0
    matrices = (
        *(A, normal("B", n, state_inputs), normal("drift", n), covariance("Q", Q, n)),
        *(normal("C", N, n), normal("D", N, obs_inputs), normal("offset", N)),
        *(covariance("R", R, N), normal("m0", n), start),
    )
    rows = batch if index is None else max(index) + 1
    y = 2 * normal("y", T, N, rows=rows)
    u, v = normal("u", T, state_inputs, rows=rows), normal("v", T, obs_inputs, rows=rows)
    y[rng.random(y.shape) < missing] = np.nan
    for row, length in enumerate(lengths or ()):
        y[row, length:], u[row, length:], v[row, length:] = np.nan, 0, 0
    integers = (None if x is None else torch.tensor(x) for x in (lengths, index))
    system = System(*map(torch.tensor, matrices), initial_time, tuple(diffuse))
    return system, Data(*map(torch.tensor, (y, u, v)), *integers)


EVERY_MATRIX = ("A", "B", "drift", "Q", "C", "D", "offset", "R")

# Arguments of `random_problem` that between them reach every branch of an engine.
CASES = {
    "plain": {},
    "complete": {"missing": 0.0},
    "diagonal": {"R": "diagonal", "Q": "diagonal"},
    "wide": {"R": "diagonal", "N": 9, "n": 2},
    "wide_full": {"N": 5, "n": 2},
    "wide_holed": {"R": "holed", "N": 9, "n": 2},
    "scalar": {"n": 1, "N": 1, "state_inputs": 1, "batch": 1},
    "no_inputs": {"state_inputs": 0, "obs_inputs": 0},
    "one_step": {"T": 1},
    "one_step_at_one": {"T": 1, "initial_time": 1},
    "at_one": {"initial_time": 1, "T": 7},
    "varying": {"varying": EVERY_MATRIX, "T": 5},
    "varying_T_is_N": {"varying": EVERY_MATRIX, "T": 3, "N": 3, "R": "diagonal", "initial_time": 1},
    "singular": {"Q": "singular", "R": "singular", "P0": "singular", "N": 3},
    "known_start": {"P0": "zero", "Q": "holed", "R": "diagonal"},
    "known_start_at_one": {"P0": "zero", "initial_time": 1},
    "no_state_noise": {"Q": "zero"},
    "no_observation_noise": {"R": "zero"},
    "diffuse": {"diffuse": (0, 1, 2), "T": 8},
    "partly_diffuse": {"diffuse": (0, 2), "initial_time": 1, "R": "diagonal", "T": 8},
    "diffuse_exact_cells": {"diffuse": (0, 1, 2), "initial_time": 1, "R": "zero", "T": 8},
    "shared_system": {"shared": (*EVERY_MATRIX, "m0", "P0"), "batch": 3},
    "shared_data": {"shared": ("y", "u", "v", "A", "R", "P0"), "batch": 3},
    "only_m0_differs": {"shared": (*EVERY_MATRIX, "P0", "y", "u", "v")},
    "lengths": {"lengths": [6, 3, 1], "batch": 3},
    "index": {"index": [1, 0, 1], "lengths": [4, 6], "batch": 3, "initial_time": 1},
}


def assert_same(found, expected, tolerance=1e-8, path="result"):
    """Compare tensors or nested named tuples. NaN in `expected` means that any value will do."""
    if isinstance(expected, tuple):
        for name, a, b in zip(expected._fields, found, expected, strict=True):
            assert_same(a, b, tolerance, f"{path}.{name}")
        return
    assert found.shape == expected.shape, f"{path}: {found.shape} is not {expected.shape}"
    known = ~expected.isnan()
    a, b = found.detach().cpu().double()[known], expected.double()[known]
    np.testing.assert_allclose(a, b.detach(), rtol=tolerance, atol=tolerance, err_msg=path)
