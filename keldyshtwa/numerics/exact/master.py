"""`exact`: the master equation of a small system, solved with explicit matrices."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.integrate
import scipy.linalg

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.inputs.estimators import FUNCTIONS
from keldyshtwa.numerics.inputs.initial import Prepared, bell_vector
from keldyshtwa.numerics.inputs.parameters import check_conditions
from keldyshtwa.numerics.inputs.pulses import resolving_edges
from keldyshtwa.numerics.inputs.request import (
    Observable,
    Sites,
    prepare,
    read_observables,
    read_times,
)
from keldyshtwa.numerics.results.result import Lazy, Result
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.products import PAULI, SPIN, mode_name
from keldyshtwa.phasespace.space import Space

from .hilbert import Hilbert, Matrix, Varying, model_values

MAX_RADIANS = 1e6
_DENSE_UP_TO, _TOP_POPULATION = 20, 1e-4


def _gaussian(row: np.ndarray, size: int) -> np.ndarray:
    """A displaced, squeezed thermal state, built in a larger space and then cut off."""
    alpha, n, z = row[0] + 1j * row[1], row[2], row[3] * np.exp(1j * row[4])
    room = 2 * size + 20
    a = np.diag(np.sqrt(np.arange(1.0, room)), 1)
    unitary = scipy.linalg.expm(alpha * a.T - np.conj(alpha) * a) @ scipy.linalg.expm(
        (np.conj(z) * a @ a - z * a.T @ a.T) / 2
    )
    rho = ((unitary * (n / (n + 1)) ** np.arange(room)) @ unitary.conj().T)[:size, :size]
    return rho / np.trace(rho)


def density_matrix(space: Hilbert, state: Prepared) -> np.ndarray:
    paulis = np.array([np.array(p, dtype=complex) for p in PAULI.values()])
    factors, order = [], []
    for first, second, name in state.pairs:
        if (SPIN, first) in space.sites:
            factors.append(np.outer(bell_vector(name), bell_vector(name)))
            order += [space.sites.index((SPIN, first)), space.sites.index((SPIN, second))]
    for position, (family, site) in enumerate(space.sites):
        if position not in order:
            row = state.values[family][min(site, len(state.values[family]) - 1)]
            spin = family == SPIN
            factors.append(
                (np.eye(2) + np.tensordot(row, paulis, 1)) / 2
                if spin
                else _gaussian(row, space.dimensions[position])
            )
            order.append(position)
    back = np.argsort(order)
    tensor = reduce(np.kron, factors, np.ones((1, 1), complex)).reshape(
        [space.dimensions[k] for k in order] * 2
    )
    return tensor.transpose([*back, *(back + len(back))]).reshape(space.dimension, space.dimension)


@dataclass(frozen=True, eq=False)
class MasterEquation:
    space: Hilbert
    hamiltonian: Varying
    jumps: list[Varying]
    start: np.ndarray

    @staticmethod
    def of(
        model: Model,
        state: Any,
        times: np.ndarray,
        others: Iterable[Polynomial],
        params: Mapping[Any, Any] | None,
        cutoff: Any,
    ) -> MasterEquation:
        """`others` are the operators that will be measured or applied."""
        others = list(others)
        values, fields = model_values(model, others, params), Space.of(model._polynomials)
        check_conditions(values, model._conditions, np.linspace(times[0], times[-1], 1001))
        sites = Sites.of(fields, [*model._polynomials, *others], state, values)
        prepared = prepare(state, fields, sites)
        partners = [
            (SPIN, k)
            for pair in prepared.pairs
            if np.isin(pair[:2], sites.used[SPIN]).any()
            for k in pair[:2]
        ]
        space = Hilbert.of(sites, values, cutoff, extra=partners)
        return MasterEquation(
            space,
            space.hamiltonian(model, times),
            space.jumps(model),
            density_matrix(space, prepared),
        )

    def _matrices(self, time: float) -> tuple[Matrix, list[Matrix]]:
        """K = −iH − ½ΣL†L and the jumps, so that dρ/dt = Kρ + ρK† + ΣLρL†."""
        jumps = [jump(time) for jump in self.jumps]
        return -1j * self.hamiltonian(time) - sum(jump.conj().T @ jump for jump in jumps) / 2, jumps

    @cached_property
    def _signals(self) -> set[Any]:
        return self.hamiltonian.signals.union(*(jump.signals for jump in self.jumps))

    @cached_property
    def _constant(self) -> tuple[Matrix, list[Matrix]]:
        return self._matrices(0.0)

    def _rate(self, time: float, flat: np.ndarray) -> np.ndarray:
        drain, jumps = self._matrices(time) if self._signals else self._constant
        rho = flat.reshape(self.start.shape)
        total = drain @ rho + (drain.conj() @ rho.T).T
        return sum((jump @ (jump.conj() @ rho.T).T for jump in jumps), total).ravel()

    def _by_exponential(self, flat: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
        generator = np.array([self._rate(0, unit) for unit in np.eye(len(flat), dtype=complex)]).T
        known: dict[float, np.ndarray] = {}
        for length in np.diff(times):
            if (key := float(f"{length:.12g}")) not in known:
                known = {key: scipy.linalg.expm(generator * length)}
            yield (flat := known[key] @ flat)

    def _by_steps(self, flat: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
        edges = resolving_edges(self._signals, self.space.values, times)
        radians, scale = 0.0, np.abs(flat).max() + 1e-300
        for start, end in zip(edges[:-1], edges[1:], strict=True):
            drain = self._matrices((start + end) / 2)[0] if self._signals else self._constant[0]
            radians += abs(drain).sum(axis=1).max() * (end - start)
        if radians > MAX_RADIANS:
            raise ValueError(
                f"times: the span times the largest rate is {radians:.3g}, and the limit for an "
                f"exact solution is {MAX_RADIANS:g}. Check that times and rates share their units."
            )
        for start, end in zip(edges[:-1], edges[1:], strict=True):

            def rate(
                share: float, y: np.ndarray, start: float = start, length: float = end - start
            ) -> np.ndarray:
                return length * self._rate(start + length * np.clip(share, 1e-9, 1 - 1e-9), y)

            solver = scipy.integrate.DOP853(
                rate, 0, flat, 1, rtol=1e-9, atol=1e-11 * scale, first_step=1
            )
            while solver.status == "running":
                message = solver.step()
            if solver.status == "failed":
                raise ArithmeticError(
                    f"The master equation could not be integrated past t = {start:g}: {message}"
                )
            flat = solver.y
            if end in times:
                yield flat

    def evolve(self, rho: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
        """The matrix at each time, from its value at the first. It need not be Hermitian."""
        yield rho
        dense = len(rho) <= _DENSE_UP_TO and not self._signals
        for flat in (self._by_exponential if dense else self._by_steps)(rho.ravel(), times):
            yield flat.reshape(rho.shape)

    def watched(self, states: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Passes density matrices on, and warns at the end if they reached a Fock cutoff."""
        space, top = self.space, {}  # type: ignore[var-annotated]
        for rho in states:
            populations = rho.diagonal().real.reshape(space.dimensions)
            for axis, (family, _) in enumerate(space.sites):
                if family != SPIN:
                    highest = np.moveaxis(populations, axis, 0)[
                        max(space.dimensions[axis] - 2, 1) :
                    ].sum()
                    top[family] = max(top.get(family, 0), highest)
            yield rho
        for family, highest in top.items():
            if highest > _TOP_POPULATION:
                warnings.warn(
                    f"cutoff is too low for the mode {mode_name(family)}: its two highest Fock "
                    f"states hold up to {highest:.2g} of the population. Raise it.",
                    stacklevel=3,
                )


