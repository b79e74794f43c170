"""Each of the report's figures by its name: for the report itself, for its files, and for the user, through `plot`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.finding import survivors_first
from bwdask.candidates.noise import measure_noise
from bwdask.console import warn
from bwdask.errors import InputError, require_count, suggest
from bwdask.report import limit_plots, result_plots
from bwdask.report.corner import corner_figure
from bwdask.report.figures import Figure
from bwdask.report.stored import StoredResults
from bwdask.report.tables import search_warnings
from bwdask.statistics.registry import stored_statistic_type
from bwdask.store.provenance import stored_noise_law
from bwdask.store.reading import StorePath, has_group, read_group
from bwdask.store.results import existing_results

if TYPE_CHECKING:
    from bwdask.report.result_plots import LoudestValues


class NothingToDraw(InputError):
    """The results lack what a figure shows."""


def _loudest_frequencies(results: StoredResults) -> NDArray:
    """The frequency (Hz) of each band's highest stored score, which may be a peak's. NaN for a band with none."""
    groups = ["bands"]
    statistic = stored_statistic_type(results.provenance)
    if statistic.name != statistic.score_name and has_group(results.path, "peaks"):
        groups.append("peaks")
    toplists = [read_group(results.path, group, ["freq", results.score_name]) for group in groups]
    frequencies = np.hstack([toplist["freq"].values for toplist in toplists])
    scores = np.hstack([toplist[results.score_name].values for toplist in toplists])
    loudest = np.argmax(np.nan_to_num(scores, copy=False, nan=-np.inf), axis=1)
    return frequencies[np.arange(loudest.size), loudest]


def loudest_values(results: StoredResults) -> list["LoudestValues"]:
    """What the plot of the loudest values shows, for each search that has any."""
    return [
        result_plots.LoudestValues(
            read_group(member.path, "bands", ["freq_low", "freq_high"]),
            measure_noise(member.path),
            _loudest_frequencies(member),
            member.score_name,
        )
        for member in results.members.values()
        if member.root["n_templates"]
    ]


def _loudest(results: StoredResults) -> Figure:
    values = loudest_values(results)
    if not values:
        raise NothingToDraw(f"{results.path} holds no results yet. Run its search first.")
    return result_plots.loudest_figure(values)


def _one_search(results: StoredResults) -> StoredResults:
    if results.is_campaign:
        example = next(iter(results.members.values()), results).path
        raise NothingToDraw(f"That figure is of one search. Give its own store, such as {example}.")
    return results


def _histogram(results: StoredResults) -> Figure:
    if not _one_search(results).root["n_templates"]:
        raise NothingToDraw(f"{results.path} holds no results yet. Run its search first.")
    bands = read_group(results.path, "bands", ["bin_low", "bin_high", "histogram"])
    return result_plots.histogram_figure(bands, measure_noise(results.path), results.score_name)


def _coverage(results: StoredResults) -> Figure:
    return result_plots.coverage_figure(_one_search(results).segments)


def _group(results: StoredResults, name: str) -> xr.Dataset:
    try:
        return results.required_group(name)
    except InputError as error:
        raise NothingToDraw(str(error)) from None


def _limits(results: StoredResults) -> Figure:
    return limit_plots.limits_figure(results.by_target(_group(results, "limits"), "band"))


def _ellipticity(results: StoredResults) -> Figure:
    limits = _group(results, "limits")
    if "ellipticity" not in limits or np.isnan(limits["ellipticity"]).all():
        raise NothingToDraw("There is no limit on the ellipticity. Set target.distance, then run `run` and `limits`.")
    return limit_plots.ellipticity_figure(results.by_target(limits, "band"))


def _survivor(results: StoredResults, group: str, number: int) -> xr.Dataset:
    """One survivor's row of a later group."""
    table = _group(results, group)
    if results.why_stale(group):
        raise NothingToDraw(results.why_stale(group))
    if number not in table["candidate"].values:
        raise NothingToDraw("That candidate is vetoed, and only a survivor has this figure.")
    return table.isel(survivor=table["candidate"].values.tolist().index(number))


def _segments(results: StoredResults, number: int) -> Figure:
    candidate = _group(results, "candidates").isel(candidate=number)
    return result_plots.segments_figure(candidate, results.segments.attrs["detectors"])


