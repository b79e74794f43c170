"""What `bwdask plan` says about a search."""

from dataclasses import asdict, dataclass, field
from typing import Any

from bwdask.bank.metric import AXES
from bwdask.bank.templates import TEMPLATE
from bwdask.data.dataset import fastest_orbit, longest_sft, sft_length_problem
from bwdask.data.noise_check import noise_warnings
from bwdask.errors import InputError
from bwdask.forecast.cost import estimate_cost, require_fits_memory
from bwdask.forecast.depth import Mismatches, NetworkNoise, lattice_axes, measured_losses, sensitivity_of
from bwdask.forecast.plan_text import plan_text
from bwdask.forecast.rates import BUILT_IN_RATES, current_rates
from bwdask.forecast.reach import NoiseCurves, amplitude_reach
from bwdask.forecast.strays import stray_injections
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.formats import units
from bwdask.formats.arguments import Probability
from bwdask.job import Job, prepare
from bwdask.physics.torque import torque_balance
from bwdask.search.model import Search
from bwdask.statistics.sensitivity import FALSE_ALARM
from bwdask.toplist.ranking import HISTOGRAM_BINS

_STAR_UNITS = {"flux": "erg/(cm2 s)", "mass": "solMass", "radius": "km", "lever": "km"}
# Bytes in a store: a round figure for its metadata, and the sizes of a tile's seven variables added up.
_METADATA_BYTES = 1e5
_TILE_BYTES = 37


@dataclass(frozen=True)
class Plan:
    """The forecast of a search's cost and depth, which `Search.plan` returns.

    Printing it gives the text of ``bwdask plan``. Its attributes are the keys of ``bwdask plan --json``, and can also
    be read as items.

    Attributes
    ----------
    n_segments : int
        The number of usable segments.
    live_time : dict of str to float
        The seconds of data that are searched, for each detector.
    resolved : list of str
        The parameters that get more than one template, at the highest frequency and asini.
    n_templates : int
        The number of templates, with the padding at the boundaries of the space.
    n_templates_bulk : float
        The number of templates without that padding.
    n_bands : int
        The number of frequency bands.
    n_tiles : int
        The number of tiles, which are the units of work.
    core_hours : float
        The time on one core, in hours, with the fast engine.
    core_hours_lal : float
        The same with the ``lal`` engine.
    calibrated : bool
        Whether those times rest on ``bwdask calibrate``, and not on the built-in rates.
    worker_memory : float
        The bytes that a worker needs.
    store_size : float
        The most bytes that the store takes.
    sft_band : list of float
        The lowest and highest frequency, in Hz, that the SFTs must hold.
    tsft : float
        The length of the SFTs, in s.
    max_tsft : float
        The longest SFTs, in s, that the orbit allows.
    depth90, depth95, depth99 : float
        `sqrt_sn` over the h0 at which 90%, 95% and 99% of signals exceed the threshold, in 1 / sqrt(Hz).
    false_alarm : float
        The probability that one template exceeds the threshold in Gaussian noise.
    threshold : float
        The score that has this false-alarm probability.
    notes : list of str
        Remarks on the data and the setup, such as data that was dropped.
    warnings : list of str
        What a run would refuse, or warn of.
    reach : dict of str to list of float
        Empty without noise curves. With them: ``freq`` in Hz, the ``h0`` that is reached there with 90% confidence,
        and the h0 of ``torque_balance``.
    max_fdot : float
        The wandering that is tracked, in Hz/s, or 0. The depths are for signals that wander at this rate.
    tolerated_fdot : float
        The wandering, in Hz/s, that costs an untracked search 5% of its depth. For a tracked search, `max_fdot`.
    n_blocks : int
        The number of blocks of segments, within each of which the frequency is held.
    score : str
        The name of the score that the threshold applies to, such as "sum2F".
    sqrt_sn : float
        The noise level to which the depths refer, in 1 / sqrt(Hz), in the middle of the band. It is the harmonic mean
        over the detectors, without any that have over twice the quietest one's level. It is 0 if the data holds no
        noise and none is assumed.

    Examples
    --------
    >>> plan = search.plan()
    >>> weakest_h0 = plan.sqrt_sn / plan.depth90
    >>> hours_on_100_cores = plan["core_hours"] / 100
    """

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
    sqrt_sn: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        """Copy the attributes into a dictionary.

        Returns
        -------
        dict
            Plain numbers, text, lists and dictionaries, which `json.dumps` takes.

        Examples
        --------
        >>> import json
        >>> text = json.dumps(search.plan().to_dict())
        """
        return asdict(self)

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def __repr__(self) -> str:
        return plan_text(self.to_dict())


