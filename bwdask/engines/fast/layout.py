"""The sizes of a patch's grids, with their error bounds, memory and cost.

Distances from the anchor are in radians of signal phase. With K = 2 pi f, an orbit whose phase is dphase from the
anchor's has x = K (a cos dphase - a_anchor) and y = K a sin dphase. docs/method.md derives the bounds.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, cos, floor, hypot, pi, prod, sin, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.data.drift import drift_range
from bwdask.engines.fast.fold import SIDEBANDS_AT_ONCE
from bwdask.engines.fast.scratch import odd_lines
from bwdask.engines.fast.series import ROLL_OFF, kept_band
from bwdask.kernels.fft import BUNDLE, fast_length, fast_length_below
from bwdask.kernels.simd import LANES
from bwdask.physics.orbit import sharpness

TAPS = 8
# A line makes sum2F a comb in frequency, which eight taps would misread by up to 3%.
FREQUENCY_TAPS = 16
FREQUENCY_OVERSAMPLING = 1.1
# The rms phase error (rad) that each approximation may cause at a patch's worst template.
PHASE_TOLERANCE = 0.025
_TAPER_RESOLUTIONS = 20
_BLOCK_LENGTH = 2560
_SINE_STEPS = 100
_MOST_KEPT_BYTES = 250e6
SEGMENTS_AT_ONCE = 8
# Nanoseconds for a unit of each stage's work. Fixed, because the choice of patches affects the rounding.
NOMINAL_COST = {"anchor": 22.0, "fold": 0.28, "lags": 6.3, "nodes": 0.026, "transform": 1.35, "scan": 1.0}


@dataclass(frozen=True)
class Setting:
    """What every patch of a band has in common.

    `span` is the longest segment's, in s. `half_width` (Hz) is that of the series in the source's frame.
    `channels` counts the network, and each detector whose own 2F is wanted. `drift` (Hz) is the furthest that `fdot`
    takes a frequency.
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
        widest = max(kept_band(band, segment)[1] for segment in data.segments)
        # The anchor's own Doppler shift, and the Earth's within a segment, spread the series once more.
        half_width = (1 + ROLL_OFF) * widest - (band.high - band.low) / 2
        span = data.longest_span * (1 + 2 * band.speed)
        drift = max(map(abs, drift_range(band.search.space, data)))
        return cls(band.high, band.high - band.low, span, data.tsft, half_width, len(data.segments), channels, drift)


class Density(NamedTuple):
    """Of the nodes in x and y. With few `spare_steps` beyond a patch's edge, the taps there lie mostly to one side."""

    oversampling: float
    spare_steps: float


# A line's power lies at the highest wavenumbers, where sparse nodes would misread it by up to 6%.
SPARSE, DENSE = Density(1.3, 0.5), Density(1.6, 1.5)


class Blocks(NamedTuple):
    """A `number` of them. Each takes `samples` of the folded products, serves `useful`, and has `length` nodes."""

    number: int
    useful: int
    samples: int
    length: int


