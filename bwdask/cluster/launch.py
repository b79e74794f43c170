"""Where the work runs: the user's own client, this machine, or a batch cluster."""

import logging
import os
import resource
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from bwdask.cluster.batch import BatchJobs, require_scheduler
from bwdask.cluster.config import ClusterConfig, read_cluster_file
from bwdask.cluster.insides import job_maker, jobqueue_cluster
from bwdask.cluster.plugins import LeaveInTime
from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.cluster.scripts import job_options, log_folder
from bwdask.console import say, warn
from bwdask.errors import InputError, require_count

_SETTINGS = {"distributed.worker.profile.enabled": False, "distributed.admin.low-level-log-length": 1000}
# The driver's open files, with room to spare: it holds three for a job, and about ten for a local worker.
_FILES_A_JOB, _FILES_A_LOCAL_WORKER, _SPARE_FILES = 4, 12, 128


@dataclass(frozen=True)
class Connection:
    client: Client
    jobs: BatchJobs | None = None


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
        affordable = max(1, int(psutil.virtual_memory().total // WORKER_MEMORY))
        return self.workers or self.config.options.get("cores") or min(CPU_COUNT, affordable)

    @contextmanager
    def connect(self, store: Path) -> Iterator[Connection]:
        """Start the cluster if need be, and take it down again, with all its jobs, on the way out."""
        if self.client is not None:
            yield Connection(self.client)
            return
        with ExitStack() as stack:
            stack.enter_context(dask.config.set(_SETTINGS | self.config.settings))
            if self.local_workers:
                count = _within_open_files(self.local_workers, _FILES_A_LOCAL_WORKER)
                cluster = stack.enter_context(self._local_cluster(count))
                yield Connection(stack.enter_context(Client(cluster, set_as_default=False)))
                return
            count, logs = _within_open_files(self.workers or 1, _FILES_A_JOB), log_folder(self.config, store)
            cluster = stack.enter_context(self._batch_cluster(logs))
            client = stack.enter_context(Client(cluster, set_as_default=False))
            if self.config.walltime:
                client.register_plugin(LeaveInTime(self.config.walltime))
            jobs = BatchJobs(job_maker(cluster), self.config, count, logs)
            stack.callback(jobs.close)
            say(f"Up to {count} {self.config.kind} job(s); their logs are in {logs}")
            yield Connection(client, jobs)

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

    def _local_cluster(self, workers: int) -> LocalCluster:
        # The computing happens in each worker's sandbox process, so the workers themselves can be threads.
        # TLS keeps other users of a shared machine from running code through the scheduler's port.
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tls://" if self.config.tls else "tcp://",
            security=self.config.tls or None,
            host="127.0.0.1",
            dashboard_address=self._dashboard(),
            worker_dashboard_address="127.0.0.1:0",
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )

    def _batch_cluster(self, logs: Path) -> Any:
        config, options = self.config, job_options(self.config, logs)
        logs.mkdir(parents=True, exist_ok=True)
        try:
            return jobqueue_cluster(config.kind)(
                security=config.tls or None,
                shared_temp_directory=os.path.abspath(config.options.get("shared_temp_directory", logs)),
                scheduler_options=config.scheduler_options | {"dashboard_address": self._dashboard()},
                silence_logs=logging.CRITICAL,
                **options,
            )
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{self.cluster}: dask-jobqueue cannot start with these settings: {error}") from None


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
