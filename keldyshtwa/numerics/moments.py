"""Running means and covariances, which add up over chunks, devices and runs."""

from __future__ import annotations

from typing import Any, NamedTuple

Array = Any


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
    def of(values: Array, valid: Array, xp: Any) -> Moments:
        """From values of shape (quantities, …, trajectories), of which only the `valid` count."""
        count = valid.sum().astype(values.dtype)
        mean = xp.where(valid, values, 0).sum(axis=-1) / xp.maximum(count, 1)
        deviations = xp.where(valid, values - mean[..., None], 0)
        if len(values) <= 2:
            scatter = xp.moveaxis((deviations[:, None] * deviations).sum(axis=-1), (0, 1), (-2, -1))
        else:
            scatter = xp.einsum("a...k,b...k->...ab", deviations, deviations)
        return Moments(count, xp.moveaxis(mean, 0, -1), scatter)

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

    @property
    def covariance(self) -> Array:
        """Of the mean."""
        return self.scatter / _leading(self.count * (self.count - 1.0), self.scatter)
