"""What cleaning would do to a template of a search that does not clean, and which line or glitch is behind that."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.known_lines import DopplerBands
from bwdask.data.band import BandData
from bwdask.data.cleaning.catalogue import RemovedLine, removed_lines
from bwdask.statistics.base import Statistic


class Disturbance(NamedTuple):
    """A line at `freq` Hz in a `detector` or, with no detector, glitches. Two that compare equal are the same one."""

    detector: str = ""
    freq: float = 0.0

    @property
    def is_line(self) -> bool:
        return bool(self.detector)

    def __str__(self) -> str:
        return f"the {self.detector} line at {self.freq:.4f} Hz" if self.is_line else "glitches"


GLITCHES = Disturbance()


class WhenCleaned(NamedTuple):
    """A template's `score` in cleaned data, and the `cause` of any change. By default, there is nothing to clean."""

    score: float = np.nan
    cause: Disturbance | None = None


def _main_cause(lines: list[RemovedLine], low: float, high: float) -> Disturbance:
    """The line that puts most power into a Doppler band from `low` to `high` Hz. With no lines, glitches are blamed."""
    if not lines:
        return GLITCHES

    def effect(line: RemovedLine) -> float:
        band_widths_away = max(0, line.freq_low - high, low - line.freq_high) / (high - low)
        return line.amplitude**2 * line.line_time / (1 + 100 * band_widths_away) ** 2

    line = max(lines, key=effect)
    return Disturbance(line.detector, round(float(line.freq_low + line.freq_high) / 2, 4))


def _removed_lines(band: BandData) -> list[RemovedLine] | None:
    """The lines that cleaning would take out of a band's data. None if it would take out nothing, not even a glitch."""
    data = band.dataset
    cleaner = data.cleaner
    sub_bands = list(product(data.detectors, cleaner.sub_bands(band.held_bins(data.segments[0]))))
    removes_anything = any(
        cleaner.removal(detector, stretch, sub_band)
        for detector, sub_band in sub_bands
        for stretch in cleaner.stretches(detector)
    )
    if not removes_anything:
        return None
    return [line for detector, sub_band in sub_bands for line in removed_lines(cleaner, detector, sub_band)]


def when_cleaned(band: BandData, statistic: Statistic, templates: NDArray, wanted: NDArray) -> list[WhenCleaned]:
    """What cleaning would do to each template. Only those that are `wanted` get a score, which takes time."""
    lines = None if band.search.data.clean else _removed_lines(band)
    if lines is None:
        return [WhenCleaned()] * len(templates)

    scores = np.full(len(templates), np.nan)
    if wanted.any():
        scores[wanted] = [evaluation.scores[0] for evaluation in statistic.evaluate(band.cleaned, templates[wanted])]
    doppler_band = DopplerBands(band.dataset, band.search.space.ref_time)
    return [
        WhenCleaned(float(score), _main_cause(lines, *doppler_band(template)))
        for score, template in zip(scores, templates, strict=True)
    ]
