"""The time and memory of one candidate's follow-up in a year of data: `python -m benchmarks.follow_up`."""

import resource
import time

import numpy as np

from benchmarks.cases import print_header, print_row
from benchmarks.resources import in_new_process
from benchmarks.speed import warm_up
from bwdask.candidates.finding import FALSE_ALARM
from bwdask.candidates.stages import run_stages
from bwdask.candidates.survivors import Survivor
from bwdask.candidates.verdict import judge
from bwdask.data.loading import barycentre_source
from bwdask.forecast.depth import sensitivity_of
from bwdask.job import prepare
from bwdask.tasks.injections import draw_signal, loudest_near
from workflows.validation.wandering import DAY, SQRT_SN, sco_x1

# Each case's frequency (Hz), the length of its SFTs (s), and the wandering (Hz/s) that it tracks.
_CASES = [(200, 240, 0), (100, 400, 4e-12)]
_DURATIONS = [1 * DAY, 3 * DAY, 9 * DAY]


def _follow_up(freq: float, tsft: int, max_fdot: float, is_signal: bool) -> tuple[float, float, float, str]:
    """The CPU seconds of the stages and of the verdict, the peak memory (GB), and the verdict."""
    warm_up()
    search = sco_x1(360, (freq, freq + 0.05), tsft, wandering={"max_fdot": max_fdot} if max_fdot else None)
    job = prepare(search)
    # The signal has about the median power of those at the 90% depth.
    h0 = SQRT_SN / sensitivity_of(job).depth(0.9) if is_signal else 0.0
    signal = draw_signal(job.search, np.random.default_rng(0), h0).model_copy(update={"cosi": 0.3})
    job = prepare(job.search.replace(injection=[dict(signal)]))
    entry = loudest_near(job, job.band_data(0), job.search.injection[0], 0.6, job.statistic)
    if not is_signal:
        # The boxes of the stages are widest for an entry at the threshold.
        entry["score"] = sensitivity_of(job).threshold()
    survivor = Survivor(entry, FALSE_ALARM, off_source=(0.0, 0))
    durations = [min(duration, 6 * DAY) for duration in _DURATIONS] if max_fdot else _DURATIONS

    began = time.process_time()
    run_stages(job, barycentre_source(job.search), survivor, durations)
    stages_ended = time.process_time()
    verdict = judge(job, survivor, FALSE_ALARM)["verdict"]
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return stages_ended - began, time.process_time() - stages_ended, memory, verdict


def main() -> None:
    print_header("Search", "Candidate", "Stages (s)", "Verdict (s)", "Peak memory (GB)", "Verdict")
    for freq, tsft, max_fdot in _CASES:
        name = f"{freq} Hz" + (f", tracked at {max_fdot:g} Hz/s" if max_fdot else "")
        for is_signal in (True, False):
            stages, judging, memory, verdict = in_new_process(_follow_up, freq, tsft, max_fdot, is_signal)
            print_row(name, "signal" if is_signal else "noise", round(stages), round(judging), f"{memory:.2f}", verdict)


if __name__ == "__main__":
    main()
