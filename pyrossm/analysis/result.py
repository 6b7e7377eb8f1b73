"""A fitted model, and the questions that one can ask of it."""

from pyrossm.inference.estimate import Estimate


class Fit(Estimate):
    """The result of `pyrossm.fit`."""
