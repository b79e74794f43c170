"""What `optimise` finds for Sco X-1 from 25 to 500 Hz, in a year of two detectors, under 1e-12 Hz/s."""

import numpy as np

from bwdask.forecast.allocation import Part
from bwdask.forecast.optimiser import share_out
from bwdask.physics.torque import torque_balance
from workflows.validation.settings import Settings
from workflows.validation.wandering import DAY, sco_x1


def _setup(part: Part) -> str:
    search = part.search
    share = (search.segments.end - search.segments.start) / search.data.simulate.duration
    words = [f"{search.segments.duration / DAY:.2g} d", f"{search.bank.max_mismatch:g}"]
    words += ["tracked"] * bool(search.wandering) + [f"{share:.0%} of the data"] * (share < 0.99)
    return f"**{part.depth:.0f}** ({', '.join(words)})"


def _needed_depth(freq: float) -> float:
    """The depth that reaches torque balance, in Advanced LIGO's design noise (LIGO-T1800044)."""
    import lal
    import lalsimulation

    psd = lal.CreateREAL8FrequencySeries("", lal.LIGOTimeGPS(0), 0, 0.5, lal.DimensionlessUnit, 2000)
    lalsimulation.SimNoisePSDaLIGODesignSensitivityT1800044(psd, 10)
    return float(np.sqrt(psd.data.data[round(2 * freq)]) / torque_balance(np.array(freq)))


def budgets(settings: Settings) -> None:
    days, top, hours = (20, 75, (1,)) if settings.quick else (365, 500, (1e3, 1e4, 1e5))
    search = sco_x1(days, (25, top), 240, wandering={"max_fdot": 1e-11 if settings.quick else 1e-12})
    found = [share_out(search, budget, 25, None) for budget in hours]
    rows: list[list[object]] = []
    for parts in zip(*found, strict=True):
        low, high = parts[0].search.space.interval("freq")
        rows.append([f"{low:g} to {high:g}", *map(_setup, parts), f"{_needed_depth((low + high) / 2):.0f}"])
    rows.append(["Geometric mean", *(f"{np.exp(np.log([one.depth for one in own]).mean()):.0f}" for own in found), ""])
    settings.table("budgets", ["Hz", *(f"{budget:,.0f} core-hours" for budget in hours), "Torque balance"], rows)
