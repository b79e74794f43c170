import errno
import json
import re
import shutil
import warnings
import zipfile

import numpy as np
import pytest
import xarray as xr

import bwdask
from bwdask.job import prepare
from bwdask.store import files, journal, provenance
from bwdask.store.groups import write_group
from bwdask.store.writer import open_writer
from bwdask.tasks.tiles import search_tile
from bwdask.versions import package_versions
from tests.helpers import ROOT, SIGNAL, assert_same_results, file_search, make_fake_data, small_search, tiled_search

CHANGE_OF_PROGRAM = (
    "This search was begun by bwdask 0.1.0 (source not recorded) and continued by "
    f"bwdask {bwdask.__version__} (source {package_versions()['bwdask_source']})."
)


def test_xarray_opens_the_store_unaided(undisturbed):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        toplist, bands, tiles = (xr.open_zarr(undisturbed, group=group).load() for group in (None, "bands", "tiles"))
    assert dict(toplist.sizes) == {"rank": 50}
    assert (toplist.format_version, toplist.complete, toplist.n_segments) == (2, True, 3)
    for name in ("freq", "asini", "period", "tasc", "kappa", "eta"):
        assert toplist[name].dtype == np.float64 and toplist[name].units
    assert np.all(np.diff(toplist.sum2F) <= 0)
    np.testing.assert_array_equal(toplist.mean2F, toplist.sum2F / 3)
    assert toplist.freq[0] == pytest.approx(SIGNAL["freq"], abs=1e-5)
    assert toplist.n_templates == bands.histogram.sum() == tiles.n_templates.sum()
    assert np.all(abs(bands.freq - (bands.freq_low + 0.0025)) < 0.0026), "the signal pushes out no other band's entries"
    xr.testing.assert_identical(toplist, bwdask.open_results(undisturbed))
    assert xr.open_zarr(undisturbed, group="provenance").attrs["versions"][0]["lalsuite"]
    assert xr.open_zarr(undisturbed, group="self_check").agrees.all()


def test_a_store_opens_as_a_tree_at_every_stage_and_its_groups_save_as_netcdf(tmp_path, undisturbed, two_tiles):
    with open_writer(tmp_path / "new.zarr", two_tiles[0], "fast") as writer:
        assert xr.open_datatree(writer.path)["bands"].sum2F.dims == ("band", "bands_rank")
    store = shutil.copytree(undisturbed, tmp_path / "copy.zarr")
    nested = {"known_lines": [["H1", 60.0, 60.1]], "line_files": [], "names": ["freq"], "count": 2**40, "text": "é"}
    write_group(
        store, "candidates", xr.Dataset({"veto": ("rank", ["", "line"]), "ok": ("rank", [True] * 2)}, attrs=nested)
    )
    tree = xr.open_datatree(store, chunks=None)
    assert tree["bands"].sum2F.dims == ("band", "rank") and tree["self_check"].sum2F.dims == ("self_check_rank",)
    assert bwdask.open_results(store, "self_check").sum2F.dims == ("rank",)
    xr.open_zarr(store).to_netcdf(tmp_path / "plain.nc")
    saved = {}
    for group in ("", *tree.children):
        results = bwdask.open_results(store, group)
        results.to_netcdf(tmp_path / f"{group}.nc")
        saved[group] = xr.load_dataset(tmp_path / f"{group}.nc")
        xr.testing.assert_equal(saved[group], results)
    assert saved[""].complete and saved["candidates"].attrs["count"] == 2**40
    assert json.loads(saved["candidates"].known_lines) == nested["known_lines"]
    assert bwdask.Search(**json.loads(saved["provenance"].search)) == tiled_search()


@pytest.fixture(scope="module")
def two_tiles():
    job = prepare(small_search(toplist={"band_width": 0.0025, "size": 5}))
    return job, [search_tile(job, number, "fast") for number in range(2)]


def test_a_failure_at_any_write_loses_nothing_and_counts_nothing_twice(tmp_path, monkeypatch, two_tiles):
    job, results = two_tiles
    for name, count in (("half", 1), ("whole", 2)):
        with open_writer(tmp_path / name, job, "fast") as writer:
            for result in results[:count]:
                writer.add(result)
    write = files.replace_file
    left = [0]

    def failing(path, content):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    for allowed in range(0, 100, 5):
        store = shutil.copytree(tmp_path / "half", tmp_path / str(allowed))
        left[0] = allowed
        with monkeypatch.context() as patch:
            patch.setattr(files, "replace_file", failing)
            patch.setattr(journal, "replace_file", failing)
            try:
                with open_writer(store, job, "fast") as writer:
                    writer.add(results[1])
                break
            except bwdask.RunError as error:
                assert "No space left" in str(error)
        assert_same_results(store, tmp_path / ("whole" if allowed else "half"))
        with open_writer(store, job, "fast") as writer:
            writer.add(results[1])
        assert_same_results(store, tmp_path / "whole")
    assert 15 < allowed < 99
    assert len(list((tmp_path / "half").rglob("*"))) == len(list((tmp_path / "whole").rglob("*")))


