"""Whether two SDEs are the same, differ by gauge, or differ in their physics."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.tables import expand
from keldyshtwa.phasespace.differential import is_gauge
from keldyshtwa.phasespace.readable import Notation
from keldyshtwa.phasespace.representations import DOUBLED
from keldyshtwa.phasespace.space import Space
from keldyshtwa.phasespace.spelling import explicit
from keldyshtwa.printing.document import Block, Equation, Printable
from keldyshtwa.printing.formulas import labelled

from .core import drift_column
from .kernel import Kernel
from .matchedsde import MatchedSDE
from .matrixsde import MatrixSDE
from .noises import coordinates
from .record import record_of
from .sde import SDE

_PRINTED_DIFFERENCES = 16


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """The result of `compare`. Differences are the first SDE minus the second.

    Example:
        >>> atom = kt.Model(H=kt.sx(), jumps=[kt.sminus()])
        >>> gauges = kt.compare(kt.derive(atom).sde, kt.derive(atom, rules="theta").sde)
        >>> gauges.agree, gauges.equivalent
        (False, True)
    """

    _space: Space
    _difference: Polynomial
    _one_is_matched: bool = field(default=False, kw_only=True)

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """The fields of both SDEs, in the order of the differences."""
        return self._space.symbols()

    @property
    def agree(self) -> bool:
        """Whether drift and diffusion are proved to be equal."""
        return not (self._difference or self._one_is_matched)

    @cached_property
    def equivalent(self) -> bool:
        """Whether they differ at most by gauge: both act alike on every operator's symbol."""
        return is_gauge(self._difference)

    @cached_property
    def drift_difference(self) -> sp.ImmutableMatrix:
        """The difference of the drifts."""
        return drift_column(self._difference, self._space)

    @cached_property
    def diffusion_difference(self) -> sp.ImmutableMatrix:
        """The difference of the diffusion matrices."""
        return Kernel(self._space, self._difference.of_order(2)).matrix()

    def __bool__(self) -> bool:
        raise TypeError("A comparison has no truth value. Ask for .agree or .equivalent.")

    def _blocks(self) -> list[Block]:
        return [verdict(self), *differences(self)]


def verdict(comparison: Comparison) -> str:
    if comparison.agree:
        return "The two SDEs agree: drift and diffusion are equal, term by term."
    if comparison.equivalent:
        return "The two SDEs differ only by gauge: they act alike on every Weyl symbol."
    return "The two SDEs disagree, by more than gauge."


def differences(comparison: Comparison) -> list[Block]:
    space = comparison._space
    found = [(labelled("δ(d log w/dt)", r"\delta(d\log w/dt)"), comparison._difference.of_order(0))]
    printed = coordinates(space)
    for position, first in enumerate(printed):
        row, name = first.component(comparison._difference), first.symbol(space)
        found.append((labelled("δA[#]", r"\delta A_{#}", name), row.of_order(0)))
        for second in printed[position:] if row else ():
            second = second._replace(slot=second.slot.renamed("m"))
            for barred in (True, False) if second.complex else (False,):
                other = sp.conjugate(second.symbol(space)) if barred else second.symbol(space)
                left = labelled("δD[#,#]", r"\delta D_{# #}", name, other)
                found.append((left, second.component(row, barred)))
    found = [(left, entry) for left, entry in found if entry]
    shown = found[:_PRINTED_DIFFERENCES]
    notation = Notation(space)
    blocks: list[Block] = [Equation(left, notation.terms(entry)) for left, entry in shown]
    blocks += notation.remarks()
    return blocks + [f"{len(found) - len(shown)} more entries differ."] * (found != shown)


def _in_own_fields(sde: SDE, space: Space) -> Polynomial:
    """The generator with the order of fields of `space`, all of them taken as plain symbols."""
    fields = space.symbols()
    if set(sde.fields) != set(fields):
        raise ValueError(
            f"compare: the SDEs have different fields, {fields} and {sde.fields}. Write both "
            "with the same symbols."
        )
    by = [Polynomial.variable(*space.slots[fields.index(x)].variable) for x in sde.fields]
    pairs = [(a, b) for a in range(len(by)) for b in range(len(by))]
    first = Polynomial.sum(d * entry for d, entry in zip(by, sde.drift, strict=True))
    return first + Polynomial.sum(by[a] * by[b] * sde.diffusion[a, b] for a, b in pairs) / 2


def compare(first: SDE, second: SDE) -> Comparison:
    """Subtract two SDEs symbolically.

    They agree only if every difference is proved to be zero; floats may differ by the rounding of
    their last digit. A difference that is zero by an identity beyond those of rational, exponential
    and trigonometric functions stays, and is shown. Of matched equations, the differences are
    those on the sphere, before the change of gauge.

    Args:
        first: an SDE.
        second: the SDE to subtract. Fields of your own must be the same in both.

    Returns:
        A `Comparison`, which prints the terms that differ.

    Example:
        >>> atom = kt.Model(H=kt.sx(), jumps=[kt.sminus()])
        >>> kt.compare(kt.derive(atom).sde, kt.correspondence_sde(atom)).agree
        True
    """
    for argument, value in (("first", first), ("second", second)):
        if not isinstance(value, SDE):
            raise TypeError(
                f"{argument}: expected an SDE, got {type(value).__name__}. Use kt.derive(...).sde."
            )
    if any(isinstance(each, MatrixSDE) for each in (first, second)):
        raise ValueError("first, second: equations in matrix form are checked with kt.verify.")
    if not all(
        type(each) in (SDE, MatchedSDE) or record_of(each).representation == DOUBLED
        for each in (first, second)
    ):
        from keldyshtwa.fieldtheory.differences import compare_fields

        return compare_fields(first, second)
    space = first.core.space | second.core.space
    if not space.has_operators:
        one, other = (_in_own_fields(sde, space) for sde in (first, second))
        return Comparison(space, (one - other).simplified())
    difference = explicit((first.core.generator - second.core.generator).simplified(), space)
    mixed = bool(first.core.space.ranges) != bool(second.core.space.ranges)
    if mixed and all(size.is_Integer for _, size in space.ranges):
        space, difference = space.written_out({}), expand(difference)
    one_is_matched = isinstance(first, MatchedSDE) != isinstance(second, MatchedSDE)
    return Comparison(space, difference.simplified(), _one_is_matched=one_is_matched)
