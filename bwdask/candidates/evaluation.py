"""Toplist entries in detail, as lalpulsar_Weave offers them: 2F by segment and detector, and what is made from it."""

from collections.abc import Callable, Sequence
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.templates import templates_of
from bwdask.candidates.noise import NoiseModel, measure_noise
from bwdask.candidates.step import SftPaths, Step, run_step
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.errors import require_count
from bwdask.formats.arguments import UserPath
from bwdask.job import Job
from bwdask.statistics.base import Evaluation
from bwdask.statistics.bsgl import log10_bsgl, transition_scale
from bwdask.store.band_toplists import bands_of
from bwdask.store.reading import StorePath, read_group
from bwdask.store.schema import declared

# The number count is of the segments whose 2F exceeds this: the usual threshold of a Hough search.
NUMBER_COUNT_THRESHOLD = 5.2
_TEMPLATES_A_TASK = 100


def evaluate_in_band(job: Job, band: int, templates: NDArray) -> list[Evaluation]:
    """A task: some of a band's templates in detail."""
    return job.statistic.evaluate(job.band_data(band), templates)


def in_batches(step: Step, function: Callable, bands: NDArray, templates: NDArray, *by_band: Sequence) -> list:
    """Compute `function(job, band, templates, ...)` on the workers, and return its result for each template.

    `bands` has each template's band. Each argument in `by_band` is a sequence with a value for every band of the
    search. The function gets the value for its own band, after the templates.
    """
    groups = []
    for band in np.unique(bands).tolist():
        rows = np.flatnonzero(bands == band)
        band_arguments = [values[band] for values in by_band]
        tasks = []
        for batch in np.array_split(rows, ceil(rows.size / _TEMPLATES_A_TASK)):
            tasks.append(Task(tuple(batch.tolist()), function, (band, templates_of(templates[batch]), *band_arguments)))
        groups.append(tasks)

    by_row: dict[int, Any] = {}
    for batch_rows, results in step.compute(groups, "batches of templates").items():
        by_row |= dict(zip(batch_rows, results, strict=True))
    return [by_row[row] for row in range(len(templates))]


def stack_evaluations(job: Job, results: list[Evaluation]) -> Evaluation:
    """Put evaluations together. Each array of the result has a first dimension for the templates."""
    n_segments = len(job.dataset.segments)
    n_channels = 1 + len(job.dataset.detectors)
    return Evaluation(
        values=np.reshape([result.values for result in results], (-1, n_segments, n_channels)),
        scores=np.reshape([result.scores for result in results], (-1, n_channels)),
        track=np.reshape([result.track for result in results], (-1, n_segments)),
    )


def evaluate_all(step: Step, bands: NDArray, templates: NDArray) -> Evaluation:
    """Evaluate templates on the workers, and stack the results."""
    results = in_batches(step, evaluate_in_band, bands, templates)
    return stack_evaluations(step.job, [Evaluation(*result) for result in results])


def _transient_odds(values: NDArray) -> dict[str, list[float]]:
    """LAL's odds against a line that may last only one segment (arXiv:1509.02398), for each template's 2F."""
    from bwdask.physics.lalsuite import lalpulsar

    _, n_segments, n_channels = values.shape
    n_detectors = n_channels - 1

    def padded(by_detector: NDArray) -> NDArray:
        return np.pad(by_detector, (0, lalpulsar.PULSAR_MAX_DETECTORS - n_detectors))

    line_odds = padded(np.full(n_detectors, 1 / n_detectors, np.float32))
    # LAL offers the transient forms only with the largest term of the denominator, not its whole sum.
    setup = lalpulsar.CreateBSGLSetup(n_detectors, transition_scale(n_segments), line_odds, False, n_segments)
    steady_signal = []
    transient_signal = []
    for two_f in np.nan_to_num(values).astype(np.float32):
        network = two_f[:, 0]
        detector_sums = padded(two_f[:, 1:].sum(axis=0))
        detector_maxima = padded(two_f[:, 1:].max(axis=0))
        steady_signal.append(lalpulsar.ComputeBSGLtL(float(network.sum()), detector_sums, detector_maxima, setup))
        transient_signal.append(lalpulsar.ComputeBtSGLtL(float(network.max()), detector_sums, detector_maxima, setup))
    return {"log10BSGLtL": steady_signal, "log10BtSGLtL": transient_signal}


