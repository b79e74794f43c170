"""What Weave offers for toplist entries: 2F by segment and detector, and the statistics made from them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.noise import NoiseModel, measure_noise
from bwdask.candidates.step import Step, open_step
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.engines.values import Evaluation, evaluate
from bwdask.errors import require_count
from bwdask.formats.arguments import UserPath
from bwdask.job import Job
from bwdask.store.band_toplists import bands_of
from bwdask.store.reading import StorePath, read_group
from bwdask.store.schema import declared
from bwdask.toplist.ranking import SUM2F, log10_bsgl, transition_scale

NUMBER_COUNT_THRESHOLD = 5.2
_TEMPLATES_A_TASK = 100


def evaluate_in_band(job: Job, band: int, templates: NDArray) -> list[Evaluation]:
    return evaluate(job.band_data(band), job.statistic.paths, templates)


def in_batches(step: Step, function: Callable, bands: NDArray, templates: NDArray, *by_band: Sequence) -> list:
    """What `function(job, band, templates, ...)` gives for each template, through Dask. The rest is the band's own."""
    groups = []
    results: dict[int, Any] = {}
    for band in np.unique(bands).tolist():
        rows = np.flatnonzero(bands == band)
        parts = np.array_split(rows, -(-rows.size // _TEMPLATES_A_TASK))
        own = [values[band] for values in by_band]
        groups.append([Task(tuple(part.tolist()), function, (band, templates[part, :SUM2F], *own)) for part in parts])
    for key, result in step.compute(groups, "batches of templates").items():
        results |= dict(zip(key, result, strict=True))
    return [results[row] for row in range(len(templates))]


def evaluate_all(step: Step, bands: NDArray, templates: NDArray) -> Evaluation:
    """`evaluate` through Dask, with a first dimension for the templates."""
    results, data = in_batches(step, evaluate_in_band, bands, templates), step.job.dataset
    segments, channels = len(data.segments), 1 + len(data.detectors)
    shapes = ((segments, channels), (channels,), (segments,))
    return Evaluation(*(np.reshape([one[part] for one in results], (-1, *shapes[part])) for part in range(3)))


def _transient_odds(values: NDArray) -> dict[str, list[float]]:
    from bwdask.physics.lalsuite import lalpulsar

    n_segments, n_detectors = values.shape[1], values.shape[2] - 1
    unused = (0, lalpulsar.PULSAR_MAX_DETECTORS - n_detectors)
    odds = np.pad(np.full(n_detectors, 1 / n_detectors, np.float32), unused)
    # LAL offers the transient forms only with the largest term of the denominator, not its whole sum.
    setup = lalpulsar.CreateBSGLSetup(n_detectors, transition_scale(n_segments), odds, False, n_segments)
    results: dict[str, list[float]] = {"log10BSGLtL": [], "log10BtSGLtL": []}
    for one in np.nan_to_num(values).astype(np.float32):
        own = np.pad(one[:, 1:].sum(axis=0), unused), np.pad(one[:, 1:].max(axis=0), unused)
        results["log10BSGLtL"].append(lalpulsar.ComputeBSGLtL(float(one[:, 0].sum()), *own, setup))
        results["log10BtSGLtL"].append(lalpulsar.ComputeBtSGLtL(float(one[:, 0].max()), *own, setup))
    return results


def describe(
    dimension: str, job: Job, noise: NoiseModel, bands: NDArray, entries: NDArray, evaluation: Evaluation
) -> xr.Dataset:
    """Toplist entries with every statistic, given their evaluation. In a tracked search, 2F is along the best path."""
    detectors, score, values, named = (
        job.dataset.detectors,
        entries[:, SUM2F],
        evaluation.values,
        job.statistic.named(entries),
    )
    own_sums, filled = np.nansum(values[..., 1:], axis=1), np.nan_to_num(values)
    scalars = {name: named[name] for name in (*job.statistic.parameters, job.statistic.score, "sum2F")} | {
        "mean2F": named["sum2F"] / job.statistic.n_segments,
        "band": bands,
        "false_alarm": noise.false_alarm(score, bands, whole_search=True),
        "band_false_alarm": noise.false_alarm(score, bands),
        "max2F": filled[..., 0].max(axis=1),
        "number_count": np.sum(filled[..., 0] > NUMBER_COUNT_THRESHOLD, axis=1),
    }
    by_segment = {"twoF": values[..., 0]}
    for place, detector in enumerate(detectors, 1):
        scalars |= {f"sum2F_{detector}": own_sums[:, place - 1], f"max2F_{detector}": filled[..., place].max(axis=1)}
        by_segment[f"twoF_{detector}"] = values[..., place]
    if job.statistic.paths:
        scalars |= {f"track2F_{name}": evaluation.scores[:, place] for place, name in enumerate(detectors, 1)}
        by_segment["track"] = evaluation.track
    if len(detectors) > 1:
        scalars["log10BSGL"] = log10_bsgl(score, evaluation.scores[:, 1:], job.statistic.n_segments)
        scalars |= _transient_odds(values)
    return xr.Dataset(declared(dimension, **scalars) | declared((dimension, "segment"), **by_segment))


def toplist_statistics(
    store: StorePath,
    client: Client | None = None,
    *,
    n: int = 100,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Every statistic for the first `n` entries of the overall toplist, saved as the group "statistics"."""
    require_count("n", n)
    with open_step(store, "statistics", Resources(client, cluster, workers)) as step:
        job, toplist = step.job, read_group(step.path)
        entries = job.statistic.stack(lambda name: toplist[name].values[:n])
        bands = bands_of(step.path, job, entries)
        values = evaluate_all(step, bands, entries)
        return step.save(describe("rank", job, measure_noise(step.path), bands, entries, values))
