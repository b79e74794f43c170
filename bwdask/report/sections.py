"""The report's sections.

A section is a function here, and the template `templates/sections/NAME.html`. The function returns the values that
its template needs, beside `results`, which every template gets. To add a section, write both and list it in `SECTIONS`.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from bwdask.candidates.estimation.posterior import caveats
from bwdask.candidates.finding import outcome
from bwdask.candidates.hiding import hiding_remark
from bwdask.candidates.star_limits import describe_ranges, frequency_ranges, limit_sentences, merged_ranges
from bwdask.console import readable
from bwdask.formats.times import utc_date
from bwdask.report.listed import leading_candidates
from bwdask.report.overview import live_times, result_in_words
from bwdask.report.parts import Plot, listing, plot
from bwdask.report.plotting import figure_if_any, loudest_values
from bwdask.report.result_plots import loudest_figure
from bwdask.report.stored import StoredResults
from bwdask.report.tables import search_warnings, unit_of, wandering_remark
from bwdask.search.campaign import seam_remarks

Values = dict[str, Any]

# The steps after the search that have a section. The report opens with a warning for each that is stale.
_LATER_STEPS = ("candidates", "followup", "confirmation", "posterior", "limits")
_TOPLIST_ROWS_SHOWN = 5
# The words that describe each of a candidate's figures.
_CANDIDATE_PLOTS = {
    "segments": "2F of candidate {} in each segment",
    "track": "The track of candidate {}: its frequency against time",
    "growth": "The growth of the power of candidate {} with time",
    "slices": "The score along each parameter through candidate {}",
}
# The units of the search file's keys that are not also stored variables. The store keeps a search in these units.
_KEY_UNITS = {
    "ra": "rad",
    "dec": "rad",
    "psi": "rad",
    "inclination": "rad",
    "distance": "kpc",
    "flux": "erg / cm^2 / s",
    "phi0": "rad",
    "tsft": "s",
    "block": "s",
    "start": "GPS s",
    "end": "GPS s",
    "ref_time": "GPS s",
    "band_width": "Hz",
    "assume_sqrt_sn": "1/sqrt(Hz)",
}


def _named_plot(results: StoredResults, name: str, candidate: int = 0) -> Plot | None:
    figure = figure_if_any(results, name, candidate)
    return plot(figure, keep_layout=name == "corner") if figure else None


def summary(results: StoredResults) -> Values:
    """The warnings, the result in plain words, and the setup in a few lines."""
    stale_steps = [results.why_stale(step) for step in _LATER_STEPS]
    values: Values = {
        "warnings": search_warnings(results.root) + [reason for reason in stale_steps if reason],
        "paragraphs": result_in_words(results),
    }
    candidates = results.group("candidates")
    hidden = results.group("hidden")
    if candidates is not None and hidden is not None:
        is_clean = all(search["data"].get("clean") for search in results.searches.values())
        values["hiding"] = hiding_remark(hidden, candidates, is_clean)
    if results.is_campaign:
        values["seams"] = seam_remarks(results.searches)
        values["searches"] = listing(results, "searches")
        values["targets"] = listing(results, "targets")
    else:
        segments = results.segments
        values["live_times"] = live_times(results)
        values["dates"] = [utc_date(segments["start"].values[0]), utc_date(segments["end"].values[-1])]
    return values


def loudest(results: StoredResults) -> Values:
    """The loudest score of each band, the histogram of all the scores, and the top of the toplist."""
    parts = loudest_values(results)
    if not parts:
        return {}
    disturbed = [edges for part in parts for edges in frequency_ranges(part.bands, part.noise.disturbed)]
    return {
        "score_name": " or ".join(dict.fromkeys(part.score_name for part in parts)),
        "loudest": plot(loudest_figure(parts)),
        "histogram": _named_plot(results, "histogram"),
        "disturbed": describe_ranges(merged_ranges(disturbed)),
        "toplist": listing(results, "toplist", most_rows=_TOPLIST_ROWS_SHOWN),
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


def _candidate_details(results: StoredResults, number: int) -> CandidateDetails:
    candidate = results.required_group("candidates").isel(candidate=number)
    veto = candidate["veto"].item()
    notes = [f"It is from {candidate['search'].item()}."] if results.is_campaign else []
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
    plots = {words.format(number): _named_plot(results, name, number) for name, words in _CANDIDATE_PLOTS.items()}
    return CandidateDetails(
        number=number,
        freq=readable("freq", candidate["freq"].item()),
        outcome=_outcome(results, number, veto),
        notes=notes,
        plots={words: image for words, image in plots.items() if image},
    )


def candidates(results: StoredResults) -> Values:
    """The table of candidates, where they may hide a signal, and the leading ones in detail."""
    found = results.group("candidates")
    if found is None:
        return {}
    return {
        "settings": found.attrs,
        "outcome": outcome(found),
        "candidates": listing(results, "candidates"),
        "leading": [_candidate_details(results, number) for number in leading_candidates(results)],
        "hidden": listing(results, "hidden"),
    }


def followup(results: StoredResults) -> Values:
    """The survivors' verdicts, tests and stages. A stale follow-up is left out, as it may name other candidates."""
    stages = results.current_group("followup")
    if stages is None:
        return {}
    return {
        "verdicts": listing(results, "verdicts"),
        "tests": listing(results, "tests", with_csv=False),
        "stages": listing(results, "followup"),
        "has_tracked_stages": "max_fdot" in stages and bool((stages["max_fdot"] > 0).any()),
    }


