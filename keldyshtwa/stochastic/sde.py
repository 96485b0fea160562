"""An Itô stochastic differential equation, as a symbolic object."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy as sp

from keldyshtwa.algebra.coefficients import real_diff
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.algebra.tables import expand, read_sizes
from keldyshtwa.algebra.zero import vanishes
from keldyshtwa.operators.arguments import Entries, Params, Sizes, Symbols
from keldyshtwa.operators.model import conditions_of
from keldyshtwa.operators.operator import Operator, OperatorLike
from keldyshtwa.phasespace.differential import apply
from keldyshtwa.phasespace.space import Dot, Space, with_velocities
from keldyshtwa.phasespace.spelling import explicit, expression, terms_of
from keldyshtwa.phasespace.weyl import weyl
from keldyshtwa.printing.document import Block, Equation, Group, Printable
from keldyshtwa.printing.formulas import spelled, text
from keldyshtwa.sites.kind import derivative, identify
from keldyshtwa.sites.parsing import parse

from . import forms
from .kernel import Kernel, Source, plain_source
from .modes import Mode, modes_of
from .positivity import NegativeDiffusionError, find_negativity
from .reading import check_local_in_time, on_phase_space, read_matrix, read_symbols
from .record import Record, Recorded

if TYPE_CHECKING:
    from keldyshtwa.numerics.tasks.realtime.export import DiffraxSystem
    from keldyshtwa.pathintegral.action import Action

_PRINTED_FIELDS = 24


@dataclass(frozen=True, eq=False, repr=False, init=False)
class SDE(Printable, Recorded):
    """dx = drift dt + noise dW, in the Itô sense: the paper's `eq:SDE`.

    `derive(model).sde` is one, and you can write your own. In an indexed model the fields are those
    of one site n, which stands for any. The columns of `diffusion` then belong to a second site m,
    and a column of `noise` that holds the index k stands for one Wiener process for each k.

    Args:
        fields: real SymPy symbols.
        drift: one expression for each field.
        noise: the matrix B, with a row for each field and a column for each Wiener process.
        diffusion: D = BBᵀ, in place of `noise`. With neither, there is no noise.
        clip: whether to set a diffusion to zero where it is negative.

    Example:
        >>> x = sp.Symbol("x", real=True)
        >>> sde = kt.SDE(fields=[x], drift=[-x], noise=[[2]])
        >>> sde.diffusion, sde.rate_of_change(x**2)
        (Matrix([[4]]), 4 - 2*x**2)
    """

    _space: Space
    _generator: Polynomial
    _sources: tuple[Source, ...]
    _record: Record

    def __init__(
        self,
        *,
        fields: Symbols,
        drift: Entries,
        noise: Entries | None = None,
        diffusion: Entries | None = None,
        clip: bool = False,
    ) -> None:
        own = read_symbols(fields, "fields")
        if noise is not None and diffusion is not None:
            raise ValueError("noise, diffusion: give one of them; the diffusion is noise·noiseᵀ.")
        size = len(own)
        column = read_matrix(drift, "drift", size, 1)
        factor = sp.zeros(size, 0) if noise is None else read_matrix(noise, "noise", size, None)
        square = factor * factor.T
        if diffusion is not None:
            square = read_matrix(diffusion, "diffusion", size, size)
            if any(a != b and not vanishes(a, -b) for a, b in zip(square, square.T, strict=True)):
                raise ValueError("diffusion: the matrix must be symmetric. Is it the noise matrix?")
        for argument, matrix in (("drift", column), ("noise", factor), ("diffusion", square)):
            check_local_in_time(matrix, own, argument)
            if matrix.has(Dot):
                raise ValueError(f"{argument}: kt.dot has no place in an SDE. Write a kt.Action.")

        def build(space: Space) -> tuple[Space, Polynomial, tuple[Source, ...]]:
            read = parse if space.has_operators else Polynomial.constant
            by = [derivative(slot.family, slot.number, slot.label) for slot in space.slots]

            def along(vector: sp.Matrix) -> Polynomial:
                return Polynomial.sum(read(a) * d for a, d in zip(vector, by, strict=True))

            second = Polynomial.sum(along(square.col(k)) * by[k] for k in range(size)) / 2
            columns = range(0 if space.has_operators else factor.cols)
            return (
                space,
                along(column) + second,
                tuple(plain_source(along(factor.col(k))) for k in columns),
            )

        space, generator, sources = on_phase_space(own, build) or build(Space(own_fields=own))
        check_real(space, generator + Polynomial.sum(source.flow for source in sources))
        moving = set(own)
        conditions = conditions_of(generator, *(source.flow for source in sources))
        record = Record(conditions=frozenset(c for c in conditions if not c.free_symbols & moving))
        record = checked(Kernel(space, generator.of_order(2), sources), record, "field", clip, True)
        vars(self).update(_space=space, _generator=generator, _sources=sources, _record=record)
        if noise is not None:
            directions = (
                {s: b for s, b in zip(space.slots, factor.col(k), strict=True) if b != 0}
                for k in range(factor.cols)
            )
            vars(self)["_modes"] = tuple(Mode(sp.S.One, direction) for direction in directions)

    @classmethod
    def _of(
        cls, space: Space, generator: Polynomial, sources: tuple[Source, ...], record: Record
    ) -> SDE:
        sde = object.__new__(cls)
        vars(sde).update(_space=space, _generator=generator, _sources=sources, _record=record)
        return sde

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self._space, self._generator.of_order(2), self._sources)

    @cached_property
    def _modes(self) -> tuple[Mode, ...]:
        return modes_of(self._kernel)

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """(θ0, φ0, θ1, φ1, …) for spins, then (Re α, Im α) for each mode."""
        return self._space.symbols()

    @cached_property
    def drift(self) -> sp.ImmutableMatrix:
        """The column A, in the order of `fields`."""
        return drift_column(self._generator, self._space)

    @cached_property
    def diffusion(self) -> sp.ImmutableMatrix:
        """D = BBᵀ. Compare SDEs through this matrix: B is fixed only up to a rotation."""
        return self._kernel.matrix()

    @cached_property
    def noise(self) -> sp.ImmutableMatrix:
        """B, with one column for each independent Wiener process."""
        return forms.noise_matrix(self._modes, self._space.slots)

    @cached_property
    def weight(self) -> sp.Expr:
        """d(log weight)/dt: zero in real time, and −H in the paper's `eq:iTWA-PDE`."""
        return expression(self._generator.of_order(0), self._space)

    @property
    def _indices(self) -> frozenset[Index]:
        labels = (slot.label for slot in self._space.slots)
        return self._generator.indices.union(each for each in labels if isinstance(each, Index))

    def expand(self, sizes: Sizes | None = None, /, **named: int) -> SDE:
        """Write the equations out, site by site.

        Args:
            sizes: the number of sites for each symbolic size, by symbol or by name: `{N: 3}`.
            **named: the same as keywords: `N=3`.

        Returns:
            The same SDE on numbered sites.
        """
        values = read_sizes(self._indices, sizes, named)
        if self._record.origin and 1 in values.values():
            model, route = self._record.origin  # One site has no collective part.
            return route(model.expand(values))
        generator, space = expand(self._generator, values), self._space.written_out(values)
        sources = tuple(new for source in self._sources for new in source.written_out(values))
        return SDE._of(space, generator, sources, self._record.written_out(values, space))

    def rate_of_change(self, observable: OperatorLike) -> sp.Expr:
        """The equation of motion of a mean under this SDE, by Itô's formula.

        Args:
            observable: an operator, or a SymPy expression in the fields.

        Returns:
            The function of the fields whose average over trajectories is d⟨observable⟩/dt.
        """
        return self._acting(self._generator, observable)

    def error_term(self, observable: OperatorLike) -> sp.Expr:
        """What the dropped terms would add to d⟨observable⟩/dt: the exact rate minus this SDE's.

        Args:
            observable: an operator, or a SymPy expression in the fields.

        Returns:
            A function of the fields. Pass it to `simulate` as an observable to average it.
        """
        terms = [each._terms for each in self.dropped if each._terms is not None]
        if not all(isinstance(each, Polynomial) for each in terms):
            raise ValueError("The dropped terms are not a polynomial in the quantum fields.")
        return self._acting(Polynomial.sum(terms), observable)

    def _acting(self, operator: Polynomial, observable: Any) -> sp.Expr:
        space = self._space
        if not space.has_operators:
            if isinstance(observable, Operator):
                raise TypeError(f"observable: expected a SymPy expression in {self.fields}.")
            observable, total = with_velocities(sp.sympify(observable)), sp.S.Zero
            named = {str(field): field for field in self.fields}
            observable = observable.xreplace(
                {s: named.get(str(s), s) for s in observable.free_symbols}
            )
            for number, term in operator:
                by = [self.fields[int(v.name[1:])] for v, n in term.monomial for _ in range(n)]
                slope = real_diff(observable, *by)
                total += (
                    expression(Polynomial([(number, term._replace(monomial=frozenset()))]), space)
                    * slope
                )
            return total
        is_operator = isinstance(observable, Operator)
        symbol = weyl(observable._polynomial if is_operator else parse(sp.sympify(observable)))
        space = space | Space.of([symbol])
        operator = explicit(operator, self._space)
        return expression(apply(operator, symbol).simplified(), space)

    def action(self) -> Action:
        """The MSRJD action of this SDE.

        Returns:
            S = ∫dt [x̃·(ẋ − A) + (i/2) x̃·Dx̃], for the drift A and the diffusion D.
        """
        from keldyshtwa.pathintegral.action import msrjd

        return msrjd(self)

    def fokker_planck(self) -> sp.Eq:
        """The Fokker–Planck equation, the paper's `eq:FPE`. It needs numbered sites.

        Returns:
            A SymPy equation for the density P of the fields, with respect to the flat measure.
        """
        return forms.fokker_planck(self)

    def stratonovich(self) -> forms.Form:
        """The same process in the Stratonovich sense. It needs numbered sites.

        Returns:
            A `Form`, whose drift depends on its `noise`.
        """
        return forms.stratonovich(self)

    def cartesian(self) -> forms.Form:
        """The Itô equations of the spins in the coordinates of the paper's `eq:CartesianSpin`.

        Returns:
            A `Form` in (x, y, z), the Weyl symbols of each spin's Pauli operators.
        """
        return forms.cartesian_form(self)

    def complex_form(self) -> forms.Form:
        """The equations of the modes in complex amplitudes.

        Returns:
            A `Form` in terms of α and ᾱ.
        """
        return forms.complex_form(self)

    def to_diffrax(self, *, params: Params | None = None, convention: str = "ito") -> DiffraxSystem:
        """The drift and the noise as functions, for use with Diffrax directly.

        Args:
            params: the values of the symbols, by symbol or by name, as for `simulate`.
            convention: "ito" or "stratonovich", whichever the solver converges to.

        Returns:
            A `DiffraxSystem`, with spins in Cartesian form.
        """
        from keldyshtwa.numerics.tasks.realtime.export import to_diffrax

        return to_diffrax(self, params, convention)

    def _equations(self) -> list[Block]:
        space, first = self._space, self._generator.of_order(1)
        slots = space.slots[:_PRINTED_FIELDS]
        factored = self._kernel.readable
        modes = self._modes if factored else ()
        blocks: list[Block] = []
        for slot in slots:
            drift = terms_of(explicit(first.derivative(slot.variable), space), space)
            noise = forms.noise_terms(modes, [mode.amplitude(slot) for mode in modes])
            noise += [] if factored else [Group([sp.Symbol("noise")])]
            blocks.append(
                Equation(
                    forms.differential(space.symbol(slot)), Group(drift, after=forms.DT), *noise
                )
            )
        if growth := terms_of(self._generator.of_order(0), space):
            blocks.append(Equation(spelled("d log w", r"d\log w"), Group(growth, after=forms.DT)))
        if len(slots) < len(space.slots):
            blocks.append(
                f"{len(space.slots) - len(slots)} more equations are in .drift and .noise."
            )
        if not factored:
            blocks.append("The noise is not written out; its covariance is .diffusion.")
        if any(
            mode.direction and source.channel.matrix for mode in modes for source in self._sources
        ):
            blocks.append(
                "U is a factor of the rate matrix, less its local part if that was split off: "
                "U times its adjoint gives that matrix."
            )
        return blocks

    def _blocks(self) -> list[Block]:
        return [*self._equations(), *self._record.blocks()]


