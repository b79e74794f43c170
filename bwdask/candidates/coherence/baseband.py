"""A template's baseband: the data with that template's phase taken out, summed into a few cells for each segment."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.data.geometry import DetectorStates
from bwdask.data.noise import whiten
from bwdask.physics.orbit import Orbit
from bwdask.physics.windows import rms_time

# An SFT's amplitude is taken from this many bins on each side of the signal. The others hold 1% of its power.
_KERNEL_WING = 16
# A cell covers at most this part of its segment, and of the orbit. A phase error of one radian in amplitude about the
# orbit, or of one cycle in the segment, then costs about 1% of the power within the cell.
_PARTS = 16


class WhitenedSfts(NamedTuple):
    """One detector's SFTs in the segment with this number.

    `data` has the `bins`, with a noise power of 1; shape (SFTs, bins). `weights` has each SFT's 1 / S_n, in Hz.
    """

    segment: int
    states: DetectorStates
    bins: range
    data: NDArray
    weights: NDArray

    def at_bins(self, bins: NDArray) -> NDArray:
        """The data at bins of shape (SFTs, any), with phases at each SFT's middle. It is 0 where they are not held."""
        columns = bins - self.bins.start
        is_held = (columns >= 0) & (columns < len(self.bins))
        values = np.take_along_axis(self.data, np.where(is_held, columns, 0), axis=1)
        return values * (is_held * (1 - 2 * (bins % 2))).astype(np.float32)


def read_whitened(band: BandData, noise_level: float) -> Iterator[WhitenedSfts]:
    """Read all the data as the search saw it. Its noise has `noise_level` times the power that the search assumed."""
    for number, segment in enumerate(band.dataset.segments):
        bins = band.read(segment)
        for states, (data, weights) in zip(segment.detector_states, whiten(band, bins), strict=True):
            yield WhitenedSfts(
                number, states, bins.searched, data / np.float32(noise_level**0.5), weights / noise_level
            )


@dataclass(frozen=True)
class Baseband:
    """The cells, in order of segment. Each holds SFTs of one detector that are close in time and in orbital phase.

    In noise, a cell's `amplitudes` have the covariance `antenna`. A signal with the complex strains `alpha` in the
    two polarisations adds `antenna @ alpha`, times a phase factor, and has the power 2 alpha* antenna alpha.

    Attributes
    ----------
    segment, detector
        The number of each cell's segment and detector.
    time
        The cell's mean time of emission, in s after the data set's epoch.
    orbit_time
        The nearest time to that at which the orbit has the cell's mean phase.
    amplitudes, antenna
        Shapes (cells, 2) and (cells, 2, 2).
    track
        For each segment, how far (Hz) the search found the frequency from the template's.
    """

    segment: NDArray
    detector: NDArray
    time: NDArray
    orbit_time: NDArray
    amplitudes: NDArray
    antenna: NDArray
    track: NDArray

    @property
    def n_segments(self) -> int:
        return self.track.size

    @cached_property
    def first_cells(self) -> NDArray:
        return np.searchsorted(self.segment, np.arange(self.n_segments))

    def segment_sums(self, values: NDArray) -> NDArray:
        """Add up values, whose first dimension is the cell, within each segment."""
        return np.add.reduceat(values, self.first_cells)

    def segment_means(self, values: NDArray) -> NDArray:
        """The mean of values of shape (cells, any) in each segment, weighted by the cells' sensitivity."""
        return self.segment_sums(self.shares[:, None] * values) / self.segment_sums(self.shares)[:, None]

    @cached_property
    def shares(self) -> NDArray:
        """Each cell's share of the power of a circularly polarised signal."""
        traces = np.einsum("cii->c", self.antenna)
        return traces / traces.sum()

    @cached_property
    def segment_times(self) -> NDArray:
        return self.segment_means(self.time[:, None])[:, 0]

    @cached_property
    def segment_roots(self) -> NDArray:
        """The Cholesky factor of each segment's antenna matrix; shape (segments, 2, 2)."""
        return np.linalg.cholesky(self.segment_sums(self.antenna))

    @cached_property
    def whitened(self) -> NDArray:
        """The amplitudes in the basis in which each segment's sum has independent noise of power 1 in both."""
        return np.einsum("cij,cj->ci", np.linalg.inv(self.segment_roots)[self.segment], self.amplitudes)

    @cached_property
    def along_track(self) -> NDArray:
        """The factor for each cell that takes the `track` out of its phase."""
        return np.exp(-2j * np.pi * self.track[self.segment] * self.time)

    @cached_property
    def two_f(self) -> NDArray:
        """The network's 2F in each segment, along the track."""
        sums = self.segment_sums(self.whitened * self.along_track[:, None])
        return 2 * np.sum(np.abs(sums) ** 2, axis=1)

    @property
    def power(self) -> float:
        """The sum of 2F, less its mean in noise."""
        return float(np.sum(self.two_f - 4))

    def spectra(self, frequencies: NDArray, origin: float) -> NDArray:
        """Each segment's whitened amplitudes at `frequencies` Hz from the template's, with phases at the time `origin`.

        `frequencies` has shape (segments, bins), and the result (segments, bins, 2).
        """
        spectra = np.empty((*frequencies.shape, 2), np.complex64)
        all_times = np.split(self.time - origin, self.first_cells[1:])
        all_amplitudes = np.split(self.whitened.astype(np.complex64), self.first_cells[1:])
        for number, (times, amplitudes) in enumerate(zip(all_times, all_amplitudes, strict=True)):
            cycles = np.outer(frequencies[number], times)
            angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
            spectra[number] = (np.cos(angles) - 1j * np.sin(angles)) @ amplitudes
        return spectra


