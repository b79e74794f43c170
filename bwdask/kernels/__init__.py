"""How numba kernels are compiled, and the vectors that they use. Only this package knows numba."""

from bwdask.surroundings import import_despite_settings

import_despite_settings("numba")
