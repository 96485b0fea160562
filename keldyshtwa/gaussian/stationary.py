"""Reads, finds and checks a point at which the drift vanishes."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import is_complex, leaves
from keldyshtwa.operators.operator import Operator, boson
from keldyshtwa.operators.products import is_mode, mode_name
from keldyshtwa.phasespace.space import identify
from keldyshtwa.printing.formulas import text

from .deadline import within
from .motion import Motion, number, with_given

Point = dict[sp.Expr, sp.Expr]
SOLVE_SECONDS, _TOLERANCE = 4.0, 1e-7
_ADVICE = "Give the point, or give params and a guess from which to search for it."


def slopes(motion: Motion) -> sp.ImmutableMatrix:
    """∂A/∂x as a function of the fields."""
    real = {x: x if x.is_real else sp.Dummy(real=True) for x in motion.fields}
    rows = ((entry, entry.free_symbols) for entry in motion.drift.xreplace(real))
    found = [[a.diff(x) if x in own else 0 for x in real.values()] for a, own in rows]
    return sp.ImmutableMatrix(found).xreplace({new: x for x, new in real.items() if new != x})


def symbols_in(point: Any) -> list[sp.Expr]:
    values = point.values() if isinstance(point, Mapping) else ()
    flat = (each for value in values for each in np.array(value, dtype=object).flat)
    return [each for each in flat if isinstance(each, sp.Expr)]


def _targets(key: Any, motion: Motion, argument: str) -> list[tuple[sp.Expr, ...]]:
    """For each site that a key names: one field, or the real pair of a mode."""
    fields, slots = motion.fields, motion.space.slots
    family, label, numbers = None, None, (0, 1)
    if isinstance(key, Operator):
        sites = list(key._polynomial.sites)
        if (
            len(sites) == 1
            and is_mode(sites[0][0])
            and key == boson(mode_name(sites[0][0]), sites[0][1])
        ):
            family, label = sites[0]
    elif named := [x for x in fields if x == key or x.name == key]:
        return [(named[0],)]
    elif isinstance(key, str):
        modes = (f for f in motion.space.families if is_mode(f))
        family = next((f for f in modes if mode_name(f) == key), None)
    elif (found := identify(key)) and found[2] == "field" and found[1] in numbers:
        family, label, numbers = found[0], found[3], (found[1],)  # type: ignore[assignment]
    targets = [
        tuple(fields[position + k] for k in numbers)
        for position, slot in enumerate(slots)
        if slot.family == family
        and slot.number == 0
        and (slot.label == label or not isinstance(label, int))
    ]
    if not targets:
        raise ValueError(
            f"{argument}: {key} is no field and no mode of this action; its fields are "
            f"{', '.join(map(str, fields[:12]))}. A spin is given by its angles, kt.fields(site)."
        )
    return targets


def _parts(value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Real and imaginary part. A root counts as real here; its value is checked later."""
    roots = {p for p in value.atoms(sp.Pow) if not p.exp.is_Integer and not p.has(sp.I)}
    real = {x: sp.Dummy(real=True) for x in roots | {x for x in leaves(value) if not is_complex(x)}}
    back = {dummy: x for x, dummy in real.items()}
    first, second = (part.xreplace(back) for part in value.xreplace(real).as_real_imag())
    return first, second


def read_point(point: Any, motion: Motion, argument: str) -> Point:
    if not isinstance(point, Mapping):
        raise TypeError(f"{argument}: expected a dict from fields to values, got {point!r}.")
    found: Point = {}
    for key, given in point.items():
        targets, values = _targets(key, motion, argument), np.array(given, dtype=object)
        if values.shape not in ((), (len(targets),)):
            raise ValueError(
                f"{argument}: {key} needs one value, or one for each of its {len(targets)} "
                f"site(s); got shape {values.shape}."
            )
        for target, value in zip(targets, np.broadcast_to(values, len(targets)), strict=True):
            if not isinstance(value, sp.Expr | int | float | complex | np.number):
                raise TypeError(f"{argument}: {key} needs a number or a formula, got {value!r}.")
            value = with_given(motion, value) if isinstance(value, sp.Expr) else number(value)
            if value.has(*motion.fields) or set(target) & set(found):
                raise ValueError(f"{argument}: {key} needs one value that is free of the fields.")
            found.update(zip(target, _parts(value) if len(target) == 2 else [value], strict=True))
    return found


