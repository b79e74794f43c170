"""One survivor in other data: a search of its widened box, beside boxes that hold only noise, and a verdict."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tomli_w
from numpy.typing import NDArray

from bwdask.bank.templates import TEMPLATE, templates_of
from bwdask.bank.wandering import longest_segment
from bwdask.candidates.boxes import later_space
from bwdask.candidates.noise import histogram_shape
from bwdask.candidates.standard_tests import Examination, examine, fastest_wandering
from bwdask.candidates.survivors import Survivor
from bwdask.candidates.verdict import (
    DISMISSAL,
    INCONCLUSIVE,
    NOISE,
    SIGNAL,
    SIGNAL_FALSE_ALARM,
    expected_matches,
    objections,
)
from bwdask.data.band import BandData
from bwdask.data.bin_ranges import contains
from bwdask.data.dataset import DataSet
from bwdask.data.drift import data_span
from bwdask.data.loading import BarycentredSource, cut_dataset
from bwdask.errors import InputError
from bwdask.forecast.cost import estimate_cost, require_fits_memory
from bwdask.forecast.depth import sensitivity_of
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.job import Job, prepare
from bwdask.search.fields import Interval
from bwdask.search.model import Search
from bwdask.statistics.noise_law import NoiseLaw
from bwdask.toplist.tally import Tally

# The numbers in this file are choices, not tuned.
_MISMATCH = 0.1
# The number of off-source boxes, if the SFTs have room for them.
_N_OFF_SOURCE = 24
# With room for fewer boxes than this, the survivor is not tested.
_FEWEST_OFF_SOURCE = 8
# The number of trials is measured from this share of the boxes, the loudest.
_LOUDEST_SHARE = 1 / 3
# Neighbouring boxes are this many bins of 1 / (a segment's length) apart, so that their scores are independent.
_GAP_BINS = 4
# The other data is tracked if its plain search would tolerate less than this share of the wandering that the first did.
_LEAST_TOLERANCE = 0.7
# The share of its predicted power that a signal keeps, at the least, on the new bank and with another calibration.
_KEPT_SHARE = 0.9
# The survivor's true power is averaged over these many standard deviations from the measured one.
_DEVIATIONS = np.linspace(-4, 4, 81)


class OtherData(NamedTuple):
    """The `search` of the original space in other data, and that data, both `barycentred` and as a `dataset`."""

    search: Search
    barycentred: BarycentredSource
    dataset: DataSet


class Background(NamedTuple):
    """The `loudest` score of each off-source box, the `n_templates` in one box, and the noise's `scale` there."""

    loudest: NDArray
    n_templates: int
    scale: float

    def _hazard(self, law: NoiseLaw, scores: NDArray) -> NDArray:
        """Minus the log of the probability, by the law, that a box stays below each score."""
        tail = np.clip(law.tail_probability(scores / self.scale), 1e-300, 1 - 1e-12)
        n_trials = np.maximum(1, law.expected_peaks(scores / self.scale, np.array(self.n_templates)) / tail)
        return -n_trials * np.log1p(-tail)

    def false_alarm(self, law: NoiseLaw, score: float) -> float:
        """The probability that a box of noise reaches a score.

        The law gives the hazard up to a factor, the box's true number of trials. Each box's hazard at its loudest score
        is exponential with that same factor, so the ratio below has a known law whatever the factor is.

        A small box is often far quieter than the law allows, because its templates share their noise. That says nothing
        of loud scores. So only the loudest boxes count with their own hazard, and the others as no louder than those.
        """
        hazards = np.sort(self._hazard(law, self.loudest))
        n_counted = math.ceil(_LOUDEST_SHARE * hazards.size)
        ratio = self._hazard(law, np.array(score)) / np.minimum(hazards, hazards[n_counted - 1]).sum()
        return float(-np.expm1(-n_counted * np.log1p(ratio)))


def _box_job(original: Job, other: OtherData, entry: NDArray) -> Job:
    """The search of an entry's box in the other data."""
    max_fdot = original.statistic.max_fdot
    if not max_fdot and not original.search.space.width("fdot"):
        # In a longer run, a signal that the first search could find may wander out of its bin.
        tolerated = tolerated_fdot(original.dataset)
        can_track = other.dataset.longest_span <= longest_segment(tolerated)
        if can_track and tolerated_fdot(other.dataset) < _LEAST_TOLERANCE * tolerated:
            max_fdot = tolerated
    search = other.search.replace(
        space=later_space(original, entry, data_span(other.dataset), fastest_wandering(original)),
        bank={"max_mismatch": min(_MISMATCH, original.search.bank.max_mismatch), "tile_templates": None},
        wandering={"max_fdot": max_fdot, "block": None} if max_fdot else None,
    )
    job = prepare(search, replace(cut_dataset(search, other.barycentred), cleaner=other.dataset.cleaner))
    require_fits_memory(estimate_cost(job, quick=True))
    return job


