"""The noise of a kernel as it is printed, for an SDE and for a decoupled action alike.

A channel that joins sites keeps one complex noise, with its rate for a covariance. What is left on
a mode is one complex noise with its covariances, and on any other site a sum of real squares.
If it still joins sites or kinds, it is all given by covariances, which need no factors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import sympy as sp

from keldyshtwa.algebra.monomials import Term
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index, index
from keldyshtwa.operators.notation import entries
from keldyshtwa.phasespace.pairing import real_and_rest, without_squares
from keldyshtwa.phasespace.readable import Notation
from keldyshtwa.phasespace.space import Slot, Space
from keldyshtwa.phasespace.spelling import explicit
from keldyshtwa.printing.brackets import bracketed, constant_and_rest
from keldyshtwa.printing.marks import ImaginaryPart, NoiseName, RealPart
from keldyshtwa.printing.neighbours import with_mods
from keldyshtwa.printing.sums import SiteSum, summands
from keldyshtwa.sites.kind import field_symbol
from keldyshtwa.sites.parsing import NotPolynomial, parse

from .kernel import Kernel, Source, channel_index, differentiated
from .modes import NoiseMode, modes_of

PRINTED_FIELDS = 24


class PrintedField(NamedTuple):
    """A field as it is printed. The two fields of a mode are one, which is `complex`."""

    slot: Slot
    complex: bool

    def symbol(self, space: Space, role: str = "field") -> sp.Expr:
        if self.complex:
            return field_symbol(self.slot.family, "alpha", self.slot.label, role)
        return space.symbol(self.slot, role)

    def component(self, vector: Polynomial, barred: bool = False) -> Polynomial:
        """Of a polynomial in ∂, along this field or along its conjugate."""
        first = vector.derivative(self.slot.variable)
        if not self.complex:
            return first
        second = vector.derivative(self.slot._replace(number=1).variable)
        return first + second * (-sp.I if barred else sp.I)


def coordinates(space: Space) -> list[PrintedField]:
    found = (PrintedField(slot, space.kinds[slot.family].has_amplitude) for slot in space.slots)
    return [each for each in found if not (each.complex and each.slot.number)]


class Covariance(NamedTuple):
    """The mean of the product of two noises, per unit of time."""

    first: sp.Expr
    second: sp.Expr
    terms: list[sp.Expr]


class Driven(NamedTuple):
    """factor · noise, under the sum of a `summand`."""

    summand: SiteSum
    factor: sp.Expr
    noise: sp.Expr


def _real_part(factor: sp.Expr, noise: sp.Expr) -> sp.Expr:
    """Re(factor · noise), with what is real in front."""
    real, rest = real_and_rest(factor)
    if constant_and_rest(rest)[0] == sp.I:
        return -real * ImaginaryPart(rest / sp.I * noise)
    return real * RealPart(rest * noise)


def _at(name: sp.Symbol, labels: tuple[Index, ...]) -> sp.Expr:
    return sp.IndexedBase(name)[labels] if labels else name


def _names(letter: str, count: int, **facts: Any) -> list[NoiseName]:
    return [NoiseName(f"{letter}_{k + 1}" if count > 1 else letter, **facts) for k in range(count)]


def respelled(expr: sp.Expr, notation: Notation) -> sp.Expr:
    """A factor of a kernel, without pairs of exponentials and without sin² + cos²."""
    if not notation.space.has_operators:
        return sp.Add(*without_squares([expr]))
    if not (expr.has(sp.exp) or notation.space.has_amplitudes):
        return expr
    try:
        return notation.product(parse(expr))
    except NotPolynomial:
        return expr.func(*(respelled(x, notation) for x in expr.args)) if expr.is_Mul else expr


class Noises:
    """`letters` name the real noises and the complex ones; `step` turns a name into its dW."""

    def __init__(
        self,
        kernel: Kernel,
        notation: Notation,
        letters: tuple[str, str],
        step: Callable[[sp.Expr], sp.Expr] = lambda noise: noise,
    ) -> None:
        self.space, self.notation, self.step = kernel.space, notation, step
        kernel = replace(kernel, offered=tuple(filter(self._keeps_its_noise, kernel.sources)))
        self.unfactored, modes = self._split(kernel.rest)
        self.modes = dict(zip(_names(letters[0], len(modes), real=True), modes, strict=True))
        moved = [each for each in coordinates(self.space) if each.component(self.unfactored)]
        names = _names(letters[1], len(kernel.sources) + len(moved), complex=True)
        self.channels = dict(zip(names, kernel.sources, strict=False))
        self.own = {
            each: name if each.complex else NoiseName(name.name, real=True)
            for each, name in zip(moved, names[len(kernel.sources) :], strict=True)
        }

    def _keeps_its_noise(self, source: Source) -> bool:
        """On a lattice of modes, a rate matrix is more plainly the covariance of their own."""
        channel = source.channel
        if channel.matrix:
            return not (channel.on_flat_charts and self.space.ranges and self.space.has_amplitudes)
        return not channel.single_site

    def _split(self, rest: Polynomial) -> tuple[Polynomial, tuple[NoiseMode, ...]]:
        """What is given by its covariances, and the factors of the remainder."""

        def on_modes(term: Term) -> set[bool]:
            return {self.space.kinds[family].has_amplitude for family, _ in differentiated(term)}

        others = Kernel(self.space, rest.select(lambda term: on_modes(term) == {False}))
        if not others.local or any(len(on_modes(term)) > 1 for term in rest.terms):
            return explicit(rest, self.space), ()
        return explicit(rest - others.form, self.space), modes_of(others)

    def real_noises(self) -> list[tuple[sp.Expr, NoiseMode]]:
        """Each with the direction and the variance that it has."""
        found = []
        for name, mode in self.modes.items():
            direction = {slot: respelled(c, self.notation) for slot, c in mode.direction.items()}
            variance = respelled(mode.variance, self.notation)
            shown = replace(mode, variance=variance, direction=direction)
            found.append((self.step(_at(name, mode.indices)), shown))
        return found

    def _driven(self, name: NoiseName, source: Source, flow: Polynomial) -> Iterator[Driven]:
        """One component of a channel's flow, times its noise and summed over the channel."""
        channel = source.channel
        own = channel.indices[1:] if channel.matrix else channel.indices
        total = (flow * _at(name, own)).summed(own)
        for summand in self.notation.rings.resolved(summands(total)):
            parts: dict[sp.Expr, list] = {}
            for number, term in summand.body:
                [noise] = (f for f in sp.Mul.make_args(term.atom) if f.has(name))
                parts.setdefault(noise, []).append((number, term._replace(atom=term.atom / noise)))
            for noise, terms in parts.items():
                yield Driven(summand, self.notation.product(Polynomial(terms)), with_mods(noise))

    def channel_terms(
        self, along: Callable[[Polynomial], Polynomial], is_complex: bool = False
    ) -> list[sp.Expr]:
        """Re(flow·Z) of each channel, in the component that the linear map `along` takes."""
        found = []
        for name, source in self.channels.items():
            whole = explicit(source.flow, self.space)
            own = source.channel.indices
            # The names of the channel's indices must differ from that of the field's.
            apart = {each: index(f"_channel{k}", each.size) for k, each in enumerate(own)}
            source = replace(source, channel=replace(source.channel, indices=(*apart.values(),)))
            whole = whole.relabel(apart)
            for barred in (False, True) if is_complex else (False,):
                flow = along(whole.conjugate() if barred else whole)
                for summand, factor, noise in self._driven(name, source, flow):
                    step = self.step(sp.conjugate(noise) if barred else noise)
                    term = factor * step / 2 if is_complex else _real_part(factor, step)
                    found.append(with_mods(summand.summed(term)))
        return found

    def own_noises(self) -> dict[Slot, sp.Expr]:
        """Those that are given by their covariances, by the one field that each is added to."""
        return {each.slot: self.step(self._own(each)) for each in self.own}

    def _own(self, coordinate: PrintedField, label: str = "n") -> sp.Expr:
        site = coordinate.slot.renamed(label).label
        return _at(self.own[coordinate], (site,) if isinstance(site, Index) else ())

    def _of_channel(self, name: NoiseName, source: Source) -> list[Covariance]:
        channel = source.channel
        rows: tuple[Index, ...]
        columns: tuple[Index, ...]
        if channel.matrix:
            row, column = (index(label, channel.indices[0].size) for label in "mn")
            rows, columns = (row,), (column,)
            rate = channel.rate.xreplace(dict(zip(channel.indices, (row, column), strict=True)))
        else:
            columns = tuple(channel_index(x.size, k) for k, x in enumerate(channel.indices))
            rows = tuple(index(x.name + "'", x.size) for x in columns)
            if len(columns) == 1:
                rows, columns = ((index(label, columns[0].size),) for label in "mn")
            rate = channel.rate.xreplace(dict(zip(channel.indices, columns, strict=True)))
            rate *= sp.Mul(*map(sp.KroneckerDelta, rows, columns))
        first, second = sp.conjugate(_at(name, rows)), _at(name, columns)
        both = (*rows, *columns)
        listed = entries(rate, both) if channel.matrix and not self.space.ranges else {}
        found = []
        for at, value in (listed or {both: rate}).items():
            left, right = (x.xreplace(dict(zip(both, at, strict=True))) for x in (first, second))
            terms = sorted(sp.Add.make_args(value), key=lambda term: term.has(sp.KroneckerDelta))
            if not value.is_zero:
                found.append(Covariance(self.step(left), self.step(right), [2 * bracketed(terms)]))
        return found

    def covariances(self) -> list[Covariance]:
        """Those that are not zero."""
        found = [x for item in self.channels.items() for x in self._of_channel(*item)]
        shown = list(self.own)[:PRINTED_FIELDS]
        for k, first in enumerate(shown):
            moved, noise = first._replace(slot=first.slot.renamed("m")), self._own(first, "m")
            for barred in (True, False) if first.complex else (False,):
                row = moved.component(self.unfactored, barred)
                for second in shown[k:]:
                    if terms := self.notation.terms(second.component(row)):
                        left = self.step(sp.conjugate(noise) if barred else noise)
                        found.append(Covariance(left, self.step(self._own(second)), terms))
        return found
