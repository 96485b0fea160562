"""An initial state, as the eigenvectors and the weights of each cluster's density matrix."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import numpy as np

from keldyshtwa.numerics.inputs.initial import Part, Prepared, State, StateCore
from keldyshtwa.sites.kind import kind_of
from keldyshtwa.sites.levels import in_matrix_form, level_kind, state_row

from .layout import Batch, ClusterLayout
from .ownmaps import parts_of


def _with_matrices(part: Part, family: str) -> Part:
    kind, new = kind_of(family), in_matrix_form(family)
    kind.check_state(rows := np.atleast_2d(part.values))
    found = state_row(np.array([kind.density(x, level_kind(new).size, False) + 0j for x in rows]))
    return replace(part, family=new, values=found if part.values.ndim == 2 else found[0])


def state_with_matrices(state: State, typed: Iterable[str], wanted: Iterable[str]) -> State:
    """With its spins in the form of sites with levels. `typed` are the families of the model, and
    `wanted` all that are simulated: the state of all spins may have to serve any of them."""
    general = {part.family for part in state.core.parts if part.sites is None}
    spins = {*typed, *(kind.spin.family for kind in map(kind_of, wanted) if hasattr(kind, "spin"))}
    parts = []
    for part in state.core.parts:
        served = [f for f in spins - general if kind_of(f).state_of == part.family]
        served *= part.sites is None
        own = [f for f in (part.family, *sorted(served)) if f and in_matrix_form(f) != f]
        parts += [_with_matrices(part, family) for family in own]
        parts += [part] * (part.family not in own or not kind_of(part.family or "").name)
    return State(StateCore(tuple(parts), state.core.text))


def _factors(batch: Batch, sites: tuple[int, ...], state: Prepared) -> tuple:
    """(positions, the bytes of the density matrix) for each factor of a cluster's state."""
    members = list(zip(batch.families, sites, strict=True))
    found = []
    for family, pair, vector in (x for x in state.pairs if (x.family, x.sites[0]) in members):
        positions = tuple(members.index((family, site)) for site in pair)
        found.append((positions, (np.outer(vector, vector) + 0j).tobytes()))
    paired = {position for positions, _ in found for position in positions}
    for position, (family, site) in (x for x in enumerate(members) if x[0] not in paired):
        rows, size = state.values[family], batch.sizes[position]
        rho = kind_of(family).density(rows[min(site, len(rows) - 1)], size, False)
        # A site that takes no part has no state.
        found.append(((position,), (rho if rho.any() else np.eye(size) / size + 0j).tobytes()))
    return tuple(found)


def _diagonalised(batch: Batch, factors: tuple) -> tuple[np.ndarray, np.ndarray]:
    matrices = (np.frombuffer(data, complex) for _, data in factors)
    weights, vectors = zip(
        *(np.linalg.eigh(x.reshape(-1, round(len(x) ** 0.5))) for x in matrices), strict=True
    )
    order = [position for positions, _ in factors for position in positions]
    basis = reduce(np.kron, vectors).reshape(*(batch.sizes[k] for k in order), -1)
    basis = basis.transpose(*np.argsort(order), len(order)).reshape(batch.dimension, -1)
    steps = np.cumsum(reduce(np.kron, (each.clip(0) for each in weights)))
    return parts_of(basis), steps[:-1] / steps[-1]


def starts_of(layout: ClusterLayout, state: Prepared) -> list[dict[str, np.ndarray]]:
    """For each batch the eigenvectors, and their weights added up; of one cluster if all agree."""
    for family, sites, _ in state.pairs:
        if len({tuple(layout.places[family][site, :2]) for site in sites}) > 1:
            raise ValueError(
                f"state: in matrix form a Bell pair has to lie in one cluster. Derive the model "
                f"with clusters=[{list(sites)}], or with others that hold both sites."
            )
    found = []
    for batch in layout.batches:
        each = [_factors(batch, sites, state) for sites in batch.members]
        known = {factors: _diagonalised(batch, factors) for factors in set(each)}
        bases, steps = zip(*(known[x] for x in (each if len(known) > 1 else each[:1])), strict=True)
        found.append({"basis": np.array(bases), "steps": np.array(steps).T})
    return found
