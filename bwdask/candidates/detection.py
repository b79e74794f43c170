"""The amplitude at which an injected signal would have been found, by the search's own ranking and vetoes."""

from collections.abc import Sequence
from functools import reduce
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.crowding import companies
from bwdask.candidates.vetoes import Cleaned, Scrutiny, when_cleaned
from bwdask.data.band import BandData
from bwdask.engines.values import evaluate
from bwdask.forecast.sensitivity import signal_power
from bwdask.job import Job
from bwdask.search.sections import Injection
from bwdask.tasks.injections import loudest_near, parameters_of, with_signal
from bwdask.toplist.ranking import SUM2F

# Noise can move a weak signal's peak this far, in metric mismatch, beyond the lattice's own.
_PEAK_WANDER = 0.3
# An injection stands for a signal with this many times its power. log10BSGL is a small difference of two noisy
# sums, so a longer reach would make its limits too good. track2F grows more slowly than the power of a weak signal.
_TRUSTED_RATIOS = {"sum2F": (0.0, 2.5), "log10BSGL": (0.8, 1.25), "track2F": (0.8, 1.25)}
_MOST_INJECTIONS = 6
# The powers that are tried, over the injected one. One far from that is only a guess for the next injection.
_RATIOS = np.append(np.geomspace(1e-4, 20, 29), [200, 1e4, 1e7])


class Bar(NamedTuple):
    """What a signal in one band must beat to count as found.

    `rank` is in the ranking statistic, and `sum2f` in sum2F. `slots`, if not empty, has the rank of each slot's peak.
    """

    rank: float
    sum2f: float
    slots: list[float]
    scrutiny: Scrutiny


class Recovery(NamedTuple):
    """A signal's toplist `entry`, and its 2F by segment and detector."""

    entry: NDArray
    values: NDArray
    cleaned: Cleaned


def recover_all(job: Job, data: BandData, signals: Sequence[Injection], near_lines: bool = False) -> list[Recovery]:
    """Find signals in data that holds them, among the search's templates. Only `near_lines` can cleaning veto one."""
    reach, paths = job.search.bank.max_mismatch + _PEAK_WANDER, job.statistic.paths
    entries = np.array([loudest_near(job, data, signal, reach, job.statistic) for signal in signals])
    values = [one.levelled for one in evaluate(data, paths, entries)]
    cleaned = when_cleaned(data, paths, entries, np.ones(len(entries), bool)) if near_lines else repeat(Cleaned())
    return list(map(Recovery, entries, values, cleaned))


def recover(job: Job, data: BandData, signal: Injection) -> Recovery:
    return recover_all(job, data, [signal])[0]


class Trial:
    """A signal of any power, in a band with these `detector_antennas`. Its power is its mean sum2F less the noise's."""

    def __init__(self, job: Job, band: int, antennas: NDArray, bar: Bar, signal: Injection) -> None:
        self._job, self._slots, self._bar, self._signal = job, job.slots(band), bar, signal
        own = signal_power(antennas, np.array([signal.cosi]), np.array([signal.psi]))[..., 0]
        self._unit, self._sensitivities = own.sum(), np.einsum("sdii->s", antennas)
        self._shares = np.column_stack([own.sum(axis=1), np.where(job.dataset.solo, own, np.nan)]) / self._unit

    def amplitude(self, power: float) -> float:
        return float(np.sqrt(power / self._unit))

    def signal(self, power: float) -> Injection:
        return self._signal.model_copy(update={"h0": self.amplitude(power)})

    def _with_more(self, found: Recovery, power: float) -> Recovery:
        more, ranking = self._shares * power, self._job.statistic
        sums = found.entry[SUM2F:][: 1 + len(ranking.detectors)] + np.nansum(more, axis=0)[: 1 + len(ranking.detectors)]
        entry = ranking.entries(found.entry[None, :SUM2F], sums[None])[0]
        return Recovery(entry, found.values + more, Cleaned(found.cleaned.sum2f + power, found.cleaned.cause))

    def is_found(self, found: Recovery) -> bool:
        bar, entry = self._bar, found.entry
        rank = max(bar.rank, bar.slots[self._slots.of(entry[None])[0]]) if bar.slots else bar.rank
        if entry[-1] <= rank or entry[SUM2F] < bar.sum2f:
            return False
        return not bar.scrutiny.reasons(found.values, self._sensitivities, found.cleaned)

    def needed(self, found: Recovery, injected: float) -> float:
        """The power from which on it is always found, going by what an `injected` one gave; infinite if none."""

        def is_enough(power: float) -> bool:
            return self.is_found(self._with_more(found, power - injected))

        powers = _RATIOS * (injected or 10 * self._job.statistic.sigma)
        place = next((place for place in range(powers.size)[::-1] if not is_enough(powers[place])), None)
        if place is None or place == powers.size - 1:
            return 0.0 if place is None else np.inf
        low, high = powers[place : place + 2]
        while high > 1.001 * low:
            low, high = (low, middle) if is_enough(middle := np.sqrt(low * high)) else (middle, high)
        return float(high)

    def first_guess(self) -> float:
        """The power that it would need if the noise were at its mean."""
        ranking, noise = self._job.statistic, np.where(np.isnan(self._shares), np.nan, 4.0)
        sums = np.nansum(noise, axis=0)[None, : 1 + len(ranking.detectors)]
        entry = ranking.entries(parameters_of(self._signal)[None], sums)[0]
        return max(1.0, self.needed(Recovery(entry, noise, Cleaned()), 0.0))


class _Approach:
    """A trial's next `power`, and the least `amplitude` that is known to be enough.

    It is injected with the power that should just do. What it falls short by, or has to spare, corrects that,
    and if that is too much to trust, it is injected again.
    """

    def __init__(self, trial: Trial, trusted: tuple[float, float]) -> None:
        self.trial, self.power, self._trusted = trial, trial.first_guess(), trusted
        self._too_little, self._enough = 0.0, np.inf

    @property
    def amplitude(self) -> float:
        return self.trial.amplitude(self._enough)

    def learn(self, found: Recovery) -> None:
        """The `power` becomes infinite when there is nothing more to try."""
        power, needed = self.power, self.trial.needed(found, self.power)
        low, high = (self._too_little, power) if needed <= power else (power, self._enough)
        if not low < needed < high and 0 < low * high < np.inf:
            needed = float(np.sqrt(low * high))
        if self._trusted[0] * power <= needed <= self._trusted[1] * power:
            self._enough, self.power = needed, np.inf
        else:
            self._too_little, self._enough, self.power = low, high, max(needed, power / 3)


def critical_amplitudes(job: Job, band: int, antennas: NDArray, bar: Bar, signals: Sequence[Injection]) -> list[float]:
    """The h0 from which each signal is found in a band's real data; infinite if it never is."""
    near_lines, trusted = bar.scrutiny.wary or bool(bar.slots), _TRUSTED_RATIOS[job.statistic.name]
    approaches = [_Approach(Trial(job, band, antennas, bar, signal), trusted) for signal in signals]
    for _ in range(_MOST_INJECTIONS):
        if not (left := [one for one in approaches if one.power < np.inf]):
            break
        scaled = [one.trial.signal(one.power) for one in left]
        for numbers in companies(job, scaled, np.array([one.power for one in left])):
            together = [scaled[number] for number in numbers]
            data = reduce(with_signal, together, job.band_data(band))
            for number, found in zip(numbers, recover_all(job, data, together, near_lines), strict=True):
                left[number].learn(found)
    return [one.amplitude for one in approaches]
