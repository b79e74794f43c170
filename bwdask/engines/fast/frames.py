"""Frames: a band's z(tau) for one orbit, equation (3) of docs/method.md, from which nearby anchors are resampled.

In a frame, a signal no longer sweeps through its orbit's Doppler band. So the frame is several times narrower than the
detectors' series, and it has the detectors already added up. That makes each anchor's spectra cheap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil, pi, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import (
    SpectrumGrid,
    add_to_channels,
    anchor_spectra,
    channel_of,
    detector_groups,
    resample,
)
from bwdask.engines.fast.buffer import odd_lines
from bwdask.engines.fast.frame_resampling import PADDING, DelayTable, Sampling, resample_frame, tap_weights
from bwdask.engines.fast.layout import PHASE_TOLERANCE, Setting
from bwdask.engines.fast.series import GUARD_SAMPLES, OVERSAMPLING, ROLL_OFF, DetectorSeries, keep_band
from bwdask.engines.fast.workspace import Workspace
from bwdask.kernels.fft import fast_length, plan, transform
from bwdask.kernels.simd import LANES
from bwdask.physics.orbit import Orbit

# The largest frame, as a share of a worker's memory. A wider band is resampled from the series for every anchor.
MOST_BYTES = 200e6
# The furthest anchor (rad) that a frame serves, and the widest margin (Hz) that it keeps for its sidebands. These
# choices trade the cost of making frames against their width.
_MOST_REACH = 400.0
_WIDEST_MARGIN = 0.01
# The phase error (rad) of a straight line between knots: a choice, far below `PHASE_TOLERANCE`.
_KNOT_ERROR = 0.005
# An anchor is compared with a frame over this many whole orbits, spread through the data, at this many phases of each.
_PROBED_ORBITS = 7
_PROBED_PHASES = 64

# Given a segment's number, it fills an array as `anchor_spectra` does. An array of one channel gets the network's.
SpectraFiller = Callable[[int, NDArray], None]


class Extent(NamedTuple):
    """The size of a frame.

    It serves anchors within `reach` radians, and is flat for `half_width` Hz on each side of its carrier. A segment is
    resampled to `wide_length` samples over `duration` seconds, and then narrowed to `narrow_length` samples.
    """

    reach: float
    half_width: float
    duration: float
    wide_length: int
    narrow_length: int

    @classmethod
    def of(cls, setting: Setting, period: float, width: float) -> "Extent":
        """The extent for an orbit of this period (s), and for spectra that are `width` Hz wide."""
        # The error bound for LAL's straight timing within an SFT.
        timing_reach = PHASE_TOLERANCE * sqrt(640) / (2 * pi * setting.tsft / period) ** 2
        reach = min(_MOST_REACH, _WIDEST_MARGIN * period, timing_reach)
        half_width = width / 2 + reach / period
        duration = setting.span + 2 * (GUARD_SAMPLES + LANES) / (OVERSAMPLING * half_width)
        # The frame may lie anywhere in the band. Nothing may alias on to its furthest frequency from the band's middle.
        furthest = max(setting.width, width) / 2 + (ROLL_OFF - 1) * half_width + reach / period
        wide_rate = max(setting.half_width + furthest, 2 * ROLL_OFF * half_width, setting.least_rate)
        wide_length = fast_length(ceil(duration * wide_rate))
        narrow_length = fast_length(ceil(duration * (OVERSAMPLING * half_width)))
        return cls(reach, half_width, duration, wide_length, narrow_length)

    def n_bytes(self, setting: Setting) -> float:
        """The memory of a whole frame. A sample is two complex64 numbers."""
        return 16.0 * self.narrow_length * setting.n_segments * setting.n_streams


class Stream(NamedTuple):
    """One segment of a frame, for the network or for the detector of one `channel`.

    `samples` are as `resample_frame` takes them, and `to_solo` is that of the detector's series.
    """

    samples: NDArray
    channel: int
    to_solo: NDArray


class Distance(NamedTuple):
    """About the most that an anchor's wave differs from a frame's: in `phase` (rad) and in `freq` (Hz)."""

    phase: float
    freq: float


class Frame:
    """z(tau) of every segment for one `orbit` and `fdot`, heterodyned by `carrier` Hz from the data's epoch.

    Its samples are `step` seconds apart. `first_samples` has the number of each segment's first sample, counted from
    the epoch. `streams` has a list for each segment, with the network's stream or, if `detectors` want their own 2F,
    with a stream for each detector.
    """

    def __init__(
        self,
        workspace: Workspace,
        band: BandData,
        orbit: Orbit,
        fdot: float,
        carrier: float,
        extent: Extent,
        detectors: tuple[str, ...],
    ) -> None:
        self.orbit = orbit
        self.fdot = fdot
        self.carrier = carrier
        self.extent = extent
        self.step = extent.duration / extent.narrow_length
        self._band = band
        self._epoch = band.dataset.epoch

        middles, _ = orbit.emission_time(segment_middles(band), self._epoch)
        middle_samples = np.round(middles * extent.narrow_length / extent.duration).astype(np.int64)
        self.first_samples = middle_samples - extent.narrow_length // 2
        self.streams: list[list[Stream]] = []
        for number, first_sample in enumerate(self.first_samples):
            with workspace.clock.timed("series"):
                series = workspace.series.get(band, number)
            streams = []
            for group in detector_groups(series, separately=bool(detectors)):
                with workspace.clock.timed("anchor"):
                    samples = self._narrow_samples(workspace, group, first_sample)
                streams.append(Stream(samples, channel_of(group[0], detectors), group[0].to_solo))
            self.streams.append(streams)

    def _narrow_samples(self, workspace: Workspace, group: list[DetectorSeries], first_sample: int) -> NDArray:
        """Resample some detectors' series together, and cut them to the frame's band."""
        extent = self.extent
        wide = workspace.samples.zeros(2, 2 * extent.wide_length).view(np.complex64)
        for series in group:
            resample(
                self._band, series, self.orbit, self.fdot, self.carrier, extent.duration / extent.wide_length, wide
            )
        narrow = np.empty(extent.narrow_length, np.complex64)
        samples = np.zeros((extent.narrow_length + 2 * PADDING, 2), np.complex64)
        for polarisation, row in enumerate(wide):
            workspace.fourier.transform_in_place(row)
            keep_band(row, 0, extent.half_width * extent.duration, narrow)
            workspace.fourier.transform_in_place(narrow)
            # Undo the wrapping around the row.
            samples[PADDING:-PADDING, polarisation] = np.roll(narrow, -first_sample)
        return samples.view(np.float32)

    @cached_property
    def epoch_age(self) -> float:
        """The seconds from the reference time of fdot to the epoch."""
        return float(self._epoch - self._band.drift(self.fdot).ref_time)

    @cached_property
    def sampling(self) -> Sampling:
        delays = DelayTable.of(self.orbit, self.carrier, self._epoch, by_arrival=True)
        return Sampling(delays, self.step, self.carrier, float(self.fdot))

    def distance(self, anchor: Orbit, fdot: float) -> Distance:
        """How far an anchor is from the frame, going by a few orbits spread through the data."""
        ends = self.step * np.array([self.first_samples[0], self.first_samples[-1] + self.extent.narrow_length])
        tick = self.orbit.period / _PROBED_PHASES
        times = np.add.outer(np.linspace(ends[0], ends[1], _PROBED_ORBITS), tick * np.arange(_PROBED_PHASES + 1))
        arrivals = times + self.orbit.delay_at_emission(times, self._epoch)
        anchor_times, _ = anchor.emission_time(arrivals, self._epoch)
        cycles = self.carrier * (anchor_times - times)
        drift = abs(fdot - self.fdot) * np.abs(ends + self.epoch_age).max()
        return Distance(phase=float(pi * np.ptp(cycles)), freq=float(np.abs(np.diff(cycles)).max() / tick + drift))

    def furthest_from_carrier(self, low: float, high: float) -> float:
        """How far (Hz) the frequencies from `low` to `high` reach from the carrier."""
        return max(high - self.carrier, self.carrier - low)

    def serves(self, anchor: Orbit, distance: Distance, low: float, high: float) -> bool:
        """Whether it can give an anchor's spectra from `low` to `high` Hz."""
        # With a very different period, the two orbits could part between the times that `distance` probes.
        orbits_apart = abs(1 / anchor.period - 1 / self.orbit.period) * np.ptp(self.first_samples) * self.step
        is_near = distance.phase <= self.extent.reach and orbits_apart < 0.5
        return is_near and self.furthest_from_carrier(low, high) + distance.freq <= self.extent.half_width

    def least_rate(self, anchor: Orbit, fdot: float, distance: Distance, low: float, high: float) -> float:
        """The lowest sample rate (Hz) for an anchor's spectra from `low` to `high` Hz."""
        against_aliases = ROLL_OFF * self.extent.half_width + distance.freq + self.furthest_from_carrier(low, high)
        # The phase must be nearly straight from one knot to the next. Its curvature is in rad / s^2.
        orbital_curvature = distance.phase * (anchor.omega * max(anchor.sharpness, self.orbit.sharpness)) ** 2
        curvature = orbital_curvature + 2 * pi * abs(fdot - self.fdot)
        return max(against_aliases, LANES * sqrt(curvature / (12 * _KNOT_ERROR)))


