"""The workflows that start from open data, and the simulation that stands in for it."""

import importlib
import pkgutil
import subprocess
import sys

import lalpulsar
import numpy as np
import pytest

import bwdask
import workflows
from bwdask.strain.transform import Recipe, transform
from tests.helpers import ROOT, SHARED, START, lal_orbit, make_fake_data, needs_shared
from workflows.hardware_injections import PSI, PULSARS
from workflows.simulation.simulated_strain import SimulatedRun, signal_from_par


def workflow(name, folder, *options):
    arguments = [sys.executable, "-m", f"workflows.{name}", "--quick", "--workers", "1", "--output", folder, *options]
    done = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_every_study_imports():
    """Some studies are too long for any test to run, and they use internal names, which may change."""
    names = [module.name for module in pkgutil.walk_packages(workflows.__path__, "workflows.")]
    assert "workflows.validation.wandering.budgets" in names
    # The demo is a plain script, which would run.
    names.remove("workflows.demo")
    for name in names:
        importlib.import_module(name)


@pytest.mark.slow
def test_sco_x1_from_open_data_to_the_report(tmp_path):
    workflow("scox1", tmp_path, "--freq", "100", "100.02", "--core-hours", "0.01", "--bands", "0.01", "--every", "9")
    candidates = bwdask.open_results(tmp_path / "results", "candidates")
    assert "glitch" in (tmp_path / "sfts" / "record.csv").read_text() and (tmp_path / "paper" / "limits.pdf").exists()
    assert len(list(tmp_path.glob("searches/*.toml"))) == 2 and np.sum(candidates.veto == "") == 1
    assert candidates.freq[candidates.veto == ""][0].item() == pytest.approx(100.01, abs=1e-4)


@pytest.mark.slow
def test_the_blind_challenge(tmp_path):
    printed = workflow("challenge", tmp_path)
    assert "| bwdask | 2 of 2 |" in printed and "0 other survivor(s)" in printed


@pytest.mark.slow
def test_a_hardware_injection_is_recovered(tmp_path):
    assert "\nRecovered" in workflow("hardware_injections", tmp_path)


@pytest.mark.parametrize("number", PULSARS)
def test_the_searched_orbit_is_the_one_that_lal_reads_in_the_par_file(tmp_path, number):
    """Makefakedata's signal for the search's parameters has the phase of the par file's, in O3 and years later."""
    pulsar = PULSARS[number]
    truth = pulsar.truth
    target = pulsar.search(tmp_path).target
    source = {"Alpha": target.ra, "Delta": target.dec, "Freq": truth["freq"], "refTime": START} | lal_orbit(truth)
    source |= {"h0": pulsar.h0, "cosi": pulsar.cosi, "psi": PSI}
    low = int(truth["freq"]) - 1
    overlaps = []
    for time in (START, START + 21000, START + 150_000_000):
        options = {"IFOs": "H1", "Tsft": 60, "fmin": low, "Band": 3, "startTime": time, "duration": 60}
        injection = "{" + ";".join(f"{key}={value}" for key, value in source.items()) + "}"
        (path,) = make_fake_data(tmp_path / str(time), noise=0, injectionSources=injection, **options)
        theirs = lalpulsar.LoadSFTs(lalpulsar.SFTdataFind(str(path), None), -1, -1)
        expected = theirs.data[0].data.data.astype(complex)
        strain = signal_from_par(pulsar.par, "H1", time, 60, 2048).ravel()
        bins = transform(strain, 2048, Recipe(60, 60 * low, 180, 0.0)).bins
        overlaps.append(np.vdot(expected, bins) / np.vdot(expected, expected))
    # The initial phase is not searched. An error of 1 s in tasc would turn these by 0.25 rad or more.
    np.testing.assert_allclose(overlaps, overlaps[0] / abs(overlaps[0]), atol=0.03)


@needs_shared
@pytest.mark.parametrize("path", sorted(SHARED.glob("par/O?-PULSAR1[67].par")), ids=lambda path: path.stem)
def test_the_pulsars_are_those_of_the_published_par_files(path):
    theirs = signal_from_par(path.read_text(), "L1", START, 8, 2048)
    ours = signal_from_par(PULSARS[int(path.stem[-2:])].par, "L1", START, 8, 2048)
    assert np.linalg.norm(ours) == pytest.approx(np.linalg.norm(theirs), rel=1e-3, abs=0)
    np.testing.assert_allclose(ours, theirs, atol=1e-3 * theirs.max())


def test_simulated_noise_has_its_curve():
    run = SimulatedRun({"H1": np.array([[0, 2**31]])}, {"H1": ([10, 20, 100], [1e-20, 1e-23, 3e-23])}, 256)
    bins = transform(run.strain("H1", START, 480).ravel(), 256, Recipe.of(30, 100, 480)).bins
    whitened = bins / np.sqrt(240) / np.interp(30 + np.arange(bins.size) / 480, *run.curves["H1"])
    assert np.mean(np.abs(whitened) ** 2) == pytest.approx(1, abs=0.02)
