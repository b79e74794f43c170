"""Every use of a part of Dask or dask-jobqueue that is not public, each with its reason.

tests/cluster/test_insides.py fails when one of them changes.
"""

import asyncio
import re
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, NamedTuple
from unittest.mock import patch

from distributed import Client, Scheduler, Worker, versions
from distributed.core import Status
from tornado.web import Application

from bwdask.cluster.page_handler import LivePage, PageHandler


def jobqueue_cluster(kind: str) -> Any:
    """dask-jobqueue's cluster class, or None for this machine. Loading it also defines the valid keys."""
    # Importing it would make Ctrl-C exit with status 0, and fails outside the main thread for that reason.
    with patch("signal.signal"):
        import dask_jobqueue

    return {"slurm": dask_jobqueue.SLURMCluster, "htcondor": dask_jobqueue.HTCondorCluster}.get(kind)


def job_maker(cluster: Any, options: dict[str, Any]) -> Callable[..., Any]:
    """A function from `name=` to a job of this cluster that is not submitted. Its script and commands are used.

    `scale` and `adapt` cannot release a chosen job, hide a refusal, and miss a job that dies before it connects.
    """
    scheduler = cluster.scheduler
    return partial(cluster.job_cls, scheduler.contact_address or scheduler.address, **options)


def start_with_bash(job: Any) -> None:
    """HTCondor jobs start in /bin/sh, with no option for another, and Debian's lacks `source`."""
    job.executable = "/bin/bash"


def stop_accepting(worker: Worker) -> None:
    """Start no more tasks, and tell the scheduler. `close_gracefully` would abandon those that are running."""
    worker.status = Status.closing_gracefully


@contextmanager
def fit_for_many_workers(scheduler: Scheduler) -> Iterator[None]:
    """Dask compares each worker that comes with all others, and tells all of each that leaves: too slow for thousands.

    Ours never talk to each other, and their versions are checked as they begin.
    """
    send, compare = scheduler.worker_send, versions.error_message

    def worker_send(worker: str, msg: dict[str, Any]) -> None:
        if msg["op"] != "remove-worker":
            send(worker, msg)

    def compare_with_few(own: Any, workers: dict[str, Any], *rest: Any, **options: Any) -> Any:
        return compare(own, dict(islice(workers.items(), 10)), *rest, **options)

    # This stays, since all the workers leave as the scheduler closes.
    scheduler.worker_send = worker_send  # type: ignore[method-assign]
    with patch.object(versions, "error_message", compare_with_few):
        yield


def listen_on_scheduler(scheduler: Scheduler, to_workers: Callable[..., None], to_clients: Callable[..., Any]) -> None:
    """Take what `tell_scheduler` and `call_scheduler` send. Dask's public events are kept, and go to all listeners.

    The handlers stay for good, as a late message with no handler would cost its sender the connection.
    """
    scheduler.stream_handlers["bwdask"] = to_workers
    scheduler.handlers["bwdask"] = to_clients


def listen_on_worker(worker: Worker, handler: Callable[..., None]) -> None:
    worker.stream_handlers["bwdask"] = handler


def tell_scheduler(worker: Worker, **fields: Any) -> None:
    """From any thread, on the connection that the worker opened. The handler gets its address as `worker`."""
    worker.loop.add_callback(worker.batched_send, {"op": "bwdask", **fields})


def tell_worker(scheduler: Scheduler, address: str, **fields: Any) -> None:
    """On the connection that the worker opened, unless it has left."""
    if address in scheduler.stream_comms:
        scheduler.worker_send(address, {"op": "bwdask", **fields})


def call_scheduler(client: Client, **fields: Any) -> Any:
    """`run_on_scheduler` would pickle the fields, and log each call. One in this process needs no connection."""
    scheduler = getattr(client.cluster, "scheduler", None)
    if isinstance(scheduler, Scheduler) and scheduler.loop is client.loop and scheduler.status == Status.running:
        return client.sync(scheduler.handlers["bwdask"], **fields)
    assert client.scheduler is not None
    return client.sync(client.scheduler.bwdask, **fields)


def on_loop_of(worker: Worker, work: Coroutine) -> Any:
    """Run a coroutine in a worker's own thread, from a task, and wait for it."""
    loop: Any = worker.loop
    return asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop).result()


def workers_heard_since(scheduler: Scheduler, time: float) -> list[tuple[str, str, int, bool]]:
    """Address, name, threads, and whether it takes tasks. `scheduler_info` has a kilobyte on each worker."""
    return [
        (address, str(state.name), state.nthreads, state.status == Status.running)
        for address, state in scheduler.workers.items()
        if state.last_seen >= time
    ]


class Served(NamedTuple):
    """Where a page is: the host and port that it listens on, the scheduler's own address, and the path's two parts."""

    host: str
    port: int
    scheduler: str
    prefix: str
    route: str


def add_page(name: str, dask_scheduler: Scheduler) -> tuple | None:
    """Serve a `LivePage` at the first free one of /name, /name-2, ... Returns the fields of `Served`.

    None if the scheduler has no dashboard. Dask has no call to add a page to one, or to say where it listens.
    """
    applications = getattr(getattr(dask_scheduler, "http_application", None), "applications", [])
    dashboard = next((application for application in applications if hasattr(application, "app_paths")), None)
    if dashboard is None:
        return None

    pages = dask_scheduler.extensions.setdefault("bwdask", {})
    routes = (f"/{name}-{number}".removesuffix("-1") for number in range(1, len(pages) + 2))
    route = next(route for route in routes if route not in pages)
    page = LivePage()
    application = Application([(re.escape(dashboard.prefix + route) + "/?", PageHandler, {"page": page})])
    dask_scheduler.http_application.add_application(application)
    pages[route] = application, page
    server = dask_scheduler.http_server
    return server.address, server.port, dask_scheduler.address, dashboard.prefix, route


def leave_snapshot(route: str, html: str, dask_scheduler: Scheduler) -> None:
    dask_scheduler.extensions["bwdask"][route][1].publish(html)


async def remove_page(route: str, dask_scheduler: Scheduler) -> None:
    pages = dask_scheduler.extensions["bwdask"]
    application, page = pages[route]
    await page.farewell()
    del pages[route]
    dask_scheduler.http_application.applications.remove(application)
    if not pages:
        del dask_scheduler.extensions["bwdask"]
