"""A sine and cosine in double precision that, unlike the C library's, a loop can compute several at a time."""

import numpy as np

from bwdask.kernels.compiling import inline


@inline
def cos_sin_of(cycles: float) -> tuple[float, float]:
    """Of 2 pi `cycles`, to 2e-15: Taylor's series for an eighth of the angle, doubled three times."""
    x = (cycles - np.rint(cycles)) * (np.pi / 4)
    u = x * x
    high = 1 / 362880 + u * (-1 / 39916800 + u * (1 / 6227020800))
    sine = x + x * u * (-1 / 6 + u * (1 / 120 + u * (-1 / 5040 + u * high)))
    high = 1 / 40320 + u * (-1 / 3628800 + u * (1 / 479001600))
    cosine = 1 + u * (-1 / 2 + u * (1 / 24 + u * (-1 / 720 + u * high)))
    cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    return 1 - 2 * sine * sine, 2 * sine * cosine
