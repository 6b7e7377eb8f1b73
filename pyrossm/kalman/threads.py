"""Keeping torch's threads out of small operations, while the compiled engine keeps its own.

torch hands even a tiny batched factorisation to all its threads, and then waits for each. When
another process holds a core, every such call waits for the scheduler: a small fit ran 30 times
slower than on one thread.
"""

from contextlib import AbstractContextManager, nullcontext

import torch

from pyrossm.kalman.engines import uses_compiled
from pyrossm.kalman.openmp import one_thread

SMALL = 50_000
"""Tensors with fewer numbers than this gain nothing from threads."""


def serial(numbers: float, engine: str) -> AbstractContextManager[None]:
    """Run torch on one thread for a while, if its tensors hold only about `numbers` numbers.

    The torch engines work on whole series, so with one of those nothing changes.
    """
    small = numbers < SMALL and uses_compiled(engine, torch.device("cpu"))
    return one_thread() if small else nullcontext()
