"""From the bands' outliers to candidates: one for each signal, and one for each artefact, whatever lies near it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.noise import NoiseModel
from bwdask.candidates.statistics import in_batches
from bwdask.candidates.step import Step
from bwdask.candidates.vetoes import Cleaned, DopplerBands, KnownLines, Scrutiny, when_cleaned
from bwdask.data.dataset import doppler_reach
from bwdask.engines.fast.points import segment_sensitivities
from bwdask.engines.values import evaluate
from bwdask.formats.tables import Line
from bwdask.job import Job
from bwdask.store.band_toplists import read_band_toplists
from bwdask.store.reading import has_group
from bwdask.toplist.clustering import cluster, signal_images
from bwdask.toplist.ranking import SUM2F

_BANDS_AT_ONCE = 500


@dataclass(frozen=True)
class Outliers:
    """The stored `entries` that reach their band's threshold on sum2F, their `bands`, rising, and which are `peaks`.

    The rest is for each band. `floors` is -inf or, in a store of format 1, the rank below which outliers were lost.
    """

    entries: NDArray
    bands: NDArray
    peaks: NDArray
    scrutinies: list[Scrutiny]
    floors: NDArray


@dataclass(frozen=True)
class Sifted:
    """The candidates, loudest first: each one's place among the outliers, and its veto.

    `artefact` marks those that the data itself speaks against. `owners` has each outlier's candidate.
    """

    outliers: Outliers
    centres: NDArray
    vetoes: list[str]
    artefact: NDArray
    owners: NDArray


def read_outliers(step: Step, noise: NoiseModel, false_alarm: float) -> Outliers:
    """The entries of the bands' toplists and peaks that are this unlikely in the whole search."""
    job, threshold = step.job, noise.level(false_alarm, whole_search=True)
    loud, has_peaks = np.flatnonzero(noise.loudest >= threshold), has_group(step.path, "peaks")
    entries, bands, peaks = [job.statistic.empty()], [np.empty(0, int)], [np.empty(0, bool)]
    floors = np.full(threshold.size, -np.inf)
    for some in (loud[first : first + _BANDS_AT_ONCE] for first in range(0, loud.size, _BANDS_AT_ONCE)):
        toplists = list(read_band_toplists(step.path, job.statistic, some))
        kept = read_band_toplists(step.path, job.statistic, some, "peaks") if has_peaks else toplists
        for band, toplist, stored in zip(some, toplists, kept, strict=True):
            if not has_peaks and len(toplist) == job.band_toplist_size and toplist[-1, SUM2F] >= threshold[band]:
                floors[band] = toplist[-1, -1]
            own = np.unique(np.concatenate([toplist, stored]), axis=0)
            entries.append(own := own[own[:, SUM2F] >= threshold[band]])
            slots = job.slots(band)
            peaks.append(own[:, -1] == slots.heights(slots.merge(own[:0], own))[slots.of(own)])
            bands.append(np.full(len(own), band))
    return Outliers(
        np.concatenate(entries), np.concatenate(bands), np.concatenate(peaks), scrutinies(job, noise, threshold), floors
    )


def examine(job: Job, band: int, templates: NDArray, scrutiny: Scrutiny) -> list[tuple[list[str], str]]:
    """For each template: why it is an artefact's, if it is, and the line behind that, if one is known."""
    data, verdicts = job.band_data(band), []
    values = [one.levelled for one in evaluate(data, job.statistic.paths, templates)]
    sensitivities = segment_sensitivities(data)
    passing = np.array([not scrutiny._replace(wary=False).reasons(own, sensitivities, Cleaned()) for own in values])
    for own, cleaned in zip(values, when_cleaned(data, job.statistic.paths, templates, passing), strict=True):
        reasons = scrutiny.reasons(own, sensitivities, cleaned)
        if any(reason.startswith(name) and name in cleaned.cause for reason in reasons for name in scrutiny.detectors):
            reasons.append(f"it is near {cleaned.cause}")
        verdicts.append((reasons, cleaned.cause if cleaned.cause in "".join(reasons) else ""))
    return verdicts


