"""The positive-P equations: those of the P function, with β in place of ᾱ as a variable of its own.

The noise then need not be real, so any diffusion D has a factor. Each term of D gets a noise of its
own: √D ξ on one variable, or √D ξ and √D ξ̄ on two. Dephasing keeps its single real noise.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from keldyshtwa.algebra.monomials import Site
from keldyshtwa.algebra.polynomial import Polynomial, order
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.functionals.channels import squares_in
from keldyshtwa.functionals.jets import ComplexRoot, Jet, Letter, dual, letter
from keldyshtwa.functionals.langevin import Langevin, NoiseField, noise_letter
from keldyshtwa.functionals.sitesums import in_user_symbols, multiplied_out, sum_over
from keldyshtwa.functionals.taylor import expanded
from keldyshtwa.functionals.variation import vary
from keldyshtwa.operators.operator import as_operator
from keldyshtwa.phasespace.onesided import two_sided
from keldyshtwa.phasespace.representations import DOUBLED, ordered_symbol, reordered
from keldyshtwa.phasespace.space import Space
from keldyshtwa.printing.document import Block
from keldyshtwa.sites.kind import field_symbol, identify
from keldyshtwa.stochastic.core import SDECore
from keldyshtwa.stochastic.forms import Form
from keldyshtwa.stochastic.sde import SDE

from .amplitudes import in_fields
from .kernels import diffusion_matrix, noise_columns
from .pages import equation_blocks


def is_doubled(equations: Langevin) -> bool:
    return equations.record.representation == DOUBLED


def _site(field: Letter) -> Site:
    family, _, _, label = identify(field.typed) or ("", 0, "", 0)
    return family, label


def pairs_of(fields: Sequence[Letter]) -> dict[Any, tuple[Letter, Letter]]:
    """(α, β) by family and site, which is None under an index."""
    pairs = zip(fields[::2], fields[1::2], strict=True)
    return {(_site(a)[0], None if a.sites else _site(a)[1]): (a, b) for a, b in pairs}


def space_of(equations: Langevin) -> Space:
    sites = set(map(_site, equations.fields))
    ranges = frozenset((family, k.size) for family, k in sites if isinstance(k, Index))
    return Space(frozenset(each for each in sites if isinstance(each[1], int)), ranges)


def _root(square: sp.Expr) -> sp.Expr:
    """With the squares of fields taken out, so that it is smooth in them."""
    inside, outside = sp.S.One, sp.S.One
    for factor in sp.Mul.make_args(sp.factor_terms(multiplied_out(square))):
        base, power = factor.as_base_exp()
        pairs = power // 2 if isinstance(base, Jet) else 0
        inside, outside = inside * factor / base ** (2 * pairs), outside * base**pairs
    return outside * (
        sp.sqrt(inside) if inside.is_nonnegative or inside.is_number else ComplexRoot(inside)
    )


def _noises(
    core: SDECore, fields: Sequence[Letter]
) -> Iterator[tuple[tuple[Index, ...], list[sp.Expr]]]:
    """The sites of each noise, and the forms that it multiplies: one if it is real, else two."""
    pairs, rest = pairs_of(fields), core.generator.of_order(2)
    for source in (each for each in core.sources if each.channel.dephases_modes):
        if source.channel.matrix is None:
            rest = rest - source.covariance
            yield (
                source.channel.indices,
                [_root(source.channel.rate) * sp.I * in_fields(source.flow, pairs)],
            )
    duals = [*map(dual, fields)]
    second = expanded(-sp.I * in_fields(rest, pairs), duals).second
    for sites, first, other, weight in squares_in(second, duals):
        yield (
            sites,
            [_root(weight) * first]
            if first == other
            else [_root(weight / 2) * y for y in (first, other)],
        )


def doubled(core: SDECore) -> Langevin:
    symbols = (field_symbol(f, slot, k) for f, k in core.space.sites for slot in ("alpha", "beta"))
    fields = tuple(letter(each, False) for each in symbols)
    flow = multiplied_out(sp.I * in_fields(core.generator.of_order(1), pairs_of(fields)))
    noises, coupling = [], sp.S.Zero
    for number, (sites, forms) in enumerate(_noises(core, fields), start=1):
        noise = noise_letter(f"xi_{number}", len(forms) == 1, sites)
        letters = tuple(dict.fromkeys([noise, noise.bar]))
        noises.append(NoiseField(letters, sp.eye(len(letters))[::-1, :].as_immutable()))
        coupling += sum_over(
            sp.Add(*(x.jet * y for x, y in zip(letters, forms, strict=True))), *sites
        )
    drift, kicks = (tuple(vary(part, dual(x)) for x in fields) for part in (flow, coupling))
    return Langevin(fields, drift, kicks, tuple(noises), core.record)


def doubled_symbol(polynomial: Polynomial, equations: Langevin, ordered: bool = True) -> sp.Expr:
    """A Weyl symbol as the normal-ordered one in α and β; or if not `ordered`, as it stands."""
    pairs = pairs_of(equations.fields)
    for family, label in polynomial.sites:
        size = pairs[family, None][0].sites[0].size if (family, None) in pairs else None
        if (family, label) not in pairs and (size is None or getattr(label, "size", size) != size):
            raise ValueError(
                f"observables: site {label} of {family} is not among the modes of this model."
            )
    return in_fields(ordered_symbol(polynomial, DOUBLED) if ordered else polynomial, pairs)


def doubled_factors(
    name: str, factors: Sequence[Any], equations: Langevin
) -> tuple[sp.Expr, sp.Expr, str]:
    """The later and the earlier factor of ⟨A(t) B(t+τ) C(t)⟩, and whether it is real or complex."""
    right, measured, left = (
        as_operator(x, f"correlations: {name}").core.polynomial for x in factors
    )
    inserted = reordered(two_sided(left, right, "phi"), DOUBLED)
    if any(map(order, inserted.terms)):
        raise ValueError(
            f"correlations: positive-P gives averages in normal order, and {name} is none. In "
            "<A(t) B(t+tau) C(t)>, A may only create and C only annihilate."
        )
    real = (
        not (measured - measured.conjugate()).simplified()
        and not (left - right.conjugate()).simplified()
    )
    earlier = doubled_symbol(inserted, equations, ordered=False)
    return doubled_symbol(measured, equations), earlier, "real" if real else "complex"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class DoubledSDE(SDE):
    """Its `core` is that of the P function, and its `equations` are in α and β."""

    @cached_property
    def equations(self) -> Langevin:
        return doubled(self.core)

    def _shown(self, matrix: Any) -> sp.ImmutableMatrix:
        sites = {site for each in self.equations.fields for site in each.sites}
        return sp.ImmutableMatrix(matrix).applyfunc(lambda entry: in_user_symbols(entry, sites))

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        return tuple(each.typed for each in self.equations.fields)

    @cached_property
    def drift(self) -> sp.ImmutableMatrix:
        return self._shown(self.equations.drift)

    @cached_property
    def noise(self) -> sp.ImmutableMatrix:
        return self._shown(noise_columns(self.equations))

    @cached_property
    def diffusion(self) -> sp.ImmutableMatrix:
        fields = self.equations.fields
        quadratic = -sp.I * in_fields(self.core.generator.of_order(2), pairs_of(fields))
        return self._shown(diffusion_matrix(quadratic, self.equations, conjugated=False))

    def complex_form(self) -> Form:
        return Form(
            "Itô", self.fields, self.drift, self.noise, self.diffusion, tuple(self._blocks())
        )

    def stratonovich(self) -> Form:
        raise ValueError("The positive-P equations are given in Ito form only.")

    def _equations(self) -> list[Block]:
        return equation_blocks(self.equations)
