"""Random mixtures of disturbances, and the search that is run on each."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import bwdask
from bwdask.formats.tables import read_segments
from workflows.simulation.artefacts import DAY, Line
from workflows.simulation.rough import DETECTORS, Bump, Roughness, ScatteringLine, steady, write_rough_sfts
from workflows.validation.settings import Settings

# GPS seconds, in O4a.
START = 1369000000
LOWEST = 100.0
# The SFTs reach this far (Hz) beyond the searched band.
_MARGIN = 0.55

Mixture = Callable[[float, np.random.Generator], dict[str, Roughness]]


def log_uniform(low: float, high: float, random: np.random.Generator) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def some_detectors(random: np.random.Generator) -> tuple[str, ...]:
    """One detector, or both."""
    return [("H1",), ("L1",), DETECTORS][random.integers(3)]


def _switched(switches: NDArray, times: NDArray) -> NDArray:
    return np.searchsorted(switches, times) % 2


def coming_and_going(random: np.random.Generator) -> Callable[[NDArray], NDArray]:
    """A strength that switches between 0 and 1, after times of 3 hours to 3 days on average."""
    return partial(_switched, np.cumsum(random.exponential(log_uniform(3 * 3600, 3 * DAY, random), 1000)))


def no_disturbances(width: float, random: np.random.Generator) -> dict[str, Roughness]:
    return {}


def usual_mixture(width: float, random: np.random.Generator) -> dict[str, Roughness]:
    """For each hertz: one to three bumps, two swinging lines, two scattering lines, and a comb. 1% of SFTs glitch."""
    rough = {detector: Roughness(glitches=0.01) for detector in DETECTORS}

    def anywhere() -> float:
        return LOWEST + random.uniform(0, width)

    for _ in range(random.integers(1, 4)):
        strength = coming_and_going(random) if random.random() < 0.5 else steady
        bump = Bump(anywhere(), log_uniform(0.03, 0.5, random), log_uniform(1.5, 10, random), strength=strength)
        for detector in some_detectors(random):
            rough[detector].bumps.append(bump)
    for _ in range(max(1, round(2 * width))):
        swing = log_uniform(3e-3, 20e-3, random)
        line = Line(anywhere(), log_uniform(1, 10, random), swing, random.uniform(1, 5) * DAY)
        rough[random.choice(DETECTORS)].lines.append(line)
        scattering = ScatteringLine(anywhere(), log_uniform(1, 10, random), log_uniform(1e-3, 6e-3, random))
        rough[random.choice(DETECTORS)].scattering.append(scattering)
    teeth = np.arange(LOWEST + random.uniform(0, 0.2), LOWEST + width, random.uniform(0.15, 0.5))
    amplitude = log_uniform(0.5, 30, random)
    rough[random.choice(DETECTORS)].lines.extend(Line(freq, amplitude) for freq in teeth)
    return rough


def band_width(settings: Settings) -> float:
    """The width (Hz) of the searched band."""
    return 0.15 if settings.quick else 1.0


def disturbances(settings: Settings, mixture: Mixture, seed: int) -> dict[str, Roughness]:
    return mixture(band_width(settings), np.random.default_rng([seed, 99]))


def make_search(settings: Settings, mixture: Mixture, seed: int) -> bwdask.Search:
    """A cleaned search for a source like Sco X-1, in one-day segments. Its SFTs are written if they are not there."""
    width = band_width(settings)
    days = 6 if settings.quick else 20
    sfts = Path(settings.folder, f"{mixture.__name__}-{seed}-sfts")
    # With a real duty cycle, each data set takes another part of the run.
    start = START + seed % 20 * 10 * DAY
    if not sfts.exists():
        locks = [read_segments(path) for path in settings.segments] or [None, None]
        band = (LOWEST - _MARGIN, LOWEST + width + _MARGIN)
        write_rough_sfts(sfts, disturbances(settings, mixture, seed), band, start, days, seed, locks=locks)
    return bwdask.Search(
        target={"ra": 4.27569792950277, "dec": -0.27297444011146},
        data={"sfts": [sfts], "clean": True},
        segments={"duration": "1 d"},
        space={
            "freq": [LOWEST, LOWEST + width],
            "asini": [1.78, 1.86],
            "period": 68023.91,
            "tasc": [start - 60, start + 60],
        },
        bank={"max_mismatch": 0.3},
    )


def searched(settings: Settings, search: bwdask.Search, name: str) -> Path:
    """Run a search and find its candidates. Returns the store."""
    store = settings.folder / f"{name}.zarr"
    bwdask.run(search, store, settings.client)
    bwdask.find_candidates(store, settings.client)
    return store