def test_commits_of_a_few_bands_each_leave_a_consistent_store(tmp_path, monkeypatch, two_tiles):
    job, results = two_tiles
    with open_writer(tmp_path / "at once", job, "fast") as writer:
        for result in results:
            writer.add(result)
    monkeypatch.setattr("bwdask.store.creation._LEAST_CHUNK_VALUES", 1)
    monkeypatch.setattr("bwdask.store.writer._BYTES_A_COMMIT", 1)
    monkeypatch.setattr("bwdask.store.writer._MOST_WAITING_BYTES", 1)
    with open_writer(tmp_path / "in turn", job, "fast") as writer:
        writer.set_aside(0, "a fault")
        for result in reversed(results):
            writer.add(result)
        writer.commit_if_due()
        root = bwdask.open_results(writer.path)
        bands = bwdask.open_results(writer.path, "bands")
        assert (root.complete, root.n_tiles_done, root.n_tiles_failed) == (False, 1, 0)
        assert root.n_templates == bands.histogram.sum() == results[0].n_templates
        np.testing.assert_array_equal(root.sum2F, bands.sum2F[0])
    assert_same_results(tmp_path / "in turn", tmp_path / "at once")


def test_an_interrupt_while_taking_in_a_tile_stores_none_of_it(tmp_path, monkeypatch, two_tiles):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    job, results = two_tiles
    with pytest.raises(KeyboardInterrupt), open_writer(tmp_path / "out.zarr", job, "fast") as writer:
        writer.add(results[0])
        monkeypatch.setattr(type(job.tiling), "shares", interrupt)
        writer.add(results[1])
    counted, recorded = (bwdask.open_results(tmp_path / "out.zarr", group) for group in ("bands", "tiles"))
    assert counted.histogram.sum() == recorded.n_templates.sum()


def test_another_search_or_engine_is_refused_and_nothing_changes(undisturbed, client):
    before = {path: path.read_bytes() for path in undisturbed.rglob("*") if path.is_file() and path.name != ".lock"}
    with pytest.raises(
        bwdask.InputError, match=r"another search:\n  bank.max_mismatch: found 0.3, but the store has 0.2"
    ):
        bwdask.run(tiled_search().replace(bank={"max_mismatch": 0.3}), undisturbed, client)
    with pytest.raises(bwdask.InputError, match=r"injection\.0\.h0"):
        bwdask.run(tiled_search().replace(injection=[SIGNAL | {"h0": 1e-25}]), undisturbed, client)
    with pytest.raises(bwdask.InputError, match="another engine"):
        bwdask.run(tiled_search(), undisturbed, client, engine="lal")
    bwdask.run(tiled_search(), undisturbed, client)
    assert before == {path: path.read_bytes() for path in before}


def test_a_store_names_each_program_that_searched_it(tmp_path, monkeypatch, two_tiles):
    def notes_after_opening(**versions):
        monkeypatch.setattr(provenance, "package_versions", lambda: package_versions() | versions)
        with open_writer(tmp_path / "out.zarr", two_tiles[0], "fast") as writer:
            return bwdask.open_results(writer.path, "provenance").notes

    assert notes_after_opening(bwdask_source="aaa") == []
    assert notes_after_opening(bwdask_source="aaa", numpy="9") == []
    notes_after_opening(bwdask_source="bbb")
    (note,) = notes_after_opening(bwdask_source="ccc", bwdask="7.0")
    assert re.search(r"begun by .*aaa\) and continued by .*bbb\), then by bwdask 7.0 \(source ccc\)", note)


def test_moved_data_is_accepted_and_changed_data_is_not(tmp_path):
    make_fake_data(tmp_path / "first", days=1)
    make_fake_data(tmp_path / "other", days=1, randSeed=2)
    for folder in (tmp_path / "first", shutil.copytree(tmp_path / "first", tmp_path / "moved")):
        with open_writer(tmp_path / "out.zarr", prepare(file_search(folder)), "fast"):
            pass
    other = prepare(file_search(tmp_path / "other"))
    with (
        pytest.raises(bwdask.InputError, match="other data:\n  H1 SFT digest"),
        open_writer(tmp_path / "out.zarr", other, "fast"),
    ):
        pass


