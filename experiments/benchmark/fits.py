"""Whole fits, beside statsmodels and pykalman, and accelerated EM beside textbook EM.

Two rows can use outside data, named by environment variables, and are simulated otherwise.
FRED_MD is a CSV of the FRED-MD series with the month first, beside `<name>_meta.csv` with the
columns `series` and `transform`. CASES is a folder of configs for the comparison of passes.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import torch
import yaml

import pyrossm
from pyrossm import StateSpaceModel

from .smoothing import WORKLOADS, Workload, simulate
from .timing import against, once, print_table, warm

Row = tuple[list[str], bool]
CONFIGS = Path(__file__).parents[2] / "configs"
STATIONARY = {
    "none": lambda x: x,
    "1st-diff": lambda x: x.diff(),
    "log": np.log,
    "log-diff": lambda x: np.log(x).diff(),
    "log-2nd-diff": lambda x: np.log(x).diff().diff(),
    "pct-ch-diff": lambda x: (x / x.shift() - 1).diff(),
}


def row(name: str, ours: float, theirs: float, target: float, note: str) -> list[str]:
    return [name, f"{ours:.3g}", f"{theirs:.3g}", against(theirs / ours, target), note]


def macro_panel() -> tuple[str, pd.DataFrame]:
    if "FRED_MD" not in os.environ:
        name, table = "simulated", pd.DataFrame(simulate(Workload(1, 775, 5, 118, 0.02, 0))[2][0])
    else:
        path = Path(os.environ["FRED_MD"])
        levels = pd.read_csv(path, index_col=0)
        kinds = pd.read_csv(path.with_stem(f"{path.stem}_meta"), index_col="series")["transform"]
        name, table = "FRED-MD", levels.apply(lambda x: STATIONARY[kinds[x.name]](x)).iloc[2:]
    table = table.set_axis(pd.period_range("1959-03", periods=len(table), freq="M"))
    return name, ((table - table.mean()) / table.std()).rename(columns=str)


def five_factors(device: str) -> Iterator[Row]:
    """The time to statsmodels' likelihood, and to convergence, with the default starts."""
    name, y = macro_panel()
    peer = sm.tsa.DynamicFactorMQ(
        y, factors=1, factor_multiplicities=5, idiosyncratic_ar1=False, standardize=False
    )
    theirs, result = once(lambda: peer.fit(disp=False))
    goal = peer.loglike(result.params)
    model = StateSpaceModel(
        5, y.shape[1], A="free", Q="free", C="free", P0="stationary", initial_time=1, device=device
    )
    needed = next(
        k for k in range(2, 400, 2) if pyrossm.fit(model, y, max_iter=k).log_likelihood >= goal
    )
    ours, fit = warm(lambda: pyrossm.fit(model, y, max_iter=needed), device)
    note = f"{needed} iterations against {result.mle_retvals.iter}, to {goal:.2f}"
    yield row(f"5 factors, {name}", ours, theirs, 30, note), fit.log_likelihood >= goal
    ours, fit = warm(lambda: pyrossm.fit(model, y), device, least=1)
    note = f"{fit.status} at {fit.log_likelihood:.2f}"
    yield ["... to convergence", f"{ours:.3g}", "", f"{theirs / ours:.1f}x", note], True


def one_iteration(device: str) -> Iterator[Row]:
    from pykalman import KalmanFilter

    p, (y,), _ = simulate(WORKLOADS["factor"])
    free = {name: {"structure": "free", "init": p[name]} for name in ("A", "Q", "C", "R")}

    def guide() -> pyrossm.EMGuide:
        start = {"m0": p["m0"], "P0": p["P0"], "initial_time": 1, "device": device}
        return pyrossm.EMGuide(StateSpaceModel(4, 20, **free, **start))

    def peer() -> Any:
        start = {"initial_state_mean": p["m0"], "initial_state_covariance": p["P0"]}
        kinds = [
            f"{a}_{b}" for a in ("transition", "observation") for b in ("matrices", "covariance")
        ]
        return KalmanFilter(p["A"], p["C"], p["Q"], p["R"], **start).em(y, n_iter=1, em_vars=kinds)

    theirs, expected = warm(peer)
    once_stepped, running, data = guide(), guide(), torch.as_tensor(y, device=device)
    once_stepped.step(data)
    ours, _ = warm(lambda: running.step(data), device)
    found = once_stepped.model.matrices()
    pairs = ("A", expected.transition_matrices), ("R", expected.observation_covariance)
    gap = max(np.abs(found[name].detach().cpu().numpy() - value).max() for name, value in pairs)
    yield row("one EM iteration, pykalman", ours, theirs, 100, f"differ by {gap:.0e}"), gap < 1e-8


