"""The anchor stage: a segment's spectra for one orbit, the anchor. They are Z(f) of equation (3) in docs/method.md.

`resample` makes z(tau), and an FFT does the integral. The timing is LAL's: a straight line through each SFT.
"""

from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.engines.fast.buffer import odd_lines
from bwdask.engines.fast.series import OVERSAMPLING, DetectorSeries
from bwdask.engines.fast.workspace import Workspace
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, fma, lane, load, sum_pairs
from bwdask.kernels.trigonometry import cos_sin_of
from bwdask.physics.orbit import Orbit

# Interpolation at a position uses eight samples: the sample at or just below it, this many before that, and four after.
TAPS_BEFORE = 3
# The kernels step through samples in fixed point. A position is an integer with 32 bits after the point, and the top
# 8 of those bits pick the row of `sinc_weights`.
POINT_BITS = 32
_FRACTION_BITS = 8
_N_FRACTIONS = 2**_FRACTION_BITS
# Narrowing the band makes a series ring into its gaps. This many samples of the ringing are kept: a choice.
_RINGING = 10
_IDENTITY = np.eye(2)

DetectorData = TypeVar("DetectorData")


@dataclass(frozen=True)
class SpectrumGrid:
    """`count` frequencies, 1 / `duration` Hz apart, from `first` Hz. They come from an FFT of `length` samples."""

    first: float
    count: int
    duration: float
    length: int


@cache
def sinc_weights() -> NDArray:
    """The weights of the eight taps, with the least squared error over the band; shape (fractions of a sample, 8)."""
    taps = np.arange(-TAPS_BEFORE, LANES - TAPS_BEFORE)[:, None]
    fractions = (np.arange(_N_FRACTIONS) + 0.5) / _N_FRACTIONS
    among_taps = np.sinc(2 / OVERSAMPLING * (taps - taps.T))
    with_target = np.sinc(2 / OVERSAMPLING * (taps - fractions))
    return np.linalg.solve(among_taps, with_target).T.astype(np.float32, order="C")


@cache
def _complex_sinc_weights() -> NDArray:
    """Each weight twice, for a real and an imaginary part."""
    return np.repeat(sinc_weights(), 2, axis=1)


@inline
def split_position(position: int) -> tuple[int, int]:
    """The whole samples of a fixed-point position, and the row of `sinc_weights` for its fraction."""
    return position >> POINT_BITS, (position >> (POINT_BITS - _FRACTION_BITS)) & (_N_FRACTIONS - 1)


@inline
def _interpolate(samples: NDArray, weights: NDArray, first_tap: int) -> np.complex64:
    """Interpolate complex samples, given the fixed-point position of the first tap."""
    sample, fraction = split_position(first_tap)
    at = 2 * sample
    weights_at = 2 * LANES * fraction
    first_four = load(samples, at) * load(weights, weights_at)
    total = sum_pairs(fma(load(samples, at + LANES), load(weights, weights_at + LANES), first_four))
    return np.complex64(complex(lane(total, 0), lane(total, 1)))


@inline
def _phasor(cycles: float) -> np.complex64:
    cosine, sine = cos_sin_of(cycles)
    return np.complex64(complex(cosine, sine))


@kernel
def _resample(
    samples: NDArray,
    weights: NDArray,
    sft_starts: NDArray,
    sft_length: float,
    emitted: NDArray,
    stretch: NDArray,
    patterns: NDArray,
    drift_cycles: NDArray,
    drift_rates: NDArray,
    carrier: float,
    new_carrier: float,
    out: NDArray,
) -> None:
    """Sample a series evenly in emission time, multiply it by each antenna pattern, and add it to the rows of `out`.

    Parameters
    ----------
    samples, out
        Complex numbers as pairs of floats. Output sample j is added at j modulo the length of a row.
    sft_starts, sft_length
        Where the SFTs lie, in input samples.
    emitted
        The emission time of each SFT's middle, in output samples.
    stretch
        The input samples per output sample, in each SFT.
    drift_cycles, drift_rates
        The phase that fdot causes at each SFT's middle, and its change per output sample. It is taken out.
    carrier, new_carrier
        The heterodyne frequencies, in cycles per input sample and per output sample.
    """
    n_sfts = sft_starts.size
    row_length = out.shape[1] // 2
    first_row = out[0]
    second_row = out[1]
    # The next output sample to make.
    j = -(2**62)
    for sft in range(n_sfts):
        # An SFT serves the ringing on each side of it, but no more than half of the gap to the next SFT.
        half_gap = (sft_starts[sft + 1] - sft_starts[sft] - sft_length) / 2 if sft + 1 < n_sfts else np.inf
        ringing_after = min(_RINGING, half_gap)
        j = max(j, int(np.ceil(emitted[sft] - (sft_length / 2 + _RINGING) / stretch[sft])))
        stop = int(np.ceil(emitted[sft] + (sft_length / 2 + ringing_after) / stretch[sft]))
        if stop <= j:
            continue

        from_middle = j - emitted[sft]
        position = sft_starts[sft] + sft_length / 2 + from_middle * stretch[sft]
        phasor = _phasor(carrier * position - new_carrier * j - drift_cycles[sft] - drift_rates[sft] * from_middle)
        phasor_step = _phasor(carrier * stretch[sft] - new_carrier - drift_rates[sft])
        first_pattern = np.float32(patterns[sft, 0])
        second_pattern = np.float32(patterns[sft, 1])
        first_tap = int((position - TAPS_BEFORE) * 2**POINT_BITS)
        tap_step = int(stretch[sft] * 2**POINT_BITS)
        # Unsigned indices spare numba the test for negative ones.
        real_at = np.uint64(2 * (j % row_length))
        for _ in range(stop - j):
            value = _interpolate(samples, weights, first_tap) * phasor
            imaginary_at = real_at + np.uint64(1)
            first_row[real_at] += first_pattern * value.real
            first_row[imaginary_at] += first_pattern * value.imag
            second_row[real_at] += second_pattern * value.real
            second_row[imaginary_at] += second_pattern * value.imag
            phasor *= phasor_step
            first_tap += tap_step
            next_at = imaginary_at + np.uint64(1)
            real_at = next_at if next_at < np.uint64(2 * row_length) else np.uint64(0)
        j = stop


