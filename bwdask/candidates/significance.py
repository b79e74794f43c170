"""Judges each cluster that passes the vetoes against its local noise: the noise around its own frequency.

A cluster is represented by its *centre*, its loudest outlier. The clusters are taken from the loudest down. A
significant cluster is subtracted from the data as a signal before its neighbours are judged. Otherwise its sidebands
could make a neighbour significant, and its power could raise the noise that is measured for that neighbour.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.templates import templates_of
from bwdask.candidates.local_law import local_law
from bwdask.candidates.noise import NoiseModel
from bwdask.candidates.off_source import OffSource, measure_off_source
from bwdask.candidates.outliers import Outliers
from bwdask.candidates.step import Step
from bwdask.cluster.backlog import Task
from bwdask.data.dataset import doppler_reach
from bwdask.data.subtraction import FoundSignal
from bwdask.job import Job
from bwdask.search.fields import Interval

# A cluster is part of a louder signal if it keeps less than this share of its power once that signal is subtracted.
_LEAST_KEPT_SHARE = 0.5
# A centre with this many times the power of the loudest off-source template is judged even if no law fits the noise.
# What subtraction leaves of a very loud signal can spoil the fit. A line cannot pass this way, since it is at most a
# few times louder in one template than in the others.
_OVERWHELMING = 10
# A signal has weak copies at multiples of 1 / tsft from it (see `signal_images`). So two signals can affect each other
# up to this many SFT bins beyond their Doppler bands.
_IMAGE_BINS = 12


class ForeignSignal(NamedTuple):
    """A survivor of another search of the same campaign, and its score above the median of that search's noise."""

    found: FoundSignal
    power: float

    @classmethod
    def all_in(cls, candidates_attrs: Mapping[str, Any]) -> list[Self]:
        stored = json.loads(candidates_attrs.get("foreign_signals", "[]"))
        return [cls(FoundSignal.from_json(found), power) for found, power in stored]


class Significance(NamedTuple):
    """How one cluster's centre compares with the noise about it.

    Attributes
    ----------
    false_alarm, band_false_alarm
        The probability that noise like this gives as loud a template in the whole search, and in the band.
    score
        Its score once the louder signals beside it are subtracted.
    scale
        The scale of the local noise, as in `NoiseModel`.
    off_source
        What the off-source templates scored.
    is_reliable
        False if no law fits that noise. Both probabilities are then 1.
    """

    false_alarm: float
    band_false_alarm: float
    score: float
    scale: float
    off_source: OffSource
    is_reliable: bool


@dataclass
class Judged:
    """What became of the centres, each of which is given by its index among the outliers.

    `significance` has the result for each centre that was judged. Every other centre is part of a louder centre's
    cluster, and `merged_into` has that louder centre, or -1 for a foreign signal.
    """

    significance: dict[int, Significance] = field(default_factory=dict)
    merged_into: dict[int, int] = field(default_factory=dict)


def examine_centre(
    job: Job, band: int, template: NDArray, least_score: float, louder: list[FoundSignal]
) -> tuple[float, FoundSignal | None, OffSource | None]:
    """A task: subtract the `louder` signals from the data, and then examine a centre's template.

    Returns the template's remaining score, the template as a signal that can be subtracted in its turn, and the
    measurement of its local noise. The last two are None if the subtraction leaves a score below `least_score`.
    """
    data = replace(job.band_data(band), subtracted=tuple(louder))
    (evaluation,) = job.statistic.evaluate(data, template[None])
    score = float(evaluation.scores[0])
    if louder and score < least_score:
        return score, None, None
    times = [job.dataset.epoch + segment.mean_arrival for segment in job.dataset.segments]
    signal = FoundSignal.of(template, times, evaluation.track)
    without_it = replace(data, subtracted=(*louder, signal))
    return score, signal, measure_off_source(job, band, without_it, template)


def are_neighbours(job: Job, freq: float, other_freq: NDArray) -> NDArray:
    """Whether signals at each of the other frequencies (Hz) can lend power to a template at `freq`."""
    passed_through = job.reached(Interval(freq, freq))
    drift = passed_through.high - passed_through.low
    reach = 2 * freq * doppler_reach(job.search.space) + drift + _IMAGE_BINS / job.dataset.tsft
    return np.abs(other_freq - freq) < reach


def louder_foreign(job: Job, entry: NDArray, foreign: Sequence[ForeignSignal]) -> list[FoundSignal]:
    """The foreign signals beside an entry that are at least as loud as it."""
    power = entry["score"] - job.noise_law.score_at(0.5)
    near = [
        signal for signal in foreign if are_neighbours(job, float(entry["freq"]), np.array(signal.found.track)).any()
    ]
    return [signal.found for signal in near if signal.power >= power]


