from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest

import bwdask


@pytest.fixture
def make(tmp_path, monkeypatch):
    """`make_sfts` into a folder of the test's, with the tasks run in this process, which saves starting workers."""

    @contextmanager
    def open_pool(resources, folder, maker, paths):
        def run(groups, kind):
            return ((task.key, task.function(maker, *task.arguments)) for group in groups for task in group)

        with closing(maker):
            yield SimpleNamespace(map=run)

    def make(strain, out="sfts", **options):
        bwdask.make_sfts(strain, tmp_path / out, **{"band": (90, 110), "tsft": 16} | options)
        return tmp_path / out

    monkeypatch.setattr("bwdask.pipeline.sfts.open_pool", open_pool)
    return make
