"""The SDE by correspondence rules: the check on the path-integral route.

Nothing here uses one-sided symbols or ℓ. For a spin, the Lindbladian acts on the explicit
matrix Δ, and Itô's formula turns the resulting motion of (x, y, z) into that of the angles.
For a mode, the Kramers–Moyal coefficients follow from the Heisenberg equations of moments.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from math import comb, factorial

import sympy as sp

from keldyshtwa.algebra.monomials import Local, Variable
from keldyshtwa.algebra.polynomial import Polynomial, order
from keldyshtwa.algebra.sitewise import (
    ONE,
    LocalMap,
    at_origin,
    map_sites,
    paired,
    substitute,
    unpaired,
)
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.products import commutator, operator_product
from keldyshtwa.phasespace.differential import compose, on_single_sites
from keldyshtwa.phasespace.representations import NOTES, ORDERS, WIGNER, check_representation
from keldyshtwa.phasespace.rules import assign
from keldyshtwa.sites.kind import derivative, kind_of, semiclassical
from keldyshtwa.sites.large import LargeSpin
from keldyshtwa.sites.levels import ONLY_DERIVE, is_short
from keldyshtwa.sites.parsing import parse
from keldyshtwa.sites.spin import PAULI, SpinHalf, pauli_matrix

from .checks import checked
from .core import SDECore
from .kernel import Kernel, Source
from .matchedsde import check_matched, matched
from .record import BETWEEN_SITES, Record
from .sde import SDE, sde_of

# The share of a spin's diffusion that each gauge lays along θ; the rest lies along φ.
_POLAR_SHARE = {"phi": 0, "theta": 1, "covariant": sp.S.Half}


def _on_sphere(kind: SpinHalf, first: Local, second: Local, rules: str) -> Polynomial:
    delta = kind.phase_point_operator
    image = pauli_matrix(first) * delta * pauli_matrix(second)
    weight = parse(image.trace())
    x, y, z = spin = [parse((pauli * delta).trace()) for pauli in PAULI.values()]
    moved = [parse((pauli * image).trace()) for pauli in PAULI.values()]
    vx, vy, vz = (moment - weight * s for moment, s in zip(moved, spin, strict=True))
    # Staying on the sphere fixes the trace of the diffusion: d|s|² = (2 s·v + tr D) dt = 0.
    trace = (x * vx + y * vy + z * vz) * -2
    csc = kind.variable("sin", -1)
    polar = trace * _POLAR_SHARE[rules] / 3
    azimuthal = (trace / 3 - polar) * csc**2
    along_theta = -(vz + z * polar / 2) * csc / sp.sqrt(3)
    along_phi = (x * vy - y * vx) * csc**2 / 3
    by_theta, by_phi = derivative(kind.family, 0), derivative(kind.family, 1)
    drift = along_theta * by_theta + along_phi * by_phi
    return weight + drift + (polar * by_theta**2 + azimuthal * by_phi**2) / 2


def _on_large_sphere(kind: LargeSpin, first: Local, second: Local) -> Polynomial:
    """For an operator on one side of Δ: its symbol, and half of what its Heisenberg equations do
    to the angles."""
    operator = at_origin(kind.family, first + second)

    def symbol(polynomial: Polynomial) -> Polynomial:
        cartesian = map_sites(polynomial, lambda _, local: kind.symbol_of(local))
        return substitute(cartesian, lambda _, name: kind.coordinates[name])

    x, y, _ = kind.coordinates.values()
    vx, vy, vz = (symbol(commutator(kind.variable(a), operator)) for a in kind.generators)
    csc = kind.variable("sin", -1) / kind.radius
    along_theta, along_phi = -vz * csc, (x * vy - y * vx) * csc**2
    turn = along_theta * derivative(kind.family, 0) + along_phi * derivative(kind.family, 1)
    return symbol(operator) + turn / (2 if first else -2)


def _smoothed(function: Polynomial, family: str, width: sp.Rational) -> Polynomial:
    """exp(width ∇²), which takes a symbol from one ordering to another."""
    total, step, count = Polynomial(), function, 0
    axes = [Variable(family, 0, name) for name in kind_of(family).generators]
    while step:
        total, count = total + step, count + 1
        step = Polynomial.sum(step.derivative(x).derivative(x) for x in axes) * (width / count)
    return total


def _on_plane(family: str, first: Local, second: Local, ordering: int) -> Polynomial:
    left, right = at_origin(family, first), at_origin(family, second)
    x, p = (Polynomial.variable(family, 0, name) for name in kind_of(family).generators)
    degree = sum(power for _, power in first + second)

    @cache
    def moment(j: int, k: int) -> Polynomial:
        operator = _smoothed(x**j * p**k, family, sp.Rational(-ordering, 8))
        weyl = operator_product(operator_product(right, operator), left)
        return _smoothed(weyl, family, sp.Rational(ordering, 8))

    def central(m: int, n: int) -> Polynomial:
        return Polynomial.sum(
            moment(j, k) * (-x) ** (m - j) * (-p) ** (n - k) * (comb(m, j) * comb(n, k))
            for j in range(m + 1)
            for k in range(n + 1)
        )

    by_x, by_p = derivative(family, 0), derivative(family, 1)
    return Polynomial.sum(
        central(m, n) * by_x**m * by_p**n / (factorial(m) * factorial(n))
        for m in range(degree + 1)
        for n in range(degree + 1 - m)
    )


@cache
def _local_map(rules: str) -> LocalMap:
    """For modes alone, the name of a representation may stand in place of a gauge."""

    def local_map(family: str, local: Local) -> Polynomial:
        if isinstance(kind := kind_of(family), SpinHalf):
            return _on_sphere(kind, *unpaired(local), rules)
        if isinstance(kind, LargeSpin):
            return _on_large_sphere(kind, *unpaired(local))
        if not (kind.flat and kind.dimension == 2):
            raise ValueError(f"model: there are no correspondence rules for a {kind.word}.")
        return _on_plane(family, *unpaired(local), ORDERS.get(rules, 0))

    return local_map


def _between(first: Polynomial, second: Polynomial, rules: str = "phi") -> Polynomial:
    """The Fokker–Planck terms, to all orders, of first · Δ · second."""
    return map_sites(paired(first, second), _local_map(rules))


def _commutator(operator: Polynomial, rules: str = "phi") -> Polynomial:
    return (_between(operator, ONE, rules) - _between(ONE, operator, rules)) * -sp.I


def _direct(channel: Dissipator, rules: str) -> Polynomial:
    loss = operator_product(channel.adjoint, channel.jump)
    drain = (_between(loss, ONE, rules) + _between(ONE, loss, rules)) / 2
    return channel.total(_between(channel.jump, channel.adjoint, rules) - drain)


def _source(channel: Dissipator) -> Source:
    flows = (_commutator(each).of_order(1) for each in (channel.jump, channel.adjoint))
    return Source(*flows, channel)  # type: ignore[call-arg, arg-type]


def _collective(source: Source) -> Polynomial:
    """½([L, Δ]L† + L[Δ, L†]), where a product is the symbol times Δ plus half the commutator."""
    channel, flow, dual = source.channel, source.flow, source.dual
    jump, adjoint = (_between(each, ONE).of_order(0) for each in (channel.jump, channel.adjoint))
    damping = (adjoint * flow - jump * dual) * (sp.I / 2)
    return channel.total(damping + (compose(flow, dual) + compose(dual, flow)) / 4)


def correspondence_sde(
    model: Model,
    *,
    rules: str = "auto",
    time: str = "real",
    clip: bool = False,
    representation: str = "wigner",
) -> SDE:
    """The truncated Wigner SDE of a model, found without the path integral.

    The Lindbladian acts on Δ as in the paper's `eq:EOM`, and `eq:W-EOM` is cut to `eq:FPE`.

    Args:
        model: the open system.
        rules: the correspondence rules, as for `derive`.
        time: "real", or "imaginary" for the SDE of exp(−τH).
        clip: whether to set the diffusion to zero where it is negative.
        representation: for a model of modes: "wigner", "P", "Q" or "positive-P".

    Returns:
        The Itô SDE, to `compare` with that of `derive`.

    Example:
        >>> kt.correspondence_sde(kt.Model(H=kt.sz())).drift  # of θ and φ
        Matrix([
        [0],
        [2]])
    """
    if rules == "matched":
        check_matched("star", time)
        if any(map(is_short, assign(model, "auto").space.families)):
            raise ValueError(ONLY_DERIVE)
        return matched(correspondence_sde(model, clip=clip, representation=representation))
    parts = assign(model, rules, time)
    space = parts.space
    check_representation(representation, space)
    options = {"rules": rules, "time": time, "clip": clip, "representation": representation}
    origin = model, partial(correspondence_sde, **options)  # type: ignore[arg-type]
    record = Record(notes=parts.notes, conditions=model.core.conditions, origin=origin, clip=clip)
    record = record.naming(parts.expanded, space)
    gauge = "phi" if parts.hamiltonian_rules == "collective" else parts.hamiltonian_rules
    if ordered := representation != WIGNER:
        record = replace(record.noting(NOTES[representation]), representation=representation)
        gauge = representation
    high: list[Polynomial] = []
    sources: list[Source] = []
    if time == "imaginary":
        sides = _between(parts.hamiltonian, ONE, gauge), _between(ONE, parts.hamiltonian, gauge)
        whole = Polynomial.sum(sides) / -2
        kept = [on_single_sites(whole)]
        record = replace(record, imaginary=True).dropping(BETWEEN_SITES, space, whole - kept[0])
    else:
        whole = _commutator(parts.hamiltonian, gauge)
        kept = [whole.of_order(1, 2) if ordered else whole.of_order(1)]
        reason = f"all orders of H above the {'second' if ordered else 'first'}"
        record = record.dropping(reason, space, whole - kept[0])
    for piece in parts.pieces:
        channel = piece.dissipator
        if piece.rules == "collective":
            sources.append(_source(channel))
            kept.append(_collective(sources[-1]))
            reason = f"what the collective rules leave out of {piece.name}"
            if not semiclassical(channel.jump):
                record = record.dropping(reason, space, _direct(channel, "phi") - kept[-1])
            continue
        exact = _direct(channel, gauge if ordered else piece.rules)
        kept.append(exact.of_order(1, 2))
        high.append(exact.select(lambda term: order(term) > 2))
        if channel.spreads_linearly and not ordered:
            sources.append(_source(channel))
    record = record.dropping("orders above two", space, Polynomial.sum(high))
    generator = Polynomial.sum(kept)
    kernel = Kernel(space, generator.of_order(2), tuple(sources))
    return sde_of(
        SDECore(space, generator, tuple(sources), checked(kernel, record, "field", clip, False))
    )
