"""Each stage of the fast engine against its equation in docs/method.md, written out in plain NumPy.

The stages run once, on one patch, and each twin starts from what its stage was given.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import j0

from bwdask.bank.sheet import Sheet
from bwdask.data.band import resampling_length
from bwdask.data.noise import whiten
from bwdask.engines.fast.anchor import SpectrumGrid, anchor_spectra
from bwdask.engines.fast.fold import fold
from bwdask.engines.fast.interpolation import fill_plane, fill_row, place_rows
from bwdask.engines.fast.lags import LagTransform
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.nodes import delay_model, node_values
from bwdask.engines.fast.patches import lay_out
from bwdask.engines.fast.scan import Scanner
from bwdask.engines.fast.series import kept_band, segment_series
from bwdask.job import prepare
from bwdask.physics.orbit import Orbit
from bwdask.toplist.ranking import SUM2F
from bwdask.toplist.tally import Tally
from tests.helpers import PERIOD, SIGNAL, START, all_templates, small_search

ANCHOR = Orbit(1.805, PERIOD, START, 0.003, -0.002)


def turn(cycles):
    return np.exp(2j * np.pi * cycles)


def error(ours, twin):
    """The largest difference, over the twin's rms."""
    return np.abs(ours - twin).max() / np.sqrt(np.mean(np.abs(twin) ** 2))


