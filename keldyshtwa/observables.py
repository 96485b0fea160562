"""Quantities built from several expectation values. Pass them to `simulate` like operators."""

from .numerics.inputs.statistics import (
    Statistic,
    bloch_vector,
    concurrence,
    covariance,
    density_matrix,
    g2,
    squeezing,
    variance,
)

__all__ = [
    "Statistic",
    "bloch_vector",
    "concurrence",
    "covariance",
    "density_matrix",
    "g2",
    "squeezing",
    "variance",
]
