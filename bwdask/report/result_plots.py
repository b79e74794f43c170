"""The report's plots of a search's results. Each takes groups of the store, and returns a figure."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.noise import NoiseModel
from bwdask.formats.times import DAY, utc_date
from bwdask.report.figures import Figure, add_legend, new_figure
from bwdask.report.tables import unit_of
from bwdask.statistics.registry import score_in

# With more bands than this, the markers are drawn smaller.
_MANY_BANDS = 300
# Scores get a logarithmic axis if the loudest is this many times what noise gives.
_LOG_AXIS_RATIO = 4
# What the slice along each of these parameters holds fixed, if the search leaves tasc or freq free to do so.
_MOVED_ALONG = {"period": "period keeps the orbit's phase", "fdot": "fdot keeps the frequency"}


def _band_edges(bands: xr.Dataset) -> NDArray:
    return np.append(bands["freq_low"], bands["freq_high"][-1])


def _days_since_start(segments: xr.Dataset, times: NDArray) -> NDArray:
    return (times - segments["start"].values[0]) / DAY


def _days_label(segments: xr.Dataset) -> str:
    start = segments["start"].values[0]
    return f"days from GPS {start:.0f} ({utc_date(start)})"


def _detector_colour(number: int) -> str:
    """The first colour, C0, is the network's."""
    return f"C{number + 1}"


def coverage_figure(segments: xr.Dataset) -> Figure:
    """The share of each segment that has data, in a panel for each detector."""
    detectors = segments.attrs["detectors"]
    figure, panels = new_figure(rows=len(detectors), height=1 + 0.6 / len(detectors))
    starts = segments["start"].values
    lengths = segments["end"].values - starts
    start_days = _days_since_start(segments, starts)
    for number, (axes, detector) in enumerate(zip(panels, detectors, strict=True)):
        shares = np.minimum(1, segments[f"live_time_{detector}"].values / lengths)
        axes.bar(start_days, shares, lengths / DAY, align="edge", color=_detector_colour(number))
        axes.set(ylabel=detector, ylim=(0, 1.05), yticks=[0, 0.5, 1])
        axes.label_outer()
    panels[-1].set_xlabel(_days_label(segments))
    figure.supylabel("share with data", fontsize="medium")
    return figure


class LoudestValues(NamedTuple):
    """One search's `bands`, their `noise`, and the frequency (Hz) of the loudest score in each."""

    bands: xr.Dataset
    noise: NoiseModel
    freq: NDArray
    score_name: str


def loudest_figure(searches: list[LoudestValues]) -> Figure:
    """Each band's loudest score at its own frequency, beside what noise would give in the band."""
    figure, (axes,) = new_figure()
    size = 5 if sum(search.freq.size for search in searches) < _MANY_BANDS else 2
    for bands, noise, freq, _ in searches:
        for false_alarm, style, label in ((0.5, "-", "noise: median"), (0.01, "--", "noise: 1 band in 100")):
            levels = np.where(noise.n_templates > 0, noise.level(false_alarm), np.nan)
            axes.stairs(levels, _band_edges(bands), baseline=None, color="black", linestyle=style, label=label)
        quiet = ~noise.disturbed
        axes.plot(freq[quiet], noise.loudest[quiet], "C0o", markersize=size, label="loudest in the band")
        if noise.disturbed.any():
            axes.plot(freq[~quiet], noise.loudest[~quiet], "C3x", markersize=size, label="disturbed band")

    axes.set(xlabel="frequency (Hz)", ylabel=" or ".join(dict.fromkeys(search.score_name for search in searches)))
    highest = max(np.nanmax(search.noise.loudest) for search in searches)
    if highest > _LOG_AXIS_RATIO * min(np.median(search.noise.level(0.5)) for search in searches):
        axes.set_yscale("log")
    axes.ticklabel_format(axis="x", useOffset=False)
    add_legend(figure, 4)
    return figure