def _track(results: StoredResults, number: int) -> Figure:
    candidate = _group(results, "candidates").isel(candidate=number)
    if "track" not in candidate:
        raise NothingToDraw("Only the candidate of a search with [wandering] has a track.")
    return result_plots.track_figure(candidate, results.segments)


def _growth(results: StoredResults, number: int) -> Figure:
    survivor = _survivor(results, "followup", number)
    if "cumulative_power" not in survivor:
        raise NothingToDraw("An earlier release made this follow-up. Run `bwdask followup` again.")
    return result_plots.growth_figure(survivor, results.segments)


def _slices(results: StoredResults, number: int) -> Figure:
    candidates = _group(results, "candidates")
    leading = list(candidates.attrs["leading"])
    if number not in leading or not candidates.attrs["slice_parameters"]:
        raise NothingToDraw("Only the leading candidates have slices. `bwdask.evaluate` computes any others.")
    noise_median = float(stored_noise_law(results.path).score_at(0.5))
    return result_plots.slices_figure(candidates, leading.index(number), noise_median)


def _corner(results: StoredResults, number: int) -> Figure:
    return corner_figure(_survivor(results, "posterior", number))


# The figures of all the results, and those of one candidate.
OVERALL_FIGURES: dict[str, Callable[[StoredResults], Figure]] = {
    "loudest": _loudest,
    "histogram": _histogram,
    "coverage": _coverage,
    "limits": _limits,
    "ellipticity": _ellipticity,
}
CANDIDATE_FIGURES: dict[str, Callable[[StoredResults, int], Figure]] = {
    "segments": _segments,
    "track": _track,
    "growth": _growth,
    "slices": _slices,
    "corner": _corner,
}


def _group_behind(name: str) -> str:
    """The group whose staleness `plot` warns of for a figure. "" is the store's root."""
    if name in ("limits", "ellipticity"):
        return "limits"
    return "candidates" if name in CANDIDATE_FIGURES else ""


def _draw(results: StoredResults, name: str, candidate: int) -> Figure:
    if name in OVERALL_FIGURES:
        return OVERALL_FIGURES[name](results)
    return CANDIDATE_FIGURES[name](*results.owner_of(candidate))


def figure_if_any(results: StoredResults, name: str, candidate: int = 0) -> Figure | None:
    """A figure, or None if the results lack what it shows."""
    try:
        return _draw(results, name, candidate)
    except NothingToDraw:
        return None


def plot(store: StorePath, name: str, *, candidate: int | None = None) -> Figure:
    """Draw one of the report's figures, to restyle or to save. It takes on your matplotlib style.

    Parameters
    ----------
    store : str or path
        The store of a search or a campaign.
    name : str
        "loudest", "limits" or "ellipticity"; for one search, "histogram" or "coverage"; or, for one candidate,
        "segments", "track", "growth", "slices" or "corner".
    candidate : int, optional
        That candidate's number. By default, the first survivor.

    Returns
    -------
    matplotlib.figure.Figure
        It belongs to no window, and needs no display.

    Raises
    ------
    InputError
        If the results lack what the figure shows. The message names the command that makes it.

    Examples
    --------
    >>> figure = bwdask.plot("out.zarr", "limits")
    >>> title = figure.axes[0].set_title("Sco X-1")
    >>> figure.savefig("limits.pdf")
    """
    names = [*OVERALL_FIGURES, *CANDIDATE_FIGURES]
    if name not in names:
        raise InputError(f"Found the unknown figure {name!r}. {suggest(str(name), names)}")
    results = StoredResults(existing_results(store))
    for warning in filter(None, [*search_warnings(results.root), results.why_stale(_group_behind(name))]):
        warn(warning)
    if name in OVERALL_FIGURES:
        return _draw(results, name, 0)

    ordered = survivors_first(_group(results, "candidates")).tolist()
    if candidate is not None:
        require_count("candidate", candidate, least=0)
    if not ordered or candidate not in (None, *ordered):
        raise InputError(f"{store} has {len(ordered)} candidate(s), numbered from 0, so that figure cannot be drawn.")
    return _draw(results, name, ordered[0] if candidate is None else candidate)
