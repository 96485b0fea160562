"""An Itô stochastic differential equation, as a symbolic object."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.tables import read_sizes
from keldyshtwa.operators.arguments import Entries, Params, Replaced, Scalar, Sizes, Symbols
from keldyshtwa.operators.operator import Operator, OperatorLike
from keldyshtwa.phasespace.representations import DOUBLED
from keldyshtwa.phasespace.rules import check_choice
from keldyshtwa.phasespace.spelling import expression
from keldyshtwa.printing.document import Block
from keldyshtwa.sites.kind import identify

from . import forms
from .checks import checked
from .core import SDECore, acting, left_out
from .equations import ito_equations
from .planes import on_planes
from .reading import is_real_symbol, read_list, read_matrix, read_symbols
from .record import CONVENTIONS, READ_AS, Recorded, blank
from .substituted import substituted_sde
from .typedsde import typed_core

if TYPE_CHECKING:
    from keldyshtwa.numerics.tasks.realtime.export import DiffraxSystem
    from keldyshtwa.pathintegral.action import Action


@dataclass(frozen=True, eq=False, repr=False, init=False)
class SDE(Recorded[SDECore]):
    """dx = drift dt + noise dW, in the Itô sense: the paper's `eq:SDE`.

    `derive(model).sde` is one, and you can write your own. In an indexed model the fields are those
    of one site n, which stands for any. The columns of `diffusion` then belong to a second site m,
    and a column of `noise` that holds the index k stands for one Wiener process for each k.

    Args:
        fields: SymPy symbols, lattice fields or continuum fields, as for `Action`.
        drift: one expression for each field.
        noise: the matrix B, with a row for each field and a column for each Wiener process.
            Those are real, and independent at each site or point in space.
        diffusion: D = BB†, in place of `noise`. With neither, there is no noise.
        clip: whether to set a diffusion to zero where it is negative.
        convention: "ito", or "stratonovich" for equations that are meant so. They are turned into
            Itô equations, and `drift` is then the Itô drift.

    Example:
        >>> x = sp.Symbol("x", real=True)
        >>> sde = kt.SDE(fields=[x], drift=[-x], noise=[[2]])
        >>> sde.diffusion, sde.rate_of_change(x**2)
        (Matrix([[4]]), 4 - 2*x**2)
    """

    def __new__(
        cls,
        *,
        fields: Symbols,
        drift: Entries,
        noise: Entries | None = None,
        diffusion: Entries | None = None,
        clip: bool = False,
        convention: str = "ito",
    ) -> SDE:
        check_choice(convention, "convention", CONVENTIONS)
        if noise is not None and diffusion is not None:
            raise ValueError("noise, diffusion: give one of them; the diffusion is noise·noiseᵀ.")
        own = read_list(fields, "fields")
        size = len(own)
        column = read_matrix(drift, "drift", size, 1)
        factor = None if noise is None else read_matrix(noise, "noise", size, None)
        square = None if diffusion is None else read_matrix(diffusion, "diffusion", size, size)
        bars = set().union(*(m.atoms(sp.conjugate) for m in (column, factor, square) if m))
        real = all(map(is_real_symbol, own)) and not sp.Tuple(*bars).has(*own)
        if convention != "ito" or not real:
            from keldyshtwa.fieldtheory.fieldaction import typed_sde

            return typed_sde(own, column, factor, square, clip, convention)
        core = typed_core(read_symbols(own, "fields"), column, factor, square)
        record = checked(core.kernel, core.record, "field", clip, True)
        if core.diffusion.has(*own):
            record = record.noting(READ_AS["ito"])
        return sde_of(replace(core, record=record))

    @property
    def _in_own_fields(self) -> SDECore:
        """The equations in their own fields."""
        return self.core

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """(θ0, φ0, θ1, φ1, …) for spins, then (Re α, Im α) for each mode. A matched spin has
        (x, y, z), and then the components of its reference."""
        return self._in_own_fields.space.symbols()

    @property
    def drift(self) -> sp.ImmutableMatrix:
        """The column A, in the order of `fields`."""
        return self._in_own_fields.drift

    @property
    def diffusion(self) -> sp.ImmutableMatrix:
        """D = BBᵀ. Compare SDEs through this matrix: B is fixed only up to a rotation."""
        return self._in_own_fields.diffusion

    @property
    def noise(self) -> sp.ImmutableMatrix:
        """B, with one column for each independent Wiener process."""
        return self._in_own_fields.noise

    @property
    def weight(self) -> sp.Expr:
        """d(log weight)/dt: zero in real time, and −H in the paper's `eq:iTWA-PDE`."""
        return expression(self.core.generator.of_order(0), self.core.space)

    def expand(self, sizes: Sizes | None = None, /, **named: int) -> SDE:
        """Write the equations out, site by site.

        Args:
            sizes: the number of sites for each symbolic size, by symbol or by name: `{N: 3}`.
            **named: the same as keywords: `N=3`.

        Returns:
            The same SDE on numbered sites.
        """
        values = read_sizes(self.core.indices, sizes, named)
        if self.core.record.origin and 1 in values.values():
            model, route = self.core.record.origin  # One site has no collective part.
            return route(model.expand(values))
        return sde_of(self.core.written_out(values))

    def discretize(self, grid: Mapping[sp.Symbol, tuple[Scalar, Scalar, Scalar]]) -> SDE:
        """Put continuum fields on a periodic grid, by centred differences.

        Args:
            grid: (start, end, points) for each coordinate. The end is the start again.

        Returns:
            An SDE in lattice fields, with the noise scaled to the cell. States and observables may
            still be written in the continuum fields.
        """
        raise ValueError(f"grid: only continuum fields take one, and these are {self.fields}.")

    def subs(self, old: Replaced, new: Scalar | None = None) -> SDE:
        """Put in values for parameters, as `Model.subs` does.

        Args:
            old: a dict of values by symbol or by name, or one such key.
            new: the value of that one key.

        Returns:
            The SDE with those values.
        """
        return sde_of(substituted_sde(self.core, old, new))

    def rate_of_change(self, observable: OperatorLike) -> sp.Expr:
        """The equation of motion of a mean under this SDE, by Itô's formula.

        Args:
            observable: an operator, or a SymPy expression in the fields.

        Returns:
            The function of the fields whose average over trajectories is d⟨observable⟩/dt.
        """
        core = self._for(observable)
        return acting(core, core.generator, observable)

    def _for(self, observable: OperatorLike) -> SDECore:
        return on_planes(self.core) if isinstance(observable, Operator) else self.core

    def error_term(self, observable: OperatorLike) -> sp.Expr:
        """What the dropped terms would add to d⟨observable⟩/dt: the exact rate minus this SDE's.

        Args:
            observable: an operator, or a SymPy expression in the fields.

        Returns:
            A function of the fields. Pass it to `simulate` as an observable to average it.
        """
        core = self._for(observable)
        if any(kind.semiclassical for kind in core.space.kinds.values()):
            return left_out(core, observable)
        terms = core.record.dropped_terms
        if not all(isinstance(each, Polynomial) for each in terms):
            raise ValueError("The dropped terms are not a polynomial in the quantum fields.")
        return acting(core, Polynomial.sum(terms), observable)

    def action(self) -> Action:
        """The MSRJD action of this SDE.

        Returns:
            S = ∫dt [x̃·(ẋ − A) + (i/2) x̃·Dx̃], for the drift A and the diffusion D.
        """
        from keldyshtwa.pathintegral.action import msrjd

        return msrjd(self._in_own_fields)

    def fokker_planck(self) -> sp.Eq:
        """The Fokker–Planck equation, the paper's `eq:FPE`. It needs numbered sites.

        Returns:
            A SymPy equation for the density P of the fields, with respect to the flat measure.
        """
        return forms.fokker_planck(self._in_own_fields)

    def stratonovich(self) -> forms.Form:
        """The same process in the Stratonovich sense. It needs numbered sites.

        Returns:
            A `Form`, whose drift depends on its `noise`.
        """
        return forms.stratonovich(self._in_own_fields)

    def cartesian(self) -> forms.Form:
        """The Itô equations of the spins in the coordinates of the paper's `eq:CartesianSpin`.

        Returns:
            A `Form` in (x, y, z), the Weyl symbols of each spin's Pauli operators.
        """
        return forms.cartesian_form(self.core)

    def complex_form(self) -> forms.Form:
        """The equations of the modes in complex amplitudes.

        Returns:
            A `Form` in terms of α and ᾱ.
        """
        return forms.complex_form(on_planes(self._in_own_fields))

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
        return ito_equations(self.core)


def sde_of(core: SDECore) -> SDE:
    """An SDE that the package has derived, and no user has typed."""
    if core.record.representation == DOUBLED:
        from keldyshtwa.fieldtheory.doubling import DoubledSDE

        return blank(DoubledSDE, core=core)
    if core.matching:
        from .matchedsde import MatchedSDE

        return blank(MatchedSDE, core=core)
    if core.matrices:
        from .matrixsde import MatrixSDE

        return blank(MatrixSDE, core=core)
    return blank(SDE, core=core)


def recognised(sde: SDE) -> SDE:
    """An action typed in the package's own fields gives an SDE on their phase space."""
    own = sde.fields
    if sde.core.space.has_operators or not all(map(identify, own)) or sde.dropped:
        return sde
    read = SDE(fields=own, drift=sde.drift, diffusion=sde.diffusion, clip=sde.core.record.clip)
    return sde_of(SDECore(read.core.space, read.core.generator, (), sde.core.record))
