"""Every variable that a search stores, declared once. docs/store.md describes the format."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from bwdask.statistics.registry import statistic_variables
from bwdask.toplist.variables import Variable

# The groups that are computed from a search's results, and the command that writes each.
LATER_GROUPS = {
    "statistics": "statistics",
    "candidates": "candidates",
    "noise": "candidates",
    "hidden": "candidates",
    "followup": "followup",
    "confirmation": "confirm",
    "posterior": "estimate",
    "limits": "limits",
    "injections": "limits",
}
# The dimension along which each group has its rows. "" is the store's root.
ROW_DIMENSIONS = {
    **dict.fromkeys(("", "statistics", "self_check"), "rank"),
    **dict.fromkeys(("bands", "peaks", "noise", "limits"), "band"),
    **dict.fromkeys(("followup", "confirmation", "posterior"), "survivor"),
    "tiles": "tile",
    "segments": "segment",
    "cleaning": "line",
    "candidates": "candidate",
    "hidden": "range",
    "injections": "injection",
}


class TileStatus(IntEnum):
    """Where a tile stands. These numbers are stored."""

    WAITING = 0
    DONE = 1
    FAILED = 2


class TileRecord(NamedTuple):
    """What the group "tiles" keeps of a tile's result."""

    status: TileStatus
    n_templates: int
    loudest: float
    seconds: float


TILE_RECORD = TileRecord._fields


