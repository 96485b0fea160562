"""The ordinary-product route: Weyl symbols on two branches, multiplied as numbers."""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.coefficients import leaves
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import derivation
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.phasespace.keldysh import kinetic_matrix, to_responses
from keldyshtwa.phasespace.rules import Assignment
from keldyshtwa.phasespace.space import Dot, Slot, Space, over_sites
from keldyshtwa.phasespace.spelling import expression
from keldyshtwa.phasespace.weyl import weyl
from keldyshtwa.sites.kind import derivative, field_symbol, identify, kind_of

from .core import Written


@cache
def _half_shift(family: str, name: str) -> Polynomial | None:
    """½ q·∂ of a variable, with q = i∂."""
    if name[0] == DERIVATIVE:
        return None
    kind = kind_of(family)
    slopes = ((kind.slope(name, k), derivative(family, k)) for k in range(kind.dimension))
    return Polynomial.sum(slope * by for slope, by in slopes if slope) * (sp.I / 2)


def _branches(operator: Polynomial) -> tuple[list[Polynomial], list[Polynomial]]:
    """Orders 0, 1 and 2 of the symbol at x + q/2, and at x − q/2."""
    value = weyl(operator)
    first = derivation(value, _half_shift)
    second = derivation(first, _half_shift) / 2
    return [value, first, second], [value, -first, second]


def _product(first: list[Polynomial], second: list[Polynomial]) -> Polynomial:
    return Polynomial.sum(first[a] * second[b] for a in range(3) for b in range(3 - a))


def _in_responses(polynomial: Polynomial, space: Space) -> Polynomial:
    return to_responses(polynomial, tuple((f, kinetic_matrix(f)) for f in space.families))


def coherent(hamiltonian: Polynomial, space: Space) -> Polynomial:
    """−i(H₊ − H₋), to second order in the quantum fields."""
    forward, backward = map(Polynomial.sum, _branches(hamiltonian))
    return _in_responses((forward - backward) * -sp.I, space)


def dissipative(channel: Dissipator, space: Space) -> Polynomial:
    """L₊L̄₋ − ½L̄₊L₊ − ½L̄₋L₋, to second order in the quantum fields."""
    (jump_f, jump_b), (adjoint_f, adjoint_b) = _branches(channel.jump), _branches(channel.adjoint)
    drain = (_product(adjoint_f, jump_f) + _product(adjoint_b, jump_b)) / 2
    return _in_responses(channel.total(_product(jump_f, adjoint_b) - drain), space)


def on_branch(expr: sp.Expr, role: str) -> sp.Expr:
    found = {leaf: identify(leaf) for leaf in leaves(expr)}
    return expr.xreplace({x: field_symbol(*i[:2], i[3], role) for x, i in found.items() if i})


def berry_phase(space: Space, slot: Slot) -> sp.Expr:
    """A(x₀) ẋ₁ for the site whose first field is given. Its curl ∂A/∂x₀ is the kinetic matrix."""
    first, second = space.symbol(slot), space.symbol(slot._replace(number=1))
    origin = field_symbol(slot.family, 0, 0)
    potential = sp.integrate(kinetic_matrix(slot.family)[0, 1], origin)
    return potential.xreplace({origin: first}) * Dot(second)


def branch_action(parts: Assignment) -> Written:
    """The Lagrangian before any expansion."""
    space, kinetic = parts.space, sp.S.Zero
    for slot in (slot for slot in space.slots if slot.number == 0):
        phase = berry_phase(space, slot)
        kinetic += over_sites(on_branch(phase, "forward") - on_branch(phase, "backward"), slot)

    def both(operator: Polynomial) -> tuple[sp.Expr, sp.Expr]:
        value = expression(weyl(operator), space)
        return on_branch(value, "forward"), on_branch(value, "backward")

    def apart(expr: sp.Expr) -> sp.Expr:
        """With its summed indices renamed, so that it can stand beside the jump's sums."""
        summed = {each for total in expr.atoms(sp.Sum) for each in total.variables}
        return expr.xreplace({i: type(i)(i.name + "'", i.size, integer=True) for i in summed})

    dissipation = sp.S.Zero
    for piece in parts.pieces:
        channel = piece.dissipator
        (jump_f, jump_b), (adjoint_f, adjoint_b) = (
            both(channel.jump),
            map(apart, both(channel.adjoint)),
        )
        products = (jump_f * adjoint_b, -adjoint_f * jump_f / 2, -adjoint_b * jump_b / 2)
        limits = [(each, 0, each.size - 1) for each in channel.indices]
        for term in (-sp.I * channel.rate * each for each in products):
            dissipation += sp.Sum(term, *limits) if limits else term
    forward, backward = both(parts.hamiltonian)
    written = {"kinetic": kinetic, "hamiltonian": backward - forward, "dissipative": dissipation}
    return Written(written, space.symbols("forward"), space.symbols("backward"))
