"""Initial states. `*` joins states of different sites or modes."""

from .numerics.initial import (
    State,
    bell,
    bloch,
    coherent,
    down,
    mixed,
    squeezed,
    thermal,
    up,
    vacuum,
)

__all__ = [
    "State",
    "bell",
    "bloch",
    "coherent",
    "down",
    "mixed",
    "squeezed",
    "thermal",
    "up",
    "vacuum",
]
