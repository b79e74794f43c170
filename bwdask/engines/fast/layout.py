"""The sizes of a patch's grids, with their error bounds, memory and cost.

Distances from the anchor are in radians of signal phase: x = K da along asini, and y = K a dphase along
tasc, with K = 2 pi f. docs/method.md derives the bounds.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, hypot, pi, sin

import numpy as np

from bwdask.data.band import BandData
from bwdask.data.drift import drift_range
from bwdask.engines.fast.fold import SIDEBANDS_AT_ONCE
from bwdask.engines.fast.fourier import fast_length
from bwdask.engines.fast.series import ROLL_OFF, kept_band

TAPS = 8
NODE_OVERSAMPLING = 1.4
FREQUENCY_OVERSAMPLING = 1.25
# The rms phase error (rad) that each approximation may cause at a patch's worst template.
PHASE_TOLERANCE = 0.025
_LAG_ALLOWANCE = 1.05
_TAPER_RESOLUTIONS = 20
_BLOCK_LENGTH = 2048
SEGMENTS_AT_ONCE = 8
# Nanoseconds for a unit of each stage's work. Fixed, because the choice of patches affects the rounding.
NOMINAL_COST = {"anchor": 20.0, "fold": 0.35, "lags": 10.0, "nodes": 0.07, "transform": 2.0}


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


@dataclass(frozen=True)
class Layout:
    """The grids for a patch that extends `half_x` and `half_y` from its anchor, over `width` Hz."""

    setting: Setting
    period: float
    eccentricity: float
    dfreq: float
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
        """The numbers of nodes in x, which is even or 1, and in y."""
        x, y = (int(2 * half / self.node_step) + TAPS if half else 1 for half in (self.half_x, self.half_y))
        return x + x % 2 if self.half_x else 1, y

    @cached_property
    def sidebands(self) -> int:
        """How many separations, from 0 up, are folded. Beyond the turning point the Bessel tail dies quickly."""
        turning_point = self.band_limit * self.radius * self.sharpness
        return SIDEBANDS_AT_ONCE * ceil((turning_point + 1.8 * turning_point ** (1 / 3) + 1) / SIDEBANDS_AT_ONCE)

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

    @cached_property
    def ratio(self) -> tuple[int, int]:
        """(up, down): the nodes' frequency step is up / down of the lattice's, and one of the two is 1."""
        relative = 1 / (2 * self.setting.span * FREQUENCY_OVERSAMPLING * self.dfreq)
        return (int(relative), 1) if relative >= 1 else (1, ceil(1 / relative))

    @property
    def node_dfreq(self) -> float:
        return self.dfreq * self.ratio[0] / self.ratio[1]

    @property
    def taper(self) -> float:
        """The width (Hz) over which a block's ends are faded out."""
        return _TAPER_RESOLUTIONS / self.setting.span

    @cached_property
    def margin(self) -> int:
        """Node frequencies lost at each end of a block: the sidebands' reach, the taper and the taps."""
        reach = self.radius * self.sharpness
        sidebands = (reach + 2 * reach ** (1 / 3) + 1) / self.period if reach else 0
        return ceil((sidebands + self.taper) / self.node_dfreq) + TAPS

    @cached_property
    def blocks(self) -> tuple[int, int, int]:
        """The number of blocks, the node frequencies that each one yields, and its FFT length."""
        needed = int(self.width / self.node_dfreq) + 3
        most = max(_BLOCK_LENGTH, fast_length(10 * self.margin)) - 2 * self.margin
        if self.radius:
            # A block takes its central frequency for all of its residual phases.
            most = min(most, 2 * np.sqrt(2) * PHASE_TOLERANCE * self.setting.freq / (self.radius * self.node_dfreq))
        count = ceil(needed / max(1, int(most)))
        length = fast_length(ceil(needed / count) + 2 * self.margin)
        useful = min(length - 2 * self.margin, max(1, int(most)))
        return ceil(needed / useful), useful, length

    @property
    def lags(self) -> int:
        return 8 * ceil(self.longest_lag * self.blocks[2] * self.node_dfreq / 8)

    @cached_property
    def folded(self) -> int:
        """The number of frequencies at which products are folded."""
        count, useful, length = self.blocks
        covered = ((count - 1) * useful + length) * self.node_dfreq * self.duration
        return 8 * ceil((covered + self.sidebands * self.spacing / 2 + 4) / 8)

    @property
    def spectrum_count(self) -> int:
        # An odd number of cache lines, so that the rows of spectra do not evict each other.
        return 16 * (ceil((self.folded + self.sidebands * self.spacing) / 16) | 1)

    @cached_property
    def spectrum_length(self) -> int:
        """The length of the anchor's FFT: enough that nothing aliases on to the patch's frequencies."""
        setting = self.setting
        rate = max(setting.half_width + setting.width / 2 + self.margin * self.node_dfreq, 16 / setting.tsft)
        return fast_length(max(ceil(rate * self.duration), self.spectrum_count))

    def phase_error(self, half_phase: float) -> float:
        """The largest bound (rad rms) on an approximation, for rows within `half_phase` of the anchor's phase."""
        omega, radius = 2 * pi / self.period, self.radius * self.sharpness
        coupling = self.half_x * self.sharpness * half_phase**2 / np.sqrt(8)
        retardation = radius**2 * omega / (2 * pi * self.setting.freq) / np.sqrt(8)
        straight_sfts = radius * (omega * self.setting.tsft) ** 2 / np.sqrt(640)
        drift = radius * self.setting.drift / self.setting.freq / np.sqrt(2)
        return max(coupling, retardation, straight_sfts, drift)

    @property
    def memory(self) -> float:
        """Bytes, beside the series."""
        spectra = 16 * SEGMENTS_AT_ONCE * self.spectrum_count + 8 * self.sidebands * self.folded
        cube = 4 * self.blocks[2] * (self.nodes[0] + 1) * (self.nodes[1] + 2)
        lags = 8 * self.blocks[2] * self.duration * self.node_dfreq * 6 * self.sidebands
        return self.setting.channels * (spectra + cube) + cube + lags + 32 * self.spectrum_length

    def work(self) -> dict[str, float]:
        """The units of work in each stage that depends on the layout. The constants stand for Python's overhead."""
        setting, (count, _, length) = self.setting, self.blocks
        streams = max(1, setting.channels - 1)
        nodes = max(2, self.nodes[0]) * 3 * ceil(self.nodes[1] / 3)
        blocks = count * setting.channels
        return {
            "anchor": setting.n_segments * streams * (self.spectrum_length + 6000),
            "fold": setting.n_segments * setting.channels * self.folded * self.sidebands,
            "lags": blocks * (self.phases * length * (1 + self.duration * self.node_dfreq) / 2 + 40_000) + 200_000,
            "nodes": blocks * self.lags * self.phases * (nodes + 12 * sum(self.nodes) + 150),
            "transform": blocks * length * nodes,
        }

    @property
    def cost(self) -> float:
        return sum(NOMINAL_COST[stage] * amount for stage, amount in self.work().items())
