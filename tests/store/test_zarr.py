"""Where Zarr does not do by itself what a store needs."""

import os

import numpy as np
import pytest
import xarray as xr
import zarr

import bwdask
from bwdask.job import prepare
from bwdask.store.creation import create_store
from bwdask.store.files import DurableStore
from bwdask.store.groups import write_group
from bwdask.store.holding import holding
from bwdask.store.journal import Change
from bwdask.store.writer import open_writer
from bwdask.tasks.tiles import search_tile
from bwdask.toplist.ranking import HISTOGRAM_BINS
from tests.helpers import small_search


@pytest.fixture(scope="module")
def job():
    return prepare(small_search(toplist={"band_width": 0.002}))


@pytest.fixture
def store(tmp_path, job):
    create_store(tmp_path / "out.zarr", job, "fast")
    return tmp_path / "out.zarr"


def test_every_file_and_its_name_are_synced_whichever_way_zarr_writes(tmp_path, job, monkeypatch):
    synced = set()
    fsync = os.fsync

    def recording(descriptor):
        status = os.fstat(descriptor)
        names = os.listdir(descriptor) if os.path.isdir(descriptor) else [status.st_mtime_ns]
        synced.update((status.st_ino, name) for name in names)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", recording)
    with open_writer(tmp_path / "out.zarr", job, "fast") as writer:
        writer.add(search_tile(job, 0, "fast"))
        write_group(writer.path, "extra", xr.Dataset({"x": ("i", [1.0])}))
    zarr.create_array(DurableStore(writer.path), name="implied/x", shape=(1,), dtype=int)
    paths = [path for path in writer.path.rglob("*") if path.name != ".lock"]
    assert [path for path in paths if (path.parent.stat().st_ino, path.name) not in synced] == []
    assert [
        path for path in paths if path.is_file() and (path.stat().st_ino, path.stat().st_mtime_ns) not in synced
    ] == []


def test_a_journal_does_not_paper_over_a_lost_chunk(store, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Change, "apply", lambda *_: None)
        Change(1, {"bands/histogram": (np.array([0]), np.ones((1, HISTOGRAM_BINS), int))}).commit(store)
    (store / "bands" / "histogram" / "c.0.0").unlink()
    with holding(store), pytest.raises(bwdask.InputError, match=r"damaged.*c\.0\.0 is missing"):
        bwdask.open_results(store, "bands")


def test_the_users_zarr_settings_break_nothing_and_are_left_as_they_were(tmp_path, job):
    theirs = {"default_zarr_format": 2, "async.timeout": 1e-9, "codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}
    theirs |= {"array.write_empty_chunks": False, "buffer": "zarr.buffer.gpu.Buffer", "json_indent": None}
    store = tmp_path / "new.zarr"
    with zarr.config.set(theirs), open_writer(store, job, "fast"):
        Change(1, {"tiles/loudest": (np.array([0]), np.array([np.nan]))}).commit(store)
        write_group(store, "extra", xr.Dataset({"x": ("i", [1.0])}))
        assert bwdask.open_results(store, "extra").x.item() == 1
        assert bwdask.open_results(store, "tiles").loudest.isnull().all()
        assert {key: zarr.config.get(key) for key in theirs} == theirs
