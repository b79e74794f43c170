"""From outliers to candidates: one for each signal, and one for each artefact, however many outliers it makes."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.templates import make_templates
from bwdask.candidates.disturbances import Disturbance, WhenCleaned, when_cleaned
from bwdask.candidates.evaluation import in_batches
from bwdask.candidates.known_lines import DopplerBands, KnownLines
from bwdask.candidates.noise import NoiseModel
from bwdask.candidates.outliers import Outliers, read_outliers
from bwdask.candidates.significance import ForeignSignal, Significance, judge_centres
from bwdask.candidates.step import Step
from bwdask.candidates.vetoes import BandVetoes, Veto
from bwdask.engines.fast.points import segment_sensitivities
from bwdask.formats.tables import Line
from bwdask.job import Job
from bwdask.search.fields import Interval
from bwdask.toplist.clustering import cluster, signal_images

# An outlier counts as a signal's sideband if the sideband's power plus noise can explain it. Noise is allowed to
# contribute up to the score that has this false-alarm probability in the band.
_SIDEBAND_FALSE_ALARM = 0.01
# Windows in which no law fits are joined into one unreliable range if they are closer than this (Hz): three windows.
_UNRELIABLE_GAP = 0.012
# A foreign signal's score is raised by this share, to win the tie with its own template in an overlapping search.
_TIE = 1e-5


@dataclass(frozen=True)
class Sifted:
    """The candidates, loudest first.

    Attributes
    ----------
    outliers
        All the outliers.
    centres
        For each candidate, the index of its loudest outlier.
    vetoes
        For each candidate, the messages of the vetoes that it fails; empty if it survives.
    is_artefact
        For each candidate, whether the data itself speaks against it. A known line alone does not count.
    owners
        For each outlier, the number of its candidate, or -1 if its cluster is not significant in the local noise,
        or belongs to a foreign signal.
    significance
        For each centre that passed the vetoes and was compared with its local noise, the result, by outlier index.
    unreliable
        The ranges of frequency (Hz) in which no law fits the noise. Each is one artefact.
    """

    outliers: Outliers
    centres: NDArray
    vetoes: list[str]
    is_artefact: NDArray
    owners: NDArray
    significance: dict[int, Significance]
    unreliable: list[Interval]

    @property
    def in_artefact(self) -> NDArray:
        """For each outlier, whether it belongs to an artefact."""
        return np.isin(self.owners, np.flatnonzero(self.is_artefact))


def apply_vetoes(job: Job, band: int, templates: NDArray, band_vetoes: BandVetoes) -> list[list[Veto]]:
    """A task: the vetoes that each of a band's templates fails."""
    data = job.band_data(band)
    all_values = [evaluation.levelled for evaluation in job.statistic.evaluate(data, templates)]
    sensitivities = segment_sensitivities(data)

    # The score in cleaned data takes time, so it is computed only for templates that pass the quick vetoes.
    quick_vetoes = band_vetoes._replace(near_disturbance=False)
    passes = np.array([not quick_vetoes.failed(values, sensitivities, WhenCleaned()) for values in all_values])

    results = []
    for values, cleaned in zip(all_values, when_cleaned(data, job.statistic, templates, passes), strict=True):
        vetoes = band_vetoes.failed(values, sensitivities, cleaned)
        cause = cleaned.cause
        if cause and cause.is_line and any(veto.detector == cause.detector for veto in vetoes):
            vetoes.append(Veto(f"it is near {cause}", cause=cause))
        results.append(vetoes)
    return results