def segment_middles(band: BandData) -> NDArray:
    """The arrival time of the middle of each segment, in seconds after the epoch."""
    return np.array([(segment.first_arrival + segment.last_arrival) / 2 for segment in band.dataset.segments])


@dataclass(frozen=True)
class _FromFrame:
    """A `SpectraFiller` that resamples a frame to an anchor's `sampling`, for an FFT of `length` samples."""

    workspace: Workspace
    frame: Frame
    sampling: Sampling
    length: int

    def __call__(self, number: int, out: NDArray) -> None:
        workspace = self.workspace
        frame = self.frame
        first = frame.first_samples[number] - PADDING
        # The frame's samples include the d tau of its own wide sampling.
        gain = self.sampling.step / (frame.extent.duration / frame.extent.wide_length)
        separately = len(out) > 1
        with workspace.clock.timed("anchor"):
            for group_number, group in enumerate(detector_groups(frame.streams[number], separately)):
                bundles = workspace.samples.zeros(2, 2 * self.length)
                for stream in group:
                    resample_frame(
                        stream.samples,
                        first,
                        tap_weights(),
                        frame.sampling,
                        self.sampling,
                        frame.epoch_age,
                        gain,
                        bundles,
                    )
                spectra = workspace.segment_spectra.empty(2, 2, odd_lines(self.length))
                for row, spectrum in zip(bundles, spectra, strict=True):
                    transform(row, plan(self.length), spectrum.reshape(-1), 0, spectrum.shape[1])
                channel = group[0].channel if separately else 0
                add_to_channels(spectra, channel, group[0].to_solo, group_number == 0, out)