def as_complex(expr: sp.Expr, numbers: Mapping[sp.Expr, sp.Expr]) -> complex:
    try:
        return complex(sp.sympify(expr.xreplace(numbers)))
    except (TypeError, ValueError, ZeroDivisionError):
        return complex("nan")


def _trials(motion: Motion, point: Point) -> Iterator[Point]:
    """Random values for the parameters that are still symbols."""
    unknown = set().union(*map(leaves, [*motion.drift, *point.values()])) - set(motion.fields)
    draw = random.Random(0)
    for _ in range(3 if unknown else 1):
        yield {
            x: draw.uniform(0.3, 1.7) * (-1 if x.is_nonpositive else 1)
            + sp.I * (draw.random() * is_complex(x))
            for x in sorted(unknown, key=str)
        }


def _is_real(point: Point, numbers: Point) -> bool:
    values = np.array([as_complex(value, numbers) for value in point.values()])
    return bool((abs(values.imag) <= _TOLERANCE * abs(values).max()).all())


def _moving(motion: Motion, jacobian: sp.Matrix, point: Point, numbers: Point) -> int | None:
    """The position of a field whose drift exceeds what rounding of the point would explain."""
    values = [as_complex(point[x], numbers) for x in motion.fields]
    if not np.isfinite(values).all():
        return int(np.argmin(np.isfinite(values)))
    at = numbers | dict(zip(motion.fields, map(number, values), strict=True))
    for k, entry in enumerate(motion.drift):
        terms = np.array([as_complex(term, at) for term in sp.Add.make_args(entry)])
        slope = np.nansum([abs(as_complex(each, at)) for each in jacobian.row(k).values()])
        scale = abs(terms).sum() + slope * max(map(abs, values))
        if not abs(terms.sum()) <= _TOLERANCE * scale:
            return k
    return None


def shown(point: Point) -> str:
    listed = ", ".join(f"{text(x)} = {text(value)}" for x, value in point.items())
    return listed if len(listed) < 200 else listed[:200] + "…"


def check(motion: Motion, jacobian: sp.Matrix, point: Point, numbers: Point | None = None) -> None:
    """For the given values of the parameters, or else for any."""
    trials = list(_trials(motion, point)) if numbers is None else [numbers]
    angles = [x for x in motion.fields if (identify(x) or ())[:2] == ("spin", 0)]
    for trial in trials:
        if poles := [x for x in angles if abs(np.sin(as_complex(point[x], trial))) < 1e-6]:
            raise ValueError(
                f"point: {text(poles[0])} is at a pole, where the angles are singular. Choose "
                "the axes of the model so that the spin points elsewhere."
            )
        if (k := _moving(motion, jacobian, point, trial)) is not None:
            rate = sp.sympify(motion.drift[k].xreplace(point)).xreplace(numbers or {})
            raise ValueError(
                f"point: {shown(point)} is not stationary: the drift of {text(motion.fields[k])} "
                f"is {text(rate)[:200]} there. To search nearby, pass it as guess=, with params."
            )
    if (numbers is not None or not motion.unknown(point.values())) and not _is_real(
        point, trials[0]
    ):
        raise ValueError(f"point: fields are real, and {shown(point)} is not for these values.")


def _search(motion: Motion, jacobian: sp.Matrix, fixed: Point, guess: Point) -> Point:
    if missing := motion.unknown([*motion.drift, *fixed.values(), *guess.values()]):
        names = ", ".join(sorted(map(str, missing)))
        raise ValueError(f"guess: the search is numerical, so params needs a value for {names}.")
    from scipy.optimize import root  # Slow to import, and rarely needed.

    free = [x for x in motion.fields if x not in fixed]
    columns = [motion.fields.index(x) for x in free]
    # Renamed here in one pass: lambdify would go through the matrix once for each field.
    plain = {x: sp.Symbol(f"x{k}", real=True) for k, x in enumerate(free)}
    drift, slope = (
        sp.lambdify([list(plain.values())], matrix.xreplace(fixed | plain), ["scipy", "numpy"])
        for matrix in (motion.drift, jacobian[:, columns])
    )
    start = np.array([as_complex(guess.get(x, sp.S.Zero), {}).real for x in free])
    with np.errstate(all="ignore"):
        if not np.isfinite(drift(start)).all():
            raise ValueError("guess: the drift is not finite there. Fields left out start at 0.")
        end = root(
            lambda x: np.real(drift(x)).ravel() * 1.0,
            start,
            jac=lambda x: np.real(slope(x)) * 1.0,
            method="lm",
            options={"xtol": 1e-14, "ftol": 1e-14},
        ).x
    end[abs(end) < 1e-13 * max(abs(end).max(), abs(start).max())] = 0
    point = fixed | dict(zip(free, map(number, end), strict=True))
    if _moving(motion, jacobian, point, {}) is not None:
        raise ValueError(
            f"guess: the search ended at {shown(point)}, which is not stationary. Try another "
            "guess; a precessing spin or a limit cycle has no stationary point."
        )
    return point


