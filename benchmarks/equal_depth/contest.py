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
from bwdask.search.sections import Injection
from bwdask.statistics.sensitivity import antenna_integral, signal_power
from bwdask.tasks.injections import draw_signal

FREQ = 200.0
SQRT_SN = 4e-24
# The signals lie in the first band, each in an equal part of its own. The second holds noise alone.
SIGNALS = Interval(FREQ, FREQ + 0.2)
QUIET = Interval(FREQ + 0.5, FREQ + 1.5)
# Their orbits fill a square of this side, in radians of signal phase, so that they sample each grid's cell evenly.
BOX = 4.4
_N_SIGNALS = 500
# The range of their squared signal-to-noise ratios, which spans every method's threshold.
_POWERS = (50, 800)


def orbit_steps(radians: float) -> tuple[float, float]:
    """The changes of asini (ls) and tasc (s) that each move the signals' phase by this much."""
    step = radians / (2 * np.pi * SIGNALS.high)
    return step, step / ASINI * PERIOD / (2 * np.pi)


def _draw_signals(search: Search, antenna: NDArray, random: np.random.Generator) -> tuple[list[Injection], NDArray]:
    """Signals that are well apart in frequency, and the squared signal-to-noise ratio of each."""
    edges = np.linspace(*SIGNALS, _N_SIGNALS + 1)
    middle_fifths = edges[:-1, None] + np.diff(edges)[:, None] * [0.4, 0.6]
    signals = [draw_signal(search, random, 1.0, Interval(low, high)) for low, high in middle_fifths]
    powers = np.exp(random.uniform(*np.log(_POWERS), _N_SIGNALS))
    cosi = np.array([signal.cosi for signal in signals])
    psi = np.array([signal.psi for signal in signals])
    amplitudes = SQRT_SN * np.sqrt(powers / signal_power(antenna, cosi, psi))
    return [signal.model_copy(update={"h0": h0}) for signal, h0 in zip(signals, amplitudes, strict=True)], powers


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
        """Set up a contest on some days of data, and write its SFT files into a folder unless they are there."""
        middle = START + days * DAY / 2
        simulate = {"detectors": ["H1", "L1"], "start": START, "duration": days * DAY, "tsft": 240, "sqrt_sn": SQRT_SN}
        whole = Case("", days, 1, 0.1, FREQ).search(
            0.05,
            data={"simulate": simulate | {"duty_cycle": 0.7}},
            space={"period": PERIOD, "tasc": [middle - 100, middle + 100]},
        )
        half_asini, half_tasc = np.array(orbit_steps(BOX)) / 2
        box = {
            "freq": list(SIGNALS),
            "asini": [ASINI - half_asini, ASINI + half_asini],
            "tasc": [middle - half_tasc, middle + half_tasc],
        }
        job = prepare(whole.replace(space=box))
        antenna = antenna_integral(job.dataset)
        random = np.random.default_rng(0)
        signals, powers = _draw_signals(job.search, antenna, random)
        sfts = folder / "sfts"
        if not sfts.exists():
            unfinished = folder / "unfinished"
            unfinished.mkdir(parents=True, exist_ok=True)
            write_sft_files(job, unfinished, Interval(SIGNALS.low, QUIET.high), signals)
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

        def log_odds(curve: NDArray, powers: NDArray) -> NDArray:
            log_half_power, steepness = curve
            return steepness * (np.log(powers) - log_half_power)

        def minus_log_likelihood(curve: NDArray) -> float:
            return -log_expit(np.where(found, 1, -1) * log_odds(curve, self.powers)).sum()

        guess = [np.log(np.quantile(self.powers, 1 - found.mean())), 5]
        best_curve = minimize(minus_log_likelihood, guess).x

        def surplus_found(depth: float) -> float:
            return expit(log_odds(best_curve, self.population / depth**2)).mean() - 0.9

        return float(brentq(surplus_found, 1, 1e4))
