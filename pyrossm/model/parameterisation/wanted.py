"""Which of the smoother's sums bear on a model's parameters; see `kalman.types.Wanted`."""

from functools import lru_cache

import numpy as np

from pyrossm.kalman.types import Wanted
from pyrossm.model.parameterisation.grouping import block_labels
from pyrossm.model.parameterisation.interface import Parameterisation


@lru_cache(maxsize=8)
def wanted_sums(parameterisation: Parameterisation) -> Wanted | None:
    """Those that the gradient, the M-step and the curvature read, or None for all of them.

    In continuous time each rate moves the whole of a step's matrices. A known matrix that requires
    a gradient needs all of its entries too.
    """
    declared = parameterisation.declared
    if parameterisation.context.continuous or any(
        declared[name].fixed.requires_grad for name in ("A", "C", "Q")
    ):
        return None
    columns = np.union1d(declared["A"].pattern.column, declared["C"].pattern.column)
    block = block_labels(declared["Q"])
    coupled = np.bincount(block)[block] > 1
    for own in (declared[name] for name in ("A", "B", "drift", "Q")):
        coupled[own.pattern.row[own.computed[own.pattern.term]]] = True
    return Wanted(tuple(columns.tolist()), tuple(np.flatnonzero(coupled).tolist()))
