"""Reads the arguments of `kt.fluctuations` for complex, lattice and continuum fields."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.symbols import t
from keldyshtwa.algebra.tables import read_sizes
from keldyshtwa.fieldtheory.bridges import field_key
from keldyshtwa.functionals.coarser import check_ring, written_out
from keldyshtwa.functionals.jets import (
    ordered,
)
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.translation import is_same_everywhere
from keldyshtwa.numerics.inputs.parameters import by_name
from keldyshtwa.operators.arguments import Params
from keldyshtwa.phasespace.space import NO_FIELDS
from keldyshtwa.printing.formulas import text
from keldyshtwa.stochastic.record import Dropped, blank

from .fieldfluctuations import FieldFluctuations
from .motion import Parameters, names_of, parameters_of
from .propagators import Fluctuations
from .waves import Level, Waves


def is_uniform(equations: Langevin) -> bool:
    """Whether the equations are the same at every place."""
    one_lattice = len({each.sites for each in equations.fields}) == 1
    placed = sp.Tuple(*equations.expressions).has(*equations.coordinates)
    drift = sp.Tuple(*equations.drift)
    return one_lattice and not placed and is_same_everywhere(drift) and equations.has_uniform_noise


def with_cutoff_named(equations: Langevin) -> Langevin:
    """With a parameter for δ(0), and for each of its derivatives."""
    deltas = sp.Tuple(*equations.expressions).atoms(sp.DiracDelta)
    names = {
        each: sp.Symbol("_".join(["delta", *map(str, each.args)]), real=True)
        for each in ordered(deltas)
        if each.args[0] == 0
    }
    notes = (f"{text(each)} is the parameter {name.name!r}." for each, name in names.items())
    found = equations.mapped(lambda expr: expr.xreplace(names))
    return replace(found, record=found.record.noting(*notes))


def site_by_site(
    equations: Langevin, given: Mapping[str, Any], points: list[Any]
) -> tuple[Langevin, list[Any], set[str]]:
    """For a lattice that is not uniform: its single fields, the points in those, and the names of
    the sizes."""
    sites = frozenset(site for each in equations.fields for site in each.sites)
    names = {str(symbol) for site in sites for symbol in site.size.free_symbols}
    if equations.coordinates or names - set(given):
        raise ValueError(
            "subject: it is not the same at every place, so its fluctuations are no waves. Put it "
            "on a lattice of a few sites, and give their number in params."
        )
    found = written_out(equations, read_sizes(sites, {name: given[name] for name in names}, {}))

    def spread(point: Any) -> Any:
        if not isinstance(point, Mapping):
            return point
        values = {}
        for key, value in point.items():
            (stem, order), lattices = field_key(key), {x.stem for x in equations.fields if x.sites}
            own = [x for x in found.fields if x.stem.startswith(f"{stem}_") and x.order == order]
            own = [x for x in own if x.stem[len(stem) :].replace("_", "").isdigit()]
            if stem not in lattices or np.size(value) not in (1, len(own)):
                values[key] = value
                continue
            each = np.broadcast_to(np.array(value, object).ravel(), len(own))
            values |= {x.jet.shown: entry for x, entry in zip(own, each, strict=True)}
        return values

    return found, list(map(spread, points)), names


def field_fluctuations(
    equations: Langevin,
    point: Any,
    params: Params | None,
    guess: Any,
    expand: Callable[..., Fluctuations],
    beyond: tuple[Dropped, ...],
) -> Fluctuations:
    """`expand` finds and checks the point of finitely many real fields. `beyond` is what
    the action has and its equations lack."""
    given, spare = by_name(params), set[str]()
    if sp.Tuple(*equations.expressions).has(t):
        raise ValueError(
            "subject: it depends on time, so it has no stationary point. Write it in a "
            "rotating frame."
        )
    equations = with_cutoff_named(equations)
    for site in (site for each in equations.fields for site in each.sites):
        sizes = {x: given[str(x)] for x in site.size.free_symbols if str(x) in given}
        check_ring(equations.least, site.size.subs(sizes))
    if not is_uniform(equations):
        equations, (point, guess), spare = site_by_site(equations, given, [point, guess])
    level = Level(equations)
    read = level.read(point, "point"), level.read(guess, "guess")
    values = [value for each in read if each for value in each.values()]
    own = names_of(parameters_of([*level.sde.drift, *values], level.sde.fields), given)
    found = expand(
        level.sde, read[0], params={k: given[k] for k in own & set(given)}, guess=read[1]
    )
    held = [
        *equations.expressions,
        *(x.jet for x in equations.fields),
        *equations.record.conditions,
        equations.rest,
    ]
    names = (
        names_of(parameters_of([*held, *(v for _, v in equations.responses)], ()), given)
        | own
        | spare
    )
    waves = Waves(equations, level.joined(found.point), frozenset(names | equations.names))
    record = equations.record
    if not waves.is_linear:
        record = record.dropping(
            "the action is cut at second order about the point", NO_FIELDS, None
        )
    parameters = Parameters(given, names | set(map(str, waves.momentum)), record)
    parameters.known([x for x in parameters_of(held, ()) if x.is_Symbol], ())
    if sp.Tuple(*waves.jacobian, *waves.diffusion).has(sp.nan, sp.zoo, sp.Derivative, sp.Subs):
        raise ValueError("point: the action has no Taylor series about it.")
    return blank(FieldFluctuations, waves=waves, level=found, parameters=parameters, beyond=beyond)
