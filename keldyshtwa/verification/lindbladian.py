"""The Lindbladian on Δ, and the part of it that each choice of rules is defined to keep."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from .digits import HALF, ONE, ZERO, I, Precise, least_eigenvalue
from .point import Coordinate, DeltaExpansion, RandomPoint, added, coordinates_of, derivative, outer
from .words import MAX_PRODUCTS, Jumps, TooLargeToVerify, Word, Words, adjoint, collected, joined

Sandwiches = dict[tuple[Word, Word], Precise]
"""Σ number · left Δ right."""


def coherent(hamiltonian: Words, imaginary: bool) -> Sandwiches:
    """−i[H, Δ], or −½{H, Δ} in imaginary time."""
    left, right = (-HALF, -HALF) if imaginary else (-I, I)
    return collected(
        term
        for word, x in hamiltonian.items()
        for term in (((word, ()), x * left), (((), word), x * right))
    )


def dissipative(jumps: Jumps) -> Sandwiches:
    """Σ Γ_mn (L_n Δ L_m† − ½{L_m† L_n, Δ})."""
    members, adjoints = jumps.members, list(map(adjoint, jumps.members))
    if sum(len(members[m]) * len(members[n]) for m, n in jumps.rates) > MAX_PRODUCTS:
        raise TooLargeToVerify

    def terms() -> Iterator[tuple[tuple[Word, Word], Precise]]:
        for (m, n), rate in jumps.rates.items():
            for jump, x in members[n].items() if rate.size else ():
                for dagger, y in adjoints[m].items():
                    gain, loss = rate * x * y, joined(dagger, jump)
                    yield (jump, dagger), gain
                    yield (loss, ()), -HALF * gain
                    yield ((), loss), -HALF * gain

    return collected(terms())


@dataclass(frozen=True)
class _Flow:
    """The symbol tr(XΔ) and the first order of −i[X, Δ]: the Poisson flow of that symbol.

    `slopes[a, b]` is the derivative of the flow's component a by the coordinate b.
    """

    symbol: Precise
    vector: dict[Coordinate, Precise]
    slopes: dict[tuple[Coordinate, Coordinate], Precise]

    @staticmethod
    def of(operator: Words, point: RandomPoint, with_slopes: bool = True) -> _Flow:
        orders = [(0, 0), (1, 0), (0, 1), *[(2, 0), (1, 1), (0, 2)] * with_slopes]

        def traces(word: Word) -> dict:
            """tr(X ∂Δ) is the coefficient of Δ, since the derivatives of Δ have no trace."""
            return {
                site: {k: point.local(site, letters, k, "").get((0, 0), ZERO) for k in orders}
                for site, letters in word
            }

        highest = 1 + with_slopes
        taylor = collected(
            term for word, x in operator.items() for term in outer(x, traces(word), highest)
        )
        vector, slopes = {}, []
        for by, value in taylor.items():
            coordinates = coordinates_of(by)
            for site, k in dict.fromkeys(coordinates):
                local, moved, sign = point.site(site), (site, 1 - k), ONE if k else -ONE
                others = list(coordinates)
                others.remove((site, k))
                if others:
                    slopes.append(((moved, others[0]), sign * local.bracket * value))
                else:
                    vector[moved] = sign * local.bracket * value
                    slopes.append(((moved, (site, 0)), sign * local.slope * value))
        return _Flow(taylor.get((), ZERO), vector, collected(slopes))

    def along(self, other: _Flow) -> Iterator[tuple[Coordinate, Precise]]:
        """The change of this flow along another."""
        return ((a, x * other.vector[b]) for (a, b), x in self.slopes.items() if b in other.vector)


def _collective(jumps: Jumps, point: RandomPoint, ordered: bool) -> DeltaExpansion:
    """½([L, Δ]L† + L[Δ, L†]), with a product read as the symbol plus half the commutator.

    For the flows v of L and w of L†, that is (i/2)(L̄v − Lw) + ¼(v∘w + w∘v). The ordinary product
    gives the same, and without its ordering term v and w do not differentiate each other.
    """
    flows = [_Flow.of(member, point) for member in jumps.members]
    duals = [_Flow.of(adjoint(member), point) for member in jumps.members]
    terms = []
    for (m, n), rate in jumps.rates.items():
        v, w, half = flows[n], duals[m], rate * HALF
        drift = [(a, I * w.symbol * x) for a, x in v.vector.items()]
        drift += [(a, -I * v.symbol * x) for a, x in w.vector.items()]
        drift += [(a, HALF * x) for a, x in (*v.along(w), *w.along(v)) if ordered]
        terms += [(derivative(a), half * x) for a, x in drift]
        terms += [
            (derivative(a, b), half * x * y)
            for a, x in v.vector.items()
            for b, y in w.vector.items()
        ]
    return collected(terms)


def kept_of_channel(jumps: Jumps, rules: str, point: RandomPoint) -> DeltaExpansion:
    """`rules` is a gauge, "collective", "unordered" or "split", as in `Claims`."""
    if rules in ("collective", "unordered"):
        return _collective(jumps, point, ordered=rules == "collective")
    if rules != "split":
        exact = point.between(dissipative(jumps), rules)
        return {by: x for by, x in exact.items() if len(coordinates_of(by)) <= 2}
    sites = range(len(jumps.members))
    least = least_eigenvalue([[jumps.rates[m, n] for n in sites] for m in sites])
    local = {(n, n): least for n in sites}
    rest = {pair: rate - local.get(pair, ZERO) for pair, rate in jumps.rates.items()}
    parts = (local, "phi"), (rest, "collective")
    return added(kept_of_channel(replace(jumps, rates=r), each, point) for r, each in parts)


def kept_of_hamiltonian(
    hamiltonian: Words, rules: str, imaginary: bool, point: RandomPoint
) -> DeltaExpansion:
    """The classical flow; in imaginary time, whatever differentiates by one site at most; and
    for P and Q, the first two orders."""
    if imaginary:
        exact = point.between(coherent(hamiltonian, imaginary), rules)
        return {by: x for by, x in exact.items() if len(by) <= 1}
    if point.ordering:
        exact = point.between(coherent(hamiltonian, imaginary), "phi")
        return {by: x for by, x in exact.items() if len(coordinates_of(by)) <= 2}
    flow = _Flow.of(hamiltonian, point, with_slopes=False)
    return {derivative(a): x for a, x in flow.vector.items()}
