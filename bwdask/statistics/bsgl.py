"""log10BSGL: the odds of a signal against Gaussian noise or a line in one detector (arXiv:1311.5738).

It is a function of the network's score and of each detector's. The score is sum2F or, in a tracked search, track2F.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from bwdask.bank.region import Region
from bwdask.bank.sheet import Sheet
from bwdask.data.dataset import DataSet
from bwdask.errors import InputError
from bwdask.search.model import Search
from bwdask.statistics.base import BandNoise, Statistic
from bwdask.statistics.sum2f import Sum2F
from bwdask.statistics.track2f import Track2F
from bwdask.toplist.ranking import ScreeningBound
from bwdask.toplist.variables import Variable

if TYPE_CHECKING:
    from bwdask.engines.fast.layout import Setting
    from bwdask.statistics.sensitivity import Sensitivity

# A single detector's score starts to count against a template at this false-alarm probability.
# The paper leaves it to be tuned. This is a round number, far out in the tail of one template's noise.
_TRANSITION_FALSE_ALARM = 1e-6
# The screening bound is lowered by this much of a score, so that rounding cannot hide a template.
_ROUNDING_SLACK = 0.01

_BSGL_VARIABLES = {"log10BSGL": Variable("log10 of the odds of a signal against Gaussian noise or a line")}


def transition_scale(n_segments: int) -> float:
    """LAL's Fstar0sc, in F rather than 2F."""
    return float(chdtri(4 * n_segments, _TRANSITION_FALSE_ALARM) / 2)


def log10_bsgl(network: NDArray, detectors: NDArray, n_segments: int) -> NDArray:
    """The line-robust statistic, with even prior odds of a line against Gaussian noise.

    `network` has the network's scores, shape (templates,), and `detectors` the detectors', (templates, detectors).
    """
    log_signal = np.asarray(network, float) / 2
    log_line = np.logaddexp.reduce(np.asarray(detectors, float) / 2, axis=1) - np.log(detectors.shape[1])
    log_noise_or_line = np.logaddexp(transition_scale(n_segments), log_line) - np.log(2)
    return (log_signal - log_noise_or_line) / np.log(10)


@dataclass(frozen=True, kw_only=True)
class _LineRobust(Statistic):
    """Ranks by log10BSGL. A subclass takes the score, and all that follows from it, from a second base class."""

    name = "log10BSGL"
    rank_by = "log10BSGL"
    # It is a small difference of two noisy sums, so a wider range would make its upper limits too good.
    trusted_power_ratios = (0.8, 1.25)

    @classmethod
    def for_search(cls, search: Search, dataset: DataSet, region: Region) -> Self:
        if len(dataset.detectors) < 2:
            raise InputError(
                f'Found only {dataset.detectors[0]} data, but rank_by = "log10BSGL" compares two or more detectors. '
                'Use "sum2F".'
            )
        return replace(super().for_search(search, dataset, region), detectors=dataset.detectors)

    def rank(self, scores: NDArray) -> NDArray:
        return log10_bsgl(scores[:, 0], scores[:, 1:], self.n_segments)

    def screening_bound(self, rank: Any) -> ScreeningBound:
        # The odds are at most what any one term of their denominator allows: Gaussian noise, or one detector's line.
        twice_log_odds = 2 * rank * np.log(10) - _ROUNDING_SLACK
        return ScreeningBound(
            score=twice_log_odds + 2 * (transition_scale(self.n_segments) - np.log(2)),
            excess=twice_log_odds - 2 * np.log(2 * len(self.detectors)),
        )


@dataclass(frozen=True, kw_only=True)
class Log10BSGL(_LineRobust, Sum2F):
    """log10BSGL of sum2F."""

    variables = Sum2F.variables | _BSGL_VARIABLES

    def by_score(self) -> Sum2F:
        return Sum2F(n_segments=self.n_segments, has_fdot=self.has_fdot)

    def depth_in_band(self, sensitivity: "Sensitivity", noise: BandNoise, confidence: float, rank: float) -> float:
        from bwdask.statistics.bsgl_sensitivity import simulated_depth

        return simulated_depth(self, noise, sensitivity, confidence, rank)

    def toplist_work(self, setting: "Setting", sheet: Sheet, size: int, n_templates: float) -> dict[str, float]:
        """The network's work, and that of the detectors' scores at the templates that can enter the toplist."""
        from bwdask.engines.fast.cost import NOMINAL_COST
        from bwdask.engines.fast.network_first import detectors_cost
        from bwdask.engines.fast.patches import choose_splits

        _, layout, patches_a_sheet = choose_splits(setting, sheet)
        n_patches = max(1, round(patches_a_sheet * n_templates / sheet.n_templates))
        # In noise, the k-th patch of a tile brings 1 / k of the toplist.
        new_entries = size / np.arange(1, n_patches + 1)
        work = super().toplist_work(setting, sheet, size, n_templates)
        work["scan"] += float(detectors_cost(layout, new_entries).sum()) / NOMINAL_COST["scan"]
        return work


@dataclass(frozen=True, kw_only=True)
class TrackedLog10BSGL(_LineRobust, Track2F):
    """log10BSGL of track2F."""

    variables = Track2F.variables | _BSGL_VARIABLES

    def by_score(self) -> Track2F:
        return Track2F(n_segments=self.n_segments, has_fdot=self.has_fdot, paths=self.paths)

    def depth_in_band(self, sensitivity: "Sensitivity", noise: BandNoise, confidence: float, rank: float) -> float:
        from bwdask.statistics.track2f_sensitivity import TrackedSensitivity

        assert isinstance(sensitivity, TrackedSensitivity)
        powers = np.einsum("sdii->sd", noise.antennas)
        shares = np.column_stack([powers.sum(axis=1), powers * noise.solo])
        with_detectors = replace(sensitivity, shares=shares, ranking=self)
        return super().depth_in_band(with_detectors, noise, confidence, rank)
