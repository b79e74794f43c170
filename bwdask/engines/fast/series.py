"""Stage 1: a segment's SFTs become one whitened, narrow-band time series for each detector.

The samples are x(t) of equation (1) in docs/method.md, and the patterns F of equation (2).
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.data.band import BandData, resampling_length
from bwdask.data.dataset import Segment
from bwdask.data.geometry import DetectorStates
from bwdask.data.noise import whiten
from bwdask.engines.fast.fourier import transform_in_place
from bwdask.engines.fast.scratch import Scratch
from bwdask.kernels.compiling import kernel
from bwdask.kernels.fft import fast_length
from bwdask.kernels.simd import LANES, cos_sin, fma, load, splat, store_pairs

# Bins kept beyond the Doppler band, for the sidebands of LAL's stepwise timing and antenna patterns.
_STEP_WING = 3
ROLL_OFF = 1.1
# The sample rate over the half-width of the band, at which 8-tap interpolation is good to 0.5%.
OVERSAMPLING = 3.3
GUARD_SAMPLES = 24
# LAL's resampling keeps 99.4% of the power, since its 17-tap window does not follow the fraction of a sample.
# The same gain is applied here, so that the two engines give the same numbers.
_LAL_GAIN = float(np.mean(np.sinc(np.linspace(-0.495, 0.495, 100)[:, None] - np.arange(-8, 9)) @ np.hamming(17)))
_joined, _narrowed = Scratch(), Scratch()


@dataclass(frozen=True)
class DetectorSeries:
    """Complex `samples`, `step` seconds apart from `start`, heterodyned by `carrier` Hz from that time.

    `patterns`, shape (SFTs, 2), are the antenna patterns in the basis where the network's 2F is |U|^2 + |V|^2.
    `to_solo`, shape (2, 2), leads from there to the same basis for this detector alone. `antenna` is its
    antenna matrix weighted by 1 / S_n, in s Hz.
    """

    states: DetectorStates
    samples: NDArray
    start: float
    step: float
    carrier: float
    patterns: NDArray
    to_solo: NDArray
    antenna: NDArray


def kept_band(band: BandData, segment: Segment) -> tuple[float, float]:
    """The centre and half-width (Hz) of the detector frequencies that the band's templates can see."""
    low, high = segment.doppler_band(band.low, band.high, band.speed)
    return (low + high) / 2, (high - low) / 2 + _STEP_WING / band.dataset.tsft


@kernel
def _spread(bins: NDArray, first: int, nudges: NDArray, cycles: NDArray, gains: NDArray, out: NDArray) -> None:
    """Put bins in FFT order from index `first` (negative), scaled, turned, and delayed by `nudges` SFT lengths."""
    count = bins.shape[1]
    indices = np.arange(first, first + count + LANES).astype(np.float32)
    phasors = np.empty(2 * count + 2 * LANES, np.float32)
    turns = phasors.view(np.complex64)
    for sft in range(bins.shape[0]):
        for k in range(0, count, LANES):
            cosine, sine = cos_sin(fma(load(indices, k), splat(nudges[sft]), splat(cycles[sft])))
            store_pairs(phasors, 2 * k, cosine * splat(gains[sft]), sine * splat(gains[sft]))
        row, negative, positive = bins[sft], out[sft, first:], out[sft]
        upper, upper_turns = row[-first:], turns[-first:]
        for k in range(-first):
            negative[k] = row[k] * turns[k]
        for k in range(count + first):
            positive[k] = upper[k] * upper_turns[k]
        positive[count + first : first] = 0


def _join(states: DetectorStates, bins: NDArray, searched: range, weights: NDArray, tsft: float, guard: float) -> tuple:
    """The spectrum of the SFTs end to end, `guard` seconds into a longer series; its start, step and carrier.

    They are sampled at the very times that LAL's resampling uses. SFTs cut to a band do not quite meet at
    their ends, and at other times the two engines would see different errors there.
    """
    length = resampling_length(len(searched))
    step, middle = tsft / length, len(searched) // 2
    lead = ceil(guard / step)
    start = states.start[0] - lead * step
    places = np.round((states.start - start) / step).astype(np.int64)
    nudges = (places * step - (states.start - start)) / tsft
    carrier_cycles = searched[middle] * ((states.start - start) / tsft % 1)
    pieces = np.empty((len(states), length), np.complex64)
    _spread(bins, -middle, nudges, -carrier_cycles % 1, np.sqrt(weights), pieces)
    pieces = scipy.fft.ifft(pieces, norm="forward", overwrite_x=True)
    joined = _joined(2 * fast_length(places[-1] + length + lead)).view(np.complex64)
    _lay_end_to_end(pieces, places, joined)
    transform_in_place(joined)
    return joined, start, step, searched[middle] / tsft


