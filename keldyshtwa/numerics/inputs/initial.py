"""Initial states: products of states of single sites, and of entangled pairs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.algebra.samples import is_traced, known, module_for
from keldyshtwa.algebra.symbols import digest
from keldyshtwa.printing.encoding import Legible
from keldyshtwa.sites.kind import kind_of

BELL = {"phi+": (1, 0, 0, 1), "phi-": (1, 0, 0, -1), "psi+": (0, 1, 1, 0), "psi-": (0, 1, -1, 0)}


@dataclass(frozen=True, eq=False)
class Part:
    """The state of some sites. `sites` None: all that no other part names; `family` None: any mode.

    The kind of site says what the rows of `values` mean.
    """

    family: str | None
    sites: tuple[int, ...] | None
    values: np.ndarray
    bell: str | None = None
    whole: bool = False


class Pair(NamedTuple):
    """Two sites of a family, and the vector of their state."""

    family: str
    sites: tuple[int, ...]
    vector: tuple[float, ...]


@dataclass(frozen=True)
class Prepared:
    """A state on a definite set of sites: one row of values per site, or one row for all."""

    values: dict[str, np.ndarray]
    pairs: tuple[Pair, ...]


@dataclass(frozen=True, eq=False)
class StateCore:
    """The factors of a state, and the `text` by which it is shown."""

    parts: tuple[Part, ...]
    text: str

    @property
    def fingerprint(self) -> str:
        return digest([(p.family, p.sites, p.values, p.bell) for p in self.parts])

    def check_untraced(self) -> None:
        if any(is_traced(part.values) for part in self.parts):
            raise ValueError(
                "state: JAX traces it, which only kt.simulate takes, for spins and modes in the "
                "Wigner representation. Pass plain numbers."
            )

    def blank(self, counts: Mapping[str, int]) -> dict[str, np.ndarray]:
        """By family, the sites of which it says nothing."""
        found = {}
        for family, count in counts.items():
            own = [x for x in self.parts if x.family in (family, kind_of(family).state_of)]
            if all(part.sites is not None for part in own):
                named = [k for x in own if x.family == family for k in x.sites or ()]
                found[family] = np.setdiff1d(np.arange(count), named)
        return found

    def prepare(
        self, counts: Mapping[str, int], used: Mapping[str, np.ndarray | slice]
    ) -> Prepared:
        """`used` gives each family's sites that need a state; the others get any."""
        values = {}
        for family, count in counts.items():
            kind = kind_of(family)
            own = [part for part in self.parts if part.family == family]
            general = [part for part in self.parts if part.family == kind.state_of]
            default = next((part for part in own + general if part.sites is None), None)
            named = [part for part in own if part.sites is not None]
            width = max((part.values.shape[-1] for part in own + general), default=1)
            # Each site gets the number of its row in a table, in which 0 stands for none.
            table, chosen = [np.zeros((1, width))], np.zeros(count if named else 1, int)
            for part in [default] * bool(default) + named:
                assert part is not None
                rows, where = part.values.reshape(-1, width), part.sites
                first = sum(map(len, table))
                chosen[slice(None) if where is None else list(where)] = first + np.arange(len(rows))
                table.append(rows)
            lacking = np.broadcast_to(chosen == 0, count)[used[family]]
            if lacking.any():
                site = np.arange(count)[used[family]][lacking][0]
                raise ValueError(
                    f"state: {self.text} says nothing of {kind.describe(site)}. Add it, as in "
                    f"state * kt.states.{kind.ground_state}."
                )
            values[family] = module_for(table).concatenate(table)[chosen]
            if (numbers := known(values[family])) is not None:
                kind.check_state(numbers)
        pairs = (
            Pair(part.family, part.sites, tuple(np.array(BELL[part.bell]) / np.sqrt(2)))
            for part in self.parts
            if part.bell and part.sites and part.family and part.family in counts
        )
        return Prepared(values, tuple(pairs))


@dataclass(frozen=True, eq=False, repr=False)
class State(Legible):
    """An initial state. Make one with the functions of `kt.states`, and join them with `*`.

    Example:
        >>> state = kt.states.up(0) * kt.states.down()  # a factor without sites covers the rest
        >>> kt.exact(kt.Model(), state, [0], {"zz": kt.sz(0) * kt.sz(1)}).mean["zz"]
        array([-1.])
    """

    core: StateCore

    def __mul__(self, other: State) -> State:
        if not isinstance(other, State):
            return NotImplemented
        for first in self.core.parts:
            for second in (each for each in other.core.parts if each.family == first.family):
                shared = set(first.sites or ()) & set(second.sites or ())
                if shared or first.sites is second.sites is None:
                    what = f"site {min(shared)}" if shared else "every site"
                    raise ValueError(
                        f"state: {self} and {other} both describe {what}. Name different sites, as "
                        "in up(0) * down(1)."
                    )
        return State(StateCore(self.core.parts + other.core.parts, f"{self} * {other}"))

    def __repr__(self) -> str:
        return self.core.text


InitialState: TypeAlias = State | Mapping[sp.Expr, ArrayLike] | Mapping[str, ArrayLike]
"""A state, or the initial values of a user's own fields."""
