"""The standard test with the Doppler modulation switched off: how loud a steady line is where a candidate lies.

A signal is spread over its Doppler band, and vanishes. An instrumental line gets louder than the candidate it made.
"""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.candidates.coherence.baseband import WhitenedSfts
from bwdask.data.dataset import DataSet
from bwdask.physics.orbit import Orbit

# Samples in time, and in frequency, for each independent value. Each loses at most a fifth of a line's power.
_OVERSAMPLING = 2


class DopplerOff:
    """Adds up each detector's power spectra over the segments, across the Doppler band of a template's `track` (Hz)."""

    def __init__(self, dataset: DataSet, template: NDArray, track: NDArray) -> None:
        speed = Orbit.of(template).max_speed
        bands = [segment.doppler_band(freq, freq, speed) for segment, freq in zip(dataset.segments, track, strict=True)]
        self._tsft = dataset.tsft
        self._bins = np.arange(int(np.min(bands) * self._tsft) - 1, int(np.max(bands) * self._tsft) + 3)
        self._samples_per_sft = scipy.fft.next_fast_len(_OVERSAMPLING * self._bins.size)
        self._step = self._tsft / self._samples_per_sft
        self._length = scipy.fft.next_fast_len(int(_OVERSAMPLING * dataset.longest_span / self._step))
        self._powers = {detector: np.zeros(self._length) for detector in dataset.detectors}

    def add(self, sfts: WhitenedSfts) -> None:
        n_sfts = len(sfts.states)
        middle_bin = self._bins[self._bins.size // 2]
        spectra = np.zeros((n_sfts, self._samples_per_sft), np.complex64)
        spectra[:, self._bins - middle_bin] = sfts.at_bins(np.tile(self._bins, (n_sfts, 1)))
        elapsed = sfts.states.start - sfts.states.start[0]
        carrier = np.exp(-2j * np.pi * (middle_bin * elapsed / self._tsft % 1)).astype(np.complex64)
        pieces = scipy.fft.fftshift(scipy.fft.ifft(spectra * carrier[:, None]), axes=1)

        series = np.zeros(self._length, np.complex64)
        first_samples = np.rint(elapsed / self._step).astype(np.int64)
        series[first_samples[:, None] + np.arange(self._samples_per_sft)] = pieces
        # As for 2F, noise has a mean of one for each degree of freedom. Here there are two.
        self._powers[sfts.states.detector] += 2 / n_sfts * np.abs(scipy.fft.fft(series)) ** 2 - 2

    def power(self) -> float:
        """The highest power of any frequency in any detector, on the scale of sum2F less its mean in noise."""
        return float(max(powers.max() for powers in self._powers.values()))
