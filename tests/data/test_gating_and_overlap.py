import numpy as np
import pytest

import bwdask
from bwdask.data.loading import load_dataset
from bwdask.data.overlap import joined_times
from bwdask.engines.fast.points import detector_antennas
from bwdask.job import prepare
from bwdask.store.writer import open_writer
from tests.disturbed import bins_seen, disturbed_sfts
from tests.helpers import DAY, SIGNAL, START, file_search, make_fake_data, strip_to_format_1, tally_of
from workflows.simulation.artefacts import Line

EXACT = {name: SIGNAL[name] for name in ("freq", "asini", "tasc")}


@pytest.mark.parametrize(
    ("rows", "factor", "clean"),
    [
        ([50], 0, False),
        ([50], 1e-3, True),
        ([50, 51, 300], 0.4, False),
        (range(9, 140), 0, True),
        (range(9, 140), 0.01, False),
    ],
)
def test_an_empty_sft_counts_as_a_missing_one(tmp_path, rows, factor, clean):
    def gated(times, data):
        data[rows] *= factor
        return times, data

    def dropped(times, data):
        return np.delete(times, rows), np.delete(data, rows, axis=0)

    folders = (disturbed_sfts(tmp_path / change.__name__, change=change) for change in (gated, dropped))
    jobs = [prepare(file_search(one, space=EXACT, injection=[SIGNAL], data={"clean": clean})) for one in folders]
    np.testing.assert_allclose(*(np.einsum("sdii->d", detector_antennas(job.band_data(0))) for job in jobs), rtol=1e-3)
    missing = tally_of(jobs[1]).toplist["score"][0]
    assert [tally_of(jobs[0], name).toplist["score"][0] for name in ("fast", "lal")] == pytest.approx(
        2 * [missing], rel=0.01
    )


def test_quiet_and_loud_times_are_not_taken_for_gating(tmp_path):
    def uneven(times, data):
        data[100:] *= 5
        data[200:230] /= 5
        data[300:400:2] *= 30
        return times, data

    search = file_search(disturbed_sfts(tmp_path, change=uneven))
    np.testing.assert_array_equal(bins_seen(search), bins_seen(search.replace(data={"assume_sqrt_sn": 1e-23})))


@pytest.mark.parametrize(
    "window",
    [
        {"SFTWindowType": "hann", "SFToverlap": 120},
        {"SFTWindowType": "hann", "SFToverlap": 160},
        {"SFTWindowType": "tukey", "SFTWindowParam": 0.5, "SFToverlap": 60},
    ],
    ids=["half", "two thirds", "tukey"],
)
def test_joined_sfts_are_those_that_lal_makes_with_no_window(tmp_path, window):
    options = {"days": 1, "duration": 24_000, "IFOs": "H1", "noise": 0}
    make_fake_data(tmp_path / "plain", SIGNAL | {"h0": 1e-23}, **options)
    make_fake_data(tmp_path / "tapered", SIGNAL | {"h0": 1e-23}, **options, **window)
    plain, joined = (bins_seen(file_search(tmp_path / name, assume=1e-23))[1:98] for name in ("plain", "tapered"))
    assert np.sum(np.abs(joined - plain) ** 2) < 1e-3 * np.sum(np.abs(plain) ** 2)


def test_joined_sfts_keep_to_the_locks():
    starts = np.array([0, 120, 240, 360, 480, 1001, 1121, 1241, 1361, 5000]) * 10**9
    assert (joined_times(starts, 240, 1) / 1e9).tolist() == [0, 240, 480, 1001, 1241, 5000]


def test_a_store_of_format_1_goes_on_with_thinned_sfts(tmp_path, client):
    make_fake_data(tmp_path / "sfts", SIGNAL, days=1, fmin=99, Band=2, SFTWindowType="hann", SFToverlap=120)
    search = file_search(tmp_path / "sfts", space=EXACT)
    with open_writer(tmp_path / "old.zarr", prepare(search, load_dataset(search, False)), "fast"):
        pass
    strip_to_format_1(tmp_path / "old.zarr")
    old, new = (bwdask.run(search, tmp_path / name, client).sum2F[0].item() for name in ("old.zarr", "new.zarr"))
    assert old / new == pytest.approx(2 / 3, rel=0.1)
    assert bwdask.toplist_statistics(tmp_path / "old.zarr", client, n=1).twoF.sum() == pytest.approx(old, rel=0.01)


def test_times_that_a_segment_file_leaves_out_stay_out(tmp_path, client):
    np.savetxt(tmp_path / "kept.txt", START + DAY * np.array([[0, 1], [2, 3]]), "%d")

    def spoiled(times, data):
        data[(times >= START + DAY) & (times < START + 2 * DAY), 120:140] *= 1e3
        return times, data

    folder = disturbed_sfts(tmp_path / "sfts", days=3, change=spoiled)
    search = file_search(folder, segments={"duration": None, "file": tmp_path / "kept.txt"}, injection=[SIGNAL])
    bwdask.run(search, tmp_path / "out.zarr", client)
    bwdask.find_candidates(tmp_path / "out.zarr", client)
    stages = bwdask.follow_up(tmp_path / "out.zarr", client).isel(survivor=0)
    assert stages.grows and stages.sum2F[-1] == pytest.approx(stages.sum2F[0].item(), rel=0.1)
    (tmp_path / "stage.toml").write_text(stages.search[-1].item())
    for other in (bwdask.Search.from_file(tmp_path / "stage.toml"), bwdask.optimise(search, 1, "3 d")):
        assert other.plan().live_time == search.plan().live_time


def test_a_run_says_what_it_left_out_and_where_a_line_swamps_the_noise(tmp_path, client, capfd):
    def gated(times, data):
        data[[7, 90]] = 0
        return times, data

    folder = disturbed_sfts(tmp_path / "sfts", [Line(100.1521, 1000)], change=gated)
    bwdask.run(file_search(folder, space=EXACT), tmp_path / "out.zarr", client)
    empty, leaky = bwdask.open_results(tmp_path / "out.zarr", "provenance").notes[-2:]
    assert empty.startswith("2 H1 SFT(s) are empty") and leaky.startswith("Loud lines in H1 leak above the noise")
    assert leaky in capfd.readouterr().err