def confirmation(results: StoredResults) -> Values:
    """The survivors' verdicts in other data."""
    return {"verdicts": listing(results, "confirmation")}


def estimates(results: StoredResults) -> Values:
    """Each survivor's parameters with their errors, and the corner plots of the leading ones."""
    posterior = results.current_group("posterior")
    if posterior is None:
        return {}
    corners = {number: _named_plot(results, "corner", number) for number in leading_candidates(results)}
    return {
        "estimates": listing(results, "estimates"),
        "caveats": caveats(posterior),
        "corners": {number: image for number, image in corners.items() if image},
    }


def limits(results: StoredResults) -> Values:
    """The upper limits, and how many bands have each kind."""
    bands = results.group("limits")
    if bands is None:
        return {}
    is_injected = np.isfinite(bands["h0"].values)
    counts = (
        bands["n_injections"].values[is_injected] if "n_injections" in bands else [bands.attrs.get("injections", 0)]
    )
    own_limits = [member.group("limits") for member in results.members.values()]
    settings = [own.attrs for own in own_limits if own is not None]
    return {
        "percent": " or ".join(dict.fromkeys(f"{100 * attrs['confidence']:g}%" for attrs in settings)),
        "injections": " to ".join(f"{count:,}" for count in sorted({min(counts, default=0), max(counts, default=0)})),
        "n_injected": int(is_injected.sum()),
        "n_only_analytic": int(np.sum(np.isfinite(bands["h0_analytic"].values) & ~is_injected)),
        "wandering": wandering_remark(bands.attrs),
        "excluded": describe_ranges(frequency_ranges(bands, bands["excluded"].values != "")),
        "sentences": {target: limit_sentences(own) for target, own in results.by_target(bands, "band").items()},
        "lacks": [
            key
            for key in ("distance", "flux", "inclination")
            if not any(key in attrs.get("target", {}) for attrs in settings)
        ],
        "limits_plot": _named_plot(results, "limits"),
        "ellipticity_plot": _named_plot(results, "ellipticity"),
        "limits": listing(results, "limits"),
        "orientations": listing(results, "orientations", with_csv=False),
        "star": listing(results, "star", with_csv=False),
    }


def cleaning(results: StoredResults) -> Values:
    """The lines and glitches that were taken out of the data."""
    glitches: dict[str, int] = {}
    for member in results.members.values():
        lines = member.group("cleaning")
        for detector, count in ({} if lines is None else lines.attrs["glitches"]).items():
            glitches[detector] = max(count, glitches.get(detector, 0))
    return {"lines": listing(results, "cleaning"), "glitches": glitches}


def coverage(results: StoredResults) -> Values:
    """When each detector has data."""
    return {"coverage": _named_plot(results, "coverage")}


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
    """Each search's file, its data's identity, and the programs that ran."""
    setups = {}
    for name, member in results.members.items():
        data = {key: f"{value} {_key_unit(key)}".strip() for key, value in member.provenance["data"].items()}
        search_file = _with_unit_comments(tomli_w.dumps(member.provenance["search"]))
        setups[name] = {"provenance": member.provenance, "search_file": search_file, "data": data}
    return {"setups": setups}


# In the report's order. A section's template has the name of its function.
SECTIONS: list[Callable[[StoredResults], Values]] = [
    summary,
    loudest,
    candidates,
    followup,
    confirmation,
    estimates,
    limits,
    cleaning,
    coverage,
    provenance,
]
