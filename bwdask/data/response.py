"""How flattening the noise changes the power of a signal, which depends on the bins that it sweeps through."""

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData

# A signal's track is sampled in at most this many of a detector's SFTs in each segment.
_SAMPLED_SFTS = 48


def flattened_power(band: BandData, antennas: NDArray, templates: NDArray) -> NDArray:
    """The power of a signal at each template, over the power that it would have in flat noise of the band's level.

    `antennas` are the antenna matrices over that level, shape (segments, detectors, 2, 2). Where nothing is flattened,
    every result is 1.
    """
    data = band.dataset
    weights = np.einsum("sdii->sd", antennas)
    mean_gains = np.ones((len(templates), *weights.shape))
    is_flat = True
    columns = templates[:, None]
    omega = 2 * np.pi / columns["period"]
    for number, segment in enumerate(data.segments):
        for states in segment.detector_states:
            sampled = states[:: len(states) // _SAMPLED_SFTS + 1]
            gains = band.flattening_gains(segment, sampled)
            if gains is None:
                continue
            is_flat = False
            # The eccentricity is neglected. That misplaces the track by about e times its half sweep.
            times = data.epoch + sampled.arrival
            orbital_speed = columns["asini"] * omega * np.cos(omega * (times - columns["tasc"]))
            source_freq = columns["freq"] + columns["fdot"] * (times - (band.search.space.ref_time or 0))
            bins = np.rint(source_freq * sampled.rate * (1 - orbital_speed) * data.tsft).astype(int)
            along_track = gains[np.arange(len(sampled)), bins - band.held_bins(segment).start]
            mean_gains[:, number, data.detectors.index(states.detector)] = along_track.mean(axis=1)
    if is_flat:
        return np.ones(len(templates))
    # The detectors' amplitudes add within a segment, and the segments' powers add up.
    segment_powers = np.sum(weights * mean_gains, axis=2) ** 2 / weights.sum(axis=1)
    return segment_powers.sum(axis=1) / weights.sum()
