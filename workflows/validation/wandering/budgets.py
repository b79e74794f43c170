"""What `optimise` finds for Sco X-1 from 25 to 500 Hz, in a year of two detectors, under 1e-12 Hz/s."""

import numpy as np
from scipy.stats import gmean

from bwdask.forecast.allocation import Part
from bwdask.forecast.optimiser import share_out
from bwdask.physics.torque import torque_balance
from workflows.validation.settings import Settings
from workflows.validation.wandering import DAY, sco_x1


def _describe(part: Part) -> str:
    """A table's cell: the depth of a band's search, and its setup."""
    search = part.search
    words = [f"{search.segments.duration / DAY:.2g} d", f"{search.bank.max_mismatch:g}"]
    if search.wandering:
        words.append("tracked")
    share_used = (search.segments.end - search.segments.start) / search.data.simulate.duration
    if share_used < 0.99:
        words.append(f"{share_used:.0%} of the data")
    return f"**{part.depth:.0f}** ({', '.join(words)})"


def _needed_depth(freq: float) -> float:
    """The depth that reaches torque balance, in Advanced LIGO's design noise (LIGO-T1800044)."""
    import lal
    import lalsimulation

    step = 0.5  # Hz
    psd = lal.CreateREAL8FrequencySeries("", lal.LIGOTimeGPS(0), 0, step, lal.DimensionlessUnit, 2000)
    lalsimulation.SimNoisePSDaLIGODesignSensitivityT1800044(psd, 10)
    sqrt_sn = np.sqrt(psd.data.data[round(freq / step)])
    return float(sqrt_sn / torque_balance(np.array(freq)))


def budgets(settings: Settings) -> None:
    """Share each budget among bands of 25 Hz, and tabulate the bands' depths and setups."""
    if settings.quick:
        search = sco_x1(20, (25, 75), 240, wandering={"max_fdot": 1e-11})
        core_hours = [1.0]
    else:
        search = sco_x1(365, (25, 500), 240, wandering={"max_fdot": 1e-12})
        core_hours = [1e3, 1e4, 1e5]
    # A column of the table for each budget, with a part for each band.
    columns = [share_out(search, budget, 25, None) for budget in core_hours]

    rows = []
    for parts in zip(*columns, strict=True):
        low, high = parts[0].search.space.interval("freq")
        rows.append([f"{low:g} to {high:g}", *map(_describe, parts), f"{_needed_depth((low + high) / 2):.0f}"])
    means = [gmean([part.depth for part in column]) for column in columns]
    rows.append(["Geometric mean", *(f"{mean:.0f}" for mean in means), ""])
    header = ["Hz", *(f"{budget:,.0f} core-hours" for budget in core_hours), "Torque balance"]
    settings.table("budgets", header, rows)