def resample(
    band: BandData, series: DetectorSeries, orbit: Orbit, fdot: float, carrier: float, step: float, out: NDArray
) -> None:
    """Add one detector's part of z(tau) d tau to the two rows of the complex array `out`, one for each polarisation.

    The samples are `step` seconds apart from the data's epoch, and heterodyned by `carrier` Hz. They wrap around the
    rows. That leaves their transform as it is at the rows' own frequencies: the sum of a row is Z at the carrier.
    """
    epoch = band.dataset.epoch
    drift = band.drift(fdot)
    emitted, emission_rate = orbit.emission_time(series.states.arrival, epoch)
    since_reference = emitted + (epoch - drift.ref_time)
    _resample(
        samples=series.samples.view(np.float32),
        weights=_complex_sinc_weights(),
        sft_starts=(series.states.start - series.start) / series.step,
        sft_length=band.dataset.tsft / series.step,
        emitted=emitted / step,
        stretch=step / (series.step * emission_rate * series.states.rate),
        patterns=series.patterns * step,
        drift_cycles=drift.fdot / 2 * since_reference**2,
        drift_rates=drift.fdot * since_reference * step,
        carrier=series.carrier * series.step,
        new_carrier=carrier * step,
        out=out.view(np.float32),
    )


def detector_groups(detectors: list[DetectorData], separately: bool) -> list[list[DetectorData]]:
    """Group a segment's data for resampling: the detectors all together or, if their own 2F is wanted, one by one."""
    return [[detector] for detector in detectors] if separately else [detectors]


def channel_of(series: DetectorSeries, detectors: tuple[str, ...]) -> int:
    """A series' own channel, given the detectors that have channels. If there are none, it is the network's, 0."""
    return 1 + detectors.index(series.states.detector) if detectors else 0


@kernel
def _mix(spectra: NDArray, matrix: NDArray, adds: bool, out: NDArray) -> None:
    """Apply a 2 x 2 matrix to the polarisations, and put the result in `out` or add it. Shapes are (2, 2, bins)."""
    for polarisation in range(2):
        first_weight = np.float32(matrix[polarisation, 0])
        second_weight = np.float32(matrix[polarisation, 1])
        for part in range(2):
            first = spectra[0, part]
            second = spectra[1, part]
            row = out[polarisation, part]
            for j in range(row.size):
                row[j] = first_weight * first[j] + second_weight * second[j] + (row[j] if adds else np.float32(0))


def add_to_channels(spectra: NDArray, channel: int, to_solo: NDArray, is_first: bool, out: NDArray) -> None:
    """Add a group's spectra to the network's channel of `out`. For a `channel` above 0, also fill that one.

    The segment's first group replaces what `out` held.
    """
    _mix(spectra, _IDENTITY, not is_first, out[0])
    if channel:
        if is_first:
            # A detector may have no data in this segment.
            out[1:] = 0
        _mix(spectra, to_solo, False, out[channel])


def anchor_spectra(
    workspace: Workspace,
    band: BandData,
    series: list[DetectorSeries],
    orbit: Orbit,
    fdot: float,
    grid: SpectrumGrid,
    detectors: tuple[str, ...],
    out: NDArray,
) -> None:
    """Compute one segment's Z(f) from its series, for the network and for each of `detectors`.

    `out` has shape (channels, 2, 2, frequencies): two polarisations, each with its real and imaginary parts. Phases
    refer to emission at the data's epoch in every segment, so that the segments' products can be added.
    """
    step = grid.duration / grid.length
    spectra = workspace.segment_spectra.empty(2, 2, odd_lines(grid.length))
    for number, group in enumerate(detector_groups(series, separately=bool(detectors))):
        samples = workspace.samples.zeros(2, 2 * grid.length).view(np.complex64)
        for detector_series in group:
            resample(band, detector_series, orbit, fdot, grid.first, step, samples)
        for row, spectrum in zip(samples, spectra, strict=True):
            workspace.fourier.transform_into(row, spectrum)
        add_to_channels(spectra, channel_of(group[0], detectors), group[0].to_solo, number == 0, out)
