"""A band's series in the frame of one orbit, from which the spectra of the anchors near it are cheap to make.

There a signal no longer sweeps through the orbit's Doppler band, so the series are several times narrower, and the
detectors are already added up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import ceil, hypot, pi, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid, add_mixed, anchor_spectra, resample, sinc_weights
from bwdask.engines.fast.clock import timed
from bwdask.engines.fast.fourier import fast_length, plan_fft
from bwdask.engines.fast.layout import PHASE_TOLERANCE, Setting
from bwdask.engines.fast.series import GUARD_SAMPLES, OVERSAMPLING, ROLL_OFF, keep_band, series_cache
from bwdask.kernels.compiling import kernel
from bwdask.kernels.simd import LANES, fma, lane, load
from bwdask.physics.orbit import Orbit

# A wider band is resampled from the detectors' series for every anchor.
MOST_BYTES = 200e6
# Radians from its own orbit that a frame serves at most, and the widest margin (Hz) that it keeps for that.
_REACH, _WIDEST_SPARE = 400.0, 0.01
_KNOT_ERROR = 0.005
_PROBED_TIMES, _PROBED_PHASES = 7, 64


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
    """Both polarisations of one segment, shape (samples, 2); for the network, or for one detector's `channel`."""

    samples: NDArray
    channel: int
    to_solo: NDArray


@cache
def _weights() -> NDArray:
    return np.repeat(sinc_weights()[:, ::2], 4, axis=1)


