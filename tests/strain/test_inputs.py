"""Which strain becomes SFTs, from which files, and what is refused."""

import os
import shutil

import h5py
import numpy as np
import pytest
from gwpy.timeseries import StateVector, TimeSeries, TimeSeriesDict

from bwdask import InputError
from bwdask.formats.quality import bit_names_in_unit
from tests.strain.files import T0, contents, gwf, hdf5, load, noise, starts, tone, write_cache
from workflows.simulation.simulated_strain import FLAGS

OPEN = "H1:GWOSC-4KHZ_R1_STRAIN"


def test_the_same_strain_gives_the_same_sfts_however_it_is_filed(tmp_path, make):
    strain = noise(100).astype(np.float32).astype(float)
    place = tmp_path / "my strain [1]"
    whole = contents(make(hdf5(tmp_path, T0, strain)))
    frames = [gwf(place, T0 + first, strain[first:last]) for first, last in ((0, 10), (10, 11), (11, 100))]
    mixed = [hdf5(tmp_path / "mixed", T0, strain[:70]), gwf(tmp_path / "mixed", T0 + 30, strain[30:].astype("f4"))]
    shutil.copytree(tmp_path / "mixed", tmp_path / "copy")
    (place / "list.txt").write_text("\r\n".join(frame.name for frame in frames), "utf-16")
    quoted = tmp_path / "quoted.cache"
    quoted.write_text("".join(f"H H1_TEST - - {frame.as_uri()}\n" for frame in frames))
    forms = [place, write_cache(tmp_path / "c.lcf", frames), quoted, place / "list.txt", f"{tmp_path}/my*/*.gwf"]
    for number, form in enumerate([*forms, [*mixed, tmp_path / "copy", mixed[0]]]):
        assert contents(make(form, f"out {number}")) == whole


@pytest.mark.parametrize("kind", ["O3", "O4", "reordered", "frame", "O4 frame"])
def test_flags_are_taken_by_name(tmp_path, make, kind):
    flags = {"O4": [*FLAGS, "STOCH_CAT1", "CW_CAT1"], "reordered": FLAGS[::-1]}.get(kind.removesuffix(" frame"), FLAGS)
    mask = np.full(100, 2 ** len(flags) - 1, np.int32)
    for flag, second in (("DATA", 3), ("CBC_CAT1", 40), ("CW_CAT1", 58), ("CBC_CAT2", 10), ("BURST_CAT1", 10)):
        mask[second] -= 2 ** flags.index(flag) if flag in flags else 0
    if "frame" in kind:
        masks = [(OPEN.replace("STRAIN", name), (mask * on)[:, None]) for name, on in (("DQMASK", 1), ("INJMASK", 0))]
        path = gwf(tmp_path, T0, noise(100), OPEN, masks)
    else:
        path = hdf5(tmp_path, T0, noise(100), mask=mask, flags=flags)
    assert starts(make(path)) == ([4, 20, 36, 59, 75] if "O4" in kind else [4, 20, 41, 57, 73])


def test_a_frames_flags_are_named_by_its_unit():
    assert bit_names_in_unit("0:DATA 2:CW_CAT1 ") == ["DATA", "", "CW_CAT1"]


@pytest.mark.parametrize("kind", ["frame", "hdf5"])
def test_a_mask_with_no_names_has_gwoscs_bits_for_its_run(tmp_path, make, capsys, kind):
    def write(start, mask):
        if kind == "frame":
            return gwf(tmp_path, start, noise(32), OPEN, [(OPEN.replace("STRAIN", "DQMASK"), np.int32(mask)[:, None])])
        path = hdf5(tmp_path, start, noise(32), mask=mask)
        with h5py.File(path, "a") as file:
            del file["quality/simple/DQShortnames"], file["meta"]
        return path

    assert starts(make(write(T0, np.repeat([125, 127], 16)))) == [16]
    assert "no names for its bits" in capsys.readouterr().err
    # In O4, a mask whose ninth bit is never set fails CW_CAT1 throughout.
    for value in (127, 255):
        with pytest.raises(InputError, match="good H1 strain is 0 s"):
            make(write(1370000000, np.full(32, value)), "O4")
        assert "32 s fail CW_CAT1" in capsys.readouterr().err
    with pytest.raises(InputError, match="more bits than GWOSC's"):
        make(write(T0, np.full(32, 2**17 - 1)), "S6")


def save_as_pycbc(path, strain, dataset="data", start=T0):
    """As pycbc.types.TimeSeries.save does."""
    with h5py.File(path, "a") as file:
        saved = file.create_dataset(dataset, data=strain.ravel(), compression="gzip", shuffle=True)
        saved.attrs.update(start_time=float(start), delta_t=1 / strain.shape[1])
    return path


