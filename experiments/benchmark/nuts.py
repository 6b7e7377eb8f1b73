"""Effective samples a second of default NUTS, beside Pyro's NUTS on its own `GaussianHMM`.

Both get the same stationary model, priors and data, in float64. The effective size is the least
bulk size over the parameters. pyrossm's time includes its search for the mode and its warm-up.
Pyro's is favoured: it starts at the posterior mean with the posterior covariance as its mass
matrix, and only its draws are timed. The two posteriors must agree within their Monte Carlo error.
"""

import time

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

import pyrossm
from pyrossm.inference.bayes.diagnostics import effective_size

from .timing import against, once, print_table

STEPS, TARGET = 1000, 5
PYRO_WARMUP, PYRO_DRAWS = 30, 150


def declare(n: int, device: str) -> pyrossm.StateSpaceModel:
    """n independent AR(1) states, seen through fixed loadings that mix them."""
    return pyrossm.StateSpaceModel(
        n,
        n,
        A={"structure": "diagonal", "prior": "Uniform(-1, 1)", "init": 0.8},
        Q={"structure": "diagonal", "prior": "LogNormal(0, 1)"},
        C=np.eye(n) + 0.3 * np.tri(n, k=-1),
        R={"structure": "diagonal", "prior": "LogNormal(0, 1)"},
        P0="stationary",
        device=device,
    )


def natural(z: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """The diagonals of A, Q and R."""
    a, q, r = z.chunk(3, -1)
    return 2 * a.sigmoid() - 1, q.exp(), r.exp()


def potential(C: torch.Tensor, y: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
    """Minus the log posterior, by Pyro's distributions alone."""
    a, q, r = natural(z)
    start, shock, noise = (
        dist.MultivariateNormal(torch.zeros_like(a), scale_tril=variances.sqrt().diag())
        for variances in (q / (1 - a * a), q, r)
    )
    hmm = dist.GaussianHMM(start, a.diag(), shock, C.T, noise, duration=len(y))
    prior = (1 - a * a).log().sum() - z[len(a) :].square().sum() / 2
    return -hmm.log_prob(y) - prior


def run_pyro(C: torch.Tensor, y: torch.Tensor, ours: torch.Tensor) -> tuple[float, torch.Tensor]:
    a, variances = ours.flatten(0, 1).tensor_split([len(C)], 1)
    z = torch.cat([2 * a.atanh(), variances.log()], 1)
    centre, root = z.mean(0), torch.linalg.cholesky(z.T.cov())
    times: list[float] = []

    def hook(*_: object) -> None:
        times.append(time.perf_counter())

    kernel = NUTS(
        potential_fn=lambda point: potential(C, y, centre + root @ point["x"]),
        adapt_mass_matrix=False,
    )
    start = {"x": torch.zeros_like(centre)}
    mcmc = MCMC(kernel, PYRO_DRAWS, PYRO_WARMUP, start, hook_fn=hook, disable_progbar=True)
    with torch.random.fork_rng():
        pyro.set_rng_seed(0)
        mcmc.run()
    draws = torch.cat(natural(centre + mcmc.get_samples()["x"] @ root.T), 1)
    return times[-1] - times[PYRO_WARMUP - 1], draws[None]


def run(device: str) -> bool:
    rows, agreed = [], True
    for n in (1, 4):
        model = declare(n, device)
        y = model.simulate(STEPS, seed=0).y
        pyrossm.fit(model, y, method="nuts", max_iter=10)  # compiles the kernels
        seconds, fit = once(lambda: pyrossm.fit(model, y, method="nuts"), device)  # noqa: B023
        ours = torch.cat([fit.posterior.draws[k].diagonal(0, 2, 3) for k in "AQR"], 2)
        their_seconds, theirs = run_pyro(model.C.cpu(), y.cpu(), ours)
        size, their_size = effective_size(ours).min(), effective_size(theirs).min()
        gap = ((ours.mean((0, 1)) - theirs.mean((0, 1))) / ours.std((0, 1))).abs().max()
        agreed &= fit.converged and bool(gap < 4 / their_size**0.5)
        rate, their_rate = size / seconds, their_size / their_seconds
        rows.append(
            (
                n,
                f"{size:.0f} in {seconds:.1f} s",
                f"{their_size:.0f} in {their_seconds:.1f} s",
                against(rate / their_rate, TARGET),
                f"{gap:.2f}",
            )
        )
    header = ("states", "pyrossm", "GaussianHMM", "effective samples a second", "gap in sd")
    print_table(header, rows)
    return agreed
