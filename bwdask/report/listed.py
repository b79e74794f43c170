"""The tables that the report and the commands show: which rows and columns of the results each has."""

from typing import NamedTuple

import numpy as np

from bwdask.candidates.estimation.posterior import Estimate, estimates
from bwdask.candidates.finding import LEADING, survivors_first
from bwdask.report.overview import searches_table, targets_table
from bwdask.report.stored import StoredResults
from bwdask.report.tables import Table, flatten, rounded, unit_of
from bwdask.statistics.registry import rank_names, score_names

_TOPLIST_ROWS = 1000
_PARAMETERS = "freq fdot asini period tasc kappa eta"


class Layout(NamedTuple):
    """A table's `group`, the `dimensions` of its rows, and its `columns`.

    Among the columns, SCORES and RANKS stand for those of every statistic, and DETECTORS for each detector's powers.
    A table with no dimensions is made by `_computed_table` instead.
    """

    group: str
    dimensions: tuple[str, ...] = ()
    columns: str = ""


_CANDIDATES = f"candidate search {_PARAMETERS} SCORES RANKS noise_scale false_alarm veto"
_VERDICTS = "candidate verdict false_alarm log10_coherence_odds reason"
_TESTS = "candidate residual_score off_source_loudest power doppler_off_power DETECTORS"
_STAGES = f"candidate stage duration n_segments max_fdot {_PARAMETERS} SCORES mean2F expected_mean2F grows"
_CONFIRMATION = "candidate verdict false_alarm freq score expected_score reason"
_BAND = "freq_low freq_high confidence"
_LIMITS = f"{_BAND} h0 h0_error h0_analytic sqrt_sn disturbed excluded remark"
_ORIENTATIONS = f"{_BAND} h0_inclined h0_inclined_analytic h0_circular h0_circular_analytic remark"
_STAR = f"{_BAND} ellipticity r_mode_amplitude torque_balance torque_balance_alfven excluded"

SHOWN_TABLES = {
    "targets": Layout("limits"),
    "searches": Layout(""),
    "toplist": Layout("", ("rank",), f"rank search {_PARAMETERS} SCORES mean2F RANKS"),
    "candidates": Layout("candidates", ("candidate",), _CANDIDATES),
    "hidden": Layout("hidden", ("range",), "candidate freq_low freq_high loudest"),
    "verdicts": Layout("followup", ("survivor",), _VERDICTS),
    "tests": Layout("followup", ("survivor",), _TESTS),
    "followup": Layout("followup", ("survivor", "stage"), _STAGES),
    "confirmation": Layout("confirmation", ("survivor",), _CONFIRMATION),
    "estimates": Layout("posterior"),
    "limits": Layout("limits", ("band",), _LIMITS),
    "orientations": Layout("limits", ("band",), _ORIENTATIONS),
    "star": Layout("limits", ("band",), _STAR),
    "cleaning": Layout("cleaning", ("line",), "search detector freq_low freq_high amplitude line_time notch"),
}


# An earlier release has no other orientations, and a file without a distance or a flux says nothing of the star.
_NEEDS_ONE_OF = {"orientations": ("h0_circular", "h0_circular_analytic"), "star": ("ellipticity", "torque_balance")}


class Tables(NamedTuple):
    """A table `whole`, with every column and digit, and the part of it that is `shown`, as text."""

    whole: Table
    shown: Table


def leading_candidates(results: StoredResults) -> list[int]:
    """The numbers of the candidates that get figures of their own."""
    candidates = results.group("candidates")
    return [] if candidates is None else survivors_first(candidates)[:LEADING].tolist()


def estimates_table(rows: list[Estimate]) -> Table:
    header = ["candidate", "parameter", "unit", "median", "5%", "95%", "note"]
    return Table(header, [(row.candidate, row.parameter, unit_of(row.parameter), *row[2:]) for row in rows])


def _computed_table(results: StoredResults, name: str) -> Table | None:
    """A table that is not simply the rows of a group: "targets", "searches" or "estimates"."""
    if name == "targets":
        return targets_table(results)
    if name == "searches":
        return searches_table(results) if results.is_campaign else None
    posterior = results.current_group("posterior")
    return None if posterior is None else estimates_table(estimates(posterior))


def _column_names(layout: Layout, header: list[str]) -> list[str]:
    detectors = [name.removeprefix("expected_power_") for name in header if name.startswith("expected_power_")]
    stand_for = {
        "SCORES": score_names(),
        "RANKS": rank_names(),
        "DETECTORS": [f"{name}_{detector}" for detector in detectors for name in ("power", "expected_power")],
    }
    return [name for word in layout.columns.split() for name in stand_for.get(word, [word])]


def shown_table(results: StoredResults, name: str, most_rows: int | None) -> Tables | None:
    """One of `SHOWN_TABLES`, or None if the results lack it. A stale table of survivors counts as lacking."""
    layout = SHOWN_TABLES[name]
    if not layout.dimensions:
        whole = _computed_table(results, name)
        if whole is None:
            return None
        first_rows = Table(whole.header, whole.rows[:most_rows])
        return Tables(whole, rounded(first_rows, whole.header))

    is_of_survivors = "survivor" in layout.dimensions
    group = results.current_group(layout.group) if is_of_survivors else results.group(layout.group)
    if group is None:
        return None
    if layout.dimensions == ("survivor",) and "verdict" not in group:
        # A follow-up of a release before 0.3.0 has only its stages.
        return None
    if name in _NEEDS_ONE_OF and not any(key in group and group[key].notnull().any() for key in _NEEDS_ONE_OF[name]):
        return None
    if name == "toplist":
        group = group.isel(rank=slice(_TOPLIST_ROWS))
    whole = flatten(group, layout.dimensions)
    order = survivors_first(group) if name == "candidates" else np.arange(len(whole.rows))
    first_rows = Table(whole.header, [whole.rows[number] for number in order[:most_rows]])
    return Tables(whole, rounded(first_rows, _column_names(layout, whole.header)))