def many_series(device: str, count: int = 10_000, sampled: int = 100) -> Iterator[Row]:
    """statsmodels is timed on a sample of the loop, and its time scaled up."""
    level = {"P0": "diffuse", "initial_time": 1}
    cases = {
        "local level": (1.0, level, {"level": "llevel", "use_exact_diffuse": True}),
        "AR(1) and noise": (
            0.8,
            {"A": "free", "P0": "stationary"},
            {"irregular": True, "autoregressive": 1},
        ),
    }
    for name, (A, ours, peers) in cases.items():
        y = StateSpaceModel(1, 1, A=A, Q=0.5, R=1, P0=1).simulate(200, draws=count, seed=0).y
        model = StateSpaceModel(1, 1, **ours, device=device)
        seconds, fit = warm(lambda m=model, y=y: pyrossm.fit(m, y), device, least=1)

        def loop(y: torch.Tensor = y, options: dict[str, Any] = peers) -> list[float]:
            models = (sm.tsa.UnobservedComponents(x.numpy(), **options) for x in y[:sampled])
            return [peer.fit(disp=False, cov_type="none").llf for peer in models]

        theirs, tops = once(loop)
        # statsmodels keeps the diffuse observation's log 2π.
        lead = fit.log_likelihood[:sampled].cpu().numpy() - tops - (A == 1) * np.log(2 * np.pi) / 2
        note = f"peer scaled from {sampled} series; ours ends at least {lead.min():.0e} higher"
        result = row(f"{count:,} fits, {name}", seconds, theirs * count / sampled, 50, note)
        yield result, bool(lead.min() > -1e-5 and fit.converged.all())


def passes_saved(device: str, within: float = 1e-3, most: int = 5000) -> Iterator[Row]:
    """From one start to near its top. Textbook EM is charged a pass an iteration, up to `most`."""
    ratios = []
    for config in sorted(Path(os.environ.get("CASES", CONFIGS)).glob("*.yaml")):
        if "sweep" in yaml.safe_load(config.read_text(encoding="utf-8")):
            continue
        with tempfile.TemporaryDirectory() as folder:
            pyrossm.run(
                config, out=folder, overrides={"fit": {"max_iter": 0, "starts": 1}}, quiet=True
            )
            start = pyrossm.load(folder)
        options = {"starts": 1, "device": device, "pool": start.pool}
        quick = pyrossm.fit(start.model, start.data, **options)
        slow = pyrossm.fit(
            start.model, start.data, **options, accelerate=False, max_iter=most, tol=within / 10
        )
        goal = min(quick.log_likelihood - within, slow.log_likelihood) - 1e-9
        needed = [1 + int((fit.history < goal).sum()) for fit in (quick, slow)]
        ratios.append(
            needed[1] / pyrossm.fit(start.model, start.data, **options, max_iter=needed[0]).passes
        )
    note = f"median of {len(ratios)} configs; {min(ratios):.1f}x to {max(ratios):.0f}x"
    yield ["passes, against textbook EM", "", "", against(statistics.median(ratios), 5), note], True


def start_up() -> None:
    def seconds(*arguments: str, cache: str) -> float:
        command, env = [sys.executable, *arguments], os.environ | {"PYROSSM_CACHE_DIR": cache}
        return once(lambda: subprocess.run(command, env=env, check=True, capture_output=True))[0]

    with tempfile.TemporaryDirectory() as cache:
        run = "-m", "pyrossm", "run", str(CONFIGS / "nile.yaml"), "--out"
        first, *later = (seconds(*run, f"{cache}/out{k}", cache=cache) for k in range(6))
        bare = statistics.median(seconds("-c", "import pyro", cache=cache) for _ in range(5))
    warmed = statistics.median(later)
    print(
        f"\n`pyrossm run` on the Nile data takes {warmed - bare:.2f} s more than `import pyro` "
        f"({bare:.2f} s; at most 2 s more), and {first - warmed:.1f} s more again when it compiles "
        "(at most 20 s)."
    )


def run(device: str) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels warns of each loose convergence
        parts = (five_factors, one_iteration, many_series, passes_saved)
        rows, agreed = zip(*(result for part in parts for result in part(device)), strict=True)
    print_table(["fit", "pyrossm s", "peer s", "speed-up", "note"], rows)
    start_up()
    return all(agreed)