class BasebandMaker:
    """Makes a template's baseband from all the SFTs in turn. `track` has its frequency (Hz) in each segment."""

    def __init__(self, band: BandData, template: NDArray, track: NDArray) -> None:
        self._dataset = band.dataset
        self._orbit = Orbit.of(template)
        self._freq = float(template["freq"])
        self._fdot = float(template["fdot"])
        self._reference = band.drift(self._fdot).ref_time - self._dataset.epoch
        middles = np.array([segment.mean_arrival for segment in self._dataset.segments])
        self._track = track - self._freq - self._fdot * (middles - self._reference)
        self._cells: list[tuple[NDArray, ...]] = []

    def _demodulate(self, sfts: WhitenedSfts) -> tuple[NDArray, NDArray]:
        """Each SFT's time of emission, and its amplitude at the signal's frequency, less the template's phase."""
        emission, stretch = self._orbit.emission_time(sfts.states.arrival, self._dataset.epoch)
        since_reference = emission - self._reference
        source_freq = self._freq + self._fdot * since_reference + self._track[sfts.segment]
        signal_bin = source_freq * stretch * sfts.states.rate * self._dataset.tsft
        bins = np.rint(signal_bin).astype(np.int64)[:, None] + np.arange(-_KERNEL_WING, _KERNEL_WING + 1)
        kernel = np.sinc(signal_bin[:, None] - bins) * ((bins >= sfts.bins.start) & (bins < sfts.bins.stop))
        amplitudes = np.sum(kernel * sfts.at_bins(bins), axis=1) / np.linalg.norm(kernel, axis=1)
        # An SFT has the mean phase over its length. The orbit's curvature sets that apart from the phase in its middle,
        # just as a smaller asini would, by (omega tsft)^2 / 24 of it.
        lag = rms_time(self._dataset.taper) * self._dataset.tsft
        around, _ = self._orbit.emission_time(sfts.states.arrival + np.array([[-lag], [lag]]), self._dataset.epoch)
        cycles = self._freq * around.mean(axis=0) % 1 + self._fdot / 2 * since_reference**2 % 1
        return emission, amplitudes * np.exp(-2j * np.pi * cycles)

    def add(self, sfts: WhitenedSfts) -> None:
        emission, amplitudes = self._demodulate(sfts)
        states = sfts.states
        patterns = np.column_stack([states.a, states.b]) * np.sqrt(sfts.weights * self._dataset.tsft / 2)[:, None]

        period = self._orbit.period
        step_length = (np.ptp(emission) + self._dataset.tsft) / _PARTS
        steps = (emission - emission[0]) // step_length
        orbit_parts = emission % period // (period / _PARTS)
        _, cell_of_sft = np.unique(steps * _PARTS + orbit_parts, return_inverse=True)
        n_cells = cell_of_sft.max() + 1

        def sums(values: NDArray) -> NDArray:
            totals = np.zeros((n_cells, *values.shape[1:]), values.dtype)
            np.add.at(totals, cell_of_sft, values)
            return totals

        weights = np.sum(patterns**2, axis=1)
        time = sums(weights * emission) / sums(weights)
        time_in_orbit = sums(weights * (emission % period)) / sums(weights)
        orbit_time = time_in_orbit + period * np.rint((time - time_in_orbit) / period)
        # The track's own phase is referred to the cell's time, so that a distant track loses nothing in the sum.
        amplitudes *= np.exp(-2j * np.pi * self._track[sfts.segment] * (emission - time[cell_of_sft]))
        self._cells.append(
            (
                np.full(n_cells, sfts.segment),
                np.full(n_cells, self._dataset.detectors.index(states.detector)),
                time,
                orbit_time,
                sums(patterns * amplitudes[:, None]),
                sums(patterns[:, :, None] * patterns[:, None, :]),
            )
        )

    def finish(self) -> Baseband:
        segment, detector, time, orbit_time, amplitudes, antenna = map(np.concatenate, zip(*self._cells, strict=True))
        return Baseband(segment, detector, time, orbit_time, amplitudes, antenna, self._track)