def histogram_figure(bands: xr.Dataset, noise: NoiseModel, score_name: str) -> Figure:
    """The histogram of the scores in the quiet and in the disturbed bands, beside the law of Gaussian noise."""
    figure, (axes,) = new_figure()
    edges = np.append(bands["bin_low"], bands["bin_high"][-1])
    quiet = bands["histogram"].values[~noise.disturbed].sum(axis=0)
    disturbed = bands["histogram"].values[noise.disturbed].sum(axis=0)
    axes.stairs(quiet, edges, fill=True, alpha=0.6, label="quiet bands")
    if disturbed.any():
        axes.stairs(disturbed, edges, color="C3", label="disturbed bands")

    n_templates = quiet.sum() or disturbed.sum()
    bin_probabilities = -np.diff(noise.law.tail_probability(edges))
    axes.plot((edges[1:] + edges[:-1]) / 2, n_templates * bin_probabilities, "k--", label=noise.law.description)

    counts = quiet + disturbed
    filled_bins = np.flatnonzero(counts)
    axes.set(xlabel=f"{score_name} (the last bin holds all above it)", ylabel="templates (sampled)", yscale="log")
    axes.set(xlim=(edges[filled_bins[0]], edges[filled_bins[-1] + 1]), ylim=(0.5, 3 * counts.max()))
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def segments_figure(candidate: xr.Dataset, detectors: list[str]) -> Figure:
    """One candidate's 2F in each segment, in the network and in each detector."""
    figure, (axes,) = new_figure(height=2.6)
    segments = np.arange(candidate.sizes["segment"])
    axes.bar(segments, candidate["twoF"].values, color="C0", alpha=0.5, label="network")
    for number, detector in enumerate(detectors):
        axes.plot(segments, candidate[f"twoF_{detector}"].values, ".", color=_detector_colour(number), label=detector)
    axes.axhline(4, color="black", linestyle="--", label="noise")
    axes.set(xlabel="segment", ylabel="2F")
    axes.locator_params(axis="x", integer=True)
    figure.legend(loc="outside right upper")
    return figure


def growth_figure(survivor: xr.Dataset, segments: xr.Dataset) -> Figure:
    """One survivor's power up to the end of each segment, beside what a signal's would be."""
    figure, (axes,) = new_figure(height=2.6)
    days = np.append(0, _days_since_start(segments, segments["end"].values))
    axes.plot(days, np.append(0, survivor["cumulative_power"].values), "C0.-", label="measured")
    axes.plot(days, np.append(0, survivor["expected_cumulative_power"].values), "k--", label="a signal")
    axes.set(xlabel=_days_label(segments), ylabel="power so far")
    figure.legend(loc="outside right upper")
    return figure


def track_figure(candidate: xr.Dataset, segments: xr.Dataset) -> Figure:
    """One tracked candidate's frequency against time."""
    figure, (axes,) = new_figure(height=2.6)
    middles = (segments["start"].values + segments["end"].values) / 2
    mean_freq = candidate["freq"].item()
    microhertz = 1e6 * (candidate["track"].values - mean_freq)
    axes.plot(_days_since_start(segments, middles), microhertz, "C0.-", drawstyle="steps-mid")
    axes.set(xlabel=_days_label(segments), ylabel=f"frequency (µHz)\nfrom {mean_freq:.7f} Hz")
    return figure


def slices_figure(candidates: xr.Dataset, leading: int, noise_median: float) -> Figure:
    """The score along each parameter through one of the leading candidates, in a panel for each parameter."""
    names = candidates.attrs["slice_parameters"]
    figure, panels = new_figure(columns=len(names), height=2.4)
    for number, (axes, name) in enumerate(zip(panels, names, strict=True)):
        offsets = candidates["slice_offset"].values[leading, number]
        exponent, label = scaled_label(name, f"Δ{name}", np.abs(offsets).max())
        axes.plot(offsets / 10.0**exponent, candidates["slice_sum2F"].values[leading, number])
        axes.axhline(noise_median, color="black", linestyle="--")
        axes.set_xlabel(label)
        axes.locator_params(axis="x", nbins=4)
    figure.supylabel(score_in(candidates), fontsize="medium")
    held = "Slices, not errors: all other parameters are held fixed"
    moved = [_MOVED_ALONG[name] for name in names if name in _MOVED_ALONG]
    if moved:
        held += f",\nbut {' and '.join(moved)} in the middle of the data"
    figure.suptitle(held, fontsize="small")
    return figure


def scaled_label(name: str, text: str, size: float) -> tuple[int, str]:
    """The power of ten that suits values of this size, and an axis label of `text` with that and the unit of `name`.

    Matplotlib would print the power beside the label, and in a small panel on top of it.
    """
    exponent = 3 * math.floor(math.log10(size or 1) / 3)
    factor = f"$10^{{{exponent}}}$" if exponent else ""
    # A difference of two GPS times is in plain seconds.
    unit = f"{factor} {unit_of(name).removeprefix('GPS ')}".strip()
    return exponent, f"{text} ({unit})" if unit else text
