"""A folder of search files, from the plan to the report."""

import json
import re
import shutil

import numpy as np
import pytest
import xarray as xr

import bwdask
from bwdask.cli import planning, results, searching
from bwdask.search.campaign import seam_remarks
from tests.helpers import DEC, RA, SIGNAL, small_search

pytestmark = pytest.mark.xdist_group("campaign")
SEAM = SIGNAL["freq"] + 2e-6
STAR = {"name": "A <b>star</b> & $co_", "distance": "2.8 kpc", "flux": 3.9e-7, "inclination": "44 deg"}


def searches():
    """The signal lies on the seam of two unlike searches. The third is of another star, and holds only noise."""
    both = small_search(target=STAR, injection=[SIGNAL], toplist={"band_width": 0.005})
    return {
        "low": both.replace(space={"freq": [100.005, SEAM]}),
        "high": both.replace(space={"freq": [SEAM, 100.02]}, segments={"duration": "12 h"}, toplist={"size": 30}),
        "other": small_search(target={"name": "Other", "ra": RA - 1, "dec": -DEC}, toplist={"rank_by": "log10BSGL"}),
    }


@pytest.fixture(scope="module")
def analysed(tmp_path_factory, client):
    """A folder with the search files in `files`, and their results in `out`."""
    folder = tmp_path_factory.mktemp("campaign")
    (folder / "files").mkdir()
    for name, search in searches().items():
        search.to_file(folder / "files" / f"{name}.toml")
    bwdask.run(folder / "files", folder / "out", client)
    bwdask.find_candidates(folder / "out", client)
    bwdask.follow_up(folder / "out", client, stages=["3 d"])
    bwdask.estimate(folder / "out", client)
    bwdask.upper_limits(folder / "out", client, injections=0)
    return folder


@pytest.fixture
def folder(analysed, tmp_path):
    return shutil.copytree(analysed, tmp_path / "copy")


def test_the_plan_adds_up_its_searches(analysed, capsys):
    planning.plan(analysed / "files", as_json=True)
    plan = json.loads(capsys.readouterr().out)
    assert list(plan["searches"]) == ["low.toml", "high.toml", "other.toml"] and not plan["warnings"]
    assert plan["n_templates"] == sum(search.plan().n_templates for search in searches().values())
    assert "log10BSGL" not in str(bwdask.Campaign({"a": small_search()}).plan())


def test_gaps_and_overlaps_are_named():
    bands = {"a": [10, 20], "b": [12, 13], "c": [20, 30], "d": [31, 32]}
    tables = {name: small_search(space={"freq": band}).to_dict() for name, band in bands.items()}
    tables["elsewhere"] = small_search(target={"ra": 1}, space={"freq": [11, 40]}).to_dict()
    assert seam_remarks(tables) == ["a and b overlap from 12 to 13 Hz.", "There is a gap between c and d: 30 to 31 Hz."]


def test_a_signal_on_the_seam_is_one_candidate(analysed, tmp_path, client):
    found = bwdask.open_results(analysed / "out", "candidates")
    assert found.veto.values.tolist() == [""] and found.freq.item() == pytest.approx(SIGNAL["freq"], abs=1e-5)
    for group in ("followup", "posterior"):
        assert bwdask.open_results(analysed / "out", group).candidate.values.tolist() == [0]
    assert bwdask.open_results(analysed / "out", "followup").verdict == "signal"
    # Alone, each of the two searches has it.
    for name in ("low", "high"):
        alone = shutil.copytree(analysed / "out" / f"{name}.zarr", tmp_path / name)
        assert np.any(bwdask.find_candidates(alone, client).veto == "")


def test_overlapping_searches_give_one_candidate_and_keep_a_weaker_signal(tmp_path, client):
    weaker = SIGNAL | {"freq": 100.0141, "asini": 1.808, "h0": 8e-25}
    search = small_search(injection=[SIGNAL, weaker])
    bwdask.run(bwdask.Campaign({"a": search, "b": search}), tmp_path, client)
    found = bwdask.find_candidates(tmp_path, client)
    assert found.freq.values == pytest.approx([SIGNAL["freq"], weaker["freq"]], abs=1e-5) and all(found.veto == "")


def test_false_alarms_count_every_search(folder, client):
    together = bwdask.toplist_statistics(folder / "out", client, n=1)
    other = together.isel(rank=together.search.values.tolist().index("other.toml"))
    alone = bwdask.toplist_statistics(folder / "out" / "other.zarr", client, n=1)
    share = bwdask.open_results(folder / "out/other.zarr").n_templates / bwdask.open_results(folder / "out").n_templates
    assert share < 0.5 and 1 - other.false_alarm.item() == pytest.approx((1 - alone.false_alarm.item()) ** (1 / share))
    assert "not those of the whole campaign" in bwdask.open_results(folder / "out", "statistics").attrs["stale"]


