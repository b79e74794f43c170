"""The private schedulers that `.ci/slurm.sh` and `.ci/htcondor.sh` start."""

import os
import subprocess

import yaml

from tests.helpers import ROOT

QUEUE = {"slurm": ["squeue", "-h", "-o", "%i %T"], "htcondor": ["condor_q", "-af:j", "JobStatus"]}
CANCEL = {"slurm": "scancel", "htcondor": "condor_rm"}
ELSEWHERE = {"slurm": ["--clusters", "other"], "htcondor": ["-name", "other@localhost"]}
# Only a scheduler that was started for the tests is used: never the real one of the machine they run on.
PRIVATE = {"slurm": "BWDASK_TEST_SLURM", "htcondor": "BWDASK_TEST_HTCONDOR"}


def jobs(kind, *states, place=()):
    listed = subprocess.run([*QUEUE[kind], *place], capture_output=True, text=True, check=True).stdout
    rows = [line.split() for line in listed.splitlines() if line[:1].isdigit()]
    # A job that is removed from a node which does not answer is listed for long after.
    return [job for job, state in rows if (state in states if states else state not in ("3", "COMPLETING"))]


def cluster_file(folder, kind, **changes):
    settings = yaml.safe_load((ROOT / "cluster_configs" / f"{kind}.yaml").read_text())
    settings["jobqueue"][kind] |= {
        "scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker-extra-args": ["--host", "127.0.0.1"],
        "job-script-prologue": [f"export PYTHONPATH={ROOT} HOME={os.path.expanduser('~')}"],
    } | {key.replace("_", "-"): value for key, value in changes.items()}
    (folder / "cluster.yaml").write_text(yaml.safe_dump(settings))
    return folder / "cluster.yaml"
