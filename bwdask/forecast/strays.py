"""Injections that a search cannot find, since none of its templates is near them."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bwdask.job import Job
from bwdask.search.fields import Interval
from bwdask.search.sections import Injection, Space

# An error in the wave's phase (rad) at which about a tenth of its power is lost.
_TOO_FAR = 0.5
# The searched range of periods is tried on a grid of this many. It is a choice, not tuned.
_N_PERIODS = 2001


def _distance_beyond(value: float, searched: Interval) -> float:
    return max(searched.low - value, value - searched.high, 0)


def _parameter_faults(signal: Injection, space: Space, data_span: Interval, segment_span: float) -> Iterator[str]:
    """Describe each of freq, asini, kappa and eta that lies too far beyond its range."""
    ref_time = space.ref_time or sum(data_span) / 2
    freq = signal.freq + (signal.fdot or 0) * (ref_time - (signal.ref_time or ref_time))
    wavenumber = math.tau * signal.freq
    # Each parameter's value, and the error in the wave's phase (rad) that a unit of it makes.
    parameters = {
        "freq": (freq, math.pi * segment_span),
        "asini": (signal.asini, wavenumber),
        "kappa": (signal.kappa, wavenumber * signal.asini / 2),
        "eta": (signal.eta, wavenumber * signal.asini / 2),
    }
    for name, (value, phase_per_unit) in parameters.items():
        searched = space.interval(name)
        if _distance_beyond(value, searched) * phase_per_unit > _TOO_FAR:
            upper_end = f" to {searched.high:.10g}" if searched.high > searched.low else ""
            yield f"its {name} is {value:.10g}, and space.{name} is {searched.low:.10g}{upper_end}"


def _tasc_half_widths(space: Space, periods: NDArray) -> NDArray:
    """Return half the searched range of tasc (s) at each period."""
    half_widths = np.full(periods.size, space.width("tasc") / 2)
    if space.is_ellipse:
        from_centre = 2 * (periods - space.centre("period")) / space.width("period")
        half_widths *= np.sqrt(np.maximum(0, 1 - from_centre**2))
    return half_widths


def _least_orbital_phase_error(signal: Injection, space: Space, data_span: Interval) -> float:
    """Return the least error (rad) in the orbit's phase, at the ends of the data, of any searched period and tasc."""
    middle = sum(data_span) / 2
    searched_periods = space.interval("period")
    # These two run from an ascending node to the middle of the data.
    signal_orbits = (middle - signal.tasc) / signal.period
    template_seconds = middle - space.centre("tasc")

    # A grid could step over the periods that, with the central tasc, match the signal's phase in the middle.
    whole_orbits = np.round(template_seconds / signal.period - signal_orbits) + np.arange(-2, 3)
    matching_orbits = whole_orbits + signal_orbits
    matching_periods = [signal.period, *(template_seconds / matching_orbits[matching_orbits != 0])]
    periods = np.append(np.linspace(*searched_periods, _N_PERIODS), np.clip(matching_periods, *searched_periods))

    # These errors are in orbits.
    central_error = np.abs((template_seconds / periods - signal_orbits + 0.5) % 1 - 0.5)
    error_in_middle = np.maximum(0, central_error - _tasc_half_widths(space, periods) / periods)
    drift_to_ends = np.abs(1 / periods - 1 / signal.period) * (data_span.high - data_span.low) / 2
    return math.tau * float(np.min(error_in_middle + drift_to_ends))


def _faults(signal: Injection, job: Job) -> Iterator[str]:
    """Describe each way in which a signal lies too far from all templates."""
    space = job.search.space
    dataset = job.dataset
    segment_span = dataset.longest_span
    data_span = Interval(
        dataset.epoch + dataset.segments[0].first_arrival, dataset.epoch + dataset.segments[-1].last_arrival
    )
    yield from _parameter_faults(signal, space, data_span, segment_span)

    orbital_error = _least_orbital_phase_error(signal, space, data_span)
    if orbital_error * math.tau * signal.freq * signal.asini > _TOO_FAR:
        yield (
            f"its period and tasc put its orbit {orbital_error / math.tau * signal.period:.3g} s from any in "
            "space.period and space.tasc, during the data"
        )

    steady_excess = _distance_beyond(signal.fdot or 0, space.interval("fdot"))
    unfollowed_fdot = steady_excess + (signal.max_fdot or 0) - job.statistic.max_fdot
    # On average, a segment lies a quarter of the data's span from its middle.
    mean_freq_error = unfollowed_fdot * (data_span.high - data_span.low) / 4
    if mean_freq_error * math.pi * segment_span > _TOO_FAR:
        yield f"its frequency changes by up to {unfollowed_fdot:.2g} Hz/s more than space.fdot and [wandering] allow"


def stray_injections(job: Job) -> list[str]:
    """Return a warning for each injection that lies outside the searched space."""
    warnings = []
    for number, signal in enumerate(job.search.injection, 1):
        faults = "; ".join(_faults(signal, job)) if signal.h0 else ""
        if faults:
            warnings.append(f"Injection {number} lies outside the searched space, and may not be found: {faults}.")
    return warnings
