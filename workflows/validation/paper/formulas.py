"""The paper's closed forms for the bulk number of templates and their cost (arXiv:2207.09326, section IV C).

They hold for segments much longer than the orbit, and no gaps.
"""

from math import pi, sqrt

from bwdask.bank.lattice import thickness
from bwdask.search.sections import Space

PAPER_SECONDS_A_TEMPLATE = 0.145e-3


def closed_form_count(space: Space, n_segments: int, duration: float, mismatch: float, dimensions: int) -> float:
    """The number of templates of an A_n* lattice, for segments of `duration` seconds.

    The lattice covers frequency, asini and tasc, and the period too if `dimensions` is 4.
    """

    def span(name: str, power: int) -> float:
        """The change in a power of a parameter across its range."""
        low, high = space.interval(name)
        return high**power - low**power

    common = thickness("Ans", dimensions) / mismatch ** (dimensions / 2) * space.width("tasc")
    if dimensions == 3:
        omega = 2 * pi / space.centre("period")
        return common * pi**3 * duration / sqrt(27) * omega * span("freq", 3) * span("asini", 2)
    omega_squared_span = -((2 * pi) ** 2) * span("period", -2)
    factor = pi**4 * n_segments * duration**2 / (36 * sqrt(2))
    return common * factor * span("freq", 4) * span("asini", 3) * omega_squared_span
