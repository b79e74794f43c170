"""How many wandering signals the follow-up dismisses, and how many outliers of noise."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.stages import grows, run_stages
from bwdask.candidates.survivors import Survivor
from bwdask.data.drift import data_span
from bwdask.data.loading import barycentre_source
from bwdask.forecast.depth import sensitivity_of
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.job import Job, prepare
from bwdask.tasks.injections import draw_signal, loudest_near
from bwdask.tasks.tiles import search_tile
from workflows.validation.settings import Settings
from workflows.validation.wandering import DAY, SQRT_SN, sco_x1

# The lengths of the segments in the search, and in the follow-up's two stages.
DURATIONS = [1 * DAY, 3 * DAY, 9 * DAY]
# The signals' amplitudes, in units of the h0 at the search's 90% depth.
STRENGTHS = (1, 1.7, 10)


def _passes(job: Job, entry: NDArray) -> bool:
    """Whether a toplist entry passes every stage of the follow-up."""
    stages = run_stages(job, barycentre_source(job.search), Survivor(entry, false_alarm=1.0), DURATIONS)
    return all(grows(stage) for stage in stages)


def _signal_passes(job: Job, trial: int, h0: float, max_fdot: float) -> bool:
    """Inject a random edge-on signal that wanders, and follow up the loudest template near it."""
    signal = draw_signal(job.search, np.random.default_rng(trial), h0)
    middle = sum(data_span(job.dataset)) / 2
    signal = signal.model_copy(update={"max_fdot": max_fdot, "ref_time": middle, "cosi": 0.0})
    job = replace(job, search=job.search.model_copy(update={"injection": (signal,)}))
    band = job.band_data(job.tiling.band_at(signal.freq))
    return _passes(job, loudest_near(job, band, signal, 0.6, job.statistic))


def _noise_passes(job: Job, tile: int) -> bool:
    """Follow up the loudest template of a tile of pure noise."""
    return _passes(job, search_tile(job, tile, "fast").toplist[0])


def follow_up(settings: Settings) -> None:
    """Count the signals of each strength that pass, and the outliers of noise, without and with tracking."""
    n_trials = 1 if settings.quick else 16
    # A tile is a whole band here, so that its loudest template is the band's.
    untracked = sco_x1(
        18 if settings.quick else 90,
        (40, 40.2),
        900,
        space={"asini": [2, 2.3]},
        bank={"tile_templates": 1e12},
        toplist={"band_width": 0.01, "size": 1},
    )
    searches = {"untracked": untracked, "tracked": untracked.replace(wandering={"max_fdot": 4e-12})}
    rows = []
    for name, search in searches.items():
        job = prepare(search)
        max_fdot = search.wandering.max_fdot if search.wandering else tolerated_fdot(job.dataset)
        h0_at_depth = SQRT_SN / sensitivity_of(job).depth(0.9)
        counts = []
        for strength in STRENGTHS:
            cases = [(trial, strength * h0_at_depth, max_fdot) for trial in range(n_trials)]
            counts.append(sum(settings.compute(_signal_passes, job, cases)))
        counts.append(sum(settings.compute(_noise_passes, job, [(tile,) for tile in range(n_trials)])))
        rows.append([name, f"{max_fdot:g}", *(f"{count} of {n_trials}" for count in counts)])
    header = ["Search", "Wandering (Hz/s)", "Passed: h0 at the depth", "× 1.7", "× 10", "Noise's loudest"]
    settings.table("follow-up", header, rows)
