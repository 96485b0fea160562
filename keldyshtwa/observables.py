"""Quantities built from several expectation values. Pass them to `simulate` like operators."""

from .numerics.inputs.covariances import covariance, g2, squeezing, variance
from .numerics.inputs.reduced import bloch_vector, concurrence, density_matrix
from .numerics.inputs.statistics import Statistic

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
