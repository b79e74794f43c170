"""Gathers toplist entries into clusters, so that one signal, with its orbital sidebands, is one candidate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.region import Region
from bwdask.physics.windows import window_response

# The metric mismatch, beyond the bank's own, within which an entry is part of a signal's main peak.
# A round number: there a signal has lost most of its power.
_MAIN_LOBE = 2.0
# An orbit that is z radians off spreads a signal over z sidebands on each side, and the largest J_n(z)^2 is about
# 0.5 z^(-2/3). This factor is larger, because in segments of a day or less the F-statistic's two amplitudes can
# gather two sidebands at once, and because the cluster's centre has itself lost power to the mismatch.
_SIDEBAND_SHARE = 1.4
# The images that are considered on each side of a signal, and a generous share of its power for the first.
_N_IMAGES = 12
_FIRST_IMAGE_SHARE = 0.01
# Orbits are compared at these times, in units of the data's span, from its middle.
_SAMPLE_TIMES = np.linspace(-0.5, 0.5, 7)


class Images(NamedTuple):
    """The copies of a signal at `offsets` Hz from it, and the `shares` of its power that they can hold."""

    offsets: NDArray
    shares: NDArray


def signal_images(tsft: float, taper: float) -> Images:
    """The images of a signal in SFTs of `tsft` s, with a Tukey window of the parameter `taper`.

    The window modulates a signal once in each SFT. So do the steps in the F-statistic's timing and weights.
    """
    orders = np.arange(-_N_IMAGES, _N_IMAGES + 1)
    from_window = 1.2 * window_response(orders, taper) ** 2
    from_steps = _FIRST_IMAGE_SHARE / np.maximum(1, orders**2)
    return Images(orders / tsft, np.minimum(1, from_window + from_steps))


def _delay_harmonics(templates: NDArray, times: NDArray) -> tuple[NDArray, NDArray]:
    """The first two harmonics of each orbit's delay, as complex numbers in s; each of shape (templates, times)."""
    columns = templates[:, None]
    rotation = np.exp(2j * np.pi * (times - columns["tasc"]) / columns["period"])
    first = columns["asini"] * rotation
    second = columns["asini"] * (columns["kappa"] - 1j * columns["eta"]) * rotation**2
    return first, second


def _orbital_distance(region: Region, span: float, centre: NDArray, others: NDArray) -> NDArray:
    """The amplitude (rad) of the phase between the centre's orbit and the others'; shape (others, times)."""
    times = region.space.centre("tasc") + region.lever + span * _SAMPLE_TIMES
    centre_first, centre_second = _delay_harmonics(np.atleast_1d(centre), times)
    first, second = _delay_harmonics(others, times)
    # The second harmonic has half the amplitude and twice the frequency, so it spreads power just as far.
    return 2 * np.pi * centre["freq"] * (np.abs(first - centre_first) + np.abs(second - centre_second))


def _meeting_distance(region: Region, span: float, fdot_difference: NDArray | float) -> NDArray:
    """How far apart (Hz) two templates' frequencies can be, and still meet at some time as they drift or wander."""
    ref_time = region.space.ref_time or 0
    from_middle = abs(region.space.centre("tasc") + region.lever - ref_time)
    wandering = 2 * region.paths.cone * region.paths.dfreq if region.paths else 0
    return np.abs(fdot_difference) * (from_middle + span / 2) + wandering


def _power_shares(region: Region, span: float, centre: NDArray, others: NDArray, images: Images) -> NDArray:
    """The largest share of the power of a signal at `centre` that each of the other entries can hold."""
    distance = _orbital_distance(region, span, centre, others)
    share_in_sidebands = np.minimum(1, _SIDEBAND_SHARE / np.maximum(distance, 0.1) ** (2 / 3)).mean(axis=1)

    widest = distance.max(axis=1)
    n_sidebands = widest + 3 * np.cbrt(widest) + 2
    reach = n_sidebands / centre["period"] + _meeting_distance(region, span, others["fdot"] - centre["fdot"])
    # Past the last sideband, gaps and the segments' ends still leak power, which falls as 1 / distance^2.
    from_images = np.abs(others["freq"] - centre["freq"] - images.offsets[:, None])
    bins_beyond = np.maximum(from_images - reach, 0) * region.span
    return share_in_sidebands * np.max(images.shares[:, None] / (1 + bins_beyond**2 / 16), axis=0)


def _widest_reach(region: Region, span: float, images: Images, centre: NDArray) -> float:
    """The distance (Hz) from a centre beyond which no entry can belong to it."""
    speed = 2 * np.pi * region.space.interval("asini").high / region.space.interval("period").low
    sidebands = 3 * speed * centre["freq"]
    leakage = (40 + 4 * np.sqrt(centre["score"])) / min(region.span, centre["period"])
    drift = _meeting_distance(region, span, 2 * region.space.width("fdot"))
    return sidebands + leakage + images.offsets[-1] + drift


def cluster(region: Region, span: float, images: Images, entries: NDArray, noise_level: NDArray) -> NDArray:
    """For each entry, find the index of its cluster's centre.

    The entries are taken from the loudest down. Each that is still free becomes a centre, and takes the free entries
    that a signal there would explain, with help from noise.

    Parameters
    ----------
    region
        The searched region, with its metric.
    span
        The time (s) from the start of the data to its end.
    images
        From `signal_images`.
    entries
        Toplist entries, in any order.
    noise_level
        For each entry, the score that noise alone seldom exceeds in its band.
    """
    by_frequency = np.argsort(entries["freq"], kind="stable")
    frequencies = entries["freq"][by_frequency]
    owners = np.full(len(entries), -1)
    for index in np.lexsort((entries["freq"], -entries["score"])):
        if owners[index] >= 0:
            continue
        centre = entries[index]
        reach = _widest_reach(region, span, images, centre)
        first, stop = np.searchsorted(frequencies, [centre["freq"] - reach, centre["freq"] + reach])
        near = by_frequency[first:stop]
        near = near[owners[near] < 0]

        signal_power = np.maximum(0, centre["score"] - 4 * region.n_segments)
        power = signal_power * _power_shares(region, span, centre, entries[near], images)
        # The cross term of that power with noise has a standard deviation of 2 sqrt(power): this allows three.
        explained = noise_level[near] + power + 6 * np.sqrt(power)
        is_sideband = (power > 1) & (entries["score"][near] <= explained)
        in_main_lobe = region.mismatch(centre, entries[near]) <= _MAIN_LOBE + region.settings.max_mismatch
        owners[near[is_sideband | in_main_lobe]] = index
    return owners
