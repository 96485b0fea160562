"""A model as explicit matrices, for exact solutions and for QuTiP."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from math import prod
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import sympy as sp

from keldyshtwa.algebra.monomials import Local, Site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.inputs.parameters import check_conditions, read_params
from keldyshtwa.numerics.inputs.request import Sites, parameters_of, read_count
from keldyshtwa.numerics.inputs.values import Values, parameters_in
from keldyshtwa.operators.arguments import Cutoff, Params
from keldyshtwa.operators.model import Model
from keldyshtwa.phasespace.space import Space
from keldyshtwa.sites.kind import kind_of

from .varying import SiteProduct, Varying, signal_values

Matrix: TypeAlias = scipy.sparse.csr_array
MAX_DIMENSION, MAX_VECTOR_DIMENSION = 1024, 2**16
MAX_QUTIP_DIMENSION = 2**20
_ROUNDING, _UNFELT = 1e-14, 1e-9


class TooLargeError(ValueError):
    """A Hilbert space is past the limit for explicit matrices."""


def model_values(model: Model, others: Iterable[Polynomial], params: Params | None) -> Values:
    if not isinstance(model, Model):
        raise TypeError(f"model: expected a kt.Model, got {type(model).__name__}.")
    needed = set().union(*map(parameters_of, (*model.core.polynomials, *others)))
    needed.update(*(parameters_in(each.rate) for each in model.core.dissipators))
    values = read_params(params, needed)
    if values.xp is not np:
        raise ValueError("params: exact solutions cannot be traced by JAX. Pass plain numbers.")
    return values


def _place(site: Site) -> tuple[bool, str, int]:
    return bool(kind_of(site[0]).levels), kind_of(site[0]).name, int(site[1])


@dataclass(frozen=True)
class Hilbert:
    """The tensor product of the sites that take part: modes first, then the others, by name."""

    sites: tuple[Site, ...]
    dimensions: tuple[int, ...]
    values: Values

    @staticmethod
    def of(
        sites: Sites,
        values: Values,
        cutoff: Cutoff | None,
        limit: int = MAX_DIMENSION,
        extra: Iterable[Site] = (),
    ) -> Hilbert:
        levels = {}
        for family in sites.counts:
            kind = kind_of(family)
            given = cutoff.get(kind.name) if isinstance(cutoff, Mapping) else cutoff
            if not kind.levels and given is None:
                raise ValueError(
                    f"cutoff: the {family} needs a number of Fock states, as cutoff=20."
                )
            levels[family] = (
                values.levels(kind) if kind.levels else read_count(given, "cutoff", 2, limit)
            )
        bits = sum(np.log2(levels[f]) * len(used) for f, used in sites.used.items())
        if bits > np.log2(limit) + 1e-9:
            raise TooLargeError(
                f"model: its Hilbert space has dimension 2^{bits:.3g}, and the limit for explicit "
                f"matrices is {limit:,}. Use fewer sites or a lower cutoff, or use kt.simulate."
            )
        found = {(family, int(k)) for family, used in sites.used.items() for k in used} | set(extra)
        order = sorted(found, key=_place)
        return Hilbert(tuple(order), tuple(levels[family] for family, _ in order), values)

    @cached_property
    def dimension(self) -> int:
        return prod(self.dimensions)

    def _column_entries(self, word: SiteProduct) -> tuple[np.ndarray, np.ndarray]:
        """The row and the value of the one entry that a word has in each column."""
        rows, entries = np.arange(self.dimension), np.ones(self.dimension, complex)
        for site, local in word:
            position = self.sites.index(site)
            size, stride = self.dimensions[position], prod(self.dimensions[position + 1 :])
            levels = rows // stride % size
            moved, factors = _local_entries(site[0], local, size)
            rows, entries = rows + (moved[levels] - levels) * stride, entries * factors[levels]
        return rows, entries

    def matrix(self, words: Iterable[SiteProduct], weights: Iterable[complex]) -> Matrix:
        """Σ weight · word. Words that fill the same places are added before they are stored."""
        size, bands = self.dimension, {}  # type: ignore[var-annotated]
        for word, weight in zip(words, weights, strict=True):
            if weight:
                rows, entries = self._column_entries(word)
                band = bands.setdefault(rows.tobytes(), [rows, 0])
                band[1] = band[1] + weight * entries
        if not bands:
            return Matrix((size, size), dtype=complex)
        rows, entries = (np.stack(each, axis=1) for each in zip(*bands.values(), strict=True))
        filled = entries != 0
        starts = np.append(0, np.cumsum(filled.sum(axis=1)))
        found = scipy.sparse.csc_array((entries[filled], rows[filled], starts), (size, size))
        found.sum_duplicates()  # Two bands may share a place, and QuTiP would keep only one.
        return found.tocsr()

    def parts(self, operator: Varying) -> dict[sp.Expr, Matrix]:
        """The matrix that goes with each signal, beginning with that of 1."""
        pairs = zip(operator.signals, operator.weights, strict=True)
        return {signal: self.matrix(operator.words, weights) for signal, weights in pairs}

    def at(self, polynomial: Polynomial, time: float) -> Matrix:
        operator = Varying.of(polynomial, self.values)
        signals = signal_values(operator.signals, self.values, np.array([time]))
        return self.matrix(operator.words, signals[:, 0] @ operator.weights)


@cache
def _local_entries(family: str, local: Local, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The level to which some letters take each level of a site, and the factor they give."""
    levels, factors = np.arange(size), np.ones(size, complex)
    for name in reversed([name for name, power in local for _ in range(power)]):
        moved, entries = kind_of(family).entries(name, size)
        levels, factors = moved[levels], factors * entries[levels]
    return levels, factors


