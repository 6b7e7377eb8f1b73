"""The textbook filter and smoother in 400-digit decimals, for problems that defeat float64.

A diffuse state gets a variance of 1e120, and a cell whose variance is below 1e-120 is skipped.
"""

import math
from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np

KAPPA, NOTHING = Decimal("1e120"), Decimal("1e-120")


class Precise(NamedTuple):
    log_likelihood: float
    degenerate: int
    mean: np.ndarray  # (T, n)
    cov: np.ndarray  # (T, n, n), of order 1e120 where the data leave a diffuse state undetermined


def precise(system, data):
    """The first member of a problem without inputs, in which only C may vary in time."""
    exact = np.vectorize(lambda x: Decimal(float(x)), [object])
    A, drift, Q, offset, R = (
        exact(getattr(system, name)[0, 0]) for name in ("A", "drift", "Q", "offset", "R")
    )
    C, y, n = exact(system.C[0]), data.y[0].numpy(), len(A)
    with localcontext(prec=400):
        mean, P = exact(system.m0[0]), exact(system.P0[0])
        P[system.diffuse, system.diffuse] = KAPPA
        # The noise of a row joins its states, so that cells can be taken singly whatever R is.
        R, joined = np.diag(R) if R.ndim == 1 else R, R.ndim == 2
        total, degenerate, rows = 0.0, 0, []
        for t, row in enumerate(y):
            if t or not system.initial_time:
                mean, P = A @ mean + drift, A @ P @ A.T + Q
            rows.append((mean, P, cells := []))
            loadings = C[t % len(C)]
            if joined:
                loadings = np.hstack([loadings, np.eye(len(R), dtype=int)])
                zero = np.zeros((n, len(R)), int)
                mean, P = np.append(mean, zero[0]), np.block([[P, zero], [zero.T, R]])
            for i in np.flatnonzero(~np.isnan(row)):
                c = loadings[i]
                cross, error = P @ c, Decimal(row[i]) - offset[i] - c @ mean
                F = c @ cross + (0 if joined else R[i, i])
                if F < NOTHING:
                    degenerate += 1
                    total -= math.inf if abs(error) > 1e-7 * (1 + abs(row[i])) else 0
                    continue
                if F / KAPPA.sqrt() > 1:
                    total -= math.log(F / KAPPA) / 2
                else:
                    total -= (math.log(2 * math.pi * float(F)) + float(error * error / F)) / 2
                cells.append((c, cross / F, error / F, F))
                mean, P = mean + cross * (error / F), P - np.outer(cross, cross / F)
            mean, P = mean[:n], P[:n, :n]
        r, N, means, covs = np.zeros(n, object), np.zeros((n, n), object), [], []
        for mean, P, cells in reversed(rows):
            r, N = (np.pad(x, (0, joined * len(R))).astype(object) for x in (r, N))
            for c, gain, scaled, F in reversed(cells):
                x = N @ gain
                r = r + c * (scaled - gain @ r)
                N = N + np.outer(c, c * (1 / F + gain @ x) - x) - np.outer(x, c)
            r, N = r[:n], N[:n, :n]
            means.append(mean + P @ r)
            covs.append(P - P @ N @ P)
            r, N = A.T @ r, A.T @ N @ A
    return Precise(total, degenerate, np.array(means[::-1], float), np.array(covs[::-1], float))
