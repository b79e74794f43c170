"""What a run has found so far, in a fixed amount of memory: distinct candidates, peaks, and the level of the noise."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.job import Job
from bwdask.store.band_toplists import read_band_histograms, read_band_peaks
from bwdask.store.writer import StoreWriter
from bwdask.toplist.clustering import cluster, signal_images
from bwdask.toplist.ranking import best

# A candidate stands out if noise would match it with a lower probability than this.
STANDS_OUT = 0.01

# These sizes are choices that bound the driver's time and memory.
# More candidates are kept than shown, since a louder entry may yet explain several of them.
_KEPT_CANDIDATES = 30
_MOST_UNCLUSTERED = 4000
_CLUSTERED_AT_ONCE = 400
_FREQUENCY_STEPS = 640
_RECALLED_BANDS = 160
# Noise may help a signal's sideband up to the score that has this false-alarm probability in a cell.
_SIDEBAND_FALSE_ALARM = 1e-3
# As in candidates/noise.py. The range allows for the running median's bias (docs/method.md). More is a disturbance,
# which should stand out. With fewer independent values, the histogram says less than the law does.
_USUAL_SCALE = (0.97, 1.05)
_ENOUGH_FOR_SCALE = 2000
# A signal has images at multiples of 1 / tsft. Beyond the second, each holds under 0.2% of its power.
_STRONG_IMAGES = 2


class Candidate(NamedTuple):
    """A row of the live table: a toplist `entry`, and the number of weaker candidates that it stands for."""

    entry: NDArray
    false_alarm: float
    n_folded: int = 0


class Findings:
    """Takes in the tiles' peaks as they come, and keeps the best entry of each of the loudest clusters."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._images = signal_images(job.dataset.tsft, job.dataset.taper)
        self._span = job.dataset.segments[-1].end - job.dataset.segments[0].start
        n_cell_templates = job.tiling.cell(job.tiling.n_bands - 1, 0).count()
        self._sideband_noise = float(job.noise_law.loudest(np.array(n_cell_templates), _SIDEBAND_FALSE_ALARM))
        self._histogram = np.zeros(job.statistic.histogram_edges.size - 1)

        # Each cluster has a leader, of the best rank, and a centre, of the highest score. Only the centre explains
        # the other entries. The two differ if the rank is not the score.
        self._leaders = job.statistic.empty()
        self._centres = job.statistic.empty()
        self._unclustered: list[NDArray] = []
        self._n_unclustered = 0
        # An entry of this rank or less cannot become a leader.
        self._floor = -np.inf

        self._step_peaks = np.zeros(_FREQUENCY_STEPS, job.statistic.dtype)
        self._step_peaks["score"] = -np.inf

    def recall(self, writer: StoreWriter, tile_scores: NDArray) -> None:
        """Take in the loudest bands of a store that is resumed, given each tile's highest score."""
        band_scores = np.fmax.reduceat(tile_scores, self._job.tiling.first_tiles[:-1])
        n_bands = min(_RECALLED_BANDS, np.isfinite(band_scores).sum())
        if not n_bands:
            return
        bands = np.sort(np.argsort(-band_scores)[:n_bands])
        histograms = read_band_histograms(writer.path, bands)
        self.add(writer.toplist[:_CLUSTERED_AT_ONCE], histograms.sum(axis=0))
        for entries in read_band_peaks(writer.path, self._job.statistic, bands):
            self.add(entries, histogram=0)

    def add(self, entries: NDArray, histogram: NDArray | int) -> None:
        """Take in some toplist entries, and the histogram of the scores among which they were found."""
        self._histogram += histogram
        self._keep_step_peaks(entries)
        contenders = entries[entries["rank"] > self._floor]
        if len(contenders):
            self._unclustered.append(contenders)
            self._n_unclustered += len(contenders)
        if self._n_unclustered > _MOST_UNCLUSTERED:
            self.leaders()

    @property
    def peaks(self) -> NDArray:
        """The entry of the highest score in each of many equal steps of frequency."""
        return self._step_peaks[np.isfinite(self._step_peaks["score"])]

    def leaders(self) -> NDArray:
        """The best entry of each cluster, best first."""
        entries = np.concatenate([self._job.statistic.empty(), *self._unclustered])
        self._unclustered = []
        self._n_unclustered = 0
        old_floor = self._floor
        self._cluster(entries)
        if self._floor < old_floor:
            # A loud signal has absorbed its sidebands, which had crowded out weaker candidates. Those get back in.
            self._cluster(self.peaks)
        return self._leaders

    def candidates(self, n_templates: int, band_is_unfinished: NDArray) -> list[Candidate]:
        """The leaders, among `n_templates` searched so far, with one row for what may be one signal.

        A signal's sidebands often come before the tile that holds the signal itself, and until then nothing joins
        them. So beside an unfinished band, a candidate that stands out also stands for the weaker ones near it.
        """
        leaders = self.leaders()
        false_alarms = self.false_alarm(leaders["score"], n_templates)
        reach = self._sideband_reach(leaders["freq"])
        edges = self._job.tiling.band_edges
        first_bands = np.searchsorted(edges[1:], leaders["freq"] - reach)
        stop_bands = np.searchsorted(edges[:-1], leaders["freq"] + reach)
        n_unfinished_below = np.append(0, np.cumsum(band_is_unfinished))
        is_unsettled = n_unfinished_below[stop_bands] > n_unfinished_below[first_bands]

        candidates = []
        is_shown = np.zeros(len(leaders), bool)
        for index, entry in enumerate(leaders):
            if is_shown[index]:
                continue
            is_shown[index] = True
            is_folded = np.zeros(len(leaders), bool)
            if is_unsettled[index] and false_alarms[index] < STANDS_OUT:
                # The two may lie on opposite sides of the signal.
                is_near = np.abs(leaders["freq"] - entry["freq"]) <= 2 * reach[index]
                is_folded = is_near & is_unsettled & ~is_shown
            is_shown |= is_folded
            candidates.append(Candidate(entry, float(false_alarms[index]), int(is_folded.sum())))
        return candidates

    @property
    def noise_scale(self) -> float:
        """The scores so far, over those of Gaussian noise of a known level."""
        law = self._job.noise_law
        n_templates = self._histogram.sum()
        if law.n_independent(n_templates) < _ENOUGH_FOR_SCALE:
            return 1.0
        n_below_edges = np.append(0, np.cumsum(self._histogram))
        measured = np.interp(law.reference_quantile * n_templates, n_below_edges, self._job.statistic.histogram_edges)
        return float(np.clip(measured / law.score_at(1 - law.reference_quantile), *_USUAL_SCALE))

    def noise(self, n_templates: NDArray, false_alarm: float) -> NDArray:
        """The score that the loudest of `n_templates` exceeds in noise with this probability. NaN for no templates."""
        level = self.noise_scale * self._job.noise_law.loudest(n_templates, false_alarm)
        return np.where(n_templates > 0, level, np.nan)

    def false_alarm(self, scores: NDArray, n_templates: int) -> NDArray:
        """The probability that noise reaches each score, in any of `n_templates`."""
        mean_peaks = self._job.noise_law.expected_peaks(scores / self.noise_scale, np.array(float(n_templates)))
        return -np.expm1(-mean_peaks)

    def _keep_step_peaks(self, entries: NDArray) -> None:
        low, high = self._job.search.space.interval("freq")
        shares = (entries["freq"] - low) / (high - low) if high > low else np.zeros(len(entries))
        steps = np.clip(shares * _FREQUENCY_STEPS, 0, _FREQUENCY_STEPS - 1).astype(int)
        scores = self._step_peaks["score"].copy()
        np.fmax.at(scores, steps, entries["score"])
        is_step_peak = entries["score"] == scores[steps]
        self._step_peaks[steps[is_step_peak]] = entries[is_step_peak]

    def _cluster(self, entries: NDArray) -> None:
        """Cluster new entries with the leaders. The best go first, so that most noise falls below the floor unseen."""
        entries = best(entries, len(entries))
        while True:
            entries = entries[entries["rank"] > self._floor]
            if not len(entries):
                return
            self._cluster_batch(entries[:_CLUSTERED_AT_ONCE])
            entries = entries[_CLUSTERED_AT_ONCE:]

    def _cluster_batch(self, batch: NDArray) -> None:
        entries = np.concatenate([self._leaders, self._centres, batch])
        entries = best(entries, len(entries))
        noise_levels = np.full(len(entries), self._sideband_noise * self.noise_scale)
        centres = cluster(self._job.tiling.region, self._span, self._images, entries, noise_levels)
        _, first_members = np.unique(centres, return_index=True)
        leaders = np.sort(first_members)[:_KEPT_CANDIDATES]
        self._leaders = entries[leaders]
        self._centres = entries[centres[leaders]]
        self._floor = self._leaders["rank"][-1] if len(leaders) == _KEPT_CANDIDATES else -np.inf

    def _sideband_reach(self, freq: NDArray) -> NDArray:
        """How far (Hz) from a signal at each frequency the search's other templates can catch its power."""
        space = self._job.search.space
        asini = space.interval("asini").high
        period = space.interval("period").low
        # The most by which two searched orbits differ: in their time of ascension (s), and then in their delay (s).
        timing = space.width("tasc") + space.width("period") * self._span / period
        shape = 2 * np.pi * timing / period + space.width("kappa") + space.width("eta")
        delay = min(2 * asini, space.width("asini") + asini * shape)
        # A phase that is modulated by z radians has about z sidebands on each side, 1 / period apart.
        n_sidebands = 2 * np.pi * freq * delay
        return n_sidebands / period + _STRONG_IMAGES / self._job.dataset.tsft
