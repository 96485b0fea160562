"""`Loops`: the expansion about a stationary point, beyond Gaussian order."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from keldyshtwa.gaussian.core import in_time
from keldyshtwa.gaussian.fieldfluctuations import FieldFluctuations
from keldyshtwa.gaussian.motion import parameters_of
from keldyshtwa.gaussian.propagators import Fluctuations
from keldyshtwa.operators.arguments import Params
from keldyshtwa.phasespace.space import NO_FIELDS
from keldyshtwa.printing.document import Block, Heading
from keldyshtwa.stochastic.record import Record, Recorded

from .diagrams import COVARIANCE, KELDYSH, MEAN, RETARDED, Diagram
from .diagramsums import DiagramSums
from .selfenergy import SelfEnergy, read_order
from .vertices import FieldVertices, FiniteVertices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A correction warns from this share of the Gaussian variance on, unless that is itself this share
# of what the field is pushed by.
_LARGE, _UNSHAKEN = 0.5, 1e-6
TITLES = {RETARDED: "Σ^R", KELDYSH: "Σ^K", MEAN: "the mean", COVARIANCE: "the covariance"}


@dataclass(frozen=True, eq=False)
class LoopsCore:
    sums: DiagramSums
    record: Record


@dataclass(frozen=True, eq=False, repr=False)
class Loops(Recorded[LoopsCore]):
    """The diagrams about a stationary point up to some number of loops, and their sums.

    Nothing is resummed: each result is a series whose terms have 0, 1 and 2 loops.

    Example:
        >>> x, r, u, T = sp.Symbol("x", real=True), *sp.symbols("r u T", positive=True)
        >>> sde = kt.SDE(fields=[x], drift=[-r * x - u * x**3], diffusion=[[2 * T]])
        >>> kt.fluctuations(sde, {x: 0}).loops(2).covariance()[0, 0]
        24*T**3*u**2/r**5 - 3*T**2*u/r**3 + T/r
    """

    core: LoopsCore

    @cached_property
    def diagrams(self) -> tuple[Diagram, ...]:
        """Those of Σ^R, of Σ^K, of the mean and of the covariance, by their number of loops."""
        sums = self.core.sums
        parts = (RETARDED, KELDYSH) if sums.loop else TITLES
        return tuple(x for of in parts for n in range(sums.order) for x in sums.diagrams(of, n + 1))

    @cached_property
    def self_energy(self) -> SelfEnergy:
        """Σ. It has the formulas `retarded`, `advanced` and `keldysh`, and a call gives numbers."""
        return SelfEnergy(self.core.sums)

    def _moment(self, of: str, params: Params | None, order: int | None) -> np.ndarray | sp.Matrix:
        sums = self.core.sums
        loops = read_order(order, 0, sums.order)
        if sums.loop:
            raise ValueError(
                f"Of fields on a lattice or in space only the self-energy is given, and not the "
                f"{of}. Write a few sites out with .expand(N=...), or use kt.steady_state."
            )
        if params is None and sums.has_symbols:

            def work() -> sp.Matrix:
                terms = (sp.Matrix(sums.moment(of, n, sums.in_formulas)) for n in loops)
                first, *others = (each.applyfunc(sums.formula) for each in terms)
                return sp.ImmutableMatrix(sum(others, first))

            return in_time(f"the {of}", f"{of}(params=...)", work)
        rules = sums.in_numbers(params)
        terms = {n: sums.moment(of, n, rules) for n in loops}
        variances = np.abs(sums.moment(COVARIANCE, 0, rules).diagonal())
        variances[
            variances
            < _UNSHAKEN * (np.abs(sums.matrix(rules, sums.vertices.basis)) @ rules.sizes) ** 2
        ] = 0
        sizes = (np.abs(x**2 if of == MEAN else x.diagonal()) for n, x in terms.items() if n)
        if any((x > _LARGE * variances)[variances > 0].any() for x in sizes):
            warnings.warn(
                f"A correction to the {of} is comparable to the Gaussian fluctuations, so the "
                "series says little here. Compare with kt.steady_state or kt.exact.",
                stacklevel=3,
            )
        found = np.sum(list(terms.values()), axis=0)
        return found.real if sums.vertices.is_real else found

    def mean(
        self, *, params: Params | None = None, order: int | None = None
    ) -> np.ndarray | sp.Matrix:
        """The stationary ⟨x⟩: the point, and its corrections.

        Args:
            params: values for the parameters that are still symbols.
            order: take only the term with so many loops. By default, the sum of all.

        Returns:
            A value for each of the `fields`, and then the `velocities`, of the fluctuations. It is
            a SymPy column if there are symbols and no `params`, and otherwise an array.
        """
        return self._moment(MEAN, params, order)

    def covariance(
        self, *, params: Params | None = None, order: int | None = None
    ) -> np.ndarray | sp.Matrix:
        """The stationary ⟨x x†⟩ − ⟨x⟩⟨x†⟩, in symmetric order.

        Args:
            params: values for the parameters that are still symbols.
            order: take only the term with so many loops. By default, the sum of all.

        Returns:
            A matrix: of SymPy if there are symbols and no `params`, and otherwise an array.
        """
        return self._moment(COVARIANCE, params, order)

    def plot(self, diagrams: Iterable[Diagram] | None = None) -> Axes:
        """Draw diagrams, each with its symmetry factor. Quantum vertices are red squares.

        Args:
            diagrams: some of `diagrams`, up to 60. By default, those of the self-energy.

        Returns:
            The first axes of a new figure; `ax.figure.axes` has all.
        """
        from .drawing import draw  # Matplotlib takes long to import.

        own = (each for each in self.diagrams if each.of in (RETARDED, KELDYSH))
        return draw(list(own if diagrams is None else diagrams), diagrams is None)

    def _equations(self) -> list[Block]:
        blocks: list[Block] = [Heading("Diagrams")]
        for of, title in TITLES.items():
            if own := [each for each in self.diagrams if each.of == of]:
                loops = [each.loops for each in own]
                counts = f"{loops.count(1)} with one loop"
                counts += f" and {loops.count(2)} with two" * (self.core.sums.order > 1)
                quantum = sum(each.quantum for each in own) or "none"
                blocks.append(f"Of {title}: {counts}; {quantum} with a quantum vertex.")
        return [*blocks, *["There are none."] * (not self.diagrams), Heading("Approximations")]


def _recorded(sums: DiagramSums) -> Record:
    record, gaussian = sums.vertices.record, sums.gaussian
    if not sums.vertices.is_quadratic:
        more = ("one loop", "two loops")[sums.order - 1]
        reasons = [f"diagrams with more than {more}, and all that no series holds, as switching"]
        if sums.loop and not gaussian.waves.equations.coordinates:  # type: ignore[attr-defined]
            reasons.append("the finite size of the lattice: a sum over momenta is an integral")
        record = record.naming(reasons, NO_FIELDS)
    record = record.noting("Formulas hold where the point is stable.")
    if sums.vertices.has_varying_kinetic:
        record = record.noting(
            "The kinetic matrix M depends on the fields. The self-energy is that of the responses "
            "Mᵀq, times M at the point."
        )
    return record


def loops_of(gaussian: Fluctuations, order: int) -> Loops:
    [order] = read_order(order or 0, 1, 2)
    if gaussian.momentum and order > 1:
        raise ValueError(
            "order: fields on a lattice or in space have one loop. For two, write a few sites out "
            "with .expand(N=...)."
        )
    field = isinstance(gaussian, FieldFluctuations)
    vertices = FieldVertices(gaussian) if field else FiniteVertices(gaussian.core)  # type: ignore[arg-type]
    sums = DiagramSums(gaussian, vertices, order)
    if not (gaussian.momentum or sums.has_symbols):
        vertices.numbers(sums.needed, None)
    elif not (
        gaussian.momentum or parameters_of(vertices.generic(1, 1).values(), ()) or gaussian.stable()
    ):
        raise ValueError("point: it is not stable, so the loops have no value.")
    return Loops(LoopsCore(sums, _recorded(sums)))
