import re

import lalpulsar
import numpy as np
import pytest

import bwdask
from bwdask.job import prepare
from tests.ephemeris.pars import ORBITS, PAR, SKY, SPIN
from tests.helpers import (
    DAY,
    SHARED,
    SIGNAL,
    file_search,
    lal_program,
    make_fake_data,
    needs_shared,
    small_search,
    tally_of,
)

PUBLIC = [pytest.param(f"O{run}-PULSAR{number}.par", marks=needs_shared) for run in (3, 4) for number in (16, 17)]


def as_lal_reads(path):
    """Makefakedata's source, with no code of ours between it and the par file."""
    par = lalpulsar.ReadTEMPOParFile(str(path))

    def value(*names):
        given = [name for name in names if lalpulsar.PulsarCheckParam(par, name)]
        return lalpulsar.PulsarGetREAL8Param(par, given[0]) if given else 0.0

    freq, fdot = 2 * lalpulsar.PulsarGetREAL8VectorParam(par, "F").data[:2]
    argp = value("OM") or np.arctan2(value("EPS1"), value("EPS2"))
    source = {"Alpha": value("RAJ", "RA"), "Delta": value("DECJ", "DEC"), "Freq": freq, "f1dot": fdot}
    source |= {"refTime": f"{value('PEPOCH'):.6f}", "orbitArgp": argp}
    source |= {"h0": value("H0") or 1e-24, "cosi": value("COSIOTA") or np.cos(value("IOTA")), "psi": value("PSI")}
    source |= {"orbitasini": value("A1"), "orbitPeriod": value("PB")}
    source["orbitEcc"] = value("ECC") or np.hypot(value("EPS1"), value("EPS2"))
    source["orbitTp"] = f"{value('T0') or value('TASC') + argp / (2 * np.pi) * value('PB'):.6f}"
    return source


@pytest.mark.parametrize("kind", ["ELL1", "DD", *PUBLIC])
def test_lals_signal_is_recovered_through_its_par_file(tmp_path, call, kind):
    par = SHARED / "par" / kind
    if kind in ORBITS:
        (par := tmp_path / "star.par").write_text(f"{SKY}{SPIN}UNITS TDB\n{ORBITS[kind]}")
    source = as_lal_reads(par)
    injection = "{" + ";".join(f"{key}={value}" for key, value in source.items()) + "}"
    noise, fmin = 10 * source["h0"], int(source["Freq"]) - 1
    make_fake_data(tmp_path / "sfts", days=2, noise=noise, fmin=fmin, Band=3, injectionSources=injection)
    status, _, said = call("init", "sfts", "--par", par)
    assert status == 0 and "Warning" not in said
    job = prepare(bwdask.Search.from_file("search.toml"))
    best = job.statistic.stored_columns(tally_of(job).toplist[0])
    assert best["freq"] == pytest.approx(source["Freq"], abs=1e-5)
    known = {name: source[name] for name in ("Alpha", "Delta", "Freq", "h0", "cosi", "psi")}
    predicted = lal_program("lalpulsar_PredictFstat", DataFiles="sfts/*.sft", assumeSqrtSX=noise, **known)
    # The bank may lose 10%, and so may SFTs near the longest allowed, with the noise.
    assert best["sum2F"] > 0.8 * float(predicted.split()[-1]) > 300


def test_init_says_what_it_cannot_do(tmp_path, call):
    make_fake_data(tmp_path / "sfts", duration=DAY // 4)
    for change, status, message in (
        (("UNITS TDB", "GLEP_1 58000"), 0, "GLEP_1"),
        (("F0 50.0", "F0 70.0"), 2, "the wave is at 140.012 Hz"),
        (("A1 1.803", "A1 30"), 2, "too long for this orbit"),
        (("EPS1 2e-4", "EPS1 0.6"), 2, "beyond what bwdask can search"),
    ):
        (tmp_path / "star.par").write_text(PAR.replace(*change))
        found = call("init", "sfts", "--par", "star.par", "-o", f"{status}.toml")
        assert found[0] == status and message in found[2]
    text = (tmp_path / "0.toml").read_text()
    assert "GLEP_1" in text and "no UNITS" in text and not (tmp_path / "2.toml").exists()


@pytest.mark.parametrize(("band", "assume"), [(0.54, None), (0.2, 1e-23)])
def test_init_takes_any_band_that_a_run_does(tmp_path, call, band, assume):
    make_fake_data(tmp_path / "sfts", duration=DAY // 2, fmin=100.02 - band / 2, Band=band)
    prepare(file_search("sfts", assume=assume))
    small_search().to_file("like.toml")
    assert call("init", "sfts", "-o", "blank.toml")[0] == call("init", "sfts", "--like", "like.toml")[0] == 0
    search = prepare(bwdask.Search.from_file("search.toml")).search
    assert search.space.freq.low <= 100.01 and search.space.freq.high >= 100.015
    level = search.data.assume_sqrt_sn
    assert level == pytest.approx(dict.fromkeys(("H1", "L1"), assume), rel=0.1, abs=0) if assume else level is None


def test_init_assumes_a_level_for_sfts_with_no_noise(tmp_path, call):
    make_fake_data(tmp_path / "sfts", SIGNAL, duration=DAY // 4, noise=0)
    assert "no noise" in call("init", "sfts")[2]
    assert "\nassume_sqrt_sn = 1e-23" in (tmp_path / "search.toml").read_text()


def test_init_keeps_clear_of_gaps_in_frequency(tmp_path, call):
    for fmin, band in ((90, 0.1), (99.4, 1.2), (103, 1.2)):
        for file in make_fake_data(tmp_path / "made", duration=DAY // 4, fmin=fmin, Band=band):
            file.rename(tmp_path / f"{fmin}-{file.name}")
    small_search().to_file("like.toml")
    for spin in (51, 51.8):
        (tmp_path / f"{spin}.par").write_text(PAR.replace("F0 50.00615", f"F0 {spin}"))
    for number, (options, low, high) in enumerate(
        [([], 99.4, 100.6), (["--like", "like.toml"], 99.4, 100.6), (["--par", "51.8.par"], 103, 104.2)]
    ):
        status, _, said = call("init", "*.sft", "-o", f"{number}.toml", *options)
        assert status == 0 and "gaps in frequency" in said and "99.4000 to 100.5958 Hz and 103.0000" in said
        allowed = re.search(r"allow about (\S+) to (\S+)", (tmp_path / f"{number}.toml").read_text())
        assert low < float(allowed[1]) < float(allowed[2]) < high
        if options:
            prepare(bwdask.Search.from_file(f"{number}.toml"))
    status, _, said = call("init", "*.sft", "--par", "51.par")
    assert status == 2 and "100.5958 Hz and 103.0000" in said and "the wave is at 102.000 Hz" in said


def test_init_warns_of_a_level_that_no_detector_has(tmp_path, call):
    make_fake_data(tmp_path / "sfts", duration=DAY // 4, noise=1e-3)
    assert "Warning: The H1 SFTs: " in call("init", "sfts")[2]
