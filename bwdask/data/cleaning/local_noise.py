"""The noise at each frequency and time, and the gains that flatten it. docs/cleaning.md gives the method.

The F-statistic's running median is 101 bins wide, so it cannot follow a bump or an unsteady line. Each bin is
therefore first divided by its own noise amplitude. Noise that shows no feature is left unchanged.

The work is done for an *epoch* at a time: consecutive stretches of one detector, which hold about a week of data.
It is unrelated to `Recording.epoch`, which is a GPS time.
"""

from functools import cache
from math import ceil

import numpy as np
from numpy.typing import NDArray

from bwdask.data.bin_ranges import intersection, position_in
from bwdask.data.cleaning.cleaner import Cleaner
from bwdask.data.cleaning.memory import Memory
from bwdask.data.cleaning.noise_shapes import is_uneven, noise_shape, piece_of_each_sft
from bwdask.data.cleaning.signal_tracks import signal_pixels
from bwdask.data.geometry import DetectorStates
from bwdask.physics.windows import neighbour_correlation

# The data (s) in an epoch: enough to see a 10% bump a few bins wide, or a signal with a fifth of a bin's power.
_EPOCH_LIVE_TIME = 8 * 86400.0
# The noise of one epoch, detector and sub-band takes about 200 kB. A band of a year's data needs about 200 of these.
_noise_powers: Memory[dict[int, NDArray]] = Memory(400)
_unevenness: Memory[bool] = Memory(20_000)


@cache
def _independent_share(taper: float) -> float:
    """The number of independent powers for each bin. It is below 1 if a window correlates neighbouring bins."""
    return float(1 / (1 + 2 * neighbour_correlation(taper) ** 2))


def _epoch_of_each_stretch(cleaner: Cleaner, detector: str) -> NDArray:
    """The epochs share the detector's SFTs evenly, and a stretch belongs to the epoch of its middle SFT."""
    edges = cleaner.stretch_edges[detector]
    n_sfts = edges[-1]
    n_epochs = ceil(n_sfts * cleaner.tsft / _EPOCH_LIVE_TIME)
    middle_sfts = (edges[:-1] + edges[1:]) // 2
    return middle_sfts * n_epochs // n_sfts


def _has_features(cleaner: Cleaner, detector: str, stretches: tuple[int, ...], sub_band: int) -> bool:
    """Whether the noise of a sub-band is uneven in any stretch of an epoch, or in all of them together."""

    def decide() -> bool:
        share = _independent_share(cleaner.recording.source.taper)
        removals = [cleaner.removal(detector, number, sub_band) for number in stretches]
        spectra = [(removal.mean_power, removal.n_sfts) for removal in removals if removal.n_sfts]
        n_sfts = sum(count for _, count in spectra)
        if n_sfts:
            total = np.sum([spectrum * count for spectrum, count in spectra], axis=0)
            spectra.append((total / n_sfts, n_sfts))
        return any(is_uneven(spectrum, count, share) for spectrum, count in spectra)

    return _unevenness.recall((cleaner.token, detector, stretches[0], sub_band), decide)


def _measure(cleaner: Cleaner, detector: str, stretches: tuple[int, ...], sub_band: int) -> dict[int, NDArray]:
    """For each stretch of an epoch, the noise power in its pieces and in the bins of the sub-band's core.

    The result is empty if a very loud signal hides the noise.
    """
    assert cleaner.space, "only a search that estimates its noise locally asks for this"
    panels = []
    levels = []
    powers = []
    for number in stretches:
        panel = cleaner.read_panel(detector, number, sub_band, cleaner.injections)
        cleaned = cleaner.removal(detector, number, sub_band).apply(panel)
        level = panel.noise(cleaned)
        panels.append(panel)
        levels.append(level)
        powers.append((np.abs(cleaned) ** 2 / level.astype(np.float32)).T)

    edges = cleaner.stretch_edges[detector][stretches[0] : stretches[-1] + 2]
    states = cleaner.recording.detector_states[detector][edges[0] : edges[-1]]
    bins = panels[0].bins
    is_signal = signal_pixels(
        np.concatenate(powers), bins, states, cleaner.space, cleaner.recording.epoch, cleaner.tsft
    )
    if is_signal is None:
        return {}
    signal_by_stretch = np.split(is_signal, edges[1:-1] - edges[0])

    share = _independent_share(cleaner.recording.source.taper)
    core = position_in(bins, cleaner.core(sub_band))
    noise = {}
    for number, panel, level, power, signal in zip(stretches, panels, levels, powers, signal_by_stretch, strict=True):
        pieces = piece_of_each_sft(len(power), cleaner.tsft)
        is_noise = ~signal & ~panel.empty[:, None]
        shape = noise_shape(power, is_noise, pieces, cleaner.tsft, share)
        # The shapes of neighbouring sub-bands must join, so each is put back into the SFTs' own units.
        usual_level = np.median(level if panel.empty.all() else level[~panel.empty])
        noise[number] = shape[:, core] * usual_level * panel.unit**2
    return noise


def _noise_power(cleaner: Cleaner, detector: str, number: int, bins: range) -> NDArray | None:
    """A stretch's noise power, shape (pieces, bins); None if there is nothing to flatten near these bins."""
    epochs = _epoch_of_each_stretch(cleaner, detector)
    stretches = tuple(np.flatnonzero(epochs == epochs[number]).tolist())
    sub_bands = cleaner.sub_bands(bins)
    if not any(_has_features(cleaner, detector, stretches, sub_band) for sub_band in sub_bands):
        return None

    parts = []
    for sub_band in sub_bands:
        key = (cleaner.token, detector, stretches[0], sub_band)
        by_stretch = _noise_powers.recall(key, _measure, cleaner, detector, stretches, sub_band)
        if not by_stretch:
            return None
        core = cleaner.core(sub_band)
        parts.append(by_stretch[number][:, position_in(core, intersection(core, bins))])
    return np.hstack(parts)


def flattening_gains(cleaner: Cleaner, states: DetectorStates, bins: range, doppler_bins: range) -> NDArray | None:
    """The factors that make the noise of some SFTs flat, shape (SFTs, bins); None if it is flat already.

    The factors have a mean of 1 over the `doppler_bins`, where a band's signals are. So a signal keeps its amplitude
    on average, and each SFT's flattened noise is at the level of those bins, which is the right level to weight it by.
    """
    detector = states.detector
    edges = cleaner.stretch_edges[detector]
    # An SFT that was joined from overlapping SFTs takes the gains of the first recorded SFT that starts no earlier.
    sft_indices = np.searchsorted(cleaner.recording.detector_states[detector].times[:-1], states.times)
    stretch_of_sft = np.searchsorted(edges, sft_indices, side="right") - 1
    gains = None
    for number in np.unique(stretch_of_sft).tolist():
        noise = _noise_power(cleaner, detector, number, bins)
        if noise is None:
            continue
        piece_gains = noise**-0.5
        piece_gains /= piece_gains[:, position_in(bins, doppler_bins)].mean(axis=1, keepdims=True)
        pieces = piece_of_each_sft(edges[number + 1] - edges[number], cleaner.tsft)
        rows = np.flatnonzero(stretch_of_sft == number)
        if gains is None:
            gains = np.ones((len(states), len(bins)), np.float32)
        gains[rows] = piece_gains[pieces[sft_indices[rows] - edges[number]]]
    return gains
