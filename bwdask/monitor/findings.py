"""What a run has found so far, in a fixed amount of memory: distinct candidates, peaks, and the level of the noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.job import Job
from bwdask.store.band_toplists import read_band_toplists
from bwdask.store.manifest import listing_of
from bwdask.store.reading import has_group
from bwdask.store.writer import StoreWriter
from bwdask.toplist.clustering import cluster, signal_images
from bwdask.toplist.ranking import best

# More candidates are kept than shown, since a louder one may yet explain several.
_KEPT, _MOST_NEWS, _AT_ONCE = 30, 4000, 400
_PEAK_COLUMNS = 640
_BANDS_RECALLED = 160
# A running median raises the score by a few per cent. More than that is a disturbance, and should show as one.
_USUAL_SCALE, _ENOUGH_VALUES = (0.97, 1.05), 2000


class Findings:
    """`peaks` has the loudest score in each of many equal steps of frequency, or NaN."""

    def __init__(self, job: Job) -> None:
        self._job, self._images = job, signal_images(job.dataset.tsft, job.dataset.taper)
        self._span = job.dataset.segments[-1].end - job.dataset.segments[0].start
        self._noise_level = float(
            job.noise_law.loudest(np.array(job.tiling.cell(job.tiling.n_bands - 1, 0).count()), 1e-3)
        )
        self._histogram = np.zeros(job.statistic.histogram_edges.size - 1)
        self._leaders = self._centres = job.statistic.empty()
        self._news: list[NDArray] = []
        self._n_news, self._floor = 0, -np.inf
        self.peaks = np.full(_PEAK_COLUMNS, np.nan)

    def recall(self, writer: StoreWriter, loudest: NDArray) -> None:
        """Take in the loudest bands of a store that is resumed, given each tile's `loudest` score."""
        of_bands = np.fmax.reduceat(loudest, self._job.tiling.first_tiles[:-1])
        bands = np.sort(np.argsort(-of_bands)[: min(_BANDS_RECALLED, np.isfinite(of_bands).sum())])
        if bands.size:
            histograms = listing_of(writer.path, "bands").read("histogram", bands)
            self.add(writer.toplist[:_AT_ONCE], histograms.sum(axis=0))
            group = "peaks" if has_group(writer.path, "peaks") else "bands"
            for entries in read_band_toplists(writer.path, self._job.statistic, bands, group):
                self.add(entries, 0)

    def add(self, entries: NDArray, histogram: Any) -> None:
        self._histogram += histogram
        low, high = self._job.search.space.interval("freq")
        columns = np.clip((entries["freq"] - low) * _PEAK_COLUMNS / (high - low or np.inf), 0, _PEAK_COLUMNS - 1)
        np.fmax.at(self.peaks, columns.astype(int), entries["score"])
        if len(entries := entries[entries["rank"] > self._floor]):
            self._news.append(entries)
            self._n_news += len(entries)
        if self._n_news > _MOST_NEWS:
            self.candidates()

    def candidates(self) -> NDArray:
        """The best entry of each cluster, best first."""
        news = best(np.concatenate([self._job.statistic.empty(), *self._news]), self._n_news or 1)
        self._news, self._n_news = [], 0
        # The loudest go first, so that most of the noise falls below the floor unclustered.
        while len(news := news[news["rank"] > self._floor]):
            self._gather(news[:_AT_ONCE])
            news = news[_AT_ONCE:]
        return self._leaders

    def _gather(self, news: NDArray) -> None:
        # By log10BSGL a cluster's best is not its centre, which alone explains the rest.
        entries = np.concatenate([self._leaders, self._centres, news])
        entries = best(entries, len(entries))
        levels = np.full(len(entries), self._noise_level * self.noise_scale)
        owners = cluster(self._job.tiling.region, self._span, self._images, entries, levels)
        firsts = np.sort(np.unique(owners, return_index=True)[1])[:_KEPT]
        self._leaders, self._centres = entries[firsts], entries[owners[firsts]]
        self._floor = self._leaders["rank"][-1] if len(firsts) == _KEPT else -np.inf

    @property
    def noise_scale(self) -> float:
        """The scores so far, over those of Gaussian noise of a known level."""
        trials, total = self._job.noise_law, self._histogram.sum()
        if trials.n_independent(total) < _ENOUGH_VALUES:
            return 1.0
        share = trials.reference_quantile
        found = np.interp(share * total, np.append(0, np.cumsum(self._histogram)), self._job.statistic.histogram_edges)
        return float(np.clip(found / trials.score_at(1 - share), *_USUAL_SCALE))

    def noise(self, n_templates: NDArray, false_alarm: float) -> NDArray:
        """The score that the loudest of so many templates exceeds in noise with this probability; NaN for none."""
        return np.where(
            n_templates > 0, self.noise_scale * self._job.noise_law.loudest(n_templates, false_alarm), np.nan
        )

    def false_alarm(self, scores: NDArray, n_templates: int) -> NDArray:
        return -np.expm1(-self._job.noise_law.expected_peaks(scores / self.noise_scale, np.array(float(n_templates))))
