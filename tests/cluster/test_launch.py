import subprocess
import sys

import pytest

CODE = """
import pathlib, resource, sys
from bwdask.cluster.launch import Resources
resource.setrlimit(resource.RLIMIT_NOFILE, (64, int(sys.argv[1])))
with Resources(workers=12, dashboard_address="0").connect(pathlib.Path()) as connection:
    print(len(connection.client.run(int)))
"""


@pytest.mark.parametrize(("hard_limit", "enough"), [(1024, True), (220, False)])
def test_the_limit_of_open_files_is_raised_or_else_heeded(hard_limit, enough):
    done = subprocess.run([sys.executable, "-c", CODE, str(hard_limit)], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    workers = int(done.stdout)
    assert (workers == 12) == enough and (f"Only {workers} of 12 workers" in done.stderr) != enough


def test_a_dask_worker_and_the_help_load_neither_lal_nor_numba():
    code = "import sys, bwdask.cli, bwdask.cluster.execution; print({'lal', 'numba', 'bokeh'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
