"""Checks on the plain arguments that users pass to functions."""

from numbers import Integral, Real
from typing import Any

import torch

from pyrossm.errors import ConfigError, PyroSSMError, ResourceError


def whole_number(name: str, value: Any, least: int, error: type[PyroSSMError] = ConfigError) -> int:
    """`value` as an int, or an `error` that names the option if it is no integer from `least`
    up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise error(f"`{name}` is {value!r:.40}: it must be a whole number, at least {least}.")
    return int(value)


def check_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ConfigError(f"`level` is {level!r:.40}: it must lie between 0 and 1, such as 0.95.")
    return float(level)


def as_dtype(dtype: Any) -> torch.dtype:
    """A torch dtype from itself, its name or its numpy twin."""
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if name not in ("float32", "float64"):
        raise ConfigError(f"`dtype` is {dtype!r:.40}: it must be float64 or float32.")
    return getattr(torch, name)


def as_device(device: Any) -> torch.device:
    """A torch device that is available and has float64, from itself or its name."""
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ConfigError(f"`device` is {device!r:.40}: give cpu, cuda or cuda:N.") from None
    try:
        chosen = torch.empty(0, device=chosen).device
    except (RuntimeError, AssertionError, ImportError):
        raise ResourceError(
            f"The device `{chosen}` is not available to this build of torch. Use `cpu`."
        ) from None
    require_float64(chosen)
    return chosen


def require_float64(device: torch.device) -> None:
    """Refuse a device that has only single precision, as Apple's `mps` does."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        raise ResourceError(
            f"The device `{device}` has no float64. Parameters and their constraints need it "
            "whatever the `dtype`. Use `cpu`."
        ) from None


def seeded(seed: Any, device: torch.device) -> torch.Generator | None:
    """A generator of its own for `seed`, or None for torch's global one."""
    if seed is None:
        return None
    return torch.Generator(device).manual_seed(whole_number("seed", seed, 0) % 2**63)
