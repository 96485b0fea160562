"""An SDE as the package holds it: a generator on a phase space."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from keldyshtwa.algebra.coefficients import real_diff
from keldyshtwa.algebra.evaluation import unabbreviated
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.algebra.tables import expand
from keldyshtwa.operators.operator import Operator, OperatorLike
from keldyshtwa.phasespace.differential import apply
from keldyshtwa.phasespace.representations import ordered_symbol
from keldyshtwa.phasespace.space import Space, with_velocities
from keldyshtwa.phasespace.spelling import explicit, expression
from keldyshtwa.phasespace.weyl import on_chart, weyl
from keldyshtwa.sites.parsing import parse

from .kernel import Kernel, Source
from .matching import Matching
from .matrixform import MatrixForm
from .modes import NoiseMode, modes_of, noise_matrix
from .record import Record


@dataclass(frozen=True, eq=False)
class SDECore:
    """The `generator` is A·∂ + ½ ∂·D∂, which acts on observables. `sources` are the channels from
    which its noise is known to come, and `typed` the columns of a noise matrix that a user gave.
    `responses` are those of a user's action, each with the direction in which its force pushes.
    With a `matching`, the equations that are shown and integrated are that gauge of these.
    Sites in matrix form have their motion in `matrices`, and not in the generator."""

    space: Space
    generator: Polynomial
    sources: tuple[Source, ...]
    record: Record
    typed: tuple[NoiseMode, ...] | None = None
    responses: tuple[tuple[sp.Symbol, sp.ImmutableMatrix], ...] = ()
    matching: Matching | None = None
    matrices: MatrixForm | None = None

    @property
    def polynomials(self) -> list[Polynomial]:
        """All that holds parameters, but for the noise of the sources."""
        return [self.generator, *(self.matrices.polynomials if self.matrices else ())]

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.space, self.generator.of_order(2), self.sources)

    @cached_property
    def modes(self) -> tuple[NoiseMode, ...]:
        """The independent noises."""
        return modes_of(self.kernel) if self.typed is None else self.typed

    @property
    def indices(self) -> frozenset[Index]:
        labels = (slot.label for slot in self.space.slots)
        return self.generator.indices.union(each for each in labels if isinstance(each, Index))

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        return self.space.symbols()

    @cached_property
    def drift(self) -> sp.ImmutableMatrix:
        return drift_column(self.generator, self.space)

    @cached_property
    def diffusion(self) -> sp.ImmutableMatrix:
        return self.kernel.matrix()

    @cached_property
    def noise(self) -> sp.ImmutableMatrix:
        return noise_matrix(self.modes, self.space.slots)

    def written_out(self, sizes: dict[sp.Symbol, sp.Expr]) -> SDECore:
        space, generator = self.space.written_out(sizes), expand(self.generator, sizes)
        sources = tuple(new for source in self.sources for new in source.written_out(sizes))
        return SDECore(space, generator, sources, self.record.written_out(sizes, space))


def drift_column(generator: Polynomial, space: Space) -> sp.ImmutableMatrix:
    first = explicit(generator.of_order(1), space)
    entries = [expression(first.derivative(slot.variable), space) for slot in space.slots]
    return sp.ImmutableMatrix(len(entries), 1, entries)


def acting(sde: SDECore, operator: Polynomial, observable: OperatorLike) -> sp.Expr:
    """A differential operator on the space of an SDE, applied to the symbol of an observable."""
    space, fields = sde.space, sde.fields
    if not space.has_operators:
        if isinstance(observable, Operator):
            raise TypeError(f"observable: expected a SymPy expression in {fields}.")
        observable, total = with_velocities(sp.sympify(observable)), sp.S.Zero
        named = {str(field): field for field in fields}
        observable = observable.xreplace({s: named.get(str(s), s) for s in observable.free_symbols})
        for number, term in operator:
            by = [fields[int(v.name[1:])] for v, n in term.monomial for _ in range(n)]
            slope = real_diff(observable, *by)
            total += (
                expression(Polynomial([(number, term._replace(monomial=frozenset()))]), space)
                * slope
            )
        return total
    if isinstance(observable, Operator):
        symbol = ordered_symbol(weyl(observable.core.polynomial), sde.record.representation)
    else:
        symbol = on_chart(parse(sp.sympify(observable)))
    found = apply(explicit(operator, space), symbol).simplified()
    return expression(found, space | Space.of([symbol]))


def left_out(sde: SDECore, observable: OperatorLike) -> sp.Expr:
    """The exact rate of change less that of the SDE, where the dropped terms have no formula."""
    if not (sde.record.origin and isinstance(observable, Operator)):
        raise ValueError(
            "observable: for large spins the error term comes from the master equation. It needs "
            "an operator, and an SDE that was derived from a kt.Model."
        )
    own = observable.core.polynomial
    exact = weyl(sde.record.origin[0].core.rate_of_change(own))
    found = (exact - apply(explicit(sde.generator, sde.space), weyl(own))).map_atoms(unabbreviated)
    return expression(found.simplified(), sde.space | Space.of([own]))
