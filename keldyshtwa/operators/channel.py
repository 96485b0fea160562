"""Dissipative channels: a jump operator with a rate, a rate per site or a rate matrix."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.calculus import has_site_sum
from keldyshtwa.algebra.coefficients import as_scalar, conjugate, indices_in, look_up, sympy_number
from keldyshtwa.algebra.monomials import Term, by_site, coincide
from keldyshtwa.algebra.polynomial import Polynomial, check_size
from keldyshtwa.algebra.symbols import Index, index, t
from keldyshtwa.algebra.tables import expand, size_of, with_sizes
from keldyshtwa.couplings.coupling import Coupling
from keldyshtwa.printing.encoding import Legible
from keldyshtwa.printing.formulas import labelled
from keldyshtwa.sites.kind import kind_of

from .arguments import Rate
from .operator import Operator, OperatorLike, as_operator
from .rates import RateMatrix, rate_array
from .recipe import Recipe


class Amplitude(sp.Function):
    """(A sum in a jump, the rate). The derivation multiplies out its square, so its terms must
    not cancel to within the root of their rounding."""


@dataclass(frozen=True)
class Dissipator:
    """Σ rate · (L ρ L† − ½{L†L, ρ}), summed over `indices`.

    For a rate matrix, `adjoint` stands at the row index and `jump` at the column index.
    """

    jump: Polynomial
    adjoint: Polynomial
    rate: sp.Expr
    indices: tuple[Index, ...]
    matrix: RateMatrix | None = None
    scale: sp.Expr = sp.S.One
    excess: bool = False

    def total(self, summand: Polynomial) -> Polynomial:
        return (summand * self.rate).summed(self.indices)

    def local_part(self) -> Dissipator:
        """The multiple γ of the unit matrix, with γ the smallest eigenvalue."""
        assert self.matrix is not None
        rate = self.scale * self.matrix.least
        return Dissipator(self.jump, self.jump.conjugate(), rate, (self.matrix.column,))

    def collective_part(self) -> Dissipator:
        assert self.matrix is not None
        rate = self.rate - self.local_part().rate * coincide(*self.indices)
        return Dissipator(
            self.jump, self.adjoint, rate, self.indices, self.matrix, self.scale, True
        )

    @property
    def amplitudes(self) -> set[Amplitude]:
        """The real and imaginary parts of the jump's coefficients that are sums."""
        parts: dict[tuple[object, ...], list[sp.Expr]] = {}
        for number, term in self.jump:
            if len(indices_in(term.atom)) < 2:
                unit = -sp.I if sp.I in sp.Mul.make_args(term.atom) else 1
                terms = parts.setdefault((term.monomial, unit, _selector(term)), [])
                terms.append(sympy_number(number) * term.atom * unit)
        found = (sp.Add(*terms) for terms in parts.values() if len(terms) > 1)
        sums = (-each if each.could_extract_minus_sign() else each for each in found)
        rate = self.rate if self.matrix is None else self.scale
        return {Amplitude(each, rate) for each in sums if not each.is_number}

    @property
    def on_flat_charts(self) -> bool:
        """Whether the commutators of all its sites are numbers, as those of modes are."""
        return all(kind_of(family).flat for family, _ in self.jump.sites)

    @property
    def spreads_linearly(self) -> bool:
        """Whether the channel is linear in modes and joins several: its noise is then exact."""
        linear = all(sum(power for _, power in term.monomial) <= 1 for term in self.jump.terms)
        return linear and self.on_flat_charts and (self.matrix is not None or not self.single_site)

    @property
    def dephases_modes(self) -> bool:
        """Whether the jump is Hermitian and quadratic in modes, as a†a is. The channel is then a
        Hamiltonian with a white noise for its coefficient."""
        degrees = (sum(power for _, power in term.monomial) for term in self.jump.terms)
        quadratic = max(degrees, default=0) == 2 and self.on_flat_charts
        return quadratic and self.jump == self.jump.conjugate()

    @property
    def single_site(self) -> bool:
        """Whether the jump acts on one site, for each value of its free indices."""
        chosen: dict[Any, set[Any]] = {}
        for term in self.jump.terms:
            sites = by_site(term.monomial)
            if any(label in term.bound for _, label in sites):
                return False
            chosen.setdefault(_selector(term), set()).update(sites)
        always = chosen.get(frozenset(), set())
        return all(len(sites | always) <= 1 for sites in chosen.values())