def test_strain_saved_by_gwpy_or_pycbc(tmp_path, make, capsys):
    strain = noise(33)
    expected = contents(make(hdf5(tmp_path, T0, strain)))

    def by_gwpy(file_name, name, **options):
        TimeSeries(strain.ravel(), t0=T0, sample_rate=256, name=name).write(str(tmp_path / file_name), **options)
        return tmp_path / file_name

    early = np.concatenate([noise(1, seed=1), strain]).ravel()[192:-64].reshape(-1, 256)
    pair = TimeSeriesDict({name: TimeSeries(strain.ravel(), t0=T0, sample_rate=256) for name in ("H1", "L1")})
    pair.write(str(tmp_path / "pair.h5"))
    save_as_pycbc(tmp_path / "two.hdf", noise(33, seed=1), "whitened")
    forms = [
        (by_gwpy("a.hdf5", "H1:Strain"), {}),
        (by_gwpy("b.hdf5", "H1:Strain", path="my/data"), {}),
        (by_gwpy("h1_strain_v1.hdf5", "Strain"), {}),
        (by_gwpy(f"H-H1_LOSC_4_V1-{T0}-33.gwf", "Strain"), {}),
        (by_gwpy("c.gwf", "Strain"), {"channel": "H1:Strain"}),
        (by_gwpy("d.gwf", None), {"detectors": "H1"}),
        (tmp_path / "pair.h5", {"detectors": "H1"}),
        (save_as_pycbc(tmp_path / "H1.hdf", early, start=T0 - 0.25), {}),
        (save_as_pycbc(tmp_path / "e.hdf", strain, "data/H1/strain"), {}),
        (save_as_pycbc(tmp_path / "two.hdf", strain), {"channel": "H1:data"}),
    ]
    for number, (path, options) in enumerate(forms):
        assert contents(make(path, f"out{number}", **options)) == expected
    assert "taken to be H1, from the file's name" in capsys.readouterr().err

    TimeSeries(strain.ravel(), t0=T0, sample_rate=256, name="H1:X").asd(1).write(str(tmp_path / "asd.h5"))
    for path, message in [
        (tmp_path / "c.gwf", "does not say which detector"),
        (tmp_path / "two.hdf", "--channel. It has data, whitened"),
        (tmp_path / "asd.h5", "holds no time series"),
        (save_as_pycbc(tmp_path / "L1.hdf", strain, start=0), "GPS time is wanted"),
        (save_as_pycbc(tmp_path / "V1.hdf", strain * 1j), "does not hold real numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            make(path, "refused")


def test_a_mask_that_gwpy_saved_beside_the_strain(tmp_path, make):
    path = str(tmp_path / "a.hdf5")
    TimeSeries(noise(40).ravel(), t0=T0, sample_rate=256, name="H1:Strain").write(path)
    bits = ["data present", "passes burst CAT1 test", "passes the cbc CAT1 test"]
    StateVector(np.repeat([3, 5], 20), t0=T0, dt=1, bits=bits, name="H1:DQmask").write(path, append=True)
    assert starts(make(path)) == [20]


@pytest.mark.parametrize("kind", [gwf, hdf5])
def test_a_band_in_the_roll_off_of_the_strain_is_warned_of(tmp_path, make, capsys, kind):
    for rate, high, is_warned in [(4096, 1630, False), (4096, 1650, True), (2048, 830, True), (8192, 1699, False)]:
        make(kind(tmp_path, T0, noise(4, rate)), f"{rate}-{high}", band=(high - 10, high), tsft=2)
        assert capsys.readouterr().err.count("anti-aliasing") == is_warned


@pytest.mark.parametrize(("scale", "word"), [(1, ""), (5.9e20, "above"), (4000, "above"), (1e-6, "below")])
def test_strain_at_a_level_that_no_detector_has(tmp_path, make, capsys, scale, word):
    files = [hdf5(tmp_path, T0, noise(16)), hdf5(tmp_path, T0 + 16, noise(32) * scale)]
    # The second time, the command only resumes.
    for _ in range(2):
        make(files)
        levels = [line for line in capsys.readouterr().err.splitlines() if "noise level" in line]
        assert len(levels) == bool(word)
        assert all(files[1].name in line and f"far {word}" in line for line in levels)


def test_nans_gaps_and_sample_rates(tmp_path, make):
    signal = tone(200, 100, 1e-20, 512)
    first = (signal[:, ::2] + noise(200))[:60]
    first[20, 7] = np.nan
    first[21, 0] = np.inf
    files = [gwf(tmp_path, T0, first), hdf5(tmp_path, T0 + 60, signal[60:100]), hdf5(tmp_path, T0 + 150, signal[:20])]
    out = make(files)
    assert starts(out) == [0, 22, 38, 60, 76, 150]
    np.testing.assert_allclose(load(out)[1][:, 160] / (8e-20 * np.exp(1j)), 0.972, atol=0.002)
    assert f"H1,{T0 + 20}.000,{T0 + 22}.000,nan" in (out / "record.csv").read_text()


def test_detectors_channels_and_segment_lists(tmp_path, make, capsys):
    for name in ("H1", "L1"):
        gwf(tmp_path / "frames", T0, noise(100), f"{name}:CALIB_STRAIN", [(f"{name}:OTHER", noise(100, seed=1))])
    (tmp_path / "H1.txt").write_text(f"{T0 + 0.5} {T0 + 20}\n{T0 + 20} {T0 + 33}")
    (tmp_path / "other.txt").write_text(f"{T0 + 50} {T0 + 70}")
    frames = tmp_path / "frames"
    lists = [tmp_path / "H1.txt", f"L1:{tmp_path}/other.txt"]
    each = make(frames, "each", channel="CALIB_STRAIN", segments=lists)
    assert (starts(each), starts(each, "L1")) == ([1, 17], [50])
    both = make(frames, "both", channel=["H1:CALIB_STRAIN", "L1:CALIB_STRAIN"], segments=lists[0], start=T0 + 9)
    assert starts(both) == starts(both, "L1") == [9]
    assert "is used for L1 too" in capsys.readouterr().err
    assert [path.name[0] for path in make(frames, channel="OTHER", detectors="l1").glob("*.sft")] == ["L"]
    for options, message in [
        ({"channel": None}, "H-H1_TEST.*name its strain with --channel. It has H1:CALIB_STRAIN"),
        ({"channel": "H1:CALIB_STRAIN"}, "L-L1_TEST.*has no channel H1:CALIB_STRAIN"),
        ({"segments": lists[1]}, "from H1, but no segment list"),
        ({"segments": [lists[0], tmp_path / "other.txt"]}, "which detector .*other.txt"),
        ({"detectors": ["V1"]}, "no strain from V1"),
        ({"band": (100, 130)}, "H-H1_TEST.*nothing above 128 Hz"),
        ({"band": (110, 90)}, "a low and a higher frequency"),
        ({"band": (3, 90)}, "from 10 Hz up"),
        ({"tsft": 16.5}, "whole seconds"),
        ({"tsft": None}, "longest stretch .* is 100 s, but an SFT takes 480 s"),
        ({"open_data": "O3a"}, "either"),
    ]:
        with pytest.raises(InputError, match=message):
            make(frames, "refused", **{"channel": "CALIB_STRAIN"} | options)
    # Nothing was made, so nothing binds the folder to those settings.
    assert len(starts(make(frames, "refused", channel="CALIB_STRAIN", band=np.array([10, 20]), tsft=2))) == 50


def test_files_from_another_detector_or_time_are_named(tmp_path, make):
    path = hdf5(tmp_path, T0, noise(20), "L1")
    with pytest.raises(InputError, match=r"L-L1_GWOSC.* is from L1, but --channel asks for H1"):
        make(path, channel=OPEN)
    for name, message in ((f"H-H1_X-{T0}-20", "from L1"), (f"L-L1_X-{T0 + 20}-20", f"from GPS {T0}")):
        with pytest.raises(InputError, match=f"{name}.hdf5 holds strain {message}, against its name"):
            make(shutil.copy(path, tmp_path / f"{name}.hdf5"))
    with pytest.raises(InputError, match="No H1 SFT could be made"):
        make(gwf(tmp_path, T0, noise(20) * np.nan))


@pytest.mark.parametrize("kind", [gwf, hdf5])
def test_a_damaged_file_is_named_or_its_damage_is_harmless(tmp_path, make, kind, capfd):
    path = kind(tmp_path, T0, noise(32).astype(np.float32))
    if kind is hdf5:
        # GWOSC's files have checksums.
        with h5py.File(path, "a") as file:
            old = file.pop("strain/Strain")
            file.create_dataset("strain/Strain", data=old, compression="gzip", fletcher32=True).attrs.update(old.attrs)
    sound = path.read_bytes()
    expected = contents(make(path))
    refused = 0
    places = np.linspace(0, len(sound) - 40, 16).astype(int)
    damaged = [sound[:place] for place in places[::3]] + [sound[:at] + b"\xf7" * 32 + sound[at + 32 :] for at in places]
    for number, content in enumerate(damaged):
        path.write_bytes(content)
        try:
            assert contents(make(path, f"out{number}")) == expected
        except InputError as error:
            assert path.name in str(error)
            refused += 1
    assert refused > 10 and "XLAL" not in capfd.readouterr().err


def test_a_crash_of_the_library_names_the_file(tmp_path, make, monkeypatch):
    monkeypatch.setattr("lalframe.FrameUFrChanRead", lambda *_: os.abort())
    with pytest.raises(InputError, match=r"H-H1_TEST.* is damaged or truncated \(it crashed"):
        make(gwf(tmp_path, T0, noise(20)))
