"""The series stage: a segment's SFTs become one whitened, narrow-band time series for each detector.

The samples are x(t) of equation (1) in docs/method.md, and the patterns are F of equation (2).
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.data.band import BandData, resampling_length
from bwdask.data.dataset import Segment
from bwdask.data.geometry import DetectorStates
from bwdask.data.noise import whiten
from bwdask.engines.fast.buffer import Buffer
from bwdask.engines.fast.fourier import Fourier
from bwdask.kernels.compiling import kernel
from bwdask.kernels.fft import fast_length
from bwdask.kernels.simd import LANES, cos_sin, fma, load, splat, store_pairs

# SFT bins kept beyond the Doppler band, for the sidebands of LAL's stepwise timing and antenna patterns. A choice.
_STEP_WING = 3
# A band is flat out to its half-width, and fades to zero at this multiple of it. A choice.
ROLL_OFF = 1.1
# The sample rate over the half-width of the band, at which 8-tap interpolation is good to 0.5%.
OVERSAMPLING = 3.3
# Samples before and after a segment's data, which hold its ringing and the interpolation's taps.
GUARD_SAMPLES = 24
# LAL's resampling keeps 99.4% of the power, since its 17-tap window does not follow the fraction of a sample.
# This is its gain in amplitude, averaged over that fraction. It is applied here too, so that the two engines agree.
_LAL_GAIN = float(np.mean(np.sinc(np.linspace(-0.495, 0.495, 100)[:, None] - np.arange(-8, 9)) @ np.hamming(17)))


@dataclass(frozen=True)
class DetectorSeries:
    """One detector's data in one segment.

    Attributes
    ----------
    states
        The detector's SFTs, as seen from the target.
    samples
        x(t) as complex64, `step` seconds apart from the time `start`, and heterodyned by `carrier` Hz from that time.
    patterns
        F, shape (SFTs, 2): the antenna patterns in the basis where the network's 2F is |Z_1|^2 + |Z_2|^2.
    to_solo
        Shape (2, 2). It leads from that basis to the one in which the same holds for this detector's own 2F.
        It is zero if the detector has no 2F of its own in this segment.
    antenna
        The detector's antenna matrix weighted by 1 / S_n, in s Hz; shape (2, 2).
    """

    states: DetectorStates
    samples: NDArray
    start: float
    step: float
    carrier: float
    patterns: NDArray
    to_solo: NDArray
    antenna: NDArray


class _JoinedSpectrum(NamedTuple):
    """The transform of samples that are `step` seconds apart from `start`, and heterodyned by `carrier` Hz."""

    values: NDArray
    start: float
    step: float
    carrier: float


def kept_band(band: BandData, segment: Segment) -> tuple[float, float]:
    """The centre and half-width (Hz) of the detector frequencies that the band's templates can see."""
    low, high = segment.doppler_band(band.low, band.high, band.speed)
    return (low + high) / 2, (high - low) / 2 + _STEP_WING / band.dataset.tsft


@kernel
def _to_fft_order(bins: NDArray, first: int, delays: NDArray, cycles: NDArray, gains: NDArray, out: NDArray) -> None:
    """Copy each SFT's bins into its row of `out`, from the negative index `first` on, with zeros in the rest.

    Bin k, counted as that index is, is multiplied by its SFT's gain e(k delay + cycles). `delays` are in SFT lengths.
    """
    n_bins = bins.shape[1]
    n_negative = -first
    n_positive = n_bins + first
    indices = np.arange(first, first + n_bins + LANES).astype(np.float32)
    factor_pairs = np.empty(2 * n_bins + 2 * LANES, np.float32)
    factors = factor_pairs.view(np.complex64)
    for sft in range(bins.shape[0]):
        for k in range(0, n_bins, LANES):
            cosine, sine = cos_sin(fma(load(indices, k), splat(delays[sft]), splat(cycles[sft])))
            store_pairs(factor_pairs, 2 * k, cosine * splat(gains[sft]), sine * splat(gains[sft]))
        # Loops that index slices from 0 are the ones that numba vectorises.
        lower_bins = bins[sft]
        negative = out[sft, first:]
        for k in range(n_negative):
            negative[k] = lower_bins[k] * factors[k]
        upper_bins = lower_bins[n_negative:]
        upper_factors = factors[n_negative:]
        positive = out[sft]
        for k in range(n_positive):
            positive[k] = upper_bins[k] * upper_factors[k]
        positive[n_positive:first] = 0


@kernel
def _lay_end_to_end(pieces: NDArray, starts: NDArray, out: NDArray) -> None:
    """Copy each row of `pieces` into `out`, from its start on, with zeros in the gaps."""
    out[:] = 0
    for sft in range(starts.size):
        piece = pieces[sft]
        target = out[starts[sft] :]
        for j in range(piece.size):
            target[j] = piece[j]


@kernel
def keep_band(spectrum: NDArray, centre: int, half_width: float, out: NDArray) -> None:
    """Copy the frequencies about the index `centre` to about index 0 of `out`, faded out beyond `half_width` indices.

    They are reversed and normalised, so that a forward transform of `out` gives the narrow band's time series.
    """
    out[:] = 0
    reach = int(ROLL_OFF * half_width)
    nyquist = spectrum.size // 2
    for k in range(max(-reach, -nyquist - centre), min(reach, nyquist - centre)):
        into_roll_off = (abs(k) / half_width - 1) / (ROLL_OFF - 1)
        gain = 1 - into_roll_off**2 if into_roll_off > 0 else 1
        out[-k] = spectrum[k + centre] * np.float32(gain / spectrum.size)


