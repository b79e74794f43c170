"""What the workflows on open data share: their options, the fetching of strain or its simulation, and the analysis."""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client

import bwdask
from bwdask.cluster.launch import Resources
from bwdask.formats.tables import read_asd, read_segments
from bwdask.formats.units import DAY, gps_time
from workflows.simulation.local_gwosc import LocalGwosc
from workflows.simulation.simulated_strain import SimulatedRun

DETECTORS = ("H1", "L1")
# Without files for them, a simulation has one gap in its first hours, and flat noise above a seismic wall.
_GAP = (5000, 6000)
_CURVE = (np.array([10.0, 20, 40]), np.array([1e-20, 1e-22, 4e-24]))
_QUICK_START, _QUICK_DAYS = 1238179840, 4 * 4096 / DAY


def parser_of(name: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m workflows.{name}", description=description)
    parser.add_argument("run", nargs="?", default="O3a", help="an observing run's name at GWOSC (default: O3a)")
    parser.add_argument("--start", type=gps_time, help="a GPS time or ISO date (default: the run's)")
    parser.add_argument("--days", type=float, help="default: to the run's end")
    parser.add_argument("--output", type=Path, help=f"default: output/{name}-RUN")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--cluster", type=Path)
    parser.add_argument("--simulate", action="store_true", help="serve simulated strain on 127.0.0.1, and fetch that")
    parser.add_argument("--observing", type=Path, nargs=2, metavar=DETECTORS, help="segment lists to simulate")
    parser.add_argument("--asd", type=Path, nargs=2, metavar=DETECTORS, help="noise curves to simulate")
    parser.add_argument("--quick", action="store_true", help="a simulation of a few hours, with a loud signal")
    parser.set_defaults(workflow=name)
    return parser


@dataclass(frozen=True)
class OpenRun:
    """A workflow's options, its folder, and its workers. Every step resumes."""

    options: argparse.Namespace
    folder: Path
    client: Client | None

    @property
    def resources(self) -> dict:
        where = {"workers": self.options.workers, "cluster": self.options.cluster}
        return {"client": self.client} if self.client else where

    def _simulation(self, high: float, pulsars: Sequence[str], lines: Mapping) -> SimulatedRun:
        options = self.options
        made_up = options.start + np.array([[0, _GAP[0]], [_GAP[1], options.days * DAY]])
        times = map(read_segments, options.observing) if options.observing else [made_up] * 2
        curves = map(read_asd, options.asd) if options.asd else [_CURVE] * 2
        rate = 2 ** int(np.ceil(np.log2(2.1 * high)))
        observing, noise = (dict(zip(DETECTORS, each, strict=True)) for each in (times, curves))
        return SimulatedRun(observing, noise, rate, pulsars, lines, glitches_an_hour=6)

    def fetch(self, band: tuple[float, float], pulsars: Sequence[str], lines: Mapping) -> Path:
        """The folder of SFTs of `band` (Hz). Only a simulation has the `pulsars` and `lines` put in."""
        options, sfts = self.options, self.folder / "sfts"
        # The simulated files have the real ones' names, so only this keeps the SFTs of one from standing for another.
        origin = repr((pulsars, lines, options.observing, options.asd)) if options.simulate else "GWOSC"
        if (note := self.folder / "origin.txt").exists() and note.read_text() != origin:
            raise bwdask.InputError(f"{self.folder} holds the results for other strain. Choose another --output.")
        note.write_text(origin)
        end = options.start + options.days * DAY if options.days else None
        server = LocalGwosc(options.run, self._simulation(band[1], pulsars, lines)) if options.simulate else None
        with server.standing_in() if server else nullcontext():
            times = {"start": options.start, "end": end}
            print(bwdask.make_sfts(None, sfts, open_data=options.run, band=band, **times, **self.resources))
        return sfts

    def survivors(self, search: bwdask.Search, store: Path) -> xr.Dataset:
        """Search, veto and follow up. Returns the candidates that no veto rejects, the loudest first."""
        bwdask.run(search, store, **self.resources)
        bwdask.find_candidates(store, **self.resources)
        bwdask.follow_up(store, **self.resources)
        candidates = bwdask.open_results(store, "candidates")
        return candidates.isel(candidate=candidates.veto.values == "").sortby("sum2F", ascending=False)


@contextmanager
def open_run(parser: argparse.ArgumentParser) -> Iterator[OpenRun]:
    """Read the command line. Local workers serve every step, and batch jobs are asked for by each."""
    options = parser.parse_args()
    if options.quick:
        options.simulate, options.start, options.days = True, options.start or _QUICK_START, _QUICK_DAYS
    if (options.simulate and not options.days) or (options.days and not options.start):
        parser.error("--simulate needs --days, and --days needs --start")
    if (options.observing or options.asd) and not options.simulate:
        parser.error("--observing and --asd describe a simulation: add --simulate")
    if options.simulate and options.cluster:
        parser.error("the simulation is served on this machine only: leave out --cluster")
    kind = "-quick" if options.quick else "-simulated" if options.simulate else ""
    folder = options.output or Path("output", f"{options.workflow}-{options.run}{kind}")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with nullcontext() if options.cluster else Resources(workers=options.workers).connect(folder) as connection:
            yield OpenRun(options, folder, connection and connection.client)
    except (bwdask.InputError, bwdask.RunError) as error:
        parser.exit(2 if isinstance(error, bwdask.InputError) else 1, f"Error: {error}\n")
