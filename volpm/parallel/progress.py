"""A progress bar, on a terminal only."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

QUIET_SECONDS = 0.5  # shorter work shows no bar


@contextmanager
def progress_bar(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of items done."""
    if not getattr(sys.stderr, "isatty", bool)():
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,  # its thread would rule out forking
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task, due = bar.add_task(description, total=total), time.monotonic() + QUIET_SECONDS

    def report(done: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            bar.update(task, completed=done, refresh=True)
            if not bar.live.is_started:
                stack.enter_context(bar)
            due = time.monotonic() + 0.1

    with ExitStack() as stack:
        yield report
