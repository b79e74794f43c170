"""An excerpt of the ephemeris must give what the whole does."""

import lalpulsar
import numpy as np
import pytest
from solar_system_ephemerides.paths import body_ephemeris_path

from bwdask.data import geometry, solar_system
from bwdask.data.solar_system import SPAN


@pytest.fixture(scope="module")
def whole():
    return lalpulsar.InitBarycenter(*(str(body_ephemeris_path(body, "DE405")) for body in ("earth", "sun")))


@pytest.mark.parametrize("first", [SPAN[0], 74 * 2**24, 75 * 2**24 - 3 * 1800, SPAN[1] - 3600])
def test_an_excerpt_gives_the_same_times_to_the_bit(whole, monkeypatch, first):
    def barycentre():
        return geometry.barycentre("L1", (first + 1800 * np.arange(3)) * 10**9, 1800, first, 4.3, -0.3)

    assert solar_system.ephemeris(first, first + 3 * 1800).nentriesE < whole.nentriesE / 20
    ours = barycentre()
    monkeypatch.setattr(geometry, "ephemeris", lambda *_: whole)
    for name in ("arrival", "rate", "a", "b"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(barycentre(), name))
