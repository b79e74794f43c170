"""Templates as NumPy structured arrays, whose columns are read by name: `templates["asini"]`.

A toplist entry has the same columns and some more, so it serves wherever a template is wanted.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bwdask.search.sections import PARAMETERS

# The frequency holds at the search's reference time.
TEMPLATE = (*PARAMETERS, "fdot")
TEMPLATE_DTYPE = np.dtype([(name, np.float64) for name in TEMPLATE])


def make_templates(**parameters: ArrayLike) -> NDArray:
    """Build templates from parameters that broadcast together. A parameter that is left out is 0.

    If all are single numbers, the result is a single template.
    """
    shape = np.broadcast_shapes(*(np.shape(values) for values in parameters.values()))
    templates = np.zeros(shape, TEMPLATE_DTYPE)
    for name, values in parameters.items():
        templates[name] = values
    return templates[()]


def templates_of(entries: NDArray) -> NDArray:
    """Copy the template columns of toplist entries, and leave out their statistics."""
    return make_templates(**{name: entries[name] for name in TEMPLATE})
