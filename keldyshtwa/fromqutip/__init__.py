"""Operators and product states from the matrices of QuTiP."""
