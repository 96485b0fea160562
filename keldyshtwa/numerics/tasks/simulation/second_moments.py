"""Which estimator serves for a variance, and whether either does.

The Weyl symbol of σa σb on one spin is δ_ab. The plain covariance has the trajectories' s_a s_b
there, and the two agree at the start. Interactions move fluctuations between these terms and those
of different spins, so that only the plain total is right, and only if the noise on each spin keeps
E[s_a s_b] = δ_ab.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from keldyshtwa.algebra.coefficients import Number
from keldyshtwa.algebra.monomials import Label, Term, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import moved
from keldyshtwa.algebra.symbols import Index, index
from keldyshtwa.numerics.inputs.counting import counted
from keldyshtwa.numerics.inputs.estimators import COUNTING, FUNCTIONS
from keldyshtwa.numerics.inputs.request import Observable
from keldyshtwa.numerics.inputs.values import Values, is_traced
from keldyshtwa.numerics.lowering.vanishing import vanishes_at
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.result import Choice, recorded_name
from keldyshtwa.numerics.tasks.realtime.matrixproblem import MatrixProblem
from keldyshtwa.numerics.tasks.realtime.problem import Problem
from keldyshtwa.numerics.tasks.realtime.watch import kept_and_dropped
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.phasespace.differential import apply, lift
from keldyshtwa.phasespace.weyl import cartesian_symbol
from keldyshtwa.sites.kind import kind_of
from keldyshtwa.stochastic.kernel import differentiated
from keldyshtwa.stochastic.meanfields import damping_of

_NOISE = (
    "the noise of this SDE does not keep the second moments of a spin, and interactions carry that "
    "into variances and covariances at leading order. The error does not shrink with more spins; "
    "with local decay, ξ² has come out 40 % too low. kt.derive(model, rules='matched') keeps them"
)
_COLLECTIVE = (
    "a collective channel does not keep the second moments of a site, also beside matched noise, "
    "and that enters variances and covariances at leading order"
)
_PRODUCTS = (
    "trajectories do not keep the higher moments that the covariance of a product of spins needs. "
    "The variance of a ring's energy has come out 40 % too high"
)
_OFFSET = (
    "each large spin adds up to 1/8 to the symbol of a variance across its mean, and 1/4 to the "
    "plain variance along it, which here is no longer small"
)
_EXCESS = 0.15
_CHECKPOINT = (
    "the checkpoint holds only the Weyl symbol, which does not follow interacting spins; it has "
    "been 50 % off for 40 of them. A new checkpoint gets the plain covariance"
)
_COUNTS = (
    "where spins interact, trajectories do not keep the products of many of them. The width of a "
    "distribution can be off, and a pattern of even and odd counts lost: with one-axis twisting, "
    "30 % of the probability has been misplaced. Compare with kt.exact at a small size"
)
_WORDS = {"symbol": "the Weyl symbol", "plain": "the plain covariance of the trajectories"}


@dataclass(frozen=True)
class Estimator:
    """`names` holds "symbol" or "plain" for each point of a sweep. `both` are recorded wherever
    the choice depends on the values of parameters, so that compiled code does not. `doubt` says
    why neither is right at some point. With `large` spins each errs upwards, the symbol across
    their mean and the plain one along it, so the one that is taken should not be the larger."""

    names: tuple[str, ...]
    both: bool = False
    doubt: str | None = None
    large: bool = False


def _curved(family: str) -> bool:
    """Where operators are linear, as on a spin-1/2, no symbol has the second moments."""
    return kind_of(family).linear


@lru_cache(maxsize=64)
def _interactions(generator: Polynomial) -> Polynomial:
    """The terms that join a spin to another site."""

    def joins(term: Term) -> bool:
        families = [family for family, _ in by_site(term.monomial)]
        return len(families) > 1 and any(map(_curved, families))

    return generator.select(joins)


def _spins(generator: Polynomial, own: str) -> Iterator[tuple[Label, Polynomial]]:
    """Labels that cover the family `own`, each with the terms that can move it."""
    labels = {label for family, label in generator.sites if family == own}
    sizes = {label.size for label in labels if isinstance(label, Index)}
    for size in sizes:
        yield index("_spin", size), generator
    apart: dict[int, list[tuple[Number, Term]]] = {}
    for number, term in generator:
        for family, k in differentiated(term):
            if family == own and isinstance(k, int) and all(n.is_Integer and k >= n for n in sizes):
                apart.setdefault(k, []).append((number, term))
    for k, terms in apart.items():
        yield k, Polynomial(terms, ready=True)


@lru_cache(maxsize=64)
def _leaks(generator: Polynomial) -> tuple[Polynomial, ...]:
    """What the generator makes of a spin's s_a s_b − δ_ab, other than such terms again.

    Rotations leave nothing, be they random or about the field of other sites; neither does an
    isotropic diffusion.
    """
    found = []
    for family in sorted({family for family, _ in generator.sites if _curved(family)}):
        harmonics, removal = kind_of(family).second_harmonics()
        found += [
            apply(moved(removal, label), apply(terms, moved(harmonic, label))).simplified()
            for label, terms in _spins(generator, family)
            for harmonic in harmonics
        ]
    return tuple(found)


def _has_no_partners(factors: Sequence[Polynomial]) -> bool:
    """Whether the operators are those of one spin, whose covariance follows from its means."""
    sites = {site for each in factors for site in each.sites}
    summed = {label for each in factors for term in each.terms for label in term.bound}
    return len(sites) == 1 and all(_curved(f) and label not in summed for f, label in sites)


def _is_one_spin(operator: Polynomial) -> bool:
    sites = [site for site in operator.sites if _curved(site[0])]
    labels = {label for _, label in sites}
    return len(sites) <= 1 and not any(labels & set(term.bound) for term in operator.terms)


def _multiplies_spins(operator: Polynomial) -> bool:
    degrees = (sum(p for v, p in term.monomial if _curved(v.family)) for term in operator.terms)
    return max(degrees, default=0) > 1


def _commute(factors: Sequence[Polynomial]) -> bool:
    """Whether they hold only one of σx, σy and σz."""
    variables = (v for each in factors for term in each.terms for v, _ in term.monomial)
    return len({v.name for v in variables if _curved(v.family)}) == 1


def _leaks_by_channels(channels: Iterable[Dissipator], values: Values) -> bool:
    """Matched noise is that of local channels. The damping by a collective one still leaks."""
    finite = (x for x in channels if any(_curved(family) for family, _ in x.jump.sites))
    return not all(x.only_turns or vanishes_at(damping_of(x), values) for x in finite)


def _standing(problem: Problem) -> tuple[bool, bool, str | None]:
    """Whether sites can interact for some values, whether they do for these, and why the noise then
    spoils their second moments."""
    core, values = problem.sde.core, problem.values
    if isinstance(problem, MatrixProblem):
        form = problem.joining
        interact = not (problem.sde.exact or vanishes_at(form.turning, values))
        leaks = interact and _leaks_by_channels(form.shared, values)
        return not problem.sde.exact, interact, _COLLECTIVE if leaks else None
    generator, dropped = kept_and_dropped(problem.sde)
    # What is dropped for a large spin has no formula.
    large = any(kind.semiclassical for kind in core.space.kinds.values()) and not problem.sde.exact
    needed = _interactions(generator), *([] if large else [lift(dropped)])
    interact = not any(vanishes_at(each, values) for each in needed)
    if core.matching:
        channels = (each.channel for each in core.matching.sources)
        doubt = _COLLECTIVE if interact and _leaks_by_channels(channels, values) else None
    else:
        leaks = interact and not all(vanishes_at(each, values) for each in _leaks(generator))
        doubt = _NOISE if leaks else None
    return all(needed), interact, doubt


def choose(observable: Observable, problems: Sequence[Problem]) -> Estimator:
    """The estimator of a statistic with second moments, at each point of a sweep."""
    assert observable.fluctuation is not None
    factors, symbols = observable.fluctuation.factors, ("symbol",) * len(problems)
    if _has_no_partners(factors):
        return Estimator(symbols)
    standings = [_standing(problem) for problem in problems]
    possible, approximate = any(x[0] for x in standings), [x[1] for x in standings]
    doubt = next((x[2] for x in standings if x[2]), None)
    same = observable.fluctuation.plain == tuple(map(cartesian_symbol, observable.components))
    large = {site for each in factors for site in each.sites if kind_of(site[0]).semiclassical}
    if large and not problems[0].sde.exact:
        summed = {label for each in factors for term in each.terms for label in term.bound}
        several = len(large) > 1 or any(label in summed for _, label in large)
        if same:
            return Estimator(symbols, doubt=doubt or (_PRODUCTS if several else None))
        alone = not (several or any(_curved(f) for each in factors for f, _ in each.sites))
        name = "symbol" if alone and observable.kind != "squeezing" else "plain"
        return Estimator((name,) * len(problems), True, doubt, large=True)
    # A single spin has no others to trade with, and there its operator algebra is exact.
    if same or all(map(_is_one_spin, factors)):
        return Estimator(symbols, doubt=doubt)
    if any(approximate) and any(map(_multiplies_spins, factors)):
        if problems[0].sampler.pairs:  # The samples of a Bell pair lack them from the start.
            return Estimator(symbols, possible, doubt or _PRODUCTS)
        doubt = doubt or (None if _commute(factors) else _PRODUCTS)
    return Estimator(tuple("plain" if each else "symbol" for each in approximate), possible, doubt)


def _excess(symbol: np.ndarray, plain: np.ndarray, by_plain: bool) -> str | None:
    """A coherent state has no variance along its mean, so there the whole run sets the scale."""
    taken, other = np.abs([plain, symbol] if by_plain else [symbol, plain])
    scale = np.nanmax(taken) if by_plain else taken
    return _OFFSET if (taken - other > _EXCESS * scale).any() else None


def cautions(
    wanted: Mapping[str, Estimator],
    used: Mapping[str, Choice],
    kinds: Mapping[str, str],
    moments: Mapping[str, Moments],
) -> tuple[str, ...]:
    """A warning for each statistic that has no right estimator, or did not get it."""
    found = []
    for name, estimator in wanted.items():
        taken = set(np.ravel(used[name]))
        pair = [moments[key].mean for how in _WORDS if (key := recorded_name(name, how)) in moments]
        known = len(pair) == 2 and not is_traced(pair[0])
        with np.errstate(all="ignore"):
            values = [FUNCTIONS[kinds[name]](each, np) for each in pair] if known else []
        doubt = estimator.doubt or (_CHECKPOINT if taken != set(estimator.names) else None)
        if not doubt and estimator.large and known:
            doubt = _excess(values[0], values[1], "plain" in taken)
        if not doubt:
            continue
        words = _WORDS["plain" if "plain" in taken else "symbol"]
        text = f"{name} may be wrong: {doubt}. It was estimated by {words}"
        text += " wherever the spins interact" * (len(taken) > 1)
        if known:
            with np.errstate(all="ignore"):
                gap = np.abs(np.subtract(*values))
            text += (
                f"; the two estimators differ by up to {gap[np.isfinite(gap)].max(initial=0):.2g}, "
                "and the truth need not lie between them"
            )
        found.append(f"{text}. Compare with kt.exact at a small size.")
    return tuple(found)


def count_cautions(
    observables: Mapping[str, Observable], problem: Problem, swept: bool
) -> tuple[str, ...]:
    """Counts go through their symbols, whose width is the variance that interactions spoil. In a
    sweep, the problem of one point speaks for all values of the parameters."""
    return tuple(
        f"{name} may be wrong: {_COUNTS}."
        for name, each in observables.items()
        if each.kind == COUNTING
        and counted(each.components, problem.values) > 1
        and _standing(problem)[0 if swept else 1]
    )
