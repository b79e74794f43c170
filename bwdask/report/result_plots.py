"""The report's plots of a search's results."""

import numpy as np
import xarray as xr

from bwdask.candidates.noise import NoiseModel
from bwdask.formats.times import DAY, utc_date
from bwdask.physics.torque import torque_balance
from bwdask.report.figures import Figure, new_figure
from bwdask.statistics.registry import score_in
from bwdask.store.schema import variable


def _centres(bands: xr.Dataset) -> np.ndarray:
    return (bands["freq_low"].values + bands["freq_high"].values) / 2


def _days_from(segments: xr.Dataset) -> str:
    start = segments["start"].values[0]
    return f"days from GPS {start:.0f} ({utc_date(start)})"


def coverage_figure(segments: xr.Dataset) -> Figure:
    figure, (axes,) = new_figure(height=2.6)
    start, end = ((segments[name].values - segments["start"].values[0]) / DAY for name in ("start", "end"))
    detectors = segments.attrs["detectors"]
    for place, detector in enumerate(detectors):
        share = segments[f"live_time_{detector}"].values / ((end - start) * DAY)
        width = (end - start) / len(detectors)
        axes.bar(
            start + place * width, np.minimum(share, 1), width, align="edge", label=detector, color=f"C{place + 1}"
        )
    axes.set(xlabel=_days_from(segments), ylabel="share with data")
    figure.legend(loc="outside right upper")
    return figure


def loudest_figure(bands: xr.Dataset, noise: NoiseModel, score: str) -> Figure:
    figure, (axes,) = new_figure()
    freq, searched = _centres(bands), noise.n_templates > 0
    edges = np.append(bands["freq_low"], bands["freq_high"][-1])
    for chance, style, label in ((0.5, "-", "noise: median"), (0.01, "--", "noise: 1 band in 100")):
        axes.stairs(
            np.where(searched, noise.level(chance), np.nan),
            edges,
            baseline=None,
            color="black",
            linestyle=style,
            label=label,
        )
    for chosen, marker, label in (
        (~noise.disturbed, "C0o", "loudest in the band"),
        (noise.disturbed, "C3x", "disturbed band"),
    ):
        axes.plot(freq[chosen], noise.loudest[chosen], marker, markersize=5 if freq.size < 300 else 2, label=label)
    wide = np.nanmax(noise.loudest) > 4 * np.median(noise.level(0.5))
    axes.set(xlabel="frequency (Hz)", ylabel=score, yscale="log" if wide else "linear")
    axes.ticklabel_format(axis="x", useOffset=False)
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def histogram_figure(bands: xr.Dataset, noise: NoiseModel, score: str) -> Figure:
    figure, (axes,) = new_figure()
    edges = np.append(bands["bin_low"], bands["bin_high"][-1])
    quiet, disturbed = (bands["histogram"].values[chosen].sum(axis=0) for chosen in (~noise.disturbed, noise.disturbed))
    axes.stairs(quiet, edges, fill=True, alpha=0.6, label="quiet bands")
    if disturbed.any():
        axes.stairs(disturbed, edges, color="C3", label="disturbed bands")
    expected = (quiet.sum() or disturbed.sum()) * -np.diff(noise.law.tail_probability(edges))
    axes.plot((edges[1:] + edges[:-1]) / 2, expected, "k--", label=noise.law.description)
    used = np.flatnonzero(quiet + disturbed)
    axes.set(xlabel=f"{score} (the last bin holds all above it)", ylabel="templates", yscale="log")
    axes.set(xlim=(edges[used[0]], edges[used[-1] + 1]), ylim=(0.5, 3 * (quiet + disturbed).max()))
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def segments_figure(candidate: xr.Dataset, detectors: list[str]) -> Figure:
    figure, (axes,) = new_figure(height=2.6)
    numbers = np.arange(candidate.sizes["segment"])
    axes.bar(numbers, candidate["twoF"].values, color="C0", alpha=0.5, label="network")
    for place, detector in enumerate(detectors):
        axes.plot(numbers, candidate[f"twoF_{detector}"].values, ".", color=f"C{place + 1}", label=detector)
    axes.axhline(4, color="black", linestyle="--", label="noise")
    axes.set(xlabel="segment", ylabel="2F")
    axes.locator_params(axis="x", integer=True)
    figure.legend(loc="outside right upper")
    return figure


def track_figure(candidate: xr.Dataset, segments: xr.Dataset) -> Figure:
    figure, (axes,) = new_figure(height=2.6)
    days = ((segments["start"] + segments["end"]).values / 2 - segments["start"].values[0]) / DAY
    mean = candidate["freq"].item()
    axes.plot(days, 1e6 * (candidate["track"].values - mean), "C0.-", drawstyle="steps-mid")
    axes.set(xlabel=_days_from(segments), ylabel=f"frequency (µHz)\nfrom {mean:.7f} Hz")
    return figure


def slices_figure(candidates: xr.Dataset, place: int, noise_level: float) -> Figure:
    names, score = candidates.attrs["slice_parameters"], score_in(candidates)
    figure, panels = new_figure(len(names), height=2.4)
    for number, (axes, name) in enumerate(zip(panels, names, strict=True)):
        axes.plot(*(candidates[part].values[place, number] for part in ("slice_offset", "slice_sum2F")))
        axes.axhline(noise_level, color="black", linestyle="--")
        unit = variable(name).units.replace("light-seconds", "ls")
        axes.set(xlabel=f"Δ{name}" + ("" if unit == "1" else f" ({unit})"), ylabel="" if number else score)
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))
        axes.locator_params(axis="x", nbins=4)
    return figure


def limits_figure(limits: xr.Dataset) -> Figure:
    figure, (axes,) = new_figure(height=3.8)
    freq, edges = _centres(limits), np.append(limits["freq_low"], limits["freq_high"][-1])
    axes.stairs(limits["h0_analytic"].values, edges, baseline=None, color="C1", label="analytic")
    if np.isfinite(limits["h0"]).any():
        axes.errorbar(freq, limits["h0"].values, limits["h0_error"].values, fmt="C0o", markersize=4, label="injections")
    axes.plot(edges, torque_balance(edges), "k--", label="torque balance of Sco X-1")
    excluded = np.repeat(limits["excluded"].values != "", 2)
    if excluded.any():
        steps, full_height = np.repeat(edges, 2)[1:-1], axes.get_xaxis_transform()
        axes.fill_between(steps, 0, 1, where=excluded.tolist(), transform=full_height, color="0.85", label="excluded")
    axes.set(xlabel="frequency (Hz)", ylabel=f"$h_0$ at {limits.attrs['confidence']:.0%}", yscale="log")
    axes.ticklabel_format(axis="x", useOffset=False)
    figure.legend(loc="outside upper center", ncols=4)
    return figure
