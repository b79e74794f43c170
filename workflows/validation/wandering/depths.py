"""The depths of tracking and of StackSlide, by injection, at one false-alarm probability over one space."""

import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import ndtr

from bwdask.data.band import BandData
from bwdask.data.drift import data_span
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.depth import sensitivity_of
from bwdask.forecast.setups import sensitivity_under
from bwdask.job import Job, prepare
from bwdask.physics.spin import TORQUE_INTERVAL, Spin
from bwdask.search.fields import Interval
from bwdask.search.sections import Injection
from bwdask.statistics.sensitivity import signal_power
from bwdask.tasks.injections import draw_signal, loudest_near
from workflows.validation.settings import Settings
from workflows.validation.wandering import DAY, SQRT_SN, sco_x1

MAX_FDOT = 1e-12
# The false-alarm probability over the whole search.
FALSE_ALARM = 0.01
# The signals of a batch go into the data together, this many Hz apart. In segments of 1 d, they raise each other's
# sum2F by at most 0.1 sigma.
_BATCH_SIZE = 20
_SPACING = 1.5e-3
# The share of the power that is left after LAL's resampling, in signals and noise alike.
_GAIN = 0.992
# For each kind of signal, the segment lengths (days) to try with StackSlide.
_STACKSLIDE_DAYS = {"torque": (1, 2, 3, 5), "random walk": (2, 3, 5), "steady": (10,)}
_TRACKED_DAYS = 10


class RandomWalk(Injection):
    """A signal whose fdot is drawn anew every day. In 1e6 s its frequency moves as far, rms, as `max_fdot` moves it."""

    def spin(self, reach: float) -> Spin:
        n_days = int(reach / DAY) + 2
        seed = zlib.crc32(self.freq.hex().encode())
        # Each direction from the reference time has its own stream, so that a longer reach keeps the nearer days.
        before = np.random.default_rng([seed, 0]).standard_normal(n_days)
        after = np.random.default_rng([seed, 1]).standard_normal(n_days)
        rates = self.max_fdot * np.sqrt(TORQUE_INTERVAL / DAY) * np.append(before[::-1], after)
        return Spin(np.arange(-n_days, n_days) * float(DAY), rates)


class Measurement(NamedTuple):
    """A 90% depth from injections, its standard error, and the depth that the forecast gives."""

    depth: float
    error: float
    forecast: float


def _scores(job: Job, kind: str, batch: int, powers: NDArray) -> list[float]:
    """Inject random signals with these powers in the batch's own band. Returns the loudest score near each."""
    random = np.random.default_rng(batch)
    antenna = sensitivity_of(job).antenna
    lowest = 40.01 + 0.06 * batch
    signal_type = RandomWalk if kind == "random walk" else Injection
    spin = {"max_fdot": None if kind == "steady" else MAX_FDOT, "ref_time": sum(data_span(job.dataset)) / 2}
    signals = []
    for number, power in enumerate(powers):
        freq_range = Interval(lowest + number * _SPACING, lowest + (number + 0.5) * _SPACING)
        drawn = draw_signal(job.search, random, 1.0, freq_range)
        unit_power = signal_power(antenna, np.array([drawn.cosi]), np.array([drawn.psi]))[0]
        h0 = SQRT_SN * np.sqrt(power / unit_power)
        signals.append(signal_type(**dict(drawn) | spin | {"h0": h0}))

    whole_range = Interval(lowest - _SPACING, lowest + (powers.size + 1) * _SPACING)
    band = BandData(job.search, job.dataset, *job.reached(whole_range))
    band = replace(band, search=job.search.model_copy(update={"injection": tuple(signals)}))
    # Noise can move a weak signal's peak beyond the bank's own mismatch.
    reach = job.search.bank.max_mismatch + 0.3
    return [loudest_near(job, band, signal, reach, job.statistic)["score"] for signal in signals]


