"""The amplitude that a search reaches at each frequency, given noise curves."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bwdask.data.dataset import DataSet
from bwdask.errors import InputError
from bwdask.forecast.depth import CONFIDENCE
from bwdask.formats.arguments import UserFiles
from bwdask.formats.tables import read_asd
from bwdask.formats.units import DETECTORS
from bwdask.search.fields import Interval
from bwdask.statistics.sensitivity import Sensitivity, antenna_integral

# One file for all detectors, or one for each: in a list, with the detector in its name, or in a dictionary.
NoiseCurves = UserFiles | Mapping[str, str | PathLike[str]]
# Enough frequencies for a smooth plot.
_N_FREQUENCIES = 400


def _curve_of_each(curves: NoiseCurves, detectors: tuple[str, ...]) -> dict[str, str | PathLike[str]]:
    """Match each detector to the file of its noise curve."""
    if isinstance(curves, Mapping):
        named = {name.upper(): path for name, path in curves.items()}
    else:
        paths = [curves] if isinstance(curves, str | PathLike) else list(curves)
        if len(paths) == 1:
            return dict.fromkeys(detectors, paths[0])
        named = {}
        for path in paths:
            names = [name for name in DETECTORS if name in Path(path).name.upper()]
            if len(names) != 1:
                continue
            if named.setdefault(names[0], path) != path:
                raise InputError(f"Found two noise curves for {names[0]}: {named[names[0]]} and {path}. Give only one.")

    missing = [name for name in detectors if name not in named]
    if missing:
        raise InputError(
            f"Found no noise curve for {', '.join(missing)}. Give one file for all detectors, "
            "or one for each with the detector in its name."
        )
    return {name: named[name] for name in detectors}


def amplitude_reach(
    sensitivity: Sensitivity, threshold: float, dataset: DataSet, band: Interval, curves: NoiseCurves
) -> tuple[NDArray, NDArray]:
    """Return frequencies (Hz) across the band, and the h0 at each from which 90% of signals exceed the threshold.

    The curves alone weight the detectors: the antenna matrix of `sensitivity` is not used.
    """
    freq = np.unique(np.geomspace(*band, _N_FREQUENCIES))
    inverse_psds = []
    for path in _curve_of_each(curves, dataset.detectors).values():
        curve_freq, asd = read_asd(path, band)
        inverse_psds.append(np.interp(freq, curve_freq, asd) ** -2.0)
    # Shape (frequencies, detectors).
    weights = np.column_stack(inverse_psds)
    antennas = np.array([antenna_integral(dataset, [name]) for name in dataset.detectors])

    # What each detector adds to a signal's power, averaged over the signal's polarisation.
    powers = weights * np.trace(antennas, axis1=1, axis2=2)
    total_power = powers.sum(axis=1)

    # A depth takes a while to find, and for a total power of 1 it depends only on the detectors' shares. So it is found
    # once for all the frequencies at which those are the same to 1%.
    shares = np.round(powers / total_power[:, None], 2)
    _, first_rows, mixture_at = np.unique(shares, axis=0, return_index=True, return_inverse=True)
    depths = np.empty(first_rows.size)
    for mixture, row in enumerate(first_rows):
        antenna = np.tensordot(weights[row], antennas, 1) / total_power[row]
        depths[mixture] = replace(sensitivity, antenna=antenna).depth(CONFIDENCE, threshold)
    return freq, total_power**-0.5 / depths[mixture_at.ravel()]
