"""Stage 2: a segment's spectra in the frame of one orbit, the anchor: Z(f) of equation (3) in docs/method.md.

`resample` makes z(tau), and an FFT does the integral. The timing is LAL's: a straight line through each SFT.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.fourier import spectrum_into
from bwdask.engines.fast.scratch import Scratch, odd_lines
from bwdask.engines.fast.series import OVERSAMPLING, DetectorSeries
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, fma, lane, load, sum_pairs
from bwdask.kernels.trigonometry import cos_sin_of
from bwdask.physics.orbit import Orbit
from bwdask.physics.spin import STEADY, Drift

_PHASES = 256
# Narrowing the band makes a series ring into its gaps. This many samples of that are kept.
_RINGING = 10
_UNMIXED = np.eye(2)
_samples, _spectra = Scratch(), Scratch()


@dataclass(frozen=True)
class SpectrumGrid:
    """`count` frequencies, 1 / `duration` apart, from `first` Hz. They come from an FFT of `length` samples."""

    first: float
    count: int
    duration: float
    length: int


@cache
def sinc_weights() -> NDArray:
    """Eight taps, each twice over for complex samples, at each fraction of a sample: least squares over the band."""
    taps, fractions = np.arange(-3, 5)[:, None], (np.arange(_PHASES) + 0.5) / _PHASES
    weights = np.linalg.solve(
        np.sinc(2 / OVERSAMPLING * (taps - taps.T)), np.sinc(2 / OVERSAMPLING * (taps - fractions))
    )
    return np.repeat(weights.T, 2, axis=1).astype(np.float32, order="C")


@inline
def _phasor(cycles: float) -> np.complex64:
    cosine, sine = cos_sin_of(cycles)
    return np.complex64(complex(cosine, sine))


@kernel
def _resample(
    samples: NDArray,
    weights: NDArray,
    starts: NDArray,
    length: float,
    emitted: NDArray,
    stretch: NDArray,
    patterns: NDArray,
    drift: NDArray,
    carrier: float,
    new_carrier: float,
    out: NDArray,
) -> None:
    """Add a series, evenly sampled in emission time and times each antenna pattern, to the two rows of `out`.

    `starts` and `length` place the SFTs, in input samples. `emitted` is each SFT's middle in output samples,
    and `stretch` its input samples per output sample. The carriers are in cycles per input and output sample.
    `drift` has a phase (cycles) to take out at each SFT's middle, and its rate per output sample.
    Output sample j lands at j modulo the row length. Both arrays hold complex numbers as pairs of floats.
    """
    size, count = out.shape[1] // 2, starts.size
    first_row, second_row = out[0], out[1]
    j = -(2**62)
    for sft in range(count):
        after = min(_RINGING, (starts[sft + 1] - starts[sft] - length) / 2) if sft + 1 < count else _RINGING
        j = max(j, int(np.ceil(emitted[sft] - (length / 2 + _RINGING) / stretch[sft])))
        stop = int(np.ceil(emitted[sft] + (length / 2 + after) / stretch[sft]))
        position = starts[sft] + length / 2 + (j - emitted[sft]) * stretch[sft]
        if stop <= j:
            continue
        phasor = _phasor(carrier * position - new_carrier * j - drift[0, sft] - drift[1, sft] * (j - emitted[sft]))
        turn = _phasor(carrier * stretch[sft] - new_carrier - drift[1, sft])
        first, second = np.float32(patterns[sft, 0]), np.float32(patterns[sft, 1])
        fixed, advance = int((position - 3) * 2**32), int(stretch[sft] * 2**32)
        at = np.uint64(2 * (j % size))
        for _ in range(stop - j):
            tap, row = 2 * (fixed >> 32), 2 * LANES * ((fixed >> 24) & (_PHASES - 1))
            near = load(samples, tap) * load(weights, row)
            total = sum_pairs(fma(load(samples, tap + LANES), load(weights, row + LANES), near))
            value = np.complex64(complex(lane(total, 0), lane(total, 1))) * phasor
            following = at + np.uint64(1)
            first_row[at] += first * value.real
            first_row[following] += first * value.imag
            second_row[at] += second * value.real
            second_row[following] += second * value.imag
            phasor *= turn
            fixed += advance
            at = following + np.uint64(1) if following + np.uint64(1) < np.uint64(2 * size) else np.uint64(0)
        j = stop


def resample(
    series: DetectorSeries,
    orbit: Orbit,
    carrier: float,
    step: float,
    tsft: float,
    epoch: int,
    out: NDArray,
    drift: Drift = STEADY,
) -> None:
    """Add the samples whose sums are U and V at `carrier` Hz, `step` seconds apart, around the two rows of `out`."""
    emitted, rate = orbit.emission_time(series.states.arrival, epoch)
    since = emitted + (epoch - drift.ref_time)
    _resample(
        series.samples.view(np.float32),
        sinc_weights(),
        (series.states.start - series.start) / series.step,
        tsft / series.step,
        emitted / step,
        step / (series.step * rate * series.states.rate),
        series.patterns * step,
        np.array([drift.fdot / 2 * since**2, drift.fdot * since * step]),
        series.carrier * series.step,
        carrier * step,
        out.view(np.float32),
    )


def blank_samples(length: int) -> NDArray:
    """Zeros for `resample` to add to, which the next call spoils."""
    return _samples.zeros(2, 2 * length).view(np.complex64)


def spectra_scratch(length: int) -> NDArray:
    """Room for both polarisations' transforms, real and imaginary, which the next call spoils."""
    return _spectra(2, 2, odd_lines(length))


@kernel
def mix(spectra: NDArray, mixing: NDArray, adds: bool, out: NDArray) -> None:
    """Put the sum over k of mixing[i, k] spectra[k] in out[i], or add it. Both have shape (2, 2, some bins)."""
    for i in range(2):
        for part in range(2):
            first, second, row = spectra[0, part], spectra[1, part], out[i, part]
            u, v = np.float32(mixing[i, 0]), np.float32(mixing[i, 1])
            for j in range(row.size):
                row[j] = u * first[j] + v * second[j] + (row[j] if adds else np.float32(0))


def deliver(spectra: NDArray, channel: int, to_solo: NDArray, is_first: bool, out: NDArray) -> None:
    """Add a segment's spectra to the network's in `out`, and give them to a detector's `channel`, if that is not 0."""
    mix(spectra, _UNMIXED, not is_first, out[0])
    if channel:
        if is_first:
            out[1:] = 0
        mix(spectra, to_solo, False, out[channel])


def anchor_spectra(
    series: list[DetectorSeries],
    orbit: Orbit,
    grid: SpectrumGrid,
    tsft: float,
    epoch: int,
    detectors: tuple[str, ...],
    out: NDArray,
    drift: Drift = STEADY,
) -> None:
    """Fill `out`, shape (1 + detectors, 2, 2, count), for the network and each detector: Z, real and imaginary.

    Z's two polarisations are U and V. Phases refer to emission at `epoch`, for every segment alike, so that
    their products can be added.
    """
    step, spectra = grid.duration / grid.length, spectra_scratch(grid.length)
    for place, group in enumerate([[one] for one in series] if detectors else [series]):
        samples = blank_samples(grid.length)
        for one in group:
            resample(one, orbit, grid.first, step, tsft, epoch, samples, drift)
        for row, spectrum in zip(samples, spectra, strict=True):
            spectrum_into(row, spectrum)
        channel = 1 + detectors.index(group[0].states.detector) if detectors else 0
        deliver(spectra, channel, group[0].to_solo, not place, out)
