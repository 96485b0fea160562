"""The statistics of fluctuations: covariances, squeezing and g⁽²⁾."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import sympy as sp

from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import at_origin, map_sites, paired, substitute, unpaired
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.operators.families import Spin
from keldyshtwa.operators.letters import sx, sy, sz
from keldyshtwa.operators.operator import Operator, as_operator
from keldyshtwa.operators.products import commutator, operator_product
from keldyshtwa.operators.summation import Sum
from keldyshtwa.phasespace.weyl import cartesian_symbol
from keldyshtwa.sites.kind import kind_of

from .statistics import Fluctuation, Statistic, StatisticCore, polynomial_of, statistic_of

Product = Callable[[Polynomial, Polynomial], Polynomial]


def g2(field: Operator) -> Statistic:
    """g⁽²⁾(0) = ⟨E†E†EE⟩/⟨E†E⟩², with exact Weyl symbols in place of the paper's `eq:g2_koll`.

    Args:
        field: a lowering operator E, such as Σ c_n σ⁻_n or a.

    Returns:
        A statistic to pass among the observables.

    Example:
        >>> wanted = {"g2": kt.observables.g2(kt.sminus(0) + kt.sminus(1))}
        >>> kt.exact(kt.Model(), kt.states.up(), [0], wanted).mean["g2"]  # 2 − 2/N
        array([1.])
    """
    field = as_operator(field, "field")
    square = field * field
    return statistic_of("g2", [field.dag() * field, square.dag() * square])


def _plain_on_site(family: str, local: Local) -> Polynomial:
    first, second = (at_origin(family, part) for part in unpaired(local))
    if not kind_of(family).linear:
        return operator_product(first, second)
    return first * second + commutator(first, second) / 2


def _plain_product(first: Polynomial, second: Polynomial) -> Polynomial:
    """The operator product with σa σb → s_a s_b + i ε_abc s_c, in place of δ_ab + i ε_abc s_c."""
    return map_sites(paired(first, second), _plain_on_site)


def _symmetrised(multiply: Product, first: Polynomial, second: Polynomial) -> Polynomial:
    if first == second:
        return multiply(first, first)
    return (multiply(first, second) + multiply(second, first)) / 2


def _without_constant(operator: Polynomial) -> Polynomial:
    """A constant changes no covariance, but its square would take the digits of one."""
    rest = operator.select(lambda term: bool(term.monomial))
    return rest if rest and rest.free == operator.free else operator


def _components(kind: str, factors: Sequence[Polynomial], multiply: Product) -> list[Polynomial]:
    """The means and the second moments. For squeezing, the first factor is the number of spins."""
    if kind == "squeezing":
        pairs = combinations_with_replacement(factors[1:], 2)
        return [*factors, *(_symmetrised(multiply, *pair) for pair in pairs)]
    whole = [*factors, _symmetrised(multiply, *factors)]
    if kind == "covariance":
        return whole
    turned = (each * unit for each in whole for unit in (1, -sp.I))
    return [(each + each.conjugate()) / 2 for each in turned]


def _widened(family: str, name: str) -> Polynomial | None:
    scale = kind_of(family).transverse_scale
    return None if scale == 1 else Polynomial.variable(family, 0, name) * sp.sqrt(scale)


def _plain_on_any_spin(family: str, local: Local) -> Polynomial:
    if not kind_of(family).semiclassical:
        return _plain_on_site(family, local)
    first, second = (at_origin(family, part) for part in unpaired(local))
    return first * second


def _plain(kind: str, factors: Sequence[Polynomial]) -> list[Polynomial]:
    """As functions of the symbols. The plain covariance of a large spin is scaled to be right
    across a coherent state. Products of its operators have none, and keep their symbols."""
    large = (
        sum(n for v, n in term.monomial if kind_of(v.family).semiclassical)
        for x in factors
        for term in x.terms
    )
    if max(large, default=0) != 1:
        return [cartesian_symbol(each) for each in _components(kind, factors, _plain_product)]

    def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
        return map_sites(paired(first, second), _plain_on_any_spin)

    found = [substitute(each, _widened) for each in _components(kind, factors, multiply)]
    return [*factors, *found[4:]] if kind == "squeezing" else found


def _fluctuating(kind: str, factors: Sequence[Polynomial]) -> Statistic:
    plain = Fluctuation(tuple(factors[kind == "squeezing" :]), tuple(_plain(kind, factors)))
    components = _components(kind, factors, operator_product)
    return Statistic(StatisticCore(kind, tuple(components), plain))


def rewritten(statistic: Statistic, change: Callable[[Polynomial], Polynomial]) -> Statistic:
    """The same statistic, with its operators written in other families."""
    core = statistic.core
    kind, components, fluctuation = core.kind, core.components, core.fluctuation
    if fluctuation is None:
        return Statistic(StatisticCore(kind, tuple(map(change, components))))
    factors = components[:1] * (kind == "squeezing") + fluctuation.factors
    return _fluctuating(kind, list(map(change, factors)))


def covariance(A: Operator, B: Operator) -> Statistic:
    """The symmetrised covariance ½⟨{A, B}⟩ − ⟨A⟩⟨B⟩.

    `simulate` estimates it by the Weyl symbol where the equations are exact, and by the plain
    covariance of the trajectories where spins interact; `result.estimators` says which. It warns
    where neither is right, as for interacting spins that decay.

    Args:
        A: an operator. Each free index of A and B adds an axis, in alphabetical order.
        B: another. For ½⟨{A†, A}⟩ − |⟨A⟩|², pass `A.dag()` and `A`.

    Returns:
        A statistic, which is real if A and B are Hermitian as written, and otherwise complex.

    Example:
        >>> both = {"zz": kt.observables.covariance(kt.sz(0), kt.sz(1))}
        >>> kt.exact(kt.Model(), kt.states.bell("psi-"), [0], both).mean["zz"].round(6)
        array([-1.])
    """
    factors = polynomial_of(A, "A"), polynomial_of(B, "B")
    names = [each.name for each in {*factors[0].free, *factors[1].free}]
    if len(set(names)) < len(names):
        raise ValueError("A, B: they have free indices of one name and two ranges. Rename one.")
    real = all((each - each.conjugate()).vanishes() for each in factors)
    factors = _without_constant(factors[0]), _without_constant(factors[1])
    return _fluctuating("covariance" if real else "complex covariance", factors)


def variance(A: Operator) -> Statistic:
    """The variance ⟨A²⟩ − ⟨A⟩², which is `covariance(A, A)` and is estimated as that is.

    Args:
        A: an operator. Each free index adds an axis.

    Returns:
        A statistic to pass among the observables.

    Example:
        >>> spread = {"x": kt.observables.variance(kt.sx(0) + kt.sx(1))}
        >>> kt.exact(kt.Model(), kt.states.up(), [0], spread).mean["x"].round(6)
        array([2.])
    """
    return covariance(A, A)


def squeezing(spins: Index | Iterable[int] | Spin, family: Spin | None = None) -> Statistic:
    """Wineland's ξ² = N·min Var(S⊥)/|⟨S⟩|².

    Args:
        spins: an index, for all the spins under it, or a list of different sites; or a family from
            `kt.spin`, for its site 0. A spin S counts as N = 2S.
        family: that of the sites, if they are not those of `kt.sx`.

    Returns:
        A statistic, which is below 1 for a squeezed state. It is estimated as `covariance` is.

    Example:
        >>> xi = {"xi": kt.observables.squeezing([0, 1])}
        >>> kt.exact(kt.Model(), kt.states.up(), [0], xi).mean["xi"].round(6)
        array([1.])
    """
    if isinstance(spins, Spin):
        return squeezing([0], spins)
    if not isinstance(family, Spin | None):
        raise TypeError(f"family: expected one from kt.spin, got {type(family).__name__}.")
    sites = list(spins) if isinstance(spins, Iterable) else []
    if not isinstance(spins, Index) and (not sites or len(set(sites)) < len(sites)):
        raise ValueError(f"spins: expected an index or a list of different sites, got {spins!r}.")

    def total(make: Callable[[Any], Any]) -> Polynomial:
        whole = Sum(make(spins), spins) if isinstance(spins, Index) else sum(map(make, sites))
        return polynomial_of(whole)

    if family is None:
        count, sums = total(lambda site: 1), [total(pauli) for pauli in (sx, sy, sz)]
    else:
        count = total(lambda site: 2 * family.S)
        sums = [total(axis) * 2 for axis in (family.x, family.y, family.z)]
    return _fluctuating("squeezing", [count, *sums])
