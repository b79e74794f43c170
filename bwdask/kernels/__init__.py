"""How numba kernels are compiled, and the vectors that they use. Only this package knows numba."""
