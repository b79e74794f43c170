"""sum2F, the StackSlide statistic: the coherent 2F of each segment, added up at one frequency and orbit."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.data.dataset import DataSet
from bwdask.statistics.base import SUM2F_VARIABLES, Evaluation, SheetWork, Statistic
from bwdask.toplist.tally import Tally

if TYPE_CHECKING:
    from bwdask.engines.fast.layout import Setting
    from bwdask.statistics.sensitivity import Sensitivity

# Units of the scan's work, fitted to timings: to pick 1,000 of 1e10 templates, and for a template that is not screened.
_FILLING_WORK = 4e8
_UNSCREENED_WORK = 40


@dataclass(frozen=True, kw_only=True)
class Sum2F(Statistic):
    """In Gaussian noise it is chi-squared with 4N degrees of freedom, and a signal makes it non-central."""

    name = "sum2F"
    score_name = "sum2F"
    rank_by = "sum2F"
    variables = SUM2F_VARIABLES
    # Its mean is linear in a signal's power, so an injection also stands for any weaker signal.
    trusted_power_ratios = (0.0, 2.5)

    def search_fast(self, band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
        from bwdask.engines.fast.engine import search_sheets

        search_sheets(band, sheets, tally)

    def search_with_lal(self, band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
        from bwdask.engines.reference import search_sheets

        search_sheets(band, sheets, tally)

    def evaluate(self, band: BandData, templates: NDArray) -> list[Evaluation]:
        from bwdask.engines.fast.points import segment_values

        middles = np.array([segment.mean_arrival for segment in band.dataset.segments])
        since_reference = middles + band.dataset.epoch - (band.search.space.ref_time or 0)
        return [
            Evaluation(values, np.nansum(values, axis=0), track=template["freq"] + template["fdot"] * since_reference)
            for template, values in zip(templates, segment_values(band, templates), strict=True)
        ]

    def lal_values(self, band: BandData, templates: NDArray, span: float) -> NDArray:
        from bwdask.engines.reference import values_about

        # LAL needs a step in frequency even for one bin, and is quickest if that is just under 1 / span.
        steps = np.full(len(templates), 1 / (1.05 * span))
        return values_about(band, templates, steps, half_width=0)

    def fast_values(self, band: BandData, templates: NDArray) -> NDArray:
        from bwdask.engines.fast.points import segment_values

        return segment_values(band, templates)[..., :1]

    def add_segments(self, values: NDArray, segments: range) -> NDArray:
        return values.sum(axis=(1, 2))

    def sensitivity(self, dataset: DataSet, losses: NDArray) -> "Sensitivity":
        from bwdask.statistics.sensitivity import Sensitivity, antenna_integral

        return Sensitivity(self.n_segments, antenna_integral(dataset), losses)

    def sheet_work(self, setting: "Setting", sheet: Sheet) -> SheetWork:
        from bwdask.engines.fast.cost import patch_memory, patch_work
        from bwdask.engines.fast.patches import choose_splits

        _, layout, n_patches = choose_splits(setting, sheet)
        work = {stage: amount * n_patches for stage, amount in patch_work(layout).items()}
        return SheetWork(work, patch_memory(layout), n_patches)

    def toplist_work(self, setting: "Setting", sheet: Sheet, size: int, n_templates: float) -> dict[str, float]:
        screened = _FILLING_WORK * (size / 1000) ** 0.6 * (n_templates / 1e10) ** 0.2
        return {"scan": min(screened, n_templates * _UNSCREENED_WORK)}
