"""Fitting a model: the EM guide and its M-steps, starts, acceleration, MLE, MAP, SVI and NUTS.

`maximise.py` leads a point estimate from `starts` through `em` and `optimise` to a `result`. The
optimiser's reference is Nocedal and Wright (2006), Numerical Optimization, second edition.
"""

from pyrossm.inference.em.guide import EMGuide

__all__ = ["EMGuide"]