def detail_columns(job: Job, scores: NDArray, evaluation: Evaluation) -> dict[str, NDArray]:
    """The statistics that follow from templates' 2F by segment and detector, given the network's `scores`."""
    detectors = job.dataset.detectors
    network_values = np.nan_to_num(evaluation.network_values)
    detector_values = evaluation.values[..., 1:]
    columns = {
        "max2F": network_values.max(axis=1),
        "number_count": np.sum(network_values > NUMBER_COUNT_THRESHOLD, axis=1),
        "twoF": evaluation.network_values,
    }
    detector_sums = np.nansum(detector_values, axis=1)
    for number, detector in enumerate(detectors):
        columns[f"sum2F_{detector}"] = detector_sums[:, number]
        columns[f"max2F_{detector}"] = np.nan_to_num(detector_values[..., number]).max(axis=1)
        columns[f"twoF_{detector}"] = detector_values[..., number]
    columns |= job.statistic.evaluation_columns(evaluation, detectors)
    if len(detectors) > 1:
        columns["log10BSGL"] = log10_bsgl(scores, evaluation.scores[:, 1:], job.statistic.n_segments)
        columns |= {name: np.array(odds) for name, odds in _transient_odds(evaluation.values).items()}
    return columns


def table_of(dimension: str, columns: dict[str, NDArray]) -> xr.Dataset:
    """A table along `dimension`. A column with a second dimension runs along the segments."""
    by_entry = {name: values for name, values in columns.items() if values.ndim == 1}
    by_segment = {name: values for name, values in columns.items() if values.ndim == 2}
    return xr.Dataset(declared(dimension, **by_entry) | declared((dimension, "segment"), **by_segment))


def describe(
    dimension: str, job: Job, noise: NoiseModel, bands: NDArray, entries: NDArray, evaluation: Evaluation
) -> xr.Dataset:
    """A table of toplist entries along `dimension`, with every statistic, given their evaluation.

    In a tracked search, 2F is that along the best path.
    """
    statistic = job.statistic
    stored = statistic.stored_columns(entries)
    columns = {name: stored[name] for name in (*statistic.parameter_names, statistic.score_name, "sum2F")}
    columns["mean2F"] = stored["sum2F"] / statistic.n_segments
    columns["band"] = bands
    columns["false_alarm"] = noise.false_alarm(entries["score"], bands, whole_search=True)
    columns["band_false_alarm"] = noise.false_alarm(entries["score"], bands)
    return table_of(dimension, columns | detail_columns(job, entries["score"], evaluation))


def _describe_toplist(step: Step, n: int) -> xr.Dataset:
    step.require_sfts()
    job = step.job
    toplist = read_group(step.path)
    entries = job.statistic.from_stored(lambda name: toplist[name].values[:n])
    bands = bands_of(step.path, job, entries)
    evaluation = evaluate_all(step, bands, entries)
    statistics = describe("rank", job, measure_noise(step.path, step.campaign_share), bands, entries, evaluation)
    statistics.attrs["campaign_share"] = step.campaign_share
    return step.save(statistics)


def toplist_statistics(
    store: StorePath,
    client: Client | None = None,
    *,
    n: int = 100,
    sfts: SftPaths | None = None,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Compute 2F by segment and detector, and the line-robust statistics, for the best entries of the toplist.

    Parameters
    ----------
    store : path
        The store of a search or a campaign. The result is saved in it as the group "statistics".
    client : distributed.Client, optional
        A Dask client to compute on. By default, workers are started on this machine.
    n : int
        The number of entries.
    sfts : path or list of paths, optional
        Where the search's SFTs are, if they have moved.
    workers : int, optional
        The number of workers to start. By default there is one for each core.
    cluster : path, optional
        A cluster file, to compute in batch jobs.

    Returns
    -------
    xarray.Dataset
        Along `rank`: each entry's parameters and statistics. `twoF` also runs along `segment`.
        Each variable states its meaning and units in its attributes.

    Examples
    --------
    >>> statistics = bwdask.toplist_statistics("out.zarr", n=10)
    >>> loudest_by_segment = statistics.twoF.isel(rank=0).values
    """
    require_count("n", n)
    return run_step(store, "statistics", Resources(client, cluster, workers), partial(_describe_toplist, n=n), sfts)
