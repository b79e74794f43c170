import shlex
import subprocess
import sys

import pytest

import bwdask
from bwdask.cluster.config import read_cluster_file
from bwdask.cluster.scripts import job_script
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


def test_the_recipe_for_no_shared_files_sends_the_environment_and_the_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipe = ROOT / "cluster_configs" / "no-shared-files.yaml"
    with pytest.raises(bwdask.InputError, match=r"no packed environment at .*pack\.sh"):
        read_cluster_file(recipe)
    (tmp_path / "bwdask-env.tar.gz").touch()
    script = job_script(read_cluster_file(recipe), tmp_path / "out.zarr")
    assert f"transfer_input_files = {tmp_path}/out.zarr.logs/KEY, {tmp_path}/bwdask-env.tar.gz" in script
    assert "encrypt_input_files = KEY" in script and sys.executable not in script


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


def test_a_misspelt_directive_to_skip_is_named(tmp_path, capfd):
    igwn = (ROOT / "cluster_configs" / "igwn.yaml").read_text()
    assert "Stream_" not in job_script(read(tmp_path, igwn), tmp_path / "out.zarr")
    with pytest.raises(bwdask.InputError, match=r"'stream_output' in job-directives-skip.*mean 'Stream_Output'"):
        job_script(read(tmp_path, igwn.replace("Stream_Output", "stream_output")), tmp_path / "out.zarr")
    script = job_script(read(tmp_path, SLURM + "    job-directives-skip: [--mem, --mme]\n"), tmp_path / "out.zarr")
    warned = capfd.readouterr().err
    assert "--mem=" not in script and "'--mme' in job-directives-skip" in warned and "--mem" not in warned


def test_dask_jobqueues_older_keys_still_count(tmp_path):
    older = "    extra: [--no-dashboard]\n    env-extra: [module load x]\ndistributed: {comm: {retry: {count: 2}}}"
    script = job_script(read(tmp_path, SLURM + older), tmp_path / "out.zarr")
    assert "--no-dashboard" in script and "module load x" in script


def test_a_setting_that_cannot_reach_the_workers_is_refused(tmp_path):
    with pytest.raises(bwdask.InputError, match="cannot be sent to workers"):
        job_script(read(tmp_path, SLURM + "distributed: {version: 2024-01-01}"), tmp_path / "out.zarr")


def test_reading_a_cluster_file_leaves_ctrl_c_alone():
    code = (
        "import signal; from bwdask.cluster.config import read_cluster_file; before = signal.getsignal(2); "
        "read_cluster_file('cluster_configs/slurm.yaml'); print(signal.getsignal(2) is before)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stdout == "True\n"
