"""Progress at the terminal: a bar, or plain lines where the output is a file."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

from bwdask.console import console, readable_time, say
from bwdask.monitor.progress import Progress

T = TypeVar("T")


@contextmanager
def showing_progress() -> Iterator[Callable[[Progress], None]]:
    """A function to call with each new state. The last one is always shown."""
    latest: list[Progress] = []
    began = due = time.monotonic()
    columns = (BarColumn(bar_width=14), TextColumn("{task.description}", markup=False))
    bar = Bar(*columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False)
    task = bar.add_task("", total=1)

    def show(progress: Progress) -> None:
        nonlocal due
        latest[:] = [progress]
        if console.is_terminal and not console.is_jupyter:
            bar.update(task, completed=progress.fraction, description=str(progress), refresh=True)
        elif (now := time.monotonic()) >= due:
            say(str(latest.pop()))
            due = now + min(300, 5 + (now - began) / 10)

    try:
        if console.is_terminal and not console.is_jupyter:
            bar.start()
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
        for progress in latest:
            say(str(progress))


def counted(items: Iterable[T], total: int, what: str) -> Iterator[T]:
    """Pass items through, and say now and then how many have come."""
    began = time.monotonic()
    due = began + 5
    for count, item in enumerate(items, 1):
        if count < total and (now := time.monotonic()) >= due:
            say(f"{count:,} of {total:,} {what}, about {readable_time((now - began) * (total / count - 1))} left")
            due = now + min(300, 5 + (now - began) / 5)
        yield item
