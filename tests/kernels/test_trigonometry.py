import numpy as np

from bwdask.kernels.trigonometry import cos_sin_of


def test_sines_keep_double_precision_after_any_number_of_cycles():
    random = np.random.default_rng(0)
    cycles = np.append(random.normal(size=300) * 10.0 ** random.uniform(-3, 10, 300), np.arange(-8, 9) / 8)
    angles = 2 * np.pi * (cycles - np.rint(cycles))
    np.testing.assert_allclose(list(map(cos_sin_of, cycles)), np.c_[np.cos(angles), np.sin(angles)], atol=3e-15, rtol=0)
