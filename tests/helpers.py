"""Small searches, SFT files made by LAL, and other things that several test files need."""

import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from signal import SIG_DFL, SIGINT
from signal import signal as set_handler

import lal
import lalpulsar
import numpy as np
import pytest
import xarray as xr

import bwdask
from bwdask.bank.templates import TEMPLATE_DTYPE, make_templates
from bwdask.monitor.watch import Watch
from bwdask.pipeline.driver import run_search
from bwdask.tasks.tiles import search_tile
from bwdask.toplist.tally import Tally

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"
START, DAY, PERIOD = 1238166018, 86400, 68023.91
RA, DEC = 4.27569792950277, -0.27297444011146
SIGNAL = {"freq": 100.0123, "asini": 1.803, "period": PERIOD, "tasc": START + 10.0, "h0": 1.5e-24, "cosi": 0.5}
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="the public sample data is not beside the checkout")


def require(present, what):
    """Skip for a user who lacks something, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not available")


def simulated(days=3, **changes):
    return {"detectors": ["H1", "L1"], "start": START, "duration": days * DAY, "tsft": 240, "sqrt_sn": 1e-23} | changes


def small_search(**tables):
    return bwdask.Search(
        target={"ra": RA, "dec": DEC},
        data={"simulate": simulated()},
        segments={"duration": "1 d"},
        space={"freq": [100.01, 100.015], "asini": [1.8, 1.81], "period": PERIOD, "tasc": [START - 20, START + 20]},
        bank={"max_mismatch": 0.2},
        toplist={"size": 50},
    ).replace(**tables)


def tiled_search():
    """24 tiles in 8 bands, with a signal."""
    return small_search(
        space={"freq": [100.0, 100.04], "asini": [1.7, 2.0]},
        bank={"tile_templates": 3e5},
        toplist={"band_width": 0.005},
        injection=[SIGNAL],
    )


def file_search(*sfts, assume=None, **tables):
    return small_search(data={"simulate": None, "sfts": list(sfts), "assume_sqrt_sn": assume}).replace(**tables)


def tally_of(job, name="fast", size=None):
    """Search all of a job's tiles in this process."""
    tally = Tally(job.statistic, size or job.search.toplist.size)
    for tile in map(job.tiling.tile, range(job.tiling.n_tiles)):
        job.statistic.search(name, job.band_data(tile.band), tile.sheets(job.tiling.region), tally)
    return tally


def template_from(values):
    """The template, or templates, with the parameters that a dictionary or a dataset holds."""
    return make_templates(**{name: values[name] for name in TEMPLATE_DTYPE.names if name in values})


def all_templates(sheets):
    parts = [
        sheet.templates(np.repeat(np.arange(len(sheet)), sheet.n_bins), np.concatenate([*map(np.arange, sheet.n_bins)]))
        for sheet in sheets
    ]
    return np.concatenate([np.empty(0, TEMPLATE_DTYPE), *parts])


def assert_same_results(store, reference):
    """To the bit, in the overall toplist and in every band's toplist and histogram."""
    for group in (None, "bands"):
        xr.testing.assert_identical(bwdask.open_results(store, group), bwdask.open_results(reference, group))


def strip_to_format_1(store):
    """Take from a store what the first format lacks."""
    shutil.rmtree(store / "peaks")
    for manifest in list(store.rglob("manifest")):
        manifest.unlink()
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] = 1
    copies = root["consolidated_metadata"]
    copies["metadata"] = {path: copy for path, copy in copies["metadata"].items() if not path.startswith("peaks")}
    (store / "zarr.json").write_text(json.dumps(root))
    return store


