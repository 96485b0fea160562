"""`fluctuations`: the action to second order about a stationary point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.operators.products import SPIN
from keldyshtwa.stochastic.record import Record

from .motion import Motion, Params, motion_of
from .propagators import Fluctuations, is_negative
from .stationary import Point, shown, slopes, stationary_point, symbols_in


def _recorded(motion: Motion, jacobian: sp.Matrix) -> Record:
    record, fields = motion.record, set(motion.fields)
    parts = {
        "the drift is linearised": jacobian,
        "the noise is held constant": motion.diffusion,
        "the kinetic matrix is held constant": motion.kinetic,
    }
    if changed := [words for words, matrix in parts.items() if matrix.free_symbols & fields]:
        reason = f"the action is cut at second order about the point: {', '.join(changed)}"
        record = record.dropping(reason, motion.space, None)
    if SPIN in motion.space.families:
        record = record.noting(
            "The Wigner function of a spin-1/2 is never narrow, so the expansion in its angles "
            "has no small parameter and is qualitative."
        )
    return record


def _has_kink(jacobian: sp.Matrix, point: Point) -> bool:
    """Whether a slope jumps at the point, where SymPy would take the mean of its two sides."""
    steps = jacobian.atoms(sp.sign, sp.Heaviside)
    sides = {step: sp.Dummy() for step in steps if step.args[0].xreplace(point) == 0}
    return bool(sides) and jacobian.xreplace(sides).xreplace(point).has(*sides.values())


def fluctuations(
    subject: Any,
    point: Mapping[Any, Any] | None = None,
    *,
    params: Params = None,
    guess: Mapping[Any, Any] | None = None,
) -> Fluctuations:
    """Expand an action to second order about a point where its Itô drift vanishes.

    subject: an Action, or a Model, a Derivation or an SDE, whose action is taken.
    point: values by field or by name; for a mode, its complex amplitude by operator or by name.
        It is checked. Fields that it leaves out are solved for, if SymPy finds one solution soon.
    params: values to put in at once. The others stay symbols, except for numbers of sites.
    guess: like `point`, but the start of a numerical search.
    """
    motion = motion_of(subject, params, symbols_in(point) + symbols_in(guess))
    jacobian = slopes(motion)
    found = stationary_point(motion, jacobian, point, guess)
    result = Fluctuations(motion, jacobian, found, _recorded(motion, jacobian))
    kinetic, slope, diffusion = result._linear
    singular = (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.DiracDelta, sp.Derivative, sp.Subs)
    if _has_kink(jacobian, found) or any(
        matrix.has(*singular) for matrix in (kinetic, slope, diffusion)
    ):
        raise ValueError(f"point: the action has no Taylor series about {shown(found)}.")
    if not kinetic.free_symbols and np.linalg.det(np.array(kinetic, dtype=complex)) == 0:
        raise ValueError(f"point: the kinetic matrix is singular at {shown(found)}.")
    if not diffusion.free_symbols and is_negative(np.array(diffusion, dtype=complex)):
        note = "The diffusion is negative at this point, so there is no covariance."
        return replace(result, _record=result._record.noting(note))
    return result
