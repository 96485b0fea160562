"""An operator with its parameters put in: words of letters, whose weights may depend on time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import fsum

import numpy as np
import sympy as sp

from keldyshtwa.algebra.monomials import Local, Site, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import map_sites
from keldyshtwa.algebra.symbols import t
from keldyshtwa.algebra.tables import expand
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.sites.kind import kind_of

SiteProduct = tuple[tuple[Site, Local], ...]
"""Pauli operators and normally ordered ladder operators, site by site."""

_ADJOINT = {"+": "-", "-": "+"}


def signal_values(signals: list[sp.Expr], values: Values, times: np.ndarray) -> np.ndarray:
    """Of shape (signals, *times.shape)."""
    found = np.empty((len(signals), *times.shape), complex)
    for row, signal in zip(found, signals, strict=True):
        row[...] = 1 if signal == 1 else values.finite(signal, time=times)
    return found


@cache
def _explicit(family: str, local: Local) -> Polynomial:
    return kind_of(family).explicit(local)


def _adjoint(word: SiteProduct) -> SiteProduct:
    return tuple(
        (site, tuple(sorted((_ADJOINT.get(name, name), power) for name, power in local)))
        for site, local in word
    )


@dataclass(frozen=True)
class Varying:
    """Σ weights[s, w] · signals[s] · words[w]. The first signal is 1.

    `sizes` holds the sum of the absolute values that went into each weight.
    """

    signals: list[sp.Expr]
    words: list[SiteProduct]
    weights: np.ndarray
    sizes: np.ndarray
    values: Values

    @staticmethod
    def of(polynomial: Polynomial, values: Values) -> Varying:
        """Modes are normally ordered, so that they can be cut off."""
        if any(term.bound for term in polynomial.terms):
            polynomial = expand(polynomial, values.sizes(polynomial.indices))
        if not all(kind_of(family).linear for family, _ in polynomial.sites):
            polynomial = map_sites(polynomial, _explicit)
        factors = {}
        for atom in polynomial.atoms:
            constant, signal = atom.as_independent(t, as_Add=False) if atom.has(t) else (atom, 1)
            if constant.has(sp.exp, sp.cosh, sp.sinh) and signal != 1:
                constant, signal = sp.S.One, atom  # Apart, the two may leave the range of floats.
            factors[atom] = sp.sympify(signal), complex(values.finite(constant))
        signals, words = {sp.S.One: 0}, {}  # type: ignore[var-annotated]
        terms: dict[tuple[int, int], list[complex]] = {}
        for number, term in polynomial:
            signal, constant = factors[term.atom]
            if constant:
                word = tuple(by_site(term.monomial).items())
                place = signals.setdefault(signal, len(signals)), words.setdefault(word, len(words))
                terms.setdefault(place, []).append(float(number) * constant)
        weights, sizes = (np.zeros((len(signals), len(words)), kind) for kind in (complex, float))
        for place, parts in terms.items():
            weights[place] = complex(fsum(x.real for x in parts), fsum(x.imag for x in parts))
            sizes[place] = sum(map(abs, parts))
        return Varying(list(signals), list(words), weights, sizes, values)

    def unreal(self, times: np.ndarray, rounding: float) -> np.ndarray:
        """The largest coefficient of A − A† at each time.

        A coefficient counts as zero within the `rounding` of its own terms, never of others.
        """
        places = {word: number for number, word in enumerate(self.words)}
        partners = [places.get(_adjoint(word), -1) for word in self.words]
        signals = signal_values(self.signals, self.values, times).T
        padding = (0, 0), (0, 1)
        weights = np.pad(signals @ self.weights, padding)
        defect = np.abs(weights[:, :-1] - weights[:, partners].conj())
        return (defect * (defect > rounding * np.abs(signals) @ self.sizes)).max(axis=1, initial=0)
