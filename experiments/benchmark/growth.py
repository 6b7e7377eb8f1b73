"""How the time and memory of a fit grow with T, the batch and N. Each fit has its own process."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pyrossm

from .smoothing import Workload, simulate
from .timing import print_table, warm

LIMIT = 12
ITERATIONS = 10
PAIRS = {
    "T": (Workload(1, 100_000, 4, 4, 0.1, 0), Workload(1, 1_000_000, 4, 4, 0.1, 0)),
    "batch": (Workload(1000, 200, 2, 3, 0.1, 0), Workload(10_000, 200, 2, 3, 0.1, 0)),
    "N": (Workload(1, 500, 5, 200, 0.1, 0), Workload(1, 500, 5, 2000, 0.1, 0)),
}


def measure(work: Workload, device: str) -> tuple[float, float]:
    """The seconds of a fit of fixed length, and the peak resident gigabytes of the process."""
    matrices, _, y = simulate(work)
    loadings = "free" if 10 * work.n < work.N else matrices["C"]
    model = pyrossm.StateSpaceModel(work.n, work.N, A="free", C=loadings, P0=1, device=device)
    options = {"starts": 8, "max_iter": ITERATIONS, "tol": 0}
    seconds, _ = warm(lambda: pyrossm.fit(model, y, **options), device, least=1)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def run(device: str) -> bool:
    rows = []
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        for name, pair in PAIRS.items():
            small, large = (pool.submit(measure, work, device).result() for work in pair)
            cells = [f"{getattr(pair[0], name):,} to {getattr(pair[1], name):,}"]
            for before, after in zip(small, large, strict=True):
                verdict = "within" if after <= LIMIT * before else "OVER"
                cells += [
                    f"{before:.2f} to {after:.2f}",
                    f"{after / before:.1f}x ({verdict} {LIMIT}x)",
                ]
            rows.append([name, *cells])
    print(f"Eight starts and {ITERATIONS} iterations.\n")
    print_table(["ten times", "size", "seconds", "growth", "peak GB", "growth"], rows)
    return True
