"""SIMD primitives for Numba kernels. They know nothing of demand."""
