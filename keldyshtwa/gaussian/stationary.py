"""Finds and checks a point at which the drift vanishes."""

from __future__ import annotations

import random
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import is_complex, leaves
from keldyshtwa.algebra.zero import vanishes
from keldyshtwa.printing.formulas import text

from .deadline import within
from .matrices import exactly, in_floats
from .motion import Motion, Point, curved_slot, number
from .points import angles_of, direction, read_point, shown
from .search import TYPED, StationaryEquations, full_length, lengths, settled
from .uncertainty import EPS, Evaluation, has_full_rank

SOLVE_SECONDS = 4.0
_ADVICE = "Give the point, or give params and a guess from which to search for it."
_NOT_ISOLATED = (
    "point: the stationary points are not isolated. Choose one; fields that you leave out are "
    "solved for."
)


def _trials(motion: Motion, point: Point) -> Iterator[Point]:
    """Random values for the parameters that are still symbols. They can only refute a point."""
    unknown = set().union(*map(leaves, [*motion.needed, *point.values()])) - set(motion.fields)
    draw = random.Random(0)
    for _ in range(3 if unknown else 1):
        yield {
            x: draw.uniform(0.3, 1.7) * (-1 if x.is_nonpositive else 1)
            + sp.I * (draw.random() * is_complex(x))
            for x in sorted(unknown, key=str)
        }


def _values(motion: Motion, point: Point, numbers: Point) -> np.ndarray:
    """Complex, and without an imaginary part that is no more than rounding."""
    found = map(Evaluation(numbers), (point.get(x, sp.S.Zero) for x in motion.fields))
    return np.array(
        [complex(v.real if abs(v.imag) <= TYPED * error / EPS else v) for v, error in found]
    )


def _moving(motion: Motion, point: Point, numbers: Point) -> int | None:
    """The position of a field that the drift moves, if the point is not stationary."""
    values = _values(motion, point, numbers)
    if not values.imag.any():
        if settled(motion, values.real, numbers) is not None:
            return None
        return StationaryEquations.of(motion, [], numbers).failing(values.real) or 0
    drift = enumerate(map(Evaluation(numbers | point), motion.drift))
    return next((k for k, (v, error) in drift if not abs(v) <= TYPED * error / EPS), None)


def _refuse_moving(motion: Motion, point: Point, numbers: Point, put_in: Point) -> None:
    if (k := _moving(motion, point, numbers)) is not None:
        rate = sp.sympify(motion.drift[k].xreplace(point)).xreplace(put_in)
        raise ValueError(
            f"point: {shown(point)} is not stationary: the drift of {text(motion.fields[k])} "
            f"is {text(rate)[:200]} there. To search nearby, pass it as guess=, with params."
        )


def _flaw(motion: Motion, values: np.ndarray, numbers: Point) -> str | None:
    """Why these values of the fields describe no state."""
    if values.imag.any():
        return "fields are real"
    if motion.unknown(length.xreplace(numbers) for _, length in motion.large):
        return None  # It is checked once S has a value.
    found = lengths(motion, values.real, numbers)
    if any(abs(found[k] - 1) > 10 * TYPED for k, _ in motion.large):
        return "the mean of a large spin has the length S"
    if any(length > 1 + 1e-12 for k, length in found.items() if k not in dict(motion.large)):
        return "a Bloch vector is at most 1 long"
    return None


def checked(motion: Motion, point: Point, numbers: Point) -> Point:
    """The point in numbers, to the last digit, for these values of the parameters."""
    values = _values(motion, point, numbers)
    found = None if values.imag.any() else settled(motion, values.real, numbers)
    if found is None:
        _refuse_moving(motion, point, numbers, numbers)
    values = values if found is None else found
    if flaw := _flaw(motion, values, numbers):
        raise ValueError(f"point: {flaw}, and {shown(point)} is not for these values.")
    return dict(zip(motion.fields, map(number, values), strict=True))


def is_proved(motion: Motion, point: Point) -> bool:
    """Whether the drift vanishes for all values of the parameters that are still symbols."""
    measure = Evaluation(point)

    def is_zero(entry: sp.Expr) -> bool:
        terms = {term: term.xreplace(point) for term in sp.Add.make_args(entry)}
        plain = [x for x, put in terms.items() if put.is_number and not motion.unknown([x])]
        value, error = measure(sp.Add(*plain))
        rest = [put for x, put in terms.items() if x not in plain]
        return (abs(value) <= 8 * error and vanishes(*rest)) or vanishes(*terms.values())

    return all(map(is_zero, motion.drift))


def _unit_spins(motion: Motion, fixed: Point) -> list[int]:
    """A conserved length is one, unless the point gives the whole vector."""
    return [k for k in motion.rigid if not fixed.keys() >= set(motion.fields[k : k + 3])]


