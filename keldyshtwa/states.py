"""Initial states. `*` joins states of different sites or modes."""

from .numerics.inputs.initial import (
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
