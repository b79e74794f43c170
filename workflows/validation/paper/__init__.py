"""The checks of arXiv:2207.09326, repeated on bwdask: `python -m workflows.validation.paper`."""

import tomllib
from pathlib import Path

from bwdask import Search

_TABLES = tomllib.loads(Path(__file__).with_name("tables.toml").read_text())
SPACES = _TABLES["spaces"]
SETUPS = _TABLES["setups"]
DAY = 86400


def paper_search(space: str, n_segments: int, days: float, max_mismatch: float, **_: object) -> Search:
    """One of the paper's spaces, on gapless H1 and L1 data centred on its time of ascension, as the paper assumes.

    `days` is a segment's length. Other keywords are ignored, so that a row of SETUPS can be given whole.
    """
    ranges = SPACES[space]
    orbit = {}
    for name in ("period", "tasc"):
        centre, half_width = ranges[name]
        orbit[name] = [centre - half_width, centre + half_width]
    duration = n_segments * days * DAY
    simulate = {
        "detectors": ["H1", "L1"],
        "start": round(ranges["tasc"][0] - duration / 2),
        "duration": duration,
        "tsft": 150,
        "sqrt_sn": 1e-23,
    }
    return Search(
        target={"name": "Sco X-1", "ra": 4.27569792950277, "dec": -0.27297444011146},
        data={"simulate": simulate},
        segments={"duration": days * DAY},
        space={"freq": ranges["freq"], "asini": ranges["asini"], **orbit},
        bank={"max_mismatch": max_mismatch},
    )


def with_simulation(search: Search, **changes: object) -> Search:
    """The search with some keys of its table `data.simulate` changed."""
    simulate = search.to_dict()["data"]["simulate"]
    return search.replace(data={"simulate": simulate | changes})