class Meter:
    """The expectation values of observables in density matrices."""

    def __init__(self, space: Hilbert, observables: Mapping[str, Observable]) -> None:
        self.observables, self.operators = observables, {}
        for name, each in observables.items():
            if not each.linear:
                raise TypeError(
                    f"observables: {name} must be an operator; a function of the fields has no "
                    "exact value."
                )
            shape = tuple(map(space.values.size, each.axes))
            places = [dict(zip(each.axes, where, strict=True)) for where in np.ndindex(*shape)]
            operators = [
                space.operator(part.relabel(place)) for place in places for part in each.components
            ]
            self.operators[name] = operators, (*shape, len(each.components))

    def __call__(self, time: float, rho: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: np.reshape([(operator(time) * rho.T).sum() for operator in operators], shape)
            for name, (operators, shape) in self.operators.items()
        }

    def means(
        self, series: list[dict[str, np.ndarray]], times: np.ndarray
    ) -> dict[str, np.ndarray]:
        found = {}
        for name, each in self.observables.items():
            values = np.array([entry[name] for entry in series])
            matrices = (
                op(time)
                for op in self.operators[name][0]
                for time in times[:: max(len(times) // 3, 1)]
            )
            if each.kind is None and any(
                abs(m - m.conj().T).max() > 1e-11 * abs(m).max() for m in matrices
            ):
                found[name] = values[..., 0]
                continue
            with np.errstate(all="ignore"):
                found[name] = FUNCTIONS[each.kind or "real"](values.real, np)
        return found


def exact(
    model: Model,
    state: Any,
    times: Any,
    observables: Mapping[str, Any],
    *,
    params: Mapping[Any, Any] | None = None,
    cutoff: int | Mapping[str, int] | None = None,
) -> Result:
    """Solve the master equation from `state` at `times[0]`, for up to 1024 dimensions (ten spins).

    The arguments are those of `simulate`, and the standard errors are zero. `cutoff` is the
    number of Fock states of every mode, or a dict of such numbers by name. A cutoff that the
    population reaches gives a warning.
    """
    moments, read = read_times(times), read_observables(observables)
    polynomials = [part for each in read.values() for part in each.components]
    equation = MasterEquation.of(model, state, moments, polynomials, params, cutoff)
    meter = Meter(equation.space, read)
    states = equation.watched(equation.evolve(equation.start, moments))
    mean = meter.means(
        [meter(time, rho) for rho, time in zip(states, moments, strict=True)], moments
    )
    return Result(
        times=moments,
        mean=mean,
        stderr={name: np.zeros(values.shape) for name, values in mean.items()},
        method="master equation",
        params=equation.space.values.given,
        _model=Lazy(lambda: str(model)),
    )
