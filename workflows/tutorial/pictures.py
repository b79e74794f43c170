"""The tutorial's pictures. They read the stores through `bwdask.open_results` alone, so they are examples to copy."""

import csv
import io
import shutil
from pathlib import Path

import lalpulsar
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

import bwdask
from workflows.tutorial.strain import START

# These differ for colour-blind readers too.
COLOURS = {"H1": "#d55e00", "L1": "#0072b2"}
GREY = "0.35"
HOUR = 3600
# Hz: the tutorial's band.
SEARCHED = (40.0, 40.2)


def new_figure(height: float = 2.8) -> Figure:
    return Figure(figsize=(7.6, height), layout="constrained")


def read_spectra(folder: Path, detector: str) -> tuple[NDArray, float, NDArray, NDArray]:
    """A detector's SFTs: their GPS starts, their length (s), the bins' frequencies (Hz), and the mean spectrum.

    The spectrum is an amplitude spectral density, in 1/sqrt(Hz).
    """
    catalogue = lalpulsar.SFTdataFind(f"{folder}/*_{detector}_*.sft", None)
    loaded = lalpulsar.LoadSFTs(catalogue, *SEARCHED)
    starts = np.array([float(sft.epoch) for sft in loaded.data])
    # In single precision, the square of a strain would underflow.
    bins = np.array([sft.data.data for sft in loaded.data], dtype=complex)
    first = loaded.data[0]
    tsft = 1 / first.deltaF
    freq = first.f0 + first.deltaF * np.arange(bins.shape[1])
    power = np.mean(np.abs(bins) ** 2, axis=0)
    return starts, tsft, freq, np.sqrt(2 * power / tsft)


def data_figure(folder: Path) -> Figure:
    """When each detector has SFTs and glitches, and its mean spectrum."""
    with open(folder / "record.csv", encoding="utf-8") as file:
        glitches = [row for row in csv.DictReader(file) if row["what"] == "glitch"]
    figure = new_figure(height=4)
    times, spectra = figure.subplots(2, height_ratios=[1, 2.4])
    for row, (detector, colour) in enumerate(COLOURS.items()):
        starts, tsft, freq, spectrum = read_spectra(folder, detector)
        spans = [((start - START) / HOUR, tsft / HOUR) for start in starts]
        times.broken_barh(spans, (row - 0.35, 0.7), color=colour, linewidth=0, antialiased=False)
        hours = [(float(glitch["start"]) - START) / HOUR for glitch in glitches if glitch["detector"] == detector]
        times.vlines(hours, row - 0.35, row + 0.35, color="black", linewidth=0.7)
        spectra.plot(freq, spectrum / 1e-24, color=colour, label=detector)
    times.set_yticks(range(len(COLOURS)), COLOURS)
    times.invert_yaxis()
    times.set_xlabel("hours from the start (black marks are glitches)")
    spectra.set(xlabel="frequency (Hz)", ylabel="noise (1e-24 / √Hz)", xlim=SEARCHED)
    spectra.legend()
    return figure


def draw_peaks(axes: Axes, store: Path) -> None:
    """The best template of each slot, beside the loudest value that noise is expected to give in a band."""
    peaks = bwdask.open_results(store, "peaks")
    expected = bwdask.open_results(store, "noise").expected_loudest.mean().item()
    axes.scatter(peaks.freq, peaks.sum2F, s=14, color=GREY, linewidths=0)
    axes.axhline(expected, color="black", linestyle="--", label="a band's loudest, in noise")
    axes.set(xlabel="frequency (Hz)", ylabel="sum2F", xlim=SEARCHED)
    axes.set_xticks(np.linspace(*SEARCHED, 5))
    axes.legend(loc="upper right")


def draw_segments(axes: Axes, store: Path) -> None:
    """The loudest candidate's 2F in each segment, for the network and for each detector alone."""
    candidate = bwdask.open_results(store, "candidates").isel(candidate=0)
    segments = np.arange(candidate.sizes["segment"])
    axes.bar(segments, candidate.twoF, color="0.82", label="both")
    for detector, colour in COLOURS.items():
        axes.plot(segments, candidate[f"twoF_{detector}"], "o", color=colour, label=detector)
    axes.axhline(4, color="black", linestyle="--", label="noise")
    axes.set(xlabel="segment", ylabel=f"2F at {candidate.freq.item():.4f} Hz", xticks=segments)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def draw_followup(axes: Axes, store: Path) -> None:
    """The first survivor's mean 2F at each stage, beside the value for a signal and the least that passes."""
    stages = bwdask.open_results(store, "followup").isel(survivor=0)
    hours = stages.duration.values / HOUR
    axes.plot(hours, stages.expected_mean2F, color=GREY, label="expected of a signal")
    axes.plot(hours, stages.least_mean2F, color=GREY, linestyle=":", label="least that passes")
    axes.plot(hours, stages.mean2F, "o", color=COLOURS["L1"], label="found")
    axes.set(xlabel="length of a segment (hours)", ylabel="mean2F", xticks=hours, ylim=(0, None))
    axes.legend()


def draw_limits(axes: Axes, store: Path) -> None:
    """Each band's upper limit from injections, and the analytic limit for Gaussian noise."""
    limits = bwdask.open_results(store, "limits")
    edges = np.append(limits.freq_low, limits.freq_high[-1])
    centres = (limits.freq_low + limits.freq_high) / 2
    unit = 1e-25
    axes.stairs(limits.h0_analytic / unit, edges, baseline=None, color=GREY, label="analytic")
    axes.errorbar(centres, limits.h0 / unit, limits.h0_error / unit, fmt="o", color=COLOURS["L1"], label="injections")
    axes.set(xlabel="frequency (Hz)", ylabel="90% limit on h0 (1e-25)", xticks=edges)
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    axes.legend(loc="lower right")


def save_small(png: bytes, path: Path) -> None:
    """Save a picture with a palette of 128 colours, to keep the repository small."""
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(128, method=Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def draw_all(results: Path, images: Path) -> None:
    """Draw the results in the folder `results`, as tutorial-NAME.png in the folder `images`."""
    figures = {"data": data_figure(results / "sfts")}
    plots = {"peaks": draw_peaks, "segments": draw_segments, "followup": draw_followup, "limits": draw_limits}
    for name, draw in plots.items():
        figures[name] = new_figure()
        draw(figures[name].subplots(), results / "out.zarr")

    figures["uncleaned"] = new_figure()
    left, right = figures["uncleaned"].subplots(1, 2, width_ratios=[3, 2])
    draw_peaks(left, results / "uncleaned.zarr")
    draw_segments(right, results / "uncleaned.zarr")

    for name, figure in figures.items():
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=110)
        save_small(png.getvalue(), images / f"tutorial-{name}.png")


def photograph_report(results: Path, images: Path) -> None:
    """Save the top of the report, as Chromium shows it."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        raise SystemExit("The picture of the report needs Chromium. Install it, and run this again.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1000, "height": 760}, offline=True)
        page.goto((results / "out.html").as_uri())
        save_small(page.screenshot(), images / "tutorial-report.png")
        browser.close()
