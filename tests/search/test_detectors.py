"""`data.detectors`: a search with the key is the search of data that holds no other detector."""

import numpy as np
import pytest

import bwdask
from bwdask.job import prepare
from tests.helpers import DAY, file_search, make_fake_data, simulated, small_search, tally_of


def assert_same_search(chosen, alone):
    jobs = [prepare(search) for search in (chosen, alone)]
    assert jobs[0].dataset.identity() == jobs[1].dataset.identity()
    np.testing.assert_array_equal(*(tally_of(job).toplist for job in jobs))
    assert chosen.plan().depth90 == alone.plan().depth90


def test_one_detector_of_a_simulation():
    both = simulated(1, duty_cycle=0.8, sqrt_sn={"H1": 0, "L1": 1e-23})
    alone = simulated(1, duty_cycle=0.8, detectors=["L1"])
    assert_same_search(small_search(data={"simulate": both, "detectors": "l1"}), small_search(data={"simulate": alone}))


def test_one_detector_of_sfts_whatever_the_others_hold(tmp_path):
    (hanford,) = make_fake_data(tmp_path, IFOs="H1", duration=DAY // 4)
    make_fake_data(tmp_path, IFOs="L1", duration=DAY // 4, Tsft=120)
    make_fake_data(tmp_path, IFOs="V1", duration=DAY // 4, fmin=200)
    everything = file_search(tmp_path)
    assert_same_search(everything.replace(data={"detectors": ["H1"]}), file_search(hanford))
    with pytest.raises(bwdask.InputError, match="asks for K1, but the SFTs are only of H1, L1, V1"):
        everything.replace(data={"detectors": ["H1", "K1"]}).plan()


@pytest.mark.parametrize(
    ("detectors", "message"),
    [(["V1"], "asks for V1, but only H1, L1"), ([], "one or more"), (["H1", "h1"], "each once"), (["H3"], "unknown")],
)
def test_a_bad_choice_is_refused(detectors, message):
    with pytest.raises(bwdask.InputError, match=message):
        small_search(data={"simulate": simulated(), "detectors": detectors})


def test_the_key_is_stored_only_if_given_and_in_any_order():
    search = small_search()
    assert "detectors" not in search.to_dict()["data"]
    chosen = search.replace(data={"detectors": ["L1", "H1"]})
    assert chosen.to_dict()["data"]["detectors"] == ["H1", "L1"]
    assert chosen.replace(data={"detectors": None}) == search
