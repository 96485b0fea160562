"""The initial values of lattice and complex fields."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy as sp

from keldyshtwa.fieldtheory.bridges import as_expression, field_key
from keldyshtwa.functionals.jets import Letter, jets_in
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.sitesums import free_indices, put
from keldyshtwa.numerics.fields.fieldsystem import Fields
from keldyshtwa.numerics.fields.planner import name_of_array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.inputs.values import Values, is_traced
from keldyshtwa.numerics.results.final import LATTICE, FinalState, at_point
from keldyshtwa.numerics.stepping.sampling import Points
from keldyshtwa.numerics.tasks.realtime.resuming import OWN_FIELDS, another_system, ensemble_for

Starts = dict[str, np.ndarray]
"""For each field, of shape (1 + normals, sites): its mean, and the weights of some normals."""


@dataclass(frozen=True)
class FieldSampler:
    """Fields whose `streams` have one name share their normals."""

    streams: tuple[tuple[str, str], ...]

    def __call__(self, starts: Starts | Points, random: Randomness) -> Fields:
        if isinstance(starts, Points):
            return starts.taken(random)
        found = {}
        for name, stream in self.streams:
            mean, *weights = starts[name][..., None]
            parts = (
                w * random.normal(f"initial {stream} {k}", 0, len(mean))
                for k, w in enumerate(weights)
            )
            found[name] = sum(parts, mean * jnp.ones(random.trajectories.shape))
        return found


def read_start(state: Any, equations: Langevin) -> dict[Letter, Any]:
    """For each field a number, an array, or a formula in its indices."""
    shown = [each.jet.shown for each in equations.fields]
    if not isinstance(state, Mapping):
        raise TypeError(f"state: expected a dict with the initial values of {shown}.")
    aliases = {(x.stem + "dot", 0): (x.stem, 1) for x in equations.fields if x.order}
    given = {
        aliases.get(field_key(key), field_key(key)): (key, value) for key, value in state.items()
    }
    if set(given) != {(x.stem, x.order) for x in equations.fields} or len(given) < len(state):
        raise ValueError(
            f"state: expected the initial values of {shown}, got those of {list(state)}."
        )
    found = {}
    for field in equations.fields:
        key, value = given[field.stem, field.order]
        if is_traced(value):
            raise not_traceable()
        if isinstance(value, sp.Expr) or hasattr(value, "_sympy_"):
            value = equations.read(as_expression(value), "state")
            own = next(iter(getattr(key, "atoms", lambda _: ())(sp.Indexed)), field.typed)
            value = (
                put(value, zip(own.indices, field.sites, strict=True)) if own.is_Indexed else value
            )
            if jets_in(value) or free_indices(value) - set(field.sites):
                raise ValueError(
                    f"state: the value of {key} may hold parameters and its own indices or "
                    "coordinates, and no field or other index."
                )
        found[field] = value
    return found


def field_shapes(equations: Langevin, values: Values) -> dict[str, tuple[int, ...]]:
    """With a mark on the name of a complex field."""
    return {
        name_of_array(x) + " (complex)" * (not x.is_real): tuple(map(values.size, x.sites))
        for x in equations.fields
    }


def resumed_start(state: FinalState, equations: Langevin, values: Values) -> Points:
    """Finitely many real fields may come from the other integrator, which numbers them."""
    ensemble = at_point(state, values.given)
    if ensemble.system["form"] == OWN_FIELDS:
        own = {name: [k] for k, name in enumerate(ensemble.system["own"])}
        found = read_start(own, equations).items()
        [numbered] = ensemble.fields.values()
        fields = {name_of_array(x): numbered[str(k)] for x, [k] in found}
        shapes = dict.fromkeys(fields, ())
    else:
        ensemble = ensemble_for(state, LATTICE, values)
        fields, shapes = ensemble.fields[LATTICE], ensemble.system["shapes"]
    if shapes != (wanted := field_shapes(equations, values)):
        raise another_system(
            f"its fields have the shapes {shapes}, and these {wanted}", "They must be the same."
        )
    return Points(fields)


def not_traceable() -> ValueError:
    return ValueError(
        "params, state, seed: lattice and complex fields do not run under a JAX transformation. "
        "Pass plain numbers, and use sweep for several; or write a small lattice of real fields "
        "out with .expand(N=...)."
    )


def starts_of(given: Mapping[Letter, Any], values: Values) -> Starts:
    found = {}
    for field, value in given.items():
        shape = tuple(map(values.size, field.sites))
        if isinstance(value, sp.Expr):
            places = dict(zip(field.sites, np.ix_(*map(np.arange, shape)), strict=True))
            value = np.broadcast_to(values.at(value, places), shape)
        try:
            array = np.array(value, complex)
        except (TypeError, ValueError):
            array = np.array(np.nan)
        if (
            array.shape not in ((), shape)
            or not np.isfinite(array).all()
            or field.is_real
            and array.imag.any()
        ):
            kind = "real" if field.is_real else "complex"
            many = f", or an array of them of shape {shape}" * bool(shape)
            raise ValueError(
                f"state: {field.jet.shown} needs a finite {kind} number{many}; got "
                f"{str(value)[:100]}."
            )
        array = array.real if field.is_real else array
        found[name_of_array(field)] = np.broadcast_to(array, shape).reshape(1, prod(shape))
    return found
