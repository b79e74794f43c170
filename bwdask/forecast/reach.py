"""The amplitude that a search reaches against frequency, given noise curves."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bwdask.data.dataset import DataSet
from bwdask.errors import InputError
from bwdask.formats.arguments import UserFiles
from bwdask.formats.tables import read_asd
from bwdask.formats.units import DETECTORS
from bwdask.search.fields import Interval
from bwdask.statistics.sensitivity import Sensitivity, antenna_integral

NoiseCurves = UserFiles | Mapping[str, str | PathLike[str]]
_POINTS = 400


def _by_detector(curves: NoiseCurves, detectors: tuple[str, ...]) -> dict[str, str | PathLike[str]]:
    """One curve serves every detector. Several are matched by key, or by the detector in each file's name."""
    if isinstance(curves, Mapping):
        named = {name.upper(): path for name, path in curves.items()}
    else:
        paths = [curves] if isinstance(curves, str | PathLike) else list(curves)
        if len(paths) == 1:
            return dict.fromkeys(detectors, paths[0])
        matches = {path: [name for name in DETECTORS if name in Path(path).name.upper()] for path in paths}
        named = {names[0]: path for path, names in matches.items() if len(names) == 1}
    if missing := [name for name in detectors if name not in named]:
        raise InputError(
            f"Found no noise curve for {', '.join(missing)}. Give one file for all detectors, "
            "or one for each with the detector in its name."
        )
    return named


def amplitude_reach(
    sensitivity: Sensitivity, threshold: float, dataset: DataSet, band: Interval, curves: NoiseCurves
) -> tuple[NDArray, NDArray]:
    """Frequencies (Hz) across the band, and the h0 at each that crosses the threshold 90% of the time."""
    freq = np.unique(np.geomspace(*band, _POINTS))
    inverse_psd = {}
    for detector, path in _by_detector(curves, dataset.detectors).items():
        known, asd = read_asd(path, band)
        inverse_psd[detector] = np.interp(freq, known, asd) ** -2.0
    weights = np.column_stack([inverse_psd[name] for name in dataset.detectors])
    antennas = np.array([antenna_integral(dataset, [name]) for name in dataset.detectors])
    # The depth depends on the detectors' weights only through their shares, which repeat along the curve.
    shares, places = np.unique(np.round(weights / weights.sum(axis=1, keepdims=True), 2), axis=0, return_inverse=True)
    mixtures = (replace(sensitivity, antenna=np.tensordot(share / share.sum(), antennas, 1)) for share in shares)
    depths = np.array([mixture.depth(0.9, threshold) for mixture in mixtures])
    return freq, weights.sum(axis=1) ** -0.5 / depths[places.ravel()]