def _selector(term: Term) -> frozenset[sp.Expr]:
    factors = sp.Mul.make_args(term.atom)
    return frozenset(
        f for f in factors if isinstance(f, sp.KroneckerDelta) and f.args[0].is_Integer
    )


class Channel(Legible):
    """A jump operator with a rate: Σ_mn Γ_mn (L_n ρ L_m† − ½{L_m† L_n, ρ}).

    This is the paper's `eq:wellenleiter_mastergleichung`, with the indices of the jump term in the
    order that conserves the trace.

    Args:
        jump: an operator, usually with a free index, or a list of operators L_0, L_1, ….
        rate: a scalar, a rate per site such as `g[i]`, or a Hermitian, positive semidefinite matrix
            such as `G[i, j]`, whose first index is the row m. In a formula without such an array,
            the row is the index that comes first in the alphabet. Arrays, nested lists, sparse
            matrices and `kt.couplings` objects work as rates too.

    Example:
        >>> shared = kt.Channel([kt.sminus(0), kt.sminus(1)], rate=[[1, 1], [1, 1]])
        >>> singlet = kt.states.bell("psi-")
        >>> dark = kt.exact(kt.Model(jumps=[shared]), singlet, [0, 5], {"z": kt.sz()})
        >>> np.allclose(dark.mean["z"], 0)  # the singlet does not decay
        True
    """

    def __init__(
        self, jump: OperatorLike | Sequence[OperatorLike] | np.ndarray, *, rate: Rate = 1
    ) -> None:
        if isinstance(jump, np.ndarray):
            jump = jump.tolist()
        if isinstance(jump, list | tuple):
            operators = [as_operator(each, "jump") for each in jump]
            self._members = tuple(each._polynomial for each in operators)
            if not jump or any(member.free for member in self._members):
                raise ValueError("jump: a list must hold operators without free indices.")
            which = index("n", sp.Integer(len(jump)))
            parts = (member * coincide(k, which) for k, member in enumerate(self._members))
            polynomial, free = Polynomial.sum(parts), (which,)
            recipe = Recipe("list", tuple(each._recipe for each in operators), which)
        else:
            self._members = ()
            operator = as_operator(jump, "jump")
            polynomial, recipe = operator._polynomial, operator._recipe
            free = polynomial.free  # type: ignore[assignment]
        self.jump: Operator = Operator(polynomial, recipe=recipe)
        scalar = as_scalar(rate)
        self.rate: sp.Expr = _indexed(rate, free) if scalar is None else scalar
        self._dissipator = _dissipator(polynomial, free, self.rate)
        # The caller may go on to change an array, so the recipe holds a copy.
        typed = rate if isinstance(rate, Coupling) else deepcopy(rate) if scalar is None else scalar
        self._recipe = Recipe("channel", (recipe,), typed)

    def _written_out(self, sizes: Mapping[sp.Symbol, sp.Expr]) -> Iterator[Channel]:
        term = self._dissipator

        def written(recipe: Recipe, values: Mapping[Index, int]) -> Recipe:
            return Recipe("written", (recipe,), (dict(sizes), dict(values)))

        def part(jump: Any, rate: sp.Expr, values: Mapping[Index, int]) -> Channel:
            channel = Channel(jump, rate=rate)
            channel._recipe = written(self._recipe, values)
            return channel

        def at(values: Mapping[Index, int]) -> tuple[Operator, sp.Expr]:
            rate = look_up(term.rate.xreplace({i: sp.Integer(v) for i, v in values.items()}))
            jump = expand(term.jump.relabel(values), sizes)
            if term.matrix is not None:
                values = dict.fromkeys(self.jump._polynomial.free, values[term.matrix.column])
            return Operator(jump, recipe=written(self.jump._recipe, values)), with_sizes(
                rate, sizes
            )

        ranges = [range(size_of(each, sizes)) for each in term.indices]
        check_size(int(np.prod([len(each) for each in ranges])))
        if term.matrix is None:
            for values in product(*ranges):
                chosen = dict(zip(term.indices, values, strict=True))
                yield part(*at(chosen), chosen)
            return
        row, column = term.indices
        jumps = [at({row: 0, column: n})[0] for n in ranges[1]]
        if len(jumps) == 1:
            yield part(jumps[0], at({row: 0, column: 0})[1], {})
            return
        entry = term.matrix.element
        cells = [{row: sp.Integer(m), column: sp.Integer(n)} for m, n in product(*ranges)]
        entries = [with_sizes(look_up(entry.xreplace(cell)), sizes) for cell in cells]
        base, _ = rate_array(sp.Matrix(len(jumps), len(jumps), entries), "rate")
        pair = (index(name, sp.Integer(len(jumps))) for name in "mn")
        yield part(jumps, with_sizes(term.scale, sizes) * base[tuple(pair)], {})

    def _label(self, number: int) -> tuple[sp.Expr, sp.Expr]:
        parts = [sp.Integer(number), *self.jump._polynomial.free]
        slots = ",".join("#" * (len(parts) - 1))
        slots = f"({slots})" if slots else ""
        jump = labelled(f"L_#{slots}", f"L_{{#}}{slots}", *parts)
        return jump, labelled("rate #", r"\text{rate}_{#}", parts[0])

    def __repr__(self) -> str:
        return f"Channel({self.jump!r}, rate={self.rate})"


