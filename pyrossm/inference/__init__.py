"""Fitting a model: the EM guide and its M-steps, starts, acceleration, MLE, MAP, SVI and NUTS."""

from pyrossm.inference.em.guide import EMGuide

__all__ = ["EMGuide"]
