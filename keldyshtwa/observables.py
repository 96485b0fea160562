"""Quantities built from several expectation values. Pass them to `simulate` like operators."""

from .numerics.inputs.counting import counting
from .numerics.inputs.covariances import covariance, g2, squeezing, variance
from .numerics.inputs.custom import function
from .numerics.inputs.reduced import bloch_vector, concurrence, density_matrix, renyi
from .numerics.inputs.statistics import Statistic

__all__ = [
    "Statistic",
    "bloch_vector",
    "concurrence",
    "counting",
    "covariance",
    "density_matrix",
    "function",
    "g2",
    "renyi",
    "squeezing",
    "variance",
]
