"""How much time a worker's batch job has left. The job script sets the two variables."""

import os
import re
import time
from contextlib import suppress
from pathlib import Path

START_VARIABLE = "BWDASK_JOB_START"
WALLTIME_VARIABLE = "BWDASK_WALLTIME"


def is_batch_job() -> bool:
    """Whether this process belongs to a job that bwdask submitted."""
    return START_VARIABLE in os.environ


def _job_start() -> float:
    """In Unix time. The batch system may have begun to count before the script ran, as while it copied files."""
    starts = [os.environ.get(name, "") for name in (START_VARIABLE, "SLURM_JOB_START_TIME")]
    with suppress(OSError, KeyError):
        job_ad = Path(os.environ["_CONDOR_JOB_AD"]).read_text(errors="replace")
        starts += re.findall(r"(?m)^JobCurrentStartDate = (\d+)$", job_ad)
    return min((int(start) for start in starts if start.isdecimal()), default=time.time())


def has_time_for(longest_task: float) -> bool:
    """Whether a task half as long again as the longest so far, in seconds, would fit. A first task is always tried."""
    if not (longest_task and WALLTIME_VARIABLE in os.environ):
        return True
    walltime = float(os.environ[WALLTIME_VARIABLE])
    # The margin for leaving is a choice: a tenth of the wall time, up to two minutes.
    deadline = _job_start() + walltime - min(120, walltime / 10)
    return time.time() + 1.5 * longest_task < deadline
