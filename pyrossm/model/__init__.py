"""Declarations in; constrained parameters, the Pyro module and its distributions out."""

from pyrossm.model.module import StateSpaceModel
from pyrossm.model.spec.literals import Matrix, PerSeries, TimeVarying

__all__ = ["Matrix", "PerSeries", "StateSpaceModel", "TimeVarying"]
