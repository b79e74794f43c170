import shutil

import pytest

import bwdask
from tests.helpers import SIGNAL, assert_same_results, interrupted_after_one_task, simulated, small_search


@pytest.fixture
def copy(tmp_path, undisturbed):
    return shutil.copytree(undisturbed, tmp_path / "copy.zarr")


def test_a_loud_signal_is_one_candidate_and_a_veto_keeps_it(tmp_path, client, copy, undisturbed):
    found = bwdask.find_candidates(copy, client)
    assert found.freq.values == pytest.approx([SIGNAL["freq"]], abs=1e-5) and found.veto == ""
    # 0.022 Hz above the signal: inside the orbit's and the Earth's Doppler band together, but outside either alone.
    (tmp_path / "near.txt").write_text("100.034, 100.035, <script>alert(1)</script>\n")
    (tmp_path / "far.txt").write_text("100.05, 100.06\n")
    shutil.copy(tmp_path / "near.txt", tmp_path / "V1_lines.txt")
    assert bwdask.find_candidates(copy, client, lines=[tmp_path / "far.txt", tmp_path / "V1_lines.txt"]).veto == ""
    assert "known line at 100.0345" in bwdask.find_candidates(copy, client, lines=tmp_path / "near.txt").veto.item()
    assert bwdask.follow_up(copy, client).sizes["survivor"] == 0
    assert "<script>" not in bwdask.write_report(copy).read_text()
    assert_same_results(copy, undisturbed)


@pytest.mark.slow
def test_a_noise_outlier_does_not_grow(tmp_path, client):
    search = small_search(data={"simulate": simulated(27, tsft=600)}, space={"freq": [100, 100.05]})
    bwdask.run(search, tmp_path / "out.zarr", client)
    assert bwdask.find_candidates(tmp_path / "out.zarr", client, false_alarm=1e-4).sizes["candidate"] == 0
    assert "There is no candidate" in bwdask.write_report(tmp_path / "out.zarr").read_text()
    bwdask.find_candidates(tmp_path / "out.zarr", client, false_alarm=0.95)
    followed = bwdask.follow_up(tmp_path / "out.zarr", client)
    assert followed.sizes["survivor"] > 0 and not followed.grows.any()
    assert "signal" not in followed.verdict.values and "noise" in followed.verdict.values


def test_an_interrupted_step_resumes(client, copy, capfd):
    with interrupted_after_one_task():
        bwdask.upper_limits(copy, client, injections=0)
    limits = bwdask.upper_limits(copy, client, injections=0)
    assert "Resuming: 1 of" in capfd.readouterr().err
    assert limits.sqrt_sn.dropna("band").values / 1e-23 == pytest.approx(1, rel=0.03)
