"""EM, MLE, SVI and NUTS on ever longer series from one model: their differences should vanish.

python -m experiments.agreement --out results/agreement
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import pyrossm
from pyrossm.api.crosscheck.methods import Crosscheck

TRUTH = pd.Series({"A[0][0]": 0.8, "Q[0][0]": 1.0, "R[0][0]": 0.5})
KNOWN: dict[str, Any] = {"states": 1, "observed": 1, "m0": "zero", "P0": "stationary"}


def check(steps: int, seed: int = 0, **options: Any) -> Crosscheck:
    """The cross-check of an AR(1) seen through noise."""
    A, Q, R = TRUTH
    y = pyrossm.StateSpaceModel(**KNOWN, A=A, Q=Q, R=R).simulate(steps, seed=seed).y
    model = pyrossm.StateSpaceModel(**KNOWN, A="free", Q="diagonal", R="diagonal")
    return pyrossm.crosscheck(model, y, seed=seed, **options)


def gaps(found: Crosscheck) -> dict[str, Any]:
    """The worst over the parameters, in posterior standard deviations."""
    table = found.table
    pairs = {
        "EM - MLE": ("em", "mle"),
        "EM - NUTS": ("em", "nuts_mean"),
        "SVI - NUTS": ("svi_mean", "nuts_mean"),
        "SE - NUTS sd": ("standard_error", "nuts_sd"),
        "SVI sd - NUTS sd": ("svi_sd", "nuts_sd"),
    }
    worst = {
        name: ((table[one] - table[other]).abs() / table["nuts_sd"]).max()
        for name, (one, other) in pairs.items()
    }
    return worst | {"agree": found.agree}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, nargs="+", default=[50, 500, 5000], help="lengths")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/agreement"))
    options, rows = parser.parse_args(arguments), {}
    options.out.mkdir(parents=True, exist_ok=True)
    for steps in options.steps:
        found = check(steps, options.seed)
        print(f"{steps} rows\n\n{found}\n", flush=True)
        found.plot(figure := Figure())
        figure.savefig(options.out / f"marginals_{steps}.png")
        rows[steps] = gaps(found)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("rows")
    table.to_csv(options.out / "agreement.csv")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
