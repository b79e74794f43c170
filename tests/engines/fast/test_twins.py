"""Each stage of the fast engine against its equation in docs/method.md, written out in plain NumPy.

The stages run once, on one patch, and each twin starts from what its stage was given.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import j0

from bwdask.bank.sheet import Sheet
from bwdask.bank.templates import templates_of
from bwdask.data.band import resampling_length
from bwdask.data.noise import whiten
from bwdask.engines.fast.anchor import anchor_spectra
from bwdask.engines.fast.engine import PatchSearch
from bwdask.engines.fast.fold import fold
from bwdask.engines.fast.frames import Frames
from bwdask.engines.fast.interpolation import place_rows
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.patches import offsets_from
from bwdask.engines.fast.scan import Block, Scanner
from bwdask.engines.fast.series import kept_band, segment_series
from bwdask.job import prepare
from bwdask.physics.orbit import Orbit
from bwdask.toplist.ranking import distinct
from bwdask.toplist.tally import Tally
from tests.helpers import PERIOD, SIGNAL, START, all_templates, small_search

ANCHOR = Orbit(1.805, PERIOD, START, 0.009, -0.006)


def turn(cycles):
    return np.exp(2j * np.pi * cycles)


def error(ours, twin):
    """The largest difference, over the twin's rms."""
    return np.abs(ours - twin).max() / np.sqrt(np.mean(np.abs(twin) ** 2))