def lal_program(name, **options):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    environment = os.environ | {"LAL_FSTAT_FFT_PLAN_MODE": "ESTIMATE"}
    done = subprocess.run(
        [Path(sys.executable).with_name(name), *flags], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def lal_orbit(signal):
    """LAL's names for an orbit, worked out here so as not to lean on the code under test."""
    kappa, eta = signal.get("kappa", 0), signal.get("eta", 0)
    argp = np.arctan2(eta, kappa) % (2 * np.pi)
    return {
        "orbitasini": signal["asini"],
        "orbitPeriod": signal["period"],
        "orbitTp": f"{signal['tasc'] + argp / (2 * np.pi) * signal['period']:.6f}",
        "orbitEcc": np.hypot(kappa, eta),
        "orbitArgp": argp,
    }


def make_fake_data(folder, signal=None, days=3, noise=1e-23, **options):
    """SFT files from lalpulsar_Makefakedata_v5."""
    folder.mkdir(exist_ok=True)
    defaults = {"IFOs": "H1,L1", "Tsft": 240, "fmin": 99.4, "Band": 1.2, "randSeed": 1, "outSFTdir": folder}
    if "timestampsFiles" not in options:
        defaults |= {"startTime": START, "duration": days * DAY}
    if noise:
        defaults["sqrtSX"] = noise
    if signal:
        source = {"Alpha": RA, "Delta": DEC, "Freq": signal["freq"], "refTime": signal["tasc"]} | lal_orbit(signal)
        source |= {name: signal.get(name, 0) for name in ("h0", "cosi", "psi", "phi0")}
        defaults["injectionSources"] = "{" + ";".join(f"{key}={value}" for key, value in source.items()) + "}"
    lal_program("lalpulsar_Makefakedata_v5", **(defaults | options))
    return sorted(folder.glob("*.sft"))


def write_sfts(path, detector, times, first_bin, data, tsft=240):
    """A valid SFT file, by lalpulsar. `times` are in GPS nanoseconds."""
    path.parent.mkdir(exist_ok=True, parents=True)
    sfts = lalpulsar.CreateSFTVector(*data.shape)
    for sft, time_ns, values in zip(sfts.data, times.tolist(), data, strict=True):
        sft.name, sft.epoch = detector, lal.LIGOTimeGPS(*divmod(time_ns, 10**9))
        sft.f0, sft.deltaF, sft.data.data = first_bin / tsft, 1 / tsft, np.ascontiguousarray(values)
    lalpulsar.WriteSFTVector2NamedFile(sfts, str(path), "rectangular", 0, "test")
    return path


def command(*arguments, **options):
    return subprocess.run(
        [sys.executable, "-m", "bwdask", *map(str, arguments)], capture_output=True, text=True, **options
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


def gated_tile(gate, job, number, engine_name):
    """A tile that leaves its process id beside `gate`, and waits until that file holds a number above its own."""
    gate.with_name(f"started-{number}").write_text(str(os.getpid()))
    wait_for(lambda: int(gate.read_text() or 0) > number, 600)
    return search_tile(job, number, engine_name)


def gated(gate, open_below):
    """A tile function that a test can hold up, by writing to `gate`."""
    gate.write_text(str(open_below))

    def tile(*arguments):
        return gated_tile(gate, *arguments)

    return tile


@contextmanager
def in_background(search, store, resources, tile):
    """A started run's watch and future. A run that is still going at the end is stopped, so that no test hangs."""
    watch = Watch()
    with ThreadPoolExecutor() as threads:
        try:
            outcome = threads.submit(run_search, search, store, "fast", resources, watch, tile)
            wait_for(lambda: watch.started.is_set() or (outcome.done() and outcome.result()))
            yield watch, outcome
        finally:
            watch.stop.set()


@contextmanager
def interrupted_after_one_task():
    """Ctrl-C strikes the study or step in the block once it has one result."""

    def interrupted(items, total, what):
        yield next(items)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("bwdask.pipeline.resumable.counted", interrupted)
        yield


def heed_ctrl_c():
    """A shell starts its background jobs with SIGINT ignored, and their children inherit that."""
    set_handler(SIGINT, SIG_DFL)
