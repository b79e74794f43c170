"""How numba kernels are compiled, and the vectors that they use. Only this package knows numba."""

from bwdask.surroundings import import_with_settings

import_with_settings("numba")
