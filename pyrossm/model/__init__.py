"""Declarations in; constrained parameters, the Pyro module and its distributions out."""

from pyrossm.model.literals import Matrix, PerSeries, TimeVarying
from pyrossm.model.module import StateSpaceModel

__all__ = ["Matrix", "PerSeries", "StateSpaceModel", "TimeVarying"]
