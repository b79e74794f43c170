"""A store records its tiles by number, so resuming one needs the very bank that began it.

These values belong to format 1. If a change to bank/ moves them, it needs a new format and a migration.
"""

import numpy as np
import pytest

from bwdask.job import prepare
from tests.helpers import PERIOD, simulated, small_search

EPHEMERIS = {"period": {"mean": PERIOD, "sigma": 0.017}, "tasc": {"mean": 1078153676, "sigma": 33}, "n_sigma": 3.3}
# The search; its tiles and templates; and the first template of its last sheet.
BANKS = {
    "distant epoch": (
        small_search(space=EPHEMERIS),
        (1, 407785),
        [100.00999977942347, 1.7997534065615555, 68023.91, 1078153844.7528565, 0, 0],
    ),
    "gaps, and a wide period": (
        small_search(
            data={"simulate": simulated(20, duty_cycle=0.7)},
            space=EPHEMERIS | {"period": {"mean": PERIOD, "sigma": 0.4}},
        ),
        (1, 7043191),
        [100.01000002891519, 1.8003233200767483, 68022.58732679661, 1078153676.0, 0, 0],
    ),
    "6D": (
        small_search(space={"kappa": [-0.01, 0.01], "eta": [0, 0.01], "period": [PERIOD - 300, PERIOD + 300]}),
        (48, 2318981732),
        [100.00999821095206, 1.7995157239466586, 67720.79152074359, 1238166045.588003, 0.0102232274, 0.0108559299],
    ),
}


@pytest.mark.parametrize("name", BANKS)
def test_the_banks_of_format_1_stay_as_they_are(name):
    search, counts, template = BANKS[name]
    tiling = prepare(search).tiling
    sheets = [sheet for number in range(tiling.n_tiles) for sheet in tiling.tile(number).sheets(tiling.region)]
    assert (tiling.n_tiles, sum(sheet.n_templates for sheet in sheets)) == pytest.approx(counts, rel=1e-4)
    difference = np.subtract(sheets[-1].templates(np.array([0]), np.array([0]))[0].tolist()[:6], template)
    assert np.all(np.abs(difference) < [1e-8, 1e-6, 1e-2, 1e-2, 1e-6, 1e-6])
