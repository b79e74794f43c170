import shlex
import subprocess
import sys

import dask
import pytest

import bwdask
from bwdask.cluster import queues
from bwdask.cluster.config import read_cluster_file
from bwdask.cluster.scripts import job_script
from tests.helpers import ROOT

SLURM = (ROOT / "cluster_configs" / "slurm.yaml").read_text()


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "cluster.yaml").write_text(text, encoding, newline="\r\n")
    return read_cluster_file(tmp_path / "cluster.yaml")


@pytest.mark.parametrize(("name", "line"), [("slurm", "#SBATCH -t 12:00:00"), ("htcondor", "RequestDisk")])
def test_the_shipped_files_make_safe_job_scripts(tmp_path, name, line):
    script = job_script(read_cluster_file(ROOT / "cluster_configs" / f"{name}.yaml"), tmp_path / "out.zarr")
    assert line in script and "tls://" in script and "--dashboard-address 127.0.0.1:0" in script
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["no-shared-files", "igwn"])
def test_the_recipes_for_no_shared_files_send_the_environment_and_the_key(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    recipe = ROOT / "cluster_configs" / f"{name}.yaml"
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
    igwn = (ROOT / "cluster_configs" / "igwn.yaml").read_text().replace("environment:", "# environment:")
    assert "Stream_" not in job_script(read(tmp_path, igwn), tmp_path / "out.zarr")
    with pytest.raises(bwdask.InputError, match=r"'stream_output' in job-directives-skip.*mean 'Stream_Output'"):
        job_script(read(tmp_path, igwn.replace("Stream_Output", "stream_output")), tmp_path / "out.zarr")
    script = job_script(read(tmp_path, SLURM + "    job-directives-skip: [--mem, --mme]\n"), tmp_path / "out.zarr")
    warned = capfd.readouterr().err
    assert "--mem=" not in script and "'--mme' in job-directives-skip" in warned and "--mem" not in warned


def script_for(tmp_path, kind, keys, more=""):
    disk = "disk: 1 GB, " if kind == "htcondor" else ""
    text = f"{more}\njobqueue: {{{kind}: {{cores: 1, memory: 2 GB, {disk}{keys}}}}}"
    return job_script(read(tmp_path, text), tmp_path / "out.zarr")


@pytest.mark.filterwarnings("ignore:.*has been renamed")
@pytest.mark.parametrize(
    ("kind", "key", "value", "line"),
    [
        ("slurm", "extra", ["--resources=a=1"], "--resources=a=1"),
        ("slurm", "env-extra", ["module load x"], "\nmodule load x\n"),
        ("slurm", "job-extra", ["-C haswell"], "#SBATCH -C haswell"),
        ("slurm", "project", "ab12", "#SBATCH -A ab12"),
        ("slurm", "header-skip", ["--cpus"], "#SBATCH -n 1\n#SBATCH --mem"),
        ("htcondor", "job-extra", {"accounting_group": "my.tag"}, "accounting_group = my.tag"),
        ("pbs", "project", "ab12", "#PBS -A ab12"),
        ("lsf", "project", "ab12", '#BSUB -P "ab12"'),
        ("sge", "job-extra", ["-pe smp 1"], "#$ -pe smp 1"),
    ],
)
def test_dask_jobqueues_older_keys_count_in_the_file_and_in_the_users_settings(tmp_path, kind, key, value, line):
    assert line in script_for(tmp_path, kind, f"{key}: {value}")
    with dask.config.set({f"jobqueue.{kind}.{key}": value}):
        assert line in script_for(tmp_path, kind, "")


def test_an_old_key_and_its_new_name_both_count(tmp_path):
    script = script_for(tmp_path, "slurm", "job-extra-directives: [--qos=a], job-extra: [-C b]")
    assert "#SBATCH -C b\n#SBATCH --qos=a" in script


@pytest.mark.parametrize(
    ("kind", "walltime", "seconds", "line"),
    [
        ("slurm", "01:30", 90, "#SBATCH -t 00:01:30"),
        ("lsf", "01:30", 5400, "#BSUB -W 01:30\n"),
        ("oar", "2", 7200, "walltime=02:00:00"),
        ("pbs", "3600", 3600, "#PBS -l walltime=01:00:00"),
        ("moab", "12 h", 43200, "#PBS -l walltime=12:00:00"),
        ("sge", "48:00:00", 172800, "#$ -l h_rt=48:00:00"),
    ],
)
def test_each_batch_system_has_its_own_form_of_wall_time(tmp_path, kind, walltime, seconds, line):
    script = script_for(tmp_path, kind, f"walltime: '{walltime}'")
    assert line in script and f"BWDASK_WALLTIME={seconds}\n" in script
    assert ("printf %s KEY" in script) == (kind == "slurm"), "other systems may show a script to every user"


def test_dasks_other_sections_are_passed_on_or_named(tmp_path, capfd):
    script = script_for(tmp_path, "slurm", "", "logging: {distributed.worker: info}\narray: {chunk-size: 1MB}")
    sent = dask.config.deserialize(script.partition("DASK_INTERNAL_INHERIT_CONFIG=")[2].split()[0])
    assert sent["logging"] == {"distributed.worker": "info"} and "'array'" in capfd.readouterr().err
    with pytest.raises(bwdask.InputError, match="Did you mean 'distributed'"):
        script_for(tmp_path, "slurm", "", "distribued: {}")


def test_one_of_two_schedulers_is_chosen_by_name(tmp_path):
    with pytest.raises(bwdask.InputError, match=r"describes slurm and pbs.*cluster\.yaml:slurm or .*cluster\.yaml:pbs"):
        read(tmp_path, SLURM + "  pbs: {cores: 4, memory: 8 GB}")
    assert read_cluster_file(f"{tmp_path}/cluster.yaml:pbs").options["cores"] == 4
    with pytest.raises(bwdask.InputError, match="describes slurm and pbs"):
        read_cluster_file(f"{tmp_path}/cluster.yaml:lsf")


@pytest.mark.parametrize(
    ("reason", "hopeful"), [("PartitionNodeLimit", True), ("QOSMaxJobsPerUserLimit", True), ("InvalidQOS", False)]
)
def test_only_reasons_that_cannot_pass_end_a_waiting_job(reason, hopeful):
    assert queues._slurm_standing("PENDING", "compute", reason, "|", "(null)") == (hopeful, reason, False, "")


def test_a_setting_that_cannot_reach_the_workers_is_refused(tmp_path):
    with pytest.raises(bwdask.InputError, match="cannot be sent to workers"):
        job_script(read(tmp_path, SLURM + "distributed: {version: 2024-01-01}"), tmp_path / "out.zarr")


def test_reading_a_cluster_file_leaves_ctrl_c_alone():
    code = (
        "import signal; from bwdask.cluster.config import read_cluster_file; before = signal.getsignal(2); "
        "read_cluster_file('cluster_configs/slurm.yaml'); print(signal.getsignal(2) is before)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stdout == "True\n"
