"""The quick ways to read an SFT file against the plain ones."""

import struct

import numpy as np
import pytest

from bwdask import InputError
from bwdask.formats.sft import read_bins, read_headers, regular_entries
from workflows.simulation.artefacts import write_sfts


@pytest.fixture(params=[20, 1200], ids=["narrow", "wide"])
def written(tmp_path, request):
    random = np.random.default_rng(0)
    bins = range(24000, 24000 + request.param)
    data = random.standard_normal((200, 2 * len(bins)), np.float32).view(np.complex64)
    path = tmp_path / "H1.sft"
    write_sfts(path, "H1", 10**9 + np.cumsum(random.integers(240, 999, 200)), bins, 240, data)
    return path, data, list(read_headers(str(path)))


def test_any_choice_of_sfts_is_read(written):
    path, data, headers = written
    random = np.random.default_rng(1)
    offsets = np.array([header.offset for header in headers])
    choices = [np.flatnonzero(random.random(200) < share) for share in (0, 0.01, 0.5, 0.9, 1)]
    for rows in (*choices, np.arange(0, 200, 2), np.arange(200)[::-1], np.array([3, 3, 3, 4])):
        np.testing.assert_array_equal(read_bins(str(path), offsets[rows] + 8 * 3, 11, "<"), data[rows, 3:14])


def test_headers_at_once_are_those_read_in_turn_unless_one_differs(written):
    path, _, headers = written
    assert regular_entries(str(path), headers[0]).tolist() == [list(header[6:]) for header in headers]
    content = path.read_bytes()
    start = 150 * (headers[1].offset - headers[0].offset)
    # The top bytes of the start time's two parts, and each byte of the fields that must not change.
    for byte in (11, 15, *range(8), *range(16, 32), *range(40, 48)):
        path.write_bytes(content[: start + byte] + bytes([content[start + byte] ^ 64]) + content[start + byte + 1 :])
        assert regular_entries(str(path), headers[0]) is None


@pytest.mark.parametrize(("byte", "field"), [(8, struct.pack("<i", -1)), (16, struct.pack("<d", 1e-320))])
def test_a_negative_time_or_a_vanishing_length_is_refused(tmp_path, byte, field):
    path = tmp_path / "H1.sft"
    write_sfts(path, "H1", np.array([10**9]), range(24000, 24004), 240, np.ones((1, 4)))
    content = path.read_bytes()
    path.write_bytes(content[:byte] + field + content[byte + len(field) :])
    with pytest.raises(InputError, match="impossible values"):
        next(read_headers(str(path)))