def _indexed(rate: Any, free: tuple[Index, ...]) -> sp.Expr:
    base, shape = rate_array(rate, "rate")
    size = free[0].size if len(free) == 1 else None
    if size is None or len(set(shape)) > 1 or (size.is_Integer and shape[0] != size):
        raise ValueError(
            f"rate: an array of shape {shape} needs a jump with one free index over that many "
            f"sites, or a list of that many jumps; the jump's free indices are {free}."
        )
    other = index(free[0].name + "'", size)
    return base[free[0]] if len(shape) == 1 else base[free[0], other]


def _dissipator(jump: Polynomial, free: tuple[Index, ...], rate: sp.Expr) -> Dissipator:
    if rate.is_number and not (rate.is_real and rate >= 0) or rate.is_negative:
        raise ValueError(f"rate: expected a non-negative rate, got {rate}. Check its sign.")
    if has_site_sum(rate):
        raise ValueError(f"rate: {rate} sums over sites. Give the sum's value as a parameter.")
    extra = indices_in(rate) - set(free)
    if not extra or not jump:
        return Dissipator(jump, jump.conjugate(), rate, (*free, *extra))
    pair = sorted(indices_in(rate) | set(free), key=lambda each: each.name)
    if len(free) != 1 or len(pair) != 2 or pair[0].size != pair[1].size:
        raise ValueError(
            f"rate: {rate} has indices that the jump lacks. A rate matrix takes two indices of "
            "one range and a jump with one free index, as in Channel(sminus(i), rate=G[i, j])."
        )
    orders = {each.indices for each in rate.atoms(sp.Indexed) if set(each.indices) == set(pair)}
    row, column = orders.pop() if len(orders) == 1 else pair
    if row.size == 1:
        first = {row: sp.S.Zero, column: sp.S.Zero}
        return _dissipator(jump.relabel({free[0]: 0}), (), look_up(rate.xreplace(first)))
    factors = sp.Mul.make_args(rate)
    scale = sp.Mul(*(f for f in factors if not indices_in(f) and conjugate(f) == f))
    scale = -scale if scale.could_extract_minus_sign() else scale
    # SymPy does not cancel a Piecewise against its inverse.
    gates = {f: sp.S.One for f in sp.Mul.make_args(scale) if f.has(sp.Piecewise)}
    element = sp.Mul(*(f for f in factors if f not in gates)) / scale.xreplace(gates)
    if element.has(t):
        raise ValueError("rate: time may enter a rate matrix only as a factor, as f(t)*G[i, j].")
    jump = jump.relabel({free[0]: column})
    adjoint = jump.relabel({column: row}).conjugate()
    return Dissipator(jump, adjoint, rate, (row, column), RateMatrix(element, row, column), scale)
