"""The CPU engine: Numba kernels."""
