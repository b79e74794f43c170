"""Flipped bits, truncation and loss: no read gives a wrong value, and a run repairs the store.

BWDASK_TEST_ROUNDS=10 harms every file in turn, and tries ten times as many repairs.
"""

import os
import random
import shutil
import zipfile
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

import bwdask
from bwdask.cluster.backlog import Task
from bwdask.job import Job, prepare
from bwdask.pipeline.resumable import TaskLog
from bwdask.store import creation, files, journal, repair
from bwdask.store.groups import write_group
from bwdask.store.journal import Change
from bwdask.store.reading import read_group
from bwdask.store.studies import read_study, save_study
from bwdask.store.writer import open_writer
from bwdask.tasks.tiles import search_tile
from tests.helpers import ROOT, SIGNAL, assert_same_results, simulated, small_search, tiled_search

ROUNDS = int(os.environ.get("BWDASK_TEST_ROUNDS", "1"))
GROUPS = ("", "bands", "peaks", "tiles", "segments", "provenance", "limits")
LIMITS = xr.Dataset({"h0": ("band", [1e-25, 2e-25]), "excluded": ("band", ["", "disturbed"])}, attrs={"seed": 7})
KINDS_OF_FILE = (
    *("zarr.json", "manifest", "provenance/zarr.json", "bands/sum2F/zarr.json", "freq/c.0", "segments/end/c.0"),
    *("bands/freq/c.1.0", "bands/histogram/c.2.0", "bands/n_tiles_done/c.0", "peaks/asini/c.0.0", "tiles/status/c.0"),
    *("tiles/seconds/c.1", "limits/manifest", "limits/h0/zarr.json"),
)


def flip(file, seeded):
    content = bytearray(file.read_bytes())
    content[seeded.randrange(len(content))] ^= 1 << seeded.randrange(8)
    file.write_bytes(content)


def truncate(file, seeded):
    os.truncate(file, seeded.choice([0, seeded.randrange(file.stat().st_size)]))


def delete(file, seeded):
    shutil.rmtree(file) if file.is_dir() else file.unlink()


HARMS = (flip, truncate, delete)


@contextmanager
def harmed(file, harm, seeded):
    content = file.read_bytes()
    harm(file, seeded)
    yield
    file.write_bytes(content)


class Searched(NamedTuple):
    job: Job
    results: list
    store: object
    groups: dict

    def copy(self, folder):
        shutil.rmtree(folder / "copy.zarr", ignore_errors=True)
        return shutil.copytree(self.store, folder / "copy.zarr")

    def finish(self, store):
        """As a run does. Returns the tiles that had to be searched."""
        with open_writer(store, self.job, "fast") as writer:
            left = np.flatnonzero(writer.status != 1).tolist()
            for number in left:
                writer.add(self.results[number])
        return left

    def assert_whole(self, store):
        for group, wanted in self.groups.items():
            found = read_group(store, group)
            xr.testing.assert_identical(found.assign_attrs({"generation": 1} if group == "tiles" else {}), wanted)
        xr.testing.assert_identical(xr.open_datatree(store, chunks=None)["bands"].to_dataset(inherit=False).sum2F,
                                    xr.open_zarr(self.store, group="bands", chunks=None).sum2F)  # fmt: skip


def searched(folder, **tables):
    """Four bands, with a chunk for each."""
    toplist = {"band_width": 0.002, "size": 12} | tables.pop("toplist", {})
    search = small_search(space={"freq": [100.008, 100.016]}, injection=[SIGNAL | {"h0": 6e-25}], toplist=toplist)
    job = prepare(search.replace(data={"simulate": simulated(2)}, **tables))
    made = Searched(job, [search_tile(job, number, "fast") for number in range(job.tiling.n_tiles)], folder / "o", {})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(creation, "_LEAST_CHUNK_VALUES", 2)
        made.finish(made.store)
    write_group(made.store, "limits", LIMITS)
    made.groups.update({group: read_group(made.store, group) for group in GROUPS})
    return made


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return searched(tmp_path_factory.mktemp("plain"))


