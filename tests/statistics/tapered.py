"""An example of a new statistic, whole in one file: sum2F with less weight on the first and last segments."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from bwdask.engines.fast.points import segment_values
from bwdask.statistics.base import SUM2F_VARIABLES, SheetWork
from bwdask.statistics.noise_law import NoiseLaw
from bwdask.statistics.registry import register
from bwdask.statistics.sensitivity import Sensitivity, antenna_integral
from bwdask.statistics.sum2f import Sum2F
from bwdask.toplist.variables import Variable


def weights(n_segments):
    """Half a sine, with a mean of 1."""
    taper = np.sin(np.pi * (np.arange(n_segments) + 0.5) / n_segments)
    return taper / taper.mean()


def widening(n_segments):
    """The variance of the weighted sum in noise, over that of the plain sum."""
    return np.mean(weights(n_segments) ** 2)


@dataclass(frozen=True)
class TaperedLaw(NoiseLaw):
    """A scaled chi-squared law, with the weighted sum's mean and variance."""

    description = "the tapered sum in Gaussian noise"

    def tail_probability(self, score):
        scale = widening(self.dof // 4)
        return chdtrc(self.dof / scale, score / scale)

    def score_at(self, probability):
        scale = widening(self.dof // 4)
        return scale * chdtri(self.dof / scale, probability)


@dataclass(frozen=True)
class TaperedSensitivity(Sensitivity):
    def threshold(self, false_alarm=1e-10):
        return float(TaperedLaw(self.dof, 0, 1).score_at(false_alarm))


@register
@dataclass(frozen=True, kw_only=True)
class Tapered2F(Sum2F):
    name = score_name = rank_by = "tapered2F"
    variables = {"tapered2F": Variable("2F summed over segments, with a taper")} | SUM2F_VARIABLES
    noise_law_type = TaperedLaw

    def extra_columns(self):
        return [("sum2F", np.float64)]

    def entries(self, templates, scores, details=None):
        entries = super().entries(templates, scores)
        entries["sum2F"] = 0 if details is None else details
        return entries

    def stored_columns(self, entries):
        return super().stored_columns(entries) | {"sum2F": entries["sum2F"]}

    def search_fast(self, band, sheets, tally):
        for sheet in sheets:
            for row, n_bins in enumerate(sheet.n_bins):
                templates = sheet.templates(np.array(row), np.arange(n_bins))
                values = segment_values(band, templates)[..., 0]
                scores = values @ weights(self.n_segments)
                tally.count(scores)
                tally.offer(templates, scores[:, None], values.sum(axis=1))

    def evaluate(self, band, templates):
        return [
            plain._replace(scores=weights(self.n_segments) @ np.nan_to_num(plain.values))
            for plain in super().evaluate(band, templates)
        ]

    def add_segments(self, values, segments):
        return values[..., 0] @ weights(self.n_segments)[segments]

    def sensitivity(self, dataset, losses):
        return TaperedSensitivity(self.n_segments, antenna_integral(dataset), losses)

    def sheet_work(self, setting, sheet):
        return SheetWork({"anchor": 1e4 * sheet.n_templates * self.n_segments}, memory=0, n_anchors=1)
