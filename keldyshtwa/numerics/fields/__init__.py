"""Langevin equations in a user's lattice and complex fields, on arrays."""
