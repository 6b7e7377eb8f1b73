"""Running a model's Pyro program for the package's own ends, and leaving no trace of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger

from pyrossm.model.program.distributions import Marginal
from pyrossm.model.program.store import empty_store


class OnEngine(Messenger):
    """A handler that makes a model's site `y` use `engine` for its density."""

    def __init__(self, engine: str) -> None:
        super().__init__()
        self.engine = engine

    def _pyro_sample(self, msg: Any) -> None:
        distribution = msg["fn"]
        while hasattr(distribution, "base_dist"):
            distribution = distribution.base_dist
        if isinstance(distribution, Marginal):
            distribution.engine = self.engine


@contextmanager
def isolated(seed: int, device: torch.device) -> Iterator[None]:
    """A seeded generator and an empty parameter store, hidden from outer handlers.

    The generators of the CPU and of `device`, and the store, are put back afterwards. Pyro's
    validation is off, since the caller deals with a point that has no density. So is autograd,
    which `torch.enable_grad` can turn on.
    """
    devices = [device] if device.type == "cuda" else []
    with (
        torch.random.fork_rng(devices),
        empty_store(),
        poutine.block(),
        pyro.validation_enabled(False),
        torch.inference_mode(False),
        torch.no_grad(),
    ):
        torch.default_generator.manual_seed(seed % 2**63)
        yield
