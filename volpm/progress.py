"""The progress of long work, on a terminal only."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

QUIET_SECONDS = 0.5  # shorter work shows no bar


def _on_terminal() -> bool:
    return bool(getattr(sys.stderr, "isatty", bool)())


class Waiting(threading.local):
    """One line that counts the seconds of work whose length is not known."""

    since = 0.0
    _line, _hidden = "", False

    def show(self, description: str) -> None:
        """Call this now and then, and `end` afterwards."""
        self.since = self.since or time.monotonic()
        seconds = int(time.monotonic() - self.since)
        line = f"{description}: {seconds} s. Ctrl-C stops it."
        if seconds and line != self._line and not self._hidden and _on_terminal():
            print(f"\r{line.ljust(len(self._line))}", end="", file=sys.stderr, flush=True)
            self._line = line

    def end(self) -> None:
        if self._line:
            print(f"\r{' ' * len(self._line)}\r", end="", file=sys.stderr, flush=True)
        self.since, self._line = 0.0, ""

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Around work that calls `show`."""
        try:
            yield
        finally:
            self.end()

    @contextmanager
    def hidden(self) -> Iterator[None]:
        before, self._hidden = self._hidden, True
        try:
            yield
        finally:
            self._hidden = before


WAITING = Waiting()


@contextmanager
def progress_bar(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of items done."""
    if not _on_terminal():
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
