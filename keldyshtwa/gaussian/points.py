"""Reads a point or a guess: values by field, by operator, by name, or a spin's angles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import is_complex, leaves
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.operators.operator import Operator
from keldyshtwa.printing.formulas import text
from keldyshtwa.sites.kind import field_symbol, identify, kind_of

from .motion import Motion, Point, curved_slot, number
from .uncertainty import Evaluation


def angles_of(component: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """θ and φ of the spin that a component belongs to."""
    family, _, _, label = identify(component) or ("", 0, "", 0)
    return field_symbol(family, 0, label), field_symbol(family, 1, label)


class WithAngles(Point):
    """A point that also gives the angles of each Bloch vector when asked for them."""

    def __missing__(self, key: sp.Expr) -> sp.Expr:
        family, slot, role, label = identify(key) or ("", 0, "", 0)
        if role != "field" or curved_slot(key) not in (0, 1):
            raise KeyError(key)
        x, y, z = (self[field_symbol(family, name, label)] for name in kind_of(family).generators)
        along, across = (x, y) if slot else (z, sp.sqrt(x**2 + y**2))
        return sp.S.Zero if along.is_zero and across.is_zero else sp.atan2(across, along)


def shown(point: Point) -> str:
    listed = ", ".join(f"{text(x)} = {text(value)}" for x, value in point.items())
    return listed if len(listed) < 200 else listed[:200] + "…"


def symbols_in(point: Any) -> list[sp.Expr]:
    values = point.values() if isinstance(point, Mapping) else ()
    flat = (each for value in values for each in np.array(value, dtype=object).flat)
    return [each for each in flat if isinstance(each, sp.Expr)]


def _meaning(key: object, motion: Motion) -> tuple[str, tuple[int | str, ...], Any] | None:
    """The family, the slots and the site that a key names; no site stands for all."""
    if isinstance(key, Operator):
        if len(sites := list(key.core.polynomial.sites)) != 1:
            return None
        [(family, label)] = sites
        kind = kind_of(family)
        named: dict[tuple[int | str, ...], Polynomial | None]
        named = {(0, 1): kind.read("alpha", label)} if kind.has_amplitude else {}
        named = named or {(kind.slot_of(n),): kind.variable(n, 1, label) for n in kind.generators}
        meant = (slots for slots, each in named.items() if each and key == Operator(each))
        return next(((family, slots, label) for slots in meant), None)
    if isinstance(key, str):
        modes = (f for f, k in motion.space.kinds.items() if k.has_amplitude and k.name == key)
        return next(((family, (0, 1), None) for family in modes), None)
    found = identify(key)
    return (found[0], (found[1],), found[3]) if found and found[2] == "field" else None


def _targets(key: object, motion: Motion, argument: str) -> list[tuple[sp.Expr, ...]]:
    """For each site that a key names: one field or angle, or the real pair of a mode."""
    fields = motion.fields
    known = [*fields, *(angle for k in motion.spins for angle in angles_of(fields[k]))]
    if not isinstance(key, Operator) and (named := [x for x in known if key in (x, x.name)]):
        return [(named[0],)]
    family, slots, label = _meaning(key, motion) or ("", (0,), None)
    targets = [
        tuple(field_symbol(family, slot, found[3]) for slot in slots)
        for found in map(identify, known)
        if found and found[:2] == (family, slots[0])
        if found[3] == label or not isinstance(label, int)
    ]
    if not targets or not set(known).issuperset(sum(targets, ())):
        raise ValueError(
            f"{argument}: {key} is no field and no mode of this action; its fields are "
            f"{', '.join(map(str, fields[:12]))}."
            + " A spin is given by kt.sx, kt.sy and kt.sz, or by its angles."
            * bool(motion.spins)
        )
    return targets


def real_and_imaginary(value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Real and imaginary part. A root counts as real here; its value is checked later."""
    roots = {p for p in value.atoms(sp.Pow) if not p.exp.is_Integer and not p.has(sp.I)}
    real = {x: sp.Dummy(real=True) for x in roots | {x for x in leaves(value) if not is_complex(x)}}
    back = {dummy: x for x, dummy in real.items()}
    for z in filter(is_complex, leaves(value)):
        u, v = sp.Dummy(real=True), sp.Dummy(real=True)
        real[z], back[u], back[v] = u + sp.I * v, sp.re(z), sp.im(z)
    first, second = (part.xreplace(back) for part in value.xreplace(real).as_real_imag())
    return first, second


def _value(value: Any, motion: Motion) -> sp.Expr:
    if not isinstance(value, sp.Expr):
        return number(value)
    if not motion.unknown([value]):
        return value
    return value.xreplace(motion.parameters.known([value], motion.fields))


def read_point(point: Any, motion: Motion, argument: str) -> Point:
    """Values by field and by angle."""
    if not isinstance(point, Mapping):
        raise TypeError(f"{argument}: expected a dict from fields to values, got {point!r}.")
    found: Point = {}
    for key, given in point.items():
        values = np.array(given, dtype=object)
        if isinstance(key, Operator) and not _meaning(key, motion) and _meaning(2 * key, motion):
            key, values = 2 * key, np.array(2 * values, dtype=object)  # Half a Pauli operator.
        targets = _targets(key, motion, argument)
        if values.shape not in ((), (len(targets),)):
            raise ValueError(
                f"{argument}: {key} needs one value, or one for each of its {len(targets)} "
                f"site(s); got shape {values.shape}."
            )
        for target, value in zip(targets, np.broadcast_to(values, len(targets)), strict=True):
            if not isinstance(value, sp.Expr | int | float | complex | np.number):
                raise TypeError(f"{argument}: {key} needs a number or a formula, got {value!r}.")
            value = _value(value, motion)
            if value.has(*motion.fields) or set(target) & set(found):
                raise ValueError(f"{argument}: {key} needs one value that is free of the fields.")
            found.update(
                zip(target, real_and_imaginary(value) if len(target) == 2 else [value], strict=True)
            )
    for k in motion.spins:
        own = motion.fields[k : k + 3]
        if found.keys() & own and found.keys() & angles_of(own[0]):
            raise ValueError(f"{argument}: give a spin by its components or its angles, not both.")
    return found


def direction(components: tuple[sp.Expr, ...], angles: Point) -> Point:
    """The unit vector at a spin's angles. If one is left out, θ = π/2 or φ = 0."""
    theta, phi = angles_of(components[0])
    at = {theta: angles.get(theta, sp.pi / 2), phi: angles.get(phi, sp.S.Zero)}
    unit = sp.sin(theta) * sp.cos(phi), sp.sin(theta) * sp.sin(phi), sp.cos(theta)
    measure = Evaluation(at)
    return {
        x: sp.S.Zero if measure(value).cancels else value.xreplace(at)
        for x, value in zip(components, unit, strict=True)
    }
