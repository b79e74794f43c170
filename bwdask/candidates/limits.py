"""Upper limits on h0 in each band: the amplitude at which most signals would have outranked anything that was kept."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.detection import Bar, critical_amplitudes
from bwdask.candidates.finding import FALSE_ALARM, lines_near, lines_vetoed
from bwdask.candidates.noise import NoiseModel, measure_noise
from bwdask.candidates.sifting import Sifted, sift
from bwdask.candidates.step import Step, open_step
from bwdask.candidates.vetoes import KnownLines
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.engines.fast.points import detector_antennas
from bwdask.errors import InputError, require_count
from bwdask.forecast.plan import sensitivity_of
from bwdask.forecast.robust_depth import bsgl_depth
from bwdask.forecast.sensitivity import Sensitivity
from bwdask.forecast.tracked_depth import TrackedSensitivity
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.formats.arguments import Probability, UserPath
from bwdask.formats.tables import Line
from bwdask.job import Job
from bwdask.store.reading import StorePath, group_attrs, has_group, read_group
from bwdask.store.schema import declared
from bwdask.tasks.injections import draw_signal, parameters_of

_INJECTIONS_A_TASK = 100
_SAMPLED_SIGNALS = 300


def band_antennas(job: Job, band: int) -> NDArray:
    return detector_antennas(job.band_data(band))


def analytic_limit(
    job: Job, band: int, loudest: float, scale: float, confidence: float, lines: list[Line]
) -> list[float]:
    """A band's noise amplitude; the share of signals that the listed lines veto; and its limit in Gaussian noise.

    `loudest` is in the ranking statistic, and `scale` is the band's sum2F over chi-squared's.
    """
    antennas, flat, vetoed = band_antennas(job, band), sensitivity_of(job), 0.0
    sqrt_sn = float(np.sqrt(np.trace(flat.antenna) / np.einsum("sdii->", antennas)))
    if lines:
        known, random = KnownLines(lines, job), np.random.default_rng(0)
        signals = (draw_signal(job.search, random, 1.0, job.tiling.band(band)) for _ in range(_SAMPLED_SIGNALS))
        vetoed = float(np.mean([bool(known(parameters_of(signal))) for signal in signals]))
    if confidence >= 0.995 * (1 - vetoed):
        return [sqrt_sn, vetoed, np.nan]
    here = Sensitivity(flat.n_segments, antennas.sum(axis=(0, 1)) * sqrt_sn**2, flat.losses)
    if isinstance(flat, TrackedSensitivity):
        shares = np.einsum("sdii->sd", antennas)
        tracked = flat.in_noise(here.antenna, shares * job.dataset.solo, shares.sum(axis=1), job.statistic, scale)
        depth = tracked.depth(confidence / (1 - vetoed), loudest)
    elif job.statistic.detectors:
        depth = bsgl_depth(
            antennas * sqrt_sn**2, job.dataset.solo, flat.losses, confidence / (1 - vetoed), loudest, scale
        )
    else:
        depth = here.depth(confidence / (1 - vetoed), loudest / scale)
    return [sqrt_sn, vetoed, sqrt_sn / depth]


def injected_batch(job: Job, band: int, bar: Bar, lines: list[Line], seed: int, numbers: list[int]) -> list[float]:
    """The h0 from which some random signals are found in a band's real data, in no particular order."""
    job = replace(job, dataset=replace(job.dataset, recording=job.dataset.recording.keeping()))
    antennas, known = band_antennas(job, band), KnownLines(lines, job)
    randoms = (np.random.default_rng([seed, band, number]) for number in numbers)
    signals = (draw_signal(job.search, random, 1.0, job.tiling.band(band)) for random in randoms)
    clear = [one for one in signals if not known(parameters_of(one))]
    return critical_amplitudes(job, band, antennas, bar, clear) + [np.inf] * (len(numbers) - len(clear))


def band_bar(job: Job, sifted: Sifted, band: int, loudest: float) -> Bar:
    """A signal must outrank the band's `loudest` or, where there is an artefact, all that is not part of it.

    There it must also be a candidate, and the peak of its slot.
    """
    outliers = sifted.outliers
    here, scrutiny = slice(*np.searchsorted(outliers.bands, [band, band + 1])), outliers.scrutinies[band]
    if not (artefact := sifted.artefact[sifted.owners[here]]).any():
        return Bar(loudest, 0.0, [], scrutiny)
    entries = outliers.entries[here]
    rank, peaks = entries[~artefact, -1].max(initial=outliers.floors[band]), entries[outliers.peaks[here]]
    return Bar(float(rank), scrutiny.threshold, job.slots(band).heights(peaks).tolist(), scrutiny)


def _quantile_and_error(values: list[float], confidence: float) -> tuple[float, float]:
    """The share of values below a quantile has a binomial error, and the quantiles either side turn that into h0."""
    spread = np.sqrt(confidence * (1 - confidence) / len(values))
    shares = np.clip(confidence + np.array([-spread, 0, spread]), 0, 1)
    low, middle, high = np.quantile(np.minimum(values, 1e30), shares, method="median_unbiased")
    if middle > np.max(values, where=np.isfinite(values), initial=0):
        return np.nan, np.nan
    return float(middle), float(high - low) / 2 if high < 1e10 else np.inf