_PARAMETERS = {
    "freq": Variable("gravitational-wave frequency", "Hz"),
    "asini": Variable("projected semi-major axis", "light-seconds"),
    "period": Variable("orbital period", "s"),
    "tasc": Variable("GPS time of the ascending node at the barycentre, at the search's epoch", "s"),
    "kappa": Variable("e cos(argp)"),
    "eta": Variable("e sin(argp)"),
    "fdot": Variable("steady rate of change of the frequency", "Hz/s"),
    "max_fdot": Variable("wandering that the stage tracked; 0 for none", "Hz/s"),
}
_RESULTS = {
    "detector": Variable("detector", dtype="str"),
    "freq_low": Variable("lowest frequency", "Hz"),
    "freq_high": Variable("highest frequency", "Hz"),
    "n_tiles": Variable("tiles in the band", dtype="int64"),
    "n_tiles_done": Variable("tiles of the band that are done", dtype="int64"),
    "histogram": Variable(
        "templates in each bin of the score, from a fair sample in a large tile; the end bins hold all beyond them",
        dtype="int64",
    ),
    "bin_low": Variable("lower edge of the bin of sum2F"),
    "bin_high": Variable("upper edge of the bin of sum2F"),
    "band": Variable("number of the frequency band", dtype="int32"),
    "asini_low": Variable("lowest asini of the tile", "light-seconds"),
    "asini_high": Variable("highest asini of the tile", "light-seconds"),
    "status": Variable("0 waiting, 1 done, 2 failed", dtype="int8"),
    "n_templates": Variable("templates searched", dtype="int64"),
    "loudest": Variable("highest sum2F kept", dtype="float32"),
    "seconds": Variable("time that the tile took", "s", "float32"),
    "start": Variable("GPS start of the segment", "s"),
    "end": Variable("GPS end of the segment", "s"),
    "block": Variable("number of the block, within which a tracked frequency is held", dtype="int32"),
    "live_time": Variable("data searched", "s"),
    "twoF": Variable("2F in each segment"),
    "max2F": Variable("largest 2F of any segment"),
    "number_count": Variable("segments with 2F above 5.2", dtype="int64"),
    "log10BSGLtL": Variable("log10BSGL, allowing also for a line in one segment"),
    "log10BtSGLtL": Variable("log10BSGLtL for a signal in one segment"),
    "false_alarm": Variable("probability that noise gives as loud a template anywhere in the search"),
    "band_false_alarm": Variable("probability that noise gives as loud a template in this band"),
    "candidate": Variable("number of the candidate", dtype="int64"),
    "members": Variable("toplist entries and peaks in the cluster", dtype="int64"),
    "disturbed": Variable("whether the band's histogram departs from Gaussian noise", dtype="bool"),
    "veto": Variable("why the candidate is vetoed; empty if it survives", dtype="str"),
    "noise_scale": Variable("the noise's median score, in the band or about the candidate, over that of its law"),
    "residual_score": Variable("the score once the louder signals beside it are subtracted"),
    "off_source_loudest": Variable("highest score of the off-source templates about the candidate"),
    "off_source_templates": Variable("number of those templates", dtype="int64"),
    "noise_width": Variable("spread of sum2F in the band over that of chi-squared"),
    "expected_loudest": Variable("median of the loudest sum2F that noise gives in the band"),
    "slice_offset": Variable("offset from the candidate, in the parameter's own unit"),
    "slice_sum2F": Variable("sum2F at that offset"),
    "duration": Variable("length of the stage's segments", "s"),
    "n_segments": Variable("segments in the stage", dtype="int64"),
    "expected_mean2F": Variable("mean2F that a steady signal would have"),
    "least_mean2F": Variable("mean2F below which the candidate fails"),
    "grows": Variable("whether mean2F grows as a signal's must, at every stage", dtype="bool"),
    "search": Variable("the stage's search file", dtype="str"),
    "stage_search": Variable("the stage's search file", dtype="str"),
    "box_search": Variable("the search file of the survivor's box in the other data", dtype="str"),
    "search_name": Variable("the file of the campaign's search that this row comes from", dtype="str"),
    "verdict": Variable("signal, noise or inconclusive", dtype="str"),
    "reason": Variable("why the survivor has that verdict", dtype="str"),
    "miss_probability": Variable("probability that a signal as loud as the survivor would do no better"),
    "log10_coherence_odds": Variable("odds of one polarisation and a continuous phase, against noise with the same 2F"),
    "coherence_false_alarm": Variable("probability that noise with the same 2F in every segment is as coherent"),
    "power": Variable("sum of 2F at the refined template, less its mean in noise"),
    "doppler_off_power": Variable("highest power of a steady line in one detector, within the Doppler band"),
    "expected_power": Variable("power that a signal would have"),
    "cumulative_power": Variable("power up to the end of the segment"),
    "expected_cumulative_power": Variable("power that a signal would have up to the end of the segment"),
    "score": Variable("highest sum2F, or track2F if tracked, in the survivor's box in the other data"),
    "expected_score": Variable("the score that the survivor would have there, if it is a signal"),
    "h0": Variable("upper limit from injections"),
    "h0_error": Variable("standard error of the upper limit from injections"),
    "h0_analytic": Variable("upper limit from the non-central chi-squared law"),
    "sqrt_sn": Variable("noise amplitude of the band, averaged as the statistic weights it", "1/sqrt(Hz)"),
    "excluded": Variable("why the band has no limit; empty if it has", dtype="str"),
    "confidence": Variable("share of signals at the limit that would have been found"),
    "h0_inclined": Variable("upper limit from injections, for the target's orientation"),
    "h0_inclined_error": Variable("standard error of h0_inclined"),
    "h0_inclined_analytic": Variable("analytic upper limit for the target's orientation"),
    "h0_circular": Variable("upper limit from injections, for circular polarisation"),
    "h0_circular_error": Variable("standard error of h0_circular"),
    "h0_circular_analytic": Variable("analytic upper limit for circular polarisation"),
    "ellipticity": Variable("upper limit on the ellipticity, for an unknown orientation"),
    "r_mode_amplitude": Variable("upper limit on the r-mode amplitude, for an unknown orientation"),
    "torque_balance": Variable("h0 of torque balance, with the lever arm at the star's radius"),
    "torque_balance_alfven": Variable("h0 of torque balance, with the lever arm at the Alfvén radius"),
    "n_injections": Variable("injections on which the limits rest", dtype="int64"),
    "seed": Variable("seed from which the signal was drawn", dtype="int64"),
    "number": Variable("number of the signal, among those of its band and seed", dtype="int64"),
    "cosi": Variable("cosine of the inclination of the spin axis"),
    "psi": Variable("polarisation angle", "rad"),
    "critical_h0": Variable("amplitude from which the signal is found, known lines aside; infinite if it never is"),
    "candidates_false_alarm": Variable("the threshold of `candidates` with which the signal was judged"),
    "band_antenna": Variable("antenna matrix over the noise PSD, of all a detector's data", "s Hz"),
    "segment_antenna": Variable("antenna matrix over the noise PSD, in the middle band", "s Hz"),
    "response": Variable("quantiles of a signal's power in the flattened noise, over that in flat noise"),
    "sft_start": Variable("GPS start of the SFT", "ns", "int64"),
    "tasc_mid": Variable("GPS time of the ascending node that is nearest to the middle of the data", "s"),
    "ref_time": Variable("GPS time at which freq holds", "s"),
    "unconstrained": Variable("the parameters of which the data says little beyond their ranges", dtype="str"),
    "fixed": Variable("the parameters that were held fixed", dtype="str"),
    "n_effective": Variable("about how many of the draws are independent", dtype="int64"),
    "remark": Variable("why the band lacks one of its limits", dtype="str"),
    "amplitude": Variable("highest amplitude of the line, over the noise's in a bin"),
    "line_time": Variable("data from which the line was taken out", "s"),
    "notch": Variable("width of a notch that would cost as much there", "Hz"),
    "mismatch": Variable("share of the signal power at the exact parameters that the best template loses"),
    "coherent_mismatch": Variable("the same share, in one segment"),
    "metric_mismatch": Variable("the metric's forecast of that share"),
    "fstat_loss": Variable("share of the ideal signal power that the F-statistic loses at the exact parameters"),
}


def all_variables() -> dict[str, Variable]:
    """Return every declaration, in the order of a table's columns. Each statistic declares its own variables."""
    return _PARAMETERS | statistic_variables() | _RESULTS


def variable(name: str) -> Variable:
    """Return the declaration of a variable. A name such as sum2F_H1 is that of sum2F, for one detector alone."""
    known = all_variables()
    if name in known:
        return known[name]
    stem, _, detector = name.rpartition("_")
    return known[stem]._replace(meaning=f"{known[stem].meaning}, {detector} alone")


def declared(dimensions: str | tuple[str, ...], **values: Any) -> dict[str, tuple]:
    """Give variables of the same dimensions their declared types and attributes, as `xarray.Dataset` takes them."""
    variables = {}
    for name, value in values.items():
        declaration = variable(name)
        dtype = object if declaration.dtype == "str" else declaration.dtype
        variables[name] = (dimensions, np.asarray(value, dtype), declaration.attrs)
    return variables