def recognised(sde: SDE) -> SDE:
    """An action typed in the package's own fields gives an SDE on their phase space."""
    own = sde.fields
    if sde._space.has_operators or not all(map(identify, own)) or sde.dropped:
        return sde
    read = SDE(fields=own, drift=sde.drift, diffusion=sde.diffusion, clip=sde._record.clip)
    return SDE._of(read._space, read._generator, (), sde._record)


def drift_column(generator: Polynomial, space: Space) -> sp.ImmutableMatrix:
    first = explicit(generator.of_order(1), space)
    entries = [expression(first.derivative(slot.variable), space) for slot in space.slots]
    return sp.ImmutableMatrix(len(entries), 1, entries)


def check_real(space: Space, generator: Polynomial) -> None:
    for order, part in ((1, "drift"), (2, "noise kernel")):
        if defect := generator.of_order(order).unreal():
            slot = next(s for s in space.slots if defect.derivative(s.variable))
            entry = defect.derivative(slot.variable) / (2 * sp.I)
            raise ValueError(
                f"The {part} of {text(space.symbol(slot))} is complex: its imaginary part is "
                f"{text(expression(entry, space))[:200]}. With the weight exp(iS), terms linear in "
                "the quantum fields must be real and quadratic ones imaginary; H must be Hermitian."
            )


def checked(kernel: Kernel, record: Record, role: str, clip: bool, strict: bool) -> Record:
    """The record with any negative direction of the kernel noted; `strict` raises instead."""

    record = replace(record, clip=clip or record.imaginary)
    found = find_negativity(kernel, role)
    if found is None:
        return record
    if clip or record.imaginary:
        reason = f"the negative part of the noise kernel, which is clipped ({found.description})"
        return record.dropping(reason, kernel.space, None)
    if found.always and strict:
        raise NegativeDiffusionError(
            f"The noise kernel is not positive: {found.description}. Check the sign of the "
            "quadratic term, or pass clip=True to set negative eigenvalues to zero."
        )
    return record.noting(
        f"The noise kernel {'is' if found.always else 'can be'} negative: {found.description}. "
        "A simulation that meets such a point stops, unless clip=True is passed."
    )