def _injected_limits(
    step: Step, bars: dict[int, Bar], lines: dict[int, list[Line]], confidence: float, injections: int, seed: int
) -> dict[int, tuple[float, float]]:
    batches = [
        list(range(injections)[first : first + _INJECTIONS_A_TASK])
        for first in range(0, injections, _INJECTIONS_A_TASK)
    ]
    groups = [
        [Task((band, batch[0]), injected_batch, (band, bar, lines[band], seed, batch)) for batch in batches]
        for band, bar in bars.items()
    ]
    results = step.compute(groups, "batches of injections")
    found = {band: [value for batch in batches for value in results[band, batch[0]]] for band in bars}
    return {band: _quantile_and_error(values, confidence) for band, values in found.items()}


def _candidates_false_alarm(step: Step) -> float:
    """The threshold with which `find_candidates` last ran, or its default."""
    return group_attrs(step.path, "candidates")["false_alarm"] if has_group(step.path, "candidates") else FALSE_ALARM


def _bars(step: Step, noise: NoiseModel, loudest: NDArray, bands: list[int]) -> dict[int, Bar]:
    """From the candidates as `find_candidates` last chose them, or would by default."""
    sifted = sift(step, noise, _candidates_false_alarm(step), ()) if bands else None
    return {band: band_bar(step.job, sifted, band, float(loudest[band])) for band in bands if sifted}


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
    """Each band's limit on h0, for randomly oriented sources, saved as the group "limits".

    `h0_analytic` is a quick estimate from the noise of a band that is not disturbed. `h0` comes from `injections`
    signals in the real data of `every` so-many-th band, which must pass the search's ranking and vetoes; 0
    injections skips it. `excluded` says why a band has neither. The limits are for signals that wander at the
    attribute `max_fdot` (Hz/s); without [wandering] that is 0, and they are 5% weaker at `tolerated_fdot`.
    """
    if not 0.5 <= confidence <= 0.99:
        raise InputError(f"Found confidence = {confidence}, but a fraction from 0.5 to 0.99, such as 0.95, is wanted.")
    require_count("injections", injections, least=0 if injections == 0 else round(2 / (1 - confidence)))
    require_count("every", every)
    require_count("seed", seed, least=0)
    with open_step(store, "limits", Resources(client, cluster, workers)) as step:
        job, noise, statistic = step.job, measure_noise(step.path), step.job.statistic.name
        bands = read_group(step.path, "bands", ["freq_low", "freq_high", "n_tiles", "n_tiles_done", statistic])
        unfinished, loudest = (bands["n_tiles_done"] < bands["n_tiles"]).values, bands[statistic].values[:, 0]
        finished, listed = np.flatnonzero(~unfinished).tolist(), lines_vetoed(step)
        lines = {band: lines_near(job, listed, *job.tiling.band(band)) for band in finished}

        h0, error, analytic, sqrt_sn, vetoed = np.full((5, unfinished.size), np.nan)
        settings = {band: (band, float(loudest[band]), float(noise.scale[band]), confidence) for band in finished}
        tasks = ([Task(band, analytic_limit, (*settings[band], lines[band]))] for band in finished)
        for band, result in step.compute(tasks, "bands").items():
            sqrt_sn[band], vetoed[band], analytic[band] = result
        is_vetoed = ~unfinished & np.isnan(analytic)
        analytic[noise.disturbed] = np.nan
        chosen = [band for band in finished[::every] if injections and not is_vetoed[band]]
        bars = _bars(step, noise, loudest, chosen)
        for band, limit in _injected_limits(step, bars, lines, confidence, injections, seed).items():
            h0[band], error[band] = limit
            if np.isnan(h0[band]):
                analytic[band] = np.nan

        reasons = np.select([unfinished, vetoed > 0], ["unfinished", "known line"], "disturbed")
        values = {name: bands[name].values for name in ("freq_low", "freq_high")} | {"loudest": noise.loudest}
        values |= {"h0": h0, "h0_error": error, "h0_analytic": analytic, "sqrt_sn": sqrt_sn}
        values |= {"disturbed": noise.disturbed, "excluded": np.where(np.isnan(h0) & np.isnan(analytic), reasons, "")}
        attrs = {
            "confidence": confidence,
            "injections": injections,
            "seed": seed,
            "max_fdot": job.search.wandering.max_fdot if job.search.wandering else 0.0,
            "tolerated_fdot": job.search.wandering.max_fdot if job.search.wandering else tolerated_fdot(job.dataset),
            "known_lines": [list(line) for line in listed],
            "candidates_false_alarm": _candidates_false_alarm(step),
        }
        return step.save(xr.Dataset(declared("band", **values), attrs=attrs))