def _inverse_root(matrix: NDArray) -> NDArray:
    """L^-1 of equation (2), where L L^T is the matrix."""
    return np.linalg.inv(np.linalg.cholesky(matrix))


class SeriesMaker:
    """Makes segments' series. They are fresh arrays, which a later call leaves alone."""

    def __init__(self, fourier: Fourier) -> None:
        self._fourier = fourier
        self._joined = Buffer()
        self._narrowed = Buffer()

    def make(self, band: BandData, segment: Segment) -> list[DetectorSeries]:
        """Read a segment, and make a series for each detector that has data in it."""
        tsft = band.dataset.tsft
        bins = band.read(segment)
        whitened = whiten(band, bins)
        largest_weight = max(weights.max() for _, weights in whitened)
        matrices = [
            states.antenna_matrix(weights / largest_weight)
            for states, (_, weights) in zip(segment.detector_states, whitened, strict=True)
        ]
        to_network = _inverse_root(np.sum(matrices, axis=0))
        centre, half_width = kept_band(band, segment)
        guard = GUARD_SAMPLES / (OVERSAMPLING * half_width)

        series = []
        for states, (data, weights), matrix in zip(segment.detector_states, whitened, matrices, strict=True):
            joined = self._join(states, data, bins.searched, weights / largest_weight, tsft, guard)
            samples, step, carrier = self._narrow(joined, centre, half_width)
            n_samples = ceil((states.start[-1] + tsft + guard - joined.start) / step)
            has_own_2f = states.detector in segment.solo
            series.append(
                DetectorSeries(
                    states=states,
                    samples=samples[:n_samples].copy(),
                    start=joined.start,
                    step=step,
                    carrier=carrier,
                    patterns=np.column_stack([states.a, states.b]) @ to_network.T * (_LAL_GAIN * np.sqrt(2) / tsft),
                    to_solo=_inverse_root(to_network @ matrix @ to_network.T) if has_own_2f else np.zeros((2, 2)),
                    antenna=matrix * largest_weight * tsft,
                )
            )
        return series

    def _join(
        self, states: DetectorStates, bins: NDArray, searched: range, weights: NDArray, tsft: float, guard: float
    ) -> _JoinedSpectrum:
        """The spectrum of a detector's SFTs laid end to end, with `guard` seconds of zeros on each side.

        They are sampled at the very times that LAL's resampling uses. SFTs that are cut to a band do not quite meet at
        their ends, and at other times the two engines would see different errors there.
        """
        samples_per_sft = resampling_length(len(searched))
        step = tsft / samples_per_sft
        middle_bin = len(searched) // 2
        n_guard = ceil(guard / step)
        start = states.start[0] - n_guard * step

        # An SFT seldom starts on a sample. A phase ramp across its bins moves it to the nearest sample.
        elapsed = states.start - start
        first_samples = np.round(elapsed / step).astype(np.int64)
        delays = (first_samples * step - elapsed) / tsft
        carrier_cycles = searched[middle_bin] * (elapsed / tsft % 1)
        pieces = np.empty((len(states), samples_per_sft), np.complex64)
        _to_fft_order(bins, -middle_bin, delays, -carrier_cycles % 1, np.sqrt(weights), pieces)
        pieces = scipy.fft.ifft(pieces, norm="forward", overwrite_x=True)

        length = fast_length(first_samples[-1] + samples_per_sft + n_guard)
        joined = self._joined.empty(2 * length).view(np.complex64)
        _lay_end_to_end(pieces, first_samples, joined)
        self._fourier.transform_in_place(joined)
        return _JoinedSpectrum(joined, start, step, carrier=searched[middle_bin] / tsft)

    def _narrow(self, joined: _JoinedSpectrum, centre: float, half_width: float) -> tuple[NDArray, float, float]:
        """The time series of `half_width` Hz on each side of `centre` Hz, with its step (s) and its carrier (Hz)."""
        duration = joined.values.size * joined.step
        centre_index = round((centre - joined.carrier) * duration)
        length = fast_length(OVERSAMPLING * half_width * duration)
        samples = self._narrowed.empty(2 * length).view(np.complex64)
        keep_band(joined.values, centre_index, half_width * duration, samples)
        self._fourier.transform_in_place(samples)
        return samples, duration / length, joined.carrier + centre_index / duration


class SeriesCache:
    """Keeps the series of the latest band, up to `BUDGET` bytes. The rest are made again whenever they are needed."""

    # A choice, which leaves a worker room for a frame and a patch beside the series.
    BUDGET = 600e6

    def __init__(self, fourier: Fourier) -> None:
        self._maker = SeriesMaker(fourier)
        self._band: BandData | None = None
        self._series: dict[int, list[DetectorSeries]] = {}
        self._n_bytes = 0

    def get(self, band: BandData, number: int) -> list[DetectorSeries]:
        """The detectors' series in the segment with this number."""
        if self._band is None or not self._band.is_same(band):
            self._band = band
            self._series = {}
            self._n_bytes = 0
        if number in self._series:
            return self._series[number]
        series = self._maker.make(band, band.dataset.segments[number])
        n_bytes = sum(detector.samples.nbytes for detector in series)
        if self._n_bytes + n_bytes <= self.BUDGET:
            self._series[number] = series
            self._n_bytes += n_bytes
        return series