def _start(
    motion: Motion, equations: StationaryEquations, known: Point, pure: list[int]
) -> np.ndarray:
    """With spins, the sites that the guess leaves out first adapt to those that it names."""
    start, fields = _values(motion, known, {}).real, motion.fields
    if not np.isfinite(start).all():
        raise ValueError(f"guess: every value must be finite, got {shown(known)}.")
    sites = [range(k, k + 3) for k in motion.spins] + [range(k, k + 2) for k in motion.modes]
    rest = [k for site in sites if not any(fields[k] in known for k in site) for k in site]
    for k, length in lengths(motion, start, {}).items():
        if k in rest or (k in pure and length == 0):
            start[k + 2] = -full_length(motion, k, {})
        elif k in pure:
            start[k : k + 3] /= length
    if not motion.spins or len(rest) in (0, len(fields)):
        return start
    own, conditions = {fields[k] for k in rest}, range(len(fields), len(equations.sides))
    rows = rest + [row for row in conditions if equations.sides[row].free_symbols <= own]
    return equations.only(rows).descended(start, rest, weighted=True)


def _search(motion: Motion, fixed: Point, guess: Point) -> Point:
    if missing := motion.unknown([*motion.needed, *fixed.values(), *guess.values()]):
        names = ", ".join(sorted(map(str, missing)))
        raise ValueError(f"guess: the search is numerical, so params needs a value for {names}.")
    pure, free = (
        _unit_spins(motion, fixed),
        [k for k, x in enumerate(motion.fields) if x not in fixed],
    )
    equations = StationaryEquations.of(motion, pure, aligned=True)
    start = _values(motion, fixed, {}).real
    start[free] = _start(motion, equations, guess | fixed, pure)[free]
    for weighted in (bool(motion.spins), not motion.spins):
        end = equations.descended(start, free, weighted)
        found = equations.polished(end, free)
        if found is None and fixed:  # What the point fixes may be rounded.
            found = settled(motion, end, {})
        if found is not None:
            return {motion.fields[k]: number(found[k]) for k in free} | fixed
    ended = dict(zip(motion.fields, map(number, end), strict=True))
    raise ValueError(
        f"guess: the search ended at {shown(ended)}, which is not stationary. Try another guess; "
        "a precessing spin or a limit cycle has no stationary point."
        + " A conserved length is 1 (or S), unless the point gives all three components."
        * bool(pure)
    )


def _candidates(motion: Motion, fixed: Point) -> list[Point]:
    equations = StationaryEquations.of(motion, _unit_spins(motion, fixed), aligned=True)
    # Plain unknowns: with real ones, SymPy discards roots that it cannot prove to be real.
    free = {x: sp.Dummy() for x in motion.fields if x not in fixed}
    unknowns, columns = list(free.values()), [motion.fields.index(x) for x in free]
    sides = equations.sides.xreplace(fixed | free)
    slope = equations.slopes[:, columns].xreplace(fixed | free)
    origin, linear = dict.fromkeys(unknowns, sp.S.Zero), not slope.has(*unknowns)
    # The fluctuations of a spin depend on its point even if the drift is linear.
    any_will_do = linear and not motion.spins
    rows: Any
    if not linear:
        try:
            found = sp.solve(
                exactly(sides).values(), unknowns, dict=True, check=False, simplify=False
            )
        except (NotImplementedError, ValueError, TypeError, sp.PolynomialError):
            found = []
        rows = [[each.get(u, u) for u in unknowns] for each in found]
    elif any_will_do and sides.xreplace(origin).is_zero_matrix:
        rows = [origin.values()]
    elif not sides.free_symbols - set(unknowns):
        start = _values(motion, fixed, {}).real
        if (end := equations.polished(start, columns)) is None:  # What is fixed may be rounded.
            end = equations.descended(start, columns, weighted=True)
        if motion.spins and not has_full_rank(Evaluation({}).array(slope)):
            raise ValueError(_NOT_ISOLATED)
        rows = [map(number, end[columns])]
    else:
        # Equations beyond the rank are left to the check, which allows for rounding.
        chosen = exactly(slope).T.rref()[1] if slope.rows > slope.cols else range(slope.rows)
        solved = sp.linsolve([sp.S.Zero, *(exactly(sides[k]) for k in chosen)], unknowns)
        rows = [[sp.factor(v.subs(origin) if any_will_do else v) for v in row] for row in solved]
    points = [dict(zip(free, row, strict=True)) for row in rows]
    if any(value.has(*unknowns) for point in points for value in point.values()):
        raise ValueError(_NOT_ISOLATED)
    return [fixed | {x: in_floats(value, sides) for x, value in each.items()} for each in points]


