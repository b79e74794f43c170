"""The store's group "injections": each injected signal, with the amplitude from which it is found.

They are kept, so that limits at another confidence, for another orientation or with other known lines need no more.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.templates import TEMPLATE, make_templates
from bwdask.candidates.band_limits import band_requirement, injected_batch, limit_from_amplitudes, numbered_signal
from bwdask.candidates.finding import stored_foreign_signals, stored_threshold
from bwdask.candidates.known_lines import KnownLines
from bwdask.candidates.noise import NoiseModel
from bwdask.candidates.sifting import sift
from bwdask.candidates.step import Step
from bwdask.cluster.backlog import Task
from bwdask.console import say, warn
from bwdask.statistics.orientations import UNKNOWN, Orientations
from bwdask.statistics.sensitivity import signal_power
from bwdask.store.reading import group_attrs, has_group, read_group
from bwdask.store.schema import declared

_GROUP = "injections"
_INJECTIONS_A_TASK = 100
_SIGNAL_PARAMETERS = (*TEMPLATE, "cosi", "psi")
_COLUMNS = ("band", "seed", "number", *_SIGNAL_PARAMETERS, "critical_h0", "candidates_false_alarm", "n_tiles_done")


class Wanted(NamedTuple):
    """The injections that the user asked for: in each of the `bands`, the first `n_signals` that the `seed` gives."""

    bands: list[int]
    n_signals: int
    seed: int


def _conditions(step: Step) -> dict[str, float]:
    """What decides whether a signal counts as found, beside the data."""
    return {"candidates_false_alarm": stored_threshold(step), "n_tiles_done": group_attrs(step.path)["n_tiles_done"]}


def _table(rows: list[dict]) -> xr.Dataset:
    return xr.Dataset(declared("injection", **{name: [row[name] for row in rows] for name in _COLUMNS}))


def _still_valid(kept: xr.Dataset, conditions: dict[str, float]) -> xr.Dataset:
    """The kept injections that were judged under these `conditions`."""
    matches = [kept[name].values == value for name, value in conditions.items()]
    return kept.isel(injection=np.all(matches, axis=0))


def _inject(step: Step, noise: NoiseModel, loudest: NDArray, missing: dict[int, list[int]], seed: int) -> xr.Dataset:
    """Make new injections. `missing` has, for each band, the numbers of the signals to inject."""
    step.require_sfts("With --injections 0, limits needs no SFTs.")
    job = step.job
    conditions = _conditions(step)
    sifted = sift(step, noise, conditions["candidates_false_alarm"], (), stored_foreign_signals(step))
    groups = []
    for band, numbers in missing.items():
        requirement = band_requirement(job, sifted, band, float(loudest[band]))
        batches = [numbers[first : first + _INJECTIONS_A_TASK] for first in range(0, len(numbers), _INJECTIONS_A_TASK)]
        groups.append([Task((band, *batch), injected_batch, (band, requirement, seed, batch)) for batch in batches])

    rows = []
    for (band, *numbers), amplitudes in step.compute(groups, "batches of injections").items():
        for number, amplitude in zip(numbers, amplitudes, strict=True):
            signal = numbered_signal(job, band, seed, number)
            row = {name: getattr(signal, name) or 0.0 for name in _SIGNAL_PARAMETERS}
            rows.append(row | conditions | {"band": band, "seed": seed, "number": number, "critical_h0": amplitude})
    return _table(rows)


def valid_injections(step: Step, noise: NoiseModel, loudest: NDArray, wanted: Wanted) -> xr.Dataset:
    """All the injections that hold for the store as it is now. Any `wanted` injections that it lacks are made first."""
    kept = read_group(step.path, _GROUP) if has_group(step.path, _GROUP) else _table([])
    conditions = _conditions(step)
    valid = _still_valid(kept, conditions)
    n_outdated = kept.sizes["injection"] - valid.sizes["injection"]
    if n_outdated:
        warn(
            f"{n_outdated:,} injection(s) were judged with another `candidates --false-alarm`, or other tiles. "
            "They stay in the store, and are not used."
        )

    of_seed = valid.isel(injection=valid["seed"].values == wanted.seed)
    done = set(zip(of_seed["band"].values.tolist(), of_seed["number"].values.tolist(), strict=True))
    missing = {
        band: [number for number in range(wanted.n_signals) if (band, number) not in done] for band in wanted.bands
    }
    missing = {band: numbers for band, numbers in missing.items() if numbers}
    if valid.sizes["injection"]:
        n_missing = sum(map(len, missing.values()))
        more = f", and making {n_missing:,} more. --injections 0 would make none" if n_missing else ""
        say(f"Using the store's {valid.sizes['injection']:,} injection(s){more}.")
    if not missing:
        return valid
    kept = xr.concat([kept, _inject(step, noise, loudest, missing, wanted.seed)], "injection")
    return _still_valid(step.save(kept, _GROUP), conditions)


def injected_limits(
    injections: xr.Dataset,
    antenna: NDArray,
    known_line: KnownLines | None,
    populations: dict[str, Orientations],
    confidence: float,
) -> dict[str, float]:
    """One band's limits and their errors, by their stored names. `antenna` is its network's matrix; shape (2, 2).

    A signal is found from a certain power on, which hardly depends on its orientation. So each injection also stands
    for the same signal at every other orientation, with the amplitude that gives the same power.
    """
    amplitudes = injections["critical_h0"].values.copy()
    if known_line:
        templates = make_templates(**{name: injections[name].values for name in TEMPLATE})
        is_vetoed = [bool(known_line(template)) for template in templates]
        amplitudes[is_vetoed] = np.inf
    critical_powers = amplitudes**2 * signal_power(antenna, injections["cosi"].values, injections["psi"].values)

    limits = {}
    for name, population in populations.items():
        if population is UNKNOWN:
            # The injections were drawn from this population, so their own amplitudes serve.
            critical_h0 = amplitudes
        else:
            critical_h0 = np.sqrt(np.outer(critical_powers, 1 / signal_power(antenna, *population)))
        limits[name], limits[f"{name}_error"] = limit_from_amplitudes(critical_h0, confidence)
    return limits
