"""Each stage of the fast engine against its twin: its equation in docs/method.md, written out in plain NumPy.

The stages run once, on one patch, and each twin starts from what its stage was given.
"""

from dataclasses import replace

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
from bwdask.engines.fast.hits import SubBand
from bwdask.engines.fast.interpolation import locate_rows
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.patches import offsets_from
from bwdask.engines.fast.scan import Scanner
from bwdask.engines.fast.series import kept_band
from bwdask.engines.fast.workspace import Workspace
from bwdask.job import prepare
from bwdask.toplist.ranking import distinct
from bwdask.toplist.tally import Tally
from tests.helpers import PERIOD, SIGNAL, START, all_templates, small_search

LOWEST_FREQ = 100.012


def e(cycles):
    return np.exp(2j * np.pi * cycles)


def error(ours, twin):
    """The largest difference, over the twin's rms."""
    return np.abs(ours - twin).max() / np.sqrt(np.mean(np.abs(twin) ** 2))


def as_complex(array):
    """From an array whose last axis but one has the real and the imaginary part."""
    return array[..., 0, :] + 1j * array[..., 1, :]


def make_patch(dfreq, kappa, eta):
    """Four asini by three tasc. Each row has its own first frequency and number of bins."""
    asini, tasc = np.meshgrid(np.linspace(1.8, 1.81, 4), START + np.linspace(-30, 30, 3), indexing="ij")
    freq = LOWEST_FREQ + dfreq * np.arange(12) / 5
    return Sheet(PERIOD, kappa, eta, dfreq, asini.ravel(), tasc.ravel(), freq, np.arange(140, 152))


