"""`fluctuations`: the action to second order about a stationary point."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TypeAlias

import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.operators.arguments import Params, Scalar
from keldyshtwa.operators.operator import Operator
from keldyshtwa.printing.formulas import text
from keldyshtwa.stochastic.record import Record

from .core import FluctuationsCore
from .expansion import Expansion, has_kink
from .fieldsubjects import field_fluctuations
from .motion import Motion, Point, curved_slot
from .points import shown, symbols_in
from .propagators import Fluctuations
from .stationary import is_proved, stationary_point
from .subjects import Subject, beyond_of, field_equations, motion_of

FieldValues: TypeAlias = Mapping[sp.Expr | Operator | str, Scalar | ArrayLike]
"""Values by field, by operator or by name."""

_IN_ANGLES = (
    "These equations in a spin's angles belong to no known model, and are expanded as they stand. "
    "The Wigner function of a spin-1/2 is never narrow, so the result does not describe one. For "
    "that, pass its kt.Model."
)
_UNPROVED = (
    "The point could not be proved stationary for all parameters. The formulas hold where it is; "
    "the methods check it for their params."
)


def _is_affine(matrix: sp.ImmutableMatrix, fields: set[sp.Expr]) -> bool:
    """For polynomials that are multiplied out."""
    terms = (term for entry in matrix.values() for term in sp.Add.make_args(entry))
    return all(
        sum(n for x, n in each.as_powers_dict().items() if x in fields) <= 1 for each in terms
    )


def _of_spins(motion: Motion, point: Point) -> Record:
    record, space, fields = motion.record, motion.space, motion.fields
    if not all(_is_affine(each, set(fields)) for each in (motion.drift, motion.diffusion)):
        reason = "correlations in the drift and the noise: products of means are taken (mean field)"
        record = record.dropping(reason, space, None)
    elif not record.dropped:
        record = record.noting(
            "The drift and the noise are linear, so the point, the rates, the covariance and the "
            "Green's functions are those of the master equation."
        )
    record = record.dropping("cumulants above the second: a spin is not Gaussian", space, None)
    if motion.damping is not None and any(motion.damping):
        record = record.noting(
            "The noise of a large spin's dephasing grows with its deviations. covariance() and "
            "spectra() allow for that; the formulas have it as in a coherent state."
        )
    if any(kind.linear and kind.name for kind in space.kinds.values()):
        record = record.noting(
            "The fields of a named spin-1/2 are twice the means of its operators."
        )
    if motion.rigid:
        sizes = (sp.sqrt(sum(point[x] ** 2 for x in fields[k : k + 3])) for k in motion.rigid)
        listed = dict.fromkeys(f"{float(x):.7g}" if x.is_number else text(x)[:80] for x in sizes)
        record = record.noting(
            f"The mean field conserves the length of {len(motion.rigid)} spin(s), here "
            f"{' or '.join(listed)}: the initial state chooses it. These lengths are left out of "
            "the rates, the stability and the spectra."
        )
    return record


def _recorded(motion: Motion, point: Point) -> Record:
    record, fields = _of_spins(motion, point) if motion.spins else motion.record, set(motion.fields)
    parts = {
        "the drift is linearised": motion.slopes,
        "the noise is held constant": motion.diffusion,
        "the kinetic matrix is held constant": motion.kinetic,
    }
    if changed := [words for words, matrix in parts.items() if matrix.free_symbols & fields]:
        reason = f"the action is cut at second order about the point: {', '.join(changed)}"
        record = record.dropping(reason, motion.space, None)
    return record


def _notes(numbers: Expansion, noise_is_known: bool) -> Iterator[str]:
    if (numbers.rates.values == 0).any():
        yield "A rate is zero, so this may be one of a continuum of stationary points."
    if noise_is_known and numbers.has_negative_diffusion:
        yield "The diffusion is negative at this point, so there is no covariance."


def _cautions(motion: Motion, numbers: Expansion | None, proved: bool) -> Iterator[str]:
    if not proved:
        yield _UNPROVED
    if not motion.spins and any(curved_slot(x) is not None for x in motion.fields):
        yield _IN_ANGLES
    elif numbers and numbers.angles and (caution := numbers.too_wide(numbers.spread())):
        yield caution


def fluctuations(
    subject: Subject,
    point: FieldValues | None = None,
    *,
    params: Params | None = None,
    guess: FieldValues | None = None,
) -> Fluctuations:
    """Expand an action to second order about a point where its Itô drift vanishes.

    Spins are expanded about their mean-field Bloch vectors, with the noise of the Einstein
    relation, D_AB = Σ_L Re⟨[A, L]†[B, L]⟩. Lattice and continuum fields are expanded in waves about
    a uniform point.

    Args:
        subject: an `Action`, or a model or any stage of a derivation, whose action is taken.
        point: values by field or by name; for a mode, its complex amplitude by operator or by name;
            for a spin, the means of `sx`, `sy` and `sz`, or its angles. It is checked. Fields that
            it leaves out are solved for, if SymPy finds one solution soon.
        params: values to put in at once. The others stay symbols, except for numbers of sites.
        guess: like `point`, but the start of a numerical search.

    Returns:
        The `Fluctuations`, with rates, covariance and Green's functions.

    Example:
        >>> atom = kt.fluctuations(kt.Model(H=kt.sx(), jumps=[kt.sminus()]))
        >>> atom.eigenvalues().real.round(2)
        array([-0.5 , -0.75, -0.75])
    """
    if equations := field_equations(subject):
        beyond = beyond_of(subject, equations.record)
        return field_fluctuations(equations, point, params, guess, fluctuations, beyond)
    keys = [key for each in (point, guess) if isinstance(each, Mapping) for key in each]
    as_modes = any(isinstance(key, Operator) for key in keys)
    motion = motion_of(subject, params, symbols_in(point) + symbols_in(guess), as_modes)
    found = stationary_point(motion, point, guess)
    proved = not motion.unknown([*motion.drift, *found.values()]) or is_proved(motion, found)
    core = FluctuationsCore(motion, found, _recorded(motion, found), proved)
    kinetic, _, diffusion = core.linear
    singular = (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.DiracDelta, sp.Derivative, sp.Subs)
    if has_kink(motion, found) or any(matrix.has(*singular) for matrix in core.linear):
        raise ValueError(f"point: the action has no Taylor series about {shown(found)}.")
    if not kinetic.free_symbols:
        _ = Expansion(motion, found, {}).kinetic
    numbers, noise_is_known = core.fixed, not diffusion.free_symbols
    notes = list(_notes(numbers, noise_is_known)) if numbers else []
    for caution in _cautions(motion, numbers if noise_is_known else None, proved):
        warnings.warn(caution, stacklevel=2)
        notes.append(caution)
    noted = replace(core, record=core.record.noting(*notes))
    vars(noted).update(vars(core) | vars(noted))  # What has been worked out stays.
    return Fluctuations(noted)
