"""Which estimator serves for a variance, and whether either does.

The Weyl symbol of σa σb on one spin is δ_ab. The plain covariance has the trajectories' s_a s_b
there, and the two agree at the start. Interactions move fluctuations between these terms and those
of different spins, so that only the plain total is right, and only if the noise on each spin keeps
E[s_a s_b] = δ_ab.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.inputs.counting import counted
from keldyshtwa.numerics.inputs.estimators import COUNTING, FUNCTIONS
from keldyshtwa.numerics.inputs.request import Observable
from keldyshtwa.numerics.inputs.values import Values, is_traced
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.result import Choice, recorded_name
from keldyshtwa.phasespace.weyl import cartesian_symbol
from keldyshtwa.sites.kind import kind_of

from .standing import Standing, curved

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
_LEAKS = {"noise": _NOISE, "channel": _COLLECTIVE}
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


def _has_no_partners(factors: Sequence[Polynomial]) -> bool:
    """Whether the operators are those of one spin, whose covariance follows from its means."""
    sites = {site for each in factors for site in each.sites}
    summed = {label for each in factors for term in each.terms for label in term.bound}
    return len(sites) == 1 and all(curved(f) and label not in summed for f, label in sites)


def _is_one_spin(operator: Polynomial) -> bool:
    sites = [site for site in operator.sites if curved(site[0])]
    labels = {label for _, label in sites}
    return len(sites) <= 1 and not any(labels & set(term.bound) for term in operator.terms)


def _multiplies_spins(operator: Polynomial) -> bool:
    degrees = (sum(p for v, p in term.monomial if curved(v.family)) for term in operator.terms)
    return max(degrees, default=0) > 1


def _commute(factors: Sequence[Polynomial]) -> bool:
    """Whether they hold only one of σx, σy and σz."""
    variables = (v for each in factors for term in each.terms for v, _ in term.monomial)
    return len({v.name for v in variables if curved(v.family)}) == 1


def choose(observable: Observable, standings: Sequence[Standing]) -> Estimator:
    """The estimator of a statistic with second moments, at each point of a sweep."""
    assert observable.fluctuation is not None
    factors, symbols = observable.fluctuation.factors, ("symbol",) * len(standings)
    if _has_no_partners(factors):
        return Estimator(symbols)
    possible, approximate = any(x.possible for x in standings), [x.interact for x in standings]
    doubt = next((_LEAKS[x.leak] for x in standings if x.interact and x.leak), None)
    same = observable.fluctuation.plain == tuple(map(cartesian_symbol, observable.components))
    large = {site for each in factors for site in each.sites if kind_of(site[0]).semiclassical}
    if large and not standings[0].exact:
        summed = {label for each in factors for term in each.terms for label in term.bound}
        several = len(large) > 1 or any(label in summed for _, label in large)
        if same:
            return Estimator(symbols, doubt=doubt or (_PRODUCTS if several else None))
        alone = not (several or any(curved(f) for each in factors for f, _ in each.sites))
        name = "symbol" if alone and observable.kind != "squeezing" else "plain"
        return Estimator((name,) * len(standings), True, doubt, large=True)
    # A single spin has no others to trade with, and there its operator algebra is exact.
    if same or all(map(_is_one_spin, factors)):
        return Estimator(symbols, doubt=doubt)
    if any(approximate) and any(map(_multiplies_spins, factors)):
        if standings[0].pairs:  # The samples of a Bell pair lack them from the start.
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
    observables: Mapping[str, Observable],
    values: Values,
    standing: Callable[[], Standing],
    swept: bool,
) -> tuple[str, ...]:
    """Counts go through their symbols, whose width is the variance that interactions spoil. In a
    sweep, the standing of one point speaks for all values of the parameters."""
    return tuple(
        f"{name} may be wrong: {_COUNTS}."
        for name, each in observables.items()
        if each.kind == COUNTING
        and counted(each.components, values) > 1
        and (standing().possible if swept else standing().interact)
    )
