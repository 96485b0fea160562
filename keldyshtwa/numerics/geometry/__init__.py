"""Arithmetic on batches of points: random numbers, roots, and the moves of a spin."""
