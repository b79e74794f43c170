"""The folder of SFTs through resuming, more strain, faults, other settings and other commands."""

import os
import signal
import subprocess
import sys
from itertools import count

import pytest

import bwdask
from bwdask import InputError
from bwdask.strain.folder import open_folder
from bwdask.strain.transform import Recipe
from tests.helpers import command, wait_for
from tests.strain.files import T0, contents, gwf, hdf5, load, noise, starts

# Just before the end of a portion of SFTs.
EDGE = T0 + 2**14 - 16 - 40


def strain_files(folder, portions):
    """Each has an NaN, and SFTs in two portions."""
    strain = noise(100)
    strain[3, 3] = float("nan")
    return [hdf5(folder, EDGE + 2**15 * number, strain * (1 + number)) for number in range(portions // 2)]


def test_a_stop_at_any_write_resumes_to_the_same_bytes(tmp_path, make):
    files = strain_files(tmp_path, 2)
    expected = contents(make(files))
    replace = os.replace
    for fatal in count():
        calls = count()

        def dying(*arguments, calls=calls, fatal=fatal):
            if next(calls) >= fatal:
                raise KeyboardInterrupt
            replace(*arguments)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("os.replace", dying)
            try:
                make(files, f"out{fatal}")
                break
            except KeyboardInterrupt:
                pass
        assert contents(make(files, f"out{fatal}")) == expected
    assert fatal > 5


@pytest.mark.slow
def test_the_command_killed_and_resumed_on_other_workers(tmp_path, make):
    expected = contents(make(strain_files(tmp_path / "my strain", 60)))
    out = tmp_path / "my sfts"
    arguments = ["sfts", str(tmp_path / "my strain"), "--out", str(out), "--band", "90", "110", "--tsft", "16"]
    with subprocess.Popen([sys.executable, "-m", "bwdask", *arguments, "--workers", "1"]) as process:
        wait_for(lambda: any(out.glob("*.sft")))
        process.send_signal(signal.SIGKILL)
    assert len(contents(out)) < len(expected) - 2
    done = command(*arguments, "--detectors", "h1", "H1", "--workers", 2)
    assert done.returncode == 0 and "Resuming" in done.stderr and done.stdout.startswith("H1: 150 SFT(s)")
    assert contents(out) == expected


def test_workers_make_the_same_files(tmp_path, make, client):
    files = strain_files(tmp_path, 20)
    expected = contents(make(files))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bwdask.pipeline.sfts.open_pool", bwdask.cluster.pool.open_pool)
        bwdask.make_sfts(files, tmp_path / "by workers", client, band=(90, 110), tsft=16)
    assert contents(tmp_path / "by workers") == expected


def test_sfts_follow_on_across_portions_and_into_strain_that_comes_later(tmp_path, make):
    strain = noise(200)
    first = hdf5(tmp_path, EDGE, strain[:90])
    second = gwf(tmp_path, EDGE + 90, strain[90:])
    times, bins, _ = load(make([first, second], "at once"))
    assert times == list(range(EDGE, EDGE + 185, 16))
    before = {name: content for name, content in contents(make(first)).items() if name.endswith(".sft")}
    out = make([first, second])
    assert load(out)[0] == times and (load(out)[1] == bins).all() and before.items() < contents(out).items()
    # Strain that has been deleted since, and a file of SFTs too.
    next(out.glob(f"*-{times[5]}-*.sft")).unlink()
    assert load(make(second))[0] == times[:5] + list(range(EDGE + 90, EDGE + 185, 16))


def test_a_damaged_file_costs_only_its_own_portion(tmp_path, make):
    files = [gwf(tmp_path, T0 + 2**14 * number, noise(32)) for number in range(3)]
    sound = files[0].read_bytes()
    expected = contents(make(files, "sound"))
    files[0].write_bytes(sound[:30000] + b"12345678" + sound[30008:])
    with pytest.raises(InputError, match=f"{files[0].name} is damaged"):
        make(files)
    assert len(starts(tmp_path / "sfts")) == 4
    files[0].write_bytes(sound)
    assert contents(make(files)) == expected


def test_a_folder_that_holds_something_else_is_left_as_it_is(tmp_path, make):
    path = hdf5(tmp_path / "strain", T0, noise(64))
    (tmp_path / "less.txt").write_text(f"{T0} {T0 + 40}")
    out = make(path)
    before = contents(out)
    for strain, options, message in [
        (path, {"tsft": 32}, "holds 16 s SFTs of 90 to 110 Hz.*but 32 s SFTs"),
        (path, {"band": (90, 111)}, "but 16 s SFTs of 90 to 111 Hz"),
        (path, {"segments": tmp_path / "less.txt"}, "which the segment list leaves out"),
        (hdf5(tmp_path / "other", T0, noise(64, seed=1)), {}, "made from another file"),
        (path, {"out": "strain"}, "holds other things, such as H-H1"),
        (path, {"out": "less.txt"}, "Not a directory"),
    ]:
        with pytest.raises(InputError, match=message):
            make(strain, **options)
    with open_folder(out, Recipe.of(90, 110, 16)), pytest.raises(InputError, match="in use"):
        make(path)
    assert contents(out) == before and os.listdir(tmp_path / "strain") == [path.name]
    (out / "stray.sft").touch()
    with pytest.raises(InputError, match=r"stray\.sft"):
        make(path)
