"""The plots of upper limits. Each takes the limits by the star's name, and gives each star a panel."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.star_limits import LEVER_WORDS, ORIENTATION_WORDS, best_limit, frequency_ranges
from bwdask.report.figures import Axes, Figure, add_legend, new_figure

# With more injected bands than this, their error bars would hide the curves.
_MOST_ERROR_BARS = 100
_COLOURS = {"h0": "C0", "h0_inclined": "C2", "h0_circular": "C1"}
_LINE_STYLES = {"torque_balance": "--", "torque_balance_alfven": ":"}


def _across_bands(limits: xr.Dataset, values: NDArray) -> tuple[NDArray, NDArray]:
    """A curve that holds each value across its band, and breaks where there is a gap or a step back."""
    lows = limits["freq_low"].values
    highs = limits["freq_high"].values
    is_continued = np.append(np.isclose(highs[:-1], lows[1:], rtol=1e-12), False)
    # Each band has three points: its two edges, and a third that is NaN if the curve breaks after it.
    freq = np.column_stack([lows, highs, highs])
    heights = np.column_stack([values, values, np.where(is_continued, values, np.nan)])
    return freq.ravel(), heights.ravel()


def _panels(by_target: dict[str, xr.Dataset]) -> tuple[Figure, list[Axes]]:
    figure, panels = new_figure(rows=len(by_target), height=4.2 if len(by_target) == 1 else 3)
    for axes, target in zip(panels, by_target, strict=True):
        axes.set(xlabel="frequency (Hz)", yscale="log")
        axes.ticklabel_format(axis="x", useOffset=False)
        if len(by_target) > 1:
            # A star's name is the user's text, and may hold a $.
            axes.set_title(target, parse_math=False)
    return figure, panels


def _percent(limits: xr.Dataset) -> str:
    # A release before 0.3.0 kept the confidence only as an attribute.
    confidences = limits["confidence"].values if "confidence" in limits else [limits.attrs["confidence"]]
    return " or ".join(f"{100 * value:g}%" for value in np.unique(confidences))


def _draw_limits(axes: Axes, limits: xr.Dataset) -> None:
    middles = (limits["freq_low"].values + limits["freq_high"].values) / 2
    n_injected_bands = np.isfinite(limits["h0"].values).sum()
    for name, words in ORIENTATION_WORDS.items():
        if name in limits and np.isfinite(best_limit(limits, name)).any():
            axes.plot(*_across_bands(limits, best_limit(limits, name)), color=_COLOURS[name], linewidth=1, label=words)
            if 0 < n_injected_bands <= _MOST_ERROR_BARS:
                errors = np.nan_to_num(limits[f"{name}_error"].values, posinf=0)
                axes.errorbar(middles, limits[name].values, errors, fmt="o", color=_COLOURS[name], markersize=3)
    for name, words in LEVER_WORDS.items():
        if name in limits and np.isfinite(limits[name]).any():
            label = f"torque balance at {words}"
            axes.plot(*_across_bands(limits, limits[name].values), "k", linestyle=_LINE_STYLES[name], label=label)
    for low, high in frequency_ranges(limits, limits["excluded"].values != ""):
        axes.axvspan(low, high, color="0.85", label="no limit")
    axes.set_ylabel(f"$h_0$ at {_percent(limits)}")


def limits_figure(by_target: dict[str, xr.Dataset]) -> Figure:
    """The upper limits against frequency, beside torque balance. Dots with error bars come from injections."""
    figure, panels = _panels(by_target)
    for axes, limits in zip(panels, by_target.values(), strict=True):
        _draw_limits(axes, limits)
    add_legend(figure, 3)
    return figure


def ellipticity_figure(by_target: dict[str, xr.Dataset]) -> Figure:
    """The upper limits on the ellipticity and on the r-mode amplitude, for an unknown orientation."""
    figure, panels = _panels(by_target)
    for axes, limits in zip(panels, by_target.values(), strict=True):
        for name, label in (("ellipticity", "ellipticity"), ("r_mode_amplitude", "r-mode amplitude")):
            axes.plot(*_across_bands(limits, limits[name].values), linewidth=1, label=label)
        axes.set_ylabel(f"upper limit at {_percent(limits)}")
    add_legend(figure, 2)
    return figure