def test_what_is_not_a_store_is_left_alone(tmp_path, client):
    (tmp_path / "thesis.tex").write_text("mine")
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(bwdask.InputError, match="not a bwdask store"):
            bwdask.run(small_search(), path, client)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_newer_format_is_refused(tmp_path, undisturbed):
    store = shutil.copytree(undisturbed, tmp_path / "copy.zarr")
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 99
    (store / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(bwdask.InputError, match="Upgrade"):
        bwdask.open_results(store)


def test_a_format_1_store_opens_and_resumes(tmp_path, client, undisturbed):
    """The fixture holds the first half of `tiled_search`, as released. It must never be made again."""
    zipfile.ZipFile(ROOT / "tests" / "store" / "format-1.zarr.zip").extractall(tmp_path / "old.zarr")
    before = bwdask.open_results(tmp_path / "old.zarr")
    assert (before.complete, before.n_tiles_done, before.n_tiles) == (False, 12, 24)
    for group in ("bands", "tiles", "segments", "provenance"):
        assert bwdask.open_results(tmp_path / "old.zarr", group) is not None
    assert bwdask.run(tiled_search(), tmp_path / "old.zarr", client).complete
    assert CHANGE_OF_PROGRAM in bwdask.open_results(tmp_path / "old.zarr", "provenance").notes[-1]
    ours, theirs = (bwdask.open_results(store, "bands") for store in (tmp_path / "old.zarr", undisturbed))
    np.testing.assert_array_equal(ours.histogram.sum("bin"), theirs.histogram.sum("bin"))
    np.testing.assert_allclose(ours.sum2F, theirs.sum2F, rtol=0.01)
    np.testing.assert_allclose(ours.freq[:, 0], theirs.freq[:, 0], rtol=1e-12)


def test_a_finished_format_1_store_and_study_open_whole(tmp_path, client):
    """The fixture holds a small search after every later step, and its mismatch study. It must never be made again."""
    zipfile.ZipFile(ROOT / "tests" / "store" / "format-1-analysed.zip").extractall(tmp_path)
    store = tmp_path / "out.zarr"
    contents = json.loads((tmp_path / "contents.json").read_text())
    assert len(contents) == 11
    for group, variables in contents.items():
        found = bwdask.open_results(store, group or None)
        for name, values in variables.items():
            np.testing.assert_array_equal(found[name].values.ravel()[: len(values)], values)
    report = bwdask.write_report(store, figures=tmp_path / "paper").read_text()
    assert "1 candidate(s) survive" in report and "An earlier release made this follow-up" in report
    search = bwdask.Search(**bwdask.open_results(store, "provenance").search)
    assert search.plan(mismatch=tmp_path / "study.zarr").depth90 == pytest.approx(search.plan().depth90, rel=0.05)
    assert bwdask.find_candidates(store, client).sum2F.values == pytest.approx(contents["candidates"]["sum2F"])
    assert bwdask.run(search, store, client).complete
    recorded = bwdask.open_results(store, "provenance")
    assert [versions["bwdask"] for versions in recorded.versions] == ["0.1.0"]
    assert not any("begun by" in note for note in recorded.notes)


def test_stores_of_format_2_open_whole_and_resume(tmp_path, client, undisturbed, capfd):
    """The fixture must never be made again. It holds a tracked search with later steps, and the first half of
    `tiled_search`, whose last tile is still in the journal.
    """
    zipfile.ZipFile(ROOT / "tests" / "store" / "format-2.zip").extractall(tmp_path)
    for group, variables in json.loads((tmp_path / "contents.json").read_text()).items():
        found = bwdask.open_results(tmp_path / "tracked.zarr", group)
        for name, values in variables.items():
            np.testing.assert_array_equal(found[name].values.ravel()[:3], values)
    assert xr.open_datatree(tmp_path / "tracked.zarr", chunks=None).track.shape == (10, 3)
    assert bwdask.open_results(tmp_path / "half.zarr").n_tiles_done == 12
    assert bwdask.run(tiled_search(), tmp_path / "half.zarr", client).complete
    said = capfd.readouterr().err
    assert "Resuming: 12 of 24" in said and "damaged" not in said
    assert f"Note: {CHANGE_OF_PROGRAM}" in said
    assert CHANGE_OF_PROGRAM in bwdask.open_results(tmp_path / "half.zarr", "provenance").notes[-1]
    ours, theirs = (bwdask.open_results(store, "bands") for store in (tmp_path / "half.zarr", undisturbed))
    np.testing.assert_array_equal(ours.histogram.sum("bin"), theirs.histogram.sum("bin"))
    np.testing.assert_allclose(ours.sum2F, theirs.sum2F, rtol=0.01)
