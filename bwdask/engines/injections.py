"""Random signals in a search's region, and their recovery on the search's own templates."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines import engine
from bwdask.job import Job
from bwdask.search.fields import Interval
from bwdask.search.sections import PARAMETERS, Injection, Space
from bwdask.toplist.ranking import Ranking
from bwdask.toplist.tally import Tally


def draw_signal(space: Space, random: np.random.Generator, h0: float, freq: Interval | None = None) -> Injection:
    """Uniform over the region, or a band of it, and randomly oriented."""
    unit = dict(zip(PARAMETERS, random.uniform(-1, 1, 6), strict=True))
    if space.is_ellipse:
        radius, angle = np.sqrt(random.random()), random.uniform(0, 2 * np.pi)
        unit |= {"period": radius * np.cos(angle), "tasc": radius * np.sin(angle)}
    values = {name: space.centre(name) + unit[name] * space.width(name) / 2 for name in PARAMETERS}
    if freq:
        values["freq"] = random.uniform(*freq)
    cosi, psi, phi0 = random.uniform([-1, 0, 0], [1, np.pi, 2 * np.pi])
    return Injection(**values, h0=h0, cosi=cosi, psi=psi, phi0=phi0)


def parameters_of(signal: Injection) -> NDArray:
    return np.array([getattr(signal, name) for name in PARAMETERS])


def nearby_sheets(job: Job, point: NDArray, mismatch: float) -> list[Sheet]:
    """The bank's templates in the cell that holds a point, in rows that come within `mismatch` of it."""
    sheets = []
    for sheet in job.tiling.cell_at(point[0], point[1])[1].near(point, mismatch).sheets():
        rows, bins = (
            np.repeat(np.arange(len(sheet)), sheet.n_bins),
            np.concatenate(list(map(np.arange, sheet.n_bins))),
        )
        close = np.unique(rows[job.tiling.region.mismatch(point, sheet.templates(rows, bins)) <= mismatch])
        sheets += [sheet[close]] if close.size else []
    return sheets


def with_signal(band: BandData, signal: Injection) -> BandData:
    """A band's data with one more signal in it."""
    search = band.search.model_copy(update={"injection": (*band.search.injection, signal)})
    return replace(band, search=search)


def loudest_near(job: Job, band: BandData, signal: Injection, mismatch: float, ranking: Ranking) -> NDArray:
    """The toplist entry of the best of the bank's templates near a signal, by the fast engine."""
    tally = Tally(ranking, 1)
    engine("fast")(band, nearby_sheets(job, parameters_of(signal), mismatch), tally)
    return tally.toplist[0]
