"""What `bwdask plan` says about a search."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field
from os import PathLike
from typing import Annotated, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bwdask.bank.metric import AXES
from bwdask.bank.templates import TEMPLATE
from bwdask.console import readable_time
from bwdask.data.dataset import fastest_orbit, longest_sft, sft_length_problem
from bwdask.data.noise_check import noise_warnings
from bwdask.errors import InputError
from bwdask.forecast.cost import estimate_cost, require_fits_memory
from bwdask.forecast.rates import BUILT_IN_RATES, current_rates
from bwdask.forecast.reach import NoiseCurves, amplitude_reach
from bwdask.forecast.strays import stray_injections
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.formats import units
from bwdask.formats.arguments import EXPAND_PATH, Probability
from bwdask.job import Job, prepare
from bwdask.physics.torque import torque_balance
from bwdask.search.model import Search
from bwdask.statistics.sensitivity import FALSE_ALARM, Sensitivity, theoretical_losses
from bwdask.store.studies import read_study
from bwdask.toplist.ranking import HISTOGRAM_BINS

Mismatches = Annotated[ArrayLike | xr.Dataset | PathLike[str], EXPAND_PATH]
_TABLE_ROWS = 16
_STAR_UNITS = {"flux": "erg/(cm2 s)", "mass": "solMass", "radius": "km", "lever": "km"}


@dataclass(frozen=True)
class Plan:
    """A search's forecast. Its attributes are the keys of `bwdask plan --json`; docs/commands.md lists them."""

    n_segments: int
    live_time: dict[str, float]
    resolved: list[str]
    n_templates: int
    n_templates_bulk: float
    n_bands: int
    n_tiles: int
    core_hours: float
    core_hours_lal: float
    calibrated: bool
    worker_memory: float
    store_size: float
    sft_band: list[float]
    tsft: float
    max_tsft: float
    depth90: float
    depth95: float
    depth99: float
    false_alarm: float
    threshold: float
    notes: list[str]
    warnings: list[str]
    reach: dict[str, list[float]] = field(default_factory=dict)
    max_fdot: float = 0.0
    tolerated_fdot: float = 0.0
    n_blocks: int = 1
    score: str = "sum2F"

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def __repr__(self) -> str:
        live = ", ".join(f"{name} {readable_time(seconds)}" for name, seconds in self.live_time.items())
        basis = "your calibration" if self.calibrated else "built-in rates; `bwdask calibrate` measures yours"
        wandering = f"not tracked: the depth is for steady signals, and 5% less at {self.tolerated_fdot:g} Hz/s"
        if self.max_fdot:
            wandering = f"tracked over {self.n_blocks} block(s): the depth is for {self.max_fdot:g} Hz/s"
        rows = {
            "Segments": f"{self.n_segments}, with {live}",
            "Resolved": ", ".join(self.resolved) or "nothing: a single template",
            "Templates": f"{self.n_templates:.3g} with padding, {self.n_templates_bulk:.3g} in bulk",
            "Tiles": f"{self.n_tiles:,} in {self.n_bands:,} band(s), "
            f"about {readable_time(3600 * self.core_hours / self.n_tiles)} each",
            "Core-hours": f"{self.core_hours:.3g} fast, {self.core_hours_lal:.3g} lal ({basis})",
            "Memory": f"{self.worker_memory / 1e9:.1f} GB a worker",
            "Store": f"at most {self.store_size / 1e6:,.1f} MB",
            "SFTs": f"{self.sft_band[0]:.3f} to {self.sft_band[1]:.3f} Hz, "
            f"at most {int(self.max_tsft)} s long (found {self.tsft:g} s)",
            "Depth": f"{self.depth90:.1f} at 90%, {self.depth95:.1f} at 95%, "
            f"{self.depth99:.1f} at 99%, in 1 / sqrt(Hz)",
            "Wandering": wandering,
            "Threshold": f"{self.score} > {self.threshold:.1f}, at a false alarm of {self.false_alarm:g} a template",
        }
        lines = [f"{name:<12}{text}" for name, text in rows.items()]
        lines += [f"Note: {note}" for note in self.notes] + [f"Warning: {warning}" for warning in self.warnings]
        if self.reach:
            table = np.array([self.reach[name] for name in ("freq", "h0", "torque_balance")]).T
            lines += ["", f"{'freq (Hz)':>10}{'h0 at 90%':>12}{'torque balance':>16}{'ratio':>8}"]
            for freq, h0, limit in table[np.unique(np.linspace(0, len(table) - 1, _TABLE_ROWS).astype(int))]:
                lines.append(f"{freq:10.3f}{h0:12.2e}{limit:16.2e}{h0 / limit:8.2f}")
        return "\n".join(lines)


def resolved_axes(job: Job) -> list[str]:
    """The parameters that get more than one template at the highest frequency and asini."""
    axes = job.tiling.cell_at(np.inf, np.inf)[1].axes
    tracked = ["freq"] if job.statistic.is_tracked else []
    return tracked + [name for name in TEMPLATE if AXES.index(name) in axes]


