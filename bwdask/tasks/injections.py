"""Random signals in a search's region, and their recovery on the search's own templates."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.bank.templates import TEMPLATE, make_templates
from bwdask.data.band import BandData
from bwdask.job import Job
from bwdask.search.fields import Interval
from bwdask.search.model import Search
from bwdask.search.sections import PARAMETERS, Injection
from bwdask.statistics.base import Statistic
from bwdask.toplist.tally import Tally


def draw_signal(search: Search, random: np.random.Generator, h0: float, freq: Interval | None = None) -> Injection:
    """Draw a randomly oriented signal, uniformly over a prepared search's region, or over the band `freq` of it.

    The signal wanders as fast as the search allows.
    """
    space = search.space
    # Each parameter's position in its range, from -1 to 1.
    positions = dict(zip(PARAMETERS, random.uniform(-1, 1, len(PARAMETERS)), strict=True))
    if space.is_ellipse:
        radius = np.sqrt(random.random())
        angle = random.uniform(0, 2 * np.pi)
        positions["period"] = radius * np.cos(angle)
        positions["tasc"] = radius * np.sin(angle)
    values = {name: space.centre(name) + positions[name] * space.width(name) / 2 for name in PARAMETERS}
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


def template_of(signal: Injection) -> NDArray:
    """The template with exactly a signal's parameters."""
    return make_templates(**{name: getattr(signal, name) or 0.0 for name in TEMPLATE})


def sampled_templates(job: Job, band: int) -> NDArray:
    """The exact templates of 300 random signals in a band, which give a share of a few per cent to 1%."""
    random = np.random.default_rng(0)
    return np.array([template_of(draw_signal(job.search, random, 1.0, job.tiling.band(band))) for _ in range(300)])


def nearby_sheets(job: Job, point: NDArray, mismatch: float, leeway: float = 0.0) -> list[Sheet]:
    """The bank's rows of templates that come within a metric `mismatch` of a point, in the cell that holds it.

    The point's frequency may be wrong by `leeway` Hz as well.
    """
    _, cell = job.tiling.cell_at(float(point["freq"]), float(point["asini"]))
    sheets = []
    for sheet in cell.near(point, mismatch, leeway).sheets():
        rows = np.repeat(np.arange(len(sheet)), sheet.n_bins)
        bins = np.concatenate([np.arange(n_bins) for n_bins in sheet.n_bins])
        templates = sheet.templates(rows, bins)
        templates["freq"] -= np.clip(templates["freq"] - point["freq"], -leeway, leeway)
        close_rows = np.unique(rows[job.tiling.region.mismatch(point, templates) <= mismatch])
        if close_rows.size:
            sheets.append(sheet[close_rows])
    return sheets


def expected_template(job: Job, signal: Injection) -> tuple[NDArray, float]:
    """The point at which a signal is loudest, and the leeway (Hz) that its wandering leaves in that frequency."""
    offset, leeway = job.statistic.locate(signal, job.dataset)
    point = template_of(signal)
    point["freq"] += offset
    return point, leeway


def with_signal(band: BandData, signal: Injection) -> BandData:
    """A band's data with one more signal in it."""
    search = band.search.model_copy(update={"injection": (*band.search.injection, signal)})
    return replace(band, search=search)


def loudest_near(job: Job, band: BandData, signal: Injection, mismatch: float, statistic: Statistic) -> NDArray:
    """The toplist entry of the best of the bank's templates within a metric `mismatch` of a signal."""
    point, leeway = expected_template(job, signal)
    tally = Tally(statistic, size=1)
    statistic.search_fast(band, nearby_sheets(job, point, mismatch, leeway), tally)
    return tally.toplist[0]
