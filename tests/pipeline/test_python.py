import pytest
from distributed import Client, LocalCluster, get_task_stream, performance_report

import bwdask
from tests.helpers import assert_same_results, small_search, tiled_search, wait_for


def test_a_handle_on_the_users_threaded_client(tmp_path, undisturbed):
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **addresses) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):

        def state():
            scheduler = cluster.scheduler
            plugins = own.run(lambda dask_worker: sorted(dask_worker.plugins))
            return (
                plugins,
                sorted(scheduler.extensions),
                len(scheduler.http_application.applications),
                set(scheduler.tasks),
            )

        mine, search = own.submit(sum, [1, 2]), tiled_search().replace(target={"name": "<b>X</b>"})
        before = mine.result(), state()
        handle = bwdask.start(search, tmp_path / "out.zarr", own)
        assert "&lt;b&gt;X" in handle._repr_html_() and handle.dashboard_url.endswith("/search")
        handle.cancel()
        with pytest.raises(bwdask.RunError, match="cancelled"):
            handle.result()
        assert not handle.toplist().complete

        handle = bwdask.start(search, tmp_path / "out.zarr", own)
        assert handle.result().complete and handle.done()
        assert (handle.progress().fraction, handle.progress().n_tiles_done) == (1, 24)
        wait_for(lambda: (mine.result(), state()) == before, 20)
    assert_same_results(tmp_path / "out.zarr", undisturbed)


def test_dasks_task_stream_and_performance_report_show_the_tiles(tmp_path, client, browser_page):
    report = tmp_path / "report.html"
    search = small_search(toplist={"band_width": 0.002})
    with client.as_current(), performance_report(report, mode="inline"), get_task_stream(client) as stream:
        bwdask.run(search, tmp_path / "out.zarr", client)
    names = [task["key"].rpartition("-")[0] for task in stream.data]
    assert sorted(name for name in names if not name.startswith("self_check")) == ["tile-0", "tile-1", "tile-2"]
    browser_page.goto(report.as_uri())
    assert browser_page.get_by_role("listitem").first.inner_text() == f"number of tasks: {len(names)}"
    assert all(task["key"] in report.read_text() for task in stream.data)


def test_a_search_of_months_says_so_before_it_starts(tmp_path, capfd):
    search = small_search(space={"freq": [100, 500], "asini": [1, 3]}, bank={"max_mismatch": 0.01})
    bwdask.start(search, tmp_path / "out.zarr", engine="lal", workers=1, dashboard_address="0").cancel()
    assert "This search would run for about" in capfd.readouterr().err


@pytest.mark.parametrize("options", [{"workers": 0}, {"engine": "fats"}, {"dashboard_address": "here"}, {"client": 4}])
def test_bad_options_create_nothing(tmp_path, options):
    with pytest.raises(bwdask.InputError):
        bwdask.run(small_search(), tmp_path / "out.zarr", **options)
    assert not list(tmp_path.iterdir())


def test_start_raises_what_stops_it_from_opening_the_store(tmp_path, client, capfd):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(bwdask.InputError, match="is not a bwdask store"):
        bwdask.start(small_search(), tmp_path, client)
    assert not capfd.readouterr().err
