"""Progress at the terminal: a bar, or plain lines where the output is a file."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

from bwdask.console import console, readable_time, say
from bwdask.monitor.progress import Progress

Item = TypeVar("Item")

# The pause (s) between two lines grows with the time spent, within these bounds, so that a long run's log stays short.
_SHORTEST_PAUSE = 5
_LONGEST_PAUSE = 300


class _Pacer:
    """Says when the next line is due. Each pause is longer by the share `growth` of the time spent so far."""

    def __init__(self, growth: float, first_pause: float) -> None:
        self._growth = growth
        self._began = time.monotonic()
        self._next_line = first_pause

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def is_due(self) -> bool:
        elapsed = self.elapsed
        if elapsed < self._next_line:
            return False
        self._next_line = elapsed + min(_LONGEST_PAUSE, _SHORTEST_PAUSE + self._growth * elapsed)
        return True


@contextmanager
def showing_progress() -> Iterator[Callable[[Progress], None]]:
    """Give a function to call with each new state of a run. The last state is always printed."""
    has_bar = console.is_terminal and not console.is_jupyter
    columns = (BarColumn(bar_width=14), TextColumn("{task.description}", markup=False))
    bar = Bar(*columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False)
    task = bar.add_task("", total=1)
    pacer = _Pacer(growth=0.1, first_pause=0)
    unprinted: Progress | None = None

    def show(progress: Progress) -> None:
        nonlocal unprinted
        unprinted = progress
        if has_bar:
            bar.update(task, completed=progress.fraction, description=str(progress), refresh=True)
        elif pacer.is_due():
            say(str(progress))
            unprinted = None

    try:
        if has_bar:
            bar.start()
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
        if unprinted is not None:
            say(str(unprinted))


def counted(items: Iterable[Item], total: int, what: str) -> Iterator[Item]:
    """Pass the items through, and now and then print how many of the `total` have come. `what` names them."""
    pacer = _Pacer(growth=0.2, first_pause=_SHORTEST_PAUSE)
    first_arrival = 0.0
    for count, item in enumerate(items, 1):
        if count == 1:
            first_arrival = pacer.elapsed
        if count < total and pacer.is_due():
            line = f"{count:,} of {total:,} {what}"
            # The first item also waits for workers and for compiling, so the rate is measured from its arrival.
            if count > 1:
                seconds_each = (pacer.elapsed - first_arrival) / (count - 1)
                line += f", about {readable_time(seconds_each * (total - count))} left"
            say(line)
        yield item