def resolved_axes(job: Job) -> list[str]:
    """List the parameters that get more than one template at the highest frequency and asini."""
    axes = lattice_axes(job)
    return [*job.statistic.own_axes, *(name for name in TEMPLATE if AXES.index(name) in axes)]


def _store_size(job: Job) -> float:
    """Return the bytes in a finished store, before compression."""
    statistic = job.statistic
    entry_bytes = 8 * len(statistic.stored_names)
    # An entry of the overall toplist also has mean2F, and any tracks.
    overall_entry_bytes = entry_bytes + 8 + 8 * statistic.n_segments * len(statistic.track_names)
    band_bytes = (job.band_toplist_size + job.slots(0).size) * entry_bytes + 8 * HISTOGRAM_BINS
    return (
        _METADATA_BYTES
        + job.search.toplist.size * overall_entry_bytes
        + job.tiling.n_bands * band_bytes
        + job.tiling.n_tiles * _TILE_BYTES
    )


def _sft_band(job: Job) -> list[float]:
    """Return the lowest and highest frequency (Hz) that the SFTs must hold."""
    space = job.search.space
    reached = space.model_copy(update={"freq": job.reached(space.interval("freq"))})
    bins = job.dataset.needed_bins(reached)
    return [bins[0] / job.dataset.tsft, bins[-1] / job.dataset.tsft]


def _warnings(job: Job) -> list[str]:
    warnings = [*stray_injections(job), *noise_warnings(job.search, job.dataset)]
    too_long = sft_length_problem(job.search, job.dataset.tsft)
    return [too_long, *warnings] if too_long else warnings


def _star_in_units(star: dict[str, Any] | None) -> dict[str, float] | None:
    if not star:
        return None
    try:
        return {key: units.quantity(value, _STAR_UNITS.get(key, "")) for key, value in star.items()}
    except ValueError as error:
        raise InputError(f"Cannot use the star: {error}.") from None


def make_plan(
    search: Search,
    asd: NoiseCurves | None = None,
    mismatch: Mismatches | None = None,
    false_alarm: Probability = FALSE_ALARM,
    star: dict[str, float] | None = None,
) -> Plan:
    """Check a search, and forecast it. `Search.plan` describes the arguments."""
    if not 1e-100 <= false_alarm <= 0.1:
        raise InputError(f"Found the false-alarm probability {false_alarm:g}, but 1e-100 to 0.1 is wanted.")
    if star and not asd:
        raise InputError("The star's flux and size enter only the comparison with torque balance: add a noise curve.")
    star = ({"flux": search.target.flux} if search.target.flux else {}) | (_star_in_units(star) or {})
    job = prepare(search)
    dataset = job.dataset
    band = search.space.interval("freq")

    losses = None if mismatch is None else measured_losses(job, mismatch)
    cost = estimate_cost(job)
    require_fits_memory(cost)

    noise = NetworkNoise.of(search, dataset)
    sensitivity = noise.weigh(sensitivity_of(job, losses), dataset)
    threshold = sensitivity.threshold(false_alarm)
    depth90 = sensitivity.depth(0.90, threshold)
    notes = [*dataset.notes, *noise.notes(dataset, depth90)]
    reach = {}
    if asd:
        if "flux" not in star:
            notes.append("The torque balance is for the X-ray flux of Sco X-1. For another star, set target.flux.")
        freq, h0 = amplitude_reach(sensitivity, threshold, dataset, band, asd)
        reach = {"freq": freq.tolist(), "h0": h0.tolist(), "torque_balance": torque_balance(freq, star).tolist()}

    return Plan(
        n_segments=len(dataset.segments),
        live_time={detector: dataset.live_time(detector) for detector in dataset.detectors},
        resolved=resolved_axes(job),
        n_templates=round(cost.n_templates),
        n_templates_bulk=cost.n_bulk,
        n_bands=job.tiling.n_bands,
        n_tiles=job.tiling.n_tiles,
        core_hours=cost.seconds["fast"] / 3600,
        core_hours_lal=cost.seconds["lal"] / 3600,
        calibrated=current_rates() is not BUILT_IN_RATES,
        worker_memory=cost.memory,
        store_size=_store_size(job),
        sft_band=_sft_band(job),
        tsft=dataset.tsft,
        max_tsft=longest_sft(band.high, fastest_orbit(search.space)),
        depth90=depth90,
        depth95=sensitivity.depth(0.95, threshold),
        depth99=sensitivity.depth(0.99, threshold),
        false_alarm=false_alarm,
        threshold=threshold,
        notes=notes,
        warnings=_warnings(job),
        reach=reach,
        max_fdot=job.statistic.max_fdot,
        tolerated_fdot=job.statistic.max_fdot or tolerated_fdot(dataset),
        n_blocks=job.statistic.n_blocks,
        score=job.statistic.score_name,
        sqrt_sn=noise.reference,
    )
