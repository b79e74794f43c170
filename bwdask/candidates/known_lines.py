"""The veto by a user's list of known lines, and the band of detector frequencies that a template passes through."""

from collections.abc import Sequence
from os import PathLike

import numpy as np
from numpy.typing import NDArray

from bwdask.console import warn
from bwdask.data.cleaning.known import detectors_served, unused_file_note
from bwdask.data.dataset import DataSet, doppler_reach
from bwdask.data.drift import data_span
from bwdask.formats.tables import Line, read_line_list
from bwdask.job import Job
from bwdask.physics.orbit import Orbit
from bwdask.search.fields import Interval


class DopplerBands:
    """Gives the frequencies at which a detector sees a template, from the Earth's motion, the orbit and fdot."""

    def __init__(self, dataset: DataSet, ref_time: float | None) -> None:
        self._ends_of_data = np.array(data_span(dataset)) - (ref_time or 0)
        earth_factors = np.array([segment.doppler_band(1, 1, 0) for segment in dataset.segments])
        self._lowest_factor = earth_factors.min()
        self._highest_factor = earth_factors.max()

    def __call__(self, template: NDArray) -> tuple[float, float]:
        """The lowest and the highest frequency (Hz)."""
        speed = Orbit.of(template).max_speed
        freq = template["freq"] + template["fdot"] * self._ends_of_data
        return freq.min() * self._lowest_factor / (1 + speed), freq.max() * self._highest_factor / (1 - speed)


class KnownLines:
    """Vetoes a template whose Doppler band touches a listed line."""

    def __init__(self, lines: Sequence[Line], job: Job) -> None:
        self._lines = lines
        self._lows = np.array([line.low for line in lines])
        self._highs = np.array([line.high for line in lines])
        self._doppler_band = DopplerBands(job.dataset, job.search.space.ref_time)

    def __call__(self, template: NDArray) -> str | None:
        """A message that names the first line in the template's Doppler band, or None if there is none."""
        low, high = self._doppler_band(template)
        touched = np.flatnonzero((self._highs >= low) & (self._lows <= high))
        if not touched.size:
            return None
        line = self._lines[int(touched[0])]
        label = f" ({line.label})" if line.label else ""
        return f"known line at {(line.low + line.high) / 2:.4f} Hz{label}"


def lines_near(job: Job, lines: Sequence[Line], band: Interval) -> list[Line]:
    """The lines that a template in a band of frequencies could touch."""
    reach = 2 * band.high * doppler_reach(job.search.space) + 1 / job.dataset.longest_span
    low, high = job.reached(band)
    return [line for line in lines if line.high >= low - reach and line.low <= high + reach]


def read_lines(job: Job, files: Sequence[str | PathLike[str]]) -> list[Line]:
    """The lines in some files that the search could touch.

    A file for a detector with no data is passed over.
    """
    listed = []
    for path in files:
        lines = read_line_list(path, job.dataset.epoch)
        if detectors_served(path, job.dataset.detectors):
            listed += lines
        else:
            warn(unused_file_note(path))
    return lines_near(job, listed, job.search.space.interval("freq"))