@dataclass(frozen=True)
class Layout:
    """The grids for a patch that extends `half_x` and `half_y` from its anchor, over `width` Hz.

    `speed` is its fastest orbit's, over that of light.
    """

    setting: Setting
    period: float
    eccentricity: float
    speed: float
    width: float
    half_x: float
    half_y: float
    density: Density = SPARSE

    @property
    def dense(self) -> "Layout":
        """The same spectra, products and blocks, with more nodes in x and y."""
        return replace(self, density=DENSE)

    @property
    def radius(self) -> float:
        return hypot(self.half_x, self.half_y)

    @property
    def sharpness(self) -> float:
        return sharpness(self.eccentricity)

    @property
    def is_symmetric(self) -> bool:
        """Whether a node's delay is so nearly a sine that a quarter of the orbit stands for all of it."""
        return 0 < self.radius * (self.eccentricity + self.speed / 2) / sqrt(2) <= PHASE_TOLERANCE

    def _wavenumber(self, sine: float) -> float:
        """The highest in x and y that a lag brings to sum2F, given sin(pi lag / P)."""
        return min(2 * (1 + self.eccentricity), 2 * sine * self.sharpness**1.5)

    @cached_property
    def band_limit(self) -> float:
        """The highest wavenumber of sum2F in x and y. It is lower where a segment sees only part of the orbit."""
        return self._wavenumber(sin(pi * min(0.5, self.setting.span / self.period)))

    @property
    def node_step(self) -> float:
        return pi / (self.band_limit * self.density.oversampling)

    @cached_property
    def nodes(self) -> tuple[int, int]:
        """The numbers of nodes in x and in y: each is even, or 1."""
        halves, spare = (self.half_x, self.half_y), self.density.spare_steps
        x, y = (max(TAPS, 2 * ceil(half / self.node_step + spare + 0.501)) if half else 1 for half in halves)
        return x, y

    def _harmonics(self, wavenumber: float) -> float:
        """How many of the orbit's, from 0 up, the nodes feel. Beyond the turning point the Bessel tail dies quickly."""
        turning_point = wavenumber * self.radius * self.sharpness
        return turning_point + 1.8 * turning_point ** (1 / 3) + 1

    @cached_property
    def sidebands(self) -> int:
        """How many separations, from 0 up, are folded."""
        return SIDEBANDS_AT_ONCE * ceil(self._harmonics(self.band_limit) / SIDEBANDS_AT_ONCE)

    def phase_counts(self) -> NDArray:
        """For each eight lags, the number of orbital phases at which the folded products are sampled."""
        if not self.radius:
            return np.ones(self.lags // LANES, int)
        sines = np.abs(np.sin(np.pi * self.lag_step / self.period * np.arange(self.lags))).reshape(-1, LANES)
        steps, places = np.unique(np.ceil(_SINE_STEPS * sines.max(axis=1)), return_inverse=True)
        limits = (min(self.band_limit, self._wavenumber(step / _SINE_STEPS)) for step in steps)
        return np.array([fast_length(2 * self._harmonics(limit) + 1, 4) for limit in limits])[places]

    @cached_property
    def spacing(self) -> int:
        """Spectrum samples from one sideband to the next; 0 for a single orbit, which needs none."""
        return ceil(2 * self.setting.span / self.period) if self.radius else 0

    @property
    def duration(self) -> float:
        """One over the step of the anchor's spectra, in s."""
        return self.spacing * self.period or 2 * self.setting.span

    @property
    def taper(self) -> float:
        """The width (Hz) over which a block's ends are faded out."""
        return _TAPER_RESOLUTIONS / self.setting.span

    def reach(self, radius: Any) -> Any:
        """How many sidebands to each side an orbit at this distance, or an array of them, takes from the anchor."""
        turning_point = radius * self.sharpness
        return (turning_point + 2 * turning_point ** (1 / 3) + 1) * (self.radius > 0)

    @cached_property
    def margin(self) -> int:
        """Spectrum samples lost at each end of a block: the sidebands' reach, the taper and the taps."""
        sidebands = self.reach(self.radius) / self.period
        return ceil((sidebands + self.taper + FREQUENCY_TAPS / (4 * self.setting.span)) * self.duration)

    @property
    def lead(self) -> int:
        """Spectrum samples before the first block: its widest separation's lower frequency lies that far below it."""
        return self.sidebands * self.spacing // 2

    @cached_property
    def blocks(self) -> Blocks:
        """The split of the patch's frequencies that takes the fewest nodes."""
        nodes_a_sample = 2 * self.setting.span * FREQUENCY_OVERSAMPLING / self.duration
        needed, lost = int(self.width * self.duration) + 2, 2 * self.margin
        options: list[Blocks] = []
        # A block takes its central frequency for all of its residual phases.
        most = 2 * sqrt(2) * PHASE_TOLERANCE * self.setting.freq * self.duration / (self.radius or 1e-9)
        length = fast_length(ceil((1.25 * lost + 32) * nodes_a_sample))
        while not options or length <= max(_BLOCK_LENGTH, 6 * lost * nodes_a_sample):
            samples = fast_length_below(length / nodes_a_sample)
            if samples > lost:
                count = ceil(needed / max(1, min(int(most), samples - lost)))
                options.append(Blocks(count, ceil(needed / count), samples, length))
            if options and (options[-1].number == 1 or samples - lost > most):
                break
            length = fast_length(length + 1)
        return min(options, key=lambda blocks: blocks.number * (blocks.length + 100))

    @property
    def lag_step(self) -> float:
        return self.duration / self.blocks.samples

    @property
    def node_dfreq(self) -> float:
        return 1 / (self.lag_step * self.blocks.length)

    @property
    def lags(self) -> int:
        return min(LANES * ceil(self.setting.span / self.lag_step / LANES), min(self.blocks[2:]) // 2)

    @cached_property
    def folded(self) -> int:
        """The number of frequencies at which products are folded."""
        return 8 * ceil(((self.blocks.number - 1) * self.blocks.useful + self.blocks.samples + self.lead) / 8 + 1)

    @property
    def spectrum_count(self) -> int:
        return odd_lines(self.folded + self.sidebands * self.spacing)

    @property
    def spectra_shape(self) -> tuple[int, ...]:
        return self.setting.channels, self.setting.n_segments, 2, 2, self.spectrum_count

    @property
    def can_keep_spectra(self) -> bool:
        return self.setting.channels > 1 and 4 * prod(self.spectra_shape) <= _MOST_KEPT_BYTES

    @property
    def cube_shape(self) -> tuple[int, int, int, int]:
        return ceil(self.nodes[0] / 2), ceil(self.nodes[1] / 2), 4, odd_lines(self.blocks.length + BUNDLE)

    @cached_property
    def spectrum_length(self) -> int:
        """The length of an FFT of the detectors' series, such that nothing aliases on to the patch's frequencies."""
        setting = self.setting
        rate = max(setting.half_width + setting.width / 2 + self.margin / self.duration, 16 / setting.tsft)
        return fast_length(max(ceil(rate * self.duration), self.spectrum_count))

    def phase_error(self, half_phase: float) -> float:
        """The largest bound (rad rms) on an approximation, for rows within `half_phase` of the anchor's phase."""
        omega, radius = 2 * pi / self.period, self.radius * self.sharpness
        turning = 0.6 * self.eccentricity * self.sharpness**2 * self.half_y * half_phase
        retardation = radius**2 * omega / (2 * pi * self.setting.freq) / sqrt(8)
        straight_sfts = radius * (omega * self.setting.tsft) ** 2 / sqrt(640)
        drift = radius * self.setting.drift / self.setting.freq / sqrt(2)
        return max(turning, retardation, straight_sfts, drift)

    @property
    def memory(self) -> float:
        """Bytes, beside the series and the frame."""
        spectra = 16 * SEGMENTS_AT_ONCE * self.spectrum_count + 8 * self.sidebands * self.folded
        lags = 16 * self.blocks.samples * self.sidebands
        cube, kept = 4 * prod(self.cube_shape), 4 * prod(self.spectra_shape) * self.can_keep_spectra
        return (
            self.setting.channels * spectra
            + max(self.setting.channels * 4 * prod(self.dense.cube_shape), cube + kept)
            + lags
            + 48 * self.spectrum_length
        )

    def work(self) -> dict[str, float]:
        """The network's units of work in each stage that depends on the layout. The constants stand for overheads."""
        setting, (count, useful, samples, length) = self.setting, self.blocks
        streams, blocks = max(1, setting.channels - 1), count
        (across, up, _, _), turns = self.cube_shape, self.setting.span / self.period
        mean_sine = (2 * floor(turns) + 1 - cos(pi * (turns % 1))) / (pi * turns)
        whole = 2.1 * self._harmonics(self._wavenumber(mean_sine)) + 2 if self.radius else 1
        phases = whole / 4 if self.is_symmetric else whole
        return {
            "anchor": setting.n_segments * streams * (self.spectrum_count + 2000),
            "fold": setting.n_segments * self.folded * self.sidebands,
            "lags": blocks * (whole * self.lags + self.sidebands * samples + 15_000) + 100_000,
            "nodes": blocks * self.lags * (phases + 8) * (8 * 3 * ceil(across / 3) * up + 8 * across + 24 * up + 80),
            "transform": blocks * (length + 500) * 4 * across * up,
            "scan": count * (0.8 * useful * length / samples * self.nodes[0] * self.nodes[1] + 5e5),
        }

    @property
    def cost(self) -> float:
        return sum(NOMINAL_COST[stage] * amount for stage, amount in self.work().items())
