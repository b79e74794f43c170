"""The report's sections.

A section is a function here, and the template `templates/sections/NAME.html`. The function returns the values that
its template needs, beside `results`, which every template gets. To add a section, write both and list it in `SECTIONS`.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tomli_w
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.finding import outcome, survivors_first
from bwdask.candidates.hiding import hiding_remark
from bwdask.candidates.noise import measure_noise, stored_noise_law
from bwdask.candidates.verdict import count_verdicts
from bwdask.console import readable, readable_time
from bwdask.formats.times import utc_date
from bwdask.report import result_plots as plots
from bwdask.report.parts import Plot, frequency_ranges, listing, plot
from bwdask.report.stored import StoredResults
from bwdask.report.tables import search_warnings, unit_of, wandering_remark
from bwdask.statistics.registry import rank_names, score_names, stored_statistic_type
from bwdask.store.reading import has_group, read_group

Values = dict[str, Any]

_PARAMETERS = ("freq", "fdot", "asini", "period", "tasc", "kappa", "eta")
# The steps after the search that have a section. The report opens with a warning for each that is stale.
_LATER_STEPS = ("candidates", "followup", "confirmation", "limits")
_TOPLIST_ROWS_SHOWN = 5
_TOPLIST_ROWS_IN_CSV = 1000
# The units of the search file's keys that are not also stored variables. The store keeps a search in these units.
_KEY_UNITS = {
    "ra": "rad",
    "dec": "rad",
    "psi": "rad",
    "phi0": "rad",
    "tsft": "s",
    "block": "s",
    "start": "GPS s",
    "end": "GPS s",
    "ref_time": "GPS s",
    "band_width": "Hz",
    "assume_sqrt_sn": "1/sqrt(Hz)",
}


def summary(results: StoredResults) -> Values:
    """The warnings, and the search in a few lines."""
    segments = results.segments
    candidates = results.group("candidates")
    hidden = results.group("hidden")
    stale_steps = [results.why_stale(step) for step in _LATER_STEPS]
    live_times = [
        f"{detector} {readable_time(segments[f'live_time_{detector}'].sum().item())}"
        for detector in segments.attrs["detectors"]
    ]
    values: Values = {
        "warnings": search_warnings(results.toplist.attrs) + [reason for reason in stale_steps if reason],
        "live_times": live_times,
        "dates": [utc_date(segments["start"].values[0]), utc_date(segments["end"].values[-1])],
    }
    if candidates is not None:
        values["outcome"] = outcome(candidates)
        if hidden is not None:
            values["hiding"] = hiding_remark(hidden, candidates, results.search["data"].get("clean", False))
    for step in ("followup", "confirmation"):
        verdicts = results.verdicts(step)
        if verdicts is not None and verdicts.sizes["survivor"]:
            values[f"{step}_verdicts"] = count_verdicts(verdicts)
    return values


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


def loudest(results: StoredResults) -> Values:
    """The loudest score of each band, the histogram of all the scores, and the top of the toplist."""
    if not results.toplist.attrs["n_templates"]:
        return {}
    noise = measure_noise(results.path)
    bands = read_group(results.path, "bands", ["freq_low", "freq_high", "bin_low", "bin_high", "histogram"])
    columns = ("rank", *_PARAMETERS, *score_names(), "mean2F", *rank_names())
    toplist = results.toplist.isel(rank=slice(_TOPLIST_ROWS_IN_CSV))
    return {
        "loudest": plot(plots.loudest_figure(bands, noise, _loudest_frequencies(results), results.score_name)),
        "histogram": plot(plots.histogram_figure(bands, noise, results.score_name)),
        "disturbed": frequency_ranges(bands, noise.disturbed),
        "toplist": listing("toplist", toplist, columns, most_rows=_TOPLIST_ROWS_SHOWN),
    }


class CandidateDetails(NamedTuple):
    """A leading candidate's own part of the report. `plots` has each plot under the words that describe it."""

    number: int
    freq: str
    outcome: str
    notes: list[str]
    plots: dict[str, Plot]


def _outcome(results: StoredResults, number: int, veto: str) -> str:
    """How far a candidate came, in words for its heading."""
    if veto:
        return "vetoed"
    parts = []
    for step, words in (("followup", "the follow-up's verdict is"), ("confirmation", "in other data it is")):
        verdicts = results.verdicts(step)
        if verdicts is not None:
            parts.append(f"{words} {verdicts['verdict'].values[verdicts['candidate'].values == number].item()}")
    return "; ".join(parts) or "passes the vetoes, and has no verdict yet"


def _candidate_notes(results: StoredResults, candidate: xr.Dataset, number: int) -> list[str]:
    notes = []
    veto = candidate["veto"].item()
    if veto:
        notes.append(f"Veto: {veto}.")
    if candidate["disturbed"].item():
        notes.append("Its band is disturbed.")
    hidden = results.group("hidden")
    if not veto and hidden is not None and number in hidden["candidate"].values:
        own = hidden.isel(range=hidden["candidate"].values == number)
        notes.append(
            f"Its sidebands are the loudest templates in parts of {own['freq_low'].min():.4f} to "
            f"{own['freq_high'].max():.4f} Hz, so a second, weaker signal there might not have been kept."
        )
    return notes


