import os
import shutil

import pytest
from hypothesis import settings

import bwdask
from bwdask.cluster.launch import Resources
from tests.helpers import require, tiled_search

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def no_user_calibration(tmp_path_factory):
    os.environ["XDG_CONFIG_HOME"] = str(tmp_path_factory.mktemp("config"))


@pytest.fixture(scope="session", autouse=True)
def own_sft_memory(tmp_path_factory):
    """Not through XDG_CACHE_HOME, which would have the kernels compiled again."""
    folder = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bwdask.data.sft_memory._cache_folder", lambda: folder)
        yield


@pytest.fixture(scope="session", autouse=True)
def lasting_sandboxes():
    """Workers in this process hand their sandboxes on from test to test: a new one takes seconds to load LAL."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bwdask.cluster.execution._LINGER_SECONDS", 3600)
        yield


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    with Resources(workers=2, dashboard_address="127.0.0.1:0").connect(tmp_path_factory.mktemp("logs")) as connection:
        yield connection.client


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory, client):
    """The store of `tiled_search`, which every other way of running it must equal. Do not change it."""
    store = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    bwdask.run(tiled_search(), store, client)
    return store


@pytest.fixture
def browser_page():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium, "Chromium")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        page = browser.new_page(viewport={"width": 1200, "height": 860})
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        browser.close()
    assert not errors
