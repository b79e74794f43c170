"""Fetching from a stand-in for GWOSC on 127.0.0.1."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate
from types import SimpleNamespace

import numpy as np
import pytest
from igwn_segments import segment

from bwdask import InputError, RunError
from bwdask.strain import downloads
from bwdask.strain.open_data import list_run
from tests.strain.files import T0, contents, starts
from workflows.simulation.local_gwosc import Answer, LocalGwosc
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
        self.faults = []
        self.asked = Counter()

    def answer(self, request):
        sound = super().answer(request)
        self.asked[request] += 1
        fault = self.faults.pop(0) if self.faults and "/data/" in request else None
        cut = Answer(200, sound.body[:999], {"Content-Length": str(len(sound.body))})
        return {"cut": cut, "junk": Answer(200, b"<html>"), None: sound}.get(fault, Answer(fault))


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr("tenacity.wait_exponential", lambda: lambda state: 0)
    monkeypatch.setattr("gwosc.api.v2.JSON_CACHE", {})
    server = Unreliable()
    with server.standing_in():
        yield server


def test_a_run_is_fetched_once_and_only_its_sfts_are_kept(tmp_path, make, server):
    out = make(None, open_data="O3a", tsft=20)
    assert set(server.asked.values()) == {1} and any("page=2" in request for request in server.asked)
    assert {name.rpartition(".")[2] for name in contents(out)} == {"sft", "json", "csv"}
    assert not [path for path in out.rglob("*") if path.suffix in (".hdf5", ".partial")]
    assert starts(out, "L1") == [FIRST - T0 + 20 * number for number in range(5)]
    # The flags come with the files, too late to move a portion's edge: that may cost an SFT.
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


@pytest.mark.parametrize("where", ["/data/", "strain-files"])
def test_a_busy_server_is_left_alone_for_as_long_as_it_asks(make, server, monkeypatch, where):
    asks = ["40", formatdate(time.time() + 300, usegmt=True), *["7"] * 6]
    waits = []

    def answer(request, usual=server.answer):
        return Answer(429, headers={"Retry-After": asks.pop(0)}) if asks and where in request else usual(request)

    monkeypatch.setattr(server, "answer", answer)
    monkeypatch.setattr(downloads, "time", SimpleNamespace(sleep=waits.append, monotonic=time.monotonic))
    make(None, open_data="O3a", detectors="L1")
    assert waits == [40, pytest.approx(270, abs=30), *[7] * 6]
    asks.append("7200")
    with pytest.raises(RunError, match=r"asks for a wait of 2\.0 h"):
        make(None, "later", open_data="O3a", detectors="L1", end=FIRST + 50)


def test_only_a_few_downloads_run_at_once_and_a_dead_workers_permit_is_taken_back(tmp_path, server, monkeypatch):
    running = []
    counts = []

    def answer(request):
        running.append(request)
        counts.append(len(running))
        time.sleep(0.2)
        running.remove(request)
        return Answer(200, request.encode())

    def fetch(number):
        with downloads.download(f"{server.address}/{number}", tmp_path) as file:
            file.seek(0)
            return file.read()

    monkeypatch.setattr(server, "answer", answer)
    monkeypatch.setattr(downloads, "_PERMIT_POLL", 0.01)
    with ThreadPoolExecutor(12) as threads:
        assert list(threads.map(fetch, range(12))) == [b"/%d" % number for number in range(12)]
    assert 1 < max(counts) <= downloads.MOST_DOWNLOADS_AT_ONCE and not list(tmp_path.iterdir())
    for number in range(downloads.MOST_DOWNLOADS_AT_ONCE):
        (tmp_path / f"download-{number}").mkdir()
    monkeypatch.setattr(downloads, "_SILENCE", 0.05)
    assert fetch(0) == b"/0"


@pytest.mark.parametrize(("high", "name"), [(1630, "_4KHZ"), (1631, "_16KHZ"), (1699, "_16KHZ")])
def test_the_16_khz_files_serve_a_band_in_the_roll_off_of_the_4_khz_files(server, high, name):
    assert name in list_run("O3a", ["L1"], segment(FIRST, FIRST + 10), high)[0].address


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