def _candidate_details(results: StoredResults, found: xr.Dataset, leading: int, number: int) -> CandidateDetails:
    """Describe candidate `number`, which has the index `leading` among those with slices."""
    candidate = found.isel(candidate=number)
    segments = results.segments
    figures = {
        f"2F of candidate {number} in each segment": plots.segments_figure(candidate, segments.attrs["detectors"])
    }
    if "track" in found:
        figures[f"The track of candidate {number}: its frequency against time"] = plots.track_figure(
            candidate, segments
        )
    verdicts = results.verdicts("followup")
    if verdicts is not None and number in verdicts["candidate"].values:
        survivor = verdicts.isel(survivor=verdicts["candidate"].values.tolist().index(number))
        figures[f"The growth of the power of candidate {number} with time"] = plots.growth_figure(survivor, segments)
    if found.attrs["slice_parameters"]:
        noise_median = float(stored_noise_law(results.path).score_at(0.5))
        meaning = f"{results.score_name} along each parameter through candidate {number}"
        figures[meaning] = plots.slices_figure(found, leading, noise_median)
    return CandidateDetails(
        number=number,
        freq=readable("freq", candidate["freq"].item()),
        outcome=_outcome(results, number, candidate["veto"].item()),
        notes=_candidate_notes(results, candidate, number),
        plots={meaning: plot(figure) for meaning, figure in figures.items()},
    )


def candidates(results: StoredResults) -> Values:
    """The table of candidates, where they may hide a signal, and the leading ones in detail."""
    found = results.group("candidates")
    if found is None:
        return {}
    columns = ("candidate", *_PARAMETERS, *score_names(), *rank_names(), "noise_scale", "false_alarm", "veto")
    leading_numbers = enumerate(found.attrs["leading"])
    values: Values = {
        "settings": found.attrs,
        "outcome": outcome(found),
        "candidates": listing("candidates", found, columns, order=survivors_first(found)),
        "leading": [_candidate_details(results, found, leading, number) for leading, number in leading_numbers],
    }
    hidden = results.group("hidden")
    if hidden is not None and hidden.sizes["range"]:
        values["hidden"] = listing("hidden", hidden, ("candidate", "freq_low", "freq_high", "loudest"))
    return values


def followup(results: StoredResults) -> Values:
    """The survivors' verdicts, tests and stages. A stale follow-up is left out, as it may name other candidates."""
    stages = results.current_group("followup")
    if stages is None:
        return {}
    columns = ("candidate", "stage", "duration", "n_segments", "max_fdot", *_PARAMETERS, *score_names())
    values: Values = {
        "stages": listing("followup", stages, (*columns, "mean2F", "expected_mean2F", "grows")),
        "has_tracked_stages": "max_fdot" in stages and bool((stages["max_fdot"] > 0).any()),
    }
    if results.verdicts("followup") is not None:
        verdict_columns = ("candidate", "verdict", "false_alarm", "log10_coherence_odds", "reason")
        detectors = results.segments.attrs["detectors"]
        test_columns = (
            *("candidate", "residual_score", "off_source_loudest", "power", "doppler_off_power"),
            *(f"{name}_{detector}" for detector in detectors for name in ("power", "expected_power")),
        )
        values["verdicts"] = listing("verdicts", stages, verdict_columns, dimensions=["survivor"])
        values["tests"] = listing("tests", stages, test_columns, dimensions=["survivor"])
    return values


def confirmation(results: StoredResults) -> Values:
    """The survivors' verdicts in other data."""
    verdicts = results.verdicts("confirmation")
    if verdicts is None:
        return {}
    columns = ("candidate", "verdict", "false_alarm", "freq", "score", "expected_score", "reason")
    return {"verdicts": listing("confirmation", verdicts, columns)}


def limits(results: StoredResults) -> Values:
    """The upper limits, and how many bands have each kind."""
    bands = results.group("limits")
    if bands is None:
        return {}
    columns = ("freq_low", "freq_high", "h0", "h0_error", "h0_analytic", "sqrt_sn", "disturbed", "excluded")
    is_injected = np.isfinite(bands["h0"].values)
    return {
        "settings": bands.attrs,
        "n_injected": int(is_injected.sum()),
        "n_only_analytic": int(np.sum(np.isfinite(bands["h0_analytic"].values) & ~is_injected)),
        "wandering": wandering_remark(bands.attrs),
        "excluded": frequency_ranges(bands, bands["excluded"].values != ""),
        "limits_plot": plot(plots.limits_figure(bands)),
        "limits": listing("limits", bands, columns),
    }


def cleaning(results: StoredResults) -> Values:
    """The lines and glitches that were taken out of the data."""
    lines = results.group("cleaning")
    if lines is None:
        return {}
    columns = ("detector", "freq_low", "freq_high", "amplitude", "line_time", "notch")
    return {"lines": listing("cleaning", lines, columns), "glitches": lines.attrs["glitches"]}


def coverage(results: StoredResults) -> Values:
    """When each detector has data."""
    return {"coverage": plot(plots.coverage_figure(results.segments))}


def _key_unit(key: str) -> str:
    return _KEY_UNITS.get(key) or unit_of(key)


def _with_unit_comments(toml: str) -> str:
    """Add a comment with its unit to each key of a search file, and to each key that is a table of values."""
    lines = []
    for line in toml.splitlines():
        key = re.match(r"(\w+) = |\[(?:\w+\.)+(\w+)\]", line)
        unit = _key_unit(key[1] or key[2]) if key else ""
        lines.append(f"{line}  # {unit}" if unit else line)
    return "\n".join(lines)


def provenance(results: StoredResults) -> Values:
    """The search file, the data's identity, and the programs that ran."""
    data = {name: f"{value} {_key_unit(name)}".strip() for name, value in results.provenance["data"].items()}
    return {"search_file": _with_unit_comments(tomli_w.dumps(results.search)), "data": data}


# In the report's order. A section's template has the name of its function.
SECTIONS: list[Callable[[StoredResults], Values]] = [
    summary,
    loudest,
    candidates,
    followup,
    confirmation,
    limits,
    cleaning,
    coverage,
    provenance,
]
