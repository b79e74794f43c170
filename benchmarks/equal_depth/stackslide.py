"""StackSlide by either engine: its cheapest setup for a depth, that depth by injection, and its cost."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri

from benchmarks.equal_depth.contest import QUIET, Contest
from benchmarks.lal_timing import lal_at_its_best
from bwdask import Search
from bwdask.data.dataset import DataSet
from bwdask.data.loading import load_dataset
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.deepest_first import MISMATCH_RANGE
from bwdask.forecast.recutting import segment_lengths
from bwdask.job import Job, prepare
from bwdask.statistics.sensitivity import FALSE_ALARM, Sensitivity, antenna_integral, theoretical_losses
from bwdask.tasks.tiles import search_tile
from bwdask.toplist.tally import Tally

# The search for a setup ends when its injections give the wanted depth to this share, or after these rounds.
_CLOSE = 0.01
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class Setup:
    """The segments' `duration` (s), and the bank's `mismatch`."""

    duration: float
    mismatch: float

    def __str__(self) -> str:
        return f"{self.duration / 86400:.2g} d, {self.mismatch:.2g}"

    def of(self, search: Search) -> Search:
        return search.replace(segments={"duration": self.duration}, bank={"max_mismatch": self.mismatch})


@dataclass
class StackSlide:
    """With the `engine` of this name, and segments of at most `coherence` s."""

    contest: Contest
    engine: str
    coherence: float
    _datasets: dict[float, DataSet] = field(default_factory=dict)

    def _dataset(self, duration: float) -> DataSet:
        if duration not in self._datasets:
            self._datasets[duration] = load_dataset(self.contest.whole.replace(segments={"duration": duration}))
        return self._datasets[duration]

    def _job(self, setup: Setup) -> Job:
        return prepare(setup.of(self.contest.whole), self._dataset(setup.duration))

    def _coarsest(self, duration: float, depth: float) -> Setup | None:
        """The coarsest bank that is forecast to reach a depth with these segments; None if there is none."""
        data = self._dataset(duration)
        lattice = self.contest.whole.bank.lattice

        def surplus(mismatch: float) -> float:
            losses = theoretical_losses(lattice, 3, mismatch)
            return Sensitivity(len(data.segments), antenna_integral(data), losses).depth(0.9) - depth

        finest, coarsest = MISMATCH_RANGE
        if surplus(finest) < 0:
            return None
        return Setup(duration, coarsest if surplus(coarsest) > 0 else brentq(surplus, finest, coarsest, rtol=1e-3))

    def _cheapest_forecast(self, depth: float) -> Setup | None:
        segments = self._dataset(self.coherence).segments
        setups = []
        for duration in segment_lengths(segments[-1].end - segments[0].start, self.coherence):
            setup = self._coarsest(duration, depth)
            if not setup:
                break
            setups.append(setup)
        return min(setups, key=lambda setup: estimate_cost(self._job(setup)).seconds[self.engine], default=None)

    def _threshold(self, setup: Setup) -> float:
        """That of chi-squared, scaled to the mean in noise, which the running median raises."""
        job = prepare(setup.of(self.contest.boxed).replace(space={"freq": [QUIET.low, QUIET.low + 0.02]}))
        tally = Tally(job.statistic, 1)
        job.statistic.search("fast", job.band_data(0), job.tiling.cell(0, 0).sheets(), tally)
        edges = job.statistic.histogram_edges
        freedom = 4 * job.statistic.n_segments
        mean = np.average((edges[1:] + edges[:-1]) / 2, weights=tally.histogram)
        return float(chdtri(freedom, FALSE_ALARM) * mean / freedom)

    def depth(self, setup: Setup, engine_name: str) -> float:
        """The 90% depth of a setup, from the injections that an engine finds."""
        job = prepare(setup.of(self.contest.boxed))
        threshold = self._threshold(setup)
        tally = Tally(job.statistic, 10**7, least=threshold)
        for tile in map(job.tiling.tile, range(job.tiling.n_tiles)):
            job.statistic.search(engine_name, job.band_data(tile.band), tile.sheets(job.tiling.region), tally)
        return self.contest.depth(tally.toplist["freq"][tally.toplist["score"] > threshold])

    def cheapest(self, depth: float) -> Setup | None:
        """The forecast chooses, and injections correct it. Those are by the fast engine, which saves minutes.

        None if even the finest bank is not deep enough.
        """
        aim = depth
        depth_ratios = {}
        for _ in range(_MOST_ROUNDS):
            setup = self._cheapest_forecast(aim)
            if not setup:
                return None
            depth_ratios[setup] = self.depth(setup, "fast") / depth
            if abs(depth_ratios[setup] - 1) <= _CLOSE:
                break
            aim /= depth_ratios[setup]
        return min(depth_ratios, key=lambda setup: abs(depth_ratios[setup] - 1))

    def seconds(self, setup: Setup) -> float:
        """bwdask runs every tile of the whole space. LAL is charged as in `make bench`, for the bulk count."""
        job = self._job(setup)
        if self.engine == "fast":
            return sum(search_tile(job, number, "fast").seconds for number in range(job.tiling.n_tiles))
        return estimate_cost(job).n_bulk * lal_at_its_best(job, next(job.tiling.cell(0, 0).sheets()).dfreq)
