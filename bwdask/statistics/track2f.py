"""track2F, for a frequency that wanders: the forward sum of a hidden Markov model.

The hidden state is the frequency bin in each block of segments, and its evidence is the block's sum of 2F.
The statistic adds up the likelihoods of all the paths through a template's bin in the middle block, where the Viterbi
algorithm would keep only the best. docs/wandering.md has the equations.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bwdask.bank.paths import Paths
from bwdask.bank.region import Region
from bwdask.bank.sheet import Sheet
from bwdask.bank.wandering import check_tracking
from bwdask.data.band import BandData
from bwdask.data.dataset import DataSet
from bwdask.search.model import Search
from bwdask.search.sections import Injection
from bwdask.statistics.base import (
    SUM2F_VARIABLES,
    BandNoise,
    Evaluation,
    FrequencyEpoch,
    FrequencyEstimate,
    SheetWork,
    Statistic,
    wandering_offsets,
)
from bwdask.statistics.track2f_law import TrackedNoiseLaw
from bwdask.toplist.tally import Tally
from bwdask.toplist.variables import Variable

if TYPE_CHECKING:
    from bwdask.engines.fast.layout import Setting
    from bwdask.statistics.sensitivity import Sensitivity


@dataclass(frozen=True, kw_only=True)
class Track2F(Statistic):
    """The sum over the `paths` that the frequency may take, on the scale of sum2F.

    An entry's `freq` is its frequency in the middle block, which is stored as freq_mid. It also has the best single
    path: its frequency (Hz) at the start of each block in `path`, its mean in `mean_freq`, and the sum of 2F along it
    in `sum2F`. The store calls that mean freq.
    """

    name = "track2F"
    score_name = "track2F"
    rank_by = "sum2F"
    is_tracked = True
    own_axes = ("freq",)
    variables = {  # noqa: RUF012 (a ClassVar of Statistic)
        "freq_mid": Variable("frequency in the middle block, less the steady drift since ref_time", "Hz"),
        "track": Variable("frequency of the best path in each segment", "Hz"),
        "track2F": Variable("2F summed over segments and paths"),
        **SUM2F_VARIABLES,
    }
    track_names = ("track",)
    noise_law_type = TrackedNoiseLaw

    paths: Paths

    @classmethod
    def for_search(cls, search: Search, dataset: DataSet, region: Region) -> Self:
        assert region.paths, "a search with [wandering] has paths"
        return cls(n_segments=len(dataset.segments), has_fdot=search.space.fdot is not None, paths=region.paths)

    def remarks(self) -> list[str]:
        return check_tracking(self.paths)

    def extra_columns(self) -> list[tuple]:
        return [("mean_freq", np.float64), ("sum2F", np.float64), ("path", np.float64, (self.n_blocks,))]

    @property
    def _block_starts(self) -> NDArray:
        """The middle of each block's first segment, in s after the reference time."""
        return np.array(self.paths.times)[list(self.paths.firsts)]

    def entries(self, templates: NDArray, scores: NDArray, details: NDArray | None = None) -> NDArray:
        """`details` has the sum2F along each template's best path, and then the path's offset (Hz) in each block."""
        if details is None:
            details = np.zeros((len(scores), 1 + self.n_blocks))
        offsets = details[:, 1:]
        drift = templates["fdot"][:, None] * self._block_starts
        entries = super().entries(templates, scores)
        entries["sum2F"] = details[:, 0]
        entries["mean_freq"] = templates["freq"] + np.sum(offsets * self.paths.sizes, axis=1) / self.n_segments
        entries["path"] = templates["freq"][:, None] + offsets + drift
        return entries

    def tracks(self, entries: NDArray) -> NDArray:
        """The frequency (Hz) of each entry's best path in each segment; shape (entries, segments)."""
        blocks = self.paths.block_of
        since_block_start = np.array(self.paths.times) - self._block_starts[blocks]
        return entries["path"][:, blocks] + entries["fdot"][:, None] * since_block_start

    def stored_columns(self, entries: NDArray) -> dict[str, NDArray]:
        columns = super().stored_columns(entries)
        return {"freq_mid": entries["freq"]} | columns | {"freq": entries["mean_freq"], "sum2F": entries["sum2F"]}

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("freq_mid", *super().parameter_names)

    def overall_columns(self, toplist: NDArray) -> dict[str, NDArray]:
        return super().overall_columns(toplist) | {"track": self.tracks(toplist)}

    def from_overall(self, read: Callable[[str], ArrayLike]) -> NDArray:
        entries = super().from_overall(read)
        entries["path"] = np.asarray(read("track"))[:, list(self.paths.firsts)]
        return entries

    def segment_columns(self) -> dict[str, NDArray]:
        return {"block": self.paths.block_of}

    def evaluation_columns(self, evaluation: Evaluation, detectors: tuple[str, ...]) -> dict[str, NDArray]:
        columns = {f"track2F_{name}": evaluation.scores[:, 1 + number] for number, name in enumerate(detectors)}
        return columns | {"track": evaluation.track}

    def search_fast(self, band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
        from bwdask.engines.tracking.engine import search_sheets

        search_sheets(band, self.paths, sheets, tally)

    def search_with_lal(self, band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
        from bwdask.engines.reference_tracking import search_sheets

        search_sheets(band, self.paths, sheets, tally)

    def evaluate(self, band: BandData, templates: NDArray) -> list[Evaluation]:
        return [self._along_best_path(band, template) for template in templates]

    def _along_best_path(self, band: BandData, template: NDArray) -> Evaluation:
        from bwdask.engines.tracking.path_sums import Trellis, best_paths, scores_of
        from bwdask.engines.tracking.points import reachable_values

        paths = self.paths
        trellis = Trellis.of(paths)
        values = reachable_values(band, paths, template, band.dataset.detectors)
        block_sums = np.ascontiguousarray(np.add.reduceat(values, paths.firsts, axis=1), np.float32)
        scores = scores_of(block_sums, trellis)[:, 0].astype(float)

        # The best path of row 0, the network, through bin 0, the template's own.
        zero = np.zeros(1, int)
        block_offsets = best_paths(block_sums, trellis, zero, zero)[0, 1:].astype(int)
        offsets = block_offsets[paths.block_of]
        along_path = values[:, np.arange(self.n_segments), paths.cone + offsets].T
        along_path[:, 1:][~band.dataset.solo] = np.nan
        wandering = offsets * paths.grid_step(float(template["period"]))
        track = template["freq"] + wandering + template["fdot"] * np.array(paths.times)
        return Evaluation(along_path, scores, track)

    def lal_values(self, band: BandData, templates: NDArray, span: float) -> NDArray:
        from bwdask.engines.reference import values_about

        steps = np.array([self.paths.grid_step(period) for period in templates["period"]])
        return values_about(band, templates, steps, half_width=self.paths.cone)

    def fast_values(self, band: BandData, templates: NDArray) -> NDArray:
        from bwdask.engines.tracking.points import reachable_values

        return np.array([reachable_values(band, self.paths, template, ())[0] for template in templates])

    def add_segments(self, values: NDArray, segments: range) -> NDArray:
        """Segments are added within each block, to the shape (templates, blocks, bins)."""
        sums = np.zeros((len(values), self.n_blocks, values.shape[2]))
        np.add.at(sums.swapaxes(0, 1), self.paths.block_of[segments], values.swapaxes(0, 1))
        return sums

    def scores_from_sums(self, sums: NDArray) -> NDArray:
        from bwdask.engines.reference_tracking import plain_scores

        return np.array([plain_scores(block_sums, self.paths)[0] for block_sums in sums])

    def sensitivity(self, dataset: DataSet, losses: NDArray) -> "Sensitivity":
        from bwdask.statistics.track2f_sensitivity import TrackedSensitivity

        return TrackedSensitivity.for_data(dataset, losses, self.paths)

    def depth_in_band(self, sensitivity: "Sensitivity", noise: BandNoise, confidence: float, rank: float) -> float:
        from bwdask.statistics.track2f_sensitivity import TrackedSensitivity

        assert isinstance(sensitivity, TrackedSensitivity)
        in_band = replace(sensitivity, antenna=noise.network_antenna, scale=noise.scale)
        return in_band.depth(confidence, rank)

    @property
    def n_blocks(self) -> int:
        return self.paths.n_blocks

    @property
    def max_fdot(self) -> float:
        return self.paths.max_fdot

    @property
    def frequency_slack(self) -> float:
        return self.paths.slack

    def frequency_step(self, dataset: DataSet, period: float) -> float:
        return self.paths.grid_step(period)

    def frequency_margin(self, shortest_period: float) -> float:
        return self.paths.slack + self.paths.cone * self.paths.grid_step(shortest_period)

    def locate(self, signal: Injection, dataset: DataSet) -> FrequencyEstimate:
        paths = self.paths
        in_middle_block = wandering_offsets(signal, dataset)[paths.block_of == paths.middle]
        longest_step = paths.reaches.max(initial=0)
        return FrequencyEstimate(in_middle_block.mean(), paths.dfreq * (2 + longest_step))

    def frequency_epoch(
        self, dataset: DataSet, span: tuple[float, float], ref_time: float, max_fdot: float
    ) -> FrequencyEpoch:
        paths = self.paths
        longest_step = paths.reaches.max(initial=0)
        leeway = min(paths.dfreq * (2 + 2 * longest_step), 3 / dataset.longest_span)
        return FrequencyEpoch(ref_time + paths.block_times[paths.middle], leeway)

    def sheet_work(self, setting: "Setting", sheet: Sheet) -> SheetWork:
        from bwdask.engines.tracking.cost import tracked_work
        from bwdask.engines.tracking.layout import Layout

        return SheetWork(*tracked_work(Layout(setting, self.paths, sheet)))