@pytest.fixture(autouse=True)
def no_syncing(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


def test_no_read_gives_a_wrong_value(plain, tmp_path):
    store = plain.copy(tmp_path)
    seeded = random.Random(1)
    every = [file for file in sorted(store.rglob("*")) if file.is_file() and file.name != ".lock"]
    for file in [*(store / kind for kind in KINDS_OF_FILE), *(every if ROUNDS > 1 else seeded.sample(every, 12))]:
        group = next((part for part in file.relative_to(store).parts[:1] if part in GROUPS), "")
        for harm in HARMS:
            with harmed(file, harm, seeded):
                try:
                    xr.testing.assert_identical(bwdask.open_results(store, group), plain.groups[group])
                except bwdask.InputError as error:
                    assert str(file) in str(error)
                else:
                    # Only a flip in a part that says nothing, or that bwdask does not read, can go unnoticed.
                    assert harm is flip and file.name == "zarr.json"


def test_plain_xarray_checks_chunks_too(plain, tmp_path):
    store = plain.copy(tmp_path)
    seeded = random.Random(2)
    for file in [store / "limits/excluded/c.0", *seeded.sample(sorted(store.rglob("c.*")), 6 * ROUNDS)]:
        group, name = file.relative_to(store).parent.as_posix().rpartition("/")[::2]
        for harm in (flip, truncate):
            with harmed(file, harm, seeded), pytest.raises(ValueError, match="checksum"):
                xr.open_zarr(store, group=group, chunks=None)[name].load()
    for lost in ("limits/excluded/c.0", "tiles/n_templates/c.0"):
        (store / lost).unlink()
    tree = xr.open_datatree(store, chunks=None)
    assert (tree["limits"].excluded.values[0], tree["tiles"].n_templates.values[0]) == ("LOST", -1)


def test_each_kind_of_file_is_repaired_at_the_cost_of_few_tiles(plain, tmp_path, capfd):
    store = plain.copy(tmp_path)
    seeded = random.Random(3)
    costs = {
        "bands/freq/c.1.0": [1],
        "bands/histogram/c.2.0": [2],
        "peaks/asini/c.0.0": [0],
        "tiles/seconds/c.1": [2, 3],
    }
    for number, kind in enumerate(KINDS_OF_FILE * ROUNDS):
        HARMS[(number + number // len(KINDS_OF_FILE)) % 3](store / kind, seeded)
        assert plain.finish(store) == costs.get(kind, [])
        assert str(store / kind) in capfd.readouterr().err
    plain.assert_whole(store)
    assert not plain.finish(store) and not capfd.readouterr().err


@pytest.mark.parametrize(
    "tables",
    [{"toplist": {"band_size": 5, "rank_by": "log10BSGL"}}, {"wandering": {"max_fdot": 1e-10}}],
    ids=["short-band-toplists", "tracked"],
)
def test_many_files_and_whole_folders_are_repaired_at_once(tmp_path, tables):
    made = searched(tmp_path, **tables)
    seeded = random.Random(4)
    for folder in ("sum2F", "bands/freq/c.0.0", *(seeded.choice(GROUPS[1:-1]) for _ in range(2 * ROUNDS - 1))):
        store = made.copy(tmp_path)
        for file in seeded.sample(sorted(store.glob("[bts]*/*/*")), 0 if "/" in folder or folder == "sum2F" else 6):
            seeded.choice(HARMS)(file, seeded)
        delete(store / folder, seeded)
        made.finish(store)
        made.assert_whole(store)


def test_a_repair_that_is_cut_short_can_be_repeated(plain, tmp_path, monkeypatch):
    store = plain.copy(tmp_path)
    for lost in ("bands/freq/c.1.0", "tiles/status/c.0", "sum2F/c.0"):
        (store / lost).unlink()
    for step in ((Change, "apply"), (repair, "_replace_chunks"), (repair.Manifest, "save")):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(*step, lambda *_: 1 / 0)
            plain.finish(store)
    assert plain.finish(store) == [1]
    plain.assert_whole(store)


@pytest.mark.parametrize("harm", HARMS)
def test_a_journal_that_is_harmed_in_mid_change_loses_only_time(plain, tmp_path, monkeypatch, harm):
    store = plain.copy(tmp_path)
    write = files.replace_file
    (store / "bands/freq/c.1.0").unlink()

    def dying(path, content):
        if path.parent.name == "histogram":
            raise ZeroDivisionError
        write(path, content)

    with (
        pytest.raises(ZeroDivisionError),
        monkeypatch.context() as patch,
        open_writer(store, plain.job, "fast") as writer,
    ):
        patch.setattr(files, "replace_file", dying)
        writer.add(plain.results[1])
    harm(store / journal.JOURNAL, random.Random(5))
    with pytest.raises(bwdask.InputError, match="damaged"):
        bwdask.open_results(store, "bands")
    plain.finish(store)
    plain.assert_whole(store)


@pytest.mark.parametrize("also", [[], ["manifest"]], ids=["alone", "and-no-manifest"])
def test_a_chunk_from_an_earlier_time_is_noticed(plain, tmp_path, also):
    """As in a copy that was made during a run. Its own checksum is right."""
    store = plain.copy(tmp_path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(creation, "_LEAST_CHUNK_VALUES", 2)
        creation.create_store(tmp_path / "earlier", plain.job, "fast")
    shutil.copy(tmp_path / "earlier/bands/histogram/c.3.0", store / "bands/histogram")
    for name in also:
        (store / name).unlink()
    with pytest.raises(bwdask.InputError, match=r"(histogram/c\.3\.0 is not what was written|manifest is missing)"):
        bwdask.open_results(store, "bands")
    assert plain.finish(store) == [3]
    plain.assert_whole(store)


def test_a_run_repairs_its_store_and_says_what_makes_a_lost_group(undisturbed, client, tmp_path, capfd):
    store = shutil.copytree(undisturbed, tmp_path / "copy.zarr")
    write_group(store, "limits", LIMITS)
    for lost in ("limits", "self_check/sum2F", "freq/c.0", "zarr.json"):
        delete(store / lost, None)
    with pytest.raises(bwdask.InputError, match="damaged"):
        bwdask.write_report(store)
    assert bwdask.run(tiled_search(), store, client).self_check == "passed"
    assert_same_results(store, undisturbed)
    assert bwdask.open_results(store, "self_check").agrees.all()
    assert "`bwdask limits` makes it again" in capfd.readouterr().err


def test_a_study_and_a_log_of_unfinished_work_are_checked(tmp_path, capfd):
    study = tmp_path / "study.zarr"
    save_study(study, LIMITS.rename(h0="mismatch"))
    seeded = random.Random(6)
    for harm in HARMS:
        with harmed(study / "mismatch/c.0", harm, seeded), pytest.raises(bwdask.InputError, match=r"mismatch/c\.0"):
            read_study(study)

    @contextmanager
    def pool():
        yield type("Pool", (), {"map": lambda groups, *_: ((task.key, 1234.5) for task in groups[0])})

    log = TaskLog(tmp_path / "log")
    tasks = [[Task(number, print, (number,)) for number in range(3)]]
    log.compute(tasks, "tasks", pool)
    log.path.write_bytes(log.path.read_bytes().replace(b"1234.5", b"1234.4", 1))
    assert log.compute(tasks, "tasks", pool) == dict.fromkeys(range(3), 1234.5)
    assert "2 of 3 tasks are done already" in capfd.readouterr().err


def test_what_a_store_of_format_1_has_lost_is_named(tmp_path):
    zipfile.ZipFile(ROOT / "tests" / "store" / "format-1.zarr.zip").extractall(tmp_path)
    for lost in ("bands/sum2F/c.0.0", "bands/histogram", "bands/freq/zarr.json", "bands/zarr.json"):
        delete(tmp_path / lost, None)
        with pytest.raises(bwdask.InputError, match=f"{lost} is missing. Restore"):
            bwdask.open_results(tmp_path, "bands")
