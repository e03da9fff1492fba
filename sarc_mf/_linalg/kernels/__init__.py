"""numba kernels, their loading, and the second thread."""