def scrutinies(job: Job, noise: NoiseModel, threshold: NDArray) -> list[Scrutiny]:
    """One for each band."""
    edges, disturbed = job.tiling.band_edges, np.append(0, np.cumsum(noise.disturbed))
    reach = 2 * edges[1:] * doppler_reach(job.search.space)
    first, stop = np.searchsorted(edges[1:], edges[:-1] - reach), np.searchsorted(edges[:-1], edges[1:] + reach)
    wary = disturbed[stop] > disturbed[first]
    return [Scrutiny(job.dataset.detectors, *one) for one in zip(threshold.tolist(), wary.tolist(), strict=True)]


class _Judge:
    """Examines outliers when asked, each once. `causes` names the line behind an artefact, where one is known."""

    def __init__(self, step: Step, outliers: Outliers) -> None:
        self._step, self._outliers = step, outliers
        self.reasons: dict[int, list[str]] = {}
        self.causes: dict[int, str] = {}

    def artefacts(self, places: NDArray) -> NDArray:
        """Which of these outliers the data speaks against."""
        outliers, new = self._outliers, [place for place in places.tolist() if place not in self.reasons]
        verdicts = in_batches(self._step, examine, outliers.bands[new], outliers.entries[new], outliers.scrutinies)
        for place, verdict in zip(new, verdicts, strict=True):
            self.reasons[place], self.causes[place] = verdict
        return np.array([bool(self.reasons[place]) for place in places.tolist()], bool)


def _one_for_each_artefact(job: Job, entries: NDArray, vetoed: NDArray, causes: dict[int, str]) -> NDArray:
    """For each vetoed outlier, the loudest that has the same cause, or none known, and can see the same frequencies."""
    doppler, leaders = DopplerBands(job.dataset, job.search.space.ref_time), np.full(vetoed.size, -1)
    low, high = np.reshape([doppler(entry) for entry in entries[vetoed]], (-1, 2)).T
    named = np.array([causes[place] for place in vetoed.tolist()], object)
    for i in np.lexsort((entries[vetoed, 0], -entries[vetoed, SUM2F])):
        if leaders[i] < 0:
            reach = (high[i] - low[i]) / 2
            near = (high >= low[i] - reach) & (low <= high[i] + reach)
            same = (named == named[i]) & (near | (named[i] not in ("", "glitches")))
            leaders[(leaders < 0) & (same | (near & (named == "")))] = vetoed[i]
    return leaders


def sift(step: Step, noise: NoiseModel, false_alarm: float, lines: Sequence[Line]) -> Sifted:
    """Cluster the outliers, and apply the vetoes. No peak joins an artefact without having been examined itself."""
    job, outliers = step.job, read_outliers(step, noise, false_alarm)
    entries, judge, level = outliers.entries, _Judge(step, outliers), noise.level(0.01)[outliers.bands]
    span = job.dataset.segments[-1].last_arrival - job.dataset.segments[0].first_arrival
    images = signal_images(job.dataset.tsft, job.dataset.taper)
    owners, free = np.arange(len(entries)), np.arange(len(entries))
    while free.size:
        owners[free] = free[cluster(job.tiling.region, span, images, entries[free], level[free])]
        centres = np.unique(owners[free])
        caught = np.isin(owners[free], centres[judge.artefacts(centres)])
        if not caught.any():
            break
        peaks = free[caught & outliers.peaks[free]]
        is_artefact = judge.artefacts(peaks)
        owners[peaks[is_artefact]] = peaks[is_artefact]
        free = np.union1d(free[~caught], peaks[~is_artefact])

    centres = np.unique(owners)
    vetoed, leaders = centres[judge.artefacts(centres)], np.arange(len(entries))
    leaders[vetoed] = _one_for_each_artefact(job, entries, vetoed, judge.causes)
    centres = np.unique(leaders[owners])
    centres = centres[np.lexsort((entries[centres, 0], -entries[centres, SUM2F]))]
    numbers, known = np.empty(len(entries), int), KnownLines(lines, job)
    numbers[centres] = np.arange(centres.size)
    vetoes = ["; ".join(filter(None, [known(entries[place]), *judge.reasons[place]])) for place in centres.tolist()]
    return Sifted(outliers, centres, vetoes, judge.artefacts(centres), numbers[leaders[owners]])
