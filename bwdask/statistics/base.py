"""What a statistic is: its columns, its law in noise, its response to a signal, its engines and its cost.

Every worker unpickles its search's statistic. So subclasses import engines and simulations inside the methods that
need them, and no worker waits for another statistic's libraries.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bwdask.bank.region import Region
from bwdask.bank.sheet import Sheet
from bwdask.bank.templates import TEMPLATE
from bwdask.data.band import BandData
from bwdask.data.dataset import DataSet
from bwdask.engines import check_engine
from bwdask.search.model import Search
from bwdask.search.sections import Injection
from bwdask.statistics.noise_law import NoiseLaw
from bwdask.toplist.ranking import Ranking
from bwdask.toplist.tally import Tally
from bwdask.toplist.variables import Variable

if TYPE_CHECKING:
    from bwdask.engines.fast.layout import Setting
    from bwdask.statistics.sensitivity import Sensitivity

# Every statistic stores these beside its own score.
SUM2F_VARIABLES = {"sum2F": Variable("2F summed over segments"), "mean2F": Variable("2F averaged over segments")}


class Evaluation(NamedTuple):
    """One template in detail.

    Attributes
    ----------
    values
        2F, shape (segments, 1 + detectors): the network's, then each detector's. NaN where a detector has none.
    scores
        The score of the network, then of each detector; shape (1 + detectors,).
    track
        The frequency (Hz) at which each segment's 2F was taken; shape (segments,).
    """

    values: NDArray
    scores: NDArray
    track: NDArray

    @property
    def network_values(self) -> NDArray:
        """The network's 2F in each segment."""
        return self.values[..., 0]

    @property
    def levelled(self) -> NDArray:
        """The values, each lowered by the same amount, so that the network's add up to its score.

        Picking the best path raises 2F even in noise. This takes that gain out again, for the vetoes.
        """
        gain = self.values[:, 0].sum() - self.scores[0]
        return self.values - gain / len(self.values)


class BandNoise(NamedTuple):
    """The noise in one band, as an upper limit needs it.

    Attributes
    ----------
    antennas
        The antenna matrices over the noise PSD; shape (segments, detectors, 2, 2).
    sqrt_sn
        The noise amplitude (1 / sqrt(Hz)) to which a depth refers.
    solo
        Where a detector has a 2F of its own; shape (segments, detectors).
    scale
        The band's scores over those of Gaussian noise of a known level.
    """

    antennas: NDArray
    sqrt_sn: float
    solo: NDArray
    scale: float

    @property
    def network_antenna(self) -> NDArray:
        """The antenna matrix (s) of all the data, with each part weighted by its noise; shape (2, 2)."""
        return self.antennas.sum(axis=(0, 1)) * self.sqrt_sn**2


class SheetWork(NamedTuple):
    """What the fast engine spends on a sheet: units of `work` in each stage, bytes of `memory`, and its anchors."""

    work: dict[str, float]
    memory: float
    n_anchors: float


class FrequencyEstimate(NamedTuple):
    """A frequency that lies within `leeway` Hz of `offset` Hz from another."""

    offset: float
    leeway: float


class FrequencyEpoch(NamedTuple):
    """The GPS `time` at which an entry's frequency is known best, and its `leeway` (Hz) then."""

    time: float
    leeway: float


