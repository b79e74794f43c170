"""Tests that a real signal passes and most artefacts fail. Each returns a `Veto`, or None if the template passes.

`values` is always a template's 2F, shape (segments, 1 + detectors): the network's, then each detector's, with NaN
where a detector has none. A *power* is the excess of 2F over its mean in noise.
`sensitivities` is each segment's share of a steady signal's power, in any unit.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import chndtr

from bwdask.candidates.disturbances import Disturbance, WhenCleaned

# The mean of one segment's 2F in noise.
NOISE_2F = 4
# Without its loudest few segments, a candidate must keep this share of the power that the other segments should hold.
# This and the next three are round numbers. docs/validation.md gives the share of signals that the vetoes dismiss.
_STEADY_SHARE = 0.3
# A signal keeps more than this share of its power when the data is cleaned. A candidate that keeps less is vetoed if
# it also falls below the threshold.
_SIGNAL_KEEPS = 0.8
# With less than this share left, a candidate is an artefact, even if it is still above the threshold.
_ARTEFACT_KEEPS = 0.5
# The probability that a steady signal has any segment that counts as a burst.
_BURST_CHANCE = 0.05


class Veto(NamedTuple):
    """Why a template is taken for an artefact. It may blame one `detector`, or name the `cause`."""

    message: str
    detector: str = ""
    cause: Disturbance | None = None

    @classmethod
    def from_json(cls, fields: list) -> Self:
        """Rebuild a veto from the nested lists in which a task's result is saved."""
        message, detector, cause = fields
        return cls(message, detector, Disturbance(*cause) if cause else None)


def gone_when_cleaned(values: NDArray, cleaned: WhenCleaned, threshold: float) -> Veto | None:
    """Vetoes a template that loses its power when lines and glitches are removed. `threshold` is an outlier's score."""
    least_share = _SIGNAL_KEEPS if cleaned.score < threshold else _ARTEFACT_KEEPS
    power = np.sum(values[:, 0] - NOISE_2F)
    cleaned_power = cleaned.score - NOISE_2F * len(values)
    if cleaned_power < least_share * power:
        return Veto(f"it goes with {cleaned.cause}", cause=cleaned.cause)
    return None


def one_detector(values: NDArray, detectors: Sequence[str]) -> Veto | None:
    """Vetoes a template that is louder in one detector than in the network."""
    if len(detectors) < 2:
        return None
    network_power, *detector_powers = np.nansum(values - NOISE_2F, axis=0)
    # Let the other detectors hold the share s of a signal's power P, in N segments. One detector's power then exceeds
    # the network's by -s P on average, with the variance s (4 P + 16 N). Three standard deviations above that mean
    # come to at most 9 + 36 N / P, whatever s is.
    margin = 9 + 4.5 * 8 * len(values) / max(network_power, 1)
    if max(detector_powers) <= network_power + margin:
        return None
    loudest = detectors[int(np.argmax(detector_powers))]
    return Veto(f"{loudest} alone is louder than the network", detector=loudest)


def few_segments(values: NDArray, sensitivities: NDArray) -> Veto | None:
    """Vetoes a template whose power is nearly all in its loudest few segments."""
    n_segments = len(values)
    # A choice: 3 of 30 segments, or 6 of 180, but never more than a quarter.
    n_loudest = min(n_segments // 4, 3 + n_segments // 60)
    powers = values[:, 0] - NOISE_2F
    loudest, others = np.split(np.argsort(-powers), [n_loudest])

    expected_share = sensitivities[others].sum() / sensitivities.sum()
    # If the loudest segments are also by far the most sensitive, a real signal would be concentrated in them too.
    can_tell = n_loudest > 0 and expected_share >= 0.5
    if not can_tell or powers[others].sum() >= _STEADY_SHARE * expected_share * powers.sum():
        return None
    loudest_share = min(1, powers[loudest].sum() / powers.sum())
    return Veto(f"{loudest_share:.0%} of its power is in {n_loudest} of {n_segments} segments")


def lifted_by_burst(values: NDArray, sensitivities: NDArray, threshold: float) -> Veto | None:
    """Vetoes a template that reaches the threshold only through segments that are too loud for a steady signal."""
    two_f = values[:, 0]
    steady_powers = max(0, np.sum(two_f - NOISE_2F)) * sensitivities / sensitivities.sum()
    is_burst = chndtr(two_f, NOISE_2F, steady_powers) > 1 - _BURST_CHANCE / len(values)
    without_bursts = np.where(is_burst, NOISE_2F + steady_powers, two_f).sum()
    if is_burst.any() and without_bursts < threshold:
        return Veto(f"it owes its place to {np.count_nonzero(is_burst)} loud segment(s)")
    return None


class BandVetoes(NamedTuple):
    """The vetoes for one band. `threshold` is the score from which a template of that band is an outlier.

    The burst veto dismisses some real signals, so it applies only if the band is `near_disturbance`.
    """

    detectors: Sequence[str]
    threshold: float
    near_disturbance: bool

    def failed(self, values: NDArray, sensitivities: NDArray, cleaned: WhenCleaned) -> list[Veto]:
        """The vetoes that a template fails."""
        outcomes = [
            one_detector(values, self.detectors),
            few_segments(values, sensitivities),
            gone_when_cleaned(values, cleaned, self.threshold),
        ]
        if self.near_disturbance and not any(outcomes):
            outcomes.append(lifted_by_burst(values, sensitivities, self.threshold))
        return [veto for veto in outcomes if veto]
