"""Tests that a real signal passes and most artefacts fail. Each returns its reason, or None."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chndtr

from bwdask.bank.paths import Paths
from bwdask.data.band import BandData
from bwdask.data.cleaning.catalogue import RemovedLine, removed_lines
from bwdask.data.dataset import DataSet
from bwdask.data.drift import data_span
from bwdask.engines.values import evaluate
from bwdask.formats.tables import Line
from bwdask.job import Job
from bwdask.physics.orbit import Orbit

# Without its loudest few segments, a candidate must keep this much of its power for the data that is left.
_STEADY_SHARE = 0.3
# Cleaning leaves a signal more than the first share of its power. Below the second, it is gone however loud it was.
_CLEANED_SHARES = (0.8, 0.5)
# The chance that a steady signal has any segment as loud as a burst's.
_BURST_CHANCE = 0.05


class DopplerBands:
    """The detector frequencies that a template passes through, from the Earth's motion, its orbit and its fdot."""

    def __init__(self, dataset: DataSet, ref_time: float | None) -> None:
        self._since = np.array(data_span(dataset)) - (ref_time or 0)
        rates = np.array([segment.doppler_band(1, 1, 0) for segment in dataset.segments])
        self._rates = rates.min(), rates.max()

    def __call__(self, template: NDArray) -> tuple[float, float]:
        speed, freq = Orbit.of(template).max_speed, template[0] + template[6] * self._since
        return freq.min() * self._rates[0] / (1 + speed), freq.max() * self._rates[1] / (1 - speed)


class KnownLines:
    """Vetoes a template whose Doppler band touches a listed line."""

    def __init__(self, lines: Sequence[Line], job: Job) -> None:
        self._lines, self._doppler = lines, DopplerBands(job.dataset, job.search.space.ref_time)
        self._low, self._high = np.reshape([line[:2] for line in lines], (-1, 2)).T

    def __call__(self, template: NDArray) -> str | None:
        low, high = self._doppler(template)
        for index in np.flatnonzero((self._high >= low) & (self._low <= high)):
            line = self._lines[int(index)]
            return f"known line at {(line.low + line.high) / 2:.4f} Hz" + (f" ({line.label})" if line.label else "")
        return None


class Cleaned(NamedTuple):
    """A template's `sum2f` in cleaned data, and the `cause` of any difference; empty if there is none."""

    sum2f: float = np.nan
    cause: str = ""


def _blame(lines: list[RemovedLine], low: float, high: float) -> str:
    """The line that does most to templates in a Doppler band: the loudest within it, or by its leakage from beyond."""
    if not lines:
        return "glitches"

    def effect(line: RemovedLine) -> float:
        beyond = max(0, line.freq_low - high, low - line.freq_high) / (high - low)
        return line.amplitude**2 * line.line_time / (1 + 100 * beyond) ** 2

    line = max(lines, key=effect)
    return f"the {line.detector} line at {(line.freq_low + line.freq_high) / 2:.4f} Hz"


def when_cleaned(band: BandData, paths: Paths | None, templates: NDArray, wanted: NDArray) -> list[Cleaned]:
    """What cleaning would do to templates of a search that does not clean. Only those `wanted` get a sum2F."""
    data, cleaner = band.dataset, band.dataset.cleaner
    blocks = cleaner.blocks(band.held_bins(data.segments[0]))
    panels = (
        (name, number, block) for name in data.detectors for number in cleaner.stretches(name) for block in blocks
    )
    if band.search.data.clean or not any(cleaner.removal(*panel) for panel in panels):
        return [Cleaned()] * len(templates)
    lines = [line for name in data.detectors for block in blocks for line in removed_lines(cleaner, name, block)]
    sums, doppler = np.full(len(templates), np.nan), DopplerBands(data, band.search.space.ref_time)
    if wanted.any():
        sums[wanted] = [one.scores[0] for one in evaluate(band.cleaned, paths, templates[wanted])]
    return [Cleaned(float(total), _blame(lines, *doppler(one))) for total, one in zip(sums, templates, strict=True)]


def gone_when_cleaned(values: NDArray, cleaned: Cleaned, threshold: float) -> str | None:
    """`threshold` is the sum2F that makes a candidate."""
    share = _CLEANED_SHARES[0] if cleaned.sum2f < threshold else _CLEANED_SHARES[1]
    if cleaned.sum2f - 4 * len(values) < share * np.sum(values[:, 0] - 4):
        return f"it goes with {cleaned.cause}"
    return None


def one_detector(values: NDArray, detectors: Sequence[str]) -> str | None:
    """`values` is 2F by segment, for the network and then each detector; NaN where there is none."""
    if len(detectors) < 2:
        return None
    network, *own = np.nansum(values - 4, axis=0)
    # However the detectors share a signal, noise lifts one above the network by less than this, at 3 sigma.
    margin = 9 + 4.5 * 8 * len(values) / max(network, 1)
    if max(own) <= network + margin:
        return None
    return f"{detectors[int(np.argmax(own))]} alone is louder than the network"


def few_segments(values: NDArray, sensitivities: NDArray) -> str | None:
    """`sensitivities` is each segment's share of a steady signal's power, in any unit."""
    excess, count = values[:, 0] - 4, min(len(values) // 4, 3 + len(values) // 60)
    order = np.argsort(-excess)
    rest = sensitivities[order[count:]].sum() / sensitivities.sum()
    if not count or rest < 0.5 or excess[order[count:]].sum() >= _STEADY_SHARE * rest * excess.sum():
        return None
    return (
        f"{min(1, excess[order[:count]].sum() / excess.sum()):.0%} of its power is in {count} of {len(values)} segments"
    )


def lifted_by_burst(values: NDArray, sensitivities: NDArray, threshold: float) -> str | None:
    """Whether it is a candidate only through segments that are too loud for a steady signal of its power."""
    expected = max(0, np.sum(values[:, 0] - 4)) * sensitivities / sensitivities.sum()
    too_loud = chndtr(values[:, 0], 4, expected) > 1 - _BURST_CHANCE / len(values)
    if too_loud.any() and np.where(too_loud, 4 + expected, values[:, 0]).sum() < threshold:
        return f"it owes its place to {np.count_nonzero(too_loud)} loud segment(s)"
    return None


class Scrutiny(NamedTuple):
    """The tests that look at the data, for one band. Near a disturbed band they are more `wary`."""

    detectors: Sequence[str]
    threshold: float
    wary: bool

    def reasons(self, values: NDArray, sensitivities: NDArray, cleaned: Cleaned) -> list[str]:
        """Why a template is an artefact's; nothing for a signal's."""
        reasons = [one_detector(values, self.detectors), few_segments(values, sensitivities)]
        reasons.append(gone_when_cleaned(values, cleaned, self.threshold))
        if self.wary and not any(reasons):
            reasons.append(lifted_by_burst(values, sensitivities, self.threshold))
        return list(filter(None, reasons))
