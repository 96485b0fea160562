"""Running means and covariances, which add up over chunks, devices and runs."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np

from keldyshtwa.algebra.functions import Array


def _leading(count: Array, array: Array) -> Array:
    """A count, which has the axes of a sweep if there is one, shaped to broadcast with an array."""
    return count.reshape(count.shape + (1,) * (array.ndim - count.ndim))


class Moments(NamedTuple):
    """The quantities lie along the last axis of `mean`, and the last two of `scatter`, which is
    the sum of products of deviations from the mean."""

    count: Array  # type: ignore[assignment]
    mean: Array
    scatter: Array

    @staticmethod
    def of(values: Array, valid: Array, xp: ModuleType) -> Moments:
        """From values of shape (quantities, …, trajectories), of which only the `valid` count."""
        count = valid.sum().astype(values.dtype)
        # Deviations from one trajectory keep their precision, and need only one pass.
        deviations = xp.where(valid, values - values[..., :1], 0)
        total = xp.moveaxis(deviations.sum(axis=-1), 0, -1)
        if len(values) <= 2:
            squares = (deviations[:, None] * deviations).sum(axis=-1)
            squares = xp.moveaxis(squares, (0, 1), (-2, -1))
        else:
            squares = xp.einsum("a...k,b...k->...ab", deviations, deviations)
        shift = total / xp.maximum(count, 1)
        mean = xp.moveaxis(values[..., 0], 0, -1) + shift
        return Moments(count, mean, squares - total[..., :, None] * shift[..., None, :])

    def joined(self, other: Moments) -> Moments:
        """Chan's update, which loses no precision when the means are large."""
        count = self.count + other.count
        share, shift = other.count / (count + (count == 0)), other.mean - self.mean
        between = (
            shift[..., :, None] * shift[..., None, :] * _leading(self.count * share, self.scatter)
        )
        return Moments(
            count,
            self.mean + shift * _leading(share, shift),
            self.scatter + other.scatter + between,
        )

    def rounded(self, precision: float) -> Moments:
        """With the rounding of each mean as a part of its error, for a difference of means."""
        squares = (precision * self.mean) ** 2 * _leading(self.count**2, self.mean)
        added = squares[..., None] * np.eye(self.mean.shape[-1])
        return self._replace(scatter=self.scatter + added)

    @property
    def covariance(self) -> Array:
        """Of the mean."""
        return self.scatter / _leading(self.count * (self.count - 1.0), self.scatter)
