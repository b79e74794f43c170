"""Loud signals in a panel's spectrogram, which the estimate of the noise must leave out.

A signal is narrow in each SFT, and follows the Doppler track of one of the search's orbits. A bump is not narrow, and
a line that swings or scatters does not stay on a Doppler track. A signal that is too weak to be found here hardly
raises the estimated noise, so flattening takes little of its power.
"""

from itertools import product
from math import ceil

import numpy as np
from numpy.typing import NDArray

from bwdask.data.geometry import DetectorStates
from bwdask.kernels.compiling import kernel
from bwdask.physics.orbit import Orbit
from bwdask.search.sections import Space

# A bin is compared with the bins at these distances. Nearer bins share a signal's power.
_FLANKS = (-3, -2, 2, 3)
# Neighbouring tracks differ by at most this many bins. A wrong bin now and then costs little contrast.
_TRACK_STEP = 0.7
# If the shapes of track times the SFTs would exceed this number, which takes about 0.3 s, only every k-th SFT is used.
_MOST_TRACK_POINTS = 3e6
# But about this many SFTs are always used, however many shapes there are.
_FEWEST_SFTS = 100
# A track is a signal's if its contrast stands out by this many standard deviations, which noise does about once in
# 1e9 tracks.
_SIGNIFICANCE = 6.0
# It must also stand out by this many in each quarter of its sweep. A line cannot, if the sweep is several bins wide.
_SIGNIFICANCE_IN_QUARTER = 2.0
_N_QUARTERS = 4
_MOST_SIGNALS = 8
# A signal of power P leaks on average P / (2 pi^2 k^2) into a bin that is k bins away, and its nearest bin holds
# 0.77 P. So the leakage is (the power on the track) / (15 k^2).
_LEAKAGE_DIVISOR = 15
# A bin is left out of the noise's estimate if the leakage exceeds this share of the bin's usual power.
_TOLERATED_LEAKAGE = 0.02
# A signal that spoils the bins this far away fills the whole running median, and hides the noise's shape.
_OVERWHELMING_REACH = 50


def _spread_over(low: float, high: float, bins_moved: float) -> NDArray:
    """Evenly spaced values of a parameter, whose tracks are at most `_TRACK_STEP` bins apart.

    `bins_moved` is how far the track moves as the parameter goes from `low` to `high`.
    """
    count = max(1, ceil(bins_moved / _TRACK_STEP))
    return low + (np.arange(count) + 0.5) / count * (high - low)


def _orbits(space: Space, middle: float, half_span: float, centre_bin: float) -> list[Orbit]:
    """Orbits whose tracks cover those of the search, for `half_span` s on each side of the GPS time `middle`."""
    period = space.centre("period")
    omega = 2 * np.pi / period
    bins_per_asini = centre_bin * omega
    half_sweep = bins_per_asini * space.interval("asini").high

    # The time of ascension nearest to the data is less certain than that of the search's own epoch.
    n_orbits = round((middle - space.centre("tasc")) / period)
    tasc = space.centre("tasc") + n_orbits * period
    tasc_width = min(period, space.width("tasc") + abs(n_orbits) * space.width("period"))
    phase_drift = omega * half_span * space.width("period") / period
    axes = [
        _spread_over(*space.interval("asini"), bins_per_asini * space.width("asini")),
        _spread_over(*space.interval("period"), half_sweep * phase_drift),
        _spread_over(tasc - tasc_width / 2, tasc + tasc_width / 2, half_sweep * omega * tasc_width),
        _spread_over(*space.interval("kappa"), half_sweep * space.width("kappa")),
        _spread_over(*space.interval("eta"), half_sweep * space.width("eta")),
    ]
    return [Orbit(*parameters) for parameters in product(*(axis.tolist() for axis in axes))]


def _contrast(power: NDArray) -> NDArray:
    """Each bin's share of the power in itself and its flanks, standardised; shape (SFTs, bins), like `power`.

    In noise it has the same mean and variance at any level, and on any smooth shape.
    """
    reach = max(_FLANKS)
    padded = np.pad(power, ((0, 0), (reach, reach)), mode="reflect")
    flanks = sum(padded[:, reach + distance :][:, : power.shape[1]] for distance in _FLANKS) / len(_FLANKS)
    share = power / (power + flanks + np.float32(1e-20))
    return (share - share.mean()) / max(share.std(), np.float32(1e-20))