def run_stages(hours, dfreq):
    job = prepare(small_search(segments={"duration": hours * 3600}, injection=[SIGNAL | {"h0": 3e-25}]))
    band, segments = job.band_data(0), job.dataset.segments[:2]
    asini, tasc = (grid.ravel() for grid in np.meshgrid(np.linspace(1.8, 1.81, 4), START + np.linspace(-30, 30, 3)))
    freq, order = 100.012 + dfreq * np.arange(12) / 5, np.argsort(asini)
    patch = Sheet(PERIOD, ANCHOR.kappa, ANCHOR.eta, dfreq, asini[order], tasc[order], freq, np.arange(140, 152))
    layout, wavenumber, epoch = lay_out(Setting.of(band, 1), patch)[0], 2 * np.pi * band.high, job.dataset.epoch
    # The block's first frequency lies between two samples of the spectra, as it does in all but a patch's first.
    start, lowest = layout.sidebands * layout.spacing // 2 + 0.3, freq[0] - layout.margin * layout.node_dfreq
    grid = SpectrumGrid(
        lowest - start / layout.duration, layout.spectrum_count, layout.duration, layout.spectrum_length
    )

    series = [segment_series(band, segment) for segment in segments]
    spectra = np.empty((len(series), 1, 2, 2, grid.count), np.float32)
    for one, out in zip(series, spectra, strict=True):
        anchor_spectra(one, ANCHOR, grid, job.dataset.tsft, epoch, (), out)
    products = np.zeros((layout.folded // 8, layout.sidebands, 2, 8), np.float32)
    fold(spectra.reshape(-1, 2, grid.count), layout.spacing, products)
    by_lag, model = LagTransform(layout)(products, start), delay_model(layout, ANCHOR, wavenumber, epoch)
    lag_step = 1 / (layout.blocks[2] * layout.node_dfreq)
    cube = np.zeros((2 * model.x.size, len(model.y), layout.blocks[2] + 16), np.float32)
    node_values(by_lag, model, freq[0], lag_step / PERIOD, cube)
    # From here on, as complex numbers: (segments and polarisations, frequencies) and (sidebands, frequencies).
    spectra = spectra[..., 0, :].reshape(-1, grid.count) + 1j * spectra[..., 1, :].reshape(-1, grid.count)
    products = (products[:, :, 0] + 1j * products[:, :, 1]).transpose(1, 0, 2).reshape(layout.sidebands, -1)
    return SimpleNamespace(**locals())


@pytest.fixture(scope="module", params=[(24, 1e-6), (12, 2.5e-5)], ids=["fine", "coarse"])
def s(request):
    """Between them, an odd and an even spacing of sidebands, and templates finer and coarser than the nodes."""
    stages = run_stages(*request.param)
    assert (stages.layout.spacing, stages.layout.ratio) in ((3, (4, 1)), (2, (1, 3))) and stages.layout.blocks[0] == 1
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
        t = ours.track.start[:, None] + within
        twin = turn(-np.outer(f, t)) @ x.ravel() * tsft / n
        spectrum = turn(ours.carrier * (sample_times(ours) - ours.start) - np.outer(f, sample_times(ours)))
        assert error(spectrum @ ours.samples * ours.step, twin) < 3e-3, "the faded tails are cut off"


def test_the_patterns_are_equation_2(s):
    weights = [w for _, w in whiten(s.band, s.band.read(s.segments[0]))]
    w = np.concatenate(weights) / np.concatenate(weights).max()
    ab = np.hstack([[one.track.a, one.track.b] for one in s.series[0]])
    twin = 0.997 * np.sqrt(2) / s.job.dataset.tsft * np.linalg.solve(np.linalg.cholesky(w * ab @ ab.T), ab)
    assert error(np.vstack([one.patterns for one in s.series[0]]).T, twin) < 1e-4, "the gain is given to three digits"


def test_anchor_is_equation_3(s):
    chosen, twin = slice(s.layout.sidebands * s.layout.spacing // 2, s.layout.folded, 9), 0
    f = s.grid.first + np.arange(s.grid.count)[chosen] / s.grid.duration
    for one in s.series[0]:
        t, track = sample_times(one), one.track
        sft = np.searchsorted(track.start[1:], t, side="right")
        emitted, rate = ANCHOR.emission_time(track.arrival, s.epoch)
        slope = (rate * track.rate)[sft]
        tau = emitted[sft] + slope * (t - track.start[sft] - s.job.dataset.tsft / 2)
        x = one.samples * turn(one.carrier * (t - one.start))
        twin += (one.patterns[sft].T * x * slope * one.step) @ turn(-np.outer(tau, f))
    assert error(s.spectra[:2, chosen], twin) < 1e-2, "interpolation is good to 0.5%"


def test_fold_is_equation_5(s):
    z, count = s.spectra.astype(complex), s.layout.folded
    shifts = s.layout.spacing * np.arange(s.layout.sidebands)
    twin = [np.sum(z[:, shift : shift + count] * z[:, :count].conj(), axis=0) for shift in shifts]
    assert error(s.products, np.array(twin)) < 2e-6, "single precision"


def test_lags_is_equation_6(s):
    layout, twin = s.layout, 0
    count, theta = int(layout.duration / s.lag_step) - 1, np.arange(layout.phases) / layout.phases
    j, lags = np.arange(count), s.lag_step * np.arange(layout.lags)
    fade = np.sin(np.pi / 2 * np.minimum(1, np.minimum(j + 1, count - j) / (layout.taper * layout.duration))) ** 2
    for d in range(1 - layout.sidebands, layout.sidebands):
        lower = int(np.ceil(s.start)) - abs(d) * layout.spacing // 2 + j
        q, f = s.products[abs(d), lower], (lower + abs(d) * layout.spacing / 2 - s.start) / layout.duration
        twin += np.outer(turn(d * theta), fade * (q if d >= 0 else q.conj()) @ turn(np.outer(f, lags)))
    assert error(s.by_lag, twin * s.lag_step / layout.duration / layout.phases) < 5e-6, "single precision"


def node_orbits(s, i, j):
    """The anchor moved to a node's asini, and to its tasc."""
    x, y = (np.array([i, j]) - (np.array(s.layout.nodes) - 1) / 2) * s.layout.node_step / s.wavenumber
    return replace(ANCHOR, asini=ANCHOR.asini + x), replace(ANCHOR, tasc=START + y / ANCHOR.asini / ANCHOR.omega)


def test_nodes_and_transform_are_equations_7_and_8(s):
    (n_x, n_y), length = s.layout.nodes, s.layout.blocks[2]
    middles = PERIOD * np.arange(s.layout.phases)[:, None] / s.layout.phases
    ends = middles + np.multiply.outer([0.5, -0.5], s.lag_step * np.arange(s.layout.lags))[:, None]
    arrival = ends + ANCHOR.delay_at_emission(ends, s.epoch)
    for i, j in [(0, 0), (n_x - 1, 1), (n_x // 2, n_y // 2), (2, n_y - 1), (n_x - 2, n_y - 3)]:
        late, early = sum(orbit.emission_time(arrival, s.epoch)[0] - ends for orbit in node_orbits(s, i, j))
        by_lag = np.sum(s.by_lag * turn(-s.freq[0] * (late - early)), axis=0)
        twin = 2 * np.fft.fft(by_lag, length).real - by_lag[0].real
        assert error(s.cube[i, j, :length], twin) < 5e-4, "the delays come from a table"


def taps(position, covariance):
    """The eight nodes about a position, and their weights."""
    nodes = np.floor(position).astype(int) + np.arange(-3, 5)
    system = np.block([[covariance(nodes[:, None] - nodes) + 1e-7 * np.eye(8), np.ones((8, 1))], [np.ones(8), 0]])
    return nodes, np.linalg.solve(system, [*covariance(nodes - position), 1])[:8]


def test_scan_is_equation_9(s):
    layout, patch, twin = s.layout, s.patch, []
    x, y = s.wavenumber * (patch.asini - ANCHOR.asini), s.wavenumber * patch.asini * ANCHOR.omega * (patch.tasc - START)
    resolutions = round(layout.node_dfreq * layout.setting.span, 2)
    for row in range(len(patch)):
        places = np.array([x[row], y[row]]) / layout.node_step + (np.array(layout.nodes) - 1) / 2
        (i, u), (j, v) = (taps(place, lambda steps: j0(steps * np.pi / 2.8) ** 2) for place in places)
        line = np.einsum("i,j,ijk", u, v, s.cube[np.ix_(i, j)])
        for freq in patch.freq[row] + patch.dfreq * np.arange(patch.n_bins[row]):
            k, w = taps((freq - s.lowest) / layout.node_dfreq, lambda steps: np.sinc(steps * resolutions) ** 2)
            twin.append(w @ line[k])

    rows, count, ours = place_rows(layout, patch, x, y), 16 * (layout.blocks[1] // 16), []
    plane, line = np.empty((s.cube.shape[1], count + 16), np.float32), np.empty(count + 16, np.float32)
    for row in range(len(patch)):
        values = np.empty((rows.up, count), np.float32)
        fill_plane(s.cube, rows, row, layout.margin, count, plane)
        fill_row(plane, rows, row, count, line, values.ravel())
        ours.extend(values.T.ravel()[rows.first[row] + rows.down * np.arange(patch.n_bins[row])])
    assert error(np.array(ours), np.array(twin)) < 2e-3, "the weights come from a table"

    tally = Tally(s.job.ranking, 1)
    (scanner := Scanner(tally)).scan(s.cube[None], patch, rows, range(count), layout.margin)
    scanner.flush()
    assert tally.toplist[0, : SUM2F + 1].tolist() == [*all_templates([patch])[np.argmax(ours)], max(ours)]
    bins = np.searchsorted(tally.ranking.histogram_edges[1:-1], ours, side="right")
    assert tally.histogram.tolist() == np.bincount(bins, minlength=tally.histogram.size).tolist()
