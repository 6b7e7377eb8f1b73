"""The errors that bad input raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class PyroSSMError(Exception):
    """Base of every error that pyrossm raises for bad input."""


class ModelError(PyroSSMError, ValueError):
    """A model declaration that cannot work, or a question that this model cannot answer."""


class DataError(PyroSSMError, ValueError):
    """Data that are malformed, ambiguous, or do not suit the model."""


class ConfigError(PyroSSMError, ValueError):
    """A config key, command flag or function option with a wrong value."""


class ResourceError(PyroSSMError):
    """A job that needs more memory, disk or software than is there."""


class StorageError(PyroSSMError):
    """A result folder or stored fit that cannot be read or written safely."""


def suggest(word: object, choices: Iterable[object]) -> str:
    """A sentence naming the choice nearest to `word`, or listing them when none is near."""
    by_lower = {str(choice).lower(): str(choice) for choice in choices}
    nearest = get_close_matches(str(word).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean `{by_lower[nearest[0]]}`?"
    names = list(by_lower.values())
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."
