import lal
import lalpulsar
import numpy as np
import pytest

from bwdask.bank.lattice import mismatch_samples, thickness
from bwdask.bank.metric import cover, envelope, segment_metrics
from bwdask.data.loading import load_dataset
from bwdask.data.solar_system import ephemeris
from bwdask.engines.lal_fstat import doppler_parameters
from bwdask.job import coverage_of
from bwdask.physics.orbit import Orbit
from tests.helpers import DAY, DEC, PERIOD, RA, START, simulated, small_search


def relative_difference(metric, reference):
    return np.abs(metric - reference) / np.sqrt(np.outer(np.diag(reference), np.diag(reference)))


def test_long_segments_give_the_papers_closed_form():
    n_segments = 12
    length = 10 * DAY
    coverage = cover((START + k * length + np.arange(120, length, 240) for k in range(n_segments)), 240, PERIOD)
    ours = segment_metrics(coverage, Orbit(1, PERIOD, START)).mean(axis=0)[1:, 1:]
    # The paper's elements over (2 pi f)^2, for v_p, kappa_p, eta_p, a_p and d_asc; then g_ff.
    paper = np.diag([(n_segments * length) ** 2 / 24, 1 / 8, 1 / 8, 1 / 2, 1 / 2, np.pi**2 * length**2 / 3])
    assert relative_difference(ours, paper).max() < 0.02


@pytest.mark.parametrize("period", [PERIOD, 9.84 * DAY], ids=["Sco X-1", "Cyg X-2"])
def test_agrees_with_lalpulsar(period):
    freq = 100.0
    data = load_dataset(small_search(data={"simulate": simulated(4, detectors=["H1"])}))
    coverage = coverage_of(data, period)
    orbit = Orbit(2.0, period, coverage.pivot)
    settings = lalpulsar.DopplerMetricParams()
    names = ("F1DOT", "VP", "KAPPAP", "ETAP", "ASINI", "DASC", "FREQ")
    settings.coordSys.dim = 7
    settings.coordSys.coordIDs[:7] = [getattr(lalpulsar, f"DOPPLERCOORD_{name}") for name in names]
    settings.detMotionType = lalpulsar.DETMOTION_SPIN | lalpulsar.DETMOTION_ORBIT
    settings.projectCoord = -1
    lalpulsar.ParseMultiLALDetector(settings.multiIFO, lal.CreateStringVector("H1"))
    settings.multiNoiseFloor.length = 1
    settings.multiNoiseFloor.sqrtSn[0] = 1.0
    lal.SegListInitSimpleSegments(settings.segmentList, lal.LIGOTimeGPS(START), 4, DAY)
    # LAL's metric takes the orbit's phase at the detector's time, where ours takes it at the barycentre's.
    on_earth = Orbit(2.0, period, START + 2 * DAY)
    settings.signalParams.Doppler = doppler_parameters(RA, DEC, freq, on_earth, on_earth.tasc)
    result = lalpulsar.ComputeDopplerPhaseMetric(settings, ephemeris())
    # d_asc grows with tasc, so against the orbital phase.
    scales = np.array([0, 1, 1, 1, 1, -1, 0]) * 2 * np.pi * freq + [1, 0, 0, 0, 0, 0, 1]
    ours = segment_metrics(coverage, orbit, on_earth.tasc).mean(axis=0) * np.outer(scales, scales)
    assert relative_difference(ours, np.array(result.g_ij.data)).max() < 0.003


def test_the_envelope_bounds_every_metric():
    metrics = [root @ root.T for root in np.random.default_rng(0).normal(size=(6, 4, 4))]
    bound = envelope(metrics)
    assert all(np.linalg.eigvalsh(bound - metric).min() > -1e-9 for metric in metrics)


def test_lattices_have_their_published_thickness_and_mean_distance():
    # Conway and Sloane: normalised thicknesses, and the second moments 0.078543 and 0.077559 of A3* and A4*.
    assert [thickness("Ans", n) for n in (1, 2, 3, 4, 5)] == pytest.approx(
        [0.5, 0.3849, 0.3494, 0.3578, 0.4035], abs=1e-4
    )
    assert thickness("Zn", 4) == pytest.approx(1)
    for n, moment in ((3, 0.078543), (4, 0.077559)):
        samples = mismatch_samples("Ans", n)
        assert samples.mean() == pytest.approx(n * moment * thickness("Ans", n) ** (-2 / n), rel=0.02)
        assert samples.max() <= 1
