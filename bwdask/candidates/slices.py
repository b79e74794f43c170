"""Slices through a candidate: its score as one parameter is varied and the others are fixed. The report draws them."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.metric import AXES
from bwdask.bank.region import Region
from bwdask.bank.templates import TEMPLATE, make_templates
from bwdask.candidates.evaluation import evaluate_all
from bwdask.candidates.step import Step
from bwdask.store.schema import declared

# The points of a slice, as signed distances from the candidate in the metric. A distance is sqrt(mismatch).
_DISTANCES = np.linspace(-3, 3, 41)


def _direction(region: Region, name: str, template: NDArray) -> dict[str, float]:
    """How the parameters change for a unit step along a slice.

    A step in period also moves tasc, to keep the orbital phase at the middle of the data. A step in fdot also moves
    freq, to keep the frequency there. Neither tasc nor freq is moved if the search fixes it.
    """
    space = region.space
    direction = {name: 1.0}
    if name == "period" and space.width("tasc"):
        direction["tasc"] = -region.lever / template["period"]
    if name == "fdot" and space.width("freq"):
        # The reference time less the middle of the data, which is `lever` seconds after the central tasc.
        direction["freq"] = (space.ref_time or 0) - space.centre("tasc") - region.lever
    return direction


def _moved(template: NDArray, direction: dict[str, float], steps: NDArray | float) -> NDArray:
    return make_templates(**{name: template[name] + steps * direction.get(name, 0.0) for name in TEMPLATE})


def _slice(region: Region, name: str, template: NDArray) -> tuple[NDArray, NDArray]:
    """The offsets along one parameter, in its own unit, and the templates there."""
    direction = _direction(region, name, template)
    searched_width = region.space.width(name)
    # A GPS time is rounded to about 1e-7 s, so a small step in tasc must be well above that.
    small_step = 1e-3 * max(searched_width, 1e-3 if name == "tasc" else 0)
    unit_step = small_step / np.sqrt(region.mismatch(template, _moved(template, direction, small_step)))
    # If the data hardly resolve a parameter, its slice ends three searched widths from the candidate.
    unit_step = min(unit_step, searched_width)
    if name == "asini":
        # Three unit steps down must leave asini above 0.
        unit_step = min(unit_step, 0.3 * template["asini"])
    offsets = _DISTANCES * unit_step
    return offsets, _moved(template, direction, offsets)


def slices_through(step: Step, entries: NDArray, bands: NDArray) -> xr.Dataset:
    """Slices through some entries, along each parameter of the bank's lattice.

    A tracked search has no slice in frequency, which is not an axis of its lattice.
    """
    region = step.job.tiling.region
    names = [name for name in TEMPLATE if AXES.index(name) in region.axes]
    shape = (len(entries), len(names), _DISTANCES.size)
    slices = [_slice(region, name, entry) for entry in entries for name in names]
    offsets = np.reshape([slice_offsets for slice_offsets, _ in slices], shape)
    scores = np.full(shape, np.nan)
    if slices:
        templates = np.concatenate([slice_templates for _, slice_templates in slices])
        evaluation = evaluate_all(step, np.repeat(bands, len(names) * _DISTANCES.size), templates)
        scores = evaluation.scores[:, 0].reshape(shape)
    variables = declared(("leading", "parameter", "step"), slice_offset=offsets, slice_sum2F=scores)
    return xr.Dataset(variables, attrs={"slice_parameters": names})
