"""A survivor's verdict: signal, noise or inconclusive, with the probability that noise would do as well."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bwdask.bank.templates import templates_of
from bwdask.candidates.off_source import measure_off_source
from bwdask.candidates.standard_tests import Examination, examine, fastest_wandering
from bwdask.candidates.survivors import Survivor, segment_middles
from bwdask.data.subtraction import FoundSignal
from bwdask.job import Job
from bwdask.store.schema import declared

SIGNAL = "signal"
NOISE = "noise"
INCONCLUSIVE = "inconclusive"
# The three thresholds are conventions. A signal needs a false-alarm probability of at most this.
SIGNAL_FALSE_ALARM = 1e-3
# At most this share of signals may be called noise.
DISMISSAL = 0.01
# With odds of coherence below this, a candidate is no signal, however loud. Data of one segment gives odds of 1.
_LEAST_SIGNAL_ODDS = 0.1
# The summary gives the reasons for this many verdicts.
_MOST_REASONS = 10
# The variables of a verdict that have one value for each survivor.
_SCALARS = (
    "verdict",
    "reason",
    "false_alarm",
    "miss_probability",
    "log10_coherence_odds",
    "coherence_false_alarm",
    "power",
    "doppler_off_power",
    "residual_score",
    "off_source_loudest",
    "off_source_templates",
)
# The variables that also have a value for each detector, or for each segment.
_BY_DETECTOR = ("power", "expected_power")
_BY_SEGMENT = ("cumulative_power", "expected_cumulative_power")


def expected_matches(n_as_loud: float, n_selected: float, coherence_probability: float) -> float:
    """The mean number of noise peaks that are selected, and whose loudness and coherence together are as rare.

    On average, noise gives `n_selected` peaks above the threshold, and `n_as_loud` peaks as loud as the candidate.
    For a noise peak, `n_as_loud` and `coherence_probability` are independent and uniformly distributed. Peaks are
    ranked by the product of the two. docs/follow-up.md has the equation.
    """
    product = n_as_loud * coherence_probability
    if not product:
        return 0.0
    return float(product * (1 + np.log(max(n_selected, n_as_loud)) - np.log(product)))


def objections(examination: Examination) -> list[str]:
    """What speaks against a signal, apart from the false-alarm probability."""
    is_coherent = examination.coherence.log_odds >= np.log(_LEAST_SIGNAL_ODDS)
    return examination.failures + ([] if is_coherent else ["it is less coherent than a signal should be"])


def _decide(false_alarm: float, examination: Examination) -> tuple[str, str]:
    """The verdict, and its reason."""
    is_significant = false_alarm <= SIGNAL_FALSE_ALARM
    against = objections(examination)
    if is_significant and not against:
        return SIGNAL, "noise would hardly do as well, and it passes every test"
    is_refuted = examination.coherence.miss_probability <= DISMISSAL
    if is_refuted and (examination.failures or not is_significant):
        return NOISE, "; ".join(["a signal this loud would be more coherent", *examination.failures])
    if is_significant:
        return INCONCLUSIVE, "too loud for noise, but " + ", and ".join(against)
    return INCONCLUSIVE, "; ".join(["noise and a signal could both give this", *examination.failures])


def _off_source(job: Job, survivor: Survivor) -> tuple[float, int]:
    """The loudest off-source score and the number of templates, measured now if the store lacks them."""
    if survivor.off_source:
        return survivor.off_source
    template = templates_of(survivor.entry)
    band = survivor.band_data(job)
    track = job.statistic.evaluate(band, template[None])[0].track
    itself = FoundSignal.of(template, segment_middles(job), track)
    without_it = replace(band, subtracted=(*survivor.louder, itself))
    measured = measure_off_source(job, job.tiling.band_at(float(template["freq"])), without_it, template)
    return measured.loudest, measured.n_templates


def judge(job: Job, survivor: Survivor, threshold: float) -> dict[str, Any]:
    """A survivor's verdict and tests, by the names of the store's variables.

    `threshold` is the false-alarm probability below which the search's outliers were taken.
    """
    template = templates_of(survivor.entry)
    examination = examine(job, survivor.band_data(job), template, survivor.noise_scale, fastest_wandering(job))
    off_source_loudest, n_off_source = _off_source(job, survivor)
    if off_source_loudest >= survivor.entry["score"]:
        examination.failures.append("an off-source template is as loud")

    # A false-alarm probability is 1 - exp(-n), for a mean number n of noise peaks. The cap keeps n finite.
    probabilities = np.minimum([survivor.false_alarm, threshold], 1 - 1e-15)
    n_as_loud, n_selected = -np.log1p(-probabilities)
    false_alarm = -np.expm1(-expected_matches(n_as_loud, n_selected, examination.coherence.false_alarm))
    verdict, reason = _decide(false_alarm, examination)
    return examination.results | {
        "verdict": verdict,
        "reason": reason,
        "false_alarm": false_alarm,
        "residual_score": float(survivor.entry["score"]),
        "off_source_loudest": off_source_loudest,
        "off_source_templates": n_off_source,
    }


def verdict_table(rows: list[dict[str, Any]], detectors: tuple[str, ...], n_segments: int) -> xr.Dataset:
    """The variables of the store, from what `judge` gave for each survivor."""
    names = [*_SCALARS, *(f"{name}_{detector}" for detector in detectors for name in _BY_DETECTOR)]
    by_survivor = {name: [row[name] for row in rows] for name in names}
    by_segment = {name: np.reshape([row[name] for row in rows], (len(rows), n_segments)) for name in _BY_SEGMENT}
    return xr.Dataset(declared("survivor", **by_survivor) | declared(("survivor", "segment"), **by_segment))


def count_verdicts(table: xr.Dataset) -> str:
    """Count the verdicts of a follow-up or a confirmation, such as "1 signal, 0 noise, 2 inconclusive"."""
    verdicts = table["verdict"].values.tolist()
    return ", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in (SIGNAL, NOISE, INCONCLUSIVE))


def summary(table: xr.Dataset) -> str:
    """The verdicts of a follow-up or a confirmation, with the reasons for the first few."""
    if not table.sizes["survivor"]:
        return "No candidate survives the vetoes, so there is no verdict."
    first = table.isel(survivor=slice(_MOST_REASONS))
    columns = (first[name].values for name in ("candidate", "verdict", "reason"))
    lines = [f"Candidate {number}: {verdict} ({reason})." for number, verdict, reason in zip(*columns, strict=True)]
    return "\n".join([*lines, f"Verdicts: {count_verdicts(table)}."])
