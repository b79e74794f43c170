"""Toplist entries into clusters, so that one signal, with its orbital sidebands, is one candidate."""

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.region import Region
from bwdask.toplist.ranking import SUM2F

_MAIN_LOBE = 2.0
_SIDEBAND_SHARE = 1.4
_TIMES = np.linspace(-0.5, 0.5, 7)


def _orbital_distance(region: Region, span: float, centre: NDArray, others: NDArray) -> NDArray:
    """The amplitude (rad) of the phase between the orbits, at some times across the data; shape (others, times)."""
    times = region.space.centre("tasc") + region.lever + span * _TIMES

    def phasors(templates: NDArray) -> tuple[NDArray, NDArray]:
        _, asini, period, tasc, kappa, eta = templates[:, :SUM2F].T[..., None]
        turn = np.exp(2j * np.pi * (times - tasc) / period)
        return asini * turn, asini * (kappa - 1j * eta) * turn**2

    # The second harmonic has half the amplitude and twice the frequency, so it spreads power just as far.
    differences = [np.abs(theirs - ours) for theirs, ours in zip(phasors(others), phasors(centre[None]), strict=True)]
    return 2 * np.pi * centre[0] * (differences[0] + differences[1])


def _explained(region: Region, span: float, centre: NDArray, others: NDArray, noise_level: NDArray) -> NDArray:
    """Whether a signal at the centre, with some help from noise, accounts for each of the other entries.

    An orbit z radians off spreads a signal over z sidebands on each side, none with more than about
    0.5 z^(-2/3) of its power. In segments of a day or less the F-statistic's two amplitudes can gather two
    sidebands at once, and the centre itself has lost some power to the mismatch: hence `_SIDEBAND_SHARE`.
    """
    distance = _orbital_distance(region, span, centre, others)
    widest = distance.max(axis=1)
    reach = (widest + 3 * np.cbrt(widest) + 2) / centre[2]
    beyond = np.maximum(np.abs(others[:, 0] - centre[0]) - reach, 0) * region.span
    # Past the last sideband, gaps and the segments' ends still leak power, falling as 1 / distance^2.
    share = np.minimum(1, _SIDEBAND_SHARE / np.maximum(distance, 0.1) ** (2 / 3)).mean(axis=1) / (1 + beyond**2 / 16)
    power = (centre[SUM2F] - 4 * region.n_segments) * share
    sideband = (power > 1) & (others[:, SUM2F] <= noise_level + power + 6 * np.sqrt(power))
    return sideband | (region.mismatch(centre, others) <= _MAIN_LOBE + region.settings.max_mismatch)


def cluster(region: Region, span: float, entries: NDArray, noise_level: NDArray) -> tuple[NDArray, NDArray]:
    """The index of each cluster's loudest entry, loudest first, and its number of members.

    `span` is the data's (s), and `noise_level` the sum2F that noise alone seldom exceeds in each entry's band.
    """
    by_frequency = np.argsort(entries[:, 0], kind="stable")
    frequencies, free = entries[by_frequency, 0], np.ones(len(entries), bool)
    speed = 2 * np.pi * region.space.interval("asini").high / region.space.interval("period").low
    centres, members = [], []
    for index in np.lexsort((entries[:, 0], -entries[:, SUM2F])):
        if not free[index]:
            continue
        centre = entries[index]
        window = 3 * speed * centre[0] + (40 + 4 * np.sqrt(centre[SUM2F])) / min(region.span, centre[2])
        near = by_frequency[slice(*np.searchsorted(frequencies, [centre[0] - window, centre[0] + window]))]
        near = near[free[near]]
        joined = near[_explained(region, span, centre, entries[near], noise_level[near])]
        free[joined] = False
        centres.append(index)
        members.append(joined.size)
    return np.array(centres, int), np.array(members, int)
