"""SFT files are indexed and verified on the workers, once, and their bins reach workers that cannot see them."""

import os
import pickle
import random
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as trials
from hypothesis import strategies as st

import bwdask
from bwdask.cluster import asking
from bwdask.cluster.launch import Resources
from bwdask.data import sft_memory, sft_transfer
from bwdask.data.sft_index import index_sfts
from bwdask.monitor.watch import Watch
from bwdask.pipeline import sft_checks
from bwdask.pipeline.driver import run_search
from tests.helpers import START, file_search, write_sfts

FIRST_BIN, N_BINS, N_SFTS = 23_900, 220, 60
TIMES = (START + 480 * np.arange(N_SFTS)) * 10**9


def write_files(folder, seed=0):
    noise = 1e-22 * np.random.default_rng(seed).normal(size=(N_SFTS, N_BINS, 2)).astype("f4").view("c8")[..., 0]
    parts = np.split(np.arange(N_SFTS), 4)
    return [write_sfts(folder / f"{part[0]}.sft", "H1", TIMES[part], FIRST_BIN, noise[part]) for part in parts]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(sft_memory, "_SETTLING", 0)
    monkeypatch.setattr(sft_memory, "_cache_folder", lambda: tmp_path)
    return write_files(tmp_path / "sfts")


def refuse(*_):
    raise AssertionError("the driver has read an SFT file")


def test_the_workers_index_and_verify_each_file_once(files, tmp_path, client, monkeypatch, capfd):
    monkeypatch.setattr(sft_checks, "_FEW_FILES", 0)
    monkeypatch.setattr(sft_memory, "read_headers", refuse)
    monkeypatch.setattr(sft_checks.sft, "validate", refuse)
    search = file_search(tmp_path / "sfts")
    bwdask.run(search, tmp_path / "first.zarr", client)
    assert "Indexing 4 SFT" in (said := capfd.readouterr().err) and "checksums of 4 SFT" in said
    content = bytearray(files[2].read_bytes())
    content[-3] ^= 1
    before = files[2].stat()
    files[2].write_bytes(content)
    os.utime(files[2], ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(bwdask.InputError, match=f"{files[2].name} is corrupt"):
        bwdask.run(search, tmp_path / "second.zarr", client)
    assert "Indexing 1 SFT" in (said := capfd.readouterr().err) and "checksums of 1 SFT" in said


@pytest.mark.parametrize("most", [1e9, 1])
def test_files_that_no_worker_sees_are_verified_here_or_said_not_to_be(files, tmp_path, client, monkeypatch, most):
    monkeypatch.setattr(sft_checks, "verify_files", lambda *_: {})
    monkeypatch.setattr(sft_checks, "_MOST_VERIFIED_HERE", most)
    files[1].write_bytes(files[1].read_bytes()[:-4] + bytes(4))
    run = partial(run_search, file_search(tmp_path / "sfts"), tmp_path / "o", "fast", Resources(client), Watch())
    if most > 1:
        with pytest.raises(bwdask.InputError, match=f"{files[1].name} is corrupt"):
            run()
    else:
        monkeypatch.setattr("bwdask.pipeline.survey.remarks_on", lambda *_: ["A later note."])
        monkeypatch.setattr("bwdask.pipeline.driver.check_against_lal", lambda *_: None)
        run()
        *_, ours, later = bwdask.open_results(tmp_path / "o", "provenance").notes
        assert "4 SFT file(s) were not verified" in ours and later == "A later note."


def test_a_damaged_memory_never_gives_a_wrong_index(files, tmp_path):
    def index():
        (strip,) = index_sfts([str(tmp_path / "sfts")]).strips
        return strip.digest, strip.offsets.tolist(), strip.bins

    right, seeded = index(), random.Random(1)
    whole = (database := tmp_path / "sft-files-1.sqlite").read_bytes()
    used = [place for place, byte in enumerate(whole) if byte]
    for place in seeded.sample(used, 150):
        database.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << seeded.randrange(8)]) + whole[place + 1 :])
        assert index() == right
    for content in (b"", whole[:5000], b"no database"):
        database.write_bytes(content)
        assert index() == right


def test_a_file_that_changes_during_a_run_is_named(files, tmp_path):
    source = index_sfts([str(tmp_path / "sfts")])
    os.utime(files[0], (0, 0))
    with pytest.raises(bwdask.InputError, match=f"{files[0].name} has changed"):
        source.read("H1", TIMES, range(FIRST_BIN, FIRST_BIN + 5))


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    write_files(folder := tmp_path_factory.mktemp("sfts"))
    return index_sfts([str(folder)])


@trials(max_examples=40)
@given(st.sets(st.integers(0, N_SFTS - 1), min_size=1), st.integers(0, N_BINS - 1), st.integers(1, N_BINS))
def test_chunks_hold_the_bins_that_the_files_do(source, rows, first, count):
    times, bins = TIMES[sorted(rows)], range(FIRST_BIN + first, FIRST_BIN + min(first + count, N_BINS))
    theirs = pickle.loads(pickle.dumps(source))
    object.__setattr__(theirs, "_token", "in another process")

    def line(supplier, keys):
        return supplier([key._replace(source=source._token) for key in keys])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(asking, "line_to_driver", line)
        patch.setattr(sft_transfer, "_SFTS_PER_CHUNK", 7)
        patch.setattr(sft_transfer, "_CHUNKS_AT_ONCE", 3)
        object.__setattr__(theirs, "_read_files", lambda *_, **__: open("/no/such/file"))  # noqa: SIM115
        np.testing.assert_array_equal(theirs.read("H1", times, bins), source.read("H1", times, bins))
