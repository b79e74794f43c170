"""Disturbances that were first written down after the estimate of the noise was final. Do not tune on them."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from workflows.simulation.artefacts import DAY, Line
from workflows.simulation.rough import DETECTORS, Bump, Roughness, ScatteringLine
from workflows.validation.rough_noise.mixtures import LOWEST, log_uniform, some_detectors


def _lorentzian(distance: NDArray) -> NDArray:
    return 1 / (1 + 4 * distance**2)


def _shelf(distance: NDArray) -> NDArray:
    """Flat on top, with a cliff on each side."""
    return (np.abs(distance) < 0.5).astype(float)


def _ramp(distance: NDArray) -> NDArray:
    """A cliff on one side, and a long tail on the other."""
    return np.where(distance > 0, 2 ** -np.abs(distance), 0.0)


def _rippled(distance: NDArray) -> NDArray:
    """A row of narrow ridges, as scattered light makes."""
    return 2 ** (-4 * distance**2) * np.cos(4 * np.pi * distance) ** 2


def _daily(phase: float, times: NDArray) -> NDArray:
    return np.sin(np.pi * times / DAY + phase) ** 4


def _growing(times: NDArray) -> NDArray:
    return (times / times.max()) ** 2


def _one_episode(start_day: float, times: NDArray) -> NDArray:
    return (np.abs(times / DAY - start_day - 1) < 1).astype(float)


def fresh_mixture(width: float, random: np.random.Generator) -> dict[str, Roughness]:
    """Two or three bumps of new shapes, half of which drift; lines that both detectors share; and a dense comb."""
    rough = {detector: Roughness(glitches=0.03) for detector in DETECTORS}

    def anywhere() -> float:
        return LOWEST + random.uniform(0, width)

    profiles = [_lorentzian, _shelf, _ramp, _rippled]
    for _ in range(random.integers(2, 4)):
        strengths = [np.ones_like, partial(_daily, random.uniform(0, 3)), _growing]
        strengths.append(partial(_one_episode, random.uniform(0, 4)))
        bump_width = log_uniform(0.03, 0.5, random)
        # A drifting bump moves by up to its own width in ten days.
        drift = random.integers(2) * random.uniform(-1, 1) * bump_width / (10 * DAY)
        shape = (profiles[random.integers(4)], strengths[random.integers(4)], drift)
        bump = Bump(anywhere(), bump_width, log_uniform(1.5, 10, random), *shape)
        for detector in some_detectors(random):
            rough[detector].bumps.append(bump)

    quick_swing = Line(anywhere(), log_uniform(1, 10, random), log_uniform(5e-3, 40e-3, random), 0.4 * DAY)
    scattering = ScatteringLine(anywhere(), log_uniform(1, 10, random), log_uniform(1e-3, 15e-3, random))
    for detector in DETECTORS:
        rough[detector].lines.append(quick_swing)
        rough[detector].scattering.append(scattering)
    teeth = anywhere() + random.uniform(0.01, 0.04) * np.arange(8)
    amplitude = log_uniform(0.5, 10, random)
    rough[random.choice(DETECTORS)].lines.extend(Line(freq, amplitude) for freq in teeth)
    return rough
