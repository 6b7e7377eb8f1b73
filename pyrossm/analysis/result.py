"""A fitted model, and the questions that one can ask of it."""

from dataclasses import dataclass, field

from pyrossm.inference.estimate import Estimate
from pyrossm.transforms import Transform


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(Estimate):
    """The result of `pyrossm.fit`. The estimates are for the data after `transform`."""

    transform: Transform = field(default_factory=Transform)