def _fitted_depth(powers: NDArray, excess: NDArray, unit_powers: NDArray) -> float:
    """The depth at which 90% of signals are found, from the `excess` of injections' scores over the threshold.

    The excess is fitted as a parabola in the power, plus a scatter. The scatter's width is a straight line in the
    power, and its shape is as measured. `unit_powers` are those of randomly oriented signals at a depth of 1.
    """
    relative = powers / powers.mean()
    # The quick mode has too few injections for so many parameters.
    degree = 2 if relative.size > 50 else 1
    mean = Polynomial.fit(relative, excess, degree)
    residuals = excess - mean(relative)
    width = Polynomial.fit(relative, np.abs(residuals), degree - 1)
    scatter = residuals / width(relative)

    # The chance of detection at each power. ndtr is a step at the threshold, smoothed over a tenth of the width.
    grid = np.linspace(relative.min(), 1.2 * relative.max(), 100)
    chance = ndtr((mean(grid) / width(grid) + scatter[:, None]) / 0.1).mean(axis=0)

    def share_found(depth: float) -> float:
        return np.interp(unit_powers / depth**2 / powers.mean(), grid, chance, left=0, right=1).mean()

    return brentq(lambda depth: share_found(depth) - 0.9, 1, 1e3)


def _measure(settings: Settings, kind: str, segment_days: float, tracked: bool) -> Measurement:
    """Measure the depth of one search, for one kind of signal."""
    search = sco_x1(
        40 if settings.quick else 360,
        (40, 41),
        900,
        data={"assume_sqrt_sn": SQRT_SN},
        segments={"duration": segment_days * DAY},
        wandering={"max_fdot": MAX_FDOT} if tracked else None,
    )
    job = prepare(search)
    n_templates = estimate_cost(job, quick=True).n_templates
    threshold = float(job.noise_law.loudest(np.array(n_templates), FALSE_ALARM))
    model = sensitivity_under(job, 0 if kind == "steady" else MAX_FDOT)
    forecast = model.depth(0.9, threshold)

    random = np.random.default_rng(0)
    unit_powers = signal_power(model.antenna, random.uniform(-1, 1, 20_000), random.uniform(0, np.pi, 20_000))
    # The powers to inject lie about those of the weakest orientations, which decide the depth.
    n_batches = 1 if settings.quick else 10
    batches = unit_powers.min() / forecast**2 * random.uniform(0.6, 3.2, (n_batches, _BATCH_SIZE))
    scores = settings.compute(_scores, job, [(kind, number, batch) for number, batch in enumerate(batches)])
    powers = batches.ravel()
    excess = np.concatenate(scores) / _GAIN - threshold

    resamples = random.integers(excess.size, size=(60, excess.size))
    error = np.std([_fitted_depth(powers[chosen], excess[chosen], unit_powers) for chosen in resamples])
    return Measurement(_fitted_depth(powers, excess, unit_powers), float(error), forecast)


def depths(settings: Settings) -> dict[str, list[float]]:
    """For each kind of signal, returns the tracked depth over StackSlide's best, and over its own forecast."""
    stackslide_days = {"torque": (5,)} if settings.quick else _STACKSLIDE_DAYS
    rows = []
    ratios = {}
    for kind, lengths in stackslide_days.items():
        results = {f"StackSlide, {days} d": _measure(settings, kind, days, tracked=False) for days in lengths}
        best_untracked = max(result.depth for result in results.values())
        tracked = _measure(settings, kind, _TRACKED_DAYS, tracked=True)
        results[f"tracked, {_TRACKED_DAYS} d"] = tracked
        for name, (depth, error, forecast) in results.items():
            rows.append([kind, name, f"{depth:.1f} ± {error:.1f}", f"{depth / best_untracked:.2f}", f"{forecast:.1f}"])
        ratios[kind] = [tracked.depth / best_untracked, tracked.depth / tracked.forecast]
    settings.table("depths", ["Signals", "Search", "Depth", "Over StackSlide's best", "Forecast"], rows)
    return ratios