def _solutions(motion: Motion, jacobian: sp.Matrix, fixed: Point) -> list[Point]:
    # Plain unknowns: with real ones, SymPy discards roots that it cannot prove to be real.
    free = {x: sp.Dummy() for x in motion.fields if x not in fixed}
    unknowns, drift = list(free.values()), motion.drift.xreplace(fixed | free)
    slope = jacobian[:, [motion.fields.index(x) for x in free]].xreplace(fixed | free)
    rows: Any
    if slope.has(*unknowns):
        try:
            found = sp.solve(list(drift.values()), unknowns, dict=True, check=False, simplify=False)
        except (NotImplementedError, ValueError, TypeError, sp.PolynomialError):
            found = []
        rows = [[each.get(u, u) for u in unknowns] for each in found]
        if any(value.has(*unknowns) for row in rows for value in row):
            raise ValueError(
                "point: the stationary points are not isolated. Choose one; fields that you "
                "leave out are solved for."
            )
    elif (offset := drift.xreplace(dict.fromkeys(unknowns, sp.S.Zero))).is_zero_matrix:
        rows = [[sp.S.Zero] * len(free)]
    elif not (slope.free_symbols or offset.free_symbols):
        matrix, right = (np.array(each, dtype=complex).real for each in (slope, -offset))
        rows = [map(number, np.linalg.lstsq(matrix, right)[0].ravel())]
    else:
        # Equations beyond the rank are left to the check below, which allows for rounding.
        equations = slope * sp.Matrix(unknowns) + offset
        chosen = slope.T.rref()[1] if slope.rows > slope.cols else range(slope.rows)
        solved = sp.linsolve([sp.S.Zero, *(equations[k] for k in chosen)], unknowns)
        rows = [[sp.factor(v.subs(dict.fromkeys(unknowns, 0))) for v in row] for row in solved]
    points = []
    for row in rows:
        point = fixed | dict(zip(free, row, strict=True))
        if not any(value.free_symbols for value in point.values()):
            if not _is_real(point, {}):
                continue
            long = (x for x in free if point[x].has(sp.Float) or sp.count_ops(point[x]) > 8)
            point |= {x: number(as_complex(point[x], {}).real) for x in long}
        elif any(value.is_real is False for value in point.values()):
            continue
        if all(_moving(motion, jacobian, point, each) is None for each in _trials(motion, point)):
            points.append(point)
    return points


def stationary_point(motion: Motion, jacobian: sp.Matrix, point: Any, guess: Any) -> Point:
    """Fields that `point` leaves out are solved for: numerically from `guess`, else exactly."""
    fixed = {} if point is None else read_point(point, motion, "point")
    fixed = {motion.fields[k]: sp.S.Zero for k in motion.velocities} | fixed
    if len(fixed) == len(motion.fields):
        if guess is not None:
            raise ValueError("point, guess: the point fixes every field. Give one of the two.")
    elif guess is not None:
        fixed = _search(motion, jacobian, fixed, read_point(guess, motion, "guess"))
    else:
        slow = f"point: SymPy found no stationary point in {SOLVE_SECONDS:g} seconds. {_ADVICE}"
        found = within(SOLVE_SECONDS, lambda: _solutions(motion, jacobian, fixed), slow)
        if not found:
            where = f" with {shown(fixed)}" if point else ""
            raise ValueError(f"point: no stationary point was found{where}. {_ADVICE}")
        if len(found) > 1:
            listed = "; ".join(map(shown, found[:6]))
            raise ValueError(f"point: SymPy found {len(found)} candidates: {listed}. {_ADVICE}")
        fixed = found[0]
    ordered = {x: fixed[x] for x in motion.fields}
    check(motion, jacobian, ordered)
    return ordered
