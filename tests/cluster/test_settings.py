"""The user's own settings for Dask and Zarr, made for other work or simply broken."""

import os

import dask
import pytest

import bwdask
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import open_pool
from tests.helpers import command, small_search

FOR_OTHER_WORK = """
scheduler: no-such-scheduler
scheduler-address: tcp://127.0.0.1:1
temporary-directory: /no/such/folder
distributed:
  dashboard: {link: "{JUPYTERHUB_SERVICE_PREFIX}proxy/{port}/status"}
  worker: {preload: [no_such_module], lifetime: {duration: 1s}, resources: {GPU: 1}}
  scheduler: {idle-timeout: 1s, allowed-imports: [], http: {routes: [no_such_module]}}
  comm: {require-encryption: true, tls: {ca-file: /no/such/file}, compression: zstd}
  client: {security-loader: no_such_module.load}
"""


@pytest.mark.slow
def test_a_run_survives_them(tmp_path):
    files = {"dask/mine.yaml": FOR_OTHER_WORK}
    files |= {"zarr/mine.yaml": "threading: {max_workers: 0}\nasync: {concurrency: 0}"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    small_search().to_file(tmp_path / "search.toml")
    theirs = {"DASK_CONFIG": str(tmp_path / "dask"), "ZARR_CONFIG": str(tmp_path / "zarr"), "ZARR_BUFFER": "gpu"}
    done = command(
        *("run", "search.toml", "--store", "out.zarr", "--workers", 1, "--dashboard-address", 0),
        cwd=tmp_path,
        env=os.environ | theirs,
        timeout=200,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert "distributed.worker.preload" in done.stderr
    assert bwdask.open_results(tmp_path / "out.zarr").self_check == "passed"


def test_those_set_in_python_are_named_and_left_as_they_were(tmp_path, capfd):
    with dask.config.set({"distributed.worker.preload": ["no_such_module"]}):
        with open_pool(Resources(workers=1, dashboard_address="0"), tmp_path, None) as pool:
            assert dict(pool.map([[Task(0, repr, ())]])) == {0: "None"}
        assert dask.config.get("distributed.worker.preload") == ["no_such_module"]
    assert "Unused: distributed.worker.preload" in capfd.readouterr().err
