"""The amplitude at which an injected signal would have been found, by the search's own ranking and vetoes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.vetoes import Cleaned, KnownLines, Scrutiny, when_cleaned
from bwdask.engines.fast.points import segment_values
from bwdask.engines.injections import loudest_near, parameters_of, with_signal
from bwdask.forecast.sensitivity import signal_power
from bwdask.job import Job
from bwdask.search.sections import Injection
from bwdask.toplist.ranking import SUM2F

# Noise can move a weak signal's peak this far, in metric mismatch, beyond the lattice's own.
_PEAK_WANDER = 0.3
# An injection stands for a signal with up to this many times more or less power.
_TRUSTED_RATIO = 2.5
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


@dataclass(frozen=True)
class Recovery:
    """A toplist `entry`, with its 2F by segment and detector, for an injection of this `power`."""

    entry: NDArray
    values: NDArray
    cleaned: Cleaned
    power: float

    def with_power(self, job: Job, shares: NDArray, power: float) -> "Recovery":
        """The same for a stronger or weaker signal. `shares` of its power go to each of the `values`."""
        more = shares * (power - self.power)
        sums = self.entry[SUM2F : SUM2F + 1 + len(job.ranking.detectors)]
        entry = job.ranking.entries(self.entry[None, :SUM2F], (sums + np.nansum(more, axis=0)[: sums.size])[None])[0]
        return Recovery(
            entry, self.values + more, self.cleaned._replace(sum2f=self.cleaned[0] + power - self.power), power
        )


def power_shares(job: Job, antennas: NDArray, signal: Injection) -> tuple[NDArray, float]:
    """The shares of a signal's power in `segment_values`, and its whole power at h0 = 1."""
    own = signal_power(antennas, np.array([signal.cosi]), np.array([signal.psi]))[..., 0]
    solo = [[name in segment.solo for name in job.dataset.detectors] for segment in job.dataset.segments]
    return np.column_stack([own.sum(axis=1), np.where(solo, own, np.nan)]) / own.sum(), float(own.sum())


def recover(job: Job, band: int, signal: Injection, power: float = np.nan, near_lines: bool = False) -> Recovery:
    """Inject a signal, and find it among the search's own templates. Only `near_lines` can cleaning tell against it."""
    data = with_signal(job.band_data(band), signal)
    entry = loudest_near(job, data, signal, job.search.bank.max_mismatch + _PEAK_WANDER, job.ranking)
    return Recovery(
        entry,
        segment_values(data, entry[None])[0],
        when_cleaned(data, entry[None], np.ones(1, bool))[0] if near_lines else Cleaned(),
        power,
    )


def is_found(job: Job, band: int, bar: Bar, sensitivities: NDArray, found: Recovery) -> bool:
    entry = found.entry
    rank = max(bar.rank, bar.slots[job.slots(band).of(entry[None])[0]]) if bar.slots else bar.rank
    if entry[-1] <= rank or entry[SUM2F] < bar.sum2f:
        return False
    return not bar.scrutiny.reasons(found.values, sensitivities, found.cleaned)


def _least_power(is_enough: Callable[[float], bool]) -> float:
    """The power from which on it is always enough; infinite if none is."""
    place = next((place for place in range(_POWERS.size)[::-1] if not is_enough(_POWERS[place])), None)
    if place is None or place == _POWERS.size - 1:
        return 0.0 if place is None else np.inf
    low, high = _POWERS[place : place + 2]
    for _ in range(16):
        low, high = (low, middle) if is_enough(middle := np.sqrt(low * high)) else (middle, high)
    return float(high)


def critical_amplitude(job: Job, band: int, antennas: NDArray, bar: Bar, known: KnownLines, signal: Injection) -> float:
    """The h0 from which a signal is found in a band's real data; infinite if it never is.

    It is injected with the power that should just do. What it falls short by, or has to spare, corrects that,
    and if that is much, it is injected again. `antennas` is from `detector_antennas`.
    """
    if known(parameters_of(signal)):
        return np.inf
    (shares, unit), sensitivities = power_shares(job, antennas, signal), np.einsum("sdii->s", antennas)
    noise = np.where(np.isnan(shares), np.nan, 4.0)
    sums = np.nansum(noise, axis=0)[None, : 1 + len(job.ranking.detectors)]
    found = Recovery(job.ranking.entries(parameters_of(signal)[None], sums)[0], noise, Cleaned(), 0.0)

    def needed(found: Recovery) -> float:
        return _least_power(lambda power: is_found(job, band, bar, sensitivities, found.with_power(job, shares, power)))

    near_lines = bar.scrutiny.wary or bool(bar.slots)
    power, enough = max(1.0, needed(found)), np.inf
    for _ in range(_MOST_INJECTIONS):
        if power == np.inf:
            break
        found = recover(job, band, signal.model_copy(update={"h0": float(np.sqrt(power / unit))}), power, near_lines)
        passes = is_found(job, band, bar, sensitivities, found)
        enough, power = min(enough, power) if passes else enough, needed(found)
        # Less is needed only by those that are far from setting the limit.
        if power <= _TRUSTED_RATIO * found.power and (passes or power >= found.power):
            return float(np.sqrt(min(power, enough) / unit))
        power = max(power, 2 * found.power)
    return float(np.sqrt(enough / unit))
