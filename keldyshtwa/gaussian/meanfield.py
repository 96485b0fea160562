"""The mean-field drift of spins and modes, and their noise by the Einstein relation.

For operators A and B among σx, σy, σz of each spin and Re a, Im a of each mode,

    d⟨A⟩/dt = ⟨i[H, A]⟩ + Σ_L Re⟨L†[A, L]⟩,        D_AB = Σ_L Re⟨[A, L]†[B, L]⟩.

Products on one site are carried out. The means are then taken site by site: an operator's
polynomial, read as a function of the Bloch vectors and amplitudes, is its mean-field value.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import combinations, combinations_with_replacement, groupby, product
from typing import NamedTuple

import sympy as sp

from keldyshtwa.algebra.coefficients import Number, look_up, sympy_number
from keldyshtwa.algebra.monomials import Site, Term, Variable, by_site
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.tables import expand, size_of, with_sizes
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.operators.products import operator_product
from keldyshtwa.phasespace.differential import apply, cartesian
from keldyshtwa.phasespace.space import Space
from keldyshtwa.phasespace.weyl import weyl
from keldyshtwa.sites.kind import field_symbol, kind_of

from .dephasing import pull_and_damping


class Jump(NamedTuple):
    """One row m of a channel: L_m†, and Σ_n Γ_mn L_n."""

    adjoint: Polynomial
    weighted: Polynomial


class MeanField(NamedTuple):
    """`rigid` spins keep their length. Each of the `pools` is one large spin, whose dephasing
    is a `pull`, which is part of the drift, and a `damping`."""

    drift: sp.ImmutableMatrix
    diffusion: sp.ImmutableMatrix
    rigid: frozenset[Site]
    pools: Sequence[list[Site]] = ()
    pull: sp.ImmutableMatrix | None = None
    damping: sp.ImmutableMatrix | None = None


def variables_of(space: Space) -> list[Variable]:
    return [
        Variable(family, label, name)
        for family, label in space.sites
        for name in kind_of(family).generators
    ]


def symbol_of(variable: Variable, role: str = "field") -> sp.Expr:
    family, label, name = variable
    return field_symbol(family, kind_of(family).slot_of(name), label, role)


def length_of(site: Site) -> sp.Expr | None:
    """S, of a large spin."""
    kind = kind_of(site[0])
    return (kind.levels - 1) / 2 if kind.semiclassical and kind.levels else None


def _formula(operator: Polynomial) -> sp.Expr:
    return sp.Add(
        *(
            sp.Mul(sympy_number(number), term.atom, *(symbol_of(v) ** n for v, n in term.monomial))
            for number, term in operator
        )
    )


def _real(operator: Polynomial) -> sp.Expr:
    return _formula((operator + operator.conjugate()) / 2)


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    return operator_product(first, second) if first.sites & second.sites else first * second


def _symmetric(size: int, entry: Callable[[int, int], sp.Expr]) -> sp.ImmutableMatrix:
    upper = {pair: entry(*pair) for pair in combinations_with_replacement(range(size), 2)}
    return sp.ImmutableMatrix(size, size, lambda a, b: upper[min(a, b), max(a, b)])


def _commutator(variable: Variable, operator: Polynomial) -> Polynomial:
    if variable[:2] not in operator.sites:
        return Polynomial()
    own = Polynomial.variable(*variable)
    near = operator.select(lambda term: variable[:2] in by_site(term.monomial))
    return operator_product(own, near) - operator_product(near, own)


def commutators(variables: Sequence[Variable]) -> sp.ImmutableMatrix:
    """−i⟨[A, B]⟩."""
    operators = [Polynomial.variable(*each) * -sp.I for each in variables]
    return sp.ImmutableMatrix([[_formula(_commutator(a, b)) for b in operators] for a in variables])


def product_state(variables: Sequence[Variable]) -> sp.ImmutableMatrix:
    """The covariance of independent spins with the given means, and of coherent modes."""
    operators = [Polynomial.variable(*each) for each in variables]

    def entry(a: int, b: int) -> sp.Expr:
        if variables[a][:2] != variables[b][:2]:
            return sp.S.Zero
        if kind_of(variables[a].family).flat:
            return sp.Rational(int(a == b), 4)
        if length := length_of(variables[a][:2]):
            return (length * int(a == b) - _formula(operators[a] * operators[b]) / length) / 2
        return _real(_times(operators[a], operators[b]) - operators[a] * operators[b])

    return _symmetric(len(variables), entry)


def jumps_of(channel: Dissipator, sizes: Mapping[sp.Symbol, sp.Expr]) -> Iterator[Jump]:
    """A channel, site by site."""

    def labels(values: Iterable[int]) -> dict:
        return dict(zip(channel.indices, values, strict=True))

    @cache
    def jump(*values: int) -> Polynomial:
        return expand(channel.jump.relabel(labels(values)), sizes)

    def rate(*values: int) -> sp.Expr:
        return with_sizes(look_up(channel.rate.xreplace(labels(map(sp.Integer, values)))), sizes)

    ranges = [range(size_of(each, sizes)) for each in channel.indices]
    if channel.matrix is None:
        yield from (Jump(jump(*k).conjugate(), jump(*k) * rate(*k)) for k in product(*ranges))
        return
    for m in ranges[0]:
        weighted = Polynomial.sum(jump(0, n) * rate(m, n) for n in ranges[1])
        yield Jump(jump(0, m).conjugate(), weighted)


def _exchangeable(first: Site, second: Site, operator: Polynomial) -> bool:
    other = {first: second, second: first}

    def exchanged(term: Term) -> Term:
        powers = ((Variable(*other.get(v[:2], v[:2]), v.name), n) for v, n in term.monomial)
        return term._replace(monomial=frozenset(powers))

    near = operator.select(lambda term: not other.keys().isdisjoint(by_site(term.monomial)))
    return (near - Polynomial((number, exchanged(term)) for number, term in near)).vanishes()


def _pools(damped: set[Site], operators: Sequence[Polynomial]) -> list[list[Site]]:
    """The groups of spins that no operator tells apart. The total spin of each is conserved."""
    groups: list[list[Site]] = []
    for site in sorted(damped):
        alike = (g for g in groups if all(_exchangeable(g[0], site, each) for each in operators))
        if (group := next(alike, None)) is None:
            groups.append([site])
        else:
            group.append(site)
    return [group for group in groups if len(group) > 1]


def from_model(
    variables: Sequence[Variable], hamiltonian: Polynomial, jumps: Sequence[Jump]
) -> MeanField:
    """Spins that only ever act together form a large spin, whose length the jumps conserve.

    Factorising their Pauli products would let it shrink. So they enter a product as numbers,
    which is the leading order in 1/S.
    """
    jumps = [jump for jump in jumps if jump.weighted]
    spins: set[Site] = {each[:2] for each in variables if not kind_of(each.family).flat}
    damped = spins & {site for jump in jumps for site in jump.weighted.sites}
    large = {site for site in spins if length_of(site)}
    pools = _pools(damped - large, [*(jump.weighted for jump in jumps), hamiltonian])
    pooled = {site for pool in pools for site in pool} | large

    def as_factor(operator: Polynomial) -> Polynomial:
        def moved(term: Term) -> Term:
            powers = {(v, n) for v, n in term.monomial if v[:2] in pooled}
            atom = sp.Mul(term.atom, *(symbol_of(v) ** n for v, n in powers))
            return Term((), term.monomial - powers, atom)

        return Polynomial((number, moved(term)) for number, term in operator)

    adjoints = [as_factor(jump.adjoint) for jump in jumps]
    before = [
        {m: as_factor(-c) for m, jump in enumerate(jumps) if (c := _commutator(a, jump.adjoint))}
        for a in variables
    ]
    after = [
        {m: as_factor(c) for m, jump in enumerate(jumps) if (c := _commutator(a, jump.weighted))}
        for a in variables
    ]

    def drift(a: int) -> sp.Expr:
        friction = Polynomial.sum(_times(adjoints[m], each) for m, each in after[a].items())
        return _real(_commutator(variables[a], hamiltonian) * -sp.I + friction)

    def diffusion(a: int, b: int) -> sp.Expr:
        shared = [m for m in before[a] if m in after[b]]
        return _real(Polynomial.sum(_times(before[a][m], after[b][m]) for m in shared))

    def dephased(site: Site, own: list[Variable]) -> tuple[sp.Matrix, sp.Matrix]:
        if site not in pooled & damped:
            return sp.zeros(len(own), 1), sp.zeros(len(own))
        near = [jump for jump in jumps if site in jump.adjoint.sites]
        slopes = [[[as_factor(side.derivative(a)) for a in own] for side in jump] for jump in near]
        entries = [
            Polynomial.sum(_times(left[a], right[b]) for left, right in slopes)
            for a, b in product(range(3), repeat=2)
        ]
        parts = (sp.Matrix(3, 3, [_real(each * unit) for each in entries]) for unit in (1, -sp.I))
        pull, damping = pull_and_damping(sp.Matrix(list(map(symbol_of, own))), *parts)
        return (pull / 4, damping / 4) if site in large else (pull, damping)  # S is half of Σσ.

    size, sites = len(variables), groupby(variables, lambda each: each[:2])
    pulls, blocks = zip(*(dephased(site, list(own)) for site, own in sites), strict=True)
    pull, damping = sp.ImmutableMatrix.vstack(*pulls), sp.diag(*blocks).as_immutable()
    column = sp.ImmutableMatrix([drift(a) for a in range(size)]) + pull
    # With this noise a damped spin keeps the width of a pure state.
    widths = sp.diag(*(length_of(each[:2]) or 2 for each in variables))
    noise = _symmetric(size, diffusion) + widths @ damping
    return MeanField(column, noise, frozenset(spins - damped | pooled), pools, pull, damping)


class NoMasterEquation(Exception):
    """A generator takes some Weyl symbol to a function that is none."""


def from_generator(variables: Sequence[Variable], generator: Polynomial) -> MeanField:
    """The same from an untruncated ℓ, by the Einstein relation in the form

    D_AB = Re⟨d(AB)/dt − (dA/dt) B − A (dB/dt)⟩.
    """
    acting: dict[Site, dict[Term, Number]] = defaultdict(dict)
    for number, term in generator:
        for variable, _ in term.monomial:
            if variable.name[0] == DERIVATIVE:
                acting[variable[:2]][term] = number

    def rate(operator: Polynomial) -> Polynomial:
        terms = {term: n for site in operator.sites for term, n in acting[site].items()}
        near = Polynomial((number, term) for term, number in terms.items())
        found = cartesian(apply(near, weyl(operator)).simplified())
        for term in found.terms:
            for (family, _), local in by_site(term.monomial).items():
                kind = kind_of(family)
                if not kind.flat and local not in [((name, 1),) for name in kind.generators]:
                    raise NoMasterEquation
        return found

    operators = [Polynomial.variable(*each) for each in variables]
    rates = [rate(each) for each in operators]

    def diffusion(a: int, b: int) -> sp.Expr:
        separate = _times(rates[a], operators[b]) + _times(operators[a], rates[b])
        return _real(rate(_times(operators[a], operators[b])) - separate)

    noise = _symmetric(len(variables), diffusion)
    spins: dict[Site, list[int]] = defaultdict(list)
    for k, variable in enumerate(variables):
        if not kind_of(variable.family).flat:
            spins[variable[:2]].append(k)
    rigid = {
        site
        for site, own in spins.items()
        if Polynomial.sum(operators[k] * rates[k] for k in own).vanishes()
    }
    for pair in combinations([own for site, own in spins.items() if site not in rigid], 2):
        exchange = Polynomial.sum(operators[a] * operators[b] for a, b in zip(*pair, strict=True))
        if rate(exchange).vanishes():
            raise ValueError(
                "subject: its jumps conserve a total spin, whose expansion needs the jump "
                "operators. Pass the kt.Model, with its sizes in params."
            )
    return MeanField(sp.ImmutableMatrix([_real(each) for each in rates]), noise, frozenset(rigid))