def _off_source_shifts(job: Job) -> NDArray:
    """The nearest shifts (Hz) that move the box clear of itself, and keep it within the SFTs."""
    space = job.search.space
    low, high = job.reached(space.interval("freq"))
    # Tracked paths seldom go as far as they may, so two boxes can share the outer part of their reach.
    step = space.width("freq") + _GAP_BINS / job.dataset.longest_span + (high - low - space.width("freq")) / 4
    shifts = step * np.outer(np.arange(1, _N_OFF_SOURCE + 1), [1, -1]).ravel()
    moved_spaces = [space.model_copy(update={"freq": Interval(low + shift, high + shift)}) for shift in shifts]
    is_held = [contains(job.dataset.available, job.dataset.needed_bins(moved)) for moved in moved_spaces]
    if sum(is_held) < _FEWEST_OFF_SOURCE:
        raise InputError(
            f"The SFTs leave no room to measure the noise beside {space.centre('freq'):.4f} Hz. "
            f"Use SFTs that are {_FEWEST_OFF_SOURCE * step:.2g} Hz wider."
        )
    return shifts[is_held][:_N_OFF_SOURCE]


def _search_boxes(job: Job) -> tuple[BandData, NDArray, Background]:
    """Search the box and its off-source copies. Returns their data, the box's best entry, and the background."""
    shifts = np.append(0, _off_source_shifts(job))
    low, high = job.reached(job.search.space.interval("freq"))
    band = BandData(job.search, job.dataset, low + shifts.min(), high + shifts.max())
    tallies = [Tally(job.statistic, size=1) for _ in shifts]
    n_templates = 0
    for number in range(job.tiling.n_tiles):
        sheets = list(job.tiling.tile(number).sheets(job.tiling.region))
        n_templates += sum(sheet.n_templates for sheet in sheets)
        for shift, tally in zip(shifts, tallies, strict=True):
            job.statistic.search_fast(band, [replace(sheet, freq=sheet.freq + shift) for sheet in sheets], tally)

    on_source, *off_source = tallies
    histogram = np.sum([tally.histogram for tally in off_source], axis=0)
    shape = histogram_shape(histogram, job.statistic.histogram_edges, job.noise_law)
    scale = float(job.noise_law.calibrate(np.array(shape.scale), shape.width, width_is_precise=False).scale)
    loudest = np.array([tally.toplist["score"][0] for tally in off_source], float)
    return band, on_source.toplist[0], Background(loudest, n_templates, scale)


def _possible_powers(original: Job, survivor: Survivor) -> tuple[NDArray, NDArray]:
    """Powers that the survivor's signal may truly have had in its search, and their probabilities."""
    measured = sensitivity_of(original).power_from_score(float(survivor.entry["score"]) / survivor.noise_scale)
    measured = max(measured, 1.0)
    scatter = np.sqrt(8 * original.statistic.n_segments + 4 * measured)
    powers = np.maximum(measured + scatter * _DEVIATIONS, min(measured, scatter) / 2)
    # The prior is even in the log of the power, which allows for noise having helped a weak signal to be found.
    weights = np.exp(-(_DEVIATIONS**2) / 2) / powers
    return powers, weights / weights.sum()


def _decide(false_alarm: float, miss_probability: float, examination: Examination) -> tuple[str, str]:
    """The verdict, and its reason."""
    against = objections(examination)
    is_too_weak = miss_probability <= DISMISSAL
    if false_alarm <= SIGNAL_FALSE_ALARM:
        if against:
            return INCONCLUSIVE, "too loud for noise, but " + ", and ".join(against)
        return SIGNAL, "it is in the other data too" + (", though weaker than predicted" if is_too_weak else "")
    if is_too_weak:
        return NOISE, "a signal would be louder in the other data"
    return INCONCLUSIVE, "noise and a signal could both give this"


def confirm_survivor(original: Job, other: OtherData, survivor: Survivor) -> dict[str, Any]:
    """Test a survivor of the `original` search in other data. The keys are the names of the store's variables."""
    job = _box_job(original, other, survivor.entry)
    band, entry, background = _search_boxes(job)
    score = float(entry["score"])
    max_fdot = fastest_wandering(original)
    in_other = examine(job, band, templates_of(entry), background.scale, max_fdot)
    if background.loudest.max() >= score:
        in_other.failures.append("an off-source template is as loud")
    # The box's loudest score and its coherence are independent, and each probability is uniform in noise.
    loudness_probability = background.false_alarm(job.noise_law, score)
    false_alarm = expected_matches(loudness_probability, 1, in_other.coherence.false_alarm)

    original_band = survivor.band_data(original)
    in_original = examine(original, original_band, templates_of(survivor.entry), survivor.noise_scale, max_fdot)
    # The signal's power in the other data, over its power in the original data.
    gain = float(in_original.coherence.power_in(in_other.coherence.baseband.antenna.sum(axis=0)))
    powers, weights = _possible_powers(original, survivor)
    sensitivity = sensitivity_of(job)
    miss_probability = float(
        weights @ sensitivity.miss_probability(score / background.scale, _KEPT_SHARE * gain * powers)
    )
    typical_score = sensitivity.least_score(gain * float(weights @ powers), scatter=1.0, risk=0.5)

    verdict, reason = _decide(false_alarm, miss_probability, in_other)
    columns = job.statistic.stored_columns(entry)
    parameters = {name: float(columns[name]) for name in TEMPLATE if name in columns}
    return (in_other.results | parameters) | {
        "verdict": verdict,
        "reason": reason,
        "false_alarm": false_alarm,
        "score": score,
        "expected_score": background.scale * typical_score,
        "miss_probability": miss_probability,
        "noise_scale": background.scale,
        "off_source_loudest": background.loudest.max(),
        "n_templates": background.n_templates,
        "max_fdot": job.statistic.max_fdot,
        "box_search": tomli_w.dumps(job.search.to_dict()),
    }
