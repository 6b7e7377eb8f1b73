"""A progress bar on a terminal, and silence elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Update = Callable[[Callable[[], tuple[float, str]]], None]
"""Takes a function that gives the share done and a remark; it is called only when shown."""

_REFRESH = 0.1
_PATIENCE = 0.3


@contextmanager
def progress_bar(title: str, show: bool | None) -> Iterator[Update]:
    """`show=None` shows the bar when standard error is a terminal and the job is not instant."""
    wanted = sys.stderr is not None and sys.stderr.isatty() if show is None else show
    due = time.monotonic() + (_PATIENCE if show is None else 0)
    draw: Callable[[float, str], None] | None = None

    def update(state: Callable[[], tuple[float, str]]) -> None:
        nonlocal due, draw
        if wanted and time.monotonic() >= due:
            draw = draw or _open(stack, title)
            draw(*state())
            due = time.monotonic() + _REFRESH

    with ExitStack() as stack:
        yield update


def _open(stack: ExitStack, title: str) -> Callable[[float, str], None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn(title),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    console = Console(stderr=True)
    bar = stack.enter_context(Progress(*columns, console=console, transient=console.is_terminal))
    task = bar.add_task("", total=1)
    return lambda done, remark: bar.update(task, completed=done, description=remark, refresh=True)
