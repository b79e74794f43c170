import shlex
import subprocess
import sys

import pytest

import bwdask
from bwdask.cluster.batch import job_script
from bwdask.cluster.config import read_cluster_file
from tests.helpers import ROOT

SLURM = (ROOT / "cluster_configs" / "slurm.yaml").read_text()


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "cluster.yaml").write_text(text, encoding, newline="\r\n")
    return read_cluster_file(tmp_path / "cluster.yaml")


@pytest.mark.parametrize(
    ("name", "line"), [("slurm", "#SBATCH -t 12:00:00"), ("htcondor", "RequestDisk"), ("igwn", "accounting_group")]
)
def test_the_shipped_files_make_safe_job_scripts(tmp_path, name, line):
    script = job_script(read_cluster_file(ROOT / "cluster_configs" / f"{name}.yaml"), tmp_path / "out.zarr")
    assert line in script and "tls://" in script and "--dashboard-address 127.0.0.1:0" in script
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("walltime", ['"12:00:00"', "12:00:00", "720", "0-12", "12 h"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_wall_times_and_encodings(tmp_path, walltime, encoding):
    config = read(tmp_path, SLURM.replace('"12:00:00"', walltime), encoding)
    assert (config.walltime, config.options["walltime"]) == (43200, "12:00:00")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("memory:", "memroy:", "line 6: unknown key 'memroy' for slurm. Did you mean 'memory'"),
        ("2.5 GB  #", "2  #", "line 6: found memory: 2"),
        ("cores: 1", "cores: many", "line 5: found cores"),
        ("cores: 1", "cores: 1\n    cores: 2", "repeated"),
        ("cores: 1", "", "cores is missing"),
        ("  slurm:", "  slrum:", "Did you mean 'slurm'"),
        ("jobqueue:\n", "", "'jobqueue:' section"),
    ],
)
def test_bad_cluster_files(tmp_path, old, new, message):
    with pytest.raises(bwdask.InputError, match=message):
        read(tmp_path, SLURM.replace(old, new))


def test_users_paths_stay_text_in_the_script(tmp_path):
    config = read(tmp_path, SLURM + "    local-directory: /scratch/a b; echo\n")
    script = job_script(config, tmp_path / "my run; touch x" / "out.zarr")
    assert "touch x" not in script and "/scratch/a b; echo" in shlex.split(script.splitlines()[-1])


def test_reading_a_cluster_file_leaves_ctrl_c_alone():
    code = (
        "import signal; from bwdask.cluster.config import read_cluster_file; before = signal.getsignal(2); "
        "read_cluster_file('cluster_configs/slurm.yaml'); print(signal.getsignal(2) is before)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stdout == "True\n"
