"""Toplist entries into clusters, so that one signal, with its orbital sidebands, is one candidate."""

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.region import Region
from bwdask.physics.windows import window_response
from bwdask.toplist.ranking import SUM2F

_MAIN_LOBE = 2.0
_SIDEBAND_SHARE = 1.4
_IMAGES, _STEP_SHARE = 12, 0.01
_TIMES = np.linspace(-0.5, 0.5, 7)


def _orbital_distance(region: Region, span: float, centre: NDArray, others: NDArray) -> NDArray:
    """The amplitude (rad) of the phase between the orbits, at some times across the data; shape (others, times)."""
    times = region.space.centre("tasc") + region.lever + span * _TIMES

    def phasors(templates: NDArray) -> tuple[NDArray, NDArray]:
        _, asini, period, tasc, kappa, eta, _ = templates[:, :SUM2F].T[..., None]
        turn = np.exp(2j * np.pi * (times - tasc) / period)
        return asini * turn, asini * (kappa - 1j * eta) * turn**2

    # The second harmonic has half the amplitude and twice the frequency, so it spreads power just as far.
    differences = [np.abs(theirs - ours) for theirs, ours in zip(phasors(others), phasors(centre[None]), strict=True)]
    return 2 * np.pi * centre[0] * (differences[0] + differences[1])


def _straying(region: Region, span: float, fdot: NDArray | float) -> NDArray:
    """How far apart (Hz) two templates' frequencies can be, and still meet, given the difference in their fdot."""
    from_middle = abs(region.space.centre("tasc") + region.lever - (region.space.ref_time or 0))
    return np.abs(fdot) * (from_middle + span / 2) + (2 * region.paths.cone * region.paths.dfreq if region.paths else 0)


def _shares(region: Region, span: float, centre: NDArray, others: NDArray, images: NDArray) -> NDArray:
    """The most of a signal's power at the centre that each of the other entries can hold.

    An orbit z radians off spreads a signal over z sidebands on each side, none with more than about
    0.5 z^(-2/3) of its power. In segments of a day or less the F-statistic's two amplitudes can gather two
    sidebands at once, and the centre itself has lost some power to the mismatch: hence `_SIDEBAND_SHARE`.
    """
    distance = _orbital_distance(region, span, centre, others)
    widest = distance.max(axis=1)
    reach = (widest + 3 * np.cbrt(widest) + 2) / centre[2] + _straying(region, span, others[:, 6] - centre[6])
    beyond = np.maximum(np.abs(others[:, 0] - centre[0] - images[:, :1]) - reach, 0) * region.span
    # Past the last sideband, gaps and the segments' ends still leak power, falling as 1 / distance^2.
    nearby = np.minimum(1, _SIDEBAND_SHARE / np.maximum(distance, 0.1) ** (2 / 3)).mean(axis=1)
    return nearby * np.max(images[:, 1:] / (1 + beyond**2 / 16), axis=0)


def signal_images(tsft: float, taper: float) -> NDArray:
    """The offsets (Hz) at which a signal shows, and its power there relative to its own; shape (images, 2).

    A window modulates it once an SFT, and so do the steps in the F-statistic's timing and weights.
    """
    orders = np.arange(-_IMAGES, _IMAGES + 1)
    stepwise = _STEP_SHARE / np.maximum(1, orders**2)
    return np.column_stack([orders / tsft, np.minimum(1, 1.2 * window_response(orders, taper) ** 2 + stepwise)])


def cluster(region: Region, span: float, images: NDArray, entries: NDArray, noise_level: NDArray) -> NDArray:
    """For each entry, the index of its cluster's loudest: the first signal that, with help from noise, explains it.

    `span` is the data's (s), and `noise_level` the score that noise alone seldom exceeds in each entry's band.
    """
    by_frequency = np.argsort(entries[:, 0], kind="stable")
    frequencies, owners = entries[by_frequency, 0], np.full(len(entries), -1)
    speed = 2 * np.pi * region.space.interval("asini").high / region.space.interval("period").low
    for index in np.lexsort((entries[:, 0], -entries[:, SUM2F])):
        if owners[index] >= 0:
            continue
        centre = entries[index]
        window = 3 * speed * centre[0] + (40 + 4 * np.sqrt(centre[SUM2F])) / min(region.span, centre[2]) + images[-1, 0]
        window += _straying(region, span, 2 * region.space.width("fdot"))
        near = by_frequency[slice(*np.searchsorted(frequencies, [centre[0] - window, centre[0] + window]))]
        near = near[owners[near] < 0]
        power = np.maximum(0, centre[SUM2F] - 4 * region.n_segments) * _shares(
            region, span, centre, entries[near], images
        )
        sideband = (power > 1) & (entries[near, SUM2F] <= noise_level[near] + power + 6 * np.sqrt(power))
        main_lobe = region.mismatch(centre, entries[near]) <= _MAIN_LOBE + region.settings.max_mismatch
        owners[near[sideband | main_lobe]] = index
    return owners
