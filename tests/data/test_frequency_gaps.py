"""SFT files that leave gaps in frequency: the index knows the ranges, and no message claims the whole span."""

import numpy as np
import pytest

import bwdask
from bwdask.data.bin_ranges import describe_ranges
from bwdask.data.loading import load_dataset
from bwdask.data.sft_index import index_sfts
from tests.helpers import START, file_search, write_sfts

TIMES = (START + 240 * np.arange(60)) * 10**9


def write_band(folder, detector, low, high, times=TIMES):
    """SFTs from `low` up to, but without, `high` Hz."""
    data = np.ones((times.size, round((high - low) * 240)), np.complex64)
    write_sfts(folder / f"{detector}-{low}-{times[0]}.sft", detector, times, round(low * 240), data)


def covered(folder):
    return [(bins.start / 240, bins.stop / 240) for bins in index_sfts([str(folder)]).covered_ranges()]


def test_touching_files_merge_and_every_detector_must_hold_a_range(tmp_path):
    for low, high in ((99, 100), (100, 101), (100.5, 102), (110, 112)):
        write_band(tmp_path, "H1", low, high)
    assert covered(tmp_path) == [(99, 102), (110, 112)]
    write_band(tmp_path, "L1", 101, 111)
    assert covered(tmp_path) == [(101, 102), (110, 111)]


def test_a_band_that_is_missing_at_some_times_is_a_gap(tmp_path):
    write_band(tmp_path, "H1", 99, 100)
    write_band(tmp_path, "H1", 100, 101, TIMES[:30])
    write_band(tmp_path, "H1", 101, 102)
    write_band(tmp_path, "H1", 200, 201, TIMES[:10])
    assert covered(tmp_path) == [(99, 100), (101, 102), (200, 201)]
    search = file_search(tmp_path, space={"freq": [100.4, 100.5]})
    with pytest.raises(bwdask.InputError, match=r"101.9958 Hz at all times, and 99.0000 to 101.9958 Hz only at some"):
        load_dataset(search)
    write_band(tmp_path, "H1", 100, 101, TIMES[30:])
    assert load_dataset(search).available == range(99 * 240, 102 * 240)


@pytest.mark.parametrize("freq", [[104.0, 104.1], [100.0, 110.5]], ids=["inside the gap", "across the gap"])
def test_a_refusal_lists_the_ranges(tmp_path, freq):
    for low in (*np.arange(99, 101, 0.25), 110):
        write_band(tmp_path, "H1", low, 111 if low == 110 else low + 0.25)
    with pytest.raises(bwdask.InputError, match=r"hold 99.0000 to 100.9958 Hz and 110.0000 to 110.9958 Hz, "):
        file_search(tmp_path, space={"freq": freq}).plan()


def test_of_many_ranges_the_nearest_are_named():
    text = describe_ranges([range(start, start + 2) for start in range(0, 1000, 10)], 1, near=501)
    assert text.startswith("480.0000 to 481.0000 Hz, ")
    assert text.endswith("520.0000 to 521.0000 Hz and 95 more separate range(s)")
