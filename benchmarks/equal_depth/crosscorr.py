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

# The band widths (Hz) at which it is timed.
_TIMED_WIDTHS = (0.5, 1.0)
# The columns of its toplist file.
_FREQ_COLUMN = 0
_RHO_COLUMN = 8


@dataclass(frozen=True)
class CrossCorr:
    """Its lags spread like those within a segment of `coherence` s, so a wandering spin costs both the same."""

    contest: Contest
    coherence: float

    def _run(self, freq: Interval, counts: tuple[int, int], radians: float, kept: int) -> tuple[NDArray, float]:
        """Search a grid with `counts` values of asini and of tasc, which lie `radians` apart.

        Returns the frequency and rho of the `kept` loudest templates, with shape (2, entries), and the CPU's seconds.
        """
        search = self.contest.boxed
        segments = load_dataset(search).segments
        lag = 240 * round(self.coherence / np.sqrt(5) / 240)
        asini_step, tasc_step = orbit_steps(radians)
        # The extra thousandth of a step keeps rounding from dropping the last value.
        asini_width = asini_step * (counts[0] - 0.999)
        tasc_width = tasc_step * (counts[1] - 0.999)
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
            "orbitAsiniSec": search.space.centre("asini") - asini_width / 2,
            "orbitAsiniSecBand": asini_width,
            "orbitTimeAsc": search.space.centre("tasc") - tasc_width / 2,
            "orbitTimeAscBand": tasc_width,
            "orbitPSec": PERIOD,
            "spacingF": 0.5 / self.coherence,
            "spacingA": asini_step,
            "spacingT": tasc_step,
            "spacingP": 1,
            "numCand": kept,
            "toplistFilename": "toplist",
        }
        program = Path(sys.executable).with_name("lalpulsar_crosscorr_v2")
        before = _children_seconds()
        with tempfile.TemporaryDirectory() as folder:
            flags = [f"--{name}={value}" for name, value in options.items()]
            subprocess.run([program, *flags], cwd=folder, check=True, stdout=subprocess.DEVNULL)
            toplist = np.loadtxt(Path(folder, "toplist"), usecols=(_FREQ_COLUMN, _RHO_COLUMN), ndmin=2)
        return toplist.T, _children_seconds() - before

    @cached_property
    def threshold(self) -> float:
        """From a gamma law with the first three moments of rho in noise, which is far from Gaussian in the tail."""
        (_, rho), _ = self._run(Interval(QUIET.low, QUIET.low + 0.3), (1, 1), radians=1, kept=int(self.coherence))
        return float(pearson3.isf(FALSE_ALARM, skew(rho), rho.mean(), rho.std()))

    def depth(self, steps: int) -> float:
        """The 90% depth, with this number of steps across the signals' box, in asini and in tasc."""
        freq, rho = self._run(SIGNALS, (steps + 1, steps + 1), BOX / steps, 100_000)[0]
        if rho.min() > self.threshold:
            raise ValueError("the toplist is too short for all that is above the threshold")
        return self.contest.depth(freq[rho > self.threshold])

    @cached_property
    def _seconds_an_orbit_and_hertz(self) -> float:
        """At the best band width. The difference between three orbits and one leaves out all loading and set-up."""
        rates = []
        for width in _TIMED_WIDTHS:
            band = Interval(QUIET.low, QUIET.low + width)
            _, three_orbits = self._run(band, (3, 1), radians=1, kept=100)
            _, one_orbit = self._run(band, (1, 1), radians=1, kept=100)
            rates.append((three_orbits - one_orbit) / 2 / width)
        return min(rates)

    def seconds(self, steps: int) -> float:
        """For the whole space, with no padding, and with the step in tasc suited to each asini."""
        space = self.contest.whole.space
        phase_range = 2 * np.pi * space.width("tasc") / PERIOD
        area = (2 * np.pi * FREQ) ** 2 * space.width("asini") * space.centre("asini") * phase_range
        return area / (BOX / steps) ** 2 * space.width("freq") * self._seconds_an_orbit_and_hertz


def _children_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
