"""What `kt.instanton` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from keldyshtwa.operators.operator import Operator
from keldyshtwa.printing.document import Block, Equations, Heading, blocks_of
from keldyshtwa.printing.formulas import latex
from keldyshtwa.printing.names import page_names
from keldyshtwa.stochastic.record import Recorded

from .core import InstantonCore, Optimum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRINTED_FIELDS = 6


class _Columns(dict[Any, np.ndarray]):
    """The values of the real fields. It also answers to momenta, and to any key of a point."""

    def __init__(self, core: InstantonCore, optimum: Optimum) -> None:
        super().__init__(zip(core.system.motion.fields, optimum.fields.T.copy(), strict=True))
        self.system = core.system
        self.momenta = dict(zip(core.hamilton.momenta, optimum.momenta.T.copy(), strict=True))

    def __missing__(self, key: sp.Expr | Operator | str) -> np.ndarray:
        if key in self.momenta:
            return self.momenta[key]
        try:
            return self.system.column(key, self)
        except ValueError:
            raise KeyError(f"{key} is none of the fields {tuple(self)}.") from None


@dataclass(frozen=True, eq=False, repr=False)
class Instanton(Recorded[InstantonCore]):
    """The most probable path between two points at weak noise, and the equations that it obeys.

    With H = p·A + ½ p·Dp, they are ẋ = ∂H/∂p and ṗ = −∂H/∂x. The duration is free, so H = 0 and
    the action is ∫p·dx. The formulas need no numbers; the path needs its ends and all parameters.

    Example:
        >>> x, T = sp.symbols("x", real=True), sp.symbols("T", positive=True)
        >>> well = kt.SDE(fields=[x], drift=[x - x**3], diffusion=[[2 * T]])
        >>> formulas = kt.instanton(well)
        >>> sp.solve(formulas.hamiltonian, formulas.momenta[0])
        [0, (x**3 - x)/T]
    """

    core: InstantonCore

    @property
    def _optimum(self) -> Optimum:
        if self.core.optimum is None:
            raise ValueError(self.core.lacking)
        return self.core.optimum

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """The real fields, with the velocities of those that have inertia."""
        return self.core.system.motion.fields

    @property
    def momenta(self) -> tuple[sp.Symbol, ...]:
        """The symbol p of each field. The response of the field is ip."""
        return self.core.hamilton.momenta

    @property
    def hamiltonian(self) -> sp.Expr:
        """H = p·A + ½ p·Dp, with the Itô drift A and the diffusion D."""
        return self.core.hamilton.hamiltonian

    @property
    def equations(self) -> Equations:
        """Hamilton's equations. Their `sides` are by `kt.dot` of a field or a momentum."""
        return self.core.hamilton.equations

    @property
    def action(self) -> float:
        """The exponent: the probability of the event is proportional to exp(−action)."""
        return self._optimum.action

    @property
    def error(self) -> float:
        """An estimate of the numerical error of `action`. It knows nothing of `dropped`."""
        return self._optimum.error

    @property
    def times(self) -> np.ndarray:
        """Increasing times from zero, closer together where the path is fast."""
        return self._optimum.times.copy()

    @property
    def path(self) -> dict[sp.Expr | Operator | str, np.ndarray]:
        """The values of each real field at `times`. A key may also be one of the `momenta`, or any
        key of `start`: a mode gives its complex amplitude, and a lattice a column for each site."""
        return _Columns(self.core, self._optimum)

    def plot(self, *, ax: Axes | None = None, label: str | None = None, **style: Any) -> Axes:
        """Draw two fields against each other, over the drift; any other number against time.

        Args:
            ax: the Matplotlib axes to draw on. By default, those of a new figure.
            label: a text for the legend, to tell this path from others on the same axes.
            **style: keywords of Matplotlib's `plot`, such as `color`.

        Returns:
            The axes.
        """
        from .pathplot import draw  # Matplotlib takes long to import.

        names = [f"${latex(x, page_names(self.fields))}$" for x in self.fields]
        return draw(self.core.system.motion, self._optimum, names, ax, label, style)

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = []
        if len(self.fields) <= _PRINTED_FIELDS:
            blocks += blocks_of(self.equations)
        blocks.append(Heading("Optimal path"))
        if found := self.core.optimum:
            blocks.append(
                f"The action is {found.action:.5g}, with a numerical error of about "
                f"{found.error:.0e}. The probability is proportional to exp(−action)."
            )
        else:
            blocks.append(self.core.lacking)
        if len(self.fields) > _PRINTED_FIELDS:
            blocks.append(f"Hamilton's equations for {len(self.fields)} fields are in .equations.")
        return [*blocks, Heading("Approximations"), *self.core.record.blocks()]