@kernel
def _follow(samples: NDArray, weights: NDArray, knots: NDArray, gain: float, out: NDArray) -> None:
    """Add the series, at an anchor's evenly spaced times, around the two rows of `out`. Both hold pairs of floats.

    `knots`, shape (3, n), has places among the output's samples, the same among the input's, and the phase (cycles)
    to put in there. Between knots all three are straight.
    """
    size, first_row, second_row = out.shape[1] // 2, out[0], out[1]
    for knot in range(knots.shape[1] - 1):
        place, span = knots[0, knot], knots[0, knot + 1] - knots[0, knot]
        j, stretch = int(np.ceil(place)), (knots[1, knot + 1] - knots[1, knot]) / span
        rate = (knots[2, knot + 1] - knots[2, knot]) / span
        phasor = np.complex64(gain * np.exp(2j * np.pi * ((knots[2, knot] + rate * (j - place)) % 1)))
        turn = np.complex64(np.exp(2j * np.pi * (rate % 1)))
        fixed, advance = int((knots[1, knot] + stretch * (j - place) - 3) * 2**32), int(stretch * 2**32)
        at = np.uint64(2 * (j % size))
        for _ in range(int(np.ceil(knots[0, knot + 1])) - j):
            tap, row = 4 * (fixed >> 32), 4 * LANES * ((fixed >> 24) & 255)
            near = fma(load(samples, tap + LANES), load(weights, row + LANES), load(samples, tap) * load(weights, row))
            far = load(samples, tap + 2 * LANES) * load(weights, row + 2 * LANES)
            total = near + fma(load(samples, tap + 3 * LANES), load(weights, row + 3 * LANES), far)
            one = np.complex64(complex(lane(total, 0) + lane(total, 4), lane(total, 1) + lane(total, 5))) * phasor
            two = np.complex64(complex(lane(total, 2) + lane(total, 6), lane(total, 3) + lane(total, 7))) * phasor
            following = at + np.uint64(1)
            first_row[at] += one.real
            first_row[following] += one.imag
            second_row[at] += two.real
            second_row[following] += two.imag
            phasor *= turn
            fixed += advance
            at = following + np.uint64(1) if following + np.uint64(1) < np.uint64(2 * size) else np.uint64(0)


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
        for number, own in enumerate(streams):
            with timed("series"):
                series = series_cache.get(band, number)
            for group in ([one] for one in series) if channels else [series]:
                with timed("anchor"):
                    wide = plan_fft(2, length)
                    wide.input_array[:] = 0
                    for one in group:
                        where = data.tsft, data.epoch, wide.input_array, band.drift(fdot)
                        resample(one, orbit, carrier, duration / length, *where)
                    wide.execute()
                    narrow = plan_fft(2, size, inverse=True)
                    for spectrum, kept in zip(wide.output_array, narrow.input_array, strict=True):
                        keep_band(spectrum, 0, half_width * duration, kept)
                    narrow.execute()
                    samples = np.ascontiguousarray(np.roll(narrow.output_array, -firsts[number], axis=1).T)
                channel = 1 + channels.index(group[0].track.detector) if channels else 0
                own.append(Stream(samples.view(np.float32), channel, group[0].to_solo))
        return cls(band, orbit, fdot, carrier, extent, firsts, streams)

    def _emitted(self, anchor: Orbit, times: NDArray) -> NDArray:
        """When an anchor emits what the frame's orbit emits at these times."""
        epoch = self.band.dataset.epoch
        return anchor.emission_time(times + self.orbit.delay_at_emission(times, epoch), epoch)[0]

    def _since(self, times: NDArray) -> NDArray:
        return times + (self.band.dataset.epoch - self.band.drift(self.fdot).ref_time)

    def distance(self, anchor: Orbit, fdot: float) -> tuple[float, float]:
        """About the most that an anchor's phase (rad) and frequency (Hz) differ from the frame's."""
        ends = self.step * np.array([self.firsts[0], self.firsts[-1] + self.extent.size])
        tick = self.orbit.period / _PROBED_PHASES
        times = np.add.outer(np.linspace(ends[0], ends[1], _PROBED_TIMES), tick * np.arange(_PROBED_PHASES + 1))
        lags = self.carrier * (self._emitted(anchor, times) - times)
        drift = abs(fdot - self.fdot) * np.abs(self._since(ends)).max()
        return float(pi * np.ptp(lags)), float(np.abs(np.diff(lags)).max() / tick + drift)

    def knots(self, anchor: Orbit, fdot: float, carrier: float, step: float, radians: float) -> NDArray:
        """Each segment's knots for `_follow`, for samples `step` s apart at `carrier` Hz; shape (segments, 3, n)."""
        eccentricity = max(hypot(one.kappa, one.eta) for one in (anchor, self.orbit))
        bend = radians * (anchor.omega * (1 + eccentricity) / (1 - eccentricity) ** 2) ** 2
        bend += 2 * pi * abs(fdot - self.fdot)
        # The count also keeps the turning phasor from rounding far.
        count = 2 + int(max(self.extent.duration * sqrt(bend / (12 * _KNOT_ERROR)), self.extent.size / 500))
        places = np.linspace(3.5, self.extent.size - 5.5, count)
        times = (self.firsts[:, None] + places) * self.step
        emitted = self._emitted(anchor, times)
        cycles = self.carrier * times - carrier * emitted
        if fdot or self.fdot:
            cycles += (self.fdot * self._since(times) ** 2 - fdot * self._since(emitted) ** 2) / 2
        return np.stack(np.broadcast_arrays(emitted / step, places, cycles), axis=1)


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
        """A function that does for a segment's number what `anchor_spectra` does."""
        band, data, high = self._band, self._band.dataset, grid.first + grid.count / grid.duration

        def directly(number: int, out: NDArray) -> None:
            with timed("series"):
                series = series_cache.get(band, number)
            with timed("anchor"):
                anchor_spectra(series, anchor, grid, data.tsft, data.epoch, self._detectors, out, band.drift(fdot))

        if not (serving := self._serving(anchor, fdot, grid.first, high)):
            return directly
        frame, radians, shift = serving
        rate = ROLL_OFF * frame.extent.half_width + shift + max(high - frame.carrier, frame.carrier - grid.first)
        length = fast_length(ceil(rate * grid.duration))
        with timed("anchor"):
            knots = frame.knots(anchor, fdot, grid.first, grid.duration / length, radians)
        gain = grid.duration / length / (frame.extent.duration / frame.extent.length)

        def from_frame(number: int, out: NDArray) -> None:
            with timed("anchor"):
                plan, out[:] = plan_fft(2, length), 0
                for samples, channel, to_solo in frame.streams[number]:
                    plan.input_array[:] = 0
                    _follow(samples, _weights(), knots[number], gain, plan.input_array.view(np.float32))
                    plan.execute()
                    add_mixed(plan.output_array.view(np.float32), np.eye(2), out[0])
                    if channel:
                        add_mixed(plan.output_array.view(np.float32), to_solo, out[channel])

        return from_frame