def _solutions(motion: Motion, fixed: Point) -> list[Point]:
    points = []
    for point in _candidates(motion, fixed):
        if not any(value.free_symbols for value in point.values()):
            values = _values(motion, point, {})
            if _flaw(motion, values, {}):
                continue
            for x, value in zip(motion.fields, values, strict=True):
                if x not in fixed and (point[x].has(sp.Float) or sp.count_ops(point[x]) > 8):
                    point[x] = number(value)
        elif any(value.is_real is False for value in point.values()):
            continue
        if all(_moving(motion, point, each) is None for each in _trials(motion, point)):
            points.append(point)
    return points


def _solved(motion: Motion, fixed: Point, partial: bool) -> Point:
    slow = f"point: SymPy found no stationary point in {SOLVE_SECONDS:g} seconds. {_ADVICE}"
    found = within(SOLVE_SECONDS, lambda: _solutions(motion, fixed), slow)
    if not found:
        where = f" with {shown(fixed)}" if partial else ""
        raise ValueError(f"point: no stationary point was found{where}. {_ADVICE}")
    if len(found) > 1:
        listed = "; ".join(map(shown, found[:6]))
        raise ValueError(f"point: SymPy found {len(found)} candidates: {listed}. {_ADVICE}")
    return found[0]


def _without_angles(motion: Motion, fixed: Point, guess: Point) -> tuple[Point, Point, Point]:
    """The point and the guess in fields, and the angles of the point that cannot bind.

    Angles fix a spin whose length is conserved. Any other spin only starts from them.
    """
    loose: Point = {}
    for k in motion.spins:
        own, angles = motion.fields[k : k + 3], angles_of(motion.fields[k])
        given = {angle: fixed[angle] for angle in angles if angle in fixed}
        if len(given) == 2 and k in motion.rigid:
            fixed = fixed | {x: motion.length(k) * n for x, n in direction(own, given).items()}
        elif given or guess.keys() & angles:
            guess, loose = direction(own, guess | given) | guess, loose | given
    fixed, guess = (
        {x: v for x, v in each.items() if x in motion.fields} for each in (fixed, guess)
    )
    return fixed, guess, loose


def _warn_if_turned(motion: Motion, point: Point, angles: Point) -> None:
    for k in motion.spins if angles else ():
        own, (theta, phi) = motion.fields[k : k + 3], angles_of(motion.fields[k])
        numbers = next(_trials(motion, point | angles))
        x, y, z = vector = _values(motion, point, numbers)[k : k + 3].real
        found = {theta: number(np.arctan2(np.hypot(x, y), z)), phi: number(np.arctan2(y, x))}
        asked = _values(motion, direction(own, found | angles), numbers)[k : k + 3].real
        gap = np.linalg.norm(asked * np.linalg.norm(vector) - vector)
        if not gap <= 10 * TYPED * full_length(motion, k, numbers):
            warnings.warn(
                f"point: the mean Bloch vector does not rest at {shown(angles)}. The expansion "
                f"is about {shown(point)}.",
                stacklevel=4,
            )
            return


def stationary_point(motion: Motion, point: Any, guess: Any) -> Point:
    """Fields that `point` leaves out are solved for: numerically from `guess`, else exactly."""
    fixed = {} if point is None else read_point(point, motion, "point")
    fixed = {motion.fields[k]: sp.S.Zero for k in motion.velocities} | fixed
    start = {} if guess is None else read_point(guess, motion, "guess")
    fixed, start, angles = _without_angles(motion, fixed, start)
    numerical = not motion.unknown([*motion.needed, *fixed.values(), *start.values()])
    if len(fixed) == len(motion.fields):
        if guess is not None:
            raise ValueError("point, guess: the point fixes every field. Give one of the two.")
    elif guess is not None or (angles and numerical):
        fixed = _search(motion, fixed, start)
    else:
        fixed = _solved(motion, fixed, bool(point))
    found = {x: fixed[x] for x in motion.fields}
    for x, value in zip(found, _values(motion, found, {}), strict=True):
        if curved_slot(x) == 0 and abs(np.sin(value)) < 1e-6:
            raise ValueError(
                f"point: {text(x)} is at a pole, where the angles are singular. Pass the "
                "kt.Model, which is expanded in Bloch vectors."
            )
    if numerical:
        # A value as it was typed, such as √2, stays, unless more than its last digit was off.
        digits = checked(motion, found, {})
        exact = all(Evaluation(found)(x - digits[x]).cancels for x in found)
        found = found if exact else digits
    else:
        for trial in _trials(motion, found):
            _refuse_moving(motion, found, trial, {})
        if not motion.unknown(found.values()) and (
            flaw := _flaw(motion, _values(motion, found, {}), {})
        ):
            raise ValueError(f"point: {flaw}, and {shown(found)} is not.")
    _warn_if_turned(motion, found, angles)
    return found
