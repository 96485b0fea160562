"""An operator with values put in is worked out again from its recipe.

Its normal form would not do: there a sum over i ≠ j of J[i, j] holds J[i, i], and so cannot take
a formula that is singular on the diagonal.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import indices_in
from keldyshtwa.algebra.monomials import coincide
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.substitution import Substitution
from keldyshtwa.algebra.symbols import Index, index
from keldyshtwa.algebra.tables import expand
from keldyshtwa.sites.naming import read_spin, spin_letter

from .products import operator_product
from .recipe import Recipe


def letter_polynomial(family: str, weights: Mapping[str, Any], site: Any) -> Polynomial:
    """Σ weight · generator on one site. The name "" stands for the identity."""

    def at(label: int | Index) -> Polynomial:
        own = (Polynomial.variable(family, label, n) * w for n, w in weights.items() if n)
        return Polynomial.sum(own) + weights.get("", 0)

    if isinstance(site, numbers.Integral) and not isinstance(site, bool) and int(site) >= 0:
        return at(int(site))
    if isinstance(site, Index):
        return at(site)
    if isinstance(site, sp.Mod) and {each.size for each in indices_in(site)} == {site.args[1]}:
        target = index("_target", site.args[1])
        return (at(target) * sp.KroneckerDelta(target, site)).summed([target])
    raise ValueError(
        "site: expected a non-negative integer, an index from kt.indices, or a neighbour on a ring "
        f"such as (i + 1) % N; got {site!r}. For an open chain, sum over i and j with the matrix "
        "kt.couplings.chain(N). For the last site, use the factor sp.KroneckerDelta(i, N - 1)."
    )


def _rewritten(recipe: Recipe, change: Callable[[Recipe], Recipe]) -> Recipe:
    """`change` gets each step once, with its parts changed already."""
    done: dict[Recipe, Recipe] = {}
    for step in recipe.steps():
        done[step] = change(replace(step, parts=tuple(done[part] for part in step.parts)))
    return done[recipe]


def _letter_with(step: Recipe, values: Substitution) -> Recipe:
    """Another length makes a spin one of another family."""
    letter, site, *typed = step.detail
    site, meaning = values(site) if isinstance(site, sp.Expr) else site, step.meaning
    if typed and typed[0].spin is not None:
        typed = [typed[0]._replace(spin=read_spin(values(typed[0].spin)))]
        meaning = spin_letter(typed[0].name, typed[0].spin, letter)
    return replace(step, detail=(letter, site, *typed), meaning=meaning)


def _with_values(recipe: Recipe, values: Substitution) -> Recipe:
    def change(step: Recipe) -> Recipe:
        detail = step.detail
        if step.kind == "scalar":
            detail = values.coefficient(detail)
        elif step.kind == "letter":
            return _letter_with(step, values)
        elif step.kind == "Sum":
            detail = tuple(map(values, detail[0])), detail[1]
        elif step.kind == "written":
            detail = {}, {values(each): site for each, site in detail[1].items()}
        return replace(step, detail=detail)

    return _rewritten(recipe, change)


def _with_sizes_put_in(recipe: Recipe) -> Recipe:
    """A size that `expand` has fixed is no parameter any more, and must take no other value."""

    def change(step: Recipe) -> Recipe:
        fixed = step.kind == "written" and step.detail[0]
        return _with_values(step, Substitution(fixed)) if fixed else step

    return _rewritten(recipe, change)


def typed_in(recipe: Recipe) -> Iterator[sp.Expr]:
    """The scalars, sites and indices of an operator."""
    for step in _with_sizes_put_in(recipe).steps():
        if step.kind == "scalar":
            yield step.detail
        elif step.kind == "letter":
            yield sp.sympify(step.detail[1])
            yield from (each.spin for each in step.detail[2:] if each.spin is not None)
        elif step.kind == "Sum":
            yield from step.detail[0]


def _worked_out(recipe: Recipe) -> Polynomial:
    done: dict[Recipe, Polynomial] = {}

    def value(step: Recipe) -> Polynomial:
        # A chain of additions is carried out at once, in linear time.
        if step not in done:
            found, waiting = [], [step]
            while waiting:
                if (part := waiting.pop()) in done:
                    found.append(done[part])
                else:
                    waiting += part.parts[::-1]
            done[step] = Polynomial.sum(found)
        return done[step]

    for step in recipe.steps():
        if step.kind != "sum":
            done[step] = _one_step(step, [value(part) for part in step.parts])
    return value(recipe)


def _one_step(step: Recipe, parts: list[Polynomial]) -> Polynomial:
    match step.kind:
        case "scalar":
            return Polynomial.constant(step.detail)
        case "letter":
            family, weights = step.meaning
            return letter_polynomial(family, weights, step.detail[1])
        case "product":
            return operator_product(*parts)
        case "dag":
            return parts[0].conjugate()
        case "Sum":
            return parts[0].summed(step.detail[0], distinct=step.detail[1])
        case "list":
            return Polynomial.sum(part * coincide(k, step.detail) for k, part in enumerate(parts))
    assert step.kind == "written"
    return expand(parts[0].relabel(step.detail[1]))


def retyped(
    polynomial: Polynomial, recipe: Recipe, values: Substitution
) -> tuple[Polynomial, Recipe]:
    """The normal form and the recipe of an operator, had it been typed with these values."""
    new = _with_values(_with_sizes_put_in(recipe), values)
    if any(step.kind in ("unknown", "letter") and not step.meaning for step in new.steps()):
        return values.polynomial(polynomial), new
    return _worked_out(new), new


def rate_with_values(rate: Any, values: Substitution) -> Any:
    """A rate as it was typed: an expression, numbers in any storage, or a list of expressions."""
    if isinstance(rate, sp.Expr) and not rate.is_Matrix:
        return values.coefficient(rate)
    if not isinstance(rate, list | tuple | np.ndarray | sp.MatrixBase):
        return rate
    array = np.array(rate.tolist() if isinstance(rate, sp.MatrixBase) else rate)
    if array.dtype != object:
        return array
    for where, entry in np.ndenumerate(array):
        if isinstance(entry, sp.Expr):
            new = values.coefficient(entry)
            if len(set(where)) == 1:
                values.nonnegative(entry)
            array[where] = int(new) if new.is_Integer else float(new) if new.is_Float else new
    return array.tolist()
