"""Noise curves, combined over a search's detectors."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bwdask.data.dataset import DataSet
from bwdask.data.tables import read_asd
from bwdask.errors import InputError
from bwdask.forecast.sensitivity import antenna_integral
from bwdask.search.fields import Interval
from bwdask.search.units import DETECTORS

NoiseCurves = str | PathLike[str] | Sequence[str | PathLike[str]] | Mapping[str, str | PathLike[str]]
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


def network_noise(dataset: DataSet, band: Interval, curves: NoiseCurves) -> tuple[NDArray, NDArray]:
    """Frequencies (Hz) across the band, and the ASD at each that would give the network's signal power."""
    freq = np.unique(np.geomspace(*band, _POINTS))
    inverse_psd = {}
    for detector, path in _by_detector(curves, dataset.detectors).items():
        known, asd = read_asd(path)
        if band.low < known[0] or band.high > known[-1]:
            raise InputError(
                f"{path} covers {known[0]:g} to {known[-1]:g} Hz, but {band.low:g} to {band.high:g} Hz is wanted."
            )
        inverse_psd[detector] = np.interp(freq, known, asd) ** -2.0
    # Detectors see a source much alike, so the depth scales with the noise-weighted amount of data.
    amounts = {name: np.trace(antenna_integral(dataset, [name])) for name in dataset.detectors}
    mean_inverse = sum(amounts[name] * inverse_psd[name] for name in amounts) / sum(amounts.values())
    return freq, mean_inverse**-0.5
