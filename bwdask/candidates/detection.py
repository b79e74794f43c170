"""The amplitude at which an injected signal would have been found, by the search's own ranking and vetoes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.vetoes import Cleaned, Scrutiny, when_cleaned
from bwdask.data.band import BandData
from bwdask.engines.injections import loudest_near, parameters_of, with_signal
from bwdask.engines.values import evaluate
from bwdask.forecast.sensitivity import signal_power
from bwdask.job import Job
from bwdask.search.sections import Injection
from bwdask.toplist.ranking import SUM2F

# Noise can move a weak signal's peak this far, in metric mismatch, beyond the lattice's own.
_PEAK_WANDER = 0.3
# An injection stands for a signal with this many times its power. log10BSGL is a small difference of two noisy
# sums, so a longer reach would make its limits too good. track2F grows more slowly than the power of a weak signal.
_TRUSTED_RATIOS = {"sum2F": (0.0, 2.5), "log10BSGL": (0.8, 1.25), "track2F": (0.8, 1.25)}
_MOST_INJECTIONS = 6
_POWERS = np.geomspace(1e-2, 1e9, 60)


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


def recover(job: Job, data: BandData, signal: Injection, near_lines: bool = False) -> Recovery:
    """Find a signal in data that holds it, among the search's templates. Only `near_lines` can cleaning veto it."""
    entry = loudest_near(job, data, signal, job.search.bank.max_mismatch + _PEAK_WANDER, job.ranking)
    cleaned = when_cleaned(data, job.ranking.paths, entry[None], np.ones(1, bool))[0] if near_lines else Cleaned()
    return Recovery(entry, evaluate(data, job.ranking.paths, entry[None])[0].levelled, cleaned)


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
        more, ranking = self._shares * power, self._job.ranking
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

        place = next((place for place in range(_POWERS.size)[::-1] if not is_enough(_POWERS[place])), None)
        if place is None or place == _POWERS.size - 1:
            return 0.0 if place is None else np.inf
        low, high = _POWERS[place : place + 2]
        for _ in range(16):
            low, high = (low, middle) if is_enough(middle := np.sqrt(low * high)) else (middle, high)
        return float(high)

    def first_guess(self) -> float:
        """The power that it would need if the noise were at its mean."""
        ranking, noise = self._job.ranking, np.where(np.isnan(self._shares), np.nan, 4.0)
        sums = np.nansum(noise, axis=0)[None, : 1 + len(ranking.detectors)]
        entry = ranking.entries(parameters_of(self._signal)[None], sums)[0]
        return max(1.0, self.needed(Recovery(entry, noise, Cleaned()), 0.0))


def critical_amplitude(job: Job, band: int, antennas: NDArray, bar: Bar, signal: Injection) -> float:
    """The h0 from which a signal is found in a band's real data; infinite if it never is.

    It is injected with the power that should just do. What it falls short by, or has to spare, corrects that,
    and if that is too much to trust, it is injected again.
    """
    trial, near_lines = Trial(job, band, antennas, bar, signal), bar.scrutiny.wary or bool(bar.slots)
    least, most = _TRUSTED_RATIOS[job.ranking.statistic]
    power, too_little, enough = trial.first_guess(), 0.0, np.inf
    for _ in range(_MOST_INJECTIONS):
        if power == np.inf:
            break
        found = recover(job, with_signal(job.band_data(band), trial.signal(power)), signal, near_lines)
        needed = trial.needed(found, power)
        too_little, enough = (too_little, power) if needed <= power else (power, enough)
        if not too_little < needed < enough and 0 < too_little * enough < np.inf:
            needed = float(np.sqrt(too_little * enough))
        if least * power <= needed <= most * power:
            return trial.amplitude(needed)
        power = max(needed, power / 3)
    return trial.amplitude(enough)
