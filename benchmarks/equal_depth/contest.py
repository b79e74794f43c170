"""The data and space that every method gets, and the depth that follows from the signals that one finds."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize
from scipy.special import expit, log_expit

from benchmarks.cases import ASINI, DAY, PERIOD, START, Case, write_sft_files
from bwdask import Search
from bwdask.job import prepare
from bwdask.search.fields import Interval
from bwdask.statistics.sensitivity import antenna_integral, signal_power
from bwdask.tasks.injections import draw_signal

FREQ, SQRT_SN = 200.0, 4e-24
# The signals lie in the first band, each in a slot of its own. The second holds noise alone.
SIGNALS, QUIET = Interval(FREQ, FREQ + 0.2), Interval(FREQ + 0.5, FREQ + 1.5)
# Their orbits fill a square of this side, in radians of signal phase, so that they sample each grid's cell evenly.
BOX = 4.4
_N_SIGNALS, _POWERS = 500, (50, 800)


def orbit_steps(radians: float) -> tuple[float, float]:
    """The changes of asini (ls) and tasc (s) that each move the signals' phase by this much."""
    step = radians / (2 * np.pi * SIGNALS.high)
    return step, step / ASINI * PERIOD / (2 * np.pi)


@dataclass(frozen=True)
class Contest:
    """`whole` is the search that is paid for, and `boxed` the part of the orbits that holds the signals.

    `powers` has each signal's squared signal-to-noise ratio, and `population` that of random orientations at depth 1.
    """

    whole: Search
    boxed: Search
    powers: NDArray
    population: NDArray

    @classmethod
    def make(cls, folder: Path, days: int) -> "Contest":
        """Write the SFT files, unless they are there."""
        middle, (across, up) = START + days * DAY / 2, np.array(orbit_steps(BOX)) / 2
        simulate = {"detectors": ["H1", "L1"], "start": START, "duration": days * DAY, "tsft": 240, "sqrt_sn": SQRT_SN}
        whole = Case("", days, 1, 0.1, FREQ).search(
            0.05,
            data={"simulate": simulate | {"duty_cycle": 0.7}},
            space={"period": PERIOD, "tasc": [middle - 100, middle + 100]},
        )
        box = {"freq": list(SIGNALS), "asini": [ASINI - across, ASINI + across], "tasc": [middle - up, middle + up]}
        job, random = prepare(whole.replace(space=box)), np.random.default_rng(0)
        antenna, edges = antenna_integral(job.dataset), np.linspace(*SIGNALS, _N_SIGNALS + 1)
        slots = (Interval(low, high) for low, high in edges[:-1, None] + np.diff(edges)[:, None] * [0.4, 0.6])
        signals = [draw_signal(job.search, random, 1.0, slot) for slot in slots]
        powers = np.exp(random.uniform(*np.log(_POWERS), _N_SIGNALS))
        units = signal_power(antenna, *np.array([[one.cosi, one.psi] for one in signals]).T)
        amplitudes = SQRT_SN * np.sqrt(powers / units)
        if not (sfts := folder / "sfts").exists():
            (unfinished := folder / "unfinished").mkdir(parents=True, exist_ok=True)
            scaled = [one.model_copy(update={"h0": h0}) for one, h0 in zip(signals, amplitudes, strict=True)]
            write_sft_files(job, unfinished, Interval(SIGNALS.low, QUIET.high), scaled)
            unfinished.rename(sfts)
        whole = whole.replace(data={"simulate": None, "sfts": [sfts]})
        population = signal_power(antenna, *random.uniform([-1, 0], [1, np.pi], (50_000, 2)).T)
        return cls(whole, whole.replace(space=box), powers, population)

    def depth(self, loud: NDArray) -> float:
        """The 90% depth of a method whose templates above its threshold have the frequencies `loud`.

        The chance to find a signal is fitted as a logistic curve in log power, and averaged over orientation.
        """
        found = np.histogram(loud, self.powers.size, SIGNALS)[0] > 0
        if not 0.1 < found.mean() < 0.95:
            raise ValueError(f"{found.sum()} of {found.size} signals were found: too few or too many to fit")

        def odds(curve: NDArray, powers: NDArray) -> NDArray:
            return curve[1] * (np.log(powers) - curve[0])

        signs, guess = np.where(found, 1, -1), [np.log(np.quantile(self.powers, 1 - found.mean())), 5]
        curve = minimize(lambda trial: -log_expit(signs * odds(trial, self.powers)).sum(), guess).x
        return float(brentq(lambda depth: expit(odds(curve, self.population / depth**2)).mean() - 0.9, 1, 1e4))
