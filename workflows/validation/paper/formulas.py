"""The paper's closed forms for the bulk number of templates and their cost (arXiv:2207.09326, section IV C).

They hold for segments much longer than the orbit, and no gaps.
"""

from math import pi, sqrt

from bwdask.bank.lattice import thickness
from bwdask.search.sections import Space

PAPER_SECONDS_A_TEMPLATE = 0.145e-3


def closed_form_count(space: Space, n_segments: int, duration: float, mismatch: float, dimensions: int) -> float:
    """A_n* templates over frequency, asini, tasc and, if `dimensions` is 4, period. `duration` is a segment's (s)."""

    def span(name: str, power: int) -> float:
        low, high = space.interval(name)
        return high**power - low**power

    density = thickness("Ans", dimensions) / mismatch ** (dimensions / 2) * space.width("tasc")
    if dimensions == 3:
        return (
            density * pi**3 * duration / sqrt(27) * 2 * pi / space.centre("period") * span("freq", 3) * span("asini", 2)
        )
    omega_squared = -((2 * pi) ** 2) * span("period", -2)
    return (
        density * pi**4 * n_segments * duration**2 / (36 * sqrt(2)) * span("freq", 4) * span("asini", 3) * omega_squared
    )
