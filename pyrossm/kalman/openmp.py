"""torch's count of threads, for the calling thread alone.

`torch.set_num_threads` also sets the count that each new thread of the process copies for good.
So OpenMP and MKL are told directly. With a build of torch that has neither, nothing changes.
"""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import torch

_this_thread = threading.local()


def allowed() -> int:
    """The number of threads that the user has given torch."""
    return getattr(_this_thread, "allowed", None) or torch.get_num_threads()


@contextmanager
def one_thread() -> Iterator[None]:
    """Within the block, torch shares none of this thread's work. `allowed` stays as it was."""
    with ExitStack() as undo:
        if not hasattr(_this_thread, "allowed"):
            _this_thread.allowed, runtime = torch.get_num_threads(), _runtime()
            undo.callback(delattr, _this_thread, "allowed")
            if hasattr(runtime, "omp_set_num_threads"):
                undo.callback(runtime.omp_set_num_threads, _this_thread.allowed)
                runtime.omp_set_num_threads(1)
            if hasattr(runtime, "MKL_Set_Num_Threads_Local"):
                earlier = runtime.MKL_Set_Num_Threads_Local(1)
                undo.callback(runtime.MKL_Set_Num_Threads_Local, earlier)
        yield


@cache
def _runtime() -> Any:
    """Where to look up torch's own OpenMP and MKL, or None. Windows searches no dependencies."""
    with suppress(OSError):
        return ctypes.CDLL("libiomp5md.dll" if sys.platform == "win32" else torch._C.__file__)
    return None
