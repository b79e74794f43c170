"""The noise about one template, measured with templates that cannot hold its signal.

Off-source templates have nearly the same frequency and asini, so they sweep over the same bins and meet the same
lines. But their orbits are out of phase with the template's, and its signal is subtracted from the data first.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.candidates.noise import histogram_shape
from bwdask.data.band import BandData
from bwdask.job import Job
from bwdask.physics.orbit import Orbit
from bwdask.search.fields import Interval
from bwdask.toplist.tally import Tally

# The orbit is put out of phase by these fractions of its period.
_PHASE_SHIFTS = np.arange(1, 7) / 7
# At each shift, the orbits form a square grid in asini and tasc, with this many orbits along each side.
_ORBITS_A_SIDE = 5
# Neighbouring orbits differ by a phase modulation of this amplitude (rad). That is about the first zero of J_0, so
# their scores are nearly independent.
_ORBIT_STEP = 2.4
# The templates span this range of frequency (Hz), about one bin of a usual SFT, in at most this many steps.
_WINDOW = 4e-3
_MOST_FREQUENCIES = 2000


class OffSource(NamedTuple):
    """What the off-source templates between the frequencies `low` and `high` (Hz) scored.

    Attributes
    ----------
    scale, width
        The scale and the width of their scores, as in `NoiseModel`. Infinite if over 1% overflow the histogram.
    loudest
        Their highest score.
    n_templates, n_independent
        Their number, and about how many of them are independent.
    n_frequencies
        The number of frequency bins, each 1 / (a segment's length) wide, that they sweep over.
    """

    low: float
    high: float
    scale: float
    width: float
    loudest: float
    n_templates: int
    n_independent: float
    n_frequencies: float


def _window(band: Interval, freq: float, step: float) -> Interval:
    """The frequencies (Hz) of the off-source templates: about `freq`, but within the band."""
    width = min(_WINDOW, _MOST_FREQUENCIES * step, band.high - band.low)
    low = float(np.clip(freq - width / 2, band.low, band.high - width))
    return Interval(low, low + width)


def _sheets(template: NDArray, window: Interval, dfreq: float, asini_step: float) -> list[Sheet]:
    orbit = Orbit.of(template)
    # asini only steps down from the template's, because the band's data may lack the bins for a larger orbit.
    rows, columns = np.mgrid[1 - _ORBITS_A_SIDE : 1, :_ORBITS_A_SIDE].reshape(2, -1)
    tasc_step = asini_step / orbit.asini / orbit.omega
    return [
        Sheet(
            period=orbit.period,
            kappa=orbit.kappa,
            eta=orbit.eta,
            fdot=float(template["fdot"]),
            dfreq=dfreq,
            asini=orbit.asini + rows * asini_step,
            tasc=orbit.tasc + shift * orbit.period + columns * tasc_step,
            freq=np.full(rows.size, window.low),
            n_bins=np.full(rows.size, 1 + int((window.high - window.low) / dfreq)),
        )
        for shift in _PHASE_SHIFTS
    ]


def measure_off_source(job: Job, band: int, data: BandData, template: NDArray) -> OffSource:
    """Search the off-source templates about a template, in a band's `data` from which its signal is subtracted."""
    statistic = job.statistic.by_score()
    freq = float(template["freq"])
    orbit = Orbit.of(template)
    dfreq = statistic.frequency_step(job.dataset, orbit.period)
    window = _window(job.tiling.band(band), freq, dfreq)
    independent_step = _ORBIT_STEP / (2 * np.pi * freq)
    asini_step = min(independent_step, orbit.asini / (2 * _ORBITS_A_SIDE))
    sheets = _sheets(template, window, dfreq, asini_step)

    tally = Tally(statistic, size=1)
    statistic.search_fast(data, sheets, tally)
    n_templates = int(tally.histogram.sum())
    scale, width = histogram_shape(tally.histogram, statistic.histogram_edges, job.noise_law)
    if tally.histogram[-1] > n_templates / 100:
        scale = width = np.inf

    n_in_window = 1 + (window.high - window.low) * job.dataset.longest_span
    # With a small asini the orbits are closer than `independent_step`, and so count as fewer.
    n_orbits = max(1, _PHASE_SHIFTS.size * (_ORBITS_A_SIDE * asini_step / independent_step) ** 2)
    n_frequencies = n_in_window + 2 * freq * orbit.max_speed * job.dataset.longest_span
    loudest = float(tally.toplist["score"][0])
    return OffSource(*window, float(scale), float(width), loudest, n_templates, n_orbits * n_in_window, n_frequencies)