def sensitivity_of(job: Job, losses: NDArray | None = None) -> Sensitivity:
    """A search's sensitivity, for measured losses of signal power or else its lattice's theoretical ones."""
    if losses is None:
        dimensions = len(job.tiling.cell_at(np.inf, np.inf)[1].axes)
        losses = theoretical_losses(job.search.bank.lattice, dimensions, job.tiling.region.budget)
    return job.statistic.sensitivity(job.dataset, losses)


def total_losses(study: xr.Dataset) -> xr.DataArray:
    """The share of each injection's ideal power that the bank and the F-statistic lose together."""
    return 1 - (1 - study["mismatch"]) * (1 - study["fstat_loss"])


def _measured_losses(job: Job, given: Mismatches) -> NDArray:
    """The losses in a study, which must be of the same setup and counts the F-statistic's own; or plain numbers."""
    if job.statistic.is_tracked:
        raise InputError("The depth of a tracked search comes from a simulation of its own: leave the mismatch out.")
    if isinstance(given, str | PathLike):
        given = read_study(given)
    if isinstance(given, xr.Dataset):
        theirs = given.sizes.get("segment"), given.attrs.get("max_mismatch")
        if theirs != (ours := (job.statistic.n_segments, job.search.bank.max_mismatch)):
            raise InputError(
                f"The mismatch study is of {theirs[0]} segments at max_mismatch = {theirs[1]}, but this search has "
                f"{ours[0]} at {ours[1]}. Make a study of this search."
            )
        given = total_losses(given).values
    with suppress(TypeError, ValueError):
        losses = np.ravel(np.asarray(given, float))
        if losses.size and np.all((losses > -0.1) & (losses < 1)):
            return losses
    raise InputError("The measured mismatches must be a study, or shares of signal power lost, from 0 to below 1.")


def _store_size(job: Job) -> float:
    toplist, row = job.search.toplist, 8 * len(job.statistic.stored_names)
    tracks = 8 * job.statistic.n_segments * len(job.statistic.track_names)
    each_band = (job.band_toplist_size + job.slots(0).size) * row + 8 * HISTOGRAM_BINS
    return 1e5 + toplist.size * (row + 8 + tracks) + job.tiling.n_bands * each_band + 37 * job.tiling.n_tiles


def _star_in_units(star: dict[str, Any] | None) -> dict[str, float] | None:
    try:
        return star and {key: units.quantity(star[key], _STAR_UNITS.get(key, "")) for key in star}
    except ValueError as error:
        raise InputError(f"Cannot use the star: {error}.") from None


def make_plan(
    search: Search,
    asd: NoiseCurves | None = None,
    mismatch: Mismatches | None = None,
    false_alarm: Probability = FALSE_ALARM,
    star: dict[str, float] | None = None,
) -> Plan:
    """See `Search.plan`."""
    if not 1e-100 <= false_alarm <= 0.1:
        raise InputError(f"Found the false-alarm probability {false_alarm:g}, but 1e-100 to 0.1 is wanted.")
    if star and not asd:
        raise InputError("The star's flux and size enter only the comparison with torque balance: add a noise curve.")
    job, star = prepare(search), _star_in_units(star)
    data, band, orbit = job.dataset, search.space.interval("freq"), fastest_orbit(search.space)
    sensitivity = sensitivity_of(job, None if mismatch is None else _measured_losses(job, mismatch))
    cost = estimate_cost(job)
    require_fits_memory(cost)
    threshold = sensitivity.threshold(false_alarm)
    needed = data.needed_bins(search.space.model_copy(update={"freq": job.reached(band)}))
    reach = {}
    if asd:
        freq, h0 = amplitude_reach(sensitivity, threshold, data, band, asd)
        reach = {"freq": freq.tolist(), "h0": h0.tolist(), "torque_balance": torque_balance(freq, star).tolist()}
    return Plan(
        n_segments=len(data.segments),
        live_time={detector: data.live_time(detector) for detector in data.detectors},
        resolved=resolved_axes(job),
        n_templates=round(cost.n_templates),
        n_templates_bulk=cost.n_bulk,
        n_bands=job.tiling.n_bands,
        n_tiles=job.tiling.n_tiles,
        core_hours=cost.seconds["fast"] / 3600,
        core_hours_lal=cost.seconds["lal"] / 3600,
        calibrated=current_rates() is not BUILT_IN_RATES,
        worker_memory=float(cost.memory),
        store_size=_store_size(job),
        sft_band=[needed[0] / data.tsft, needed[-1] / data.tsft],
        tsft=data.tsft,
        max_tsft=longest_sft(band.high, orbit),
        depth90=sensitivity.depth(0.90, threshold),
        depth95=sensitivity.depth(0.95, threshold),
        depth99=sensitivity.depth(0.99, threshold),
        false_alarm=false_alarm,
        threshold=threshold,
        notes=list(data.notes),
        warnings=[
            *filter(None, [sft_length_problem(search, data.tsft)]),
            *stray_injections(job),
            *noise_warnings(search, data),
        ],
        reach=reach,
        max_fdot=search.wandering.max_fdot if search.wandering else 0.0,
        tolerated_fdot=search.wandering.max_fdot if search.wandering else tolerated_fdot(data),
        n_blocks=job.statistic.n_blocks,
        score=job.statistic.score_name,
    )