def run_stages(hours, dfreq, anchor):
    job = prepare(small_search(segments={"duration": hours * 3600}, injection=[SIGNAL | {"h0": 3e-25}]))
    band, segments = job.band_data(0), job.dataset.segments[:2]
    asini, tasc = (grid.ravel() for grid in np.meshgrid(np.linspace(1.8, 1.81, 4), START + np.linspace(-30, 30, 3)))
    freq, order = 100.012 + dfreq * np.arange(12) / 5, np.argsort(asini)
    patch = Sheet(PERIOD, anchor.kappa, anchor.eta, dfreq, asini[order], tasc[order], freq, np.arange(140, 152))
    setting, epoch = Setting.of(band, 1), job.dataset.epoch
    search = PatchSearch(band, setting, patch, Frames(band, setting, ()))
    layout, wavenumber, anchor, grid = search.layout, search.wavenumber, search.anchor, search.grid
    offsets, start = offsets_from(anchor, patch.asini, patch.tasc), layout.lead
    lowest = freq[0] - layout.margin / layout.duration

    series = [segment_series(band, segment) for segment in segments]
    spectra = np.empty((len(series), 1, 2, 2, grid.count), np.float32)
    for one, out in zip(series, spectra, strict=True):
        anchor_spectra(one, anchor, grid, job.dataset.tsft, epoch, (), out)
    products = np.zeros((layout.folded // 8, layout.sidebands, 2, 8), np.float32)
    fold(spectra.reshape(-1, 2, grid.count), layout.spacing, products)
    tables = [(table[:, :, 0] + 1j * table[:, :, 1]).swapaxes(0, 1) for table in search.to_lags(products, start)]
    # For each ring: its phases, its lags (s), and its table of shape (phases, lags).
    rings = [
        (ring.phases, layout.lag_step * np.add.outer(8 * ring.groups, range(8)).ravel(), table.reshape(len(table), -1))
        for ring, table in zip(search.rings, tables, strict=True)
    ]
    search.fill_cube(products, start, freq[0], packed := np.zeros(search.nodes.shape, np.float32))
    cube = packed.ravel()[np.add.outer(np.add.outer(*search.nodes[1:]), np.arange(layout.blocks.length))]
    shape = spectra.shape[2:]
    # From here on, as complex numbers: (segments and polarisations, frequencies) and (sidebands, frequencies).
    spectra = spectra[..., 0, :].reshape(-1, grid.count) + 1j * spectra[..., 1, :].reshape(-1, grid.count)
    products = (products[:, :, 0] + 1j * products[:, :, 1]).transpose(1, 0, 2).reshape(layout.sidebands, -1)
    return SimpleNamespace(**locals())


SETUPS = {"fine, eccentric": (24, 1e-6, ANCHOR), "coarse, circular": (12, 2.5e-5, replace(ANCHOR, kappa=0, eta=0))}


@pytest.fixture(scope="module", params=SETUPS)
def s(request):
    """Between them: an odd and an even spacing of sidebands, and both ways to sum over the orbit's phases."""
    layout = (stages := run_stages(*SETUPS[request.param])).layout
    assert (layout.spacing, layout.is_symmetric) in ((3, False), (2, True)) and layout.blocks.number == 1
    return stages


def sample_times(series):
    return series.start + series.step * np.arange(series.samples.size)


def test_series_is_equation_1(s):
    bins, tsft = s.band.read(s.segments[0]), s.job.dataset.tsft
    whitened, n = whiten(s.band, bins), resampling_length(len(bins.searched))
    centre, half_width = kept_band(s.band, s.segments[0])
    f = centre + half_width * np.linspace(-0.98, 0.98, 21)
    for ours, (data, w) in zip(s.series[0], whitened, strict=True):
        # One value in each of LAL's sampling intervals.
        within, w = np.arange(n) * tsft / n, w / max(weights.max() for _, weights in whitened)
        x = np.sqrt(w)[:, None] * data @ turn(np.outer(bins.searched, within) / tsft)
        t = ours.states.start[:, None] + within
        twin = turn(-np.outer(f, t)) @ x.ravel() * tsft / n
        spectrum = turn(ours.carrier * (sample_times(ours) - ours.start) - np.outer(f, sample_times(ours)))
        assert error(spectrum @ ours.samples * ours.step, twin) < 3e-3, "the faded tails are cut off"


def test_the_patterns_are_equation_2(s):
    weights = [w for _, w in whiten(s.band, s.band.read(s.segments[0]))]
    w = np.concatenate(weights) / np.concatenate(weights).max()
    ab = np.hstack([[one.states.a, one.states.b] for one in s.series[0]])
    twin = 0.997 * np.sqrt(2) / s.job.dataset.tsft * np.linalg.solve(np.linalg.cholesky(w * ab @ ab.T), ab)
    assert error(np.vstack([one.patterns for one in s.series[0]]).T, twin) < 1e-4, "the gain is given to three digits"


def test_anchor_is_equation_3(s):
    chosen, twin = slice(s.layout.sidebands * s.layout.spacing // 2, s.layout.folded, 9), 0
    f = s.grid.first + np.arange(s.grid.count)[chosen] / s.grid.duration
    for one in s.series[0]:
        t, states = sample_times(one), one.states
        sft = np.searchsorted(states.start[1:], t, side="right")
        emitted, rate = s.anchor.emission_time(states.arrival, s.epoch)
        slope = (rate * states.rate)[sft]
        tau = emitted[sft] + slope * (t - states.start[sft] - s.job.dataset.tsft / 2)
        x = one.samples * turn(one.carrier * (t - one.start))
        twin += (one.patterns[sft].T * x * slope * one.step) @ turn(-np.outer(tau, f))
    assert error(s.spectra[:2, chosen], twin) < 1e-2, "interpolation is good to 0.5%"


@pytest.mark.parametrize("fdot", [0, 1e-9])
def test_a_distant_frame_gives_the_anchors_spectra(s, fdot):
    band = replace(s.band, search=s.band.search.replace(space={"ref_time": START - 1e5}))
    frames, ours, twin = Frames(band, s.layout.setting, ("H1", "L1")), *np.empty((2, 3, *s.shape), np.float32)
    frames.spectra(replace(s.anchor, asini=1.7, period=PERIOD + 30, kappa=0.01), fdot / 2, s.grid)
    first, fill = frames._frame, frames.spectra(s.anchor, fdot, s.grid)
    assert frames._frame is first
    fill(1, ours)
    anchor_spectra(s.series[1], s.anchor, s.grid, s.job.dataset.tsft, s.epoch, ("H1", "L1"), twin, band.drift(fdot))
    assert np.sqrt(np.mean((ours - twin) ** 2) / np.mean(twin**2)) < 0.015


def test_fold_is_equation_5(s):
    z, count = s.spectra.astype(complex), s.layout.folded
    shifts = s.layout.spacing * np.arange(s.layout.sidebands)
    twin = [np.sum(z[:, shift : shift + count] * z[:, :count].conj(), axis=0) for shift in shifts]
    assert error(s.products, np.array(twin)) < 2e-6, "single precision"


def test_lags_is_equation_6(s):
    layout, count = s.layout, s.layout.blocks.samples
    assert len(s.rings) > 2
    assert np.sort(np.concatenate([ring[1] for ring in s.rings])) == pytest.approx(
        layout.lag_step * np.arange(layout.lags)
    )
    j, pairs = np.arange(count), []
    fade = np.sin(np.pi / 2 * np.minimum(1, np.minimum(j + 1, count - j) / (layout.taper * layout.duration))) ** 2
    for theta, lags, table in s.rings:
        twin, harmonics = 0, min(layout.sidebands, theta.size // 2)
        for d in range(1 - harmonics, harmonics):
            lower = s.start - abs(d) * layout.spacing // 2 + j
            q, f = s.products[abs(d), lower], (lower + abs(d) * layout.spacing / 2 - s.start) / layout.duration
            twin += np.outer(turn(d * theta), fade * (q if d >= 0 else q.conj()) @ turn(np.outer(f, lags)))
        pairs.append([table.ravel(), twin.ravel() / count / theta.size])
    assert error(*np.hstack(pairs)) < 1e-5, "single precision"


def node_orbit(s, i, j):
    x, y = (np.array([i, j]) - (np.array(s.layout.nodes) - 1) / 2) * s.layout.node_step / s.wavenumber
    place = s.anchor.asini + x + 1j * y
    return replace(s.anchor, asini=abs(place), tasc=s.anchor.tasc + np.angle(place) / s.anchor.omega)


def test_nodes_and_transform_are_equations_7_and_8(s):
    (n_x, n_y), length = s.layout.nodes, s.layout.blocks.length
    for i, j in [(0, 0), (n_x - 1, 1), (n_x // 2, n_y // 2), (2, n_y - 1), (n_x - 2, n_y - 3)]:
        by_lag = np.zeros(length, complex)
        for theta, lags, table in s.rings:
            ends = PERIOD * theta[:, None] + np.multiply.outer([0.5, -0.5], lags)[:, None]
            arrival = ends + s.anchor.delay_at_emission(ends, s.epoch)
            late, early = node_orbit(s, i, j).emission_time(arrival, s.epoch)[0] - ends
            by_lag[np.round(lags / s.layout.lag_step).astype(int)] = np.sum(
                table * turn(-s.freq[0] * (late - early)), 0
            )
        twin = 2 * np.fft.fft(by_lag).real - by_lag[0].real
        assert error(s.cube[i, j], twin) < 4e-3, "the delays are taken as linear in x and y"


def taps(position, count, covariance, size=np.inf):
    """The nodes about a position, and their weights."""
    nodes = int(np.clip(np.floor(position) + 1 - count // 2, 0, size - count)) + np.arange(count)
    among, kept = covariance(nodes[:, None] - nodes) + 1e-7 * np.eye(count), np.ones((2, count))
    kept[1] = covariance(nodes - position)
    return nodes, np.linalg.solve(np.block([[among, kept.T], [kept, np.zeros((2, 2))]]), [*kept[1], 1, 1])[:count]


def test_scan_is_equation_9(s):
    layout, patch, twin = s.layout, s.patch, []
    places = s.wavenumber * s.offsets.T / layout.node_step + (np.array(layout.nodes) - 1) / 2
    resolutions = round(layout.node_dfreq * layout.setting.span, 2)
    for row in range(len(patch)):
        (i, u), (j, v) = (
            taps(places[row, axis], 8, lambda steps: j0(steps * np.pi / 2.6) ** 2, layout.nodes[axis])
            for axis in (0, 1)
        )
        line = np.einsum("i,j,ijk", u, v, s.cube[np.ix_(i, j)])
        for freq in patch.freq[row] + patch.dfreq * np.arange(patch.n_bins[row]):
            k, w = taps((freq - s.lowest) / layout.node_dfreq, 16, lambda steps: np.sinc(steps * resolutions) ** 2)
            twin.append(w @ line[k])

    rows = place_rows(layout, s.search.nodes, patch, *s.wavenumber * s.offsets)
    scanner = Scanner(tally := Tally(s.job.statistic, patch.n_templates), patch, rows, layout.node_dfreq, np.inf)
    scanner.scan(s.packed[None], Block(s.lowest, layout.node_dfreq, patch.band[0] - 1e-7, patch.band[1] + 1e-7))
    scanner.end()
    templates, ours = all_templates([patch]), distinct(tally.toplist)
    order = np.argsort(templates)
    np.testing.assert_array_equal(templates_of(ours), templates[order])
    assert error(ours["score"], np.array(twin)[order]) < 3e-3, "the weights come from a table"
    bins = np.searchsorted(tally.ranking.histogram_edges[1:-1], ours["score"], side="right")
    assert tally.histogram.tolist() == np.bincount(bins, minlength=tally.histogram.size).tolist()
