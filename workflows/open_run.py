"""What the workflows on open data share: their options, the fetching of strain or its simulation, and the analysis."""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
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
# A simulation without --observing has one gap, between these seconds after its start.
_GAP_START = 5000
_GAP_END = 6000
# A simulation without --asd has flat noise above a seismic wall: frequencies in Hz, and levels in 1/sqrt(Hz).
_NOISE_CURVE = (np.array([10.0, 20, 40]), np.array([1e-20, 1e-22, 4e-24]))
# --quick simulates four of GWOSC's files of 4096 s, from this GPS time early in O3a.
_QUICK_START = 1238179840
_QUICK_DAYS = 4 * 4096 / DAY

# For each detector, the frequency (Hz) and the amplitude of each of its lines.
Lines = Mapping[str, Sequence[tuple[float, float]]]


def common_parser(name: str, description: str) -> argparse.ArgumentParser:
    """A parser with the options that all these workflows have, for the module `workflows.NAME`."""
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
    """A workflow's options, the folder for its results, and its local workers. Every step resumes."""

    options: argparse.Namespace
    folder: Path
    client: Client | None

    @property
    def resources(self) -> dict:
        """The keyword arguments that tell a function of bwdask where to compute."""
        if self.client:
            return {"client": self.client}
        return {"workers": self.options.workers, "cluster": self.options.cluster}

    def fetch(self, band: tuple[float, float], pars: Sequence[str], lines: Lines) -> Path:
        """Fetch the strain and make SFTs of `band` (Hz). Returns their folder.

        If the strain is simulated, it holds the `lines`, and a signal for each text of a par file in `pars`.
        """
        options = self.options
        self._record_origin(pars, lines)
        sfts = self.folder / "sfts"
        end = options.start + options.days * DAY if options.days else None
        with ExitStack() as stack:
            if options.simulate:
                server = LocalGwosc(options.run, self._simulation(band[1], pars, lines))
                stack.enter_context(server.standing_in())
            summary = bwdask.make_sfts(
                None, sfts, open_data=options.run, band=band, start=options.start, end=end, **self.resources
            )
        print(summary)
        return sfts

    def survivors(self, search: bwdask.Search | bwdask.Campaign, store: Path) -> xr.Dataset:
        """Search, veto and follow up. Returns the candidates that no veto rejects, the loudest first."""
        bwdask.run(search, store, **self.resources)
        candidates = bwdask.find_candidates(store, **self.resources)
        bwdask.follow_up(store, **self.resources)
        survives = candidates.veto.values == ""
        return candidates.isel(candidate=survives).sortby("sum2F", ascending=False)

    def _record_origin(self, pars: Sequence[str], lines: Lines) -> None:
        """Note in the folder where its strain comes from, and refuse a folder that was made from other strain.

        Simulated files have the names of the real ones, so `make_sfts` alone would take one kind for the other.
        """
        options = self.options
        origin = repr((pars, lines, options.observing, options.asd)) if options.simulate else "GWOSC"
        note = self.folder / "origin.txt"
        if note.exists() and note.read_text() != origin:
            raise bwdask.InputError(f"{self.folder} holds the results for other strain. Choose another --output.")
        note.write_text(origin)

    def _simulation(self, highest_freq: float, pars: Sequence[str], lines: Lines) -> SimulatedRun:
        options = self.options
        with_one_gap = options.start + np.array([[0, _GAP_START], [_GAP_END, options.days * DAY]])
        observing = {}
        curves = {}
        for number, detector in enumerate(DETECTORS):
            observing[detector] = read_segments(options.observing[number]) if options.observing else with_one_gap
            curves[detector] = read_asd(options.asd[number]) if options.asd else _NOISE_CURVE
        # The sample rate is the least power of 2 whose Nyquist frequency is 5% above the band.
        rate = 2 ** int(np.ceil(np.log2(2.1 * highest_freq)))
        return SimulatedRun(observing, curves, rate, pars, lines, glitches_an_hour=6)


def _read_options(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the command line, fill in what --quick stands for, and refuse options that do not go together."""
    options = parser.parse_args()
    if options.quick:
        options.simulate = True
        options.start = options.start or _QUICK_START
        options.days = _QUICK_DAYS
    if options.simulate and not options.days:
        parser.error("--simulate needs --start and --days")
    if options.days and not options.start:
        parser.error("--days needs --start")
    if (options.observing or options.asd) and not options.simulate:
        parser.error("--observing and --asd describe a simulation: add --simulate")
    if options.simulate and options.cluster:
        parser.error("the simulation is served on this machine only: leave out --cluster")
    return options


def _default_folder(options: argparse.Namespace) -> Path:
    name = f"{options.workflow}-{options.run}"
    if options.quick:
        name += "-quick"
    elif options.simulate:
        name += "-simulated"
    return Path("output", name)


@contextmanager
def open_run(parser: argparse.ArgumentParser) -> Iterator[OpenRun]:
    """Read the command line and start the workers. bwdask's errors end the program, with a message and no traceback."""
    options = _read_options(parser)
    folder = options.output or _default_folder(options)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        if options.cluster:
            # Each step asks for its own batch jobs, so that none sits idle between steps.
            yield OpenRun(options, folder, None)
        else:
            with Resources(workers=options.workers).connect(folder) as connection:
                yield OpenRun(options, folder, connection.client)
    except bwdask.InputError as error:
        parser.exit(2, f"Error: {error}\n")
    except bwdask.RunError as error:
        parser.exit(1, f"Error: {error}\n")
