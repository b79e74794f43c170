"""Whether the posteriors' intervals hold the true values as often as they should.

`python -m workflows.validation.estimates [PART...]`. docs/validation.md has the results.
"""

import time
from dataclasses import replace

import numpy as np

from bwdask import Search
from bwdask.candidates.estimation.sampling import estimate_survivor
from bwdask.candidates.survivors import Survivor
from bwdask.forecast.depth import sensitivity_of
from bwdask.job import Job, prepare
from bwdask.statistics.sensitivity import signal_power
from bwdask.tasks.injections import draw_signal, loudest_near
from workflows.validation.settings import Settings, run_parts
from workflows.validation.wandering import PERIOD, SQRT_SN, sco_x1

_N_SIGNALS = 100
_PARAMETERS = ("freq", "asini", "period", "tasc", "h0", "cosi", "psi")
# The signals' powers lie between these multiples of that at the threshold of a search.
_POWER_RANGE = (1.2, 10)


def _search(settings: Settings, max_fdot: float) -> Search:
    """A month of two unequal detectors with gaps. The ranges are those of the priors, so the intervals should hold."""
    search = sco_x1(
        10 if settings.quick else 30,
        (40, 40.05),
        900,
        space={"period": [PERIOD - 0.05, PERIOD + 0.05], "tasc": [1078153576, 1078153776], "n_sigma": None},
        segments={"duration": "2 d"},
        wandering={"max_fdot": max_fdot} if max_fdot else None,
    )
    simulate = search.to_dict()["data"]["simulate"] | {"sqrt_sn": {"H1": 1.2 * SQRT_SN, "L1": 0.85 * SQRT_SN}}
    return search.replace(data={"simulate": simulate})


def _ranks(job: Job, trial: int) -> tuple[list[float], bool, float]:
    """The share of each parameter's draws below a random signal's value, whether it seemed steady, and the time (s)."""
    random = np.random.default_rng([trial, 7])
    signal = draw_signal(job.search, random, 1.0)
    sensitivity = sensitivity_of(job)
    power = sensitivity.power_from_score(sensitivity.threshold()) * np.exp(random.uniform(*np.log(_POWER_RANGE)))
    unit_power = signal_power(sensitivity.antenna, np.array([signal.cosi]), np.array([signal.psi]))[0]
    signal = signal.model_copy(update={"h0": SQRT_SN * float(np.sqrt(power / unit_power))})
    job = replace(job, search=job.search.model_copy(update={"injection": (signal,)}))
    entry = loudest_near(job, job.band_data(0), signal, 0.6, job.statistic)

    began = time.process_time()
    draws = estimate_survivor(job, Survivor(entry, 0.0))
    truth = {name: getattr(signal, name) for name in _PARAMETERS}
    middle = (draws["psi"].min() + draws["psi"].max()) / 2
    truth["psi"] = middle + np.angle(np.exp(4j * (signal.psi - middle))) / 4
    ranks = [float(np.mean(draws[name] < value)) for name, value in truth.items()]
    return ranks, not draws["max_fdot"], time.process_time() - began


def _coverage(settings: Settings, name: str, max_fdot: float) -> dict[float, list[int]]:
    trials = [(trial,) for trial in range(2 if settings.quick else _N_SIGNALS)]
    ranks, is_steady, seconds = zip(
        *settings.compute(_ranks, prepare(_search(settings, max_fdot)), trials), strict=True
    )
    inside = {share: np.sum(np.abs(np.array(ranks) - 0.5) < share / 2, axis=0).tolist() for share in (0.5, 0.9)}
    print(f"{name}: {sum(is_steady)} of {len(trials)} were taken for steady. Each took {np.mean(seconds):.1f} s.")
    rows = [[f"{share:.0%}", *counts] for share, counts in inside.items()]
    settings.table(name, ["Interval", *_PARAMETERS], rows)
    return inside


def steady(settings: Settings) -> dict[float, list[int]]:
    return _coverage(settings, "steady", 0.0)


def wandering(settings: Settings) -> dict[float, list[int]]:
    return _coverage(settings, "wandering", 2e-11)


if __name__ == "__main__":
    run_parts("estimates", {"steady": steady, "wandering": wandering})
