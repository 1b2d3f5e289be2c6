"""What every compiled kernel stands on: the decorators, their cache, and SIMD."""
