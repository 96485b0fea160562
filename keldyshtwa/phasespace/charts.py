"""The two phase spaces behind one interface: coordinates, derivatives, one-sided rules."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property

import sympy as sp

from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import ONE, at_origin, derivation
from keldyshtwa.operators.products import PAULI, SPIN, commutator

from .parsing import parse
from .space import derivative, field_symbol

DIRECT_RULES = ("phi", "theta", "covariant")


class Chart:
    """The phase space of one site. Every polynomial here belongs to site 0 of `family`."""

    family: str

    @property
    def coordinates(self) -> dict[str, Polynomial]:
        """The Weyl symbols of the operators that generate the site's algebra."""
        raise NotImplementedError

    def slope(self, name: str, slot: int) -> Polynomial | None:
        """The derivative of a variable by a field."""
        raise NotImplementedError

    def one_sided(self, name: str, side: str, rules: str) -> Polynomial:
        """The differential operator D with XΔ = DΔ ("left") or ΔX = DΔ ("right")."""
        raise NotImplementedError

    def reduced(self, operator: Polynomial, rules: str) -> Polynomial:
        """The standard operator that acts on Δ as the given one does."""
        return operator

    def variable(self, name: str, power: int = 1) -> Polynomial:
        return Polynomial.variable(self.family, 0, name, power)

    def differentiate(self, function: Polynomial, slot: int) -> Polynomial:
        return derivation(function, lambda _, name: self.slope(name, slot))

    def apply(self, operator: Polynomial, function: Polynomial, *, compose: bool) -> Polynomial:
        """An operator applied to a function, or, with `compose`, to another operator."""
        parts = []
        for number, term in operator:
            result = function
            for variable, power in term.monomial:
                if variable.name[0] == DERIVATIVE:
                    slot = int(variable.name[1:])
                    for _ in range(power):
                        passed = result * derivative(self.family, slot) if compose else 0
                        result = self.differentiate(result, slot) + passed
            plain = frozenset(item for item in term.monomial if item[0].name[0] != DERIVATIVE)
            parts.append(Polynomial([(number, term._replace(monomial=plain))]) * result)
        return Polynomial.sum(parts)


def _determinant(*columns: Sequence[Polynomial]) -> Polynomial:
    a, b, c = columns
    return Polynomial.sum(a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3))


@cache
def phase_point_operator() -> sp.ImmutableMatrix:
    """Δ = (1 + s·σ)/2 of site 0, with |s| = √3: the paper's `eq:originKernel`."""
    theta, phi = (field_symbol(SPIN, slot, 0) for slot in range(2))
    direction = (sp.sin(theta) * sp.cos(phi), sp.sin(theta) * sp.sin(phi), sp.cos(theta))
    spin = (sp.sqrt(3) * n * pauli for n, pauli in zip(direction, PAULI.values(), strict=True))
    return sp.ImmutableMatrix(sum(spin, sp.eye(2)) / 2)


class Sphere(Chart):
    """A spin-1/2, in the variables cos θ, sin θ and e^{iφ}. All of it follows from Δ."""

    family = SPIN

    @cached_property
    def coordinates(self) -> dict[str, Polynomial]:
        return {name: parse((p * phase_point_operator()).trace()) for name, p in PAULI.items()}

    def slope(self, name: str, slot: int) -> Polynomial | None:
        if slot == 0 and name in ("cos", "sin"):
            return -self.variable("sin") if name == "cos" else self.variable("cos")
        return self.variable("phase") * sp.I if (name, slot) == ("phase", 1) else None

    def _basis(self, rules: str) -> list[Polynomial]:
        """With Δ itself, these three derivatives of Δ span the 2×2 matrices."""
        by_theta, by_phi = derivative(SPIN, 0), derivative(SPIN, 1)
        csc = self.variable("sin", -1)
        laplacian = by_theta**2 + self.variable("cos") * csc * by_theta + csc**2 * by_phi**2
        fourth = {"phi": by_phi**2, "theta": by_theta**2, "covariant": laplacian}[rules]
        return [by_theta, by_phi, fourth]

    def _in_basis(self, trace: Polynomial, moments: list[Polynomial], rules: str) -> Polynomial:
        """The operator D for which DΔ has the given tr(·) and tr(σ ·), by Cramer's rule."""
        spin, basis = list(self.coordinates.values()), self._basis(rules)
        wanted = [moment - trace * s for moment, s in zip(moments, spin, strict=True)]
        columns = [[self.apply(element, s, compose=False) for s in spin] for element in basis]
        inverse = _determinant(*columns) ** -1
        return trace + Polynomial.sum(
            _determinant(*columns[:k], wanted, *columns[k + 1 :]) * inverse * basis[k]
            for k in range(3)
        )

    def one_sided(self, name: str, side: str, rules: str) -> Polynomial:
        delta = phase_point_operator()
        product = PAULI[name] * delta if side == "left" else delta * PAULI[name]
        moments = [parse((pauli * product).trace()) for pauli in PAULI.values()]
        return self._in_basis(parse(product.trace()), moments, rules)

    def reduced(self, operator: Polynomial, rules: str) -> Polynomial:
        moments = [self.apply(operator, s, compose=False) for s in self.coordinates.values()]
        return self._in_basis(operator.of_order(0), moments, rules)

    def cartesian(self, local: Local) -> Polynomial:
        """An angle monomial in x, y, z. A leftover power of sin θ is not smooth at the poles."""
        powers = dict(local)
        cos, sin, phase = (powers.pop(name, 0) for name in ("cos", "sin", "phase"))
        x, y, z = (self.variable(name) / sp.sqrt(3) for name in PAULI)
        spare = sin - abs(phase)
        pairs, spare = divmod(spare, 2) if spare > 0 else (0, spare)
        ladder = (x + y * sp.I * sp.sign(phase)) ** abs(phase)
        rest = at_origin(SPIN, tuple(powers.items())) * self.variable("sin", spare)
        return ladder * z**cos * (1 - z * z) ** pairs * rest


class Plane(Chart):
    """A bosonic mode, in the variables Re α and Im α."""

    def __init__(self, family: str) -> None:
        self.family = family

    @cached_property
    def coordinates(self) -> dict[str, Polynomial]:
        return {name: self.variable(name) for name in ("re", "im")}

    def slope(self, name: str, slot: int) -> Polynomial | None:
        return ONE if name == ("re", "im")[slot] else None

    def one_sided(self, name: str, side: str, rules: str) -> Polynomial:
        """The Bopp shift. tr(F XΔ) is the symbol of FX, which is fX + ½ Σ ∂_k f [x_k, X]."""
        own = self.variable(name)
        shift = Polynomial.sum(
            commutator(coordinate, own) * derivative(self.family, slot) / 2
            for slot, coordinate in enumerate(self.coordinates.values())
        )
        return own + shift if side == "left" else own - shift


SPHERE = Sphere()


@cache
def chart(family: str) -> Chart:
    return SPHERE if family == SPIN else Plane(family)
