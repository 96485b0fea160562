"""The motion that each site makes in the field of the others' symbols.

For a site with finitely many levels it is held as h·∂, where h·λ is the operator that the site
feels, in its generators λ. The fields come from the operators themselves, which are linear in each
such site, so no identity of a sphere enters them.
"""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.monomials import Term
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import derivation, substitute
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.phasespace.onesided import flow
from keldyshtwa.phasespace.weyl import cartesian_symbol
from keldyshtwa.sites.kind import derivative, kind_of

from .kernel import Source, differentiated


def moves_a_finite_site(term: Term) -> bool:
    return any(kind_of(family).linear for family, _ in differentiated(term))


@cache
def _generated(family: str, name: str) -> Polynomial:
    kind = kind_of(family)
    return derivative(family, kind.slot_of(name)) if kind.linear else flow(kind.variable(name))


def _on_own_chart(family: str, name: str) -> Polynomial | None:
    return None if kind_of(family).linear else kind_of(family).coordinates.get(name)


def mean_value(operator: Polynomial) -> Polynomial:
    """The symbol of an operator, in the variables that `mean_field` has."""
    return substitute(cartesian_symbol(operator), _on_own_chart)


def mean_field(operator: Polynomial) -> Polynomial:
    """The flow of an operator."""
    return substitute(derivation(cartesian_symbol(operator), _generated), _on_own_chart)


def damping_of(channel: Dissipator) -> Polynomial:
    """The drift of a channel under the collective rules, beside its Stratonovich noise."""
    jump, adjoint = channel.jump, channel.adjoint
    both = mean_value(adjoint) * mean_field(jump) - mean_value(jump) * mean_field(adjoint)
    return channel.total(both * (sp.I / 2))


def noise_of(channel: Dissipator) -> Source:
    return Source(mean_field(channel.jump), mean_field(channel.adjoint), channel)
