"""Complex fields as bosonic modes, and the generator of modes in complex fields.

A field ψ is the Weyl symbol α of the mode of its name, and ∂/∂ψ = ½(∂/∂Re α − i ∂/∂Im α).
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import reduce
from itertools import permutations
from operator import mul

import sympy as sp

from keldyshtwa.algebra.coefficients import sympy_number
from keldyshtwa.algebra.monomials import Label, Site, Variable
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.functionals.jets import Jet, Letter, dual, jets_in, letters_in, with_jets
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.sitesums import Over, fresh, multiplied_out, put, sum_over
from keldyshtwa.functionals.variation import total_over
from keldyshtwa.operators.letters import family_of_mode
from keldyshtwa.phasespace.space import Space
from keldyshtwa.sites.kind import derivative, field_symbol, kind_of
from keldyshtwa.stochastic.core import SDECore

Modes = Mapping[Letter, tuple[str, int | None]]
"""The family of each field, and its site unless it is on a lattice."""


class NotModes(ValueError):
    """Some equations are not those of bosonic modes."""


def modes_of_fields(equations: Langevin, known: Collection[str] = ()) -> Modes:
    """A field a_1 is site 1 of the mode a, unless a mode of its whole name is among the `known`
    families. A single field answers to any one of those."""
    for each in equations.fields:
        if each.is_real or each.coordinates or len(each.sites) > 1 or equations.grid:
            raise NotModes(
                f"{each.typed} is no bosonic mode, so it has no operators and no quantum states. "
                "Modes are complex fields with at most one index. Give initial values as a dict, "
                "and observables as SymPy expressions in the fields."
            )
    found = {}
    for each in equations.fields:
        family, site = family_of_mode(each.stem), None if each.sites else 0
        numbered = re.fullmatch(r"(.+)_(\d+)", each.stem)
        if numbered and not each.sites and family not in known:
            family, site = family_of_mode(numbered[1]), int(numbered[2])
        found[each] = family, site
    own = {family for family, _ in found.values()}
    if len(own) == len(known) == 1 and all(kind_of(each).has_amplitude for each in known):
        return {each: (next(iter(known)), site) for each, (_, site) in found.items()}
    if strangers := sorted(set(known) - own):
        raise NotModes(
            f"{kind_of(strangers[0]).describe(0)} is not among these fields, whose modes are "
            f"{sorted(kind_of(each).name for each in own)}. Give kt.boson the name of a field."
        )
    return found


class _ToModes:
    def __init__(self, modes: Modes) -> None:
        self.fields = {x: site for field, site in modes.items() for x in (field, field.bar)}
        self.duals = {dual(x): x for x in self.fields}

    def _on_site(self, jet: Jet, label: Label) -> Polynomial:
        field = self.duals.get(jet.letter, jet.letter)
        family, sign = self.fields[field][0], -1 if field.barred else 1
        if jet.letter in self.duals:
            by_re, by_im = (derivative(family, k, label) for k in range(2))
            return (by_re * sp.I + by_im * sign) / 2
        real, imaginary = (
            kind_of(family).variable(n, 1, label) for n in kind_of(family).generators
        )
        return real + imaginary * sign * sp.I

    def _jet(self, jet: Jet) -> Polynomial:
        field = self.duals.get(jet.letter, jet.letter)
        place = jet.place[0] if jet.place else sp.Integer(self.fields[field][1])
        if isinstance(place, Index) or place.is_Integer:
            return self._on_site(jet, place if isinstance(place, Index) else int(place))
        target = fresh(field.sites[0].size)
        return (self._on_site(jet, target) * sp.KroneckerDelta(target, place)).summed([target])

    def _in_coefficient(self, jet: Jet) -> sp.Expr:
        if jet.letter in self.duals or not all(isinstance(each, Index) for each in jet.place):
            raise NotModes(
                "As modes, fields can enter through other functions than polynomials on one site "
                "only. Give initial values as a dict, and observables as SymPy expressions."
            )
        family, site = self.fields[jet.letter]
        real, imaginary = (
            field_symbol(family, k, jet.place[0] if jet.place else site or 0) for k in range(2)
        )
        return real + (-1 if jet.letter.barred else 1) * sp.I * imaginary

    def __call__(self, expr: sp.Expr) -> Polynomial:
        if isinstance(expr, Jet):
            return self._jet(expr)
        if isinstance(expr, Over):
            summand, each = expr.opened()
            return self(summand).summed([each])
        if not jets_in(expr) and not expr.has(Over):
            return Polynomial.constant(expr)
        if expr.is_Add:
            return Polynomial.sum(map(self, expr.args))
        if expr.is_Mul:
            return reduce(mul, map(self, expr.args))
        if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
            return self(expr.base) ** int(expr.exp)
        if expr.has(Over):
            raise NotModes("As modes, sums over sites can enter through polynomials only.")
        inside = with_jets(expr, self._in_coefficient)
        return Polynomial.constant(inside.func(*map(sp.expand, inside.args)))


def in_modes(expr: sp.Expr, modes: Modes) -> Polynomial:
    """A function of the fields, or a step weight in their duals."""
    return _ToModes(modes)(expr)


def on_modes(equations: Langevin, modes: Modes) -> SDECore:
    numbered = frozenset((family, site) for family, site in modes.values() if site is not None)
    ranges = frozenset((modes[x][0], x.sites[0].size) for x in equations.fields if x.sites)
    generator = in_modes(equations.weight, modes)
    # Arrays that leave a defect in the action make this drift complex, which is then refused.
    for response, *terms in equations.defects:
        if not letters_in(sp.Tuple(*terms)) - set(equations.variables):
            field = next(x for x in equations.fields if x.sites == response.letter.sites)
            generator += in_modes(total_over(dual(field).jet * sp.Add(*terms), field), modes)
    lengths = {size - equations.least for _, size in ranges if equations.least > 1}
    record = replace(equations.record, conditions=equations.record.conditions | lengths)
    return SDECore(Space(numbered, ranges), generator, (), record)


def in_fields(polynomial: Polynomial, letters: Mapping[Site, tuple[Letter, Letter]]) -> sp.Expr:
    """A polynomial in the variables of modes, in two letters for α and ᾱ of each site. The label
    of an indexed family is None."""

    def value(variable: Variable) -> sp.Expr:
        family, label, name = variable
        place = () if (family, label) in letters else (sp.sympify(label),)
        pair = letters.get((family, label)) or letters[family, None]  # type: ignore[index]
        plain, barred = (Jet(dual(x) if name[0] == DERIVATIVE else x, *place) for x in pair)
        if name[0] == DERIVATIVE:
            return plain - barred if name[1:] == "1" else -sp.I * (plain + barred)
        real = name == kind_of(family).generators[0]
        return (plain + barred) / 2 if real else (plain - barred) / (2 * sp.I)

    bodies: dict[tuple[Index, ...], list[sp.Expr]] = {}
    for number, term in polynomial:
        factors = (value(variable) ** power for variable, power in term.monomial)
        body = sp.Mul(sympy_number(number), term.atom, *factors)
        bodies.setdefault(term.bound, []).append(multiplied_out(body))
    total = sp.S.Zero
    for bound, parts in bodies.items():
        names = [fresh(each.size) for each in bound]
        # Terms that cancel may have their indices in another order.
        sizes = [each.size for each in names]
        orders = [p for p in permutations(names) if [each.size for each in p] == sizes]
        summands = (put(sp.Add(*parts), zip(bound, order, strict=True)) for order in orders)
        total += sum_over(sp.Add(*summands) / len(orders), *names)
    return total
