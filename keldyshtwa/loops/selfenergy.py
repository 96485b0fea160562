"""The self-energy: formulas, and numbers on a grid of frequencies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.gaussian.core import in_time
from keldyshtwa.gaussian.display import entries
from keldyshtwa.gaussian.fieldfluctuations import adjoint
from keldyshtwa.gaussian.propagators import Spectra, read_frequencies
from keldyshtwa.operators.arguments import Params
from keldyshtwa.printing.document import Block, Printable

from .diagrams import KELDYSH, RETARDED, Diagram
from .diagramsums import DiagramSums
from .integrals import MomentumIntegral

_NUMBERS_AT_ONCE, _PRINTED = 2_000_000, 20


def read_order(order: object, least: int, most: int) -> range:
    """The numbers of loops that are asked for."""
    if order is None:
        return range(least, most + 1)
    if isinstance(order, bool) or order not in range(least, most + 1):
        raise ValueError(
            f"order: expected a number of loops from {least} to {most}, got {order!r}."
        )
    return range(int(order), int(order) + 1)  # type: ignore[call-overload]


@dataclass(frozen=True, eq=False, repr=False)
class SelfEnergy(Printable):
    """Σ, such that the full inverse propagator is P − Σ, block by block.

    It includes the shift of the mean, since the expansion is about the stationary point of the
    drift. Properties are SymPy formulas in the `frequency` and the `momentum` of the fluctuations.
    A call gives numbers.
    """

    core: DiagramSums

    def _terms(self, of: str, loops: range) -> sp.Matrix:
        """With momentum, what stands under the integral."""
        core, frequency = self.core, np.array([self.core.gaussian.frequency])

        def work() -> sp.Matrix:
            diagrams = (core.diagrams(of, each) for each in loops)
            found = (core.self_energy(of, x, core.in_formulas, frequency)[0] for x in diagrams)
            first, *others = (sp.Matrix(each).applyfunc(core.formula) for each in found)
            return sum(others, first)

        return in_time("the self-energy", "self_energy(frequencies, params=...)", work)

    @cached_property
    def _formulas(self) -> dict[str, sp.Matrix]:
        loops = range(1, self.core.order + 1)
        return {of: self._terms(of, loops) for of in (RETARDED, KELDYSH)}

    def _whole(self, matrix: sp.Matrix) -> sp.ImmutableMatrix:
        integral: Callable[[sp.Expr], sp.Expr] = MomentumIntegral(self.core).formula
        return sp.ImmutableMatrix(matrix.applyfunc(integral) if self.core.loop else matrix)

    @property
    def retarded(self) -> sp.ImmutableMatrix:
        """Σ^R, which is analytic in the upper half plane of ω."""
        return self._whole(self._formulas[RETARDED])

    @property
    def advanced(self) -> sp.ImmutableMatrix:
        """Σ^A = (Σ^R)†."""
        return self._whole(adjoint(self._formulas[RETARDED]))

    @property
    def keldysh(self) -> sp.ImmutableMatrix:
        """Σ^K. The noise that the loops add is iΣ^K/2."""
        return self._whole(self._formulas[KELDYSH])

    def __call__(
        self, frequencies: ArrayLike, *, params: Params | None = None, order: int | None = None
    ) -> Spectra:
        """Σ^R, Σ^A and Σ^K on a grid.

        Args:
            frequencies: real numbers, in an array of any shape.
            params: values for the parameters that are still symbols; on a lattice or in space also
                for the momentum, and in space for the "cutoff".
            order: take only the diagrams with so many loops. By default, all.

        Returns:
            `Spectra`, with complex arrays of shape (frequencies, fields, fields).
        """
        core, grid = self.core, read_frequencies(frequencies)
        loops, size = read_order(order, 1, core.order), len(core.gaussian.fields)
        if not grid.size:
            found = [np.zeros(0, complex)] * 2
        elif core.loop:
            found = MomentumIntegral(core).numbers(grid.ravel(), params)
        else:
            found = self._on_grid(grid.ravel(), loops, params)
        retarded, keldysh = (each.reshape(*grid.shape, size, size) for each in found)
        return Spectra(grid, retarded, retarded.conj().mT, keldysh)

    def _on_grid(self, grid: np.ndarray, loops: range, params: Params | None) -> list[np.ndarray]:
        core, rules = self.core, self.core.in_numbers(params)
        parts: dict[str, list[np.ndarray]] = {RETARDED: [], KELDYSH: []}
        at_once = max(_NUMBERS_AT_ONCE // core.vertices.size ** (core.order + 3), 1)
        for some in np.array_split(grid, -(-len(grid) // at_once)):
            rules.frequencies = some
            for of, own in parts.items():
                diagrams = tuple(each for n in loops for each in core.diagrams(of, n))
                own.append(core.self_energy(of, diagrams, rules, some))
        return [np.concatenate(each) for each in parts.values()]

    @property
    def _diagrams(self) -> list[Diagram]:
        core, loops = self.core, range(1, self.core.order + 1)
        return [x for of in (RETARDED, KELDYSH) for n in loops for x in core.diagrams(of, n)]

    def _blocks(self) -> list[Block]:
        if (
            self.core.vertices.size > 2
            or self.core.in_formulas.nested
            or len(self._diagrams) > _PRINTED
        ):
            return ["The self-energy is not written out; see .retarded and .keldysh, or call it."]
        fields, responses = self.core.gaussian.fields, self.core.gaussian.responses
        found = entries("Σ^R", self.retarded, responses, fields, lambda entry: entry)
        found += entries("Σ^K", self.keldysh, responses, responses, lambda entry: entry)
        return found or ["The self-energy is zero at this order."]
