"""A search's sensitivity: what its bank loses, and how its detectors' noise levels weight them.

A depth is a noise level over the weakest h0 that is found. Where the detectors' levels differ, that level is their
harmonic mean, as is usual (arXiv:1808.02459). But a much noisier detector is left out of the mean: it would raise the
mean, and so the depth, though it adds almost nothing to the search.
"""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Annotated, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bwdask.data.dataset import DataSet
from bwdask.data.noise_check import detector_levels
from bwdask.errors import InputError
from bwdask.formats.arguments import EXPAND_PATH
from bwdask.job import Job
from bwdask.search.model import Search
from bwdask.statistics.sensitivity import Sensitivity, antenna_integral, theoretical_losses
from bwdask.store.studies import read_study

# A mismatch study, its path, or plain shares of signal power lost.
Mismatches = Annotated[ArrayLike | xr.Dataset | PathLike[str], EXPAND_PATH]

# Setups are compared by the depth at which this share of signals is found, as in the BinaryWeave paper.
CONFIDENCE = 0.9
# Noise levels within this ratio count as equal. A level from SFTs is good to about 1%, so chance seldom passes it.
_EQUAL_LEVELS = 1.05
# A detector with more than this many times the quietest one's level is left out of the mean. It is a choice, not tuned.
_MUCH_NOISIER = 2.0
# A measured loss can be a little below 0. A loss below this is taken for a mistake: a choice, not tuned.
_LEAST_LOSS = -0.1


def _harmonic_mean(levels: dict[str, float], dataset: DataSet) -> float:
    """Return the root of the harmonic mean of these detectors' noise PSD, over all their data."""
    lowest = min(levels.values())
    weights = [(lowest / level) ** 2 for level in levels.values()]
    live_times = [dataset.live_time(detector) for detector in levels]
    return float(lowest / np.sqrt(np.average(weights, weights=live_times)))


@dataclass(frozen=True)
class NetworkNoise:
    """The noise in a search's detectors, in 1 / sqrt(Hz), near `freq` Hz.

    Attributes
    ----------
    levels
        Each detector's level. It is 0 for data with no noise.
    reference
        The level to which depths refer, or 0 if some detector has no noise.
    left_out
        The detectors that are too noisy to count in the reference.
    """

    freq: float
    levels: dict[str, float]
    reference: float = 0.0
    left_out: tuple[str, ...] = ()

    @classmethod
    def of(cls, search: Search, dataset: DataSet) -> Self:
        """Take the levels in the middle of the band. This may read a few SFTs."""
        freq = search.space.centre("freq")
        levels = detector_levels(search, dataset, freq)
        lowest = min(levels.values())
        if not lowest:
            return cls(freq, levels)
        counted = {detector: level for detector, level in levels.items() if level <= _MUCH_NOISIER * lowest}
        left_out = tuple(detector for detector in levels if detector not in counted)
        return cls(freq, levels, _harmonic_mean(counted, dataset), left_out)

    @property
    def is_unequal(self) -> bool:
        return self.reference > 0 and max(self.levels.values()) > _EQUAL_LEVELS * min(self.levels.values())

    def weigh(self, sensitivity: Sensitivity, dataset: DataSet) -> Sensitivity:
        """Weight each detector in a sensitivity by the inverse of its noise PSD, as the F-statistic does."""
        if not self.is_unequal:
            return sensitivity
        antenna = np.zeros((2, 2))
        for detector, level in self.levels.items():
            if detector in dataset.detectors:
                antenna += (self.reference / level) ** 2 * antenna_integral(dataset, [detector])
        return replace(sensitivity, antenna=antenna)

    def notes(self, dataset: DataSet, depth: float) -> list[str]:
        """Say what a 90% depth is relative to, if the detectors' levels differ."""
        if not self.is_unequal:
            return []
        listed = ", ".join(f"{detector} {level:.2g}" for detector, level in self.levels.items())
        counted = [detector for detector in self.levels if detector not in self.left_out]
        source = f"the harmonic mean of {' and '.join(counted)}" if len(counted) > 1 else f"the level of {counted[0]}"
        note = (
            f"The detectors' noise levels differ: {listed} / sqrt(Hz) near {self.freq:g} Hz. A noisier detector counts "
            f"for less, and the depths are relative to {self.reference:.2g}, {source}."
        )
        if self.left_out:
            mean = _harmonic_mean(self.levels, dataset)
            note += (
                f" With {' and '.join(self.left_out)} in the mean, as a paper would have it, the same h0 would be a "
                f"90% depth of {depth * mean / self.reference:.1f}."
            )
        return [note]


def lattice_axes(job: Job) -> list[int]:
    """Return the axes that the lattice spans at the highest frequency and asini, where it is finest."""
    _, cell = job.tiling.cell_at(np.inf, np.inf)
    return cell.axes


def sensitivity_of(job: Job, losses: NDArray | None = None) -> Sensitivity:
    """Return a search's sensitivity in noise of the same level in all detectors.

    `losses` are samples of the share of signal power that the bank loses. By default they are the lattice's.
    """
    if losses is None:
        losses = theoretical_losses(job.search.bank.lattice, len(lattice_axes(job)), job.tiling.region.budget)
    return job.statistic.sensitivity(job.dataset, losses)


def total_losses(study: xr.Dataset) -> xr.DataArray:
    """Return the share of each injection's ideal power that the bank and the F-statistic lose together."""
    return 1 - (1 - study["mismatch"]) * (1 - study["fstat_loss"])


def _require_same_setup(job: Job, study: xr.Dataset) -> None:
    n_segments = study.sizes.get("segment")
    max_mismatch = study.attrs.get("max_mismatch")
    if n_segments != job.statistic.n_segments or max_mismatch != job.search.bank.max_mismatch:
        raise InputError(
            f"The mismatch study is of {n_segments} segments at max_mismatch = {max_mismatch}, but this search has "
            f"{job.statistic.n_segments} at {job.search.bank.max_mismatch}. Make a study of this search."
        )


def measured_losses(job: Job, mismatch: Mismatches) -> NDArray:
    """Check the mismatches that a user gives for a search, and return them as shares of signal power lost."""
    if job.statistic.own_axes:
        # A study would count the loss along these axes, which the statistic's sensitivity already has.
        raise InputError(
            f"The depth of {job.statistic.score_name} comes from a simulation of its own: leave the mismatch out."
        )
    if isinstance(mismatch, str | PathLike):
        mismatch = read_study(mismatch)
    if isinstance(mismatch, xr.Dataset):
        _require_same_setup(job, mismatch)
        mismatch = total_losses(mismatch).values

    refusal = InputError("The measured mismatches must be a study, or shares of signal power lost, from 0 to below 1.")
    try:
        losses = np.ravel(np.asarray(mismatch, float))
    except (TypeError, ValueError):
        raise refusal from None
    if not losses.size or not np.all((losses > _LEAST_LOSS) & (losses < 1)):
        raise refusal
    return losses