class Frames:
    """Gives anchors their spectra, and makes a new frame whenever the latest does not serve.

    Use a new one for each tile. Then the frames, and so the rounding, do not depend on what a worker did before.
    """

    def __init__(self, workspace: Workspace, band: BandData, setting: Setting, detectors: tuple[str, ...]) -> None:
        self._workspace = workspace
        self._band = band
        self._setting = setting
        self._detectors = detectors
        self._frame: Frame | None = None

    def spectra_filler(self, anchor: Orbit, fdot: float, grid: SpectrumGrid) -> SpectraFiller:
        """The function that computes an anchor's spectra on a grid of frequencies, one segment at a time."""
        low = grid.first
        high = grid.first + grid.count / grid.duration
        distance = self._prepare_frame(anchor, fdot, low, high)
        if self._frame is None:
            return partial(self._fill_from_series, anchor, fdot, grid)
        length = fast_length(self._frame.least_rate(anchor, fdot, distance, low, high) * grid.duration)
        with self._workspace.clock.timed("anchor"):
            delays = DelayTable.of(anchor, high, self._band.dataset.epoch, by_arrival=False)
        sampling = Sampling(delays, grid.duration / length, low, float(fdot))
        return _FromFrame(self._workspace, self._frame, sampling, length)

    def _prepare_frame(self, anchor: Orbit, fdot: float, low: float, high: float) -> Distance:
        """Keep or make a frame that serves an anchor, unless it would be too large. Returns the anchor's distance."""
        if self._frame is not None:
            distance = self._frame.distance(anchor, fdot)
            if self._frame.serves(anchor, distance, low, high):
                return distance
        # Free the old frame before the new one is made.
        self._frame = None
        extent = Extent.of(self._setting, anchor.period, high - low)
        if extent.n_bytes(self._setting) <= MOST_BYTES:
            self._frame = Frame(self._workspace, self._band, anchor, fdot, (low + high) / 2, extent, self._detectors)
        return Distance(0.0, 0.0)

    def _fill_from_series(self, anchor: Orbit, fdot: float, grid: SpectrumGrid, number: int, out: NDArray) -> None:
        workspace = self._workspace
        with workspace.clock.timed("series"):
            series = workspace.series.get(self._band, number)
        detectors = self._detectors if len(out) > 1 else ()
        with workspace.clock.timed("anchor"):
            anchor_spectra(workspace, self._band, series, anchor, fdot, grid, detectors, out)
