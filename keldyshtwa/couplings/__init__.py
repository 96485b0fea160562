"""Coupling matrices: lattices, graphs, power laws, dipoles in free space and waveguides."""

from .builders import chain, free_space, graph, lattice, low_rank, power_law, uniform, waveguide
from .clustering import clusters
from .coupling import Coupling

__all__ = [
    "Coupling",
    "chain",
    "clusters",
    "free_space",
    "graph",
    "lattice",
    "low_rank",
    "power_law",
    "uniform",
    "waveguide",
]
