"""Fetching from a stand-in for GWOSC on 127.0.0.1."""

from collections import Counter

import numpy as np
import pytest

from bwdask import InputError, RunError
from tests.strain.files import T0, contents, starts
from workflows.simulation.local_gwosc import LocalGwosc
from workflows.simulation.simulated_strain import SimulatedRun

FIRST = T0 + 2**14 - 16 - 64
RUN = SimulatedRun(
    {
        "H1": FIRST + np.array([[5, 300], [400, 800]]),
        "L1": FIRST + np.array([[0, 100]]),
        "V1": np.array([[T0, T0 + 99]]),
    },
    dict.fromkeys(("H1", "L1", "V1"), (np.array([10.0]), np.array([1e-23]))),
    rate=256,
)


class Unreliable(LocalGwosc):
    """Meets the next requests for files with its `faults`."""

    def __init__(self):
        super().__init__("O3a", RUN, seconds=32)
        self.faults, self.asked = [], Counter()

    def answer(self, request):
        status, body, length = super().answer(request)
        self.asked[request] += 1
        fault = self.faults.pop(0) if self.faults and "/data/" in request else None
        outcomes = {"cut": (200, body[:999], length), "junk": (200, b"<html>", 6), None: (status, body, length)}
        return outcomes.get(fault, (fault, b"", 0))


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr("tenacity.wait_exponential", lambda: lambda state: 0)
    monkeypatch.setattr("gwosc.api.v2.JSON_CACHE", {})
    with (server := Unreliable()).standing_in():
        yield server


def test_a_run_is_fetched_once_and_only_its_sfts_are_kept(tmp_path, make, server):
    out = make(None, open_data="O3a", tsft=20)
    assert set(server.asked.values()) == {1} and any("page=2" in request for request in server.asked)
    assert {name.rpartition(".")[2] for name in contents(out)} == {"sft", "json", "csv"}
    assert not [path for path in out.rglob("*") if path.suffix in (".hdf5", ".partial")]
    assert starts(out, "L1") == [FIRST - T0 + 20 * number for number in range(5)]
    # The flags come with the files, too late to move a block's edge: that may cost an SFT.
    times = np.array(starts(out)) + T0 - FIRST
    assert times.size in (33, 34) and np.all(((times >= 5) & (times <= 280)) | ((times >= 400) & (times <= 780)))
    server.asked.clear()
    make(None, open_data="O3a", tsft=20)
    assert not server.asked
    with open(tmp_path / "whole.hdf5", "w+b") as file:
        RUN.write(file, "L1", FIRST, 100)
    local = {name: content for name, content in contents(make(file.name, "local", tsft=20)).items() if "L1" in name}
    assert local and local.items() < contents(out).items()


def test_failures_are_tried_again_and_then_resumed(make, server):
    options = {"open_data": "O3a", "detectors": ["L1"], "start": FIRST + 3, "end": FIRST + 90}
    expected = contents(make(None, "smooth", **options))
    server.faults += [503, "cut", "junk", None, 429]
    assert contents(make(None, "rough", **options)) == expected and not server.faults
    server.faults += [None, 404]
    with pytest.raises(RunError, match=r"Cannot fetch .*L-L1_GWOSC.*404"):
        make(None, **options)
    assert contents(make(None, **options)) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"open_data": "o3A"}, "Did you mean 'O3a'"),
        ({"detectors": ["K1"]}, "no strain from K1"),
        ({"end": "2017-01-01"}, "lasts from GPS"),
        ({"detectors": ["L1"], "start": FIRST + 500}, "no strain from L1"),
    ],
)
def test_what_the_run_does_not_have(make, server, options, message):
    with pytest.raises(InputError, match=message):
        make(None, **{"open_data": "O3a"} | options)
