"""Cuts a model into what lies inside each cluster, in numbers, and what joins clusters."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.stochastic.matrixform import MatrixForm

from .layout import ClusterLayout
from .placing import (
    ClusterTerms,
    Home,
    coefficients,
    collected,
    indicator,
    members_of,
    placed,
    sites_of,
    where_inside,
    word_at,
)

_COLUMNS = 64  # of a rate matrix at a time, so that a large one is never dense


class ClusterJump(NamedTuple):
    """rate · signal · (L Δ M† − ½{M†L, Δ})."""

    rate: complex
    signal: sp.Expr
    jump: ClusterTerms
    partner: ClusterTerms


class Interior(NamedTuple):
    """The master equation of one cluster. Equal ones share their maps."""

    hamiltonian: ClusterTerms
    jumps: tuple[ClusterJump, ...]

    @property
    def varies(self) -> bool:
        terms = (x for each in self.jumps for x in (*each.jump, *each.partner))
        signals = [x[1] for x in (*self.hamiltonian, *terms)] + [x.signal for x in self.jumps]
        return any(signal != 1 for signal in signals)


@dataclass
class Cut:
    """Gathers the terms of each cluster."""

    layout: ClusterLayout
    values: Values
    terms: dict[Home, list] = field(default_factory=dict)
    jumps: dict[Home, list[ClusterJump]] = field(default_factory=dict)

    def hamiltonian(self, operator: Polynomial) -> Polynomial:
        """Takes what lies inside, and gives the rest."""
        rest = []
        for number, term in operator:
            placements, names = placed(term, self.layout, self.values), sites_of(term) or {}
            for batch, positions, clusters, grid in placements:
                word = word_at(positions, names.values())
                for k, *weight in coefficients(number, term.atom, grid, len(clusters), self.values):
                    self.terms.setdefault((batch, int(clusters[k])), []).append((word, *weight))
            if len(names) != 1:
                inside = term._replace(atom=term.atom * where_inside(placements, self.values))
                rest += [(number, term)] + [(-number, inside)] * (inside.atom != 0)
        return Polynomial(rest if self.layout.clusters > 1 else ())

    def channel(self, channel: Dissipator) -> Dissipator | None:
        """Takes the jumps that lie inside, and gives the others."""
        if channel.matrix:
            return None if self._rate_matrix(channel) else channel
        members = members_of(channel.jump, channel.indices, self.layout, self.values)
        shape = tuple(map(self.values.size, channel.indices))
        places = np.indices(shape).reshape(len(shape), len(members))
        grid = dict(zip(channel.indices, places, strict=True))
        for k, signal, rate in coefficients(1, channel.rate, grid, len(members), self.values):
            if member := members[k]:
                self._add(member.home, ClusterJump(rate, signal, member.terms, member.terms))
        outside = np.array([each is None for each in members])
        if outside.all() or not outside.any():
            return channel if outside.any() else None
        mask = indicator("outside", {x: at[outside] for x, at in grid.items()}, self.values)
        return replace(channel, rate=channel.rate * mask)

    def _rate_matrix(self, channel: Dissipator) -> bool:
        """It is taken whole, if it joins no two clusters."""
        values, matrix = self.values, channel.matrix
        assert matrix is not None
        members = members_of(channel.jump, [matrix.column], self.layout, values)
        found = [each for each in members if each]
        if len(found) < len(members):
            return False
        rates = values.matrix(matrix.element, matrix.row, matrix.column)
        least, pairs = values.at(matrix.least) if channel.excess else 0, []
        for first in range(0, len(found), _COLUMNS):
            unit = np.eye(len(found), min(_COLUMNS, len(found) - first), -first)
            columns = rates @ unit - least * unit
            for m, k in np.argwhere(columns):
                partner, jump = found[m], found[first + k]
                if len({partner.home, jump.home} - {None}) > 1:
                    return False
                pairs.append((columns[m, k], jump, partner))
        for _, signal, scale in coefficients(1, channel.scale, {}, 1, values):
            for rate, jump, partner in pairs:
                both = ClusterJump(scale * rate, signal, jump.terms, partner.terms)
                self._add(jump.home or partner.home, both)
        return True

    def _add(self, home: Home | None, jump: ClusterJump) -> None:
        if home and jump.jump and jump.partner:
            self.jumps.setdefault(home, []).append(jump)

    def interiors(self, batch: int) -> list[Interior]:
        homes = ((batch, k) for k in range(self.layout.batches[batch].count))
        return [
            Interior(collected(self.terms.get(x, ())), tuple(self.jumps.get(x, ()))) for x in homes
        ]


def cut(
    form: MatrixForm, layout: ClusterLayout, values: Values
) -> tuple[list[list[Interior]], MatrixForm]:
    """For each batch the interior of each cluster; and the form of what joins clusters."""
    parts = Cut(layout, values)
    bonds = parts.hamiltonian(form.own + form.bonds)
    shared = tuple(filter(None, map(parts.channel, form.channels)))
    interiors = [parts.interiors(batch) for batch in range(len(layout.batches))]
    return interiors, replace(form, own=Polynomial(), bonds=bonds, local=(), shared=shared)
