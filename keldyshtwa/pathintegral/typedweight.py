"""Reads a step weight that a user types as a polynomial in fields and responses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import reduce
from operator import mul
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from keldyshtwa.algebra.calculus import has_site_sum, sums_over_sites
from keldyshtwa.algebra.coefficients import as_read, as_scalar, is_complex, leaves
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index, index, t
from keldyshtwa.operators.model import conditions_of
from keldyshtwa.operators.summation import plain
from keldyshtwa.phasespace.space import Dot, Space
from keldyshtwa.sites.kind import derivative, field_symbol, identify
from keldyshtwa.sites.own import TypedResponses
from keldyshtwa.sites.parsing import NotPolynomial, has_fields, parse
from keldyshtwa.stochastic.reading import check_local_in_time
from keldyshtwa.stochastic.record import Record

from .core import ActionCore

_AS_ACTION = "Type it as kt.Action(x̃*kt.dot(x) - sp.I*ell, fields=[x], responses=[x̃])."
Listed = tuple[sp.Expr, ...]


def _listed(values: Any, argument: str) -> Listed:
    several = isinstance(values, Iterable) and not isinstance(values, sp.IndexedBase | sp.Indexed)
    listed = tuple(values) if several else (values,)
    kinds = sp.Symbol | sp.Indexed | sp.IndexedBase | AppliedUndef
    if not all(isinstance(each, kinds) and each != t for each in listed):
        raise TypeError(
            f"{argument}: expected a list of SymPy symbols, as kt.{argument}(); got {values!r}."
        )
    return listed


def _response_of(field: sp.Expr) -> sp.Expr | None:
    """If it is one of the package's fields."""
    found = identify(field)
    if not found or found[2] != "field" or not isinstance(found[1], int):
        return None
    return field_symbol(found[0], found[1], found[3], "response")


def _check_pair(field: sp.Expr, response: sp.Expr) -> None:
    ours = _response_of(field)
    if identify(field) and ours is None:
        raise ValueError(f"fields: {field} is no coordinate of a site. Take them from kt.fields.")
    if identify(response) and response != ours:
        raise ValueError(
            f"responses: {response} is not the response of {field}. List them in the order of "
            "the fields, from kt.responses or as symbols of your own."
        )
    if ours is None and not (field.is_Symbol and not field.is_Indexed and not is_complex(field)):
        raise ValueError(
            f"fields: a step weight takes real symbols, and {field} is complex, or a field on a "
            f"lattice or in the continuum. {_AS_ACTION}"
        )
    if field.is_Indexed:
        if not (response.is_Indexed and response.indices == field.indices):
            raise ValueError(
                f"responses: that of {field} needs the same index, as p[{field.indices[0]}] with "
                f"p = sp.IndexedBase('p'); got {response}."
            )
        if not isinstance(field.indices[0], Index):
            raise ValueError(f"fields: list {field} with a plain index, which stands for any site.")
    elif not isinstance(response, sp.Symbol) or is_complex(response):
        raise ValueError(f"responses: that of {field} must be a real symbol; got {response}.")


def _in_our_responses(expr: sp.Expr, fields: Listed, responses: Listed) -> sp.Expr:
    names: dict[sp.Expr, sp.Expr] = {}
    for field, response in zip(fields, responses, strict=True):
        ours: Any = _response_of(field)
        names |= {response.base: ours.base} if field.is_Indexed else {response: ours}
    return expr.xreplace(names)


def _check_listed(expr: sp.Expr, fields: Listed) -> None:
    """Every field and response of the package that ℓ holds belongs to a listed field."""
    listed = [found for field in fields if (found := identify(field))]
    for leaf in sorted(leaves(expr), key=str):
        if not (found := identify(leaf)):
            continue
        family, slot, role, label = found
        if role not in ("field", "response"):
            raise ValueError(
                f"expr: {leaf} belongs to an action. A step weight is written in kt.fields and "
                "kt.responses."
            )
        if not any(
            family == other
            and (slot == number or isinstance(slot, str))
            and (label == site or isinstance(site, Index))
            for other, number, _, site in listed
        ):
            raise ValueError(f"fields: ℓ holds {leaf}, whose field is not listed. Add it.")


def _with_plain_labels(expr: sp.Expr) -> sp.Expr:
    """A field at a neighbour, such as (i + 1) % N, as a sum over all sites that picks it out."""

    def picked(body: sp.Expr) -> sp.Expr:
        at = {leaf: leaf.indices[0] for leaf in body.atoms(sp.Indexed) if identify(leaf)}
        for label in sorted(set(at.values()), key=str):
            if isinstance(label, Index | sp.Integer):
                continue
            if not isinstance(label, sp.Mod):
                raise ValueError(
                    f"expr: a field stands at {label}. A site is a number, an index, or a "
                    "neighbour on a ring such as (i + 1) % N."
                )
            site = index(f"_at {label}", label.args[1])
            body = body.xreplace({leaf: leaf.base[site] for leaf in at if at[leaf] == label})
            body = sp.Sum(body * sp.KroneckerDelta(site, label), (site, 0, site.size - 1))
        return body

    return picked(expr.replace(sums_over_sites, lambda s: sp.Sum(picked(s.function), *s.limits)))


