"""Warnings that point at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("pyrossm", "pyro", "torch", "contextlib", "functools")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """`warnings.warn`, from the first caller outside this package and the wrappers around it.

    Python shows a warning once for each line, so a line of ours would hide all later ones.
    """
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
