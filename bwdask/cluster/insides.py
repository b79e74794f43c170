"""Every use of a part of Dask or dask-jobqueue that is not promised to stay, each with its reason.

tests/cluster/test_insides.py fails when one of them changes.
"""

import signal
import threading
from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin, Status, Worker


def import_jobqueue() -> Any:
    """Import dask-jobqueue, which also defines the valid keys, without its handler that makes Ctrl-C exit with 0."""
    set_handler = signal.signal
    # Restoring the handler afterwards would not do: outside the main thread, the import itself fails.
    signal.signal = lambda *_: None
    try:
        import dask_jobqueue
    finally:
        signal.signal = set_handler
    return dask_jobqueue


def is_wanted(worker: Worker, key: str) -> bool:
    """Whether a running task's result is still wanted. Dask does not tell a task that its future was released."""
    task = worker.state.tasks.get(key)
    is_closing = worker.status in (Status.closing, Status.closed) or not threading.main_thread().is_alive()
    return task is not None and task.state != "cancelled" and not is_closing


def client_of(worker: Worker) -> Client:
    """A client for the length of a task. Its name makes it use the worker's TLS key.

    `get_client` would keep its client for good, and thousands of those would keep the scheduler busy.
    """
    return Client(worker.scheduler.address, security=worker.security, name="worker", set_as_default=False)


class ForgetResults(SchedulerPlugin):
    """Empties the event with a task's results once the driver has released the task.

    The scheduler keeps a topic's last 1,000 events, which could be gigabytes, and has no call to drop them.
    """

    def __init__(self, topic: str) -> None:
        self.name = topic
        self._events: dict[Any, dict] = {}

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == self.name and "outcome" in msg:
            self._events[msg["key"]] = msg

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        if finish == "forgotten":
            self._events.pop(key, {}).pop("outcome", None)


class WebServer:
    """A scheduler's web server. Dask has no call to add a page to it, guard it, stop it, or say where it listens."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.router: Any = scheduler.http_application
        self.server: Any = scheduler.http_server
        # Dask's own Bokeh application, or None.
        self.dashboard = next((part for part in self.router.applications if hasattr(part, "app_paths")), None)
