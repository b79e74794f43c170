"""The noise as the search measured it: which bands are disturbed, and how likely a loud value is in the rest."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.trials import TrackedTrials, Trials
from bwdask.store.reading import group_attrs, has_group, read_group
from bwdask.store.schema import declared

# The running median raises sum2F by 1 to 3% in clean data, and cutting SFTs to a band lowers it a little.
_USUAL_SCALE = (0.97, 1.05)
_USUAL_WIDTH = 1.15
# A sum over paths grows as about this power of the noise's level, since it favours the loud ones.
_TRACKED_GAIN = 1.5
_UPPER_QUANTILE = 0.99
_SIGNIFICANCE = 5.0
# With fewer independent values than this, a histogram says less about the noise than chi-squared does.
_ENOUGH_VALUES = 2000
_PRIOR_BANDS = 8


@dataclass(frozen=True)
class NoiseModel:
    """Arrays over bands. In a band, (score / `scale` - median) / `pooled_width` + median is as in Gaussian noise.

    `trials_factor` corrects the theoretical number of trials to what the quiet bands' loudest values show.
    """

    trials: Trials
    n_templates: NDArray
    loudest: NDArray
    measured_scale: NDArray
    measured_width: NDArray
    disturbed: NDArray
    scale: NDArray
    pooled_width: float
    trials_factor: float = 1.0

    def _standard(self, sum2f: NDArray, bands: NDArray | slice) -> NDArray:
        median = self.trials.level(0.5)
        return (sum2f / self.scale[bands] - median) / self.pooled_width + median

    def peaks(self, sum2f: NDArray, bands: NDArray | slice, whole_search: bool = False) -> NDArray:
        """The mean number of noise peaks at least as loud, in each value's own band or in the whole search."""
        count = self.n_templates.sum() if whole_search else self.n_templates[bands]
        return self.trials.expected_peaks(np.maximum(0, self._standard(sum2f, bands)), self.trials_factor * count)

    def false_alarm(self, sum2f: NDArray, bands: NDArray | slice, whole_search: bool = False) -> NDArray:
        return -np.expm1(-self.peaks(sum2f, bands, whole_search))

    def level(self, false_alarm: float, whole_search: bool = False) -> NDArray:
        """In each band, the sum2F that has this false-alarm probability."""
        count = self.n_templates.sum() if whole_search else self.n_templates
        median = self.trials.level(0.5)
        standard = self.trials.loudest(self.trials_factor * count, false_alarm)
        return ((standard - median) * self.pooled_width + median) * self.scale

    def as_dataset(self) -> xr.Dataset:
        variables = declared(
            "band",
            disturbed=self.disturbed,
            noise_scale=self.measured_scale,
            noise_width=self.measured_width,
            loudest=self.loudest,
            expected_loudest=np.where(self.n_templates > 0, self.level(0.5), np.nan),
            band_false_alarm=self.false_alarm(self.loudest, slice(None)),
        )
        return xr.Dataset(variables, attrs={"trials_factor": self.trials_factor, "pooled_width": self.pooled_width})


def _scale_and_width(counts: NDArray, edges: NDArray, trials: Trials) -> tuple[float, float]:
    """A histogram's median, and the distance from there to its upper quantile, each relative to Gaussian noise."""
    if not counts.any():
        return np.nan, np.nan
    median, upper = np.interp([0.5, _UPPER_QUANTILE], np.append(0, np.cumsum(counts)) / counts.sum(), edges)
    usual_median, usual_upper = trials.level([0.5, 1 - _UPPER_QUANTILE])
    return median / usual_median, (upper / median - 1) / (usual_upper / usual_median - 1)


def measure_noise(store: Path) -> NoiseModel:
    """From the store alone: its histograms, and the loudest value of each band."""
    trials = Trials.stored(group_attrs(store, "provenance")["trials"])
    score, gain = ("track2F", _TRACKED_GAIN) if isinstance(trials, TrackedTrials) else ("sum2F", 1)
    bands = read_group(store, "bands", ["histogram", "bin_low", "bin_high", score])
    histograms, edges = bands["histogram"].values, np.append(bands["bin_low"], bands["bin_high"][-1])
    n_templates, loudest = histograms.sum(axis=1), np.fmax.reduce(bands[score].values, axis=1)
    if has_group(store, "peaks") and group_attrs(store)["rank_by"] != score:
        loudest = np.fmax(loudest, np.fmax.reduce(read_group(store, "peaks", [score])[score].values, axis=1))
    scale, width = np.array([_scale_and_width(counts, edges, trials) for counts in histograms]).T

    independent = np.maximum(1, trials.independent(n_templates))
    scale_error = _SIGNIFICANCE * 1.25 * np.sqrt(2 / trials.dof / independent)
    disturbed = (scale < _USUAL_SCALE[0] ** gain - scale_error) | (scale > _USUAL_SCALE[1] ** gain + scale_error)
    disturbed |= width > _USUAL_WIDTH + _SIGNIFICANCE * 2 / np.sqrt(independent)
    quiet = ~disturbed & (n_templates > 0)

    pooled = (1.0, 1.0)
    if independent[quiet].sum() >= _ENOUGH_VALUES:
        pooled = _scale_and_width(histograms[quiet].sum(axis=0), edges, trials)
    used_scale = np.where(quiet & (independent >= _ENOUGH_VALUES), scale, pooled[0])
    # The width is measured less well than the scale, and an error in it grows far into the tail.
    used_width = pooled[1] if score == "sum2F" and independent[quiet].sum() >= 25 * _ENOUGH_VALUES else 1.0
    if score == "track2F":
        # Its median depends on the pattern of gaps, which the simulation leaves out. Its tail does far less.
        median, upper = trials.level([0.5, 1 - _UPPER_QUANTILE])
        used_scale = used_scale * (median + pooled[1] * (upper - median)) / upper
    model = NoiseModel(trials, n_templates, loudest, scale, width, disturbed, used_scale, float(used_width))

    # In noise, the mean number of peaks above a band's loudest is exponentially distributed, with median ln 2.
    peaks = model.peaks(loudest, slice(None))[quiet]
    peaks = peaks[peaks > 0.01 / max(1, peaks.size)]
    if not peaks.size:
        return model
    return replace(
        model, trials_factor=float((np.log(2) / np.median(peaks)) ** (peaks.size / (peaks.size + _PRIOR_BANDS)))
    )
