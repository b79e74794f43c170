"""The sizes of a patch's grids, with their error bounds, memory and cost.

Distances from the anchor are in radians of signal phase. With K = 2 pi f, an orbit whose phase is dphase from the
anchor's has x = K (a cos dphase - a_anchor) and y = K a sin dphase. docs/method.md derives the bounds.
"""

from bisect import bisect
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import ceil, hypot, pi, sin, sqrt
from typing import NamedTuple

from scipy.fft import next_fast_len

from bwdask.data.band import BandData
from bwdask.data.drift import drift_range
from bwdask.engines.fast.fold import SIDEBANDS_AT_ONCE
from bwdask.engines.fast.fourier import fast_length
from bwdask.engines.fast.series import ROLL_OFF, kept_band

TAPS = 8
NODE_OVERSAMPLING = 1.4
FREQUENCY_OVERSAMPLING = 1.2
# The rms phase error (rad) that each approximation may cause at a patch's worst template.
PHASE_TOLERANCE = 0.025
_LAG_ALLOWANCE = 1.05
_TAPER_RESOLUTIONS = 20
_BLOCK_LENGTH = 2560
_SAMPLE_COUNTS = sorted(16 * 2**a * 3**b * 5**c for a, b, c in product(range(28), range(3), range(4)))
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

    @property
    def radius(self) -> float:
        return hypot(self.half_x, self.half_y)

    @property
    def sharpness(self) -> float:
        """How much steeper than a circular orbit's the delay can be."""
        return (1 + self.eccentricity) / (1 - self.eccentricity) ** 2

    @property
    def is_symmetric(self) -> bool:
        """Whether a node's delay is so nearly a sine that a quarter of the orbit stands for all of it."""
        return 0 < self.radius * (self.eccentricity + self.speed / 2) / sqrt(2) <= PHASE_TOLERANCE

    @property
    def longest_lag(self) -> float:
        return _LAG_ALLOWANCE * self.setting.span

    @cached_property
    def band_limit(self) -> float:
        """The highest wavenumber of sum2F in x and y. It is lower where a segment sees only part of the orbit."""
        chord = 2 * sin(min(pi / 2, pi * self.longest_lag / self.period))
        return min(2 * (1 + self.eccentricity), chord * self.sharpness**1.5)

    @property
    def node_step(self) -> float:
        return pi / (self.band_limit * NODE_OVERSAMPLING)

    @cached_property
    def nodes(self) -> tuple[int, int]:
        """The numbers of nodes in x and in y: each is even, or 1."""
        halves = (self.half_x, self.half_y)
        x, y = (2 * int(half / self.node_step + (TAPS + 1.001) / 2) if half else 1 for half in halves)
        return x, y

    @cached_property
    def sidebands(self) -> int:
        """How many separations, from 0 up, are folded. Beyond the turning point the Bessel tail dies quickly."""
        turning_point = self.band_limit * self.radius * self.sharpness
        needed = turning_point + 1.8 * turning_point ** (1 / 3) + 1
        return SIDEBANDS_AT_ONCE * next_fast_len(ceil(needed / SIDEBANDS_AT_ONCE))

    @property
    def phases(self) -> int:
        """The number of orbital phases at which the folded products are sampled."""
        return 2 * self.sidebands if self.radius else 1

    @cached_property
    def spacing(self) -> int:
        """Spectrum samples from one sideband to the next; 0 for a single orbit, which needs none."""
        return ceil(2 * self.longest_lag / self.period) if self.radius else 0

    @property
    def duration(self) -> float:
        """One over the step of the anchor's spectra, in s."""
        return self.spacing * self.period or 2 * self.longest_lag

    @property
    def taper(self) -> float:
        """The width (Hz) over which a block's ends are faded out."""
        return _TAPER_RESOLUTIONS / self.setting.span

    @cached_property
    def margin(self) -> int:
        """Spectrum samples lost at each end of a block: the sidebands' reach, the taper and the taps."""
        reach = self.radius * self.sharpness
        sidebands = (reach + 2 * reach ** (1 / 3) + 1) / self.period if reach else 0
        return ceil((sidebands + self.taper + TAPS / (2 * self.setting.span)) * self.duration)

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
            samples = _SAMPLE_COUNTS[bisect(_SAMPLE_COUNTS, length / nodes_a_sample) - 1]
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
        return 8 * ceil(self.longest_lag / self.lag_step / 8)

    @cached_property
    def folded(self) -> int:
        """The number of frequencies at which products are folded."""
        return 8 * ceil(((self.blocks.number - 1) * self.blocks.useful + self.blocks.samples + self.lead) / 8 + 1)

    @property
    def spectrum_count(self) -> int:
        # An odd number of cache lines, so that the rows of spectra do not evict each other.
        return 16 * (ceil((self.folded + self.sidebands * self.spacing) / 16) | 1)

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
        cube = 4 * self.blocks.length * (self.nodes[0] + 4) * (self.nodes[1] + 1)
        lags = 8 * self.blocks.samples * 4 * self.sidebands
        return self.setting.channels * (spectra + cube) + cube + lags + 32 * self.spectrum_length

    def work(self) -> dict[str, float]:
        """The units of work in each stage that depends on the layout. The constants stand for Python's overhead."""
        setting, (count, useful, samples, length) = self.setting, self.blocks
        streams, blocks = max(1, setting.channels - 1), count * setting.channels
        across, up = (ceil(nodes / 2) for nodes in self.nodes)
        phases = self.phases / 4 if self.is_symmetric else self.phases
        return {
            "anchor": setting.n_segments * streams * (self.spectrum_count + 2000),
            "fold": setting.n_segments * setting.channels * self.folded * self.sidebands,
            "lags": blocks * (self.phases * (self.lags + samples / 5) + 15_000) + 100_000,
            "nodes": blocks * self.lags * (phases + 8) * (8 * 3 * ceil(across / 3) * up + 8 * across + 24 * up + 80),
            "transform": blocks * (length + 500) * 4 * across * up,
            "scan": count * (0.8 * useful * length / samples * self.nodes[0] * self.nodes[1] + 5e5),
        }

    @property
    def cost(self) -> float:
        return sum(NOMINAL_COST[stage] * amount for stage, amount in self.work().items())
