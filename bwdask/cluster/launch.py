"""Where the work runs: the user's own client, this machine, or a batch cluster."""

import logging
import re
import socket
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, Scheduler, Worker

from bwdask.cluster.access import guard
from bwdask.cluster.batch import BatchJobs, batch_cluster, require_commands
from bwdask.cluster.config import ClusterConfig, read_cluster_file
from bwdask.cluster.insides import WebServer
from bwdask.cluster.machine import usable_cores, usable_memory, within_open_files
from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.cluster.scripts import log_folder
from bwdask.cluster.settings import settings, unheeded
from bwdask.cluster.tls import new_identity
from bwdask.console import say, warn
from bwdask.errors import InputError, require_count

_DRIVER_MEMORY = 0.5e9
# The driver's open files, with room to spare: a job has two sockets, and two more while it fetches data.
_FILES_A_JOB = 5
_FILES_A_LOCAL_WORKER = 12
_OFF = "off"


class _PlainWorker(Worker):
    """With no dashboard of its own. `LocalCluster` gives one to every worker whose pages are bound to an address."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        options["dashboard"] = False
        super().__init__(*arguments, **options)


@dataclass(frozen=True)
class Connection:
    """A Dask client, and its batch jobs if bwdask manages them.

    `room` is the bytes of its disk that a worker may fill with what the driver sends it. The jobs are kept for
    `reserve` tasks beyond those of the present work.
    """

    client: Client
    jobs: BatchJobs | None = None
    room: float = 4e9
    reserve: int = 0

    @property
    def where_logs(self) -> str:
        return f"The workers' logs are in {self.jobs.logs}." if self.jobs else "client.get_worker_logs() has the logs."


@dataclass(frozen=True)
class Resources:
    """The user's choice of where to compute, as the Python entry points and the commands take it."""

    client: Client | None = None
    cluster: str | PathLike[str] | None = None
    workers: int | None = None
    dashboard_address: str | None = None
    _connect_once: Callable[[], Connection] | None = None
    _reserve: int = 0

    def __post_init__(self) -> None:
        client = self.client
        address = self.dashboard_address
        if client is not None and (self.cluster, self.workers, address) != (None, None, None):
            raise InputError("A client brings its own cluster: leave out cluster, workers and dashboard_address.")
        if client is not None and (not isinstance(client, Client) or client.asynchronous or client.status != "running"):
            raise InputError(f"Found client={client!r}, but an open, synchronous distributed.Client is wanted.")
        if self.workers is not None:
            require_count("workers", self.workers)
        if address not in (None, _OFF) and not str(address).rpartition(":")[2].isdigit():
            raise InputError(f"Found the dashboard address {address!r}, but HOST:PORT, PORT or {_OFF} is wanted.")
        if self.config.kind != "local":
            require_commands(self.config.kind)

    @cached_property
    def config(self) -> ClusterConfig:
        return read_cluster_file(self.cluster) if self.cluster else ClusterConfig()

    @property
    def local_workers(self) -> int | None:
        """How many workers bwdask itself starts on this machine; None if they are elsewhere or not its own."""
        if self.client is not None or self.config.kind != "local":
            return None
        affordable = max(1, int((usable_memory() - _DRIVER_MEMORY) // WORKER_MEMORY))
        return self.workers or self.config.options.get("cores") or min(usable_cores(), affordable)

    @contextmanager
    def kept(self, store: Path) -> Iterator["Resources"]:
        """Give a copy whose `kept_connection` starts the workers on first use, and keeps them until this block ends.

        All the work in the block then waits in a batch queue only once. An inner block shares the outer one's workers.
        """
        with ExitStack() as stack:
            connect_once = self._connect_once or cache(lambda: stack.enter_context(self.connect(store)))
            yield self._with(_connect_once=connect_once)

    def kept_connection(self) -> Connection:
        assert self._connect_once, "only within `kept`"
        return replace(self._connect_once(), reserve=self._reserve)

    def keeping_jobs_for(self, n_tasks: int) -> "Resources":
        """A copy whose batch jobs stay for this many later tasks, when its own work runs out."""
        return self._with(_reserve=n_tasks)

    def _with(self, **fields: Any) -> "Resources":
        """A copy that neither checks the arguments nor reads the cluster file again."""
        changed = copy(self)
        vars(changed).update(fields)
        return changed

    @contextmanager
    def connect(self, store: Path) -> Iterator[Connection]:
        """Start the cluster if need be, and take it down again, with all its jobs, on the way out."""
        if self.client is not None:
            yield Connection(self.client)
            return
        config = self.config
        if unused := unheeded(config.settings):
            say(f"Note: Your settings for Dask apply only from a cluster file. Unused: {', '.join(unused)}.")
        with dask.config.set(settings(config.settings, local=config.kind == "local")), ExitStack() as stack:
            if self.local_workers:
                count = within_open_files(self.local_workers, _FILES_A_LOCAL_WORKER)
                yield Connection(self._start(stack, partial(self._local_cluster, count)))
                return
            count = within_open_files(self.workers or 1, _FILES_A_JOB)
            logs = log_folder(config, store)
            client = self._start(stack, partial(batch_cluster, config, logs))
            jobs = client.cluster.adapt(Adaptive=BatchJobs, maximum=count, config=config, logs=logs)
            say(f"Up to {count} {config.kind} job(s); their logs are in {logs}")
            disk = config.options.get("disk")
            yield Connection(client, jobs, parse_bytes(disk) / 2 if disk else Connection.room)

    def _dashboard(self) -> str:
        """The address to listen on, or "off". A port alone is on loopback, unlike in Dask."""
        in_file = self.config.scheduler_options
        # YAML reads a bare `off` as false.
        is_off = in_file.get("dashboard") is False or in_file.get("dashboard_address") is False
        address = self.dashboard_address or (_OFF if is_off else in_file.get("dashboard_address"))
        if address:
            host, _, port = str(address).rpartition(":")
            return _OFF if address == _OFF else f"{host or '127.0.0.1'}:{port}"
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", 8787))
            except OSError:
                return "127.0.0.1:0"
        return "127.0.0.1:8787"

    def _start(self, stack: ExitStack, make_cluster: Callable[[dict[str, Any]], Any]) -> Client:
        """Start a cluster, from the dashboard's options. If Bokeh fails, its settings stay, as one may be a login."""
        address = self._dashboard()
        cluster = None
        try:
            if address != _OFF:
                cluster = stack.enter_context(make_cluster({"dashboard_address": address, "dashboard": True}))
        except Exception as error:
            cause = _bokehs_fault(error)
            if cause is None:
                raise
            warn(f"There is no dashboard: {cause}. Check Bokeh's settings (BOKEH_*, ~/.bokeh/bokeh.yaml).")
        if cluster is None:
            cluster = stack.enter_context(make_cluster({"dashboard_address": "127.0.0.1:0", "dashboard": False}))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        client.run_on_scheduler(_shut_out_strangers)
        return client

    def _local_cluster(self, workers: int, dashboard: dict[str, Any]) -> LocalCluster:
        # TLS keeps other users of a shared machine from running code through the scheduler's port.
        identity = new_identity("local")
        security = identity.security(identity.certificate, "client", "scheduler", "worker")
        # The computing happens in each worker's sandbox process, so the workers themselves can be threads.
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tls://" if self.config.tls else "tcp://",
            security=security if self.config.tls else None,
            host="127.0.0.1",
            scheduler_kwargs=dashboard,
            worker_dashboard_address="127.0.0.1:0",
            worker_class=_PlainWorker,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )


def _shut_out_strangers(dask_scheduler: Scheduler) -> None:
    """Dask starts a web server even when it has no dashboard."""
    web = WebServer(dask_scheduler)
    prefix = re.escape(web.dashboard.prefix) if web.dashboard else ""
    # Bokeh's and Dask's scripts and images are no secret, and a browser asks for them without the token.
    guard(web.router, f"(?!{prefix}/statics?/)")
    if web.dashboard is None:
        web.server.stop()


def _bokehs_fault(error: BaseException | None) -> str | None:
    """What went wrong, if it was in Bokeh."""
    while error:
        modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
        if any(module.startswith(("bokeh", "distributed.dashboard")) for module in modules):
            return " ".join(str(error).split())[:200].rstrip(".")
        error = error.__cause__ or error.__context__
    return None
