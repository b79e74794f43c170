import base64
import io
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import bwdask
from bwdask.job import prepare
from bwdask.monitor.charts import Axis, tile_image
from bwdask.monitor.findings import Findings
from bwdask.monitor.progress import Speedometer
from bwdask.monitor.tile_map import TileMap
from bwdask.monitor.watch import Watch
from bwdask.store.writer import open_writer
from bwdask.tasks.tiles import search_tile
from tests.helpers import SIGNAL, small_search, tiled_search


def test_a_notebook_shows_the_pictures_of_a_store_that_it_takes_up(undisturbed, client, browser_page):
    handle = bwdask.start(tiled_search(), undisturbed, client)
    best = handle.result().isel(rank=0)
    browser_page.set_content(handle._repr_html_())
    (row,) = browser_page.locator(".candidates tr.loud").all_inner_texts()
    assert row.split()[:3] == ["0", f"{best.freq:.7f}", f"{best.sum2F:.2f}"]
    assert browser_page.locator(".loudest .value").count() == 8 and browser_page.locator(".loudest .peak").count()
    assert browser_page.locator(".state").inner_text() == "finished"


def test_the_noise_drawn_is_the_noise_found():
    job = prepare(small_search(space={"freq": [100, 100.3]}, toplist={"band_width": 0.005, "size": 1}))
    findings, results = Findings(job), [search_tile(job, number, "fast") for number in range(job.tiling.n_tiles)]
    for result in results:
        findings.add(result.peaks, result.histogram)
    loudest, counts = np.array([(result.loudest, result.n_templates) for result in results]).T
    assert len(results) == 60 and 15 <= np.sum(loudest > findings.noise(counts, 0.5)) <= 45
    assert np.sum(loudest > findings.noise(counts, 0.01)) <= 3
    found = findings.leaders()["score"]
    assert found[0] == loudest.max() and len(found) == 30 and findings.false_alarm(found[0], counts.sum()) > 0.01


def test_a_loud_signal_leaves_room_for_a_weak_one_in_any_order():
    signals = [SIGNAL | {"h0": 1e-23}, SIGNAL | {"freq": 100.0961, "h0": 6e-25}]
    job = prepare(
        small_search(
            space={"freq": [100, 100.1]}, toplist={"band_width": 0.02, "rank_by": "log10BSGL"}, injection=signals
        )
    )
    results = [search_tile(job, number, "fast") for number in range(job.tiling.n_tiles)]
    for order in (results, results[::-1]):
        findings = Findings(job)
        for result in order:
            findings.add(result.peaks, result.histogram)
            findings.leaders()
        assert findings.leaders()["freq"][:2] == pytest.approx([signal["freq"] for signal in signals], abs=2e-5)


def test_a_signal_is_one_row_before_its_own_tile_ends():
    weak = SIGNAL | {"freq": 100.0371, "h0": 8e-25}
    job = prepare(tiled_search().replace(injection=[SIGNAL | {"freq": 100.0098, "asini": 1.99, "h0": 5e-24}, weak]))
    results = [search_tile(job, number, "fast") for number in range(job.tiling.n_tiles)]
    # The signal's own tile comes last, and the weak signal's after the sidebands have filled the list.
    loudest = max(result.loudest for result in results)
    results.sort(key=lambda result: result.loudest == loudest)
    findings = Findings(job)
    n_unfinished = job.tiling.tiles.copy()
    n_templates = 0
    most_folded = 0
    for result in results:
        findings.add(result.peaks, result.histogram)
        n_unfinished[result.band] -= 1
        n_templates += result.n_templates
        rows = [row for row in findings.candidates(n_templates, n_unfinished > 0) if row.false_alarm < 1e-4]
        assert sum(row.entry["freq"] < 100.03 for row in rows) <= 1
        most_folded = max([most_folded, *(row.n_folded for row in rows)])
    assert most_folded >= 5
    assert [row.entry["freq"] for row in rows] == pytest.approx([100.0098, 100.0371], abs=2e-5)
    assert not any(row.n_folded for row in rows)


@pytest.mark.parametrize("workers", [1, 2, 50])
def test_the_first_time_left_is_not_spoilt_by_the_start(workers):
    """The workers take 90 s to start, and then 4 s for each of their 60 tiles."""
    n_tiles = 60 * workers
    arrivals = sorted(90 + 4 * turn + 0.01 * worker for turn in range(1, 61) for worker in range(workers))
    now = 0.0
    speedometer = Speedometer(0, 0.0, clock=lambda: now)
    estimates = []
    for n_done, now in enumerate(arrivals, 1):
        speedometer.add_tile(1000 * n_done, n_done / n_tiles, workers)
        _, seconds_left = speedometer.read()
        if seconds_left is not None and n_done < n_tiles / 2:
            estimates.append(seconds_left / (arrivals[-1] - now))
    assert len(estimates) > n_tiles / 3 and 0.7 < min(estimates) <= max(estimates) < 1.5


@pytest.mark.parametrize(
    ("error", "state", "words"),
    [
        (KeyboardInterrupt(), "stopped", "0 of 1 tiles are done"),
        (MemoryError(), "failed", "MemoryError"),
        (bwdask.InputError("A bad checksum."), "failed", "A bad checksum."),
    ],
)
def test_any_exception_is_an_ending(tmp_path, error, state, words):
    watch = Watch(quiet=True)
    with open_writer(tmp_path / "out.zarr", prepare(small_search()), "fast") as writer:
        watch.attach(writer)
        watch.end(error)
    assert watch.status.state == state and words in watch.html() and "time left" not in watch.html()


def test_a_large_map_names_each_column():
    tiling = prepare(small_search(space={"freq": [100, 101]}, toplist={"band_width": 0.002})).tiling
    tiles = TileMap(tiling, *np.zeros((3, tiling.n_tiles)))
    tiles.add(0, 50.0, 10)
    areas = tiles.picture([1]).areas
    assert len(areas) == 160 and sum(len(area.tiles) for area in areas) == tiling.n_tiles
    assert (areas[0].n_done, areas[0].n_running, areas[0].loudest, areas[-1].freq[1]) == (1, 1, 50, 101)


def test_the_map_has_low_frequency_and_asini_at_the_bottom_left():
    tiles = TileMap(prepare(tiled_search()).tiling, *np.zeros((3, 24)))
    tiles.add(0, 50.0, 10)
    tiles.fail(23)
    image = Image.open(io.BytesIO(base64.b64decode(tile_image(tiles.picture([2])).partition(",")[2])))
    corners = np.array(image)[[-1, 0, 0, -1], [0, 0, -1, -1], :3].tolist()
    assert corners == [[158, 202, 240], [255, 157, 46], [214, 39, 40], [128, 128, 128]], (
        "done, running, failed, waiting"
    )


@given(st.floats(0, 2000), st.floats(-6, 3))
def test_an_axis_has_a_few_ticks_at_their_labels(low, decades):
    axis = Axis(low, low + 10**decades)
    assert 1 <= len(axis.ticks) <= 5
    for place, label in axis.ticks:
        assert re.fullmatch(r"[\d.]+", label) and place == pytest.approx(
            100 * (float(label) - low) / 10**decades, abs=0.02
        )