def check_hermitian(hamiltonian: Varying, times: np.ndarray, span: float) -> None:
    """What is not Hermitian is let pass only if it is too weak to act within the span."""
    batches = np.array_split(times, 1 + len(times) // 10_000)
    if any((hamiltonian.unreal(each, _ROUNDING) * span > _UNFELT).any() for each in batches):
        raise ValueError(
            "params: with these values H is not Hermitian. Check the symmetry of its couplings."
        )


def _collapse_operators(model: Model, values: Values) -> Iterator[Polynomial]:
    """With each rate matrix diagonalised."""
    for each in model.core.dissipators:
        ranges = [values.size(index) for index in each.indices]
        if each.matrix is None:
            for where in np.ndindex(*ranges):
                place = dict(zip(each.indices, where, strict=True))
                yield (each.jump * sp.sqrt(each.rate)).relabel(place)
            continue
        jump = each.jump * sp.sqrt(each.scale)
        members = [jump.relabel({each.indices[1]: n}) for n in range(ranges[1])]
        for column in values.array(each.matrix.symbol("factor")).toarray().T.conj():
            yield Polynomial.sum(m * complex(w) for m, w in zip(members, column, strict=True))


def to_qutip(model: Model, params: Params | None, cutoff: Cutoff | None) -> tuple[Any, list[Any]]:
    try:
        import qutip
    except ImportError as error:
        raise ImportError("Model.to_qutip needs QuTiP: pip install qutip.") from error
    values = model_values(model, (), params)
    check_conditions(values, model.core.conditions, None)
    sites = Sites.of(Space.of(model.core.polynomials), model.core.polynomials, None, values)
    space = Hilbert.of(sites, values, cutoff, MAX_QUTIP_DIMENSION)
    dims = [list(space.dimensions) or [1]] * 2

    def converted(operator: Varying) -> Any:
        def coefficient(signal: sp.Expr) -> Any:
            return lambda t: complex(values.at(signal, time=t))

        parts = {
            f: qutip.Qobj(scipy.sparse.csr_matrix(m), dims=dims)
            for f, m in space.parts(operator).items()
        }
        constant = parts.pop(sp.S.One)
        return (
            qutip.QobjEvo([constant, *([m, coefficient(f)] for f, m in parts.items())])
            if parts
            else constant
        )

    hamiltonian = Varying.of(model.H.core.polynomial, values)
    # QuTiP gets the matrix as it is, so this only catches a slip. The span is not known.
    span = 1 / (hamiltonian.sizes.max(initial=0) or 1)
    check_hermitian(hamiltonian, np.linspace(0, 1, 7)[1:-1], span)
    jumps = (Varying.of(jump, values) for jump in _collapse_operators(model, values))
    return converted(hamiltonian), list(map(converted, jumps))
