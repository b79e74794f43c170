"""A sine and cosine in double precision. Unlike the C library's, a loop can compute several of them at a time."""

import numpy as np

from bwdask.kernels.compiling import inline


@inline
def _double_angle(cosine: float, sine: float) -> tuple[float, float]:
    return 1 - 2 * sine * sine, 2 * sine * cosine


@inline
def cos_sin_of(cycles: float) -> tuple[float, float]:
    """The cosine and sine of 2 pi `cycles`, to 2e-15: Taylor's series for an eighth of the angle, doubled thrice."""
    angle = (cycles - np.rint(cycles)) * (np.pi / 4)
    square = angle * angle
    sine_tail = 1 / 362880 + square * (-1 / 39916800 + square * (1 / 6227020800))
    sine = angle + angle * square * (-1 / 6 + square * (1 / 120 + square * (-1 / 5040 + square * sine_tail)))
    cosine_tail = 1 / 40320 + square * (-1 / 3628800 + square * (1 / 479001600))
    cosine = 1 + square * (-1 / 2 + square * (1 / 24 + square * (-1 / 720 + square * cosine_tail)))
    cosine, sine = _double_angle(cosine, sine)
    cosine, sine = _double_angle(cosine, sine)
    return _double_angle(cosine, sine)
