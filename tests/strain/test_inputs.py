"""Which strain becomes SFTs, from which files, and what is refused."""

import os
import shutil

import h5py
import numpy as np
import pytest

from bwdask import InputError
from bwdask.formats.frames import bit_names
from tests.strain.files import T0, contents, gwf, hdf5, load, noise, starts, tone, write_cache
from workflows.simulation.simulated_strain import FLAGS

OPEN = "H1:GWOSC-4KHZ_R1_STRAIN"


def test_the_same_strain_gives_the_same_sfts_however_it_is_filed(tmp_path, make):
    strain, place = noise(100).astype(np.float32).astype(float), tmp_path / "my strain [1]"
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
    assert bit_names("0:DATA 2:CW_CAT1 ", np.array([5])) == ["DATA", "", "CW_CAT1"]


def test_nans_gaps_and_sample_rates(tmp_path, make):
    signal = tone(200, 100, 1e-20, 512)
    first = (signal[:, ::2] + noise(200))[:60]
    first[20, 7], first[21, 0] = np.nan, np.inf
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
    frames, lists = tmp_path / "frames", [tmp_path / "H1.txt", f"L1:{tmp_path}/other.txt"]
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
    sound, expected, refused = path.read_bytes(), contents(make(path)), 0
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
