"""The kernels' Fourier transforms against NumPy's."""

import numpy as np
import pytest

from bwdask.engines.fast.fourier import Fourier
from bwdask.kernels.fft import fast_length, fast_length_below, plan_lanes, transform_lanes


def noise(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@pytest.mark.parametrize("length", sorted({fast_length(least) for least in np.geomspace(1, 3e5, 60)}))
def test_a_row(length):
    values = noise(length)
    wanted = np.fft.fft(values.astype(complex))
    Fourier().transform_in_place(values)
    assert np.abs(values - wanted).max() < 3e-6 * np.sqrt(length)


def test_each_lane_by_itself():
    for count in {1, *(fast_length(least, 4) for least in range(1, 1200))}:
        values = noise(count, 8)
        fourier = plan_lanes(count)
        bundles = np.stack([values.real, values.imag], axis=1)
        transform_lanes(bundles.reshape(-1), fourier.passes, fourier.twiddles)
        ordered = bundles[fourier.positions // 16]
        assert np.abs(ordered[:, 0] + 1j * ordered[:, 1] - np.fft.fft(values, axis=0)).max() < 3e-6 * np.sqrt(count)


def test_lengths_lie_close_on_either_side():
    for least in np.geomspace(640, 1e8, 500):
        assert 0.8 * least < fast_length_below(least) <= least <= fast_length(least) < 1.25 * least
    with pytest.raises(AssertionError, match="fast_length"):
        plan_lanes(28)
