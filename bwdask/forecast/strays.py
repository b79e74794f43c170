"""Injections that a search cannot find, since none of its templates is near them."""

import math
from collections.abc import Iterator

import numpy as np

from bwdask.job import Job
from bwdask.search.fields import Interval
from bwdask.search.sections import Injection, Space, Tables

# Radians of the wave's phase, at which about a tenth of its power is lost.
_TOO_FAR = 0.5


def _beyond(value: float, allowed: Interval) -> float:
    return max(allowed.low - value, value - allowed.high, 0)


def _orbital_phase_beyond(signal: Injection, space: Space, data: Interval) -> float:
    """The least error (rad) in the orbit's phase that a searched period and tasc leave at the ends of the data."""
    middle, allowed = sum(data) / 2, space.interval("period")
    orbits = (middle - signal.tasc) / signal.period
    # The periods that match at the middle with the central tasc, which a grid could step over.
    lever = middle - space.centre("tasc")
    turns = np.round(lever / signal.period - orbits) + np.arange(-2, 3) + orbits
    special = [signal.period, *(lever / turns[turns != 0])]
    periods = np.append(np.linspace(*allowed, 2001), np.clip(special, *allowed))
    reach = np.full(periods.size, space.width("tasc") / 2)
    if space.is_ellipse:
        reach *= np.sqrt(np.maximum(0, 1 - (2 * (periods - space.centre("period")) / space.width("period")) ** 2))
    offset = np.abs((lever / periods - orbits + 0.5) % 1 - 0.5)
    drift = np.abs(1 / periods - 1 / signal.period) * (data.high - data.low) / 2
    return math.tau * float(np.min(np.maximum(0, offset - reach / periods) + drift))


def _faults(signal: Injection, search: Tables, data: Interval, segment: float) -> Iterator[str]:
    space, middle, half = search.space, sum(data) / 2, (data.high - data.low) / 2
    fdot, wavenumber = signal.fdot or 0, math.tau * signal.freq
    ref_time = space.ref_time or middle
    freq = signal.freq + fdot * (ref_time - (signal.ref_time or ref_time))
    depth = wavenumber * signal.asini
    values = {"freq": freq, "asini": signal.asini, "kappa": signal.kappa, "eta": signal.eta}
    scales = {"freq": math.pi * segment, "asini": wavenumber, "kappa": depth / 2, "eta": depth / 2}
    for name, value in values.items():
        if _beyond(value, allowed := space.interval(name)) * scales[name] > _TOO_FAR:
            searched = f"{allowed.low:.10g}" + (f" to {allowed.high:.10g}" if allowed.high > allowed.low else "")
            yield f"its {name} is {value:.10g}, and space.{name} is {searched}"
    if (phase := _orbital_phase_beyond(signal, space, data)) * depth > _TOO_FAR:
        yield (
            f"its period and tasc put its orbit {phase / math.tau * signal.period:.3g} s from any in space.period "
            "and space.tasc, during the data"
        )
    untracked = _beyond(fdot, space.interval("fdot")) + (signal.max_fdot or 0)
    untracked -= search.wandering.max_fdot if search.wandering else 0
    if untracked * half * math.pi * segment > 2 * _TOO_FAR:
        yield f"its frequency changes by up to {untracked:.2g} Hz/s more than space.fdot and [wandering] allow"


def stray_injections(job: Job) -> list[str]:
    """A warning for each."""
    search, dataset, segment = job.search, job.dataset, job.dataset.longest_span
    data = Interval(
        dataset.epoch + dataset.segments[0].first_arrival, dataset.epoch + dataset.segments[-1].last_arrival
    )
    return [
        f"Injection {number} lies outside the searched space, and may not be found: {'; '.join(faults)}."
        for number, signal in enumerate(search.injection, 1)
        if signal.h0 and (faults := list(_faults(signal, search, data, segment)))
    ]
