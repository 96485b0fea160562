"""From polynomials to array operations, for NumPy and for JAX alike."""
