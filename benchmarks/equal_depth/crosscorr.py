"""`lalpulsar_crosscorr_v2` with resampling: its depth, and its cost for the whole space."""

import resource
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.stats import pearson3, skew

from benchmarks.cases import PERIOD
from benchmarks.equal_depth.contest import BOX, FREQ, QUIET, SIGNALS, Contest, orbit_steps
from bwdask.data.loading import load_dataset
from bwdask.data.solar_system import table_path
from bwdask.search.fields import Interval
from bwdask.statistics.sensitivity import FALSE_ALARM

_TIMED_WIDTHS = (0.5, 1.0)
_FREQ_COLUMN, _RHO_COLUMN = 0, 8


@dataclass(frozen=True)
class CrossCorr:
    """Its lags spread like those within a segment of `coherence` s, so a wandering spin costs both the same."""

    contest: Contest
    coherence: float

    def _run(self, freq: Interval, counts: tuple[int, int], radians: float, kept: int) -> tuple[NDArray, float]:
        """The toplist's frequency and rho, shape (2, entries), and the CPU's seconds, for so many asini and tasc."""
        search, lag = self.contest.boxed, 240 * round(self.coherence / np.sqrt(5) / 240)
        segments, steps = load_dataset(search).segments, orbit_steps(radians)
        across, up = (step * (count - 0.999) for step, count in zip(steps, counts, strict=True))
        options = {
            "resamp": "TRUE",
            "sftLocation": f"{search.data.sfts[0]}/*.sft",
            "ephemEarth": table_path("earth"),
            "ephemSun": table_path("sun"),
            "startTime": int(segments[0].start),
            "endTime": int(segments[-1].end),
            "alphaRad": search.target.ra,
            "deltaRad": search.target.dec,
            "maxLag": lag,
            "tShort": lag,
            "rngMedBlock": 101,
            "fStart": freq.low,
            "fBand": freq.high - freq.low,
            "orbitAsiniSec": search.space.centre("asini") - across / 2,
            "orbitAsiniSecBand": across,
            "orbitTimeAsc": search.space.centre("tasc") - up / 2,
            "orbitTimeAscBand": up,
            "orbitPSec": PERIOD,
            "spacingF": 0.5 / self.coherence,
            "spacingA": steps[0],
            "spacingT": steps[1],
            "spacingP": 1,
            "numCand": kept,
            "toplistFilename": "toplist",
        }
        program, before = Path(sys.executable).with_name("lalpulsar_crosscorr_v2"), _children_seconds()
        with tempfile.TemporaryDirectory() as folder:
            flags = [f"--{name}={value}" for name, value in options.items()]
            subprocess.run([program, *flags], cwd=folder, check=True, stdout=subprocess.DEVNULL)
            toplist = np.loadtxt(Path(folder, "toplist"), usecols=(_FREQ_COLUMN, _RHO_COLUMN), ndmin=2)
        return toplist.T, _children_seconds() - before

    @cached_property
    def threshold(self) -> float:
        """From a gamma law with the first three moments of rho in noise, which is far from Gaussian in the tail."""
        rho = self._run(Interval(QUIET.low, QUIET.low + 0.3), (1, 1), 1, int(self.coherence))[0][1]
        return float(pearson3.isf(FALSE_ALARM, skew(rho), rho.mean(), rho.std()))

    def depth(self, steps: int) -> float:
        """With so many steps across the signals' box, in asini and in tasc."""
        freq, rho = self._run(SIGNALS, (steps + 1, steps + 1), BOX / steps, 100_000)[0]
        if rho.min() > self.threshold:
            raise ValueError("the toplist is too short for all that is above the threshold")
        return self.contest.depth(freq[rho > self.threshold])

    @cached_property
    def _seconds_an_orbit_and_hertz(self) -> float:
        """At the best band width. The difference between three orbits and one leaves out all loading and set-up."""
        bands = (Interval(QUIET.low, QUIET.low + width) for width in _TIMED_WIDTHS)
        return min(
            (self._run(band, (3, 1), 1, 100)[1] - self._run(band, (1, 1), 1, 100)[1]) / 2 / np.ptp(band)
            for band in bands
        )

    def seconds(self, steps: int) -> float:
        """For the whole space, with no padding, and with the step in tasc suited to each asini."""
        space = self.contest.whole.space
        turn = 2 * np.pi * space.width("tasc") / PERIOD
        area = (2 * np.pi * FREQ) ** 2 * space.width("asini") * space.centre("asini") * turn
        return area / (BOX / steps) ** 2 * space.width("freq") * self._seconds_an_orbit_and_hertz


def _children_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