class _VetoCache:
    """Applies the vetoes to outliers when asked, and to each only once. An outlier is given by its index."""

    def __init__(self, step: Step, outliers: Outliers) -> None:
        self._step = step
        self._outliers = outliers
        self.failed: dict[int, list[Veto]] = {}

    def are_artefacts(self, indices: NDArray) -> NDArray:
        """Whether each of these outliers fails a veto."""
        outliers = self._outliers
        new = [index for index in indices.tolist() if index not in self.failed]
        results = in_batches(self._step, apply_vetoes, outliers.bands[new], outliers.entries[new], outliers.band_vetoes)
        for index, vetoes in zip(new, results, strict=True):
            self.failed[index] = [Veto.from_json(veto) for veto in vetoes]
        return np.array([bool(self.failed[index]) for index in indices.tolist()], bool)

    def cause(self, index: int) -> Disturbance | None:
        """The line or the glitches behind an artefact, if a veto names them."""
        return next((veto.cause for veto in self.failed[index] if veto.cause), None)


def _foreign_entries(job: Job, foreign: Sequence[ForeignSignal]) -> NDArray:
    """The entries that this search would have for the signals of the campaign's other searches."""
    entries = np.zeros(len(foreign), job.statistic.dtype)
    for entry, (found, power) in zip(entries, foreign, strict=True):
        freq = np.mean(found.track) + found.fdot * ((job.search.space.ref_time or 0) - np.mean(found.times))
        template = make_templates(freq=freq, fdot=found.fdot, **asdict(found.orbit))
        for name in template.dtype.names or ():
            entry[name] = template[name]
        entry["score"] = job.noise_law.score_at(0.5) + power
    return entries


def _cluster_around_artefacts(
    job: Job, outliers: Outliers, noise: NoiseModel, vetoes: _VetoCache, foreign: Sequence[ForeignSignal]
) -> NDArray:
    """For each outlier, find the index of its cluster's centre, or -1 if a foreign signal explains it.

    A peak is merged into an artefact only if the peak also fails a veto. A peak that passes is clustered again.
    This keeps a signal beside a line from being absorbed by it.
    """
    span = job.dataset.segments[-1].last_arrival - job.dataset.segments[0].first_arrival
    images = signal_images(job.dataset.tsft, job.dataset.taper)
    noise_levels = noise.level(_SIDEBAND_FALSE_ALARM)[outliers.bands]
    owners = np.arange(len(outliers.entries))
    if foreign:
        together = np.concatenate([_foreign_entries(job, foreign), outliers.entries])
        together["score"][: len(foreign)] *= 1 + _TIE
        clusters = cluster(job.tiling.region, span, images, together, np.append(np.zeros(len(foreign)), noise_levels))
        owners[clusters[len(foreign) :] < len(foreign)] = -1
    unsettled = np.flatnonzero(owners >= 0)
    while unsettled.size:
        clusters = cluster(job.tiling.region, span, images, outliers.entries[unsettled], noise_levels[unsettled])
        owners[unsettled] = unsettled[clusters]
        centres = np.unique(owners[unsettled])
        in_artefact = np.isin(owners[unsettled], centres[vetoes.are_artefacts(centres)])
        if not in_artefact.any():
            break
        peaks = unsettled[in_artefact & outliers.is_peak[unsettled]]
        fails = vetoes.are_artefacts(peaks)
        owners[peaks[fails]] = peaks[fails]
        unsettled = np.union1d(unsettled[~in_artefact], peaks[~fails])
    return owners


def _merge_artefacts(job: Job, entries: NDArray, causes: list[Disturbance | None]) -> NDArray:
    """For each vetoed entry, find the index of the loudest entry that belongs to the same artefact.

    `causes` has the line or the glitches that each entry's vetoes name, or None. Entries with the same line are one
    artefact, wherever they lie. An entry with glitches, or with no cause, joins a louder entry only if their Doppler
    bands are close.
    """
    doppler_band = DopplerBands(job.dataset, job.search.space.ref_time)
    lows, highs = np.reshape([doppler_band(entry) for entry in entries], (-1, 2)).T
    has_no_cause = np.array([cause is None for cause in causes], bool)
    leaders = np.full(len(entries), -1)
    for index in _loudest_first(entries):
        if leaders[index] >= 0:
            continue
        cause = causes[index]
        reach = (highs[index] - lows[index]) / 2
        is_near = (highs >= lows[index] - reach) & (lows <= highs[index] + reach)
        has_same_cause = np.array([other == cause for other in causes])
        belongs = is_near & (has_same_cause | has_no_cause)
        if cause and cause.is_line:
            belongs |= has_same_cause
        leaders[belongs & (leaders < 0)] = index
    return leaders


