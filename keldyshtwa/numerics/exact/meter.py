"""The expectation values of observables in explicit states."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from math import prod

import numpy as np
import scipy.sparse

from keldyshtwa.numerics.inputs.doubts import undefined
from keldyshtwa.numerics.inputs.estimators import COUNTING, exact_value
from keldyshtwa.numerics.inputs.request import Observable
from keldyshtwa.numerics.inputs.userformula import is_function

from .density import Density
from .hilbert import Hilbert, Matrix
from .populations import ExactCounter
from .varying import Varying, signal_values

_ROUNDING, _DENSE_UP_TO = 1e-13, 4096


class Meter:
    """Reads all observables off a state with one sparse product. Counts come after those rows."""

    def __init__(self, space: Hilbert, observables: Mapping[str, Observable], pure: bool) -> None:
        self._observables, self._values = observables, space.values
        self._operators: dict[str, tuple[list[Varying], tuple[int, ...]]] = {}
        self._counters: dict[str, ExactCounter] = {}
        for name, each in observables.items():
            if each.kind == COUNTING:
                self._counters[name] = ExactCounter(space, each.components)
                continue
            if not each.linear:
                raise TypeError(
                    f"observables: {name} must be an operator; a function of the fields has no "
                    "exact value."
                )
            shape = tuple(map(space.values.size, each.axes))
            places = [dict(zip(each.axes, where, strict=True)) for where in np.ndindex(*shape)]
            parts = (part.relabel(at) if at else part for at in places for part in each.components)
            operators = [Varying.of(part, space.values) for part in parts]
            self._operators[name] = operators, (*shape, len(each.components))
        listed = (operator for operators, _ in self._operators.values() for operator in operators)
        matrices = [m for op in listed for m in space.parts(op).values()]
        stacked = scipy.sparse.vstack(matrices or [Matrix((0, space.dimension))], "csr")
        if not pure:  # tr(Aρ) = Σ A_mn ρ_nm.
            size, cells = space.dimension, stacked.tocoo()
            number, row = np.divmod(cells.row.astype(int), size)
            shape = stacked.shape[0] // size, size**2
            stacked = Matrix((cells.data, (number, cells.col * size + row)), shape)
        self._stacked = stacked.toarray() if prod(stacked.shape) <= _DENSE_UP_TO else stacked

    def __call__(self, rho: Density) -> np.ndarray:
        """The mean of the matrix that goes with each signal of each operator."""
        moved = self._stacked @ rho.columns[:, 0]
        if rho.pure:
            moved = moved.reshape(-1, len(rho.columns)) @ rho.columns[:, -1].conj()
        return np.concatenate([moved, *(count(rho) for count in self._counters.values())])

    def components(
        self, readings: Iterable[np.ndarray], times: np.ndarray
    ) -> dict[str, np.ndarray]:
        """By name, of shape (times, *axes, components)."""
        rows, found = iter(np.array(list(readings)).T), {}
        for name, (operators, shape) in self._operators.items():
            means = [
                sum(f * next(rows) for f in signal_values(each.signals, self._values, times))
                for each in operators
            ]
            found[name] = np.stack(means, axis=-1).reshape(len(times), *shape)
        for name, counter in self._counters.items():
            found[name] = np.stack([next(rows) for _ in range(counter.most + 1)], axis=-1)
        return found

    def means(self, readings: Iterable[np.ndarray], times: np.ndarray) -> dict[str, np.ndarray]:
        """An operator's mean is real if it is Hermitian at each of the times."""
        found, components = {}, self.components(readings, times)
        for name, each in self._observables.items():
            if name in self._counters:
                found[name] = components[name].real
                continue
            (operators, _), count = self._operators[name], len(each.components)
            unreal = [
                any(x.unreal(times, _ROUNDING).any() for x in operators[k::count])
                for k in range(count if each.kind is None or is_function(each.kind) else 0)
            ]
            found[name] = exact_value(each.kind, components[name], unreal)
        return found


def warn_of_undefined(
    observables: Mapping[str, Observable], means: Mapping[str, np.ndarray]
) -> tuple[str, ...]:
    """The warnings, which point to the caller's caller."""
    found = tuple(
        x for name, each in observables.items() for x in undefined(name, each.kind, means[name])
    )
    for caution in found:
        warnings.warn(caution, stacklevel=3)
    return found
