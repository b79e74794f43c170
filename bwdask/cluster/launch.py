"""Where the work runs: the user's own client, this machine, or a batch cluster."""

import logging
import resource
import socket
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, Security, Worker

from bwdask.cluster.batch import BatchJobs, require_scheduler
from bwdask.cluster.config import ClusterConfig, read_cluster_file
from bwdask.cluster.insides import fit_for_many_workers, job_maker, jobqueue_cluster
from bwdask.cluster.machine import usable_cores, usable_memory
from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.cluster.scripts import Key, job_options, key_folder, log_folder
from bwdask.cluster.settings import settings, unheeded
from bwdask.cluster.walltime import LeaveInTime
from bwdask.console import say, warn
from bwdask.errors import InputError, require_count

_DRIVER_MEMORY = 0.5e9
# The driver's open files, with room to spare: it holds three for a job, and about ten for a local worker.
_FILES_A_JOB, _FILES_A_LOCAL_WORKER, _SPARE_FILES = 4, 12, 128


class _PlainWorker(Worker):
    """With no dashboard of its own. `LocalCluster` gives one to every worker whose pages are bound to an address."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        options["dashboard"] = False
        super().__init__(*arguments, **options)


@dataclass(frozen=True)
class Connection:
    """`room` is the bytes of its disk that a worker may fill with what the driver sends it."""

    client: Client
    jobs: BatchJobs | None = None
    room: float = 4e9


@dataclass(frozen=True)
class Resources:
    """The user's choice of where to compute, as the Python entry points and the commands take it."""

    client: Client | None = None
    cluster: str | PathLike[str] | None = None
    workers: int | None = None
    dashboard_address: str | None = None

    def __post_init__(self) -> None:
        if self.client is not None:
            if (self.cluster, self.workers, self.dashboard_address) != (None, None, None):
                raise InputError("A client brings its own cluster: leave out cluster, workers and dashboard_address.")
            if not isinstance(self.client, Client) or self.client.asynchronous or self.client.status != "running":
                raise InputError(
                    f"Found client={self.client!r}, but an open, synchronous distributed.Client is wanted."
                )
        if self.workers is not None:
            require_count("workers", self.workers)
        if self.dashboard_address is not None and not self.dashboard_address.rpartition(":")[2].isdigit():
            raise InputError(
                f"Found the dashboard address {self.dashboard_address!r}, but HOST:PORT or PORT is wanted."
            )
        if self.config.kind != "local":
            require_scheduler(self.config)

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
    def connect(self, store: Path) -> Iterator[Connection]:
        """Start the cluster if need be, and take it down again, with all its jobs, on the way out."""
        if self.client is not None:
            yield Connection(self.client)
            return
        with ExitStack() as stack:
            if ignored := unheeded(self.config.settings):
                say(f"Note: Your settings for Dask apply only from a cluster file. Unused: {', '.join(ignored)}.")
            stack.enter_context(dask.config.set(settings(self.config.settings)))
            if self.local_workers:
                count = _within_open_files(self.local_workers, _FILES_A_LOCAL_WORKER)
                cluster = stack.enter_context(self._started(partial(self._local_cluster, count)))
                yield Connection(stack.enter_context(Client(cluster, set_as_default=False)))
                return
            count, logs = _within_open_files(self.workers or 1, _FILES_A_JOB), log_folder(self.config, store)
            key = stack.enter_context(_new_key(key_folder(self.config, logs))) if self.config.tls else None
            options = job_options(self.config, logs, key)
            cluster = stack.enter_context(self._started(partial(self._batch_cluster, options, key)))
            client = stack.enter_context(Client(cluster, set_as_default=False))
            stack.enter_context(fit_for_many_workers(cluster.scheduler))
            if self.config.walltime:
                client.register_plugin(LeaveInTime(self.config.walltime))
            jobs = BatchJobs(job_maker(cluster, options), self.config, count, logs)
            stack.callback(jobs.close)
            say(f"Up to {count} {self.config.kind} job(s); their logs are in {logs}")
            disk = self.config.options.get("disk")
            yield Connection(client, jobs, parse_bytes(disk) / 2 if disk else Connection.room)

    def _dashboard(self) -> str:
        if address := self.dashboard_address or self.config.scheduler_options.get("dashboard_address"):
            host, _, port = str(address).rpartition(":")
            return f"{host or '127.0.0.1'}:{port}"
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", 8787))
            except OSError:
                return "127.0.0.1:0"
        return "127.0.0.1:8787"

    def _started(self, start: Callable[[dict[str, Any]], Any]) -> Any:
        """`start(dashboard's options)`, and again without one if Bokeh fails. Its settings stay: one may be a login."""
        try:
            return start({"dashboard_address": self._dashboard()})
        except Exception as error:
            if (cause := _from_bokeh(error)) is None:
                raise
        warn(f"There is no dashboard: {cause}. Check Bokeh's settings (BOKEH_*, ~/.bokeh/bokeh.yaml).")
        return start({"dashboard_address": "127.0.0.1:0", "dashboard": False})

    def _local_cluster(self, workers: int, dashboard: dict[str, Any]) -> LocalCluster:
        # The computing happens in each worker's sandbox process, so the workers themselves can be threads.
        # TLS keeps other users of a shared machine from running code through the scheduler's port.
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tls://" if self.config.tls else "tcp://",
            security=self.config.tls or None,
            host="127.0.0.1",
            scheduler_kwargs=dashboard,
            worker_dashboard_address="127.0.0.1:0",
            worker_class=_PlainWorker,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )

    def _batch_cluster(self, options: dict[str, Any], key: Key | None, dashboard: dict[str, Any]) -> Any:
        roles = [f"tls_{role}_{part}" for role in ("client", "scheduler", "worker") for part in ("key", "cert")]
        files = key and dict.fromkeys(["tls_ca_file", *roles], str(key.file))
        try:
            return jobqueue_cluster(self.config.kind)(
                security=files and Security(require_encryption=True, **files),
                scheduler_options=self.config.scheduler_options | dashboard,
                silence_logs=logging.CRITICAL,
                **options,
            )
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            if _from_bokeh(error):
                raise
            cause = error
            while isinstance(cause.__cause__, RuntimeError | OSError):
                cause = cause.__cause__
            if isinstance(cause, OSError):
                raise InputError(
                    f"{self.cluster}: the scheduler cannot start: {cause}. Check the port and host under "
                    "scheduler-options, and the log-directory. Each run needs a port of its own."
                ) from None
            raise InputError(f"{self.cluster}: dask-jobqueue cannot start with these settings: {error}") from None


