"""Text to and from a terminal."""

import glob
import os
import re
import shlex
import subprocess
import sys
from typing import TextIO

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def show(text: str, stream: TextIO | None = None) -> None:
    """Print text that may hold users' names: no control codes, and any encoding will do."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def quoted(argument: str) -> str:
    """An argument as it must be typed in this system's shell."""
    return subprocess.list2cmdline([argument]) if sys.platform == "win32" else shlex.quote(argument)


def expanded(arguments: list[str]) -> list[str]:
    """Arguments with `~` and `*` filled in, which Windows' shells leave to the program."""
    if sys.platform != "win32":
        return arguments
    found = []
    for argument in map(os.path.expanduser, arguments):
        pattern = "*".join(map(glob.escape, argument.split("*")))
        found += ("*" in argument and sorted(glob.glob(pattern))) or [argument]
    return found