@kernel
def _sum_along(contrast: NDArray, offsets: NDArray, quarters: NDArray, sums: NDArray) -> None:
    """For a track that starts from each bin, add its contrast to `sums`, shape (quarters, bins).

    `offsets` has the track's distance (bins) from its starting bin in each SFT, and `quarters` that SFT's row of sums.
    """
    n_bins = contrast.shape[1]
    for sft in range(offsets.size):
        offset = offsets[sft]
        first = min(n_bins, max(0, -offset))
        stop = max(first, min(n_bins, n_bins - offset))
        source = contrast[sft, first + offset : stop + offset]
        target = sums[quarters[sft], first:stop]
        for index in range(target.size):
            target[index] += source[index]


class _TrackSearch:
    """The tracks of a search's signals through some SFTs, for a panel about the bin `centre_bin`."""

    def __init__(self, space: Space, states: DetectorStates, epoch: int, tsft: float, centre_bin: float) -> None:
        self._states = states
        self._epoch = epoch
        self._centre_bin = centre_bin
        self._middle = (states.arrival[0] + states.arrival[-1]) / 2
        half_span = states.arrival[-1] - self._middle
        orbits = _orbits(space, epoch + self._middle, half_span, centre_bin)
        drifts = tsft * _spread_over(*space.interval("fdot"), space.width("fdot") * half_span * tsft)
        # A track's shape is its orbit, its drift, and the fraction of a bin by which it is shifted.
        self._shapes = list(product(orbits, drifts.tolist(), (0.0, 0.5)))
        n_affordable = max(_FEWEST_SFTS, _MOST_TRACK_POINTS / len(self._shapes))
        self._sampled = slice(None, None, ceil(len(states) / n_affordable))

    def _offsets(self, sfts: slice, orbit: Orbit, drift: float, fraction: float) -> NDArray:
        """A track's distance (bins) from its starting bin. `drift` is in bins a second; `fraction` is a fixed shift."""
        arrival = self._states.arrival[sfts]
        _, orbital_factor = orbit.emission_time(arrival, self._epoch)
        doppler_factor = orbital_factor * self._states.rate[sfts] / self._states.rate.mean()
        return self._centre_bin * (doppler_factor - 1) + drift * (arrival - self._middle) + fraction

    def strongest(self, contrast: NDArray) -> NDArray | None:
        """The bin in each SFT of the track that stands out most; None if none stands out as a signal does."""
        sampled = np.ascontiguousarray(contrast[self._sampled], np.float32)
        n_sfts, n_bins = sampled.shape
        best_significance = _SIGNIFICANCE
        best_track = None
        for shape in self._shapes:
            offsets = self._offsets(self._sampled, *shape)
            quarters = np.empty(n_sfts, np.int64)
            quarters[np.argsort(offsets)] = np.arange(n_sfts) * _N_QUARTERS // n_sfts
            sums = np.zeros((_N_QUARTERS, n_bins), np.float32)
            _sum_along(sampled, np.rint(offsets).astype(np.int64), quarters, sums)

            is_throughout = sums.min(axis=0) > _SIGNIFICANCE_IN_QUARTER * np.sqrt(n_sfts / _N_QUARTERS)
            significance = is_throughout * sums.sum(axis=0) / np.sqrt(n_sfts)
            if significance.max() > best_significance:
                best_significance = significance.max()
                best_track = significance.argmax() + np.rint(self._offsets(slice(None), *shape)).astype(np.int64)
        return best_track


def signal_pixels(
    power: NDArray, bins: range, states: DetectorStates, space: Space, epoch: int, tsft: float
) -> NDArray | None:
    """Which pixels of a spectrogram, shape (SFTs of `states`, bins), hold a loud signal of the search's `space`.

    Returns None if a signal is so loud that the noise cannot be measured beside it.
    """
    search = _TrackSearch(space, states, epoch, tsft, (bins.start + bins.stop) / 2)
    contrast = _contrast(power)
    # The noise's power is exponentially distributed, so its median is ln 2 times its mean.
    usual_power = np.median(power, axis=0) / np.log(2)
    is_signal = np.zeros(power.shape, bool)
    for _ in range(_MOST_SIGNALS):
        track = search.strongest(contrast)
        if track is None:
            break
        distances = np.abs(np.arange(len(bins)) - track[:, None])
        # The square of the distance out to which each bin would be spoilt.
        squared_reach = power[distances == 0].mean() / (_LEAKAGE_DIVISOR * _TOLERATED_LEAKAGE * usual_power + 1e-20)
        if np.median(squared_reach) > _OVERWHELMING_REACH**2:
            return None
        is_signal |= distances**2 <= np.maximum(1, squared_reach)
        contrast[distances <= max(_FLANKS)] = 0
    return is_signal
