"""The time limit of an optimisation, and its progress line."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator


class OutOfTime(Exception):
    """The time limit has passed."""


class Clock:
    """Knows how long is left, and tells `report` what is being done.

    Attributes
    ----------
    effort
        The solver's iterations so far, times its variables: a measure of time that is the same on
        every machine, so that results are too.
    """

    def __init__(
        self, limit: float | None = None, report: Callable[[str], None] | None = None
    ) -> None:
        # Wall time, since a clock may be handed to another process.
        self._deadline = math.inf if limit is None else time.time() + limit
        self._reserve = 0.0 if limit is None else 0.4 * limit
        self._report, self._activity = report, ""
        self.effort = 0

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return self._deadline - time.time()

    @property
    def is_late(self) -> bool:
        """Whether what time remains is needed to make the present plan keep its limits."""
        return self.left < self._reserve

    def check(self, activity: str) -> None:
        """Announce an activity, unless the time is up."""
        if self.left <= 0:
            raise OutOfTime
        if self._report and activity != self._activity:
            self._report(activity)
        self._activity = activity

    def silent(self) -> Clock:
        """Return a clock with the same deadline, for work that is done elsewhere."""
        clock = Clock()
        clock._deadline = self._deadline
        return clock


@contextlib.contextmanager
def status_line(wanted: bool | None) -> Iterator[Callable[[str], None] | None]:
    """Give a function that shows a line on stderr: always, never, or only on a terminal."""
    terminal = bool(sys.stderr and sys.stderr.isatty())
    if not (terminal if wanted is None else wanted):
        yield None
    elif not terminal:
        yield lambda text: print(f"Optimising, {text}", file=sys.stderr)
    else:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
        console = Console(file=sys.stderr)
        with Progress(
            *columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False
        ) as line:
            task = line.add_task("Optimising", total=None)
            yield lambda text: line.update(task, description=f"Optimising, {text}")
