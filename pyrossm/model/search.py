"""What a family knows about finding its own maximum."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from pyrossm.model.data.observations import Observations
from pyrossm.model.parameterisation.interface import Parameterisation

Guess = Callable[[Tensor, Tensor, int, int], dict[str, Tensor]]
"""From y and v (problems, series, T, columns), the number of starts and a seed to the values
(problems, starts) of parameters by name."""


class Search(NamedTuple):
    """A field that is None leaves that matter to the general rule.

    Attributes:
        starts: how many these data need by default.
        guess: gives every start, in place of the general guesses and of EM's opening steps.
        reduced: a cheaper model and its data, with the same parameters and the same likelihood.
            The search runs on those, and so does `guess`.
    """

    starts: int | None = None
    guess: Guess | None = None
    reduced: tuple[Parameterisation, Observations] | None = None