def _from_bokeh(error: BaseException | None) -> str | None:
    """What went wrong, if it was in Bokeh."""
    while error:
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
        if any(module.startswith(("bokeh", "distributed.dashboard")) for module in modules):
            return " ".join(str(error).split())[:200].rstrip(".")
        error = error.__cause__ or error.__context__
    return None


@contextmanager
def _new_key(folder: Path) -> Iterator[Key]:
    """In a file that only its owner can read, for the length of the run."""
    made = Security.temporary()
    text = f"{made.tls_worker_key}{made.tls_worker_cert}"
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(tempfile.NamedTemporaryFile("w", prefix="bwdask-", suffix=".pem", dir=folder))
            print(text, file=file, flush=True)
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}. Set another log-directory.") from None
        yield Key(text, Path(file.name))


def _within_open_files(workers: int, files_each: int) -> int:
    """Raise this process's limit of open files to suit the workers. Returns how many of them it then allows."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    others = psutil.Process().num_fds() + _SPARE_FILES
    wanted = others + workers * files_each
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    if 0 <= soft < allowed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    fitting = max(1, (allowed - others) // files_each)
    if fitting < workers:
        warn(
            f"Only {fitting:,} of {workers:,} workers will be used, as this process may open only {hard:,} files. "
            f"Have the hard limit (ulimit -Hn) raised to {wanted:,}, or give each batch job more cores."
        )
    return fitting
