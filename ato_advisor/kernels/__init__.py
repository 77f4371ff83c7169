"""What numba kernels are built with: array types, the decorators, SIMD lanes and the cache of compiled code."""
