"""Dissipative channels: a jump operator with a rate, a rate per site or a rate matrix."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import as_scalar, conjugate, indices_in, look_up
from keldyshtwa.algebra.monomials import coincide
from keldyshtwa.algebra.polynomial import Polynomial, check_size
from keldyshtwa.algebra.replacements import read_substitution
from keldyshtwa.algebra.substitution import Substitution
from keldyshtwa.algebra.symbols import Index, index
from keldyshtwa.algebra.tables import expand, size_of, with_sizes
from keldyshtwa.couplings.coupling import Coupling
from keldyshtwa.printing.encoding import Legible
from keldyshtwa.printing.formulas import labelled

from .arguments import Rate, Replaced, Scalar
from .dissipator import Dissipator, dissipator_of
from .operator import Operator, OperatorLike, as_operator
from .rates import by_time, rate_array
from .recipe import Recipe
from .retyping import rate_with_values
from .summation import Sum, plain


class ChannelCore(NamedTuple):
    """A channel in normal form, and the recipe by which it was typed."""

    dissipator: Dissipator
    recipe: Recipe


class Channel(Legible):
    """A jump operator with a rate: Σ_mn Γ_mn (L_n ρ L_m† − ½{L_m† L_n, ρ}).

    This is the paper's `eq:wellenleiter_mastergleichung`, with the indices of the jump term in the
    order that conserves the trace.

    Args:
        jump: an operator, usually with a free index, or a list of operators L_0, L_1, ….
        rate: a scalar, a rate per site such as `g[i]`, or a Hermitian, positive semidefinite matrix
            such as `G[i, j]`, whose first index is the row m. In a formula without such an array,
            the row is the index that comes first in the alphabet. Arrays, nested lists, sparse
            matrices and `kt.couplings` objects work as rates too.

    Example:
        >>> shared = kt.Channel([kt.sminus(0), kt.sminus(1)], rate=[[1, 1], [1, 1]])
        >>> singlet = kt.states.bell("psi-")
        >>> dark = kt.exact(kt.Model(jumps=[shared]), singlet, [0, 5], {"z": kt.sz()})
        >>> np.allclose(dark.mean["z"], 0)  # the singlet does not decay
        True
    """

    def __init__(
        self, jump: OperatorLike | Sequence[OperatorLike] | np.ndarray, *, rate: Rate = 1
    ) -> None:
        if isinstance(jump, np.ndarray):
            jump = jump.tolist()
        if isinstance(jump, list | tuple):
            operators = [as_operator(each, "jump") for each in jump]
            members = tuple(each.core.polynomial for each in operators)
            if not jump or any(member.free for member in members):
                raise ValueError("jump: a list must hold operators without free indices.")
            which = index("n", sp.Integer(len(jump)))
            parts = (member * coincide(k, which) for k, member in enumerate(members))
            polynomial, free = Polynomial.sum(parts), (which,)
            recipe = Recipe("list", tuple(each.core.recipe for each in operators), which)
        else:
            operator = as_operator(jump, "jump")
            polynomial, recipe = operator.core.polynomial, operator.core.recipe
            free = polynomial.free  # type: ignore[assignment]
        self.jump: Operator = Operator(polynomial, recipe=recipe)
        scalar = as_scalar(plain(rate))
        self.rate: sp.Expr = _indexed(rate, free) if scalar is None else scalar
        # The caller may go on to change an array, so the recipe holds a copy.
        typed = rate if isinstance(rate, Coupling) else deepcopy(rate) if scalar is None else scalar
        dissipator = dissipator_of(polynomial, free, self.rate)
        self.core = ChannelCore(dissipator, Recipe("channel", (recipe,), typed))

    def subs(self, old: Replaced, new: Scalar | None = None) -> Channel:
        """Put in values for parameters, as `Model.subs` does.

        Args:
            old: a dict of values by symbol or by name, or one such key.
            new: the value of that one key.

        Returns:
            The channel with those values. A rate matrix stays one, and keeps its rows.
        """
        held = [self.rate, *self.jump.core.held]
        return substituted(self, read_substitution(old, new, held))

    def __repr__(self) -> str:
        return f"Channel({self.jump!r}, rate={self.rate})"


def substituted(channel: Channel, values: Substitution) -> Channel:
    """The same term of the master equation, also where the values take an index away."""
    old, recipe = channel.core
    jump = channel.jump.core.substituted(values)
    values.nonnegative(old.scale if old.matrix else channel.rate)
    rate = values.coefficient(channel.rate)
    if not jump.core.polynomial or rate == 0:
        return Channel(jump, rate=rate)
    free = jump.core.polynomial.free
    if lost := [
        each for each in map(values, channel.jump.core.polynomial.free) if each not in free
    ]:
        return _repeated(jump, rate, lost, old.matrix is not None)
    if old.matrix and indices_in(rate) <= set(free):
        if indices_in(rate):
            raise ValueError(
                f"subs: the rate matrix {channel.rate} would become {rate}, which is not "
                "Hermitian. Give it a formula in both its indices."
            )
        return Channel(Sum(jump, *free), rate=rate)  # All its entries are equal.
    typed = rate_with_values(recipe.detail, values) if recipe.kind == "channel" else rate
    new = Channel(jump, rate=typed)
    if matrix := new.core.dissipator.matrix:
        matrix.check()
        if old.matrix and isinstance(typed, sp.Expr) and matrix.row != values(old.matrix.row):
            # The new formula is read with rows and columns exchanged, and Γᵀ is the conjugate.
            return Channel(jump, rate=conjugate(rate))
    return new


def _repeated(jump: Operator, rate: sp.Expr, lost: list[Index], matrix: bool) -> Channel:
    """One channel for the equal ones that the `lost` indices count."""
    rate = look_up(rate.xreplace({each: sp.S.Zero for each in indices_in(rate) if each.size == 1}))
    if (matrix and lost[0].size != 1) or indices_in(rate) & set(lost):
        raise ValueError(
            f"subs: the jump would lose its index {lost[0]}, on which its rate depends. Write the "
            "model out first, with .expand(N=...)."
        )
    recipe = Recipe("written", (jump.core.recipe,), ({}, dict.fromkeys(lost, 0)))
    count = sp.Mul(*(each.size for each in lost))
    return Channel(Operator(jump.core, recipe=recipe), rate=count * rate)


def written_out(channel: Channel, sizes: Mapping[sp.Symbol, sp.Expr]) -> Iterator[Channel]:
    """The same channel as one or several on numbered sites."""
    term = channel.core.dissipator

    def written(recipe: Recipe, values: Mapping[Index, int]) -> Recipe:
        return Recipe("written", (recipe,), (dict(sizes), dict(values)))

    def part(
        jump: Operator | list[Operator], rate: sp.Expr, values: Mapping[Index, int]
    ) -> Channel:
        new = Channel(jump, rate=rate)
        new.core = new.core._replace(recipe=written(channel.core.recipe, values))
        return new

    def at(values: Mapping[Index, int]) -> tuple[Operator, sp.Expr]:
        rate = look_up(term.rate.xreplace({i: sp.Integer(v) for i, v in values.items()}))
        jump = expand(term.jump.relabel(values), sizes)
        if term.matrix is not None:
            values = dict.fromkeys(channel.jump.core.polynomial.free, values[term.matrix.column])
        return Operator(jump, recipe=written(channel.jump.core.recipe, values)), with_sizes(
            rate, sizes
        )

    ranges = [range(size_of(each, sizes)) for each in term.indices]
    check_size(int(np.prod([len(each) for each in ranges])))
    if term.matrix is None:
        for values in product(*ranges):
            chosen = dict(zip(term.indices, values, strict=True))
            yield part(*at(chosen), chosen)
        return
    row, column = term.indices
    jumps = [at({row: 0, column: n})[0] for n in ranges[1]]
    if len(jumps) == 1:
        yield part(jumps[0], at({row: 0, column: 0})[1], {})
        return
    entry = term.matrix.element
    cells = [{row: sp.Integer(m), column: sp.Integer(n)} for m, n in product(*ranges)]
    entries = [with_sizes(look_up(entry.xreplace(cell)), sizes) for cell in cells]
    base, _ = rate_array(sp.Matrix(len(jumps), len(jumps), entries), "rate")
    pair = (index(name, sp.Integer(len(jumps))) for name in "mn")
    yield part(jumps, with_sizes(term.scale, sizes) * base[tuple(pair)], {})


def labels(channel: Channel, number: int) -> tuple[sp.Expr, sp.Expr]:
    """The names under which its jump and its rate are printed."""
    parts = [sp.Integer(number), *channel.jump.core.polynomial.free]
    slots = ",".join("#" * (len(parts) - 1))
    slots = f"({slots})" if slots else ""
    jump = labelled(f"L_#{slots}", f"L_{{#}}{slots}", *parts)
    return jump, labelled("rate #", r"\text{rate}_{#}", parts[0])


def _indexed(rate: Rate, free: tuple[Index, ...]) -> sp.Expr:
    base, shape = rate_array(rate, "rate")
    size = free[0].size if len(free) == 1 else None
    if size is None or len(set(shape)) > 1 or (size.is_Integer and shape[0] != size):
        raise ValueError(
            f"rate: an array of shape {shape} needs a jump with one free index over that many "
            f"sites, or a list of that many jumps; the jump's free indices are {free}."
        )
    place = (free[0], index(free[0].name + "'", size))[: len(shape)]
    parts = by_time(rate)
    if not parts or (len(parts) > 1 and len(shape) > 1):
        return base[place]
    return sp.Add(*(f * rate_array(array, "rate")[0][place] for f, array in parts.items()))
