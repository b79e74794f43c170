"""A band's series in the frame of one orbit, from which the spectra of the anchors near it are cheap to make.

There a signal no longer sweeps through the orbit's Doppler band, so the series are several times narrower, and the
detectors are already added up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import ceil, pi, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid, anchor_spectra, blank_samples, deliver, resample, spectra_scratch
from bwdask.engines.fast.clock import timed
from bwdask.engines.fast.fourier import transform_in_place
from bwdask.engines.fast.frame_resampling import PADDING, Clock, Delays, resample_frame, tap_weights
from bwdask.engines.fast.layout import PHASE_TOLERANCE, Setting
from bwdask.engines.fast.scratch import Scratch
from bwdask.engines.fast.series import GUARD_SAMPLES, OVERSAMPLING, ROLL_OFF, keep_band, series_cache
from bwdask.kernels.fft import fast_length, plan, transform
from bwdask.kernels.simd import LANES
from bwdask.physics.orbit import Orbit

# A wider band is resampled from the detectors' series for every anchor.
MOST_BYTES = 200e6
# Radians from its own orbit that a frame serves at most, and the widest margin (Hz) that it keeps for that.
_REACH, _WIDEST_SPARE = 400.0, 0.01
_KNOT_ERROR = 0.005
_PROBED_TIMES, _PROBED_PHASES = 7, 64
_bundles = Scratch()


class Extent(NamedTuple):
    """A frame serves anchors within `reach` radians, and is flat for `half_width` Hz about its carrier.

    Each segment comes from an FFT of `length` samples over `duration` s, and keeps `size` of them.
    """

    reach: float
    half_width: float
    duration: float
    length: int
    size: int

    @classmethod
    def of(cls, setting: Setting, period: float, width: float) -> "Extent":
        """For spectra that are `width` Hz wide."""
        reach = min(_REACH, _WIDEST_SPARE * period, PHASE_TOLERANCE * sqrt(640) / (2 * pi * setting.tsft / period) ** 2)
        half_width = width / 2 + reach / period
        duration = setting.span + 2 * (GUARD_SAMPLES + LANES) / (OVERSAMPLING * half_width)
        # The spectra lie anywhere in the band, and at most this far beyond it.
        furthest = max(setting.width, width) / 2 + (ROLL_OFF - 1) * half_width + reach / period
        rate = max(setting.half_width + furthest, 2 * ROLL_OFF * half_width, 16 / setting.tsft)
        sizes = (fast_length(ceil(duration * one)) for one in (rate, OVERSAMPLING * half_width))
        return cls(reach, half_width, duration, *sizes)

    def n_bytes(self, setting: Setting) -> float:
        return 16.0 * self.size * setting.n_segments * max(1, setting.channels - 1)


class Stream(NamedTuple):
    """A segment's two polarisations, as `follow` takes them; for the network, or for one detector's `channel`."""

    samples: NDArray
    channel: int
    to_solo: NDArray


@dataclass(frozen=True)
class Frame:
    """Samples `step` s apart in the emission time of `orbit`, heterodyned by `carrier` Hz from the epoch.

    `firsts` has the number of each segment's first sample, counted from the epoch.
    """

    band: BandData
    orbit: Orbit
    fdot: float
    carrier: float
    extent: Extent
    firsts: NDArray
    streams: list[list[Stream]]

    @property
    def step(self) -> float:
        return self.extent.duration / self.extent.size

    @classmethod
    def of(cls, band: BandData, orbit: Orbit, fdot: float, carrier: float, extent: Extent, channels: tuple) -> "Frame":
        """`channels` are the detectors whose own 2F is wanted."""
        data, (_, half_width, duration, length, size) = band.dataset, extent
        middles = np.array([(one.first_arrival + one.last_arrival) / 2 for one in data.segments])
        firsts = np.round(orbit.emission_time(middles, data.epoch)[0] * size / duration).astype(np.int64) - size // 2
        streams: list[list[Stream]] = [[] for _ in firsts]
        narrow = np.empty(size, np.complex64)
        for number, own in enumerate(streams):
            with timed("series"):
                series = series_cache.get(band, number)
            for group in ([one] for one in series) if channels else [series]:
                with timed("anchor"):
                    wide, samples = blank_samples(length), np.zeros((size + 2 * PADDING, 2), np.complex64)
                    for one in group:
                        resample(one, orbit, carrier, duration / length, data.tsft, data.epoch, wide, band.drift(fdot))
                    for row, column in zip(wide, samples[PADDING:-PADDING].T, strict=True):
                        transform_in_place(row)
                        keep_band(row, 0, half_width * duration, narrow)
                        transform_in_place(narrow)
                        column[:] = np.roll(narrow, -firsts[number])
                channel = 1 + channels.index(group[0].states.detector) if channels else 0
                own.append(Stream(samples.view(np.float32), channel, group[0].to_solo))
        return cls(band, orbit, fdot, carrier, extent, firsts, streams)

    def _emitted(self, anchor: Orbit, times: NDArray) -> NDArray:
        """When an anchor emits what the frame's orbit emits at these times."""
        epoch = self.band.dataset.epoch
        return anchor.emission_time(times + self.orbit.delay_at_emission(times, epoch), epoch)[0]

    @property
    def lead(self) -> float:
        """Seconds from the reference time of fdot to the epoch."""
        return float(self.band.dataset.epoch - self.band.drift(self.fdot).ref_time)

    def distance(self, anchor: Orbit, fdot: float) -> tuple[float, float]:
        """About the most that an anchor's phase (rad) and frequency (Hz) differ from the frame's."""
        ends = self.step * np.array([self.firsts[0], self.firsts[-1] + self.extent.size])
        tick = self.orbit.period / _PROBED_PHASES
        times = np.add.outer(np.linspace(ends[0], ends[1], _PROBED_TIMES), tick * np.arange(_PROBED_PHASES + 1))
        lags = self.carrier * (self._emitted(anchor, times) - times)
        drift = abs(fdot - self.fdot) * np.abs(ends + self.lead).max()
        return float(pi * np.ptp(lags)), float(np.abs(np.diff(lags)).max() / tick + drift)

    def least_rate(self, anchor: Orbit, fdot: float, radians: float) -> float:
        """The rate (Hz) at which an anchor's times are straight enough over eight samples."""
        bend = radians * (anchor.omega * max(anchor.sharpness, self.orbit.sharpness)) ** 2
        return LANES * sqrt((bend + 2 * pi * abs(fdot - self.fdot)) / (12 * _KNOT_ERROR))

    @cached_property
    def clock(self) -> Clock:
        delays = Delays.of(self.orbit, self.carrier, self.band.dataset.epoch, by_arrival=True)
        return Clock(delays, self.step, self.carrier, self.fdot)


