"""Where a candidate is so loud that a weaker signal could lie under it unseen."""

import numpy as np
import xarray as xr

from bwdask.candidates.sifting import Sifted
from bwdask.job import Job
from bwdask.store.schema import declared
from bwdask.toplist.ranking import SUM2F
from bwdask.toplist.slots import FREQ_SLOTS

# Hz. Ranges closer than this are one, and a signal that fills no more than this is simply there.
_LEAST_RANGE = 2e-3
_MOST_NAMED = 5


def hidden_ranges(job: Job, sifted: Sifted) -> xr.Dataset:
    """For each candidate, the ranges of frequency in which it holds peaks, and the loudest of those."""
    outliers, rows = sifted.outliers, []
    for number in range(sifted.centres.size):
        own = np.flatnonzero((sifted.owners == number) & outliers.peaks)
        edges = np.empty((own.size, 2))
        for band in np.unique(outliers.bands[own]):
            slots, here = job.slots(band), outliers.bands[own] == band
            places = slots.freq_slots(outliers.entries[own[here], 0])[:, None] + [0, 1]
            # Without stored peaks, a full toplist may have pushed out anything in its band.
            places = [0, FREQ_SLOTS] if np.isfinite(outliers.floors[band]) else places
            edges[here] = np.interp(places, [0, FREQ_SLOTS], slots.freq)
        order = np.argsort(edges[:, 0])
        for part in np.split(order, np.flatnonzero(edges[order[1:], 0] - edges[order[:-1], 1] > _LEAST_RANGE) + 1):
            if part.size and (sifted.artefact[number] or np.ptp(edges[part]) > _LEAST_RANGE):
                rows.append((edges[part].min(), edges[part].max(), outliers.entries[own[part], SUM2F].max(), number))
    names = ("freq_low", "freq_high", "loudest", "candidate")
    return xr.Dataset(declared("range", **dict(zip(names, np.reshape(sorted(rows), (-1, 4)).T, strict=True))))


def hiding_remark(hidden: xr.Dataset, is_clean: bool, has_artefacts: bool) -> str:
    """Empty if nothing is hidden."""
    spans: list[list[float]] = []
    for low, high in zip(hidden["freq_low"].values, hidden["freq_high"].values, strict=True):
        if spans and low <= spans[-1][1] + _LEAST_RANGE:
            spans[-1][1] = max(spans[-1][1], high)
        else:
            spans.append([low, high])
    if not spans:
        return ""
    named = ", ".join(f"{low:.4f} to {high:.4f} Hz" for low, high in spans[:_MOST_NAMED])
    more = f", and in {len(spans) - _MOST_NAMED:,} more ranges" if len(spans) > _MOST_NAMED else ""
    remedy = " Search again with data.clean = true to look under lines." if has_artefacts and not is_clean else ""
    return f"A signal may be hidden under a louder candidate at {named}{more}.{remedy}"
