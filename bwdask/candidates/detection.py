"""The amplitude at which an injected signal would have been found, by the search's own ranking and vetoes.

A signal's power is the amount by which it raises the mean of sum2F. Its *critical* power is the least at which it
is found. Extra power adds to 2F in a known way, so one injection also predicts the outcome at nearby powers, and a few
injections are enough to find the critical power.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.templates import TEMPLATE_DTYPE
from bwdask.candidates.crowding import compatible_groups
from bwdask.candidates.disturbances import WhenCleaned, when_cleaned
from bwdask.candidates.vetoes import NOISE_2F, BandVetoes
from bwdask.data.band import BandData
from bwdask.data.response import flattened_power
from bwdask.job import Job
from bwdask.search.fields import Interval
from bwdask.search.sections import Injection
from bwdask.statistics.sensitivity import signal_power
from bwdask.tasks.injections import loudest_near, template_of, with_signal
from bwdask.toplist.ranking import channel_scores

# Noise can move a weak signal's peak this far, in metric mismatch, beyond the lattice's own. A round number.
_PEAK_WANDER = 0.3
# Each signal is injected at most this many times, at different powers. A choice, not tuned.
_MOST_INJECTIONS = 6
# The powers at which the outcome is predicted, to bracket the critical power. They are multiples of the injected power.
_POWER_RATIOS = np.append(np.geomspace(1e-4, 20, 29), [200, 1e4, 1e7])


class Requirement(NamedTuple):
    """What a signal in one band needs, to count as found.

    It must exceed a `rank`, reach a `score`, and pass the `vetoes`. If `peak_ranks` is not empty, it has the rank of
    each slot's peak, and the signal must also exceed that of its own slot. In an `unreliable` range of
    frequency (Hz), no signal counts.
    """

    rank: float
    score: float
    peak_ranks: list[float]
    vetoes: BandVetoes
    unreliable: tuple[Interval, ...] = ()


class Recovery(NamedTuple):
    """A signal's toplist `entry`, its 2F by segment and detector, and what cleaning would do to it."""

    entry: NDArray
    values: NDArray
    cleaned: WhenCleaned


def recover_all(job: Job, data: BandData, signals: Sequence[Injection], near_lines: bool = False) -> list[Recovery]:
    """Find signals among the search's templates, in data into which they were injected.

    If `near_lines` is true, each signal's score in cleaned data is computed too, for the cleaning veto.
    """
    reach = job.search.bank.max_mismatch + _PEAK_WANDER
    entries = np.array([loudest_near(job, data, signal, reach, job.statistic) for signal in signals])
    values = [evaluation.levelled for evaluation in job.statistic.evaluate(data, entries)]
    cleaned = [WhenCleaned()] * len(entries)
    if near_lines:
        cleaned = when_cleaned(data, job.statistic, entries, wanted=np.ones(len(entries), bool))
    return [Recovery(*fields) for fields in zip(entries, values, cleaned, strict=True)]


def recover(job: Job, data: BandData, signal: Injection) -> Recovery:
    """Find one signal, in data that holds it."""
    return recover_all(job, data, [signal])[0]


