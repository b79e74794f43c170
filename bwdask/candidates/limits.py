"""Upper limits on h0 in each band: the amplitude at which most signals would have outranked anything that was kept."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.band_limits import analytic_limit, band_requirement, injected_batch, limit_from_amplitudes
from bwdask.candidates.detection import Requirement
from bwdask.candidates.finding import FALSE_ALARM, stored_known_lines
from bwdask.candidates.known_lines import lines_near
from bwdask.candidates.noise import NoiseModel, measure_noise
from bwdask.candidates.sifting import sift
from bwdask.candidates.step import Step, open_step
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.console import warn
from bwdask.data.noise_check import noise_warnings
from bwdask.errors import InputError, require_count
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.formats.arguments import Probability, UserPath
from bwdask.formats.tables import Line
from bwdask.store.reading import StorePath, group_attrs, has_group, read_group
from bwdask.store.schema import declared

_INJECTIONS_A_TASK = 100
# A quantile needs at least this many injections above it, on average, to have an error.
_LEAST_MISSED = 2


def _check_settings(confidence: float, injections: int, every: int, seed: int) -> None:
    if not 0.5 <= confidence <= 0.99:
        raise InputError(f"Found confidence = {confidence}, but a fraction from 0.5 to 0.99, such as 0.95, is wanted.")
    require_count("injections", injections, least=0)
    require_count("every", every)
    require_count("seed", seed, least=0)
    fewest = round(_LEAST_MISSED / (1 - confidence))
    if 0 < injections < fewest:
        raise InputError(
            f"Found injections = {injections}, but a confidence of {confidence:g} needs at least {fewest}, so that "
            f"about {_LEAST_MISSED} are missed at the limit. Give more injections, a lower confidence (--confidence), "
            "or 0 injections for the analytic limit alone."
        )


def _analytic_limits(
    step: Step, noise: NoiseModel, loudest: NDArray, lines: dict[int, list[Line]], confidence: float
) -> NDArray:
    """The fields of `AnalyticLimit` for the bands that `lines` has, and NaN for the others; shape (3, bands)."""
    tasks = [
        [Task(band, analytic_limit, (band, float(loudest[band]), float(noise.scale[band]), confidence, band_lines))]
        for band, band_lines in lines.items()
    ]
    results = np.full((3, loudest.size), np.nan)
    for band, limit in step.compute(tasks, "bands").items():
        results[:, band] = limit
    return results


def _candidates_false_alarm(step: Step) -> float:
    """The threshold with which `find_candidates` last ran, or its default."""
    return group_attrs(step.path, "candidates")["false_alarm"] if has_group(step.path, "candidates") else FALSE_ALARM


def _overlaps_unreliable(step: Step, bands: xr.Dataset) -> NDArray:
    """For each band, whether `find_candidates` found a range in it where no law fits the noise."""
    overlaps = np.zeros(bands.sizes["band"], bool)
    if has_group(step.path, "candidates"):
        for low, high in group_attrs(step.path, "candidates").get("unreliable", []):
            overlaps |= (bands["freq_low"].values < high) & (bands["freq_high"].values > low)
    return overlaps


def _requirements(step: Step, noise: NoiseModel, loudest: NDArray, bands: list[int]) -> dict[int, Requirement]:
    """What a signal needs in each of some bands."""
    if not bands:
        return {}
    sifted = sift(step, noise, _candidates_false_alarm(step), lines=())
    return {band: band_requirement(step.job, sifted, band, float(loudest[band])) for band in bands}


def _critical_amplitudes(
    step: Step, requirements: dict[int, Requirement], lines: dict[int, list[Line]], injections: int, seed: int
) -> dict[int, list[float]]:
    """For each band that has a requirement, the h0 from which each injection is found."""
    numbers = list(range(injections))
    batches = {first: numbers[first : first + _INJECTIONS_A_TASK] for first in numbers[::_INJECTIONS_A_TASK]}
    groups = []
    for band, requirement in requirements.items():
        arguments = (band, requirement, lines[band], seed)
        groups.append([Task((band, first), injected_batch, (*arguments, batch)) for first, batch in batches.items()])
    results = step.compute(groups, "batches of injections")
    return {band: [h0 for first in batches for h0 in results[band, first]] for band in requirements}


def upper_limits(
    store: StorePath,
    client: Client | None = None,
    *,
    confidence: Probability = 0.95,
    injections: int = 200,
    every: int = 1,
    seed: int = 0,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Set an upper limit on the strain amplitude h0 in each band, for sources of unknown orientation.

    Parameters
    ----------
    store : path
        The store of a search. The result is saved in it as the group "limits".
    client : distributed.Client, optional
        A Dask client to compute on. By default, workers are started on this machine.
    confidence : float
        The share of signals at the limit that the search would have found, from 0.5 to 0.99.
    injections : int
        The number of simulated signals for each band. With 0, there is only the analytic limit.
    every : int
        Inject only in every k-th band. The others get the analytic limit.
    seed : int
        The seed from which the signals are drawn.
    workers : int, optional
        The number of workers to start. By default there is one for each core.
    cluster : path, optional
        A cluster file, to compute in batch jobs.

    Returns
    -------
    xarray.Dataset
        Along `band`: `h0` and `h0_error` come from injections into the real data, which must pass the search's own
        ranking and vetoes. `h0_analytic` takes the noise to be Gaussian, so a disturbed band has none. `excluded` says
        why a band has neither. The limits hold for signals that wander at the attribute `max_fdot` (Hz/s). For a
        search without [wandering] that is 0, and the limits are 5% weaker at the attribute `tolerated_fdot`.

    Examples
    --------
    >>> limits = bwdask.upper_limits("out.zarr", confidence=0.9, injections=20, every=10)
    >>> limits.h0_analytic.min()
    """
    _check_settings(confidence, injections, every, seed)
    with open_step(store, "limits", Resources(client, cluster, workers)) as step:
        job = step.job
        for warning in noise_warnings(job.search, job.dataset):
            warn(warning)
        noise = measure_noise(step.path)
        bands = read_group(step.path, "bands", ["freq_low", "freq_high", "n_tiles", "n_tiles_done", job.statistic.name])
        loudest = bands[job.statistic.name].values[:, 0]
        is_unfinished = (bands["n_tiles_done"] < bands["n_tiles"]).values
        finished = np.flatnonzero(~is_unfinished).tolist()
        known_lines = stored_known_lines(step)
        lines = {band: lines_near(job, known_lines, job.tiling.band(band)) for band in finished}

        sqrt_sn, vetoed_share, h0_analytic = _analytic_limits(step, noise, loudest, lines, confidence)
        # Where known lines leave no analytic limit, they leave none from injections either.
        injected_bands = [band for band in finished[::every] if injections and not np.isnan(h0_analytic[band])]
        h0_analytic[noise.disturbed] = np.nan

        h0 = np.full(loudest.size, np.nan)
        h0_error = np.full(loudest.size, np.nan)
        requirements = _requirements(step, noise, loudest, injected_bands)
        for band, amplitudes in _critical_amplitudes(step, requirements, lines, injections, seed).items():
            h0[band], h0_error[band] = limit_from_amplitudes(amplitudes, confidence)
            if np.isnan(h0[band]):
                # Too many signals are lost at any amplitude, which the analytic limit does not know.
                h0_analytic[band] = np.nan

        is_unreliable = _overlaps_unreliable(step, bands)
        h0_analytic[is_unreliable] = np.nan
        causes = {"unfinished": is_unfinished, "known line": vetoed_share > 0, "unreliable": is_unreliable}
        reasons = np.select(list(causes.values()), list(causes), "disturbed")
        variables = declared(
            "band",
            freq_low=bands["freq_low"].values,
            freq_high=bands["freq_high"].values,
            loudest=noise.loudest,
            h0=h0,
            h0_error=h0_error,
            h0_analytic=h0_analytic,
            sqrt_sn=sqrt_sn,
            disturbed=noise.disturbed,
            excluded=np.where(np.isnan(h0) & np.isnan(h0_analytic), reasons, ""),
        )
        max_fdot = job.statistic.max_fdot
        attrs = {
            "confidence": confidence,
            "injections": injections,
            "seed": seed,
            "max_fdot": max_fdot,
            "tolerated_fdot": max_fdot or tolerated_fdot(job.dataset),
            "candidates_false_alarm": _candidates_false_alarm(step),
            "known_lines": [list(line) for line in known_lines],
        }
        return step.save(xr.Dataset(variables, attrs=attrs))
