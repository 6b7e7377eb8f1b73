"""How the time and memory of a fit grow with T, the batch and N. Each size has its own process."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pyrossm

from .smoothing import Workload, simulate, time_pyrossm
from .timing import print_table, warm

LIMIT = 12
ITERATIONS = 10
PAIRS = {
    "T": (Workload(1, 100_000, 4, 4, 0.1, 0), Workload(1, 1_000_000, 4, 4, 0.1, 0)),
    "batch": (Workload(1000, 200, 2, 3, 0.1, 0), Workload(10_000, 200, 2, 3, 0.1, 0)),
    "N": (Workload(1, 500, 5, 200, 0.1, 0), Workload(1, 500, 5, 2000, 0.1, 0)),
}


def measure(work: Workload, device: str) -> tuple[float, float, float]:
    """A fixed-length fit's seconds, the process's peak gigabytes by then, and a pass's seconds."""
    matrices, _, y = simulate(work)
    loadings = "free" if 10 * work.n < work.N else matrices["C"]
    model = pyrossm.StateSpaceModel(work.n, work.N, A="free", C=loadings, P0=1, device=device)
    options = {"starts": 8, "max_iter": ITERATIONS, "tol": 0}
    seconds, _ = warm(lambda: pyrossm.fit(model, y, **options), device, least=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return seconds, peak, time_pyrossm(matrices, y, device)[0]


def run(device: str) -> bool:
    rows = []
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        for name, pair in PAIRS.items():
            small, large = (pool.submit(measure, work, device).result() for work in pair)
            cells = [f"{getattr(pair[0], name):,} to {getattr(pair[1], name):,}"]
            for before, after in zip(small, large, strict=True):
                verdict = "within" if after <= LIMIT * before else "OVER"
                cells += [
                    f"{before:.3g} to {after:.3g}",
                    f"{after / before:.1f}x ({verdict} {LIMIT}x)",
                ]
            rows.append([name, *cells])
    print(f"Eight starts and {ITERATIONS} iterations.\n")
    header = ["fit s", "growth", "peak GB", "growth", "smooth s", "growth"]
    print_table(["ten times", "size", *header], rows)
    return True
