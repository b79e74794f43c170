import re

import pytest

from bwdask.job import prepare
from bwdask.pipeline.preflight import doubts
from tests.helpers import DAY, PERIOD, SIGNAL, START, file_search, make_fake_data, simulated, small_search

OLD = START - 2000 * PERIOD
ELLIPSE = {"period": {"mean": PERIOD, "sigma": 0.02}, "tasc": {"mean": OLD, "sigma": 30}, "n_sigma": 3}


def said(search):
    return " ".join(doubts(prepare(search)))


@pytest.mark.parametrize(
    ("signal", "space", "message"),
    [
        ({}, {}, ""),
        ({"tasc": OLD, "kappa": 1e-6}, {}, ""),
        ({"period": PERIOD + 0.05, "tasc": OLD}, ELLIPSE, ""),
        ({"freq": 50.006}, {}, "Injection 2 .* its freq is 50.006, and space.freq is 100.01 to 100.015"),
        ({"asini": 1.82}, {}, "its asini"),
        ({"eta": 0.01}, {}, "its eta"),
        ({"tasc": START + 69}, {}, "its orbit 49 s from"),
        ({"period": PERIOD + 0.058, "tasc": OLD + 88}, ELLIPSE, "its period and tasc"),
        ({"period": PERIOD + 1, "tasc": OLD}, {}, "its period and tasc"),
        ({"fdot": 1e-10}, {}, "space.fdot"),
    ],
)
def test_an_injection_outside_the_space_is_named(signal, space, message):
    search = small_search(data={"simulate": simulated(1)}, space=space, injection=[SIGNAL, SIGNAL | signal])
    assert re.search(message, text := said(search)) and bool(text) == bool(message)


@pytest.mark.parametrize(
    ("noise", "options", "assume", "message"),
    [
        (0, {}, None, "no noise.*assume_sqrt_sn"),
        (0, {"SFTWindowType": "hann"}, None, "no noise.*assume_sqrt_sn"),
        (0, {}, 1e-23, ""),
        (1e-25, {}, None, ""),
        (1e-23, {"SFTWindowType": "hann"}, 1e-23, ""),
        (1e-23, {}, 4e-24, "assume_sqrt_sn is 4e-24, but the H1 SFTs hold about"),
    ],
)
def test_noise_that_is_not_as_the_search_takes_it(tmp_path, noise, options, assume, message):
    make_fake_data(tmp_path, SIGNAL, noise=noise, duration=DAY // 4, **options)
    assert re.search(message, text := said(file_search(tmp_path, assume=assume))) and bool(text) == bool(message)
