"""Quantities built from several expectation values. Pass them to `simulate` like operators."""

from .numerics.inputs.estimators import (
    Statistic,
    bloch_vector,
    concurrence,
    density_matrix,
    g2,
    squeezing,
)

__all__ = ["Statistic", "bloch_vector", "concurrence", "density_matrix", "g2", "squeezing"]
