"""What limits on h0 say about the star: its ellipticity, its r-modes, and whether they beat torque balance."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.physics import emission
from bwdask.physics.torque import alfven_radius, torque_balance
from bwdask.search.sections import Target

# The words for each population of signals and for each lever arm, by the stored names.
ORIENTATION_WORDS = {
    "h0": "an unknown orientation",
    "h0_inclined": "the target's orientation",
    "h0_circular": "circular polarisation",
}
LEVER_WORDS = {"torque_balance": "the star's radius", "torque_balance_alfven": "the Alfvén radius"}
# Hz. Bands whose edges are closer than this are neighbours.
_TOUCHING = 1e-9
_MOST_NAMED_RANGES = 6


def best_limit(limits: xr.Dataset | Mapping[str, Any], name: str = "h0") -> NDArray:
    """Each band's limit from injections or, where it has none, its analytic limit."""
    injected = np.asarray(limits[name])
    return np.where(np.isfinite(injected), injected, np.asarray(limits[f"{name}_analytic"]))


def star_columns(target: Target, columns: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """The columns that follow from the limits on h0. They are NaN where the target lacks its distance or flux.

    Each is taken at the edge of its band where the limit is weakest against it.
    """
    low = columns["freq_low"]
    high = columns["freq_high"]
    h0 = best_limit(columns)
    distance = target.distance or np.nan
    star = {name: np.full(low.size, np.nan) for name in LEVER_WORDS}
    if target.flux:
        star["torque_balance"] = torque_balance(high, {"flux": target.flux})
    if target.flux and target.distance:
        lever = alfven_radius(target.flux, target.distance)
        star["torque_balance_alfven"] = torque_balance(high, {"flux": target.flux, "lever": lever})
    return star | {
        "ellipticity": emission.ellipticity(h0, low, distance),
        "r_mode_amplitude": emission.r_mode_amplitude(h0, low, distance),
    }


def merged_ranges(edges: Iterable[Sequence[float]]) -> list[list[float]]:
    """The ranges (Hz) that some pairs of a lowest and a highest frequency cover together."""
    ranges: list[list[float]] = []
    for low, high in sorted(map(tuple, edges)):
        if ranges and low <= ranges[-1][1] + _TOUCHING:
            ranges[-1][1] = max(ranges[-1][1], float(high))
        else:
            ranges.append([float(low), float(high)])
    return ranges


def frequency_ranges(bands: xr.Dataset, is_chosen: NDArray) -> list[list[float]]:
    """The ranges (Hz) that the chosen bands cover together."""
    return merged_ranges(zip(bands["freq_low"].values[is_chosen], bands["freq_high"].values[is_chosen], strict=True))


def describe_ranges(ranges: list[list[float]]) -> str:
    """Name the widest few of some ranges of frequency."""
    widest_first = sorted(ranges, key=lambda edges: edges[0] - edges[1])
    widest = sorted(widest_first[:_MOST_NAMED_RANGES])
    text = ", ".join(f"{low:.4f} to {high:.4f} Hz" for low, high in widest)
    n_others = len(ranges) - len(widest)
    return f"{text}, and {n_others:,} narrower range(s)" if n_others else text


def torque_balance_beaten(limits: xr.Dataset) -> dict[str, dict[str, list[list[float]]]]:
    """For each lever arm and orientation that has values, the ranges (Hz) where the limit beats torque balance."""
    orientations = [
        name for name in ORIENTATION_WORDS if name in limits and np.isfinite(best_limit(limits, name)).any()
    ]
    return {
        lever: {
            name: frequency_ranges(limits, best_limit(limits, name) < limits[lever].values) for name in orientations
        }
        for lever in LEVER_WORDS
        if lever in limits and np.isfinite(limits[lever]).any()
    }


def limit_sentences(limits: xr.Dataset) -> list[str]:
    """One star's limits in plain words: the best of them, and where they beat torque balance."""
    h0 = best_limit(limits)
    if np.isnan(h0).all():
        return ["No band has an upper limit."]
    best = limits.isel(band=int(np.nanargmin(h0)))
    values = [
        f"{best_limit(best, name):.3g} for {words}"
        for name, words in ORIENTATION_WORDS.items()
        if name in best and np.isfinite(best_limit(best, name))
    ]
    kind = "from injections" if np.isfinite(best["h0"]) else "analytic"
    confidence = float(best["confidence"]) if "confidence" in best else limits.attrs["confidence"]
    sentences = [
        f"The best {100 * confidence:g}% upper limit on h0 is at {best['freq_low'].item():.4f} to "
        f"{best['freq_high'].item():.4f} Hz ({kind}): {', '.join(values)}."
    ]
    beaten = torque_balance_beaten(limits)
    for lever, by_orientation in beaten.items():
        where = [f"for {ORIENTATION_WORDS[name]} at {describe_ranges(r)}" for name, r in by_orientation.items() if r]
        outcome = "is beaten " + "; ".join(where) if where else "is not reached"
        sentences.append(f"Torque balance, with the lever arm at {LEVER_WORDS[lever]}, {outcome}.")
    return sentences
