"""Estimates from independent populations, and the signs that they cannot be trusted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from keldyshtwa.numerics.inputs.doubts import doubts as doubts_of
from keldyshtwa.numerics.inputs.doubts import is_judged
from keldyshtwa.numerics.inputs.estimators import RENYI, estimate, function_of

from .population import Census

SPREAD_LIMIT = 0.5
_FEW_SAMPLES, _FEW_SHARE = 200, 0.1
_BOUND_ERRORS, _BOUND_SLACK = 5, 0.05


def _jackknife(left_out: np.ndarray) -> np.ndarray:
    return np.sqrt(len(left_out) - 1) * left_out.std(axis=0)


def _jackknife_covariance(left_out: np.ndarray) -> np.ndarray:
    deviations = left_out - left_out.mean(axis=0)
    return np.einsum("r...a,r...b->...ab", deviations, deviations) * (1 - 1 / len(left_out))


def _left_out(log_z: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The weighted mean of (populations, betas, …) without each population in turn.

    Taking one from the total loses no digits unless it is the heaviest, so that is summed anew.
    """
    heaviest = np.arange(len(log_z))[:, None] == log_z.argmax(axis=0)
    rest = softmax(np.where(heaviest, -np.inf, log_z), axis=0)
    shares, rest, heaviest = (
        each.reshape(each.shape + (1,) * (means.ndim - 2))
        for each in (softmax(log_z, axis=0), rest, heaviest)
    )
    light = np.where(heaviest, 0, shares)
    others = ((shares * means).sum(axis=0) - light * means) / (1 - light)
    return np.where(heaviest, (rest * means).sum(axis=0), others)


def _log_z_left_out(log_z: np.ndarray) -> np.ndarray:
    """log Σ Z over the populations before each and after it."""
    empty = np.full((1, log_z.shape[1]), -np.inf)
    before, after = (
        np.logaddexp.accumulate(np.concatenate([empty, each[:-1]])) for each in (log_z, log_z[::-1])
    )
    return np.logaddexp(before, after[::-1])


def pool(census: Census, kinds: Mapping[str, str]) -> dict[str, Any]:
    """Fields of a result, from arrays of shape (populations, betas, …).

    Populations count in proportion to their Z. Resampling correlates the trajectories within
    one, so the errors come from leaving out one whole population at a time.
    """
    count, top = len(census.log_z), census.log_z.max(axis=0)
    log_z = census.log_z - top
    shares = softmax(log_z, axis=0)
    mean, stderr, cautions = {}, {}, []  # type: ignore[var-annotated]
    for name, kind in kinds.items():
        each = np.moveaxis(census.means[name], 2, -1)
        whole = np.einsum("rb,rb...->b...", shares, each)
        means = np.concatenate([whole[None], _left_out(log_z, each)])
        with np.errstate(all="ignore"):
            values = function_of(kind)(means, np)
            mean[name], stderr[name] = values[0], _jackknife(values[1:])
        if is_judged(kind):
            covariance = _jackknife_covariance(means[1:])
            cautions += doubts_of(name, kind, whole, covariance)
            if kind == RENYI:  # Its bias has to go, and its error may be of second order.
                mean[name], error = estimate(kind, whole, covariance)
                stderr[name] = np.maximum(stderr[name], error)
    return {
        "mean": mean,
        "stderr": stderr,
        "cautions": tuple(cautions),
        "log_z": top + logsumexp(log_z, axis=0) - np.log(count),
        "log_z_stderr": _jackknife(_log_z_left_out(log_z)),
        "effective_samples": 1 / (shares**2 * census.squares).sum(axis=0),
        "spread": log_z.std(axis=0, ddof=1),
    }


def doubts(
    betas: np.ndarray,
    pooled: Mapping[str, Any],
    trajectories: int,
    least_log_z: np.ndarray | None,
    remedy: str,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Where the run is reliable, and the warnings. What a population has lost stays lost."""
    samples, spread, found = pooled["effective_samples"], pooled["spread"], []
    collapsed = samples < min(_FEW_SAMPLES, _FEW_SHARE * trajectories)
    if collapsed.any():
        found.append(
            f"The effective sample size collapses from β = {betas[collapsed][0]:g} on, to "
            f"{samples.min():.3g} of {trajectories:,} trajectories. {remedy}"
        )
    scattered = spread > SPREAD_LIMIT
    if scattered.any():
        found.append(
            f"The run may be biased, and its errors too small, from β = {betas[scattered][0]:g} "
            f"on: log Z scatters by up to {spread.max():.2g} between the populations, and up to "
            f"{SPREAD_LIMIT} is safe. {remedy}"
        )
    missing = -np.inf if least_log_z is None else least_log_z - pooled["log_z"]
    short = missing > _BOUND_ERRORS * pooled["log_z_stderr"] + _BOUND_SLACK
    if short.any():
        found.append(
            f"The run is biased from β = {betas[short][0]:g} on, and may be so before: log Z lies "
            f"up to {np.max(missing):.3g} below its mean-field lower bound. The populations have "
            f"missed a phase, as happens at a first-order transition. {remedy}"
        )
    return ~np.logical_or.accumulate(collapsed | scattered | short), tuple(found)
