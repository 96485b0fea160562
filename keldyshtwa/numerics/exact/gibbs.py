"""`exact_thermal`: the Gibbs state of a small system, by enumeration or diagonalisation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from math import fsum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import Monomial
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.tables import expand
from keldyshtwa.numerics.inputs.estimators import exact_value
from keldyshtwa.numerics.inputs.parameters import check_conditions
from keldyshtwa.numerics.inputs.statistics import Observables
from keldyshtwa.numerics.inputs.temperatures import (
    NOT_HERMITIAN,
    check_some,
    read_betas,
    read_thermal_observables,
    spins_of,
)
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.results.labelling import kind_names
from keldyshtwa.numerics.results.lazy import Lazy
from keldyshtwa.numerics.results.result import ResultCore, axis_names
from keldyshtwa.numerics.results.thermal_result import ThermalResult
from keldyshtwa.operators.arguments import Params
from keldyshtwa.operators.model import Model
from keldyshtwa.phasespace.rules import assign
from keldyshtwa.phasespace.space import Space

from .hilbert import TooLargeError, model_values
from .meter import warn_of_undefined

MAX_ENUMERATED, MAX_DIAGONALISED = 24, 12
_ROUNDING = 4 * np.finfo(float).eps
_UNREAL, _COMPUTED = 1e-9, 1e-14

Strings = dict[tuple[int, int], complex]
"""Coefficients of Pauli strings. A key has one bit per spin: (it has σx or σy, it has σy or σz)."""


class _Solution(NamedTuple):
    """`strings` holds the mean of each Pauli string that was asked for, at every β."""

    log_z: np.ndarray
    strings: dict[tuple[int, int], np.ndarray]
    lowest: tuple[float, int] | None


def _total(terms: list[complex]) -> complex:
    """A real or an imaginary part is zero if it cancels to the rounding of its own terms."""
    parts = [each.real for each in terms], [each.imag for each in terms]
    return complex(*(fsum(p) * (abs(fsum(p)) > _ROUNDING * fsum(map(abs, p))) for p in parts))


def _strings(polynomial: Polynomial, values: Values, bits: Mapping[Any, int]) -> Strings:
    def mask(monomial: Monomial, names: str) -> int:
        return sum(1 << bits[v.label] for v, _ in monomial if v.name in names)

    terms: dict[Monomial, list[complex]] = {}
    for number, term in expand(polynomial, values.sizes(polynomial.indices)):
        value = float(number) * complex(values.finite(term.atom))
        terms.setdefault(term.monomial, []).append(value)
    sums = {monomial: _total(each) for monomial, each in terms.items()}
    # A power of a Pauli operator only ever stands beside the term that cancels it.
    simple = (m for m, value in sums.items() if value and all(power == 1 for _, power in m))
    return {(mask(m, "xy"), mask(m, "yz")): sums[m] for m in simple}


def _hermitian(strings: Strings) -> bool:
    """Each coefficient is real to nine digits, or to the rounding of the whole operator."""
    values = np.array([0, *strings.values()])
    allowed = _UNREAL * np.abs(values) + _COMPUTED * np.abs(values).max()
    return bool((np.abs(values.imag) <= allowed).all())


def _signs(states: np.ndarray, masks: Array) -> np.ndarray:
    """The product of σz over a mask, in a state whose set bits are the spins that point down."""
    return 1.0 - 2.0 * (np.bitwise_count(states & masks) & 1)


def _boltzmann(excess: np.ndarray, beta: float) -> tuple[np.ndarray, float]:
    with np.errstate(over="ignore"):
        weights = np.exp(-beta * excess)
    total = weights.sum()
    weights /= total
    return weights, np.log(total)


def _enumerated(
    hamiltonian: Strings, wanted: Iterable[tuple[int, int]], count: int, betas: np.ndarray
) -> _Solution:
    """Configurations form a matrix, half the spins by the other half, and strings factorise."""
    half = count // 2

    def factors(masks: list[int]) -> tuple[list[np.ndarray], tuple[np.ndarray, ...]]:
        high, low = np.divmod(np.array(masks, int), 2**half)
        distinct = [np.unique(part, return_inverse=True) for part in (high, low)]
        states = np.arange(2 ** (count - half))[:, None], np.arange(2**half)[:, None]
        signs = [_signs(rows, each[0]) for rows, each in zip(states, distinct, strict=True)]
        return signs, tuple(each[1] for each in distinct)

    (rows, columns), places = factors([mask for _, mask in hamiltonian])
    table = np.zeros((rows.shape[1], columns.shape[1]))
    table[places] = np.real(list(hamiltonian.values()))
    energies = rows @ table @ columns.T
    lowest = float(energies.min()), int(energies.argmin())
    energies -= lowest[0]
    diagonal = [key for key in wanted if not key[0]]
    (rows, columns), places = factors([mask for _, mask in diagonal])
    log_z, means = [], []
    for beta in betas:
        weights, log_total = _boltzmann(energies, beta)
        log_z.append(log_total - beta * lowest[0])
        means.append((rows.T @ weights @ columns)[places])
    return _Solution(np.array(log_z), dict(zip(diagonal, np.array(means).T, strict=True)), lowest)


def _diagonalised(
    hamiltonian: Strings, wanted: Iterable[tuple[int, int]], count: int, betas: np.ndarray
) -> _Solution:
    states = np.arange(2**count)

    def entries(flips: int, mask: int) -> np.ndarray:
        """⟨state ^ flips| string |state⟩, with σy = iσxσz."""
        return np.real_if_close(1j ** (flips & mask).bit_count()) * _signs(states, mask)

    real = all((flips & mask).bit_count() % 2 == 0 for flips, mask in hamiltonian)
    matrix = np.zeros((len(states),) * 2, float if real else complex)
    for key, value in hamiltonian.items():
        matrix[states ^ key[0], states] += value.real * entries(*key)
    energies, vectors = np.linalg.eigh(matrix)
    weights, log_totals = zip(*(_boltzmann(energies - energies[0], b) for b in betas), strict=True)
    means, last = {}, None
    for key in sorted(wanted):
        if key[0] != last:  # ⟨state|ρ|state ^ flips⟩ at every β.
            last, band = key[0], (vectors * vectors[states ^ key[0]].conj()) @ np.array(weights).T
        means[key] = (entries(*key) @ band).real
    return _Solution(np.array(log_totals) - betas * energies[0], means, None)


def _too_large(count: int) -> TooLargeError:
    return TooLargeError(
        f"model: it has {count:,} spins with those of the observables. The limit is "
        f"{MAX_DIAGONALISED}, or {MAX_ENUMERATED} if H holds only σz. Use fewer, or kt.thermal."
    )


def exact_thermal(
    model: Model,
    betas: ArrayLike,
    observables: Observables,
    *,
    params: Params | None = None,
) -> ThermalResult:
    """Averages in the state exp(−βH)/Z of the paper's `eq:CanonicalDensity`, with matrices.

    The limit is 12 spins, or 24 if H holds only σz.

    Args:
        model: a Hamiltonian of spins that does not depend on time, without jumps.
        betas: one inverse temperature β ≥ 0, or several that increase.
        observables: operators, or statistics from `kt.observables`, by name.
        params: the values of the symbols, by symbol or by name, as for `simulate`.

    Returns:
        A `ThermalResult` with the means and `log_z` at each β. Its standard errors are zero.

    Example:
        >>> result = kt.exact_thermal(kt.Model(H=kt.sz()), [1], {"z": kt.sz()})
        >>> result.mean["z"].round(4)  # −tanh β
        array([-0.7616])
    """
    assign(model, "auto", "imaginary")
    betas, read = read_betas(betas), read_thermal_observables(observables)
    if name := next((name for name, each in read.items() if not each.linear), None):
        raise TypeError(
            f"observables: {name} must be an operator; a function of the fields has no exact value."
        )
    polynomials = [part for each in read.values() for part in each.components]
    values, space = model_values(model, polynomials, params), Space.of([model.H.core.polynomial])
    check_conditions(values, model.core.conditions, None)
    check_some(spins := spins_of(space, [model.H.core.polynomial, *polynomials], values))
    if len(spins) > MAX_ENUMERATED:
        raise _too_large(len(spins))
    bits = {int(site): bit for bit, site in enumerate(spins)}
    hamiltonian = _strings(model.H.core.polynomial, values, bits)
    offset, diagonal = hamiltonian.pop((0, 0), 0).real, not any(key[0] for key in hamiltonian)
    if not _hermitian(hamiltonian):
        raise ValueError(NOT_HERMITIAN)
    if not diagonal and len(spins) > MAX_DIAGONALISED:
        raise _too_large(len(spins))

    shapes = {name: tuple(map(values.size, each.axes)) for name, each in read.items()}
    operators = {
        name: [
            _strings(part.relabel(dict(zip(each.axes, where, strict=True))), values, bits)
            for where in np.ndindex(*shapes[name])
            for part in each.components
        ]
        for name, each in read.items()
    }
    wanted = {key for parts in operators.values() for strings in parts for key in strings}
    solution = (_enumerated if diagonal else _diagonalised)(hamiltonian, wanted, len(spins), betas)

    mean, zero = {}, np.zeros(len(betas))
    for name, parts in operators.items():
        sums = [sum((c * solution.strings.get(k, zero) for k, c in p.items()), zero) for p in parts]
        means = np.array(sums).T.reshape(len(betas), *shapes[name], -1)
        count = len(read[name].components)
        unreal = [any(c.imag for p in parts[k::count] for c in p.values()) for k in range(count)]
        mean[name] = exact_value(read[name].kind, means, unreal)
    own = spins_of(space, [model.H.core.polynomial], values)
    best: dict[str, Any] = {}
    if solution.lowest:
        configuration = np.ones(own.max(initial=-1) + 1, int)
        configuration[own] = [1 - 2 * (solution.lowest[1] >> bits[site] & 1) for site in own]
        best = {"best_energy": solution.lowest[0] + offset, "best_configuration": configuration}
    return ThermalResult(
        times=betas,
        mean=mean,
        stderr={name: np.zeros(each.shape) for name, each in mean.items()},
        method="enumeration" if diagonal else "diagonalisation",
        params=values.given,
        log_z=solution.log_z - betas * offset - (len(spins) - len(own)) * np.log(2),
        log_z_stderr=zero,
        effective_samples=zero + np.inf,
        spread=zero,
        reliable=np.ones(len(betas), bool),
        clipped=zero,
        stopped=zero,
        cautions=warn_of_undefined(read, mean),
        **best,
        core=ResultCore(
            kinds=kind_names(read, mean), model=Lazy(lambda: repr(model)), axes=axis_names(read)
        ),
    )