class Frames:
    """Makes anchors' spectra, and a new frame whenever the last does not serve. Use one for each tile.

    That keeps the frames, and so the rounding, independent of what a worker did before.
    """

    def __init__(self, band: BandData, setting: Setting, detectors: tuple[str, ...]) -> None:
        self._band, self._setting, self._detectors = band, setting, detectors
        self._frame: Frame | None = None

    def _serving(self, anchor: Orbit, fdot: float, low: float, high: float) -> tuple[Frame, float, float] | None:
        """A frame, and the anchor's distance from it."""
        if frame := self._frame:
            radians, shift = frame.distance(anchor, fdot)
            furthest = max(high - frame.carrier, frame.carrier - low) + shift
            # A period so different that the orbits part between the probed times is never near.
            turns = abs(1 / anchor.period - 1 / frame.orbit.period) * np.ptp(frame.firsts) * frame.step
            if radians <= frame.extent.reach and furthest <= frame.extent.half_width and turns < 0.5:
                return frame, radians, shift
        self._frame, extent = None, Extent.of(self._setting, anchor.period, high - low)
        if extent.n_bytes(self._setting) > MOST_BYTES:
            return None
        self._frame = Frame.of(self._band, anchor, fdot, (low + high) / 2, extent, self._detectors)
        return self._frame, 0.0, 0.0

    def spectra(self, anchor: Orbit, fdot: float, grid: SpectrumGrid) -> Callable[[int, NDArray], None]:
        """A function that does for a segment's number what `anchor_spectra` does; for the network alone, if asked."""
        band, data, high = self._band, self._band.dataset, grid.first + grid.count / grid.duration

        def directly(number: int, out: NDArray) -> None:
            with timed("series"):
                series = series_cache.get(band, number)
            with timed("anchor"):
                detectors = self._detectors if len(out) > 1 else ()
                anchor_spectra(series, anchor, grid, data.tsft, data.epoch, detectors, out, band.drift(fdot))

        if not (serving := self._serving(anchor, fdot, grid.first, high)):
            return directly
        frame, radians, shift = serving
        rate = ROLL_OFF * frame.extent.half_width + shift + max(high - frame.carrier, frame.carrier - grid.first)
        length = fast_length(max(rate, frame.least_rate(anchor, fdot, radians)) * grid.duration)
        with timed("anchor"):
            delays = Delays.of(anchor, high, data.epoch, by_arrival=False)
        clocks = frame.clock, Clock(delays, grid.duration / length, grid.first, fdot), frame.lead
        gain = grid.duration / length / (frame.extent.duration / frame.extent.length)

        def from_frame(number: int, out: NDArray) -> None:
            streams, first = frame.streams[number], frame.firsts[number] - PADDING
            with timed("anchor"):
                for place, group in enumerate([[one] for one in streams] if len(out) > 1 else [streams]):
                    bundles, spectra = _bundles.zeros(2, 2 * length), spectra_scratch(length)
                    for stream in group:
                        resample_frame(stream.samples, first, tap_weights(), *clocks, gain, bundles)
                    for row, spectrum in zip(bundles, spectra, strict=True):
                        transform(row, plan(length), spectrum.reshape(-1), 0, spectrum.shape[1])
                    deliver(spectra, group[0].channel * (len(out) > 1), group[0].to_solo, not place, out)

        return from_frame