class _Judge:
    """Works through the centres in rounds. Each round takes every centre that has no louder neighbour waiting."""

    def __init__(
        self, step: Step, noise: NoiseModel, outliers: Outliers, false_alarm: float, foreign: Sequence[ForeignSignal]
    ) -> None:
        self._step = step
        self._foreign = foreign
        self._noise = noise
        self._outliers = outliers
        self._false_alarm = false_alarm
        self._freq = outliers.entries["freq"]
        self._scores = outliers.entries["score"]
        self._signals: dict[int, FoundSignal] = {}
        self.judged = Judged()

    def _are_neighbours(self, centre: int, others: list[int]) -> NDArray:
        return are_neighbours(self._step.job, self._freq[centre], self._freq[others])

    def _louder_signals(self, centre: int) -> list[int]:
        signals = list(self._signals)
        return [
            signal for signal, is_near in zip(signals, self._are_neighbours(centre, signals), strict=True) if is_near
        ]

    def _to_subtract(self, centre: int) -> list[FoundSignal]:
        foreign = louder_foreign(self._step.job, self._outliers.entries[centre], self._foreign)
        return foreign + [self._signals[signal] for signal in self._louder_signals(centre)]

    def _task(self, centre: int) -> Task:
        band = int(self._outliers.bands[centre])
        noise_mean = self._step.job.statistic.noise_mean
        least_score = noise_mean + _LEAST_KEPT_SHARE * float(self._scores[centre] - noise_mean)
        louder = self._to_subtract(centre)
        return Task(centre, examine_centre, (band, templates_of(self._outliers.entries[centre]), least_score, louder))

    def _significance(self, centre: int, score: float, off_source: OffSource) -> Significance:
        band = int(self._outliers.bands[centre])
        law = local_law(self._noise, band, off_source)
        noise_mean = law.scale * self._step.job.statistic.noise_mean
        is_overwhelming = score - noise_mean > _OVERWHELMING * (off_source.loudest - noise_mean)
        if not (law.fits or is_overwhelming):
            return Significance(1.0, 1.0, score, law.scale, off_source, is_reliable=False)
        local = self._noise.with_correction(band, law.scale, law.width)
        in_search = float(local.false_alarm(np.array(score), band, whole_search=True))
        in_band = float(local.false_alarm(np.array(score), band))
        return Significance(in_search, in_band, score, law.scale, off_source, is_reliable=True)

    def _settle(self, centre: int, result: list, pending: list[int]) -> None:
        """Take in the result of a centre's task."""
        score, signal, off_source = result
        if signal is None:
            self.judged.merged_into[centre] = next(iter(self._louder_signals(centre)), -1)
            return
        # If nothing was subtracted, use the search's stored score and not the recomputed score: the law describes it.
        if not self._to_subtract(centre):
            score = self._scores[centre]
        significance = self._significance(centre, score, OffSource(*off_source))
        self.judged.significance[centre] = significance
        if significance.false_alarm <= self._false_alarm:
            self._signals[centre] = FoundSignal.from_json(signal)
            return
        # The weaker centres in the same window have the same noise, and can do no better.
        for other in pending:
            if other != centre and significance.off_source.low <= self._freq[other] <= significance.off_source.high:
                self.judged.merged_into[other] = centre

    def work_through(self, centres: list[int]) -> None:
        """Judge centres, which come loudest first."""
        pending = centres
        while pending:
            leaders = [
                centre for rank, centre in enumerate(pending) if not self._are_neighbours(centre, pending[:rank]).any()
            ]
            results = self._step.compute([[self._task(centre)] for centre in leaders], "noise measurements")
            for centre in leaders:
                self._settle(centre, results[centre], pending)
            settled = self.judged.significance.keys() | self.judged.merged_into.keys()
            pending = [centre for centre in pending if centre not in settled]


def judge_centres(
    step: Step,
    noise: NoiseModel,
    outliers: Outliers,
    centres: NDArray,
    false_alarm: float,
    foreign: Sequence[ForeignSignal],
) -> Judged:
    """Judge the centres that passed the vetoes, which must come loudest first.

    A centre is significant if its false-alarm probability in the whole search is at most `false_alarm`.
    """
    judge = _Judge(step, noise, outliers, false_alarm, foreign)
    judge.work_through(centres.tolist())
    return judge.judged
