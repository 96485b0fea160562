"""The equations of `rules="matched"`, as a public object."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.tables import read_sizes
from keldyshtwa.operators.arguments import Sizes
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.operator import Operator, OperatorLike
from keldyshtwa.phasespace.differential import apply
from keldyshtwa.phasespace.rules import assign
from keldyshtwa.phasespace.spelling import explicit, expression
from keldyshtwa.printing.document import Block
from keldyshtwa.sites.matched import is_spin

from . import forms
from .core import SDECore
from .matchedpage import matched_equations
from .matching import Matching, off_the_sphere
from .meanfields import mean_value
from .sde import SDE, sde_of

NOTE = (
    "The last step is a change of gauge, which alters no mean of an exact model. Each spin leaves "
    "its sphere, and its own noise is matched to a reference state m, so that its second moments "
    "stay those of the Pauli operators."
)


@dataclass(frozen=True)
class MatchedRoute:
    """A route on the sphere, and then the change of gauge."""

    on_sphere: Callable[..., SDE]

    def __call__(self, model: Model, **options: bool) -> SDE:
        return matched(self.on_sphere(model, **options))


def check_matched(product: str, time: str) -> None:
    if (product, time) != ("star", "real"):
        raise ValueError("rules: 'matched' is for the star product in real time.")


def matched(sde: SDE) -> SDE:
    """From the SDE of a model by the default rules. Modes alone have no gauge to choose."""
    core = sde.core
    if not any(map(is_spin, core.space.families)):
        return sde
    assert core.record.origin is not None
    model, route = core.record.origin
    record = replace(core.record.noting(NOTE), origin=(model, MatchedRoute(route)))
    matching = Matching.of(assign(model, "auto"), core.kernel.sources)
    return sde_of(replace(core, record=record, matching=matching))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class MatchedSDE(SDE):
    """Its `core` has the equations on the sphere, of which it is a gauge."""

    @property
    def matching(self) -> Matching:
        assert self.core.matching is not None
        return self.core.matching

    @cached_property
    def _in_own_fields(self) -> SDECore:
        parts, record = self.matching, replace(self.core.record, origin=None)
        return SDECore(parts.chart, parts.generator, parts.turned_sources, record)

    def expand(self, sizes: Sizes | None = None, /, **named: int) -> SDE:
        assert self.core.record.origin is not None
        model, route = self.core.record.origin
        values = read_sizes(self.core.indices, sizes, named)
        return route(model.expand(values), clip=self.core.record.clip)  # type: ignore[call-arg]

    def rate_of_change(self, observable: OperatorLike) -> sp.Expr:
        if not isinstance(observable, Operator):
            raise TypeError("observable: the matched equations take an operator here.")
        chart, symbol = (
            self._in_own_fields.space,
            off_the_sphere(mean_value(observable.core.polynomial)),
        )
        found: Polynomial = apply(
            explicit(self._in_own_fields.generator, chart), symbol
        ).simplified()
        return expression(found, chart | chart.of([symbol]))

    def error_term(self, observable: OperatorLike) -> sp.Expr:
        raise ValueError(
            "The dropped terms are given on the sphere, which matched spins leave. Take the error "
            "term of the default rules."
        )

    def cartesian(self) -> forms.Form:
        return forms.Form(
            "Itô", self.fields, self.drift, self.noise, self.diffusion, tuple(self._blocks())
        )

    def _equations(self) -> list[Block]:
        return matched_equations(self.matching, self.core.record)
