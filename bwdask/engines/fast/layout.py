"""The sizes of a patch's grids: in frequency, sideband, lag, orbital phase and orbit. Also their error bounds.

Distances from the anchor are in radians of the signal's phase. With K = 2 pi f, an orbit whose orbital phase is dphase
from the anchor's lies at x = K (asini cos dphase - asini_anchor) and y = K asini sin dphase. docs/method.md has the
bounds. Every number here affects the rounding of the results, so none may depend on the machine.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, hypot, pi, prod, sin, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.data.drift import drift_range
from bwdask.engines.fast.buffer import odd_lines
from bwdask.engines.fast.fold import SIDEBANDS_AT_ONCE
from bwdask.engines.fast.series import ROLL_OFF, kept_band
from bwdask.kernels.butterflies import BUNDLE
from bwdask.kernels.fft import fast_length, fast_length_below
from bwdask.kernels.simd import LANES
from bwdask.physics.orbit import sharpness

# The rms phase error (rad) that each approximation may cause at a patch's worst template: 0.035 sigma in sum2F.
PHASE_TOLERANCE = 0.025
# The nodes along x, and along y, from which a template is interpolated.
TAPS = 8
# The same along frequency. A line makes sum2F a comb in frequency, which eight taps would misread by up to 3%.
FREQUENCY_TAPS = 16
# The segments whose spectra are made before they are folded.
SEGMENTS_AT_ONCE = 8

# The next five are choices that trade accuracy or memory against speed. tests/engines checks the result against LAL.
# How much more densely than its band limit sum2F is sampled in frequency.
FREQUENCY_OVERSAMPLING = 1.1
# The width over which a sub-band's ends fade out, in units of 1 / (the segment's span).
_TAPER_RESOLUTIONS = 20
# The most frequencies in a sub-band, unless its margins would then take over a sixth of it.
_SUB_BAND_FREQS = 2560
# The fixed cost of a sub-band, as a number of frequencies.
_SUB_BAND_OVERHEAD = 100
# The most memory for the spectra of all segments at once, which the network-first pass needs.
_MOST_KEPT_BYTES = 250e6
# `phase_counts` rounds sin(pi lag / P) up to this many levels, so that it has few cases to work out.
_SINE_LEVELS = 100


@dataclass(frozen=True)
class Setting:
    """What all patches of a band have in common.

    Attributes
    ----------
    freq, width
        The band's highest frequency, and its width, in Hz.
    span, tsft
        The length of the longest segment, and of an SFT, in seconds.
    half_width
        The half-width (Hz) of the series, once they are resampled to the source's time.
    channels
        The number of channels: the network, and each detector whose own 2F is wanted.
    drift
        The furthest (Hz) that fdot moves a frequency.
    """

    freq: float
    width: float
    span: float
    tsft: float
    half_width: float
    n_segments: int
    channels: int
    drift: float = 0.0

    @classmethod
    def of(cls, band: BandData, channels: int) -> "Setting":
        data = band.dataset
        width = band.high - band.low
        widest_series = max(kept_band(band, segment)[1] for segment in data.segments)
        return cls(
            freq=band.high,
            width=width,
            span=data.longest_span * (1 + 2 * band.speed),
            tsft=data.tsft,
            # The anchor's own Doppler shift, and the Earth's within a segment, spread the series once more.
            half_width=(1 + ROLL_OFF) * widest_series - width / 2,
            n_segments=len(data.segments),
            channels=channels,
            drift=max(map(abs, drift_range(band.search.space, data))),
        )

    @property
    def n_streams(self) -> int:
        """How often a segment is resampled: once for the network, or else once for each detector's channel."""
        return max(1, self.channels - 1)

    @property
    def least_rate(self) -> float:
        """The lowest sample rate (Hz) of any resampling. Sixteen samples resolve the steps between SFTs."""
        return 16 / self.tsft

    def sample_rate(self, margin: float = 0.0) -> float:
        """The rate (Hz) at which to resample the series, so that nothing aliases within `margin` Hz of the band."""
        return max(self.half_width + self.width / 2 + margin, self.least_rate)


class Density(NamedTuple):
    """How the nodes lie in x and y: their `oversampling` of sum2F's band limit, and their `spare_steps` past the patch.

    With few spare steps, the taps of a template at the patch's edge lie mostly to one side of it.
    """

    oversampling: float
    spare_steps: float


SPARSE = Density(oversampling=1.3, spare_steps=0.5)
# A line's power lies at the highest wavenumbers, where sparse nodes would misread it by up to 6%.
DENSE = Density(oversampling=1.6, spare_steps=1.5)


class SubBands(NamedTuple):
    """The split of a patch's frequencies into `number` sub-bands.

    Each takes `n_samples` frequencies of the folded products, and gives sum2F at `n_freqs` frequencies over the same
    range. It serves the templates of only `n_useful` of the samples. The rest are margins, which its neighbours serve.
    """

    number: int
    n_useful: int
    n_samples: int
    n_freqs: int


