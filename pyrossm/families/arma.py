"""What ARIMA and VARMA share: reading their orders, and a search that knows their polynomials."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

from pyrossm.errors import ModelError
from pyrossm.families.arma_starts import guess, starts_needed
from pyrossm.families.base import Family, _qualifies
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.kalman.types import MATRICES
from pyrossm.model import memory
from pyrossm.model.data.observations import Observations
from pyrossm.model.display import describe
from pyrossm.model.options import whole_number
from pyrossm.model.priors import describe_priors
from pyrossm.model.search import Search
from pyrossm.model.spec.named import LagPolynomial, Square

FIXED = {"R": "zero", "initial_time": 1}
"""What every such family declares."""


class ARMAFamily(Family):
    """A regression on v whose errors have lag polynomials.

    Args:
        polynomials: its autoregressions and moving averages.
        shocks: the names in the covariance of its shocks.
        means: the name of each column's mean, if it has a constant.
    """

    def __init__(
        self,
        options: dict[str, Any],
        declared: dict[str, Any],
        overrides: Mapping[str, Any],
        polynomials: tuple[LagPolynomial, ...],
        shocks: Square,
        means: tuple[str, ...],
    ) -> None:
        if options["state_inputs"]:
            raise ModelError(
                f"The family `{self.family}` has no `state_inputs`. Give regressors as "
                "`obs_inputs`, which are v in Python."
            )
        for name in (name for name in (*MATRICES, "initial_time") if name not in ("D", "R")):
            if overrides.get(name) is not None and not _qualifies(overrides[name]):
                raise ModelError(
                    f"The family `{self.family}` makes {name} from its options, so it cannot be "
                    "replaced. Give bounds, starts and priors under `parameters`."
                )
        self._polynomials, self._shocks, self._means = polynomials, shocks, means
        super().__init__(options, declared, overrides)

    @cpu_by_default
    def __repr__(self) -> str:
        """The coefficients by name, which say more than the matrices."""
        own = describe(self._title(), self._parameterisation, self._values(), matrices=False)
        return "\n".join([own, *describe_priors(self.priors)])

    def _title(self) -> str:
        return f"{type(self).__name__}{tuple(self._options['order'])}"

    def _search(self, data: Observations) -> Search:
        return self._own_starts(data, ())

    def _own_starts(self, data: Observations, differences: tuple[int, ...]) -> Search:
        """For data that are still to be differenced at these lags."""
        if "R" in self._replaced:
            return Search()
        effects = () if "D" in self._replaced else self._parameterisation.declared["D"].parameters
        names = self._polynomials, self._shocks, self._means, tuple(effects)
        return Search(starts_needed(self._polynomials, data.y), partial(guess, *names, differences))


def read_orders(name: str, given: Any, letters: str) -> list[int]:
    """A list with a whole number for each of `letters`."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(given, list | tuple) or len(given) != len(letters):
        raise ModelError(
            f"`{name}` is {given!r:.40}: give {len(letters)} whole numbers, [{', '.join(letters)}]."
        )
    return [whole_number(f"{name}[{k}]", x, 0, ModelError) for k, x in enumerate(given)]


def require_states(states: int) -> int:
    """That number, if there is the memory to write out an A of its size."""
    memory.require(400.0 * states**2, torch.device("cpu"), "This model", "Check its orders.")
    return states
