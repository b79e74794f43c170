"""Upper limits on h0 in each band: the amplitude at which most signals would have been louder than anything found."""

from os import PathLike

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.noise import measure_noise
from bwdask.candidates.step import Step, open_step
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.engines.fast.points import weighted_antennas
from bwdask.engines.injections import draw_signal, loudest_near, with_signal
from bwdask.errors import InputError, require_count
from bwdask.forecast.plan import sensitivity_of
from bwdask.forecast.sensitivity import Sensitivity, signal_power
from bwdask.job import Job
from bwdask.store.reading import StorePath, read_group
from bwdask.store.schema import declared
from bwdask.toplist.ranking import SUM2F

# Noise can move a weak signal's peak this far, in metric mismatch, beyond the lattice's own.
_PEAK_WANDER = 0.3
_INJECTIONS_A_TASK = 10


def band_antenna(job: Job, band: int) -> NDArray:
    return weighted_antennas(job.band_data(band)).sum(axis=0)


def critical_amplitudes(
    job: Job, band: int, antenna: list, threshold: float, seed: int, numbers: list[int]
) -> list[float]:
    """For each of some random signals in a band's real data, the h0 at which it just reaches the threshold.

    Each is injected with the power that should bring it there, and recovered from the search's own templates.
    The power that it falls short by, or has to spare, then corrects that amplitude.
    """
    power, amplitudes = max(1.0, threshold - 4 * job.ranking.n_segments), []
    for number in numbers:
        signal = draw_signal(job.search.space, np.random.default_rng([seed, band, number]), 1.0, job.tiling.band(band))
        unit_power = signal_power(np.array(antenna), np.array([signal.cosi]), np.array([signal.psi]))[0]
        signal = signal.model_copy(update={"h0": float(np.sqrt(power / unit_power))})
        data = with_signal(job.band_data(band), signal)
        found = loudest_near(job, data, signal, job.search.bank.max_mismatch + _PEAK_WANDER)[SUM2F]
        amplitudes.append(signal.h0 * np.sqrt(max(0, 1 + (threshold - found) / power)))
    return amplitudes


def _quantile_and_error(values: list[float], confidence: float) -> tuple[float, float]:
    """The share of values below a quantile has a binomial error, and the quantiles either side turn that into h0."""
    spread = np.sqrt(confidence * (1 - confidence) / len(values))
    low, middle, high = np.quantile(
        values, np.clip(confidence + np.array([-spread, 0, spread]), 0, 1), method="median_unbiased"
    )
    return float(middle), float(high - low) / 2


def _injected_limits(
    step: Step, antennas: dict[int, list], thresholds: NDArray, confidence: float, injections: int, seed: int
) -> dict[int, tuple[float, float]]:
    batches = [
        list(range(injections)[first : first + _INJECTIONS_A_TASK])
        for first in range(0, injections, _INJECTIONS_A_TASK)
    ]
    groups = [
        [
            Task((band, batch[0]), critical_amplitudes, (band, antenna, float(thresholds[band]), seed, batch))
            for batch in batches
        ]
        for band, antenna in antennas.items()
    ]
    results = step.compute(groups, "batches of injections")
    found = {band: [value for batch in batches for value in results[band, batch[0]]] for band in antennas}
    return {band: _quantile_and_error(values, confidence) for band, values in found.items() if values}


def upper_limits(
    store: StorePath,
    client: Client | None = None,
    *,
    confidence: float = 0.95,
    injections: int = 200,
    every: int = 1,
    seed: int = 0,
    workers: int | None = None,
    cluster: str | PathLike[str] | None = None,
) -> xr.Dataset:
    """Each band's limit on h0, for randomly oriented sources, saved as the group "limits".

    `h0_analytic` is a quick estimate from the band's noise. `h0` comes from `injections` signals in the real
    data of `every` so-many-th band; 0 injections skips it. `excluded` says why a band has neither.
    """
    if not 0.5 <= confidence <= 0.99:
        raise InputError(f"Found confidence = {confidence}, but a fraction from 0.5 to 0.99, such as 0.95, is wanted.")
    require_count("injections", injections, least=0 if injections == 0 else round(2 / (1 - confidence)))
    require_count("every", every)
    require_count("seed", seed, least=0)
    with open_step(store, "limits", Resources(client, cluster, workers)) as step:
        job, noise = step.job, measure_noise(step.path)
        bands = read_group(step.path, "bands", ["freq_low", "freq_high", "n_tiles", "n_tiles_done"])
        unfinished = (bands["n_tiles_done"] < bands["n_tiles"]).values
        excluded = np.where(unfinished, "unfinished", np.where(noise.disturbed, "disturbed", ""))
        usable = np.flatnonzero(excluded == "").tolist()
        antennas = step.compute(([Task(band, band_antenna, (band,))] for band in usable), "bands")

        h0, error, analytic, sqrt_sn = np.full((4, excluded.size), np.nan)
        flat = sensitivity_of(job)
        for band, antenna in antennas.items():
            sqrt_sn[band] = np.sqrt(np.trace(flat.antenna) / np.trace(antenna))
            here = Sensitivity(flat.n_segments, np.array(antenna) * sqrt_sn[band] ** 2, flat.losses)
            analytic[band] = sqrt_sn[band] / here.depth(confidence, noise.loudest[band] / noise.scale[band])
        chosen = {band: antennas[band] for band in usable[::every]}
        for band, limit in _injected_limits(step, chosen, noise.loudest, confidence, injections, seed).items():
            h0[band], error[band] = limit

        edges = {name: bands[name].values for name in ("freq_low", "freq_high")}
        values = {"h0": h0, "h0_error": error, "h0_analytic": analytic, "sqrt_sn": sqrt_sn, "loudest": noise.loudest}
        attrs = {"confidence": confidence, "injections": injections, "seed": seed}
        return step.save(xr.Dataset(declared("band", **edges, **values, excluded=excluded), attrs=attrs))
