"""The noise as the search measured it: which bands are disturbed, and how likely noise is to give a loud score.

The *law* is the distribution of the score in Gaussian noise. A band's *scale* is its median score over the law's
median. Its *width* is the relative distance from its median to its 99% quantile, over the same distance for the law.
A *quiet* band is a band that has been searched and is not disturbed.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import minimum_filter1d

from bwdask.statistics.noise_law import UPPER_QUANTILE, NoiseLaw
from bwdask.statistics.registry import stored_statistic_type
from bwdask.store.format_versions import format_of
from bwdask.store.provenance import stored_noise_law
from bwdask.store.reading import group_attrs, read_group
from bwdask.store.schema import declared

# A band is disturbed if its scale is outside this range. In clean data the running median
# raises sum2F (see docs/method.md), and cutting SFTs to a band lowers it a little.
_USUAL_SCALE = (0.97, 1.05)
# It is also disturbed if its histogram is this many times as wide as the law's. A round number.
_USUAL_WIDTH = 1.15
# A limit must be passed by this many standard errors, so that among thousands of bands none is disturbed by chance.
_SIGNIFICANCE = 5.0
# The median of n Gaussian values has a standard error of this many standard deviations, over sqrt(n): sqrt(pi / 2).
MEDIAN_ERROR = 1.25
# A width that is measured from n independent values has a standard error of about this, over sqrt(n).
WIDTH_ERROR = 2
# The independent values that a histogram needs, before its measured scale or width is trusted more than the law's.
_ENOUGH_FOR_SCALE = 2000
_ENOUGH_FOR_WIDTH = 50_000
# The number of trials is a weighted geometric mean of the theoretical and the measured number. The measurement's weight
# is its number of bands, and the theory's weight is this. A choice, not tuned.
_PRIOR_BANDS = 8
_ALL_BANDS = slice(None)


@dataclass(frozen=True)
class NoiseModel:
    """The law of the score, corrected to what the search found. The arrays have one value for each band.

    In a band, (score / `scale` - median) / `pooled_width` + median follows the law.

    Attributes
    ----------
    law
        The law in Gaussian noise of a known level.
    n_templates
        The templates searched so far.
    loudest
        The highest score.
    measured_scale, measured_width
        The median and the width of the band's histogram, over those of the law.
    disturbed
        Whether the measured scale or width is too far from 1.
    scale, pooled_width
        The corrections that are used. A quiet band that is too small to measure gets `quiet_scale`.
    quiet_scale
        The scale of all the quiet bands together.
    trials_factor
        Corrects the theoretical number of trials to what the quiet bands' loudest scores show.
    campaign_share
        The search's share of its campaign's templates, or 1. In a campaign, `whole_search` means the whole campaign.
    """

    law: NoiseLaw
    n_templates: NDArray
    loudest: NDArray
    measured_scale: NDArray
    measured_width: NDArray
    disturbed: NDArray
    scale: NDArray
    pooled_width: float
    quiet_scale: float
    trials_factor: float = 1.0
    campaign_share: float = 1.0

    def with_correction(self, band: int, scale: float, width: float) -> "NoiseModel":
        """The same model with another scale for one band, and another width."""
        scales = self.scale.copy()
        scales[band] = scale
        return replace(self, scale=scales, pooled_width=width)

    def outlier_thresholds(self, false_alarm: float) -> NDArray:
        """For each band, the lowest score that can have this false-alarm probability in the whole search.

        A loud signal raises its band's scale, and the noise varies within a disturbed band. So this takes the lowest
        scale that any part of the band may have. Each outlier is then judged against the noise about it.
        """
        lowest_nearby = minimum_filter1d(self.scale, 3, mode="nearest")
        scale = np.minimum(np.where(self.disturbed, lowest_nearby, self.scale), self.quiet_scale)
        return replace(self, scale=scale).level(false_alarm, whole_search=True)

    def expected_peaks(self, scores: NDArray, bands: NDArray | slice | int, whole_search: bool = False) -> NDArray:
        """The mean number of noise peaks at least as loud as each score, in its own band or in the whole search."""
        n_templates = self.n_templates.sum() if whole_search else self.n_templates[bands]
        median = self.law.score_at(0.5)
        corrected = (scores / self.scale[bands] - median) / self.pooled_width + median
        n_peaks = self.law.expected_peaks(np.maximum(0, corrected), self.trials_factor * n_templates)
        return n_peaks / self.campaign_share if whole_search else n_peaks

    def false_alarm(self, scores: NDArray, bands: NDArray | slice | int, whole_search: bool = False) -> NDArray:
        """The probability of a noise peak at least as loud as each score, in its own band or in the whole search."""
        return -np.expm1(-self.expected_peaks(scores, bands, whole_search))

    def level(self, false_alarm: float, whole_search: bool = False) -> NDArray:
        """For each band, the score that has this false-alarm probability, in the band or in the whole search."""
        n_templates = self.n_templates.sum() if whole_search else self.n_templates
        median = self.law.score_at(0.5)
        if whole_search:
            # This search's share of the campaign's false alarms.
            false_alarm = -np.expm1(self.campaign_share * np.log1p(-false_alarm))
        uncorrected = self.law.loudest(self.trials_factor * n_templates, false_alarm)
        return ((uncorrected - median) * self.pooled_width + median) * self.scale

    def as_dataset(self) -> xr.Dataset:
        """The store's group "noise"."""
        variables = declared(
            "band",
            disturbed=self.disturbed,
            noise_scale=self.measured_scale,
            noise_width=self.measured_width,
            loudest=self.loudest,
            expected_loudest=np.where(self.n_templates > 0, self.level(0.5), np.nan),
            band_false_alarm=self.false_alarm(self.loudest, _ALL_BANDS),
        )
        return xr.Dataset(variables, attrs={"trials_factor": self.trials_factor, "pooled_width": self.pooled_width})


