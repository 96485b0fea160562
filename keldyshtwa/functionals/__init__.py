"""Calculus on a user's own fields: real or complex, at a point, on a lattice or in space."""
