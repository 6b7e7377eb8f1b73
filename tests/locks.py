"""Windows' refusal to delete, rename or replace a file that a program has open."""

import os
from contextlib import ExitStack, contextmanager
from unittest import mock

from pyrossm import atomic


@contextmanager
def in_use(path):
    def refusing(function):
        def call(*paths, **options):
            if os.path.abspath(path) in map(os.path.abspath, paths):
                raise PermissionError(13, "The file is being used by another process")
            return function(*paths, **options)

        return call

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(atomic, "_PAUSES", (0,)))
        for name in ("unlink", "remove", "rename", "replace"):
            stack.enter_context(mock.patch.object(os, name, refusing(getattr(os, name))))
        yield
