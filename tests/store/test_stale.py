"""A result that a later step has outdated is never given without a warning."""

import shutil
import zipfile

import pytest

import bwdask
from bwdask.store.groups import write_group
from bwdask.store.results import why_stale
from bwdask.store.schema import LATER_GROUPS
from tests.helpers import ROOT


@pytest.fixture
def store(tmp_path):
    """A search after every later step, with one survivor."""
    zipfile.ZipFile(ROOT / "tests" / "store" / "format-1-analysed.zip").extractall(tmp_path)
    return tmp_path / "out.zarr"


def stale_groups(store):
    return [group for group in LATER_GROUPS if why_stale(store, group)]


def test_other_candidates_make_the_followup_and_the_limits_stale(store, client, tmp_path, capfd):
    bwdask.upper_limits(store, client, confidence=0.5, injections=4, every=100)
    survivor = bwdask.find_candidates(store, client)
    assert stale_groups(store) == []
    assert "stale" not in bwdask.open_results(store, "followup").attrs

    bwdask.find_candidates(store, client, false_alarm=0.01)
    assert stale_groups(store) == ["limits"]
    assert "false_alarm from 0.05 to 0.01" in bwdask.open_results(store, "limits").stale

    (tmp_path / "lines.txt").write_text(f"{survivor.freq.item() - 0.001} {survivor.freq.item() + 0.001}\n")
    assert bwdask.find_candidates(store, client, lines=tmp_path / "lines.txt").veto.item()
    capfd.readouterr()
    for group, reason in {"followup": "changed the survivors", "limits": "other known lines"}.items():
        assert reason in bwdask.open_results(store, group).stale
        assert f"Run `bwdask {group}` again" in capfd.readouterr().err
        bwdask.export_csv(store, group, tmp_path / f"{group}.csv")
        assert reason in capfd.readouterr().err

    bwdask.follow_up(store, client)
    bwdask.upper_limits(store, client, injections=0)
    assert stale_groups(store) == []


def test_a_survivor_that_is_another_template_or_is_gone_is_noticed(store):
    candidates = bwdask.open_results(store, "candidates")
    write_group(store, "candidates", candidates.assign(freq=candidates.freq + 1e-6))
    assert stale_groups(store) == ["followup"]
    shutil.rmtree(store / "candidates")
    write_group(store, "noise", bwdask.open_results(store, "noise"))
    assert "Run `bwdask candidates` and `bwdask followup` again" in why_stale(store, "followup")


@pytest.mark.parametrize("group", ["statistics", "candidates", "noise", "followup", "limits"])
def test_a_result_from_before_the_search_went_on_is_stale(store, group):
    write_group(store, group, bwdask.open_results(store, group).assign_attrs(n_tiles_done=0))
    assert "it rests on 0 of the search's" in bwdask.open_results(store, group).stale
