"""The equations of sites with levels and of clusters, as a public object."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from keldyshtwa.algebra.tables import read_sizes
from keldyshtwa.operators.arguments import Sizes
from keldyshtwa.operators.operator import Operator, OperatorLike
from keldyshtwa.phasespace.differential import apply
from keldyshtwa.phasespace.space import Space
from keldyshtwa.phasespace.spelling import explicit, expression
from keldyshtwa.printing.document import Block
from keldyshtwa.sites.levels import with_matrices

from . import forms
from .core import SDECore, drift_column
from .matrixform import MatrixForm
from .matrixpage import matrix_equations
from .meanfields import mean_value
from .sde import SDE


def _not_in_fields(what: str) -> ValueError:
    return ValueError(
        f"{what}: these equations are in matrix form, and have none in single fields. Print them "
        "to read them, or pass them to kt.simulate."
    )


@dataclass(frozen=True, eq=False, repr=False, init=False)
class MatrixSDE(SDE):
    """The generator of its `core` is that of the modes and large spins by themselves."""

    @property
    def form(self) -> MatrixForm:
        assert self.core.matrices is not None
        return self.core.matrices

    @property
    def _in_own_fields(self) -> SDECore:
        raise _not_in_fields("diffusion, noise, action and other forms")

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        return self.core.fields

    @property
    def site_drift(self) -> sp.ImmutableMatrix:
        """The drift, were each site by itself."""
        return drift_column(self.core.generator + self.form.velocity, self.core.space)

    @property
    def drift(self) -> sp.ImmutableMatrix:
        if not self.form.grouping.single:
            raise _not_in_fields("drift")
        return self.site_drift

    def expand(self, sizes: Sizes | None = None, /, **named: int) -> SDE:
        assert self.core.record.origin is not None
        model, route = self.core.record.origin
        values = read_sizes(model.core.indices, sizes, named)
        return route(model.expand(values), clip=self.core.record.clip)  # type: ignore[call-arg]

    def rate_of_change(self, observable: OperatorLike) -> sp.Expr:
        own = (
            with_matrices(observable.core.polynomial) if isinstance(observable, Operator) else None
        )
        several = own is None or any(sum(n for _, n in term.monomial) > 1 for term in own.terms)
        if own is None or several or not self.form.grouping.single:
            raise _not_in_fields("the rate of change of a product, or in a cluster")
        generator = explicit(self.core.generator + self.form.velocity, self.core.space)
        found = apply(generator, mean_value(own)).simplified()
        return expression(found, self.core.space | Space.of([own]))

    def error_term(self, observable: OperatorLike) -> sp.Expr:
        raise _not_in_fields("error_term")

    def cartesian(self) -> forms.Form:
        raise _not_in_fields("cartesian")

    def _equations(self) -> list[Block]:
        return matrix_equations(self.core, self.form)
