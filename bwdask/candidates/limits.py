"""Upper limits on h0 in each band: the amplitude at which most signals would have outranked anything that was kept."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.band_limits import HIGHEST_CONFIDENCE, BandFacts, analytic_limits, populations
from bwdask.candidates.finding import stored_known_lines, stored_threshold
from bwdask.candidates.kept_injections import Wanted, injected_limits, valid_injections
from bwdask.candidates.known_lines import KnownLines, lines_near
from bwdask.candidates.noise import NoiseModel, measure_noise
from bwdask.candidates.star_limits import ORIENTATION_WORDS, limit_sentences, star_columns, torque_balance_beaten
from bwdask.candidates.step import SftPaths, Step, run_step
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.console import say, warn
from bwdask.data.noise_check import noise_warnings
from bwdask.errors import InputError, require_count
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.formats.arguments import Probability, UserPath
from bwdask.pipeline.sensitivity import stored_sensitivity
from bwdask.store.reading import StorePath, group_attrs, has_group, read_group
from bwdask.store.results import split_by_target
from bwdask.store.schema import declared

_BANDS_A_TASK = 50
# A quantile needs at least this many injections above it, on average, to have an error.
_LEAST_MISSED = 2

Columns = dict[str, NDArray]


class _Settings(NamedTuple):
    """The arguments of `upper_limits`."""

    confidence: float
    injections: int
    every: int
    seed: int

    @property
    def fewest_injections(self) -> int:
        return round(_LEAST_MISSED / (1 - self.confidence))

    def check(self) -> None:
        if not 0.5 <= self.confidence <= 0.99:
            raise InputError(
                f"Found confidence = {self.confidence}, but a fraction from 0.5 to 0.99, such as 0.95, is wanted."
            )
        require_count("injections", self.injections, least=0)
        require_count("every", self.every)
        require_count("seed", self.seed, least=0)
        if 0 < self.injections < self.fewest_injections:
            raise InputError(
                f"Found injections = {self.injections}, but a confidence of {self.confidence:g} needs at least "
                f"{self.fewest_injections}, so that about {_LEAST_MISSED} are missed at the limit. Give more "
                "injections, a lower confidence (--confidence), or 0 injections for the analytic limit alone."
            )


def _analytic_columns(step: Step, facts: list[BandFacts], segment_antenna: NDArray, confidence: float) -> Columns:
    """`sqrt_sn`, `vetoed_share` and the analytic limits. They are NaN for the bands that have no `facts`."""
    batches = {first: facts[first : first + _BANDS_A_TASK] for first in range(0, len(facts), _BANDS_A_TASK)}
    tasks = [[Task(first, analytic_limits, (batch, segment_antenna, confidence))] for first, batch in batches.items()]
    names = ["sqrt_sn", "vetoed_share", *(f"{name}_analytic" for name in ORIENTATION_WORDS)]
    columns = {name: np.full(step.job.tiling.n_bands, np.nan) for name in names}
    for first, results in step.compute(tasks, "batches of bands").items():
        for known, (sqrt_sn, vetoed_share, limits) in zip(batches[first], results, strict=True):
            columns["sqrt_sn"][known.band] = sqrt_sn
            columns["vetoed_share"][known.band] = vetoed_share
            for name, h0 in limits.items():
                columns[f"{name}_analytic"][known.band] = h0
    return columns


def _injected_columns(step: Step, facts: list[BandFacts], injections: xr.Dataset, settings: _Settings) -> Columns:
    """`n_injections`, and the limits from injections with their errors."""
    job = step.job
    names = [f"{name}{ending}" for name in ORIENTATION_WORDS for ending in ("", "_error")]
    columns = {name: np.full(job.tiling.n_bands, np.nan) for name in names}
    columns["n_injections"] = np.bincount(injections["band"].values, minlength=job.tiling.n_bands)
    for known in facts:
        if columns["n_injections"][known.band] >= settings.fewest_injections:
            own = injections.isel(injection=injections["band"].values == known.band)
            known_line = KnownLines(known.lines, job) if known.lines else None
            antenna = known.antenna.sum(axis=0)
            limits = injected_limits(own, antenna, known_line, populations(job.search.target), settings.confidence)
            for name, value in limits.items():
                columns[name][known.band] = value
    return columns


def _overlaps_unreliable(step: Step, bands: xr.Dataset) -> NDArray:
    """For each band, whether `find_candidates` found a range in it where no law fits the noise."""
    overlaps = np.zeros(bands.sizes["band"], bool)
    if has_group(step.path, "candidates"):
        for low, high in group_attrs(step.path, "candidates").get("unreliable", []):
            overlaps |= (bands["freq_low"].values < high) & (bands["freq_high"].values > low)
    return overlaps


def _withhold_and_explain(step: Step, columns: Columns, bands: xr.Dataset, noise: NoiseModel, fewest: int) -> Columns:
    """Take out the analytic limits that do not hold. Returns `excluded` and `remark`, which say why values lack."""
    n_injections = columns["n_injections"]
    is_unfinished = (bands["n_tiles_done"] < bands["n_tiles"]).values
    is_unreliable = _overlaps_unreliable(step, bands)
    is_on_line = ~is_unfinished & np.isnan(columns["h0_analytic"])
    # If too many signals are lost at any amplitude, the analytic limit is wrong too, as it does not know that.
    loses_signals = (n_injections >= fewest) & np.isnan(columns["h0"])
    for name in ORIENTATION_WORDS:
        columns[f"{name}_analytic"][noise.disturbed | is_unreliable | loses_signals] = np.nan

    causes = {"unfinished": is_unfinished, "known line": columns["vetoed_share"] > 0, "unreliable": is_unreliable}
    has_no_limit = np.isnan(columns["h0"]) & np.isnan(columns["h0_analytic"])
    excluded = np.where(has_no_limit, np.select(list(causes.values()), list(causes), "disturbed"), "")
    remarks = {
        "the band's tiles are not all done": is_unfinished,
        "known lines veto too many signals": is_on_line,
        "too many injections are never found": loses_signals,
        "no injections, and no law fits the noise": is_unreliable & (n_injections < fewest),
        "no injections, and the noise is not Gaussian": noise.disturbed & (n_injections < fewest),
        "no analytic limit, as the noise is not Gaussian": noise.disturbed | is_unreliable,
        "no injections": n_injections == 0,
        "too few injections for this confidence": n_injections < fewest,
    }
    return {"excluded": excluded, "remark": np.select(list(remarks.values()), list(remarks), "")}


def _keep_earlier_limits(step: Step) -> None:
    """A release before 0.3.0 kept no injections, so its limits from them must not be written over."""
    if has_group(step.path, "limits"):
        earlier = read_group(step.path, "limits")
        if "n_injections" not in earlier and np.isfinite(earlier["h0"]).any():
            step.save(earlier, "earlier_limits")
            warn('An earlier release made the limits, and kept no injections. They are now the group "earlier_limits".')


def _set_limits(step: Step, settings: _Settings) -> xr.Dataset:
    job = step.job
    if step.has_sfts:
        for warning in noise_warnings(job.search, job.dataset):
            warn(warning)
    noise = measure_noise(step.path)
    bands = read_group(step.path, "bands", ["freq_low", "freq_high", "n_tiles", "n_tiles_done", job.statistic.name])
    loudest = bands[job.statistic.name].values[:, 0]
    known_lines = stored_known_lines(step)
    sensitivity = stored_sensitivity(step.path, job, step.open_pool)
    antennas = sensitivity["band_antenna"].values
    responses = sensitivity["response"].values
    facts = []
    for band in np.flatnonzero(bands["n_tiles_done"] == bands["n_tiles"]).tolist():
        lines = lines_near(job, known_lines, job.tiling.band(band))
        facts.append(BandFacts(band, float(loudest[band]), noise.scale[band], antennas[band], responses[band], lines))

    columns = _analytic_columns(step, facts, sensitivity["segment_antenna"].values, settings.confidence)
    # Where known lines leave no analytic limit, they leave none from injections either.
    can_have_limit = settings.confidence < HIGHEST_CONFIDENCE * (1 - columns["vetoed_share"])
    chosen = [known.band for known in facts[:: settings.every] if can_have_limit[known.band]]
    injections = valid_injections(step, noise, loudest, Wanted(chosen, settings.injections, settings.seed))
    columns |= _injected_columns(step, [known for known in facts if can_have_limit[known.band]], injections, settings)
    columns |= _withhold_and_explain(step, columns, bands, noise, settings.fewest_injections)
    del columns["vetoed_share"]
    columns |= {name: bands[name].values for name in ("freq_low", "freq_high")}
    columns |= star_columns(job.search.target, columns)
    columns |= {"loudest": noise.loudest, "disturbed": noise.disturbed}
    limits = xr.Dataset(declared("band", confidence=np.full(loudest.size, settings.confidence), **columns))

    max_fdot = job.statistic.max_fdot
    limits.attrs = {
        "confidence": settings.confidence,
        "injections": max(settings.injections, int(columns["n_injections"].max())),
        "seed": settings.seed,
        "max_fdot": max_fdot,
        "tolerated_fdot": max_fdot or tolerated_fdot(job.dataset),
        "candidates_false_alarm": stored_threshold(step),
        "known_lines": [list(line) for line in known_lines],
        "target": job.search.to_dict()["target"],
        "torque_balance_beaten": torque_balance_beaten(limits),
    }
    _keep_earlier_limits(step)
    step.save(limits)
    return read_group(step.path, "limits")


def upper_limits(
    store: StorePath,
    client: Client | None = None,
    *,
    confidence: Probability = 0.95,
    injections: int = 200,
    every: int = 1,
    seed: int = 0,
    sfts: SftPaths | None = None,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Set upper limits on the strain amplitude h0 in each band, and say what they mean for the star.

    The store keeps every injection, and the limits rest on all that it has. So only the missing ones are made, and
    another confidence, line list or orientation needs none.

    Parameters
    ----------
    store : path
        The store of a search or a campaign. The result is saved in it as the group "limits".
    client : distributed.Client, optional
        A Dask client to compute on. By default, workers are started on this machine.
    confidence : float
        The share of signals at the limit that the search would have found, from 0.5 to 0.99.
    injections : int
        The number of simulated signals for each band. With 0, none is made, and no SFTs are needed.
    every : int
        Inject only in every k-th band. The others get the analytic limit.
    seed : int
        The seed from which the signals are drawn. Another seed adds other signals.
    sfts : path or list of paths, optional
        Where the search's SFTs are, if they have moved.
    workers : int, optional
        The number of workers to start. By default there is one for each core.
    cluster : path, optional
        A cluster file, to compute in batch jobs.

    Returns
    -------
    xarray.Dataset
        Along `band`: `h0` and `h0_error` are for an unknown orientation, from injections into the real data, which
        must pass the search's own ranking and vetoes. `h0_analytic` takes the noise to be Gaussian, so a disturbed band
        has none. `h0_circular` and `h0_inclined` are the same for circular polarisation and for the orientation in
        [target]. `ellipticity`, `r_mode_amplitude` and `torque_balance` need the target's distance and flux. `remark`
        says why a band lacks a value. The limits hold for signals that wander at the attribute `max_fdot` (Hz/s). For
        a search without [wandering] that is 0, and the limits are 5% weaker at the attribute `tolerated_fdot`.

    Examples
    --------
    >>> limits = bwdask.upper_limits("out.zarr", confidence=0.9, injections=20, every=10)
    >>> limits.h0_analytic.min()
    """
    settings = _Settings(confidence, injections, every, seed)
    settings.check()
    limits = run_step(
        store, "limits", Resources(client, cluster, workers), partial(_set_limits, settings=settings), sfts
    )
    by_target = split_by_target(store, limits, "band")
    for target, own in by_target.items():
        say((f"{target}: " if len(by_target) > 1 else "") + "\n".join(limit_sentences(own)))
    return limits
