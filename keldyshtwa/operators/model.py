"""An open system: a Hamiltonian and its jumps."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import radicands
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.replacements import read_substitution
from keldyshtwa.algebra.rounding import Rounded
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.algebra.tables import read_sizes
from keldyshtwa.printing.document import Block, Equation, Printable
from keldyshtwa.printing.neighbours import Rings

from .arguments import Cutoff, Params, Replaced, Scalar, Sizes
from .channel import Channel, labels, substituted, written_out
from .dissipator import Dissipator
from .notation import operator_terms, rate_blocks, ring_remarks
from .operator import Operator, OperatorCore, OperatorLike, as_operator
from .products import commutator, operator_product
from .rates import RateMatrix
from .recipe import Recipe

if TYPE_CHECKING:
    from qutip import Qobj, QobjEvo


Condition: TypeAlias = sp.Expr | RateMatrix
"""An expression that must be non-negative, a matrix that must be positive semidefinite, or an
`Amplitude` that must not cancel."""

# A matrix that was computed, as U E U†, is Hermitian only within many roundings of its entries.
_SLACK = 4096


def conditions_of(*polynomials: Polynomial) -> frozenset[sp.Expr]:
    return frozenset().union(*(radicands(atom) for each in polynomials for atom in each.atoms))


@dataclass(frozen=True, eq=False)
class ModelCore:
    """H and the jumps, with every jump as a channel."""

    hamiltonian: OperatorCore
    channels: tuple[Channel, ...]

    @property
    def dissipators(self) -> list[Dissipator]:
        return [channel.core.dissipator for channel in self.channels]

    @property
    def polynomials(self) -> list[Polynomial]:
        """H, and then each jump."""
        return [self.hamiltonian.polynomial, *(each.jump for each in self.dissipators)]

    @property
    def recipes(self) -> list[Recipe]:
        """How H and then each channel were typed."""
        return [self.hamiltonian.recipe, *(channel.core.recipe for channel in self.channels)]

    def rate_of_change(self, observable: Polynomial) -> Polynomial:
        """The operator whose mean is d⟨observable⟩/dt."""
        found = commutator(self.hamiltonian.polynomial, observable) * sp.I
        for each in self.dissipators:
            gain = operator_product(commutator(each.adjoint, observable), each.jump)
            loss = operator_product(each.adjoint, commutator(observable, each.jump))
            found += each.total(gain + loss) / 2
        return found

    @cached_property
    def indices(self) -> frozenset[Index]:
        summed = (each.indices for each in self.dissipators)
        return frozenset().union(*(each.indices for each in self.polynomials), *summed)

    @cached_property
    def conditions(self) -> frozenset[Condition]:
        """What the values of the parameters have to meet."""
        found = set(conditions_of(*self.polynomials))
        for each in self.dissipators:
            found |= {each.rate} if each.matrix is None else {each.matrix, each.scale}
            found |= each.amplitudes
        return frozenset(c for c in found if isinstance(c, RateMatrix) or not c.is_number)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Model(Printable):
    """An open system, dρ/dt = −i[H, ρ] + Σ (L ρ L† − ½{L†L, ρ}): the paper's `eq:Lindblad`.

    Args:
        H: the Hamiltonian, with ħ = 1. It must be Hermitian, and every index must be summed.
        jumps: the operators L, or channels (see `Channel`). An operator with a free index stands
            for one channel per site.

    Example:
        >>> Omega, Gamma = sp.symbols("Omega Gamma", positive=True)
        >>> atom = kt.Model(H=Omega / 2 * kt.sx(), jumps=[sp.sqrt(Gamma) * kt.sminus()])
        >>> atom.H == Omega / 2 * kt.sx(), len(atom.jumps)
        (True, 1)
    """

    H: Operator
    jumps: tuple[Operator | Channel, ...]

    def __init__(
        self,
        *,
        H: OperatorLike | None = 0,
        jumps: Iterable[OperatorLike | Channel] | Operator | Channel = (),
    ) -> None:
        read = (j if isinstance(j, Channel) else as_operator(j, "jumps") for j in _listed(jumps))
        object.__setattr__(self, "H", _hamiltonian(as_operator(0 if H is None else H, "H")))
        object.__setattr__(self, "jumps", tuple(read))

    @cached_property
    def core(self) -> ModelCore:
        channels = (j if isinstance(j, Channel) else Channel(j) for j in self.jumps)
        return ModelCore(self.H.core, tuple(channels))

    def expand(self, sizes: Sizes | None = None, /, **named: int) -> Model:
        """Write the sums and the channels out, site by site.

        Args:
            sizes: the number of sites for each symbolic size, by symbol or by name: `{N: 3}`.
            **named: the same as keywords: `N=3`.

        Returns:
            The same model on numbered sites.
        """
        values = read_sizes(self.core.indices, sizes, named)
        jumps = [each for channel in self.core.channels for each in written_out(channel, values)]
        return Model(H=self.H.core.written_out(values), jumps=jumps)

    def subs(self, old: Replaced, new: Scalar | None = None) -> Model:
        """Put in values for parameters, all at once.

        A value is a number or a SymPy expression, which may depend on `kt.t`. An array takes
        another array or a formula, as in `{J[i, j]: 1/(i - j)**2}`, and a number of sites takes an
        integer or a symbol. Arrays of numbers belong in `params`.

        Args:
            old: a dict of values by symbol or by name, or one such key.
            new: the value of that one key.

        Returns:
            The model with those values.

        Example:
            >>> g = sp.Symbol("g")
            >>> kt.Model(H=g * kt.sx()).subs(g, sp.cos(kt.t)).H == sp.cos(kt.t) * kt.sx()
            True
        """
        channels = self.core.channels
        held = self.H.core.held.union(*({each.rate, *each.jump.core.held} for each in channels))
        values = read_substitution(old, new, held)
        changed = (substituted(channel, values) for channel in channels)
        jumps = [
            channel.jump if isinstance(typed, Operator) and channel.rate == 1 else channel
            for typed, channel in zip(self.jumps, changed, strict=True)
        ]
        return Model(H=self.H.core.substituted(values), jumps=jumps)

    def to_qutip(
        self, *, params: Params | None = None, cutoff: Cutoff | None = None
    ) -> tuple[Qobj | QobjEvo, list[Qobj | QobjEvo]]:
        """The model as matrices for QuTiP's solvers.

        Args:
            params: the values of the symbols, by symbol or by name, as for `simulate`.
            cutoff: the number of Fock states of every mode, or a dict of such numbers by name.

        Returns:
            (H, c_ops). In the tensor product the modes come first, by name, then the spins of `sx`,
            then the named families by name; within each, by site. What depends on time is a
            `QobjEvo`.
        """
        from keldyshtwa.numerics.exact.hilbert import to_qutip

        return to_qutip(self, params, cutoff)

    def _blocks(self) -> list[Block]:
        rings = Rings(forward=True)
        hamiltonian = operator_terms(self.H.core.polynomial, rings)
        blocks: list[Block] = [Equation(sp.Symbol("H"), hamiltonian)]
        for number, channel in enumerate(self.core.channels, start=1):
            jump, rate = labels(channel, number)
            blocks.append(Equation(jump, operator_terms(channel.jump.core.polynomial, rings)))
            blocks += rate_blocks(rate, channel.rate)
        return [*blocks, *ring_remarks(rings)]


def _listed(jumps: Iterable[object] | Operator | Channel | None) -> Iterable[object]:
    if isinstance(jumps, np.ndarray):
        return jumps.ravel()
    if isinstance(jumps, Iterable):
        return jumps
    return [jumps] if jumps else []


def _hamiltonian(given: Operator) -> Operator:
    polynomial = given.core.polynomial
    if free := polynomial.free:
        raise ValueError(f"H: the index {free[0]} is not summed. Write kt.Sum(..., {free[0]}).")
    if not (defect := polynomial.unreal()):
        return given
    shown = repr(Operator(defect))[:200]
    if not all(isinstance(n, Rounded) and abs(n) <= _SLACK * n.uncertainty for n, _ in defect):
        raise ValueError(
            f"H is not Hermitian: H − H† = {shown}. Add the conjugate terms, as in "
            "H + H.dag(); put loss in jumps."
        )
    warnings.warn(
        f"H is Hermitian only up to the last digits of its numbers: H − H† = {shown}. Its "
        "Hermitian part is used. Pass (H + H.dag())/2 to say so yourself.",
        stacklevel=3,
    )
    return Operator(polynomial - defect / 2, recipe=((given + given.dag()) / 2).core.recipe)
