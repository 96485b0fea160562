"""Warns when a state comes within one process of the cutoff of a mode."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from keldyshtwa.algebra.monomials import by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.inputs.initial import Prepared
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.notation import normally_ordered
from keldyshtwa.sites.kind import kind_of

from .hilbert import Hilbert

_TOP_POPULATION = 1e-4
_QUANTA = {"+": 1, "-": -1}


def _changes(operator: Polynomial, family: str) -> list[int]:
    """By how many quanta the terms of an operator change a mode."""
    found = []
    for term in normally_ordered(operator).terms:
        own = [local for site, local in by_site(term.monomial).items() if site[0] == family]
        found += [sum(_QUANTA[name] * power for name, power in each) for each in own] or [0]
    return found or [0]


def _reach(model: Model, family: str) -> int:
    """The most quanta that H, a jump L or L†L adds at once."""
    jumps = [_changes(each.jump, family) for each in model.core.dissipators]
    added = (max(*each, max(each) - min(each)) for each in jumps)
    return max([*_changes(model.H.core.polynomial, family), *added])


class CutoffWatch:
    """Notes how much of a state is in the highest Fock states of each mode: those from which the
    model can take it past the cutoff. They are at least two, since a state may hold only even ones,
    and at least a twentieth of all, since a broad state has little in each."""

    def __init__(self, space: Hilbert, state: Prepared, model: Model) -> None:
        self._space = space
        self.highest = {family: 0.0 for family, _ in space.sites if not kind_of(family).levels}
        self._reach = {family: _reach(model, family) for family in self.highest}
        for (family, site), size in zip(space.sites, space.dimensions, strict=True):
            if family in self.highest:
                # What lies far beyond the cutoff may leave no trace below it.
                row = state.values[family][min(site, len(state.values[family]) - 1)]
                if kind_of(family).mean_level(row) > size:
                    self.highest[family] = 1.0

    def note(self, occupations: np.ndarray, applied: Sequence[Polynomial] = ()) -> None:
        """`applied` are operators that are about to act on the state."""
        space = self._space
        shaped = occupations.reshape(space.dimensions)
        for axis, (family, _) in enumerate(space.sites):
            if family in self.highest:
                size = space.dimensions[axis]
                added = (max(_changes(each, family)) for each in applied)
                watched = max(self._reach[family], min(2, size - 1), size // 20, *added)
                top = np.moveaxis(shaped, axis, 0)[-watched:].sum()
                self.highest[family] = max(self.highest[family], top)

    def warn(self) -> None:
        for family, highest in self.highest.items():
            if highest > _TOP_POPULATION:
                warnings.warn(
                    f"cutoff is too low for the {family}: its highest Fock states hold up to "
                    f"{highest:.2g} of the population. Raise it.",
                    stacklevel=3,
                )
