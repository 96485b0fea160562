"""The errors of a step at some states. Each is about the factor by which the step is too long."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from keldyshtwa.algebra.functions import Array

from .fieldprobe import ROUNDING, FieldProbe, moved, ratio, rms, scatter
from .fieldsystem import Fields

# The share of a field that the drift's errors may add up to.
_ACCUMULATED = 0.005
# The error of a single step, as a share of its noise or of the field.
_OF_NOISE, _OF_FIELD = 0.008, 2e-4
# The shares of a variance that the exponential step may miss: by sampling fast noise in the drift,
# and by noise that differs from place to place.
_ALIASED, _UNEVEN = 0.005, 0.002
_CALMING = 3


def _error(probe: FieldProbe, state: Fields, whole: Fields, length: float) -> Fields:
    """Of a step without noise from `state` to `whole`, against two of half the length."""
    return moved(probe.step(probe.step(state, length / 2), length / 2), whole, -1)


def _views(value: Array, size: float) -> Iterator[Callable[[Array], Array]]:
    """A field counts as it is, and by how it varies: a large offset excuses no error in that."""
    yield lambda each: each
    for view in (scatter, lambda each: each - each.mean()):
        if np.abs(view(value)).max() > ROUNDING**0.5 * size:
            yield view
            return


def inaccuracy(probe: FieldProbe, quiet: Fields, noisy: Fields, length: float) -> float:
    """A step's error must be small beside its noise, or beside the field. What is left of it once
    fast waves have died away adds up: over the run, or over the steps that the noise takes to
    spread a field as far as it is spread."""
    calm = quiet
    for _ in range(_CALMING):
        calm = probe.step(calm, length)
    once = _error(probe, probe.state, quiet, length)
    lasting = _error(probe, calm, probe.step(calm, length), length)
    found = [0.0]
    for name, value in noisy.items():
        spread, shaken = rms(scatter(value)) * 2**0.5, rms(value - quiet[name])
        steps = min(probe.span / length, 1 + (spread / shaken) ** 2 if shaken else np.inf)
        whole = max(np.abs(x[name]).max() for x in (noisy, calm))
        for view in _views(value, whole):
            size = max(np.abs(view(x[name])).max() for x in (noisy, calm))
            error, left = view(once[name]), np.abs(view(lasting[name])).max()
            beside_noise = ratio(rms(error), _OF_NOISE * shaken)
            found.append(min(beside_noise, ratio(np.abs(error).max(), _OF_FIELD * size)) ** 0.5)
            if left > ROUNDING * whole:
                found.append(ratio(left * steps, _ACCUMULATED * size) ** 0.25)
    return max(found) if np.isfinite(found).all() else np.inf


def aliasing(probe: FieldProbe, length: float) -> float:
    """The drift sees the noise at three times of a step. What it misses between them adds up as a
    random walk does, and must stay small beside the scatter of a field."""
    if not probe.elapsed:
        return 0.0

    def bend(first: str | None, second: str | None) -> Fields:
        middle = probe.step(probe.state, length / 2, first)
        return moved(probe.drift(probe.step(middle, length / 2, second)), probe.drift(middle), -2)

    rough = moved(bend(" early", " late"), bend(None, None), -1)
    missed = probe.displacement(rough, length, max(probe.elapsed / length, 1))
    later = probe.step(probe.state, length, "")
    return max(
        ratio(rms(missed[name]) / 6, _ALIASED**0.5 * rms(scatter(value)))
        if rms(missed[name]) > ROUNDING * rms(value)
        else 0.0
        for name, value in later.items()
    )


def unevenness(probe: FieldProbe, length: float) -> float:
    """The exponential step gives each wave its own noise. That is exact if it does not matter
    whether the stencil spreads the noise before or after that gets its amplitude."""
    signs = probe.signs()
    after, found = probe.displacement(probe.kick(probe.state, signs), length), [0.0]
    for name, value in probe.state.items():

        def spread(stream: str, rows: int, name: str = name, like: Array = value) -> Array:
            if rows != len(like):
                return signs(stream, rows)
            return probe.displacement({name: signs(stream, rows) + 0 * like}, length)[name]

        if rms(after[name]):
            before = probe.kick(probe.state, spread)[name]
            found.append(ratio(rms(before - after[name]), _UNEVEN**0.5 * rms(after[name])))
    return max(found)