@kernel
def _lay_end_to_end(pieces: NDArray, places: NDArray, out: NDArray) -> None:
    out[:] = 0
    for sft in range(places.size):
        piece, target = pieces[sft], out[places[sft] :]
        for j in range(piece.size):
            target[j] = piece[j]


@kernel
def keep_band(spectrum: NDArray, centre: int, half_width: float, out: NDArray) -> None:
    """Move the frequencies about index `centre` to about 0, faded out beyond `half_width`, and in reverse order."""
    out[:] = 0
    reach, nyquist = int(ROLL_OFF * half_width), spectrum.size // 2
    for k in range(max(-reach, -nyquist - centre), min(reach, nyquist - centre)):
        beyond = (abs(k) / half_width - 1) / (ROLL_OFF - 1)
        out[-k] = spectrum[k + centre] * np.float32((1 - beyond**2 if beyond > 0 else 1) / spectrum.size)


def _narrow(spectrum: NDArray, step: float, offset: float, half_width: float) -> tuple[NDArray, float, float]:
    """Samples of `half_width` Hz about `offset`, at a lower rate. Returns them, their step and the offset used."""
    duration = spectrum.size * step
    centre = round(offset * duration)
    samples = _narrowed(2 * fast_length(OVERSAMPLING * half_width * duration)).view(np.complex64)
    keep_band(spectrum, centre, half_width * duration, samples)
    transform_in_place(samples)
    return samples, duration / samples.size, centre / duration


def _inverse_root(matrix: NDArray) -> NDArray:
    return np.linalg.inv(np.linalg.cholesky(matrix))


def segment_series(band: BandData, segment: Segment) -> list[DetectorSeries]:
    """Read a segment, and make its series."""
    bins = band.read(segment)
    whitened = whiten(band, bins)
    unit = max(weights.max() for _, weights in whitened)
    matrices = [
        states.antenna_matrix(weights / unit)
        for states, (_, weights) in zip(segment.detector_states, whitened, strict=True)
    ]
    to_network = _inverse_root(np.sum(matrices, axis=0))
    centre, half_width = kept_band(band, segment)
    guard, tsft, series = GUARD_SAMPLES / (OVERSAMPLING * half_width), band.dataset.tsft, []
    for states, (data, weights), matrix in zip(segment.detector_states, whitened, matrices, strict=True):
        spectrum, start, step, carrier = _join(states, data, bins.searched, weights / unit, tsft, guard)
        samples, step, offset = _narrow(spectrum, step, centre - carrier, half_width)
        samples = samples[: ceil((states.start[-1] + tsft + guard - start) / step)].copy()
        patterns = np.column_stack([states.a, states.b]) @ to_network.T * (_LAL_GAIN * np.sqrt(2) / tsft)
        solo = states.detector in segment.solo
        to_solo = _inverse_root(to_network @ matrix @ to_network.T) if solo else np.zeros((2, 2))
        series.append(
            DetectorSeries(states, samples, start, step, carrier + offset, patterns, to_solo, matrix * unit * tsft)
        )
    return series


class SeriesCache:
    """The series of the band last asked for, as many as fit the budget; the rest are made again when needed."""

    # With a frame of at most 200 MB beside it.
    BUDGET = 600e6

    def __init__(self) -> None:
        self._band: BandData | None = None
        self._series: dict[int, list[DetectorSeries]] = {}
        self._bytes = 0

    def get(self, band: BandData, number: int) -> list[DetectorSeries]:
        if not (self._band and self._band.is_same(band)):
            self._band, self._series, self._bytes = band, {}, 0
        if number in self._series:
            return self._series[number]
        series = segment_series(band, band.dataset.segments[number])
        size = sum(one.samples.nbytes for one in series)
        if self._bytes + size <= self.BUDGET:
            self._series[number] = series
            self._bytes += size
        return series


# One search runs in a process at a time, so its tiles share this.
series_cache = SeriesCache()