def test_every_group_has_all_the_rows_and_saves(analysed, tmp_path):
    out = analysed / "out"
    for group, rows in (
        ("", "rank"),
        ("bands", "band"),
        ("tiles", "tile"),
        ("segments", "segment"),
        ("limits", "band"),
    ):
        joined = bwdask.open_results(out, group)
        for name in searches():
            own = bwdask.open_results(out / f"{name}.zarr", group)
            part = joined.isel({rows: joined.search.values == f"{name}.toml"})
            variable = next(name for name in ("freq_low", "freq", "seconds", "start") if name in own)
            np.testing.assert_array_equal(part[variable], own[variable])
        joined.to_netcdf(tmp_path / f"{group}.nc")
    assert bwdask.open_results(out, "tiles").band.max() + 1 == bwdask.open_results(out, "bands").sizes["band"]
    assert bwdask.open_results(out).freq[0] == pytest.approx(SIGNAL["freq"], abs=1e-5)


def test_a_new_file_is_all_that_is_searched_and_makes_the_steps_stale(folder, client, capfd):
    before = bwdask.open_results(folder / "out", "tiles")
    searches()["high"].replace(space={"freq": [100.03, 100.032]}).to_file(folder / "files" / "wider.toml")
    (folder / "files" / "low.toml").rename(folder / "files" / "lower.toml")
    assert bwdask.run(folder / "files", folder / "out", client).complete
    assert "gap between high.toml and wider.toml" in capfd.readouterr().err
    after = bwdask.open_results(folder / "out", "tiles")
    xr.testing.assert_equal(after.seconds[after.search != "wider.toml"], before.seconds)
    assert "lacks wider.toml" in bwdask.open_results(folder / "out", "limits").attrs["stale"]
    assert bwdask.find_candidates(folder / "out", client).sizes["candidate"] == 1
    assert "bwdask followup" in bwdask.open_results(folder / "out", "followup").attrs["stale"]


def test_a_fault_in_any_file_stops_a_run_before_it_searches(folder, client):
    small_search(space={"freq": [50, 50.001]}).to_file(folder / "files" / "a.toml")
    (folder / "files" / "other.toml").unlink()
    searches()["other"].replace(bank={"max_mismatch": 0.3}).to_file(folder / "files" / "other.toml")
    with pytest.raises(bwdask.InputError, match=r"(?s)other\.toml: .*max_mismatch"):
        bwdask.run(folder / "files", folder / "out", client)
    assert not (folder / "out" / "a.zarr").exists()
    with pytest.raises(bwdask.InputError, match="holds a campaign"):
        bwdask.run(small_search(), folder / "out", client)
    with pytest.raises(bwdask.InputError, match="holds no campaign"):
        bwdask.run(folder / "files", folder / "out" / "low.zarr", client)


def test_one_page_follows_the_campaign_and_a_cancelled_one_resumes(analysed, tmp_path, client, browser_page):
    first = bwdask.start(analysed / "files", tmp_path / "out", client)
    first.cancel()
    assert not bwdask.open_results(tmp_path / "out").complete and "cancelled" in repr(first)
    handle = bwdask.start(analysed / "files", tmp_path / "out", client)
    browser_page.goto(handle.dashboard_url)
    xr.testing.assert_identical(handle.result(), bwdask.open_results(analysed / "out"))
    browser_page.get_by_text("The run finished").wait_for()
    assert browser_page.locator("#searches [data-name=state]").all_inner_texts() == ["finished"] * 3
    assert handle.progress().fraction == 1 and handle.progress().n_tiles == handle.toplist().n_tiles


def test_the_commands_and_the_report(analysed, tmp_path, capsys, browser_page):
    out = analysed / "out"
    searching.status(out)
    searching.top(out, 1)
    for table in ("followup", "limits"):
        results.export(out, table)
    printed = capsys.readouterr().out
    assert "State       complete" in printed and "other.toml: 1 of 1 tiles" in printed and "[space]" not in printed

    browser_page.goto(bwdask.write_report(out, tmp_path / "out.html", figures=tmp_path / "paper").as_uri())
    assert re.search("(?s)Signals were injected.*a signal is at 100.012", browser_page.inner_text("#result"))
    assert browser_page.locator("#targets [data-name=target]").all_inner_texts() == [STAR["name"], "Other"]
    assert browser_page.locator("#targets [data-name=signals]").all_inner_texts() == ["1", "0"]
    assert browser_page.get_by_alt_text("The corner plot of candidate 0").evaluate("image => image.naturalWidth")

    assert {"limits.pdf", "ellipticity.pdf", "corner-0.pdf", "estimates.tex"} <= {
        p.name for p in tmp_path.glob("paper/*")
    }
    latex = (tmp_path / "paper" / "targets.tex").read_text()
    assert r"A \textless{}b\textgreater{}star" in latex and r"\& \$co\_" in latex and re.search(r"10\^\{-2\d\}", latex)
    with_balance, without = bwdask.plot(out, "limits").axes
    assert [any("torque" in line.get_label() for line in axes.lines) for axes in (with_balance, without)] == [
        True,
        False,
    ]