def _on_phase_space(expr: sp.Expr, fields: Listed, responses: Listed) -> ActionCore:
    expr = as_read(_in_our_responses(expr, fields, responses))
    _check_listed(expr, fields)
    for node in expr.atoms(sp.conjugate):
        # The normal form would conjugate ∂ as if it were real, and not x̃ = i∂.
        if any(found[2] == "response" for found in map(identify, leaves(node)) if found):
            raise NotPolynomial(f"{node} is not a polynomial in the responses.")
    weight = parse(_with_plain_labels(expr))
    sites = [derivative(found[0], 0, found[3]) for found in map(identify, fields) if found]
    space = Space.of([weight, *sites])
    return ActionCore(space, dissipative=weight, record=Record(conditions=conditions_of(weight)))


def _polynomial(expr: sp.Expr, responses: Mapping[sp.Expr, Polynomial]) -> Polynomial:
    """In the responses alone. The user's fields stay in the coefficients."""
    if expr in responses:
        return responses[expr]
    if not expr.has(*responses) and not has_site_sum(expr):
        return Polynomial.constant(expr)
    if expr.is_Add or expr.is_Mul:
        parts = [_polynomial(each, responses) for each in expr.args]
        return Polynomial.sum(parts) if expr.is_Add else reduce(mul, parts)
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return _polynomial(expr.base, responses) ** int(expr.exp)
    if sums_over_sites(expr):
        return _polynomial(expr.function, responses).summed(expr.variables)
    if isinstance(expr, sp.Piecewise) and not any(c.has(*responses) for _, c in expr.args):
        return Polynomial.sum(
            _polynomial(value, responses)
            * sp.Piecewise(*((int(k == n), case.cond) for k, case in enumerate(expr.args)))
            for n, (value, _) in enumerate(expr.args)
        )
    of = "responses" if expr.has(*responses) else "sums over sites"
    raise ValueError(f"expr: {str(expr)[:200]} is not a polynomial in the {of}. {_AS_ACTION}")


def _in_own_fields(expr: sp.Expr, fields: Listed, responses: Listed) -> ActionCore:
    expr = as_read(expr)
    stray = [x for x in leaves(expr) - {*fields, *responses} if has_fields(x)]
    if stray:
        raise ValueError(f"fields, responses: ℓ holds {min(stray, key=str)}, which is not listed.")
    space = Space(own_fields=fields, own_responses=TypedResponses(responses))
    variables = (Polynomial.variable(*slot.variable) * sp.I for slot in space.slots)
    weight = _polynomial(expr, dict(zip(responses, variables, strict=True)))
    conditions = frozenset(c for c in conditions_of(weight) if not c.has(*fields))
    return ActionCore(space, dissipative=weight, record=Record(conditions=conditions))


def read_weight(given: object, fields: object, responses: object) -> ActionCore:
    """With x̃ = i∂. All of ℓ counts as dissipative, so that its second order is kept."""
    given = plain(given)
    expr = given if isinstance(given, sp.Expr) else as_scalar(given)
    if expr is None or expr.is_Matrix or isinstance(expr, sp.IndexedBase):
        raise TypeError(
            f"expr: expected a SymPy expression in the fields and responses, got "
            f"{type(given).__name__}. For a model, use kt.step_weight; for an operator, kt.left."
        )
    own, dual = _listed(fields, "fields"), _listed(responses, "responses")
    names = {each.base if each.is_Indexed else each for each in (*own, *dual)}
    if len(own) != len(dual) or len(names) < 2 * len(own):
        raise ValueError(
            f"fields, responses: each field needs one response of its own; got {own} and {dual}."
        )
    for pair in zip(own, dual, strict=True):
        _check_pair(*pair)
    if expr.has(Dot):
        raise ValueError(f"expr: kt.dot has no place in a step weight. {_AS_ACTION}")
    indexed = [leaf for leaf in expr.atoms(sp.Indexed) if leaf.base in names]
    check_local_in_time(expr, (*own, *dual, *indexed), "expr")
    on_lattice = any(field.is_Indexed for field in own)
    if all(map(identify, own)):
        try:
            return _on_phase_space(expr, own, dual)
        except NotPolynomial as error:
            # On numbered sites the fields then count as the user's own, as they do in an SDE.
            if on_lattice:
                raise ValueError(
                    f"expr: {error} It must be one in the responses too. {_AS_ACTION}"
                ) from None
    if on_lattice:
        raise ValueError(f"fields: your own cannot stand beside indexed ones. {_AS_ACTION}")
    return _in_own_fields(expr, own, dual)


def read_factor(value: object, space: Space) -> sp.Expr | None:
    """A scalar that is added to a step weight, or multiplies it. None for anything else."""
    if (scalar := as_scalar(plain(value))) is None:
        return None
    if has_site_sum(scalar):
        raise ValueError(
            f"The coefficient {scalar} sums over sites. Take that sum outside, with kt.Sum."
        )
    for leaf in leaves(scalar):
        if leaf in space.own_responses or ((found := identify(leaf)) and found[2] != "field"):
            raise ValueError(
                f"The coefficient {scalar} holds the response {leaf}. Type the whole term as "
                "kt.StepWeight(expr, fields=..., responses=...)."
            )
    return scalar


def check_same_fields(first: ActionCore, second: ActionCore) -> None:
    """The package's sites join into one phase space. A user's own fields do not."""
    a, b = first.space, second.space
    if a.slots and b.slots and a.own_fields != b.own_fields:
        raise ValueError(
            f"Step weights in the fields {a.symbols()} and {b.symbols()} cannot be added. Type "
            "both with one list of all the fields, in the same order."
        )
    for space, other in ((a, second), (b, first)):
        for response in space.own_responses:
            if any(atom.has(response) for atom in other.total.atoms):
                raise ValueError(
                    f"{response} is a response of one step weight and a parameter of the other. "
                    "Type both with the same responses."
                )