@dataclass(frozen=True, kw_only=True)
class Statistic(Ranking, ABC):
    """A statistic, set up for one search. `Ranking` has its entries, its rank and its screening bound.

    To add one, subclass this or `Sum2F`, and pass the class to `registry.register`.

    Attributes
    ----------
    name
        The stored name of the rank.
    score_name
        The stored name of the network's score. It is `name`, unless the rank is a function of several scores.
    rank_by
        The value of `toplist.rank_by` that selects it.
    is_tracked
        Whether it follows a wandering frequency, and so serves the search files that have [wandering].
    own_axes
        The parameters that it searches by itself, outside the lattice. Its sensitivity includes the loss along them.
    variables
        The declarations of all the columns that it stores beside the template's.
    track_names
        The `variables` that have a value for each segment. Only the overall toplist keeps these.
    noise_law_type
        The law of its score in Gaussian noise.
    trusted_power_ratios
        For upper limits, an injection can stand for the same signal with between these multiples of its power.
    has_fdot
        Whether the search has an fdot, which is then stored.
    """

    name: ClassVar[str]
    score_name: ClassVar[str]
    rank_by: ClassVar[str]
    is_tracked: ClassVar[bool] = False
    own_axes: ClassVar[tuple[str, ...]] = ()
    variables: ClassVar[dict[str, Variable]]
    track_names: ClassVar[tuple[str, ...]] = ()
    noise_law_type: ClassVar[type[NoiseLaw]] = NoiseLaw
    # Measured against fresh injections: the range within which scaling a score that is not linear in the power holds.
    trusted_power_ratios: ClassVar[tuple[float, float]] = (0.8, 1.25)

    has_fdot: bool = False

    @classmethod
    def for_search(cls, search: Search, dataset: DataSet, region: Region) -> Self:
        """Set the statistic up for a search. Raises `InputError` if it cannot serve that search."""
        return cls(n_segments=len(dataset.segments), has_fdot=search.space.fdot is not None)

    def remarks(self) -> list[str]:
        """What the user should know about how well the statistic suits the search."""
        return []

    def by_score(self) -> "Statistic":
        return self

    # Its columns in a store.

    def stored_columns(self, entries: NDArray) -> dict[str, NDArray]:
        """The columns that every toplist stores, by their stored names.

        They must be views of `entries`, not copies: `from_stored` writes through them.
        """
        columns = {name: entries[name] for name in TEMPLATE if name != "fdot" or self.has_fdot}
        columns[self.score_name] = entries["score"]
        for number, detector in enumerate(self.detectors):
            columns[f"{self.score_name}_{detector}"] = entries["detector_scores"][..., number]
        if self.name != self.score_name:
            columns[self.name] = entries["rank"]
        return columns

    @cached_property
    def stored_names(self) -> tuple[str, ...]:
        return tuple(self.stored_columns(self.empty()))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The stored columns that say where a template is."""
        return tuple(name for name in self.stored_names if name in TEMPLATE)

    def from_stored(self, read: Callable[[str], ArrayLike]) -> NDArray:
        """Make entries again, given a function that reads a stored column. The columns that are not stored are 0."""
        values = {name: np.asarray(read(name)) for name in self.stored_names}
        entries = np.zeros(values[self.name].shape, self.dtype)
        for name, column in self.stored_columns(entries).items():
            column[...] = values[name]
        entries["rank"] = values[self.name]
        return entries

    def overall_columns(self, toplist: NDArray) -> dict[str, NDArray]:
        """The columns of the overall toplist, which has `track_names` and mean2F beside the stored columns."""
        columns = self.stored_columns(toplist)
        columns["mean2F"] = columns["sum2F"] / self.n_segments
        return columns

    def from_overall(self, read: Callable[[str], ArrayLike]) -> NDArray:
        """The inverse of `overall_columns`, given a function that reads one of them."""
        return self.from_stored(read)

    def segment_columns(self) -> dict[str, NDArray]:
        """What the store records of each segment, beside its times."""
        return {}

    def evaluation_columns(self, evaluation: Evaluation, detectors: tuple[str, ...]) -> dict[str, NDArray]:
        """What is stored of evaluated templates beyond their 2F. Every array has a first dimension for templates."""
        return {}

    # Its engines.

    def search(self, engine: str, band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
        """Compute the scores of the sheets' templates with the named engine, and add them to the tally."""
        check_engine(engine)
        if engine == "lal":
            self.search_with_lal(band, sheets, tally)
        else:
            self.search_fast(band, sheets, tally)

    @abstractmethod
    def search_fast(self, band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
        """The `fast` engine. It may skip the templates that `screening_bound` rules out."""

    @abstractmethod
    def search_with_lal(self, band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
        """The `lal` engine: the plain reference, from LAL's F-statistic."""

    @abstractmethod
    def evaluate(self, band: BandData, templates: NDArray) -> list[Evaluation]:
        """Compute each of a few templates in detail, for every detector of the data."""

    # The closing check, which computes a few scores again, some segments at a time.

    @abstractmethod
    def lal_values(self, band: BandData, templates: NDArray, span: float) -> NDArray:
        """LAL's network 2F at every bin that enters a template's score; shape (templates, segments, bins).

        `band` may hold only some of the search's segments. `span` (s) is that of the longest of them all.
        """

    @abstractmethod
    def fast_values(self, band: BandData, templates: NDArray) -> NDArray:
        """The same as `lal_values`, from the fast engine's time series, one template at a time."""

    @abstractmethod
    def add_segments(self, values: NDArray, segments: range) -> NDArray:
        """Sum `lal_values` or `fast_values` over the given `segments`. Sums over different segments can be added."""

    def scores_from_sums(self, sums: NDArray) -> NDArray:
        """Each template's score, given `add_segments` of all the segments."""
        return sums

    # Its response to a signal.

    @abstractmethod
    def sensitivity(self, dataset: DataSet, losses: NDArray) -> "Sensitivity":
        """How the score responds to signals, given samples of the share of their power that the bank loses."""

    def depth_in_band(self, sensitivity: "Sensitivity", noise: BandNoise, confidence: float, rank: float) -> float:
        """The depth, sqrt(S_n) / h0, at which the share `confidence` of signals exceed a rank in one band.

        A statistic whose rank is not its score must override this.
        """
        in_band = replace(sensitivity, antenna=noise.network_antenna)
        return in_band.depth(confidence, rank / noise.scale)

    # How it treats a frequency that moves. These are right for a statistic that takes the frequency to be steady.

    @property
    def n_blocks(self) -> int:
        """The number of blocks of segments, within each of which the frequency is held."""
        return 1

    @property
    def max_fdot(self) -> float:
        """The wandering (Hz/s) that it follows."""
        return 0.0

    @property
    def frequency_slack(self) -> float:
        """How far (Hz) from a signal's frequency at the reference time its loudest template can lie."""
        return 0.0

    def frequency_step(self, dataset: DataSet, period: float) -> float:
        """A distance (Hz) between templates that its engines accept, and at which they are about independent."""
        return 1 / dataset.longest_span

    def frequency_margin(self, shortest_period: float) -> float:
        """How far (Hz) beyond the searched band it looks at the data, for orbits of at least this period (s)."""
        return 0.0

    def locate(self, signal: Injection, dataset: DataSet) -> FrequencyEstimate:
        """Where a signal's loudest template lies, relative to the signal's own frequency."""
        if not signal.max_fdot:
            return FrequencyEstimate(0.0, 0.0)
        offsets = wandering_offsets(signal, dataset)
        return FrequencyEstimate((offsets.min() + offsets.max()) / 2, float(np.ptp(offsets)) / 2)

    def frequency_epoch(
        self, dataset: DataSet, span: tuple[float, float], ref_time: float, max_fdot: float
    ) -> FrequencyEpoch:
        """When an entry knows the frequency of a signal that wanders at `max_fdot` Hz/s best, and how well.

        `span` has the GPS start and end of the data, and `ref_time` is the search's.
        """
        wandered = min(max_fdot * np.ptp(span) / 2, 3 / dataset.longest_span)
        return FrequencyEpoch(sum(span) / 2, wandered + 1 / dataset.longest_span)

    # Its cost, in the units of `forecast/rates.py`.

    @abstractmethod
    def sheet_work(self, setting: "Setting", sheet: Sheet) -> SheetWork:
        """What the fast engine spends on one sheet, once the data is in a frame."""

    def toplist_work(self, setting: "Setting", sheet: Sheet, size: int, n_templates: float) -> dict[str, float]:
        """The work of filling a toplist of `size` entries from a tile of `n_templates`, with sheets like this one."""
        return {}


def wandering_offsets(signal: Injection, dataset: DataSet) -> NDArray:
    """How far (Hz) a signal's frequency has wandered from its steady drift, in the middle of each segment."""
    times = np.array([(segment.first_arrival + segment.last_arrival) / 2 for segment in dataset.segments])
    if signal.ref_time:
        times += dataset.epoch - signal.ref_time
    spin = signal.spin(float(np.abs(times).max()))
    return spin.offset(times) - (signal.fdot or 0.0) * times
