"""How often the verdicts are right, and whether their probabilities are uniform in noise.

`python -m workflows.validation.verdicts [PART...]`. docs/validation.md has the results.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import kstest

from bwdask import Search
from bwdask.candidates.confirmation import confirm_task
from bwdask.candidates.finding import FALSE_ALARM
from bwdask.candidates.survivors import Survivor
from bwdask.candidates.verdict import INCONCLUSIVE, NOISE, SIGNAL, judge
from bwdask.data.drift import data_span
from bwdask.forecast.depth import sensitivity_of
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.job import Job, prepare
from bwdask.tasks.injections import draw_signal, loudest_near
from bwdask.tasks.tiles import search_tile
from workflows.validation.settings import Settings, run_parts
from workflows.validation.wandering import DAY, SQRT_SN, START, sco_x1

_N_TRIALS = 100
_BAND_WIDTH = 0.005
# Hz/s. A tracked search of one-day segments then has blocks of one segment.
_MAX_FDOT = 4e-11
# The other data starts this many days after the search's.
_DAYS_TO_OTHER_DATA = 200

Verdict = dict[str, Any]


def _search(settings: Settings, is_tracked: bool = False) -> Search:
    """A month of two unequal detectors with gaps. Each band is one tile, and stands for a search of its own."""
    search = sco_x1(
        12 if settings.quick else 30,
        (40, 40 + _N_TRIALS * _BAND_WIDTH),
        900,
        space={"asini": [2, 2.1 if is_tracked else 2.6]},
        bank={"tile_templates": 1e12},
        toplist={"band_width": _BAND_WIDTH, "size": 1},
        wandering={"max_fdot": _MAX_FDOT} if is_tracked else None,
    )
    simulate = search.to_dict()["data"]["simulate"] | {"sqrt_sn": {"H1": 1.2 * SQRT_SN, "L1": 0.85 * SQRT_SN}}
    return search.replace(data={"simulate": simulate})


def _trials(settings: Settings) -> list[tuple[int]]:
    return [(number,) for number in range(4 if settings.quick else _N_TRIALS)]


def _false_alarm(job: Job, entry: NDArray, n_templates: float) -> float:
    return float(-np.expm1(-job.noise_law.expected_peaks(entry["score"], np.array(n_templates))))


def _band_templates(job: Job) -> int:
    return job.tiling.cell(0, 0).count() * int(job.tiling.cells[0])


def _found_signal(job: Job, trial: int, h0: float, max_fdot: float) -> tuple[Job, Survivor]:
    """The job with a random wandering signal in its data, and the loudest template near that signal."""
    signal = draw_signal(job.search, np.random.default_rng(trial), h0)
    signal = signal.model_copy(update={"max_fdot": max_fdot, "ref_time": sum(data_span(job.dataset)) / 2})
    job = replace(job, search=job.search.model_copy(update={"injection": (signal,)}))
    entry = loudest_near(job, job.band_data(job.tiling.band_at(signal.freq)), signal, 0.6, job.statistic)
    return job, Survivor(entry, _false_alarm(job, entry, _N_TRIALS * _band_templates(job)))


def _noise_outlier(job: Job, band: int) -> Survivor:
    """The loudest template of a band of noise."""
    entry = search_tile(job, band, "fast").toplist[0]
    return Survivor(entry, _false_alarm(job, entry, _band_templates(job)))


def _other_data(job: Job) -> dict[str, Any]:
    """The tables of the same search in later data, which has other noise and the same injections."""
    tables = job.search.to_dict()
    tables["data"]["simulate"] |= {"start": START + _DAYS_TO_OTHER_DATA * DAY, "seed": 3}
    return tables


def _judge_signal(job: Job, trial: int, h0: float, max_fdot: float) -> Verdict | None:
    job, survivor = _found_signal(job, trial, h0, max_fdot)
    return judge(job, survivor, FALSE_ALARM) if survivor.false_alarm <= FALSE_ALARM else None


def _confirm_signal(job: Job, trial: int, h0: float, max_fdot: float) -> Verdict | None:
    job, survivor = _found_signal(job, trial, h0, max_fdot)
    return confirm_task(job, _other_data(job), survivor) if survivor.false_alarm <= FALSE_ALARM else None


def _judge_noise(job: Job, band: int) -> Verdict:
    survivor = _noise_outlier(job, band)
    # With its own probability as the threshold, an outlier is judged as if it had only just been selected.
    return judge(job, survivor, survivor.false_alarm) | {"search_false_alarm": survivor.false_alarm}


def _confirm_noise(job: Job, band: int) -> Verdict:
    return confirm_task(job, _other_data(job), _noise_outlier(job, band))


def _count(settings: Settings, name: str, verdicts: list[Verdict], uniform: list[str]) -> dict[str, int]:
    """Print the number of each verdict, and test the probabilities that are named in `uniform`."""
    counts = {kind: sum(verdict["verdict"] == kind for verdict in verdicts) for kind in (SIGNAL, NOISE, INCONCLUSIVE)}
    header = ["Judged", *counts]
    row: list[Any] = [len(verdicts), *counts.values()]
    for key in uniform:
        values = np.array([verdict[key] for verdict in verdicts])
        header += [f"{key} below 0.1", "Kolmogorov-Smirnov p"]
        row += [int(np.sum(values < 0.1)), f"{kstest(values, 'uniform').pvalue:.2g}"]
    print(name)
    settings.table(name, header, [row])
    return counts


def _signals(settings: Settings, name: str, task: Any, is_tracked: bool = False) -> dict[str, int]:
    """Signals at the search's 90% depth, which wander as fast as it tracks or tolerates. Only those found count."""
    job = prepare(_search(settings, is_tracked))
    threshold = float(job.noise_law.loudest(np.array(_N_TRIALS * _band_templates(job)), FALSE_ALARM))
    h0 = SQRT_SN / sensitivity_of(job).depth(0.9, threshold)
    max_fdot = job.statistic.max_fdot or tolerated_fdot(job.dataset)
    verdicts = settings.compute(task, job, [(*trial, h0, max_fdot) for trial in _trials(settings)])
    return _count(settings, name, [verdict for verdict in verdicts if verdict], [])


def _noise(settings: Settings, name: str, is_tracked: bool = False) -> dict[str, int]:
    verdicts = settings.compute(_judge_noise, prepare(_search(settings, is_tracked)), _trials(settings))
    return _count(settings, name, verdicts, ["search_false_alarm", "coherence_false_alarm"])


def signals(settings: Settings) -> dict[str, int]:
    return _signals(settings, "signals", _judge_signal)


def noise(settings: Settings) -> dict[str, int]:
    return _noise(settings, "noise")


def tracked_signals(settings: Settings) -> dict[str, int]:
    return _signals(settings, "tracked-signals", _judge_signal, is_tracked=True)


def tracked_noise(settings: Settings) -> dict[str, int]:
    return _noise(settings, "tracked-noise", is_tracked=True)


def confirm_signals(settings: Settings) -> dict[str, int]:
    return _signals(settings, "confirm-signals", _confirm_signal)


def confirm_noise(settings: Settings) -> dict[str, int]:
    verdicts = settings.compute(_confirm_noise, prepare(_search(settings)), _trials(settings))
    return _count(settings, "confirm-noise", verdicts, ["false_alarm"])


if __name__ == "__main__":
    parts = (signals, noise, tracked_signals, tracked_noise, confirm_signals, confirm_noise)
    run_parts("verdicts", {part.__name__: part for part in parts})
