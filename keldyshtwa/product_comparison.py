"""The star-product and the ordinary-product truncation of one model, side by side."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import sympy as sp
from numpy.typing import ArrayLike

from .algebra.polynomial import Polynomial
from .operators.arguments import Cutoff, Params
from .operators.model import Model
from .operators.notation import operator_terms
from .operators.operator import Operator
from .pathintegral.derivation import Derivation, derive
from .phasespace.differential import apply, cartesian
from .phasespace.spelling import explicit, expression, in_complex_form
from .phasespace.weyl import weyl
from .printing.document import Block, Equation, Group, Heading, Layout, Printable, blocks_of
from .printing.formulas import labelled, spelled
from .stochastic.comparison import Comparison, compare, differences, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .numerics.inputs.initial import State
    from .numerics.inputs.statistics import Observables


_PRINTED_CHANNELS, _PRINTED_SITES = 12, 2


@dataclass(frozen=True, eq=False, repr=False)
class ChannelDifference(Printable):
    """One part of a model, H or a channel, on both routes. Differences are star minus ordinary.

    Attributes:
        name: "H", "channel 1", "channel 2", ….
        comparison: of the two SDEs of this part alone.
    """

    name: str
    comparison: Comparison
    _star: Derivation
    _ordinary: Derivation

    @cached_property
    def _lagrangians(self) -> tuple[Polynomial, Polynomial]:
        return tuple(
            each.keldysh.truncate().core.total * -sp.I for each in (self._star, self._ordinary)
        )  # type: ignore[return-value]

    @property
    def action_difference(self) -> sp.Expr:
        """Of the truncated Lagrangians, in classical and quantum fields."""
        return expression(
            self._lagrangians[0] - self._lagrangians[1], self._star.sde.core.space, "quantum"
        )

    def _blocks(self) -> list[Block]:
        if self.comparison.agree:
            return [
                f"{self.name.capitalize() if self.name != 'H' else 'H'}: the same on both routes."
            ]
        space, (star, ordinary) = self._star.sde.core.space, self._lagrangians
        notation = self._star.sde.core.record.notation(space, "quantum")
        integral = spelled("∫dt", r"\int\! dt")
        rows = (
            ("S_star", r"S_\star", star),
            ("S_ordinary", r"S_{\mathrm{ordinary}}", ordinary),
            ("δS", r"\delta S", star - ordinary),
        )
        actions = [
            Equation(spelled(a, b), Group(notation.terms(part), integral)) for a, b, part in rows
        ]
        kind = "only by gauge" if self.comparison.equivalent else "by more than gauge"
        return [
            f"In {self.name} the routes differ, {kind}.",
            *actions,
            *differences(self.comparison),
            *notation.remarks(),
        ]


class Rates(NamedTuple):
    """d⟨A⟩/dt three ways: each is the average of this function of the Weyl symbols.

    Attributes:
        exact: from the master equation.
        star: from the SDE of the star product.
        ordinary: from the SDE of the ordinary product.
    """

    exact: sp.Expr
    star: sp.Expr
    ordinary: sp.Expr


@dataclass(frozen=True, eq=False, repr=False)
class ProductComparison(Printable):
    """The result of `compare_products`. Print it to see where the two routes differ.

    Attributes:
        model: the open system.
        star: its derivation with the star product.
        ordinary: its derivation with the ordinary product.

    Example:
        >>> routes = kt.compare_products(kt.Model(H=kt.sx(), jumps=[kt.sminus()]))
        >>> rates = routes.rates(kt.sz())
        >>> rates.star == rates.exact, rates.ordinary == rates.exact
        (True, False)
    """

    model: Model
    star: Derivation
    ordinary: Derivation
    _rules: str
    _ordering: str

    @cached_property
    def comparison(self) -> Comparison:
        """Of the two whole SDEs."""
        return compare(self.star.sde, self.ordinary.sde)

    @cached_property
    def channels(self) -> tuple[ChannelDifference, ...]:
        """H, then each jump. ℓ is linear in the Lindbladian, so these add up to the whole."""
        parts = {"H": Model(H=self.model.H)} if self.model.H != 0 else {}
        parts |= {f"channel {k}": Model(jumps=[jump]) for k, jump in enumerate(self.model.jumps, 1)}
        pairs = {name: _both(part, self._rules, self._ordering) for name, part in parts.items()}
        return tuple(
            ChannelDifference(name, compare(a.sde, b.sde), a, b) for name, (a, b) in pairs.items()
        )

    def _rates(self, observable: Operator) -> list[Polynomial]:
        own = observable.core.polynomial
        exact = self.model.core.rate_of_change(own)
        sdes = (self.star.sde, self.ordinary.sde)
        rates = [
            weyl(exact),
            *(apply(explicit(sde.core.generator, sde.core.space), weyl(own)) for sde in sdes),
        ]
        return [in_complex_form(cartesian(rate.simplified())) for rate in rates]

    def rates(self, observable: Operator) -> Rates:
        """The equation of motion of a mean: exact, and as each truncation implies it.

        Args:
            observable: any operator A.

        Returns:
            `Rates`, three functions of the Weyl symbols whose averages are d⟨A⟩/dt.
        """
        return Rates(
            *(expression(rate, self.star.sde.core.space) for rate in self._rates(observable))
        )

    @cached_property
    def _observables(self) -> dict[str, Operator]:
        found: dict[str, Operator] = {}
        space = self.star.sde.core.space
        for family, kind in space.kinds.items():
            labels = [label for each, label in space.sites if each == family]
            for label in labels[:_PRINTED_SITES]:
                suffix = "" if labels == [0] else f"_{label}"
                found |= {name + suffix: Operator(p) for name, p in kind.observables(label).items()}
        return found

    @property
    def equations(self) -> dict[str, Rates]:
        """`rates` of σx, σy, σz ("sx", or "sx_0" among several spins), and of a and a†a ("n_a")."""
        return {name: self.rates(operator) for name, operator in self._observables.items()}

    def plot(
        self,
        state: State,
        times: ArrayLike,
        observables: Observables | None = None,
        *,
        params: Params | None = None,
        cutoff: Cutoff | None = None,
        exact: bool = True,
        **options: Any,
    ) -> Figure:
        """Simulate both routes, and draw them beside the exact dynamics.

        Args:
            state: the state at `times[0]`, from `kt.states`.
            times: increasing times.
            observables: by name. By default, σz and a†a of the first two sites of each kind.
            params: the values of the symbols, by symbol or by name, as for `simulate`.
            cutoff: the number of Fock states in the exact solution, as for `exact`.
            exact: whether to solve the master equation. Pass False for a large system.
            **options: further keywords of `simulate`.

        Returns:
            A Matplotlib figure with a panel for each observable, and the deviations below.
        """
        from .numerics.exact.master import exact as solve
        from .numerics.tasks.simulation.simulate import simulate
        from .plot import against_exact

        chosen = observables or {
            n: op for n, op in self._observables.items() if n.startswith(("sz", "n_"))
        }
        reference = (
            solve(self.model, state, times, chosen, params=params, cutoff=cutoff) if exact else None
        )
        routes = {"star product": self.star, "ordinary product": self.ordinary}
        results = {
            name: simulate(each.sde, state, times, chosen, params=params, **options)
            for name, each in routes.items()
        }
        return against_exact(results, reference)

    def latex(self, *, document: bool = True) -> str:
        """The whole comparison in LaTeX.

        Args:
            document: whether to write a whole file for pdflatex, or only its body.

        Returns:
            LaTeX source that needs only amsmath.
        """
        return Layout(self._blocks()).latex(document)

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [Heading("Model"), *blocks_of(self.model)]
        blocks += [Heading("Star minus ordinary, channel by channel")]
        blocks += [block for each in self.channels[:_PRINTED_CHANNELS] for block in blocks_of(each)]
        blocks += [verdict(self.comparison), Heading("Equations of motion of the means")]
        notation = self.star.sde.core.record.notation(self.star.sde.core.space)
        for operator in self._observables.values():
            rates, shown = self._rates(operator), sp.Add(*operator_terms(operator.core.polynomial))
            for route, rate in zip(Rates._fields, rates, strict=True):
                left = labelled(
                    f"d⟨#⟩/dt, {route}",
                    rf"\tfrac{{d}}{{dt}}\langle # \rangle_{{\text{{{route}}}}}",
                    shown,
                )
                same = route != "exact" and rate == rates[0]
                terms = (
                    [spelled("the exact one", r"\text{the exact one}")]
                    if same
                    else notation.terms_in_amplitudes(rate)
                )
                blocks.append(Equation(left, terms))
        kinds = notation.space.kinds.values()
        paulis = "; x, y, z are the symbols of the Pauli operators" * any(x.linear for x in kinds)
        paulis += "; those of a large spin, of Sx, Sy, Sz" * any(x.semiclassical for x in kinds)
        blocks += [f"Each right side is averaged over the Wigner function{paulis}."]
        blocks += notation.remarks()
        for name, each in (("star", self.star), ("ordinary", self.ordinary)):
            cautions = [f"On the {name} route: {note}" for note in each.notes if "negative" in note]
            blocks += cautions + [
                f"The {name} route drops {dropped.reason}." for dropped in each.dropped
            ]
        return blocks


def _both(model: Model, rules: str, ordering: str) -> tuple[Derivation, Derivation]:
    return derive(model, rules=rules), derive(model, product="ordinary", ordering=ordering)


def compare_products(
    model: Model, *, rules: str = "auto", ordering: str = "stratonovich"
) -> ProductComparison:
    """Derive a model with the star product and with the ordinary one, and lay out how they differ.

    Args:
        model: the open system.
        rules: those of the star route, as for `step_weight`.
        ordering: whether the noise of the ordinary route is read as "stratonovich" or "ito".

    Returns:
        A `ProductComparison`, with both derivations and their difference channel by channel.

    Example:
        >>> routes = kt.compare_products(kt.Model(H=kt.sx(), jumps=[kt.sminus()]))
        >>> [(part.name, part.comparison.agree) for part in routes.channels]
        [('H', True), ('channel 1', False)]
    """
    return ProductComparison(model, *_both(model, rules, ordering), rules, ordering)
