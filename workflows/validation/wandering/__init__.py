"""Checks of tracked searches, and what they reach for Sco X-1: `python -m workflows.validation.wandering`."""

from typing import Any

from bwdask import Search

# GPS seconds: the start of O4.
START = 1368975618
DAY = 86400
PERIOD = 68023.91
SQRT_SN = 4e-24


def sco_x1(days: float, freq: tuple[float, float], tsft: int, **tables: dict[str, Any] | None) -> Search:
    """A search of Sco X-1's orbits in `days` of simulated H1 and L1 data, each with a duty cycle of 0.75.

    `tables` changes its keys, as in `Search.replace`.
    """
    simulate = {"detectors": ["H1", "L1"], "start": START, "duration": days * DAY, "duty_cycle": 0.75}
    return Search(
        target={"name": "Sco X-1", "ra": "16:19:55.067", "dec": "-15:38:25.02"},
        data={"simulate": simulate | {"tsft": tsft, "sqrt_sn": SQRT_SN}},
        segments={"duration": "1 d"},
        space={
            "freq": list(freq),
            "asini": [1.44, 3.25],
            "period": {"mean": PERIOD, "sigma": 0.017},
            "tasc": {"mean": 1078153676, "sigma": 33},
            "n_sigma": 3.3,
        },
        bank={"max_mismatch": 0.2},
    ).replace(**tables)
