"""A model as explicit matrices, for exact solutions and for QuTiP."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import sympy as sp

from keldyshtwa.algebra.monomials import Local, Site, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import t
from keldyshtwa.algebra.tables import expand
from keldyshtwa.numerics.inputs.parameters import check_conditions, read_params
from keldyshtwa.numerics.inputs.request import Sites, parameters_of, read_count
from keldyshtwa.numerics.inputs.values import Values, parameters_in
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.products import PAULI, SPIN, mode_name
from keldyshtwa.operators.spelling import normally_ordered
from keldyshtwa.phasespace.space import Space

Matrix: TypeAlias = scipy.sparse.csr_array
MAX_DIMENSION = 1024
MAX_QUTIP_DIMENSION = 2**20


class TooLargeError(ValueError):
    """A Hilbert space is past the limit for explicit matrices."""


@dataclass(frozen=True)
class Varying:
    """Σ f_k(t) M_k. A signal of 1 marks the part that does not depend on time."""

    parts: dict[sp.Expr, Matrix]
    values: Values

    def __call__(self, time: float) -> Matrix:
        return sum(
            m if f == 1 else m * complex(self.values.at(f, time=time))
            for f, m in self.parts.items()
        )

    @property
    def signals(self) -> set[sp.Expr]:
        return set(self.parts) - {sp.S.One}


def model_values(
    model: Model, others: Iterable[Polynomial], params: Mapping[Any, Any] | None
) -> Values:
    if not isinstance(model, Model):
        raise TypeError(f"model: expected a kt.Model, got {type(model).__name__}.")
    needed = set().union(*map(parameters_of, (*model._polynomials, *others)))
    needed.update(*(parameters_in(each.rate) for each in model._dissipators))
    values = read_params(params, needed)
    if values.xp is not np:
        raise ValueError("params: exact solutions cannot be traced by JAX. Pass plain numbers.")
    return values


@dataclass(frozen=True)
class Hilbert:
    """The tensor product of the sites that take part: modes first, by name, then spins."""

    sites: tuple[Site, ...]
    dimensions: tuple[int, ...]
    values: Values

    @staticmethod
    def of(
        sites: Sites,
        values: Values,
        cutoff: Any,
        limit: int = MAX_DIMENSION,
        extra: Iterable[Site] = (),
    ) -> Hilbert:
        levels = {}
        for family in sites.counts:
            given = cutoff.get(mode_name(family)) if isinstance(cutoff, Mapping) else cutoff
            if family != SPIN and given is None:
                raise ValueError(
                    f"cutoff: the mode {mode_name(family)} needs a number of Fock states, as "
                    "cutoff=20."
                )
            levels[family] = 2 if family == SPIN else read_count(given, "cutoff", 2, limit)
        bits = sum(np.log2(levels[f]) * len(used) for f, used in sites.used.items())
        if bits > np.log2(limit) + 1e-9:
            raise TooLargeError(
                f"model: its Hilbert space has dimension 2^{bits:.3g}, and the limit for explicit "
                f"matrices is {limit:,}. Use fewer sites or a lower cutoff, or use kt.simulate."
            )
        found = {(family, int(k)) for family, used in sites.used.items() for k in used} | set(extra)
        order = sorted(found, key=lambda site: (site[0] == SPIN, site))
        return Hilbert(tuple(order), tuple(levels[family] for family, _ in order), values)

    @property
    def dimension(self) -> int:
        return prod(self.dimensions)

    def _word(self, factors: Mapping[Site, Local]) -> Matrix:
        matrices = [scipy.sparse.eye_array(1)]
        for site, size in zip(self.sites, self.dimensions, strict=True):
            lowering = np.diag(np.sqrt(np.arange(1.0, size)), 1)
            letters = {"+": lowering.T, "-": lowering} | {
                k: np.array(p, dtype=complex) for k, p in PAULI.items()
            }
            powers = (np.linalg.matrix_power(letters[name], n) for name, n in factors.get(site, ()))
            matrices.append(scipy.sparse.csr_array(reduce(np.matmul, powers, np.eye(size))))
        return Matrix(reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), matrices))

    def operator(self, polynomial: Polynomial) -> Varying:
        """Modes are normally ordered before they are cut off."""
        written = normally_ordered(expand(polynomial, self.values.sizes(polynomial.indices)))
        weights: dict[tuple[sp.Expr, Any], complex] = {}
        for number, term in written:
            constant, signal = term.atom.as_independent(t, as_Add=False)
            key = signal, term.monomial
            weights[key] = weights.get(key, 0) + float(number) * complex(
                self.values.finite(constant)
            )
        parts = {sp.S.One: Matrix((self.dimension, self.dimension), dtype=complex)}
        for (signal, monomial), weight in weights.items():
            parts[signal] = self._word(by_site(monomial)) * weight + parts.get(signal, 0)
        return Varying(parts, self.values)

    def hamiltonian(self, model: Model, times: np.ndarray) -> Varying:
        found = self.operator(model.H._polynomial)
        for matrix in map(found, np.linspace(times[0], times[-1], 7)[1:-1]):
            if abs(matrix - matrix.conj().T).max() > 1e-9 * abs(matrix).max():
                raise ValueError(
                    "params: with these values H is not Hermitian. Check the symmetry of its "
                    "couplings."
                )
        return found

    def jumps(self, model: Model) -> list[Varying]:
        """Collapse operators, with each rate matrix diagonalised."""
        found = []
        for each in model._dissipators:
            ranges = [self.values.size(index) for index in each.indices]
            if each.matrix is None:
                for where in np.ndindex(*ranges):
                    jump = (each.jump * sp.sqrt(each.rate)).relabel(
                        dict(zip(each.indices, where, strict=True))
                    )
                    found.append(self.operator(jump))
                continue
            members = [
                each.jump.relabel({each.indices[1]: n}) * sp.sqrt(each.scale)
                for n in range(ranges[1])
            ]
            for column in self.values.array(each.matrix.symbol("factor")).toarray().T.conj():
                found.append(
                    self.operator(
                        Polynomial.sum(m * complex(w) for m, w in zip(members, column, strict=True))
                    )
                )
        return found


def to_qutip(model: Model, params: Mapping[Any, Any] | None, cutoff: Any) -> tuple[Any, list[Any]]:
    try:
        import qutip
    except ImportError as error:
        raise ImportError("Model.to_qutip needs QuTiP: pip install qutip.") from error
    values = model_values(model, (), params)
    check_conditions(values, model._conditions, None)
    sites = Sites.of(Space.of(model._polynomials), model._polynomials, None, values)
    space = Hilbert.of(sites, values, cutoff, MAX_QUTIP_DIMENSION)
    dims = [list(space.dimensions) or [1]] * 2

    def converted(operator: Varying) -> Any:
        def coefficient(signal: sp.Expr) -> Any:
            return lambda t: complex(values.at(signal, time=t))

        parts = {
            f: qutip.Qobj(scipy.sparse.csr_matrix(m), dims=dims) for f, m in operator.parts.items()
        }
        constant = parts.pop(sp.S.One)
        return (
            qutip.QobjEvo([constant, *([m, coefficient(f)] for f, m in parts.items())])
            if parts
            else constant
        )

    return converted(space.hamiltonian(model, np.array([0.0, 1.0]))), list(
        map(converted, space.jumps(model))
    )