class Stages:
    """The output of every stage, for the first two segments of one patch."""

    def __init__(self, hours, patch):
        self.job = prepare(small_search(segments={"duration": hours * 3600}, injection=[SIGNAL | {"h0": 3e-25}]))
        self.band = self.job.band_data(0)
        self.epoch = self.job.dataset.epoch
        self.tsft = self.job.dataset.tsft
        self.first_segment = self.job.dataset.segments[0]
        self.patch = patch
        self.workspace = Workspace()
        setting = Setting.of(self.band, 1)
        frames = Frames(self.workspace, self.band, setting, ())
        self.search = search = PatchSearch(self.workspace, self.band, setting, patch, frames)
        self.layout = layout = search.layout
        self.anchor = search.anchor
        self.grid = search.grid

        self.series = [self.workspace.series.get(self.band, number) for number in range(2)]
        spectra = np.empty((2, 1, 2, 2, self.grid.count), np.float32)
        for series, out in zip(self.series, spectra, strict=True):
            anchor_spectra(self.workspace, self.band, series, self.anchor, 0.0, self.grid, (), out)
        # Shape (segments and polarisations, frequencies).
        self.spectra = as_complex(spectra).reshape(-1, self.grid.count)

        products = np.zeros((layout.n_folded // 8, layout.n_sidebands, 2, 8), np.float32)
        fold(spectra.reshape(-1, 2, self.grid.count), layout.spacing, products)
        # Shape (sidebands, frequencies).
        self.products = as_complex(products).swapaxes(0, 1).reshape(layout.n_sidebands, -1)

        # For each ring: its phases, its lags (s), and its table of shape (phases, lags).
        self.rings = []
        for ring, table in zip(search.rings, search.lag_transform.tables(products, layout.lead), strict=True):
            lags = layout.lag_step * np.add.outer(8 * ring.bundles, range(8)).ravel()
            self.rings.append((ring.phases, lags, as_complex(table).swapaxes(0, 1).reshape(ring.phases.size, -1)))

        self.cube = np.zeros(search.cube_index.shape, np.float32)
        search.fill_cube(products, layout.lead, LOWEST_FREQ, self.cube)
        node_starts = np.add.outer(search.cube_index.x_at, search.cube_index.y_at)
        # Shape (x, y, frequencies).
        self.nodes = self.cube.ravel()[np.add.outer(node_starts, np.arange(layout.sub_bands.n_freqs))]


SETUPS = {"fine, eccentric": (24, make_patch(1e-6, 0.009, -0.006)), "coarse, circular": (12, make_patch(2.5e-5, 0, 0))}


@pytest.fixture(scope="module", params=SETUPS)
def stages(request):
    """Between them: an odd and an even spacing of sidebands, and both ways to sum over the orbit's phases."""
    stages = Stages(*SETUPS[request.param])
    assert (stages.layout.spacing, stages.layout.is_symmetric) in ((3, False), (2, True))
    assert stages.layout.sub_bands.number == 1
    return stages


def sample_times(series):
    return series.start + series.step * np.arange(series.samples.size)


def test_series_is_equation_1(stages):
    tsft = stages.tsft
    bins = stages.band.read(stages.first_segment)
    whitened = whiten(stages.band, bins)
    largest_weight = max(weights.max() for _, weights in whitened)
    centre, half_width = kept_band(stages.band, stages.first_segment)
    f = centre + half_width * np.linspace(-0.98, 0.98, 21)
    # One value in each of LAL's sampling intervals.
    n = resampling_length(len(bins.searched))
    within_sft = np.arange(n) * tsft / n
    for ours, (data, weights) in zip(stages.series[0], whitened, strict=True):
        x = np.sqrt(weights / largest_weight)[:, None] * data @ e(np.outer(bins.searched, within_sft) / tsft)
        t = ours.states.start[:, None] + within_sft
        twin = e(-np.outer(f, t)) @ x.ravel() * tsft / n
        to_spectrum = e(ours.carrier * (sample_times(ours) - ours.start) - np.outer(f, sample_times(ours)))
        assert error(to_spectrum @ ours.samples * ours.step, twin) < 3e-3, "the faded tails are cut off"


def test_the_patterns_are_equation_2(stages):
    whitened = whiten(stages.band, stages.band.read(stages.first_segment))
    w = np.concatenate([weights for _, weights in whitened])
    w = w / w.max()
    ab = np.hstack([[series.states.a, series.states.b] for series in stages.series[0]])
    twin = 0.997 * np.sqrt(2) / stages.tsft * np.linalg.solve(np.linalg.cholesky(w * ab @ ab.T), ab)
    ours = np.vstack([series.patterns for series in stages.series[0]]).T
    assert error(ours, twin) < 1e-4, "the gain is given to three digits"


def test_anchor_is_equation_3(stages):
    chosen = slice(stages.layout.lead, stages.layout.n_folded, 9)
    f = stages.grid.first + np.arange(stages.grid.count)[chosen] / stages.grid.duration
    twin = 0
    for series in stages.series[0]:
        states = series.states
        t = sample_times(series)
        sft = np.searchsorted(states.start[1:], t, side="right")
        emitted, rate = stages.anchor.emission_time(states.arrival, stages.epoch)
        slope = (rate * states.rate)[sft]
        tau = emitted[sft] + slope * (t - states.start[sft] - stages.tsft / 2)
        x = series.samples * e(series.carrier * (t - series.start))
        twin += (series.patterns[sft].T * x * slope * series.step) @ e(-np.outer(tau, f))
    assert error(stages.spectra[:2, chosen], twin) < 1e-2, "interpolation is good to 0.5%"


@pytest.mark.parametrize("fdot", [0, 1e-9])
def test_a_distant_frame_gives_the_anchors_spectra(stages, fdot):
    band = replace(stages.band, search=stages.band.search.replace(space={"ref_time": START - 1e5}))
    detectors = ("H1", "L1")
    frames = Frames(stages.workspace, band, stages.layout.setting, detectors)
    frames.spectra_filler(replace(stages.anchor, asini=1.7, period=PERIOD + 30, kappa=0.01), fdot / 2, stages.grid)
    distant_frame = frames._frame
    fill = frames.spectra_filler(stages.anchor, fdot, stages.grid)
    assert frames._frame is distant_frame
    ours, twin = np.empty((2, 3, 2, 2, stages.grid.count), np.float32)
    fill(1, ours)
    anchor_spectra(stages.workspace, band, stages.series[1], stages.anchor, fdot, stages.grid, detectors, twin)
    assert np.sqrt(np.mean((ours - twin) ** 2) / np.mean(twin**2)) < 0.015


def test_fold_is_equation_5(stages):
    z = stages.spectra.astype(complex)
    count = stages.layout.n_folded
    separations = stages.layout.spacing * np.arange(stages.layout.n_sidebands)
    twin = [np.sum(z[:, apart : apart + count] * z[:, :count].conj(), axis=0) for apart in separations]
    assert error(stages.products, np.array(twin)) < 2e-6, "single precision"


def test_lags_is_equation_6(stages):
    layout = stages.layout
    assert len(stages.rings) > 2
    all_lags = np.concatenate([lags for _, lags, _ in stages.rings])
    assert np.sort(all_lags) == pytest.approx(layout.lag_step * np.arange(layout.n_lags))
    count = layout.sub_bands.n_samples
    j = np.arange(count)
    window = np.sin(np.pi / 2 * np.minimum(1, np.minimum(j + 1, count - j) / (layout.taper * layout.duration))) ** 2
    ours = []
    twins = []
    for theta, lags, table in stages.rings:
        n_harmonics = min(layout.n_sidebands, theta.size // 2)
        twin = 0
        for d in range(1 - n_harmonics, n_harmonics):
            lower = layout.lead - abs(d) * layout.spacing // 2 + j
            q = stages.products[d, lower] if d >= 0 else stages.products[-d, lower].conj()
            f = (lower + abs(d) * layout.spacing / 2 - layout.lead) / layout.duration
            twin += np.outer(e(d * theta), window * q @ e(np.outer(f, lags)))
        ours.append(table.ravel())
        twins.append(twin.ravel() / count / theta.size)
    assert error(np.concatenate(ours), np.concatenate(twins)) < 1e-5, "single precision"


def node_orbit(stages, i, j):
    steps = np.array([i, j]) - (np.array(stages.layout.n_nodes) - 1) / 2
    x, y = steps * stages.layout.node_step / stages.search.wavenumber
    anchor = stages.anchor
    position = anchor.asini + x + 1j * y
    return replace(anchor, asini=abs(position), tasc=anchor.tasc + np.angle(position) / anchor.omega)


def test_nodes_and_transform_are_equations_7_and_8(stages):
    layout = stages.layout
    n_x, n_y = layout.n_nodes
    for i, j in [(0, 0), (n_x - 1, 1), (n_x // 2, n_y // 2), (2, n_y - 1), (n_x - 2, n_y - 3)]:
        by_lag = np.zeros(layout.sub_bands.n_freqs, complex)
        for theta, lags, table in stages.rings:
            ends = PERIOD * theta[:, None] + np.multiply.outer([0.5, -0.5], lags)[:, None]
            arrival = ends + stages.anchor.delay_at_emission(ends, stages.epoch)
            late, early = node_orbit(stages, i, j).emission_time(arrival, stages.epoch)[0] - ends
            lag_numbers = np.round(lags / layout.lag_step).astype(int)
            by_lag[lag_numbers] = np.sum(table * e(-LOWEST_FREQ * (late - early)), axis=0)
        twin = 2 * np.fft.fft(by_lag).real - by_lag[0].real
        assert error(stages.nodes[i, j], twin) < 4e-3, "the delays are taken as linear in x and y"


def taps(position, count, covariance, n_nodes=np.inf):
    """The nodes about a position, and their weights."""
    nodes = int(np.clip(np.floor(position) + 1 - count // 2, 0, n_nodes - count)) + np.arange(count)
    among_nodes = covariance(nodes[:, None] - nodes) + 1e-7 * np.eye(count)
    peak = covariance(nodes - position)
    constraints = np.array([np.ones(count), peak])
    system = np.block([[among_nodes, constraints.T], [constraints, np.zeros((2, 2))]])
    return nodes, np.linalg.solve(system, [*peak, 1, 1])[:count]


def test_scan_is_equation_9(stages):
    layout = stages.layout
    patch = stages.patch
    offsets = stages.search.wavenumber * offsets_from(stages.anchor, patch.asini, patch.tasc)
    origin = LOWEST_FREQ - layout.margin / layout.duration

    def in_orbit(steps):
        return j0(steps * np.pi / 2.6) ** 2

    def in_frequency(steps):
        return np.sinc(steps * round(layout.node_dfreq * layout.setting.span, 2)) ** 2

    twin = []
    for row, (x, y) in enumerate(offsets.T / layout.node_step + (np.array(layout.n_nodes) - 1) / 2):
        i, u = taps(x, 8, in_orbit, layout.n_nodes[0])
        j, v = taps(y, 8, in_orbit, layout.n_nodes[1])
        line = np.einsum("i,j,ijk", u, v, stages.nodes[np.ix_(i, j)])
        for freq in patch.freq[row] + patch.dfreq * np.arange(patch.n_bins[row]):
            k, w = taps((freq - origin) / layout.node_dfreq, 16, in_frequency)
            twin.append(w @ line[k])

    tally = Tally(stages.job.statistic, patch.n_templates)
    rows = locate_rows(layout, stages.search.cube_index, patch, *offsets)
    scanner = Scanner(tally, patch, rows, layout.node_dfreq, np.inf)
    scanner.scan(stages.cube[None], SubBand(origin, layout.node_dfreq, patch.band[0] - 1e-7, patch.band[1] + 1e-7))
    scanner.finish()
    ours = distinct(tally.toplist)
    templates = all_templates([patch])
    order = np.argsort(templates)
    np.testing.assert_array_equal(templates_of(ours), templates[order])
    assert error(ours["score"], np.array(twin)[order]) < 3e-3, "the weights come from a table"
    bins = np.searchsorted(tally.ranking.histogram_edges[1:-1], ours["score"], side="right")
    assert tally.histogram.tolist() == np.bincount(bins, minlength=tally.histogram.size).tolist()
