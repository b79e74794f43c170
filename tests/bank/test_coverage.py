from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import bwdask
from bwdask.bank.templates import TEMPLATE_DTYPE
from bwdask.data.loading import load_dataset
from bwdask.forecast.cost import estimate_cost
from bwdask.job import coverage_of, prepare
from bwdask.physics.orbit import Orbit
from bwdask.search.sections import PARAMETERS
from bwdask.tasks.injections import draw_signal, nearby_sheets, template_of
from bwdask.toplist.ranking import as_matrix, distinct
from tests.helpers import DAY, PERIOD, START, all_templates, simulated, small_search


@cache
def dataset(days, duty_cycle):
    return load_dataset(small_search(data={"simulate": simulated(days, duty_cycle=duty_cycle, tsft=900)}))


def bank(job):
    tiles = map(job.tiling.tile, range(job.tiling.n_tiles))
    return all_templates(sheet for tile in tiles for sheet in tile.sheets(job.tiling.region))


def phase_mismatch(job, signal, template):
    """The mean over segments of the variance of the phase difference, from the exact orbits: no metric involved."""
    data = job.dataset
    coverage = coverage_of(data, signal["period"])
    times = coverage.times - data.epoch
    since_reference = data.epoch - (job.search.space.ref_time or 0)
    phases = []
    for one in (signal, template):
        emitted = Orbit.of(one).emission_time(times, data.epoch)[0]
        phases.append(one["freq"] * emitted + one["fdot"] / 2 * (emitted + since_reference) ** 2)
    pieces = zip(
        *(np.split(values, coverage.starts[1:]) for values in (2 * np.pi * np.subtract(*phases), coverage.weights)),
        strict=True,
    )
    return np.mean([np.cov(phase, aweights=weights, bias=True) for phase, weights in pieces])


@st.composite
def regions(draw):
    """Each parameter is fixed, far too narrow to resolve, about one template wide, or several."""
    freq = draw(st.floats(20, 1500))
    asini = draw(st.floats(0.5, 13))
    period = draw(st.sampled_from([PERIOD, 9.84 * DAY, 20000.0]))
    days = draw(st.sampled_from([5, 12]))
    mismatch = draw(st.sampled_from([0.01, 0.1, 0.5, 2.5]))
    tasc = draw(st.sampled_from([START + days * DAY / 2, START - 30 * DAY, 1078153676.0]))
    step = np.sqrt(mismatch) / (2 * np.pi * freq * asini)
    turn = step * period / (2 * np.pi)
    steps = [np.sqrt(mismatch) / DAY, step * asini, 3 * turn * period / (days * DAY), turn, 2 * step, 2 * step]
    centres = [freq, asini, period, tasc, draw(st.sampled_from([0, 0.09])), 0]
    widths = [draw(st.sampled_from([0, 0.01, 0.7, 3])) * one for one in steps]
    widths[4:] = np.minimum(widths[4:], 0.01)
    space = {
        name: [centre - width, centre + width] for name, centre, width in zip(PARAMETERS, centres, widths, strict=True)
    }
    if widths[2] and widths[3] and draw(st.booleans()):
        space |= {name: {"mean": centres[i], "sigma": widths[i] / 3} for i, name in ((2, "period"), (3, "tasc"))}
        space["n_sigma"] = 3
    if draw(st.booleans()):
        fdot = draw(st.sampled_from([0, 0.01, 0.7, 3])) * steps[0] / (days * DAY / 3)
        space |= {"fdot": [1e-11 - fdot, 1e-11 + fdot], "ref_time": draw(st.sampled_from([None, START - 20 * DAY]))}
    lattice = {"max_mismatch": mismatch, "lattice": draw(st.sampled_from(["Ans", "Zn"])), "tile_templates": 1000}
    data = dataset(days, draw(st.sampled_from([1, 0.6])))
    return prepare(small_search(space=space, bank=lattice, toplist={"band_width": max(1e-7, widths[0])}), data)


def corners(space):
    fdots = set(space.interval("fdot"))
    points = np.array(list(product(*(set(space.interval(name)) for name in PARAMETERS), fdots)), TEMPLATE_DTYPE)
    if space.is_ellipse:
        angles = np.linspace(0, 2 * np.pi, len(points), endpoint=False) + 0.3
        points["period"] = space.centre("period") + space.width("period") / 2 * np.cos(angles)
        points["tasc"] = space.centre("tasc") + space.width("tasc") / 2 * np.sin(angles)
    return points


@settings(max_examples=80)
@given(regions())
def test_every_point_has_a_template_and_no_template_repeats(job):
    assume(max(job.tiling.cell(0, 0).n_sheets, estimate_cost(job, quick=True).n_templates / 100) < 3000)
    templates = bank(job)
    space = job.search.space
    random = np.random.default_rng(0)
    assert len(distinct(templates)) == len(templates)
    inside = [template_of(draw_signal(job.search, random, 0)) for _ in range(12)]
    for point in [*random.permutation(corners(space))[:12], *inside]:
        nearest = templates[np.argsort(job.tiling.region.mismatch(point, templates))[:4]]
        assert min(phase_mismatch(job, point, one) for one in nearest) <= 1.005 * job.search.bank.max_mismatch


def test_a_range_that_reaches_almost_to_zero_is_covered():
    job = prepare(
        small_search(space={"freq": [30, 30.00001], "asini": [1e-4, 0.02], "tasc": [START - 9000, START + 9000]})
    )
    templates = bank(job)
    assert templates["asini"].min() > 0
    for point in corners(job.search.space):
        assert min(phase_mismatch(job, point, one) for one in templates) <= 0.2


def test_narrow_and_fixed_parameters_get_one_value():
    templates = bank(prepare(small_search(space={"period": [PERIOD - 1e-4, PERIOD + 1e-4], "kappa": 0.01})))
    assert (set(templates["period"]), set(templates["kappa"])) == ({PERIOD}, {0.01})


def test_splitting_into_tiles_changes_no_template():
    search = small_search(space={"freq": [100, 100.0002], "asini": [1.5, 1.9], "period": [PERIOD - 20, PERIOD + 20]})
    whole, split = (prepare(search.replace(bank={"tile_templates": size})) for size in (1e12, 1e4))
    assert whole.tiling.n_tiles == 1 < split.tiling.cells[0] < split.tiling.n_tiles
    np.testing.assert_array_equal(distinct(bank(whole)), distinct(bank(split)))
    assert len(bank(whole)) == len(bank(split))
    assert split.tiling.shares(np.arange(split.tiling.n_tiles)).sum() == pytest.approx(1)


def test_nearby_templates_are_the_banks_own():
    job = prepare(small_search(space={"freq": [100, 100.0002], "period": [PERIOD - 20, PERIOD + 20]}))
    templates = bank(job)
    point = template_of(draw_signal(job.search, np.random.default_rng(1), 0))
    near = {tuple(row) for row in as_matrix(all_templates(nearby_sheets(job, point, 0.5))).round(9)}
    close = templates[job.tiling.region.mismatch(point, templates) < 0.49]
    assert (
        {tuple(row) for row in as_matrix(close).round(9)}
        <= near
        < {tuple(row) for row in as_matrix(templates).round(9)}
    )


def test_too_many_tiles_are_refused():
    with pytest.raises(bwdask.InputError, match="at most 50,000,000"):
        prepare(
            small_search(
                space={"freq": [20, 500], "asini": [1, 3]}, bank={"tile_templates": 1000, "max_mismatch": 0.01}
            ).replace(space={"kappa": [0, 0.1]})
        )
