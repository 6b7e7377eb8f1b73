"""Many populations whose growth rates share a prior, as a Pyro program around `model.marginal`.

Each population is a noisy random walk with its own drift, counted for a few years with gaps.
Partial pooling should estimate the drifts better than separate fits or one pooled rate do.

    python -m experiments.hierarchical [--populations 30] [--draws 300]
"""

import argparse
import sys

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_median

import pyrossm
from experiments.benchmark.timing import print_table

TRUTH = {"mean": -0.02, "spread": 0.04, "Q": 0.02, "R": 0.03}
WALK = pyrossm.StateSpaceModel(1, 1, drift="free", P0="diffuse")


def simulate(populations: int, years: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The true growth rates, and log counts (populations, years, 1) with a fifth missing."""
    rates = TRUTH["mean"] + TRUTH["spread"] * torch.randn(populations, 1, dtype=torch.float64)
    y = WALK.marginal(steps=years, drift=rates, Q=TRUTH["Q"], R=TRUTH["R"]).sample()
    return rates, y.masked_fill(torch.rand(y.shape) < 0.2, torch.nan)


def program(y: torch.Tensor) -> None:
    unit = y.new_tensor(0.1)
    mean = pyro.sample("mean", dist.Normal(0, unit))
    spread = pyro.sample("spread", dist.HalfNormal(unit))
    Q, R = (pyro.sample(name, dist.HalfNormal(unit))[..., None, None] for name in "QR")
    with pyro.plate("population", len(y)):
        # Not centred, because each series says little about its own rate.
        deviation = pyro.sample("deviation", dist.Normal(0, torch.ones_like(unit)))
        rate = mean + spread * deviation
        pyro.sample("y", WALK.marginal(y, drift=rate[..., None], Q=Q, R=R), obs=y)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.hierarchical")
    parser.add_argument("--populations", type=int, default=30)
    parser.add_argument("--years", type=int, default=20)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    pyro.set_rng_seed(options.seed)
    rates, y = simulate(options.populations, options.years)
    kernel = NUTS(program, init_strategy=init_to_median, max_tree_depth=5)
    mcmc = MCMC(kernel, options.draws, options.draws // 2, disable_progbar=not sys.stderr.isatty())
    mcmc.run(y)
    draws = mcmc.get_samples()
    rows = [(k, x, f"{draws[k].mean():.3f}", f"{draws[k].std():.3f}") for k, x in TRUTH.items()]
    print_table(("parameter", "truth", "posterior mean", "sd"), rows)
    estimates = {
        "separate fits": pyrossm.fit(WALK, y).params["drift"][:, 0],
        "one pooled rate": pyrossm.fit(WALK, y, pool=True).params["drift"],
        "hierarchical": (draws["mean"] + draws["spread"] * draws["deviation"].T).mean(1),
    }
    errors = {name: (x - rates[:, 0]).square().mean().sqrt() for name, x in estimates.items()}
    print()
    print_table(("growth rates from", "RMSE"), [(name, f"{x:.4f}") for name, x in errors.items()])
    return 0


if __name__ == "__main__":
    sys.exit(main())
