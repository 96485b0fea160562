"""The diagrams of one action, added up order by order in the variables that are shown."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.gaussian.fieldfluctuations import adjoint
from keldyshtwa.gaussian.matrices import exactly, in_floats
from keldyshtwa.gaussian.motion import parameters_of
from keldyshtwa.gaussian.propagators import Fluctuations
from keldyshtwa.gaussian.waves import Momentum
from keldyshtwa.operators.arguments import Params

from .bases import MOST_ENTRIES, Basis, on_axis, too_large, undamped
from .diagrams import COVARIANCE, KELDYSH, MEAN, RETARDED, Diagram, Legs, diagrams_of, possible_legs
from .informulas import InFormulas
from .innumbers import InNumbers
from .timeorder import REST, opposite, value_of
from .vertices import Vertices, WaveVector


@dataclass(frozen=True, eq=False)
class DiagramSums:
    """Up to `order` loops."""

    gaussian: Fluctuations
    vertices: Vertices
    order: int

    @cached_property
    def kinds(self) -> frozenset[Legs]:
        return frozenset(each for each in possible_legs(self.order) if self.vertices.generic(*each))

    def diagrams(self, of: str, loops: int) -> tuple[Diagram, ...]:
        return diagrams_of(of, loops, self.kinds)

    @cached_property
    def loop(self) -> WaveVector:
        """The momentum of a loop: p, or k′ if that is taken."""
        outer, waves = self.vertices.momentum, getattr(self.gaussian, "waves", None)
        taken = {*map(str, outer), *(waves.taken if waves else ())}
        names = [f"p{str(each)[1:]}" for each in outer]
        names = [f"{each}'" for each in outer] if taken & {*names} else names
        return tuple(Momentum(name, real=True) for name in names)

    @cached_property
    def needed(self) -> list[sp.Expr]:
        """All that holds parameters."""
        legs = (1, 1), (2, 0), *self.kinds
        found = (x for n, m in legs for x in self.vertices.generic(n, m).values())
        return [*found, *self.vertices.kinetic, *self.vertices.at_rest]

    @property
    def has_symbols(self) -> bool:
        return bool(parameters_of(self.needed, ()))

    @cached_property
    def in_formulas(self) -> InFormulas:
        return InFormulas(self.vertices, self.gaussian.frequency, self.loop)

    def in_numbers(self, params: Params | None) -> InNumbers:
        if self.vertices.size ** (self.order + 2) > MOST_ENTRIES // 100:
            raise too_large(self.vertices.size)
        measure = self.vertices.numbers(self.needed, params)
        rules = InNumbers(self.vertices, lambda expr: complex(measure(expr).value))
        rules.check_rounding(self.order * bool(self.kinds) or 1)
        return rules

    def matrix(self, rules: Basis, matrix: sp.Matrix) -> np.ndarray:
        return rules.array(dict(matrix.todok()), matrix.shape)

    def total(self, of: str, diagrams: tuple[Diagram, ...], rules: Basis) -> np.ndarray:
        """With an axis of frequencies first. The self-energy is still that of the drift's Jacobian
        and of the diffusion."""
        size, ends = self.vertices.size, 1 + (of != MEAN)
        found: np.ndarray = np.zeros((1, *[size] * ends), rules.dtype)
        for each in diagrams:
            found = found + value_of(each, rules)
        return self.shown(of, found, rules)

    def shown(self, of: str, values: np.ndarray, rules: Basis) -> np.ndarray:
        outer, basis = (1, 0) if rules.has_momentum else REST, self.vertices.basis
        values = on_axis(self.matrix(rules, basis) @ rules.forth(outer), values, 1)
        if of == RETARDED:
            return values @ rules.back(outer) @ self.matrix(rules, basis.inv())
        if of in (COVARIANCE, KELDYSH):
            second = rules.forth(opposite(outer))
            return values @ second.T @ self.matrix(rules, self.vertices.adjoint)
        return values

    def moment(self, of: str, loops: int, rules: Basis) -> np.ndarray:
        """The term with so many loops of the mean or of the covariance."""
        if loops:
            return self.total(of, self.diagrams(of, loops), rules)[0]
        if of == COVARIANCE:
            return self.shown(of, rules.covariance(REST), rules)[0]
        return self.matrix(rules, self.vertices.at_rest)[:, 0]

    def self_energy(
        self, of: str, diagrams: tuple[Diagram, ...], rules: Basis, frequencies: Any
    ) -> np.ndarray:
        """Σ^R = M δJ or Σ^K = −2i M δD M†, of shape (frequencies, fields, fields)."""
        kinetic, unit = self.matrix(rules, self.vertices.kinetic), rules.array({(): sp.I}, ())
        found, fields = kinetic @ self.total(of, diagrams, rules), len(kinetic)
        found = found * np.ones((len(frequencies), 1, 1), int)
        if of == KELDYSH:
            return -2 * unit * found @ self.matrix(rules, adjoint(self.vertices.kinetic))
        for velocity, field in self.vertices.velocities.items():
            found[..., field] -= unit * frequencies[:, None] * found[..., velocity]
        return found[..., :fields]

    def formula(self, expr: sp.Expr) -> sp.Expr:
        """With the denominators put back: one term for each set of poles in ω."""
        inverses, frequency = self.in_formulas.inverses, self.gaussian.frequency
        back = {symbol: 1 / below for below, symbol in inverses.items()}
        if sp.S.Zero in inverses and sp.sympify(expr).has(inverses[sp.S.Zero]):
            raise undamped()
        if self.in_formulas.nested:
            return sp.sympify(expr).xreplace(back)
        poles = [symbol for below, symbol in inverses.items() if below.has(frequency)]
        parts: dict[sp.Expr, list[sp.Expr]] = {}
        for term in sp.Add.make_args(sp.expand_mul(sp.sympify(expr))):
            weight, pole = term.as_independent(*poles, as_Add=False) if poles else (term, sp.S.One)
            parts.setdefault(pole, []).append(weight)
        weights = {pole: sp.Add(*own).xreplace(back) for pole, own in parts.items()}
        return sp.Add(*(_short(x) * pole.xreplace(back) for pole, x in weights.items()))


def _short(expr: sp.Expr) -> sp.Expr:
    if expr.is_number:
        return sp.expand(expr)
    return in_floats(sp.factor(sp.together(exactly(expr))), expr)
