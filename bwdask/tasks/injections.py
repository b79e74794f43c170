"""Random signals in a search's region, and their recovery on the search's own templates."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import TEMPLATE, Sheet
from bwdask.data.band import BandData
from bwdask.engines import engine
from bwdask.job import Job
from bwdask.search.fields import Interval
from bwdask.search.model import Search
from bwdask.search.sections import PARAMETERS, Injection
from bwdask.toplist.ranking import Ranking
from bwdask.toplist.tally import Tally


def draw_signal(search: Search, random: np.random.Generator, h0: float, freq: Interval | None = None) -> Injection:
    """Uniform over a prepared search's region, or a band of it, randomly oriented, and wandering as it allows."""
    space = search.space
    unit = dict(zip(PARAMETERS, random.uniform(-1, 1, 6), strict=True))
    if space.is_ellipse:
        radius, angle = np.sqrt(random.random()), random.uniform(0, 2 * np.pi)
        unit |= {"period": radius * np.cos(angle), "tasc": radius * np.sin(angle)}
    values = {name: space.centre(name) + unit[name] * space.width(name) / 2 for name in PARAMETERS}
    if freq:
        values["freq"] = random.uniform(*freq)
    cosi, psi, phi0 = random.uniform([-1, 0, 0], [1, np.pi, 2 * np.pi])
    return Injection(
        **values,
        h0=h0,
        cosi=cosi,
        psi=psi,
        phi0=phi0,
        fdot=None if space.fdot is None else random.uniform(*space.interval("fdot")),
        max_fdot=search.wandering.max_fdot if search.wandering else None,
        ref_time=space.ref_time,
    )


def parameters_of(signal: Injection) -> NDArray:
    """The columns of `TEMPLATE`."""
    return np.array([getattr(signal, name) or 0.0 for name in TEMPLATE])


def nearby_sheets(job: Job, point: NDArray, mismatch: float, leeway: float = 0.0) -> list[Sheet]:
    """The bank's templates in the cell that holds a point, in rows that come within `mismatch` of it.

    Its frequency may be out by `leeway` Hz as well.
    """
    sheets = []
    for sheet in job.tiling.cell_at(point[0], point[1])[1].near(point, mismatch, leeway).sheets():
        rows, bins = (
            np.repeat(np.arange(len(sheet)), sheet.n_bins),
            np.concatenate(list(map(np.arange, sheet.n_bins))),
        )
        templates = sheet.templates(rows, bins)
        templates[:, 0] -= np.clip(templates[:, 0] - point[0], -leeway, leeway)
        close = np.unique(rows[job.tiling.region.mismatch(point, templates) <= mismatch])
        sheets += [sheet[close]] if close.size else []
    return sheets


def where_it_shows(job: Job, signal: Injection) -> tuple[NDArray, float]:
    """The template at which a signal is loudest, and the leeway (Hz) that its wandering leaves in the frequency."""
    point, paths, data = parameters_of(signal), job.statistic.paths, job.dataset
    if not (signal.max_fdot or paths):
        return point, 0.0
    times = np.array([(one.first_arrival + one.last_arrival) / 2 for one in data.segments])
    times += data.epoch - (signal.ref_time or data.epoch)
    offsets = signal.spin(float(np.abs(times).max())).offset(times) - point[-1] * times
    if paths:
        point[0] += offsets[paths.block_of == paths.middle].mean()
        return point, paths.dfreq * (2 + paths.reaches.max(initial=0))
    point[0] += (offsets.min() + offsets.max()) / 2
    return point, float(np.ptp(offsets)) / 2


def with_signal(band: BandData, signal: Injection) -> BandData:
    """A band's data with one more signal in it."""
    search = band.search.model_copy(update={"injection": (*band.search.injection, signal)})
    return replace(band, search=search)


def loudest_near(job: Job, band: BandData, signal: Injection, mismatch: float, ranking: Ranking) -> NDArray:
    """The toplist entry of the best of the bank's templates near a signal, by the fast engine."""
    tally, (point, leeway) = Tally(ranking, 1), where_it_shows(job, signal)
    engine("fast")(band, nearby_sheets(job, point, mismatch, leeway), tally)
    return tally.toplist[0]
