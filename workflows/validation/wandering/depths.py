"""The depths of tracking and of StackSlide, by injection, at one false-alarm probability over one space."""

import zlib
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import ndtr

from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Connection
from bwdask.cluster.pool import pool_on
from bwdask.data.band import BandData
from bwdask.data.drift import data_span
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.plan import sensitivity_of
from bwdask.forecast.setups import sensitivity_under
from bwdask.job import Job, prepare
from bwdask.physics.spin import TORQUE_INTERVAL, Spin
from bwdask.search.fields import Interval
from bwdask.search.sections import Injection
from bwdask.statistics.sensitivity import signal_power
from bwdask.tasks.injections import draw_signal, loudest_near
from workflows.validation.settings import Settings
from workflows.validation.wandering import DAY, SQRT_SN, sco_x1

MAX_FDOT, FALSE_ALARM = 1e-12, 0.01
# Signals share a batch's data this far apart (Hz). They raise its sum2F by 0.1 sigma at most, in 1 d segments.
_BATCH, _APART = 20, 1.5e-3
# What is left of the power after LAL's resampling, in signals and noise alike.
_GAIN = 0.992
# By kind of signal: the lengths (days) of StackSlide's segments to try, and of the tracked ones.
_SETUPS = {"torque": ((1, 2, 3, 5), 10), "random walk": ((2, 3, 5), 10), "steady": ((10,), 10)}


class RandomWalk(Injection):
    """A new Gaussian rate every day, which in 1e6 s moves the frequency as far, rms, as `max_fdot` does."""

    def spin(self, reach: float) -> Spin:
        count, seed = int(reach / DAY) + 2, zlib.crc32(self.freq.hex().encode())
        before, after = (np.random.default_rng([seed, side]).standard_normal(count) for side in range(2))
        rates = self.max_fdot * np.sqrt(TORQUE_INTERVAL / DAY) * np.append(before[::-1], after)
        return Spin(np.arange(-count, count) * float(DAY), rates)


def _scores(job: Job, kind: str, batch: int, powers: NDArray) -> list[float]:
    """The loudest score near each of some random signals, which have these powers, in a band of their own."""
    random, antenna, low = np.random.default_rng(batch), sensitivity_of(job).antenna, 40.01 + 0.06 * batch
    spin = {"max_fdot": None if kind == "steady" else MAX_FDOT, "ref_time": sum(data_span(job.dataset)) / 2}
    signals = []
    for number, power in enumerate(powers):
        one = draw_signal(job.search, random, 1.0, Interval(low + number * _APART, low + (number + 0.5) * _APART))
        h0 = SQRT_SN * np.sqrt(power / signal_power(antenna, np.array([one.cosi]), np.array([one.psi]))[0])
        signals.append((RandomWalk if kind == "random walk" else Injection)(**dict(one) | spin | {"h0": h0}))
    band = BandData(job.search, job.dataset, *job.reached(Interval(low - _APART, low + (powers.size + 1) * _APART)))
    band = replace(band, search=job.search.model_copy(update={"injection": tuple(signals)}))
    reach = job.search.bank.max_mismatch + 0.3
    return [loudest_near(job, band, one, reach, job.statistic)["score"] for one in signals]


def _depth(powers: NDArray, excess: NDArray, unit_powers: NDArray) -> float:
    """Where 90% are found, from the `excess` of injections' scores over the threshold.

    A score is a parabola in the power, plus a scatter whose width is a straight line and whose shape is as measured.
    """
    x = powers / powers.mean()
    mean = np.polynomial.Polynomial.fit(x, excess, 2 if x.size > 50 else 1)
    width = np.polynomial.Polynomial.fit(x, np.abs(excess - mean(x)), 1 if x.size > 50 else 0)
    scatter, grid = (excess - mean(x)) / width(x), np.linspace(x.min(), 1.2 * x.max(), 100)
    found = ndtr((mean(grid) / width(grid) + scatter[:, None]) / 0.1).mean(axis=0)

    def surplus(depth: float) -> float:
        return np.interp(unit_powers / depth**2 / powers.mean(), grid, found, left=0, right=1).mean() - 0.9

    return brentq(surplus, 1, 1e3)


def _measure(settings: Settings, kind: str, length: float, tracked: bool) -> tuple[float, float, float]:
    """The depth, its standard error, and the forecast."""
    search = sco_x1(
        40 if settings.quick else 360,
        (40, 41),
        900,
        segments={"duration": length * DAY},
        wandering={"max_fdot": MAX_FDOT} if tracked else None,
    )
    job = prepare(search.replace(data={"assume_sqrt_sn": SQRT_SN}))
    threshold = float(job.noise_law.loudest(np.array(estimate_cost(job, quick=True).n_templates), FALSE_ALARM))
    model = sensitivity_under(job, 0 if kind == "steady" else MAX_FDOT)
    forecast, random = model.depth(0.9, threshold), np.random.default_rng(0)
    unit_powers = signal_power(model.antenna, random.uniform(-1, 1, 20_000), random.uniform(0, np.pi, 20_000))
    # Powers about those of the weakest orientations, which decide the depth.
    powers = unit_powers.min() / forecast**2 * random.uniform(0.6, 3.2, (1 if settings.quick else 10, _BATCH))
    with pool_on(Connection(settings.client), job) as pool:
        found = dict(pool.map([Task(batch, _scores, (kind, batch, own))] for batch, own in enumerate(powers)))
    excess = np.concatenate([found[batch] for batch in sorted(found)]) / _GAIN - threshold
    redrawn = random.integers(excess.size, size=(60, excess.size))
    error = np.std([_depth(powers.ravel()[some], excess[some], unit_powers) for some in redrawn])
    return _depth(powers.ravel(), excess, unit_powers), float(error), forecast


def depths(settings: Settings) -> dict[str, list[float]]:
    """By kind of signal: tracking's depth over StackSlide's best, and over its own forecast."""
    rows, ratios = [], {}
    for kind, (lengths, own) in list(_SETUPS.items())[: 1 if settings.quick else None]:
        setups = [*((length, False) for length in lengths[-1 if settings.quick else 0 :]), (own, True)]
        results = [_measure(settings, kind, *setup) for setup in setups]
        best = max(depth for depth, _, _ in results[:-1])
        for (length, tracked), (depth, error, forecast) in zip(setups, results, strict=True):
            name, figures = "tracked" if tracked else "StackSlide", f"{depth:.1f} ± {error:.1f}"
            rows.append([kind, f"{name}, {length} d", figures, f"{depth / best:.2f}", f"{forecast:.1f}"])
        ratios[kind] = [results[-1][0] / best, results[-1][0] / results[-1][2]]
    settings.table("depths", ["Signals", "Search", "Depth", "Over StackSlide's best", "Forecast"], rows)
    return ratios