@dataclass(frozen=True)
class Layout:
    """The grids for a patch that extends `half_x` and `half_y` radians from its anchor, and over `width` Hz.

    `period` is in seconds, and `speed` is that of the patch's fastest orbit, over that of light. Below, a sample is one
    frequency of the anchor's spectra.
    """

    setting: Setting
    period: float
    eccentricity: float
    speed: float
    width: float
    half_x: float
    half_y: float
    density: Density = SPARSE

    # The nodes.

    @property
    def dense(self) -> "Layout":
        """The same spectra, products and sub-bands, with more nodes in x and y."""
        return replace(self, density=DENSE)

    @property
    def radius(self) -> float:
        """The distance (rad) from the anchor to a corner. It is 0 for a patch of a single orbit."""
        return hypot(self.half_x, self.half_y)

    @property
    def sharpness(self) -> float:
        return sharpness(self.eccentricity)

    @property
    def is_symmetric(self) -> bool:
        """Whether a node's delay is so nearly a sine that a quarter of the orbit stands for all of it."""
        return 0 < self.radius * (self.eccentricity + self.speed / 2) / sqrt(2) <= PHASE_TOLERANCE

    def wavenumber_at(self, lag_sine: float) -> float:
        """The highest wavenumber in x and y that one lag brings to sum2F, given |sin(pi lag / P)|."""
        return min(2 * (1 + self.eccentricity), 2 * lag_sine * self.sharpness**1.5)

    @cached_property
    def band_limit(self) -> float:
        """The highest wavenumber of sum2F in x and y. It is lower where a segment sees only part of the orbit."""
        return self.wavenumber_at(sin(pi * min(0.5, self.setting.span / self.period)))

    @property
    def node_step(self) -> float:
        """The distance (rad) between nodes, in x and in y."""
        return pi / (self.band_limit * self.density.oversampling)

    @cached_property
    def n_nodes(self) -> tuple[int, int]:
        """The numbers of nodes along x and along y. Each is even, or 1."""
        return self._nodes_across(self.half_x), self._nodes_across(self.half_y)

    def _nodes_across(self, half_size: float) -> int:
        if not half_size:
            return 1
        # The nodes lie at odd half steps from the anchor. The extra thousandth is for rounding.
        return max(TAPS, 2 * ceil(half_size / self.node_step + self.density.spare_steps + 0.501))

    @property
    def cube_shape(self) -> tuple[int, int, int, int]:
        """The shape of the array of sum2F at one sub-band's nodes, which `cube.py` explains."""
        n_x, n_y = self.n_nodes
        return ceil(n_x / 2), ceil(n_y / 2), 4, odd_lines(self.sub_bands.n_freqs + BUNDLE)

    @property
    def node_dfreq(self) -> float:
        """The step (Hz) between a node's frequencies."""
        return 1 / (self.lag_step * self.sub_bands.n_freqs)

    # Sidebands and orbital phases.

    def n_harmonics(self, wavenumber: float) -> float:
        """The number of the orbit's harmonics, from 0 up, that the furthest node feels at a wavenumber.

        Harmonic n has the amplitude J_n(z), which dies out within a few times z^(1/3) beyond its turning point n = z.
        """
        turning_point = wavenumber * self.radius * self.sharpness
        return turning_point + 1.8 * turning_point ** (1 / 3) + 1

    def reach(self, radius: Any) -> Any:
        """The number of sidebands on each side that an orbit takes from the anchor. `radius` may be an array."""
        turning_point = radius * self.sharpness
        return (turning_point + 2 * turning_point ** (1 / 3) + 1) * (self.radius > 0)

    @cached_property
    def n_sidebands(self) -> int:
        """The number of separations d, from 0 up, that are folded."""
        return SIDEBANDS_AT_ONCE * ceil(self.n_harmonics(self.band_limit) / SIDEBANDS_AT_ONCE)

    def phase_counts(self) -> NDArray:
        """M of equation (6) for each bundle of eight lags: the number of orbital phases that it needs."""
        if not self.radius:
            return np.ones(self.n_lags // LANES, int)
        lag_sines = np.abs(np.sin(np.pi * self.lag_step / self.period * np.arange(self.n_lags)))
        bundle_levels = np.ceil(_SINE_LEVELS * lag_sines.reshape(-1, LANES).max(axis=1))
        levels, level_of_bundle = np.unique(bundle_levels, return_inverse=True)
        wavenumbers = [min(self.band_limit, self.wavenumber_at(level / _SINE_LEVELS)) for level in levels]
        counts = [fast_length(2 * self.n_harmonics(wavenumber) + 1, unit=4) for wavenumber in wavenumbers]
        return np.array(counts)[level_of_bundle]

    # The anchor's spectra.

    @cached_property
    def spacing(self) -> int:
        """The samples from one sideband to the next. It is 0 for a single orbit, which needs no sidebands."""
        return ceil(2 * self.setting.span / self.period) if self.radius else 0

    @property
    def duration(self) -> float:
        """One over the frequency step of the samples, in seconds. It spans the lags of both signs."""
        return self.spacing * self.period if self.spacing else 2 * self.setting.span

    @property
    def lead(self) -> int:
        """The samples before the first sub-band. The lower frequency of its widest product lies that far below it."""
        return self.n_sidebands * self.spacing // 2

    @cached_property
    def n_folded(self) -> int:
        """The number of frequencies at which products are folded: whole bundles, with one to spare."""
        sub_bands = self.sub_bands
        needed = (sub_bands.number - 1) * sub_bands.n_useful + sub_bands.n_samples + self.lead
        return LANES * ceil(needed / LANES + 1)

    @property
    def spectrum_count(self) -> int:
        """The number of samples in a spectrum."""
        return odd_lines(self.n_folded + self.n_sidebands * self.spacing)

    @cached_property
    def spectrum_length(self) -> int:
        """The length of the FFT that gives a spectrum straight from the detectors' series."""
        rate = self.setting.sample_rate(margin=self.margin / self.duration)
        return fast_length(max(ceil(rate * self.duration), self.spectrum_count))

    @property
    def spectra_shape(self) -> tuple[int, ...]:
        """The shape of the spectra of all channels and segments, with two polarisations, real and imaginary."""
        return self.setting.channels, self.setting.n_segments, 2, 2, self.spectrum_count

    @property
    def can_keep_spectra(self) -> bool:
        """Whether detectors want their own sum2F, and all the spectra for a network-first pass fit in memory."""
        return self.setting.channels > 1 and 4 * prod(self.spectra_shape) <= _MOST_KEPT_BYTES

    # Sub-bands and lags.

    @property
    def taper(self) -> float:
        """The width (Hz) over which a sub-band's ends are faded out."""
        return _TAPER_RESOLUTIONS / self.setting.span

    @cached_property
    def margin(self) -> int:
        """The samples that are lost at each end of a sub-band: to the sidebands' reach, the taper and the taps."""
        sidebands_width = self.reach(self.radius) / self.period
        taps_width = FREQUENCY_TAPS / (4 * self.setting.span)
        return ceil((sidebands_width + self.taper + taps_width) * self.duration)

    @cached_property
    def sub_bands(self) -> SubBands:
        """The split of the patch's frequencies that costs least. The sizes tried are the FFT's, from small to large."""
        freqs_per_sample = 2 * self.setting.span * FREQUENCY_OVERSAMPLING / self.duration
        n_needed = int(self.width * self.duration) + 2
        n_lost = 2 * self.margin
        # The error bound for using a sub-band's central frequency throughout, in equation (7).
        most_useful = 2 * sqrt(2) * PHASE_TOLERANCE * self.setting.freq * self.duration / (self.radius or 1e-9)
        most_freqs = max(_SUB_BAND_FREQS, 6 * n_lost * freqs_per_sample)

        options: list[SubBands] = []
        n_freqs = fast_length(ceil((1.25 * n_lost + 32) * freqs_per_sample))
        while not options or n_freqs <= most_freqs:
            n_samples = fast_length_below(n_freqs / freqs_per_sample)
            if n_samples > n_lost:
                number = ceil(n_needed / max(1, min(int(most_useful), n_samples - n_lost)))
                options.append(SubBands(number, ceil(n_needed / number), n_samples, n_freqs))
            if options and (options[-1].number == 1 or n_samples - n_lost > most_useful):
                break
            n_freqs = fast_length(n_freqs + 1)
        return min(options, key=lambda option: option.number * (option.n_freqs + _SUB_BAND_OVERHEAD))

    @property
    def lag_step(self) -> float:
        """The step (s) between lags, which is one over a sub-band's width."""
        return self.duration / self.sub_bands.n_samples

    @property
    def n_lags(self) -> int:
        """The number of lags from 0 up: whole bundles that cover a segment's span, as far as the transforms allow."""
        covering_span = LANES * ceil(self.setting.span / self.lag_step / LANES)
        return min(covering_span, min(self.sub_bands.n_samples, self.sub_bands.n_freqs) // 2)

    # The error bounds.

    def phase_error(self, half_phase: float) -> float:
        """The largest of the patch's error bounds (rad rms), for orbital phases within `half_phase` of the anchor's."""
        setting = self.setting
        omega = 2 * pi / self.period
        radius = self.radius * self.sharpness
        from_eccentricity = 0.6 * self.eccentricity * self.sharpness**2 * self.half_y * half_phase
        from_light_travel = radius**2 * omega / (2 * pi * setting.freq) / sqrt(8)
        from_straight_sfts = radius * (omega * setting.tsft) ** 2 / sqrt(640)
        from_drift = radius * setting.drift / setting.freq / sqrt(2)
        return max(from_eccentricity, from_light_travel, from_straight_sfts, from_drift)