class ScalableSignal:
    """A signal with every parameter fixed but its amplitude, in a band whose antenna matrices are `antennas`.

    `response` is the factor by which flattening the noise changes the signal's power; see `flattened_power`.
    """

    def __init__(
        self, job: Job, band: int, antennas: NDArray, requirement: Requirement, signal: Injection, response: float = 1.0
    ) -> None:
        self._statistic = job.statistic
        self._slots = job.slots(band)
        self._requirement = requirement
        self._signal = signal
        # The trace of each segment's antenna matrix, summed over the detectors.
        self._sensitivities = np.einsum("sdii->s", antennas)

        # The power for h0 = 1; shape (segments, detectors).
        unit_powers = signal_power(antennas, np.array([signal.cosi]), np.array([signal.psi]))[..., 0]
        self._unit_power = response * unit_powers.sum()
        # The share of the power in each 2F; shape (segments, 1 + detectors).
        detector_powers = np.where(job.dataset.solo, unit_powers, np.nan)
        self._shares = np.column_stack([unit_powers.sum(axis=1), detector_powers]) / unit_powers.sum()

    def amplitude(self, power: float) -> float:
        """The h0 that gives this power."""
        return float(np.sqrt(power / self._unit_power))

    def with_power(self, power: float) -> Injection:
        return self._signal.model_copy(update={"h0": self.amplitude(power)})

    def _entry(self, template: NDArray, scores: NDArray) -> NDArray:
        return self._statistic.entries(template[None], scores[None])[0]

    def _scores_of(self, values: NDArray) -> NDArray:
        return np.nansum(values, axis=0)[: self._statistic.n_channels]

    def _with_more_power(self, recovery: Recovery, extra_power: float) -> Recovery:
        """What a recovery would have been, had the signal been stronger or, with a negative power, weaker."""
        extra_values = self._shares * extra_power
        scores = channel_scores(recovery.entry[None])[0] + self._scores_of(extra_values)
        cleaned = recovery.cleaned._replace(score=recovery.cleaned.score + extra_power)
        return Recovery(self._entry(recovery.entry, scores), recovery.values + extra_values, cleaned)

    def is_found(self, recovery: Recovery) -> bool:
        """Whether a recovery meets the band's requirement."""
        required = self._requirement
        entry = recovery.entry
        if any(low <= entry["freq"] <= high for low, high in required.unreliable):
            return False
        rank_to_beat = required.rank
        if required.peak_ranks:
            rank_to_beat = max(rank_to_beat, required.peak_ranks[self._slots.of(entry[None])[0]])
        if entry["rank"] <= rank_to_beat or entry["score"] < required.score:
            return False
        return not required.vetoes.failed(recovery.values, self._sensitivities, recovery.cleaned)

    def critical_power(self, recovery: Recovery, injected_power: float) -> float:
        """The least power above which the signal is always found, as predicted from one recovery; infinite if none.

        With an `injected_power` of 0, the powers that are tried are multiples of ten standard deviations of the score.
        """

        def is_enough(power: float) -> bool:
            return self.is_found(self._with_more_power(recovery, power - injected_power))

        # From the top down, find the first power that is not enough.
        enough = np.inf
        for too_little in _POWER_RATIOS[::-1] * (injected_power or 10 * self._statistic.sigma):
            if not is_enough(too_little):
                break
            enough = too_little
        else:
            return 0.0

        # Bisect in the logarithm, to 0.1%.
        while 1.001 * too_little < enough < np.inf:
            middle = np.sqrt(too_little * enough)
            if is_enough(middle):
                enough = middle
            else:
                too_little = middle
        return float(enough)

    def first_guess(self) -> float:
        """The power that the signal would need if the noise were at its mean."""
        values = np.where(np.isnan(self._shares), np.nan, NOISE_2F)
        entry = self._entry(template_of(self._signal), self._scores_of(values))
        return max(1.0, self.critical_power(Recovery(entry, values, WhenCleaned()), injected_power=0.0))


class _PowerSearch:
    """Closes in on the power at which one signal is just found.

    The signal is injected at the best guess, and its recovery gives a better one. If that is too far from the
    injected power to be trusted, the signal is injected again.
    """

    def __init__(self, signal: ScalableSignal, trusted_ratios: tuple[float, float]) -> None:
        self.signal = signal
        self.next_power = signal.first_guess()
        self._trusted_ratios = trusted_ratios
        self._too_little = 0.0
        self._enough = np.inf

    @property
    def is_done(self) -> bool:
        return self.next_power == np.inf

    @property
    def amplitude(self) -> float:
        """The least h0 that is known to be enough."""
        return self.signal.amplitude(self._enough)

    def learn(self, recovery: Recovery) -> None:
        """Take in the recovery of the signal at `next_power`."""
        injected = self.next_power
        critical = self.signal.critical_power(recovery, injected)
        if critical <= injected:
            self._enough = injected
        else:
            self._too_little = injected

        # An estimate that contradicts the earlier injections gives way to bisection.
        is_bracketed = self._too_little > 0 and self._enough < np.inf
        if is_bracketed and not self._too_little < critical < self._enough:
            critical = float(np.sqrt(self._too_little * self._enough))

        lowest_ratio, highest_ratio = self._trusted_ratios
        if lowest_ratio * injected <= critical <= highest_ratio * injected:
            self._enough = critical
            self.next_power = np.inf
        else:
            # A prediction far below the injected power is unreliable, so the power falls by at most a factor of 3.
            self.next_power = max(critical, injected / 3)


def critical_amplitudes(
    job: Job, band: int, antennas: NDArray, requirement: Requirement, signals: Sequence[Injection]
) -> list[float]:
    """The h0 from which each signal is found in a band's real data; infinite if it never is."""
    near_lines = requirement.vetoes.near_disturbance or bool(requirement.peak_ranks)
    templates = np.array([template_of(signal) for signal in signals], TEMPLATE_DTYPE)
    searches = []
    for signal, response in zip(signals, flattened_power(job.band_data(band), antennas, templates), strict=True):
        scalable = ScalableSignal(job, band, antennas, requirement, signal, response)
        searches.append(_PowerSearch(scalable, job.statistic.trusted_power_ratios))
    for _ in range(_MOST_INJECTIONS):
        unfinished = [search for search in searches if not search.is_done]
        if not unfinished:
            break
        powers = np.array([search.next_power for search in unfinished])
        injections = [search.signal.with_power(search.next_power) for search in unfinished]
        for group in compatible_groups(job, injections, powers):
            together = [injections[number] for number in group]
            data = reduce(with_signal, together, job.band_data(band))
            for number, recovery in zip(group, recover_all(job, data, together, near_lines), strict=True):
                unfinished[number].learn(recovery)
    return [search.amplitude for search in searches]
