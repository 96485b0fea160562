"""Named families of sites: spins of any length, and sites with any number of levels."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.algebra.coefficients import as_scalar, leaves
from keldyshtwa.algebra.replacements import read_substitution
from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.sites.levels import MAX_LEVELS, levels_family, transition
from keldyshtwa.sites.naming import read_spin, spin_letter

from .arguments import Replaced, Scalar, SiteLabel
from .operator import Operator, as_operator
from .recipe import Recipe, Typed
from .retyping import letter_polynomial


def _letter(typed: Typed, letter: Any, site: SiteLabel, meaning: tuple[str, Any]) -> Operator:
    recipe = Recipe("letter", (), (letter, site, typed), meaning)
    return Operator(letter_polynomial(*meaning, site), recipe=recipe)


def _check_name(name: object) -> None:
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"name: expected a word such as 'J' or 'atom', got {name!r}.")


@dataclass(frozen=True)
class Spin:
    """A family of spins of one length, as `spin` makes it. Each method takes a site of the family.

    Attributes:
        name: by which its operators and fields are printed.
        S: the length of each spin.

    Example:
        >>> J = kt.spin("J", S=1)
        >>> J.x() * J.y() - J.y() * J.x() == sp.I * J.z(), J.z() ** 3 == J.z()
        (True, True)
    """

    name: str
    S: sp.Expr

    @property
    def core(self) -> str:
        """The key of the family."""
        return spin_letter(self.name, self.S, "z")[0]

    def _operator(self, letter: str, site: SiteLabel) -> Operator:
        meaning = spin_letter(self.name, self.S, letter)
        return _letter(Typed(self.name, self.S), letter, site, meaning)

    def x(self, site: SiteLabel = 0) -> Operator:
        """Sx.

        Args:
            site: a number, an index from `indices`, or a neighbour on a ring.

        Returns:
            The operator, with the eigenvalues −S, …, S.
        """
        return self._operator("x", site)

    def y(self, site: SiteLabel = 0) -> Operator:
        """Sy.

        Args:
            site: a number, an index from `indices`, or a neighbour on a ring.

        Returns:
            The operator, with the eigenvalues −S, …, S.
        """
        return self._operator("y", site)

    def z(self, site: SiteLabel = 0) -> Operator:
        """Sz.

        Args:
            site: a number, an index from `indices`, or a neighbour on a ring.

        Returns:
            The operator, with the eigenvalues −S, …, S.
        """
        return self._operator("z", site)

    def plus(self, site: SiteLabel = 0) -> Operator:
        """The raising operator.

        Args:
            site: a number, an index from `indices`, or a neighbour on a ring.

        Returns:
            S⁺ = Sx + iSy.
        """
        return self._operator("+", site)

    def minus(self, site: SiteLabel = 0) -> Operator:
        """The lowering operator.

        Args:
            site: a number, an index from `indices`, or a neighbour on a ring.

        Returns:
            S⁻ = Sx − iSy.
        """
        return self._operator("-", site)

    def subs(self, old: Replaced, new: Scalar | None = None) -> Spin:
        """Put in a value for S, to go with a model in which `Model.subs` has done so.

        Args:
            old: a dict of values by symbol or by name, or one such key.
            new: the value of that one key.

        Returns:
            The family with that length.
        """
        return spin(self.name, S=read_substitution(old, new, {self.S})(self.S))

    def __str__(self) -> str:
        return self.name


def spin(name: str, *, S: Scalar = sp.S.Half) -> Spin:
    """A family of spins of length S, with an index range of its own.

    For S = 1/2 the spins take the rules of `sx` and its like, whose halves their operators are. Any
    other S, also a symbol, gives large spins: their rules are the first two orders in 1/S, and
    their cost does not depend on S.

    Args:
        name: a word such as "J" or "nuclei".
        S: a positive multiple of 1/2, or an expression in symbols whose values come in `params`.

    Returns:
        A `Spin`, with the methods `x`, `y`, `z`, `plus` and `minus`.

    Example:
        >>> J = kt.spin("J", S=50)
        >>> kt.exact(kt.Model(), kt.states.up(J), [0], {"z": J.z()}).mean["z"]
        array([50.])
    """
    _check_name(name)
    length = as_scalar(S)
    if length is None or any(isinstance(x, Tagged) or not x.is_Symbol for x in leaves(length)):
        raise ValueError(f"S: expected a number, or an expression in plain symbols; got {S!r}.")
    return Spin(name, read_spin(length))


@dataclass(frozen=True)
class Levels:
    """A family of sites with the same levels, as `levels` makes it.

    Attributes:
        name: by which its operators are printed.
        levels: their names, in the order of the rows of a matrix.

    Example:
        >>> atom = kt.levels("atom", ["g", "e"])
        >>> atom.sigma("g", "e") * atom.sigma("e", "g") == 1 - atom.sigma("e", "e")
        True
    """

    name: str
    levels: tuple[str, ...]

    @property
    def core(self) -> str:
        """The key of the family."""
        return levels_family(self.name, self.levels)

    def sigma(self, row: str | int, column: str | int, site: SiteLabel = 0) -> Operator:
        """The transition |row⟩⟨column|, or a projector.

        Args:
            row: the name of the level in which it ends.
            column: that of the level from which it starts.
            site: a number, an index from `indices`, or a neighbour on a ring.

        Returns:
            The operator on that site.
        """
        pair = place_of(row, self, "row"), place_of(column, self, "column")
        meaning = self.core, transition(len(self.levels), *pair)
        return _letter(Typed(self.name, levels=self.levels), pair, site, meaning)

    def operator(self, matrix: ArrayLike | sp.MatrixBase, site: SiteLabel = 0) -> Operator:
        """Any operator of one site.

        Args:
            matrix: d×d numbers or SymPy expressions, in the order of the levels.
            site: a number, an index from `indices`, or a neighbour on a ring.

        Returns:
            The sum of matrix[a][b] |a⟩⟨b| on that site.
        """
        size = len(self.levels)
        rows = np.array(matrix.full() if hasattr(matrix, "full") else matrix, dtype=object)
        entries = [as_scalar(entry) for entry in rows.flat]
        if rows.shape != (size, size) or None in entries:
            raise ValueError(
                f"matrix: expected {size}×{size} numbers or SymPy expressions, one row for each "
                f"level of {self.name}; got the shape {rows.shape}."
            )
        pairs = zip(product(self.levels, repeat=2), entries, strict=True)
        return sum((self.sigma(a, b, site) * entry for (a, b), entry in pairs), as_operator(0, ""))

    def __str__(self) -> str:
        return self.name


def place_of(level: object, family: Levels, argument: str) -> int:
    if str(level) not in family.levels:
        raise ValueError(
            f"{argument}: {family.name} has the levels {list(family.levels)}, and no {level!r}."
        )
    return family.levels.index(str(level))


def levels(name: str, names: int | Sequence[str | int]) -> Levels:
    """A family of sites with any finite number of levels, and an index range of its own.

    Args:
        name: a word such as "atom".
        names: from two to ten different names of levels, of letters and digits; or their number,
            for the levels 0, 1, ….

    Returns:
        `Levels`, with the methods `sigma` and `operator`.

    Example:
        >>> atom = kt.levels("atom", ["g", "s", "e"])
        >>> decay = kt.Model(jumps=[atom.sigma("g", "e"), atom.sigma("s", "e")])
        >>> wanted = {"s": atom.sigma("s", "s")}
        >>> kt.exact(decay, kt.states.level("e", atom), [0, 9], wanted).mean["s"].round(4)
        array([0. , 0.5])
    """
    _check_name(name)
    if isinstance(names, numbers.Integral):
        names = range(min(int(names), MAX_LEVELS + 1))
    listed = tuple(map(str, names)) if isinstance(names, Iterable) else ()
    plain = all(re.fullmatch(r"[^\W_]+|[+-]\d+", each) for each in listed)
    if not (plain and 2 <= len(set(listed)) == len(listed) <= MAX_LEVELS):
        raise ValueError(
            f"names: expected from 2 to {MAX_LEVELS} different names of letters and digits, as "
            f"['g', 's', 'e']; got {names!r}."
        )
    return Levels(name, listed)
