"""The declaration of a stored variable. Each statistic declares its variables; `store/schema.py` has all others."""

from typing import NamedTuple

import numpy as np


class Variable(NamedTuple):
    """A stored variable: what it means, its units and its type."""

    meaning: str
    units: str = "1"
    dtype: str = "float64"

    @property
    def fill(self) -> float:
        """The value of an element that holds no result yet."""
        return np.nan if self.dtype.startswith("float") else 0

    @property
    def attrs(self) -> dict[str, str]:
        # xarray would turn a variable whose units are "seconds" into a timedelta; "s" is left alone.
        return {"long_name": self.meaning, "units": self.units}
