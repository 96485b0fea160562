"""A quadratic action, with its propagators, its stability and its covariance."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.operators.arguments import Params
from keldyshtwa.printing.document import Block
from keldyshtwa.stochastic.record import Recorded

from .core import FluctuationsCore
from .display import display
from .motion import Point
from .points import WithAngles

if TYPE_CHECKING:
    from keldyshtwa.loops.series import Loops


class Spectra(NamedTuple):
    """Green's functions as complex arrays, of shape (frequencies, fields, fields).

    Attributes:
        frequencies: the real frequencies ω.
        retarded: G^R(ω).
        advanced: G^A(ω).
        keldysh: G^K(ω).
    """

    frequencies: np.ndarray
    retarded: np.ndarray
    advanced: np.ndarray
    keldysh: np.ndarray


def read_frequencies(frequencies: ArrayLike) -> np.ndarray:
    grid = np.array(frequencies)
    if grid.dtype.kind not in "iuf" or not np.isfinite(grid).all():
        raise ValueError(f"frequencies: expected finite real numbers, got {frequencies!r}.")
    return grid * 1.0


@dataclass(frozen=True, eq=False, repr=False)
class Fluctuations(Recorded[FluctuationsCore]):
    """S = ½ ∫dω/2π Φ† [[0, P^A], [P^R, P^K]] Φ, with Φ = (√2 δx, q/√2) and δx(t) ∝ e^{−iωt}.

    The inverse of that matrix is [[G^K, G^R], [G^A, 0]]. For the fields of a model,
    G^R = −iθ(t)⟨[δx(t), δx†]⟩ and G^K = −i⟨{δx(t), δx†}⟩. For any action, G^K = −2i⟨δx(t) δx†⟩,
    and a term q·h in the Lagrangian shifts the mean by −G^R h.

    A spin's fields are ⟨σx⟩, ⟨σy⟩ and ⟨σz⟩. Their commutators have no inverse, so P is written in
    their responses, and G^R is the inverse of P^R times −i⟨[σa, σb]⟩.

    Properties are SymPy formulas; methods take `params` and give numbers.

    Example:
        >>> cavity = kt.fluctuations(kt.Model(jumps=[kt.boson("a")]))
        >>> cavity.stable(), cavity.covariance().diagonal().round(6)  # of Re α and Im α
        (True, array([0.25, 0.25]))
    """

    core: FluctuationsCore

    @property
    def point(self) -> Point:
        """The stationary value of each real field. It also gives a spin's angles by key."""
        return (WithAngles if self.core.motion.spins else dict)(self.core.point)

    @property
    def frequency(self) -> sp.Symbol:
        """The symbol ω in the formulas, shown as ν or ε if a parameter has that name."""
        return self.core.frequency

    @property
    def momentum(self) -> tuple[sp.Symbol, ...]:
        """The components of k, for lattice and continuum fields ∝ e^{ik·x}. In the methods they
        take their values from `params`."""
        return ()

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """The fields, in the order of the rows and columns of every matrix."""
        return self.core.fields

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        """The quantum field of each field."""
        return self.core.symbols("quantum")

    @property
    def velocities(self) -> tuple[sp.Expr, ...]:
        """Of fields with second derivatives. In the covariance they follow `fields`."""
        return self.core.motion.fields[len(self.fields) :]

    def complex_form(self) -> Fluctuations:
        """Go over to complex amplitudes.

        Returns:
            The same fluctuations with (α, ᾱ) in place of (Re α, Im α) for each mode.
        """
        if not self.core.motion.modes:
            raise ValueError("The complex form is that of bosonic modes, and this action has none.")
        return Fluctuations(replace(self.core, in_amplitudes=True))

    @cached_property
    def inverse_propagator(self) -> sp.ImmutableMatrix:
        """[[0, P^A], [P^R, P^K]], with `fields` and then `responses` along each side."""
        retarded, advanced, keldysh = self.core.inverse_blocks
        rows = sp.zeros(retarded.rows).row_join(advanced), retarded.row_join(keldysh)
        return sp.ImmutableMatrix.vstack(*map(sp.ImmutableMatrix, rows))

    @property
    def retarded(self) -> sp.ImmutableMatrix:
        """G^R = (P^R)⁻¹, times the commutators on a Bloch vector."""
        return self.core.propagators[0]

    @property
    def advanced(self) -> sp.ImmutableMatrix:
        """G^A = (G^R)†."""
        return self.core.propagators[1]

    @property
    def keldysh(self) -> sp.ImmutableMatrix:
        """G^K = −(P^R)⁻¹ P^K (P^A)⁻¹. It is a correlation only if the point is stable."""
        return self.core.propagators[2]

    @property
    def stability(self) -> sp.Basic:
        """The condition on the parameters under which every deviation decays."""
        return self.core.stability

    @property
    def covariance_formula(self) -> sp.ImmutableMatrix:
        """`covariance` in SymPy. Where `stability` fails, its entries are NaN."""
        return self.core.covariance_formula

    def eigenvalues(self, *, params: Params | None = None) -> np.ndarray:
        """The rates λ of deviations ∝ e^{λt}. G^R has poles at ω = iλ.

        Args:
            params: values for the parameters that are still symbols.

        Returns:
            An array with the least damped rate first. The conserved length of a spin is no
            deviation, and has no entry.
        """
        return self.core.expansion(params).rates.values.copy()

    def stable(self, *, params: Params | None = None) -> bool:
        """Whether the point is stable.

        Args:
            params: values for the parameters that are still symbols.

        Returns:
            True if every deviation decays. An undamped one, such as a free phase, does not.
        """
        return self.core.expansion(params).rates.decay

    def covariance(self, *, params: Params | None = None) -> np.ndarray:
        """The stationary ⟨δx δx†⟩, in symmetric order: ⟨|δα|²⟩ is ½ in the vacuum.

        With spins, undamped deviations keep what they have in the product state at the point.

        Args:
            params: values for the parameters that are still symbols.

        Returns:
            A matrix with `fields`, and then `velocities`, along each side.
        """
        basis = np.array(self.core.basis, dtype=complex if self.core.in_amplitudes else float)
        return (
            basis @ self.core.expansion(params, self.core.linear[2]).covariance() @ basis.conj().T
        )

    def spectra(self, frequencies: ArrayLike, *, params: Params | None = None) -> Spectra:
        """G^R, G^A and G^K on a grid. No symbolic inverse is needed for them.

        Args:
            frequencies: real numbers, in an array of any shape.
            params: values for the parameters that are still symbols.

        Returns:
            `Spectra`, with complex arrays of shape (frequencies, fields, fields).
        """
        grid = read_frequencies(frequencies)
        expansion = self.core.expansion(params, *self.core.linear)
        if not expansion.rates.decay:
            warnings.warn(
                "The point is not stable: G^K is no stationary spectrum."
                if expansion.rates.grow
                else "The point is not stable: G^K lacks the sharp lines of undamped deviations.",
                stacklevel=2,
            )
        if expansion.has_negative_diffusion:
            warnings.warn(
                "The diffusion is negative at the point: G^K is unphysical.", stacklevel=2
            )
        basis = np.array(self.core.basis, dtype=complex)[: len(self.fields)]
        retarded, keldysh = (basis @ each @ basis.conj().T for each in expansion.spectra(grid))
        return Spectra(grid, retarded, retarded.conj().mT, keldysh)

    def loops(self, order: int = 1) -> Loops:
        """Go beyond Gaussian order, by diagrams.

        An action or a model has its quantum vertices, and an SDE does not. Spins are refused.

        Args:
            order: the most loops, 1 or 2. Fields on a lattice or in space have one.

        Returns:
            The `Loops`, with their diagrams, the self-energy, the mean and the covariance.
        """
        from keldyshtwa.loops.series import loops_of

        return loops_of(self, order)

    def _blocks(self) -> list[Block]:
        return display(self.core)
