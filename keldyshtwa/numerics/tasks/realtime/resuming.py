"""A run that starts from the final state of another: whether it fits, and its sites."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.inputs.initial import State
from keldyshtwa.numerics.inputs.request import Sites
from keldyshtwa.numerics.inputs.values import Values, parameters_in
from keldyshtwa.numerics.results.final import LATTICE, Ensemble, FinalState, at_point
from keldyshtwa.numerics.results.identity import NEWEST
from keldyshtwa.numerics.stepping.sampling import Points
from keldyshtwa.phasespace.representations import WIGNER
from keldyshtwa.sites.kind import kind_of
from keldyshtwa.stochastic.sde import SDE

OWN_FIELDS = "fields of your own"


def form_of(sde: SDE) -> str:
    """What the fields of a trajectory mean, in words."""
    core = sde.core
    if not core.space.has_operators:
        return OWN_FIELDS
    if core.matrices:
        size, listed = core.matrices.grouping.size, core.matrices.grouping.listed
        return f"matrices with clusters={listed or size}"
    ordering = core.record.representation
    rules = "rules='matched'" if core.matching else "unmatched noise"
    return rules if ordering == WIGNER else f"representation={ordering!r}"


def has_operators(state: FinalState) -> bool:
    return state.core.points[0].system["form"] not in (OWN_FIELDS, LATTICE)


def another_system(cause: str, advice: str) -> ValueError:
    return ValueError(f"state: this is the final state of another system: {cause}. {advice}")


def ensemble_for(state: FinalState, form: str, values: Values) -> Ensemble:
    ensemble = at_point(state, values.given)
    if (theirs := ensemble.system["form"]) != form:
        raise another_system(
            f"it was run with {theirs}, and this one has {form}",
            "Derive both with the same options of kt.derive.",
        )
    for name, length in ensemble.system["lengths"].items():
        if values.given[name] != length:
            raise another_system(f"it has {name} = {length:g}", "A spin keeps its length.")
    return ensemble


def inherited(state: Any) -> set[str]:
    """The parameters that belong to a final state, whether or not the new model uses them."""
    if not isinstance(state, FinalState):
        return set()
    return {*state.sweep, *state.core.points[0].system["lengths"]}


def resumed_sites(
    ensemble: Ensemble, sde: SDE, polynomials: Iterable[Polynomial], values: Values
) -> Sites:
    """Those of the final state, of which the new model may leave some alone."""
    space, system = sde.core.space, ensemble.system
    if [*map(str, space.own_fields)] != system["own"]:
        raise another_system(f"its fields are {system['own']}", "List the same, in that order.")
    needed, ranges = Sites.of(space, polynomials, None, values), dict(space.ranges)
    for family, count in needed.counts.items():
        held, kind = system["sites"].get(family, 0), kind_of(family)
        lacking = np.intersect1d(
            np.arange(count)[needed.used[family]], system["blank"].get(family, [])
        )
        if count > held or len(lacking):
            raise another_system(
                f"it says nothing of {kind.describe(lacking[0] if len(lacking) else held)}",
                "Let the first run measure that site, so that it is carried along.",
            )
        if count < held and family in ranges:
            raise another_system(
                f"it has {held} sites where the model has {count}", "Check the number of sites."
            )
    used = {f: needed.used.get(f, np.arange(0)) for f in system["sites"]}
    return Sites(dict(system["sites"]), used)


def points_of(ensemble: Ensemble) -> dict[str, Points]:
    return {family: Points(own) for family, own in ensemble.fields.items()}


def _blank(state: Any, sites: Sites, values: Values) -> dict[str, np.ndarray]:
    """The sites that took no part and were given no state."""
    if isinstance(state, FinalState):
        return dict(at_point(state, values.given).system["blank"])
    return state.core.blank(sites.counts) if isinstance(state, State) else {}


def system_of(sde: SDE, state: Any, sites: Sites, values: Values) -> dict[str, Any]:
    """For `Ensemble.system`."""
    levels = filter(None, (kind_of(family).levels for family in sites.counts))
    names = {values.name(leaf) for each in levels for leaf in parameters_in(each)}
    return {
        "form": form_of(sde),
        "own": [*map(str, sde.core.space.own_fields)],
        "sites": dict(sites.counts),
        "blank": _blank(state, sites, values),
        "lengths": {name: float(values.given[name]) for name in sorted(names)},
    }


def ancestry(state: FinalState) -> Mapping[str, str]:
    """What a final state is a sample of, without its seeds."""
    return state.core.identity.value[NEWEST]
