"""SFTs whose noise is far from flat: bumps, lines that swing or scatter, combs and glitches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from workflows.simulation.artefacts import DAY, Line, locked_times, sft_bins, write_sfts

TSFT = 240
DETECTORS = ("H1", "L1")


def gaussian(distance: NDArray) -> NDArray:
    """A profile that is 1 at a `distance` of 0, and a half at a distance of +- 1 / 2."""
    return 2 ** (-4 * distance**2)


def steady(times: NDArray) -> NDArray:
    return np.ones(times.size)


@dataclass(frozen=True)
class Bump:
    """Extra Gaussian noise, `width` Hz wide at half its power, that lifts the noise's amplitude to `height` floors.

    `strength` gives its share of that power at times (s) from the start of the data. Its centre moves at `drift` Hz/s.
    """

    freq: float
    width: float
    height: float
    profile: Callable[[NDArray], NDArray] = gaussian
    strength: Callable[[NDArray], NDArray] = steady
    drift: float = 0.0

    def power(self, times: NDArray, freq: NDArray) -> NDArray:
        """Its power over the floor's; shape (times, frequencies)."""
        distance = (freq - self.freq - self.drift * times[:, None]) / self.width
        return (self.height**2 - 1) * self.profile(distance) * self.strength(times)[:, None]


@dataclass(frozen=True)
class ScatteringLine:
    """A line of `amplitude` times a bin's noise, whose frequency is drawn anew in each SFT with `scatter` Hz rms."""

    freq: float
    amplitude: float
    scatter: float

    def bins(self, times: NDArray, bins: range, random: np.random.Generator) -> NDArray:
        """Its share of each SFT; shape (times, bins)."""
        distance = random.normal(self.freq, self.scatter, (times.size, 1)) * TSFT - np.array(bins)
        phases = self.freq * times[:, None] + distance / 2
        return self.amplitude * np.sinc(distance) * np.exp(2j * np.pi * phases)


@dataclass
class Roughness:
    """What one detector has beside flat noise. A share `glitches` of its SFTs have a glitch."""

    bumps: list[Bump] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    scattering: list[ScatteringLine] = field(default_factory=list)
    glitches: float = 0.0


def write_rough_sfts(
    folder: Path,
    roughness: dict[str, Roughness],
    band: tuple[float, float],
    start: int,
    days: float,
    seed: int,
    sqrt_sn: float = 1e-23,
    locks: Sequence[NDArray | None] = (None, None),
) -> None:
    """Write SFTs of the `band` (Hz). The floor's noise and the gaps depend on the `seed` alone.

    `locks` has the times at which each detector observes, shape (locks, 2). By default they are drawn at random.
    """
    bins = range(int(band[0] * TSFT), int(band[1] * TSFT))
    for number, (detector, own_locks) in enumerate(zip(DETECTORS, locks, strict=True)):
        rough = roughness.get(detector, Roughness())
        random = np.random.default_rng([seed, number])
        gps_times = locked_times(start - DAY, (days + 1) * DAY, TSFT, random, own_locks)
        gps_times = gps_times[gps_times >= start]
        times = (gps_times - start).astype(float)
        data = sft_bins(times, bins, TSFT, 2 * seed + number, rough.lines, rough.glitches)
        if rough.bumps:
            power = sum(bump.power(times, np.array(bins) / TSFT) for bump in rough.bumps)
            data += np.sqrt(power / 2) * random.standard_normal((*data.shape, 2)).view(complex)[..., 0]
        for line in rough.scattering:
            data += line.bins(times, bins, random)
        write_sfts(folder / f"{detector}.sft", detector, gps_times, bins, TSFT, data * sqrt_sn * np.sqrt(TSFT / 2))