def _loudest_first(entries: NDArray) -> NDArray:
    """The indices that sort entries by falling score. Ties go to the lowest frequency."""
    return np.lexsort((entries["freq"], -entries["score"]))


def _unreliable_ranges(significance: dict[int, Significance]) -> dict[Interval, list[int]]:
    """The ranges in which no law fits the noise, each with the centres that were judged in it, loudest first."""
    unreliable = [index for index, judged in significance.items() if not judged.is_reliable]
    groups: list[list[int]] = []
    reached = -np.inf
    for index in sorted(unreliable, key=lambda index: significance[index].off_source.low):
        window = significance[index].off_source
        if window.low > reached + _UNRELIABLE_GAP:
            groups.append([])
        groups[-1].append(index)
        reached = max(reached, window.high)

    ranges = {}
    for group in groups:
        windows = [significance[index].off_source for index in group]
        span = Interval(min(window.low for window in windows), max(window.high for window in windows))
        ranges[span] = sorted(group, key=lambda index: -significance[index].score)
    return ranges


def sift(
    step: Step, noise: NoiseModel, false_alarm: float, lines: Sequence[Line], foreign: Sequence[ForeignSignal] = ()
) -> Sifted:
    """Cluster the outliers, apply the vetoes and the known `lines`, and keep what is less likely than `false_alarm`."""
    job = step.job
    outliers = read_outliers(step.path, job, noise, false_alarm)
    entries = outliers.entries
    vetoes = _VetoCache(step, outliers)
    owners = _cluster_around_artefacts(job, outliers, noise, vetoes, foreign)

    centres = np.unique(owners[owners >= 0])
    fails_a_veto = vetoes.are_artefacts(centres)
    vetoed = centres[fails_a_veto]
    # The extra last element, here and below, keeps an owner of -1 as it is.
    merged_into = np.append(np.arange(len(entries)), -1)
    merged_into[vetoed] = vetoed[_merge_artefacts(job, entries[vetoed], [vetoes.cause(index) for index in vetoed])]
    owners = merged_into[owners]

    passing = centres[~fails_a_veto]
    judged = judge_centres(step, noise, outliers, passing[_loudest_first(entries[passing])], false_alarm, foreign)
    for index, owner in judged.merged_into.items():
        owners[owners == index] = owner
    unreliable = _unreliable_ranges(judged.significance)
    for (low, high), members in unreliable.items():
        owners[np.isin(owners, members)] = members[0]
        vetoes.failed[members[0]] = [Veto(f"unreliable: no law fits the noise from {low:.4f} to {high:.4f} Hz")]

    explained_by_noise = [
        index
        for index, result in judged.significance.items()
        if result.is_reliable and result.false_alarm > false_alarm
    ]
    centres = np.setdiff1d(owners, np.array([-1, *explained_by_noise]))
    centres = centres[_loudest_first(entries[centres])]
    candidate_numbers = np.full(len(entries) + 1, -1)
    candidate_numbers[centres] = np.arange(centres.size)

    known_line = KnownLines(lines, job)
    messages = []
    for index in centres.tolist():
        reasons = [known_line(entries[index]), *(veto.message for veto in vetoes.failed[index])]
        messages.append("; ".join(reason for reason in reasons if reason))
    is_artefact = vetoes.are_artefacts(centres)
    return Sifted(
        outliers, centres, messages, is_artefact, candidate_numbers[owners], judged.significance, list(unreliable)
    )
