"""Checks on the arguments that many questions share."""

from collections.abc import Collection
from statistics import NormalDist
from typing import Any

from pyrossm.errors import ConfigError, suggest
from pyrossm.model.options import check_level


def critical(level: Any) -> float:
    """The half-width of a standard normal interval."""
    return -NormalDist().inv_cdf((1 - check_level(level)) / 2)


def one_of(what: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ConfigError(f"There is no {what} `{value!s:.60}`. {suggest(value, choices)}")
    return value
