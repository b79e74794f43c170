"""`evaluate`: a search's statistics at templates of the user's choice, with no store."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.templates import TEMPLATE, make_templates
from bwdask.candidates.evaluation import detail_columns, stack_evaluations, table_of
from bwdask.errors import InputError, suggest
from bwdask.formats import times, units
from bwdask.formats.values import number, plain
from bwdask.job import Job, prepare
from bwdask.pipeline.preflight import require_search
from bwdask.search.model import Search
from bwdask.statistics.base import Evaluation

_PARSERS = {
    "freq": units.frequency,
    "asini": units.light_seconds,
    "period": units.duration,
    "tasc": times.barycentric_time,
    "kappa": number,
    "eta": number,
    "fdot": units.frequency_rate,
}
# A template still counts as inside the search if it is beyond a range by at most this share of the parameter's value.
# That covers the bank's padding, so a toplist's entries get the very data that the search gave them.
_PADDING = {"freq": 1e-5, "asini": 0.02, "period": 1e-4}


def _columns(templates: Any) -> Mapping[Any, Any]:
    """The user's templates as columns by name, from a table of any usual kind or from a list of rows."""
    if isinstance(templates, Sequence) and templates and all(isinstance(row, Mapping) for row in templates):
        if any(row.keys() != templates[0].keys() for row in templates):
            raise InputError("Found templates with different keys, but the same in each are wanted.")
        return {name: [row[name] for row in templates] for name in templates[0]}
    if not hasattr(templates, "keys"):
        raise InputError(f"Found templates = {templates!r:.60}, but a dictionary of parameters, or a table, is wanted.")
    return {name: templates[name] for name in templates.keys()}  # noqa: SIM118 (an astropy table iterates over rows)


def _read_templates(search: Search, templates: Any) -> NDArray:
    """The user's templates as a structured array. A parameter that is left out takes the search's fixed value."""
    columns = dict(_columns(templates))
    if search.wandering and "freq_mid" in columns:
        if "freq" in columns and not isinstance(templates, xr.Dataset):
            raise InputError(
                "Found both freq and freq_mid in the templates, and cannot tell which is meant. A toplist entry's "
                "template is at its freq_mid: give that alone."
            )
        columns["freq"] = columns["freq_mid"]
    parameters = {}
    for name, parse in _PARSERS.items():
        if name not in columns and search.space.width(name):
            raise InputError(f"The templates lack {name}, which the search does not hold fixed. Add it.")
        values = plain(columns.get(name, search.space.centre(name)))
        if not isinstance(values, list | tuple):
            values = [values]
        try:
            parameters[name] = [parse(value) for value in values]
        except ValueError as error:
            raise InputError(f"Cannot use the templates' {name}: {error}.") from None
    for name in columns.keys() - _PARSERS.keys():
        # Other columns, such as a toplist's statistics, are passed over. A near miss is more likely a slip.
        advice = suggest(str(name), _PARSERS.keys() - columns.keys())
        if advice.startswith("Did") and name != "freq_mid":
            raise InputError(f"Found the unknown parameter {name!r} in the templates. {advice}")
    lengths = {len(values) for values in parameters.values()}
    if len(lengths - {1}) > 1 or 0 in lengths:
        raise InputError(
            f"Found parameters with {sorted(lengths)} values, but one, or one for each template, is wanted."
        )
    return make_templates(**parameters)


def _job_for(search: Search, templates: NDArray) -> Job:
    """The search's job, with its ranges widened where the templates lie beyond them."""
    wider: dict[str, Any] = {}
    for name in TEMPLATE:
        low, high = search.space.interval(name)
        lowest = float(templates[name].min())
        highest = float(templates[name].max())
        slack = _PADDING.get(name, 0) * abs(high)
        # tasc has no effect on the bins that are read.
        if name != "tasc" and (lowest < low - slack or highest > high + slack):
            wider[name] = [min(low, lowest), max(high, highest)]
    if search.wandering and "fdot" in wider:
        raise InputError("Found templates with another fdot than the tracked search's. Change space.fdot instead.")
    if "period" in wider:
        wider |= {"tasc": list(search.space.interval("tasc")), "n_sigma": None}
    return prepare(search.replace(space=wider) if wider else search)


def evaluate(search: Search, templates: Any) -> xr.Dataset:
    """Compute a search's statistics at templates of your choice, in this process and with no store.

    The data, the segments, the cleaning and any injections are the search's. The templates need not be in its bank, nor
    within its ranges, as long as the SFTs hold their frequencies.

    Parameters
    ----------
    search : Search
        The search whose data and statistic to use.
    templates : dict, xarray.Dataset, table or list of dict
        `freq`, `asini`, `period`, `tasc`, `kappa`, `eta` and `fdot`, as in a search file. Each is one value, or one for
        each template. A parameter that the search holds fixed may be left out. In a tracked search, `freq` is the
        frequency in the middle block. It may be given as `freq_mid`, and a toplist's `freq_mid` is used.

    Returns
    -------
    xarray.Dataset
        Along `template`: the parameters, `sum2F`, and every statistic of `toplist_statistics` except the false-alarm
        probabilities. `twoF` also runs along `segment`.

    Raises
    ------
    InputError
        If a parameter is missing or cannot be used, or if the data does not cover a template.

    Examples
    --------
    >>> loudest = bwdask.open_results("out.zarr").isel(rank=0)
    >>> scan = bwdask.evaluate(search, {**loudest, "asini": [1.80, 1.81, 1.82]})
    >>> scan.sum2F.values
    """
    wanted = _read_templates(require_search(search), templates)
    job = _job_for(search, wanted)
    bands = np.array([job.tiling.band_at(freq) for freq in wanted["freq"]])
    by_row: dict[int, Evaluation] = {}
    for band in np.unique(bands):
        rows = np.flatnonzero(bands == band)
        by_row |= dict(zip(rows, job.statistic.evaluate(job.band_data(band), wanted[rows]), strict=True))
    evaluation = stack_evaluations(job, [by_row[row] for row in range(len(wanted))])

    statistic = job.statistic
    columns = {name: wanted[name] for name in statistic.parameter_names if name in TEMPLATE}
    columns["sum2F"] = np.nansum(evaluation.network_values, axis=1)
    columns["mean2F"] = columns["sum2F"] / statistic.n_segments
    columns[statistic.score_name] = evaluation.scores[:, 0]
    return table_of("template", columns | detail_columns(job, evaluation.scores[:, 0], evaluation))
