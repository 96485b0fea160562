"""The rates of the drift and of the noise at some states, from secants."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .fieldprobe import ROUNDING, FieldProbe, moved, ratio, rms
from .fieldsystem import Fields

# The share of the drift's change over a step that may be curvature, unless that curvature adds
# less than a share of the step; and the share of a step below which its whole effect is not felt.
_CURVED, _WEAK, _UNFELT = 0.3, 0.03, 0.005
Scales = dict[str, float]


def scales_of(probe: FieldProbe, change: Fields, share: float = 1.0) -> Scales:
    """The length of a secant in each field."""
    found = {k: max(share * rms(change[k]), 1e-9 * rms(x)) for k, x in probe.state.items()}
    return {k: scale or 1e-6 * max(*found.values(), 1e-30) for k, scale in found.items()}


def _growth(
    probe: FieldProbe,
    function: Callable[[Fields, int], Fields],
    scales: Scales,
    turns: int,
    size: Callable[[np.ndarray], float],
) -> float:
    """The factor by which the secants of a function stretch a vector, by power iteration. That
    does not depend on the units of the fields. `size` keeps the secants within their `scales`."""
    change, factors = probe.random(scales), []
    for turn in range(turns):
        image = moved(
            function(moved(probe.state, change, 1), turn), function(probe.state, turn), -1
        )
        new, old = ([rms(each[k]) / s for k, s in scales.items()] for each in (image, change))
        if (largest := max(size(image[k]) / s for k, s in scales.items())) == 0:
            return 0.0
        factors.append(np.linalg.norm(new) / np.linalg.norm(old))
        change = {name: value / largest for name, value in image.items()}
    return float(np.exp(np.mean(np.log(factors[-min(4, turns // 2) :]))))


def fastest(probe: FieldProbe, scales: Scales) -> float:
    """The spectral radius of the drift's Jacobian."""
    here = probe.drift(probe.state)

    def drift(state: Fields, _: int) -> Fields:
        return here if state is probe.state else probe.drift(state)

    return _growth(probe, drift, scales, 12, lambda value: np.abs(value).max())


def spreading(probe: FieldProbe, scales: Scales) -> float:
    """The rate at which the noise changes its own amplitude."""
    return (
        _growth(probe, lambda x, turn: probe.kick(x, probe.signs(f" {turn}")), scales, 4, rms) ** 2
    )


def curvature(probe: FieldProbe, change: Fields, length: float) -> float:
    """How far the drift is from linear over the distance that a step covers. The exponential step
    has the exact spread of its stages, so there a weak drift may be as curved as it is."""
    middle, up, down = (probe.drift(moved(probe.state, change, side)) for side in (0, 1, -1))
    bends = {name: up[name] + down[name] - 2 * value for name, value in middle.items()}
    pushed, found = probe.displacement(bends, length), 0.0
    for name, value in middle.items():
        bend, distance = rms(bends[name]), rms(change[name])
        if bend * probe.span > _UNFELT * distance and bend > ROUNDING * rms(up[name]):
            linear = max(rms(up[name] - down[name]), 2 * rms(value - value.mean()))
            excess = min(ratio(bend, _CURVED * linear), 4)
            if probe.stepper.exponential:
                excess = min(excess, ratio(rms(pushed[name]), _WEAK * distance))
            found = max(found, excess)
    return found
