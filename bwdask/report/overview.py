"""A search or a campaign at a glance: its result in plain words, and a row for each search and for each star."""

import numpy as np
import xarray as xr

from bwdask.candidates.finding import outcome
from bwdask.candidates.star_limits import ORIENTATION_WORDS, best_limit, describe_ranges, limit_sentences, merged_ranges
from bwdask.candidates.verdict import SIGNAL, count_verdicts
from bwdask.console import readable_time
from bwdask.report.stored import StoredResults
from bwdask.report.tables import Table
from bwdask.search.campaign import band_of

_MOST_NAMED_SIGNALS = 5


def live_times(member: StoredResults) -> str:
    segments = member.segments
    seconds = {detector: segments[f"live_time_{detector}"].sum().item() for detector in segments.attrs["detectors"]}
    return ", ".join(f"{detector} {readable_time(live)}" for detector, live in seconds.items())


def _searched_ranges(results: StoredResults, names: list[str]) -> str:
    return describe_ranges(merged_ranges([band_of(results.searches[name]) for name in names]))


def _what_was_found(results: StoredResults) -> list[str]:
    candidates = results.group("candidates")
    if candidates is None:
        return ["Candidates have not been looked for yet."]
    sentences = [outcome(candidates)]
    if results.verdicts("followup") is None and np.any(candidates["veto"].values == ""):
        sentences.append("The survivors have no verdict yet.")
    for step, opening in (("followup", "The follow-up's verdicts are"), ("confirmation", "In other data they are")):
        verdicts = results.verdicts(step)
        if verdicts is not None and verdicts.sizes["survivor"]:
            signals = verdicts["candidate"].values[verdicts["verdict"].values == SIGNAL][:_MOST_NAMED_SIGNALS]
            where = ", ".join(f"{freq:.6f}" for freq in candidates["freq"].values[signals])
            ending = f"; a signal is at {where} Hz" if where else ""
            sentences.append(f"{opening} {count_verdicts(verdicts)}{ending}.")
    return sentences


def result_in_words(results: StoredResults) -> list[str]:
    """The paragraphs with which the report opens: what was searched, what was found, and the best limit."""
    verb = "was searched" if results.root["complete"] else "is being searched"
    is_one_star = len(results.targets) == 1
    if is_one_star:
        ((target, names),) = results.targets.items()
        searched = f"{target[0].upper()}{target[1:]} {verb} from {_searched_ranges(results, names)}"
    else:
        searched = f"Each of {len(results.targets)} stars {verb}"
    in_parts = f" in {len(results.searches)} searches" if results.is_campaign else ""
    paragraphs = [f"{searched}, with {results.root['n_templates']:.3g} templates{in_parts}."]
    if any("simulate" in search["data"] for search in results.searches.values()):
        paragraphs[0] += " The noise is simulated."
    if any("injection" in search for search in results.searches.values()):
        paragraphs[0] += " Signals were injected into the data."
    paragraphs.append(" ".join(_what_was_found(results)))

    limits = results.group("limits")
    if limits is None:
        paragraphs.append("No upper limit has been set yet.")
    elif is_one_star:
        paragraphs.append(" ".join(limit_sentences(limits)))
    else:
        paragraphs.append("The table of targets has each star's best limit.")
    return paragraphs


def searches_table(results: StoredResults) -> Table:
    """A row for each search of a campaign that has been begun."""
    rows = []
    for name, member in results.members.items():
        search = member.searches[""]
        root = member.root
        setup = (root["n_segments"], search["bank"]["max_mismatch"], root["rank_by"], float(root["n_templates"]))
        state = f"check {root['self_check']}" if root["complete"] else "incomplete"
        rows.append((name, *map(float, band_of(search)), live_times(member), *setup, state))
    header = ["search", "freq_low", "freq_high", "data", "n_segments", "max_mismatch", "rank_by", "templates", "state"]
    return Table(header, rows)


def _best_of(limits: xr.Dataset | None) -> dict[str, float]:
    """A star's values in the band that has its best limit."""
    names = ("confidence", "freq_low", *ORIENTATION_WORDS, "ellipticity", "r_mode_amplitude", "torque_balance")
    if limits is None or np.isnan(best_limit(limits)).all():
        return dict.fromkeys(names, np.nan)
    best = limits.isel(band=int(np.nanargmin(best_limit(limits))))
    values = {name: best[name].item() if name in best else np.nan for name in names}
    return values | {name: best_limit(best, name).item() for name in ORIENTATION_WORDS if name in best}


def targets_table(results: StoredResults) -> Table:
    """A row for each star: its frequencies, its survivors and signals, and its best limit."""

    def split(table: xr.Dataset | None, dimension: str) -> dict[str, xr.Dataset]:
        return {} if table is None else results.by_target(table, dimension)

    candidates = split(results.group("candidates"), "candidate")
    verdicts = split(results.verdicts("followup"), "survivor")
    limits = split(results.group("limits"), "band")
    rows = []
    for target, names in results.targets.items():
        n_survivors = int(np.sum(candidates[target]["veto"].values == "")) if candidates else ""
        n_signals = int(np.sum(verdicts[target]["verdict"].values == SIGNAL)) if verdicts else ""
        best = _best_of(limits.get(target))
        rows.append((target, _searched_ranges(results, names), n_survivors, n_signals, *best.values()))
    return Table(["target", "searched", "survivors", "signals", *_best_of(None)], rows)
