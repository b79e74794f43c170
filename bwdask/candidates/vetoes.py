"""Three tests that a real signal passes and most artefacts fail. Each returns its reason, or None."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bwdask.data.dataset import DataSet
from bwdask.formats.tables import Line
from bwdask.physics.orbit import Orbit

# Without its loudest few segments, a candidate must keep this much of its power for the data that is left.
_STEADY_SHARE = 0.3


class KnownLines:
    """Vetoes a template whose Doppler band, from the Earth's motion and its own orbit, touches a known line."""

    def __init__(self, lines: Sequence[Line], dataset: DataSet) -> None:
        self._lines = lines
        self._low, self._high = np.reshape([line[:2] for line in lines], (-1, 2)).T
        rates = np.array([segment.doppler_band(1, 1, 0) for segment in dataset.segments])
        self._rates = rates.min(), rates.max()

    def __call__(self, template: NDArray) -> str | None:
        speed = Orbit.of(template).max_speed
        low, high = template[0] * self._rates[0] / (1 + speed), template[0] * self._rates[1] / (1 - speed)
        for index in np.flatnonzero((self._high >= low) & (self._low <= high)):
            line = self._lines[int(index)]
            return f"known line at {(line.low + line.high) / 2:.4f} Hz" + (f" ({line.label})" if line.label else "")
        return None


def one_detector(values: NDArray, detectors: Sequence[str]) -> str | None:
    """`values` is 2F by segment, for the network and then each detector; NaN where there is none."""
    if len(detectors) < 2:
        return None
    network, *own = np.nansum(values - 4, axis=0)
    # However the detectors share a signal, noise lifts one above the network by less than this, at 3 sigma.
    margin = 9 + 4.5 * 8 * len(values) / max(network, 1)
    if max(own) <= network + margin:
        return None
    return f"{detectors[int(np.argmax(own))]} alone is louder than the network"


def few_segments(values: NDArray, sensitivities: NDArray) -> str | None:
    """`sensitivities` is each segment's share of a steady signal's power, in any unit."""
    excess, count = values[:, 0] - 4, min(len(values) // 4, 3 + len(values) // 60)
    order = np.argsort(-excess)
    rest = sensitivities[order[count:]].sum() / sensitivities.sum()
    if not count or rest < 0.5 or excess[order[count:]].sum() >= _STEADY_SHARE * rest * excess.sum():
        return None
    return (
        f"{min(1, excess[order[:count]].sum() / excess.sum()):.0%} of its power is in {count} of {len(values)} segments"
    )
