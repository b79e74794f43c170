"""The fast engine against LAL at its best, a template, on one core: `make bench`.

bwdask is charged for a whole tile of the default size, from reading its SFT files to its toplist and histogram,
divided by the tile's bulk template count. LAL is charged for `ComputeFstat` alone.
"""

import argparse
import os
import resource
import tempfile
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import lal
import lalpulsar
import numpy as np

from benchmarks.cases import ASINI, CASES, PERIOD, START, Case, on_files, typical_tile
from benchmarks.comparison import compare_engines
from bwdask.bank.cell import Cell
from bwdask.bank.sheet import Sheet
from bwdask.bank.tiling import Tile
from bwdask.data.solar_system import ephemeris
from bwdask.engines.fast.clock import stage_seconds
from bwdask.engines.lal_fstat import doppler_parameters
from bwdask.engines.tasks import search_tile
from bwdask.job import Job, prepare
from bwdask.physics.orbit import Orbit
from bwdask.search.fields import Interval


def _lal_seconds_a_bin(case: Case, job: Job, dfreq: float, fft_length: int, plan_mode: str) -> float:
    """One segment, both detectors, with as wide a band as fills an FFT of this length."""
    tsft, orbit = job.dataset.tsft, Orbit(ASINI, PERIOD, START)
    doppler = case.freq * 1.01 * (1e-4 + orbit.max_speed)
    n_bins = int(
        (fft_length * dfreq / np.ceil(dfreq * job.dataset.longest_span) / 1.24 - 2 * doppler - 22 / tsft) / dfreq
    )
    if n_bins <= 0:
        return np.inf
    os.environ.update(LAL_FSTAT_FFT_PLAN_MODE=plan_mode, LAL_FSTAT_FFT_PLAN_TIMEOUT="5")
    options, noise = lalpulsar.FstatOptionalArgs(lalpulsar.FstatOptionalArgsDefaults), lalpulsar.MultiNoiseFloor()
    noise.length, noise.sqrtSn[:2] = 2, 1.0
    options.FstatMethod, options.injectSqrtSX, options.assumeSqrtSX = lalpulsar.FMETHOD_RESAMP_BEST, noise, noise
    times = lalpulsar.MakeMultiTimestamps(lal.LIGOTimeGPS(START), case.days * 86400, tsft, 0, 2)
    catalogue = lalpulsar.MultiAddToFakeSFTCatalog(None, lal.CreateStringVector("H1", "L1"), times)
    band = case.freq - doppler, case.freq + n_bins * dfreq + doppler
    data, results = (
        lalpulsar.CreateFstatInput(catalogue, *band, dfreq, ephemeris(), options),
        lalpulsar.FstatResults(),
    )
    os.environ["LAL_FSTAT_FFT_PLAN_MODE"] = "ESTIMATE"
    seconds = []
    for step in range(3):
        target = job.search.target
        template = doppler_parameters(target.ra, target.dec, case.freq, Orbit(ASINI, PERIOD, START + step), START)
        began = time.perf_counter()
        lalpulsar.ComputeFstat(results, data, template, n_bins, lalpulsar.FSTATQ_2F)
        seconds.append(time.perf_counter() - began)
    return min(seconds) / n_bins


def lal_at_its_best(case: Case, job: Job, dfreq: float) -> float:
    """Seconds a template: the best band width with estimated FFT plans, then with a measured plan too."""
    shortest = int(np.log2(0.8 / dfreq))
    timings = {
        2**power: _lal_seconds_a_bin(case, job, dfreq, 2**power, "ESTIMATE") for power in range(shortest, shortest + 5)
    }
    promising = sorted(timings, key=timings.__getitem__)[:1]
    measured = [_lal_seconds_a_bin(case, job, dfreq, length, "MEASURE") for length in promising]
    return case.n_segments * min(*timings.values(), *measured)


def bulk_count(job: Job, tile: Tile, n_templates: int) -> float:
    """The tile's share of its cells' bulk count."""
    cells = [Cell(job.tiling.region, tile.freq, Interval(*edges)) for edges in pairwise(tile.asini_edges)]
    share = n_templates / cells[0].count() if tile.n_parts > 1 else 1
    return share * sum(cell.bulk_count() for cell in cells)


def accuracy(job: Job, band: int, sheet: Sheet) -> tuple[float, float]:
    """The rms error and bias in sigma. LAL gets six of the segments, and the bias is scaled up to all of them."""
    segments = job.dataset.segments
    some = segments[:: len(segments) // 6]
    fewer = replace(
        job, dataset=replace(job.dataset, segments=some), ranking=replace(job.ranking, n_segments=len(some))
    )
    if paths := job.ranking.paths:
        # Paths need neighbouring segments.
        count = len(some)
        firsts = tuple(first for first in paths.firsts if first < count)
        paths = replace(paths, times=paths.times[:count], spans=paths.spans[:count], firsts=firsts)
        dataset = replace(job.dataset, segments=segments[:count])
        fewer = replace(fewer, dataset=dataset, ranking=replace(fewer.ranking, paths=paths))
    errors = compare_engines(fewer, band, sheet)[:, 0]
    bias = errors.mean() * np.sqrt(len(segments) / len(some))
    return float(np.hypot(errors.std(), bias)), float(bias)


def warm_up() -> None:
    """Load the compiled kernels, which a worker does once in its life."""
    for max_fdot in (0, 1e-10):
        search_tile(prepare(Case("", 2, 1, 0.1, 100, max_fdot=max_fdot).search(0.001)), 0, "fast")
    stage_seconds.clear()


def measure(case: Case, with_lal: bool) -> str:
    with tempfile.TemporaryDirectory() as folder:
        job = on_files(case.search(), Path(folder))
        tile = typical_tile(job)
        stage_seconds.clear()
        result = search_tile(job, tile.number, "fast")
        bulk = bulk_count(job, tile, result.n_templates)
        ours, stages = (
            result.seconds / bulk,
            ", ".join(f"{stage} {value / bulk * 1e9:.2f}" for stage, value in stage_seconds.items()),
        )
        row = f"| {case.name} | {result.seconds:.0f} | {result.n_templates / bulk:.2f} | {ours * 1e9:.2f} | {stages} |"
        row += f" {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} |"
        if not with_lal:
            return row
        sheet = max(tile.sheets(job.tiling.region), key=len)
        theirs = lal_at_its_best(case, job, sheet.dfreq)
        rms, bias = accuracy(job, tile.band, sheet)
    ratios = f"{theirs / ours:,.0f} | {case.target:,} | {theirs * result.n_templates / result.seconds:,.0f}"
    return f"{row} {theirs * 1e9:,.0f} | {ratios} | {rms:.3f} | {bias:+.3f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--no-lal", action="store_true", help="time bwdask alone")
    arguments = parser.parse_args()
    warm_up()
    header = ["Case", "Tile (s)", "Real / bulk", "bwdask (ns)", "By stage", "Peak so far, with LAL's (GB)"]
    header += (
        []
        if arguments.no_lal
        else ["LAL (ns)", "Ratio", "Target", "Ratio for the real templates", "Error, rms (σ)", "Bias (σ)"]
    )
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in arguments.cases:
        print(measure(CASES[name], not arguments.no_lal), flush=True)


if __name__ == "__main__":
    main()
