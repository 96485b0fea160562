"""Reads the subject and the points of `kt.instanton`, in finitely many real fields."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.symbols import Tagged, t
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.gaussian.fieldsubjects import site_by_site
from keldyshtwa.gaussian.motion import Motion, Point, parameters_of
from keldyshtwa.gaussian.points import read_point, symbols_in
from keldyshtwa.gaussian.subjects import field_equations, motion_of
from keldyshtwa.gaussian.waves import Level, Waves
from keldyshtwa.numerics.inputs.parameters import by_name
from keldyshtwa.operators.arguments import Params
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.operator import Operator
from keldyshtwa.pathintegral.action import Action, enforced_sde
from keldyshtwa.pathintegral.decoupled import DecoupledAction
from keldyshtwa.pathintegral.derivation import Derivation, Subject, derive
from keldyshtwa.pathintegral.stepweight import StepWeight
from keldyshtwa.phasespace.representations import WIGNER
from keldyshtwa.phasespace.space import Dot, with_velocities
from keldyshtwa.printing.formulas import text
from keldyshtwa.stochastic.sde import SDE, sde_of
from keldyshtwa.stochastic.typedsde import typed_core

MOST_FIELDS = 24


def _with_velocities(point: Any, argument: str) -> Any:
    """`kt.dot(x)` names the field that was added as the velocity of x."""
    if not isinstance(point, Mapping):
        return point
    return {with_velocities(k) if isinstance(k, Dot) else k: value for k, value in point.items()}


@dataclass(frozen=True)
class RealSystem:
    """`spelled` turns a point as the user has typed it into one in real fields."""

    motion: Motion
    spelled: Callable[[Any, str], Any] = _with_velocities

    def values(self, point: Any, argument: str) -> Point:
        return read_point(self.spelled(point, argument), self.motion, argument)

    def point(self, point: Any, argument: str) -> list[sp.Expr]:
        """A value for each field."""
        found = self.values(point, argument)
        if missing := [text(x) for x in self.motion.fields if x not in found]:
            raise ValueError(
                f"{argument}: it has no value for {', '.join(missing)}. Give one for every field, "
                "and for every velocity by kt.dot."
            )
        return [found[x] for x in self.motion.fields]

    def column(self, key: object, path: Mapping[sp.Expr, np.ndarray]) -> np.ndarray:
        """The values of whatever a point may name, with the sites along a second axis."""
        columns: list[np.ndarray] = []
        for field, real in self.values({key: 1}, "path").items():
            columns.append(path[field] if real else columns.pop() + 1j * path[field])
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=-1)


def _check_size(count: sp.Expr, given: Mapping[str, Any]) -> None:
    if missing := sorted(str(x) for x in count.free_symbols if str(x) not in given):
        raise ValueError(
            f"params: the sites are written out one by one, so {', '.join(missing)} needs a value."
        )
    sizes = {x: given[str(x)] for x in count.free_symbols}
    whole = all(isinstance(size, int | np.integer | sp.Integer) for size in sizes.values())
    if whole and (count := count.subs(sizes)) > MOST_FIELDS:
        raise ValueError(
            f"subject: it has {count} real fields, and an instanton takes up to {MOST_FIELDS}. "
            "Use fewer sites, or keep only the slow fields."
        )


def _check_steady(expressions: sp.Tuple) -> None:
    if expressions.has(t):
        raise ValueError(
            "subject: it depends on time, and an instanton needs a conserved H. Write it in a "
            "rotating frame."
        )


def _sde(subject: Subject) -> SDE:
    if isinstance(subject, Model | StepWeight):
        subject = derive(subject)
    if isinstance(subject, Derivation):
        return subject.sde
    if isinstance(subject, DecoupledAction):
        return subject.sde()
    if isinstance(subject, Action):
        return enforced_sde(subject)
    if isinstance(subject, SDE):
        return subject
    raise TypeError(
        f"subject: expected a kt.SDE, Action, Model or Derivation, got {type(subject).__name__}."
    )


def _check_covered(sde: SDE, given: Mapping[str, Any]) -> None:
    space, record = sde.core.space, sde.core.record
    if sde.core.matrices or not space.flat:
        raise ValueError(
            "subject: instantons are for modes and fields, and not for spins or levels. The noise "
            "of a spin-1/2 is never weak: count its jumps with kt.simulate or kt.exact. For a "
            "large spin, type its equations as a kt.SDE in symbols of your own."
        )
    if record.imaginary or record.representation != WIGNER:
        raise ValueError(
            "subject: instantons are those of real time and of the Wigner function. Pass the "
            "kt.Model itself."
        )
    _check_size(2 * sp.Add(*(n for _, n in space.ranges)) or sp.Integer(len(space.slots)), given)
    _check_steady(sp.Tuple(sde.drift, sde.diffusion))


def _quadratures(level: Level) -> Iterator[tuple[sp.Symbol, sp.Symbol]]:
    """The parts of a complex field are named as those of a mode."""
    for field, parts in level.parts.items():
        for axis, part in zip("xy", () if field.is_real else parts, strict=False):
            yield part, Tagged(f"{axis}{'dot' * field.order}_{field.stem}", real=True)


def _of_fields(equations: Langevin, given: dict[str, Any], symbols: list[sp.Expr]) -> RealSystem:
    """Of complex fields and lattices."""
    if equations.coordinates:
        raise ValueError(
            "subject: an instanton needs finitely many fields, and these fill a continuum. Put "
            "them on a few points with .discretize(grid)."
        )
    _check_steady(sp.Tuple(*equations.expressions))
    sizes = (sp.Mul(1 if x.is_real else 2, *(i.size for i in x.sites)) for x in equations.fields)
    _check_size(sp.Add(*sizes), given)
    single, _, spare = site_by_site(equations, given, [])
    level = Level(single)
    named = {part: part for part in level.sde.fields} | dict(_quadratures(level))
    fields, drift = tuple(named.values()), level.sde.drift.xreplace(named)
    waves = Waves(single, level.joined(named), frozenset())
    back = waves.basis.inv()
    diffusion = (back * waves.diffusion * back.H).expand()
    core = replace(typed_core(fields, drift, None, diffusion), record=single.record)
    needed = set(map(str, parameters_of([core.drift, core.diffusion, *symbols], fields)))
    params = {name: value for name, value in given.items() if name in needed or name not in spare}

    def spelled(point: Any, argument: str) -> Any:
        if not isinstance(point, Mapping) or set(point) <= set(fields):
            return point
        values = level.read(site_by_site(equations, given, [point])[1][0], argument) or {}
        return {named[part]: value for part, value in values.items()}

    return RealSystem(motion_of(sde_of(core), params, symbols), spelled)


def system_of(subject: Subject, params: Params | None, points: list[Any]) -> RealSystem:
    """With the given parameters put in, also those that only the points hold."""
    given, symbols = by_name(params), [x for point in points for x in symbols_in(point)]
    if equations := field_equations(subject):
        return _of_fields(equations, given, symbols)
    _check_covered(sde := _sde(subject), given)
    keys = (key for point in points if isinstance(point, Mapping) for key in point)
    as_modes = any(isinstance(key, Operator) for key in keys)
    return RealSystem(motion_of(sde, params, symbols, as_modes))
