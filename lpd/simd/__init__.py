"""A SIMD register type for Numba, and what is built on it. No tomography."""