class Shape(NamedTuple):
    """A histogram's median, and the distance from there to its upper quantile, each over that of the law."""

    scale: float
    width: float


def histogram_shape(counts: NDArray, edges: NDArray, law: NoiseLaw) -> Shape:
    """Measure a histogram of scores, given its counts and the edges of its bins."""
    if not counts.any():
        return Shape(np.nan, np.nan)
    share_below_edges = np.append(0, np.cumsum(counts)) / counts.sum()
    median, upper = np.interp([0.5, UPPER_QUANTILE], share_below_edges, edges)
    usual_median, usual_upper = law.score_at([0.5, 1 - UPPER_QUANTILE])
    return Shape(median / usual_median, (upper / median - 1) / (usual_upper / usual_median - 1))


def _is_disturbed(law: NoiseLaw, scale: NDArray, width: NDArray, n_independent: NDArray) -> NDArray:
    """For each band, whether its measured scale or width is significantly beyond the usual."""
    lowest, highest = (limit**law.scale_exponent for limit in _USUAL_SCALE)
    scale_margin = _SIGNIFICANCE * MEDIAN_ERROR * np.sqrt(2 / law.dof / n_independent)
    width_margin = _SIGNIFICANCE * WIDTH_ERROR / np.sqrt(n_independent)
    return (scale < lowest - scale_margin) | (scale > highest + scale_margin) | (width > _USUAL_WIDTH + width_margin)


def _trials_factor(model: NoiseModel, quiet: NDArray) -> float:
    """The factor on the number of trials that gives half of the quiet bands' loudest scores a false alarm below 0.5."""
    # In noise, the mean number of peaks above a band's loudest is exponentially distributed, with median ln 2.
    peaks = model.expected_peaks(model.loudest, _ALL_BANDS)[quiet]
    # A band whose loudest is unlikely even among all the bands may hold a signal.
    peaks = peaks[peaks > 0.01 / max(1, peaks.size)]
    if not peaks.size:
        return 1.0
    weight = peaks.size / (peaks.size + _PRIOR_BANDS)
    return float((np.log(2) / np.median(peaks)) ** weight)


def _loudest_scores(store: Path) -> NDArray:
    """The highest stored score of each band.

    If the toplist is ranked by something other than the score, it can lack that entry, so the peaks are read too.
    """
    statistic = stored_statistic_type(group_attrs(store, "provenance"))
    score = statistic.score_name
    groups = ["bands"]
    if statistic.name != score:
        groups.append(format_of(store).peaks_group)
    loudest_by_group = [np.fmax.reduce(read_group(store, group, [score])[score].values, axis=1) for group in groups]
    return np.fmax.reduce(loudest_by_group)


def measure_noise(store: Path, campaign_share: float = 1.0) -> NoiseModel:
    """Measure the noise from the store alone: from each band's histogram, and its loudest score."""
    law = stored_noise_law(store)
    bands = read_group(store, "bands", ["histogram", "bin_low", "bin_high"])
    histograms = bands["histogram"].values
    edges = np.append(bands["bin_low"], bands["bin_high"][-1])
    n_templates = histograms.sum(axis=1)
    n_independent = np.maximum(1, law.n_independent(n_templates))

    scale, width = np.array([histogram_shape(counts, edges, law) for counts in histograms]).T
    disturbed = _is_disturbed(law, scale, width, n_independent)
    quiet = ~disturbed & (n_templates > 0)

    pooled = Shape(1.0, 1.0)
    n_quiet_values = n_independent[quiet].sum()
    if n_quiet_values >= _ENOUGH_FOR_SCALE:
        pooled = histogram_shape(histograms[quiet].sum(axis=0), edges, law)
    keeps_own_scale = disturbed | (n_independent >= _ENOUGH_FOR_SCALE)
    width_is_precise = n_quiet_values >= _ENOUGH_FOR_WIDTH
    used = law.calibrate(np.where(keeps_own_scale, scale, pooled.scale), pooled.width, width_is_precise)
    quiet_scale = float(law.calibrate(np.array(pooled.scale), pooled.width, width_is_precise).scale)

    model = NoiseModel(
        law, n_templates, _loudest_scores(store), scale, width, disturbed, used.scale, float(used.width), quiet_scale
    )
    return replace(model, trials_factor=_trials_factor(model, quiet), campaign_share=campaign_share)
