"""What all spins share: the sphere, in the variables cos θ, sin θ and e^{iφ}."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from keldyshtwa.algebra.monomials import Label, Local
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import at_origin

from .kind import Kind, Spelling

SPIN = "spin"
"""The family of `kt.sx` and its like."""


class OnSphere(Kind):
    """The symbols of the three generators lie on a sphere of the given `radius`.

    A state is a row that holds a Bloch vector.
    """

    generators = ("x", "y", "z")
    field_names = ("theta", "phi")
    flat = False
    invertible = frozenset({"sin", "phase"})
    bounds = (0.05, 3.1)
    state_of = SPIN
    radius: sp.Expr

    @property
    def ground_state(self) -> str:  # type: ignore[override]
        return f"down({self.name})"

    def slope(self, name: str, slot: int) -> Polynomial | None:
        if slot == 0 and name in ("cos", "sin"):
            return -self.variable("sin") if name == "cos" else self.variable("cos")
        return self.variable("phase") * sp.I if (name, slot) == ("phase", 1) else None

    def cartesian(self, local: Local) -> Polynomial:
        """A leftover power of sin θ is not smooth at the poles."""
        powers = dict(local)
        cos, sin, phase = (powers.pop(name, 0) for name in ("cos", "sin", "phase"))
        x, y, z = (self.variable(name) / self.radius for name in self.generators)
        spare = sin - abs(phase)
        pairs, spare = divmod(spare, 2) if spare > 0 else (0, spare)
        ladder = (x + y * sp.I * sp.sign(phase)) ** abs(phase)
        rest = at_origin(self.family, tuple(powers.items())) * self.variable("sin", spare)
        return ladder * z**cos * (1 - z * z) ** pairs * rest

    def cartesian_functions(self, label: Label) -> dict[sp.Expr, sp.Expr]:
        theta, phi = self.symbol(0, label), self.symbol(1, label)
        x, y, z = (self.symbol(name, label) for name in self.generators)
        across, radius = sp.sqrt(x**2 + y**2), self.radius.doit()
        return {
            sp.cos(theta): z / radius,
            sp.sin(theta): across / radius,
            sp.cot(theta): z / across,
            sp.csc(theta): radius / across,
            sp.cos(phi): x / across,
            sp.sin(phi): y / across,
        }

    def rotation(self, slot: int | str, label: Label, turns: int) -> Polynomial | None:
        if slot == 1:
            return self.variable("phase", turns, label)
        cos, sin = self.variable("cos", 1, label), self.variable("sin", 1, label)
        return (cos + sin * sp.I * sp.sign(turns)) ** abs(turns) if slot == 0 else None

    def spelled(self, powers: Mapping[str, int], label: Label, role: str) -> Spelling:
        rest, theta = dict(powers), self.symbol(0, label)
        cos, sin, phase = (rest.pop(name, 0) for name in ("cos", "sin", "phase"))
        if sin >= 0:
            polar = sp.cos(theta) ** cos * sp.sin(theta) ** sin
        else:
            polar = sp.cot(theta) ** cos * sp.csc(theta) ** (-sin - cos)
        factor = polar * super().spelled(rest, label, role).factor
        return Spelling(factor, angle=phase * self.symbol(1, label))
