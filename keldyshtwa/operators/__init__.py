"""Operators on spins and modes, and the models written with them."""
