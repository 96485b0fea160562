"""Feynman rules in a basis that makes the Jacobian triangular: in numbers, and in formulas."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property, reduce
from math import prod
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy as sp

from .timeorder import REST, Flow, opposite
from .vertices import Entries, Vertices, WaveVector

MOST_ENTRIES = 20_000_000
# The condition up to which eigenvectors serve as a basis, and the blur of a rate that warns.
_SKEW, _BLUR = 10.0, 1e-6


class Triangular(NamedTuple):
    """J = forth · (diag(rates) + above) · back."""

    forth: np.ndarray
    back: np.ndarray
    rates: np.ndarray
    above: np.ndarray


def on_axis(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


class Basis(ABC):
    """`FeynmanRules`. `loop` are the components of the momentum of a loop."""

    dtype: type

    def __init__(self, vertices: Vertices, loop: WaveVector = ()) -> None:
        self.vertices, self.loop, self.has_momentum = vertices, loop, bool(vertices.momentum)
        self.vertex, self.covariance = cache(self._vertex), cache(self._covariance)

    @abstractmethod
    def _vertex(self, outgoing: tuple[Flow, ...], incoming: tuple[Flow, ...]) -> np.ndarray: ...

    @abstractmethod
    def waited(self, values: np.ndarray, moving: dict[int, Flow], sign: int) -> np.ndarray: ...

    @abstractmethod
    def _entry(self, expr: sp.Expr) -> object: ...

    def tidied(self, values: np.ndarray) -> np.ndarray:
        return values

    def wave(self, flow: Flow) -> WaveVector:
        pairs = zip(self.vertices.momentum, self.loop, strict=True)
        return tuple(flow[0] * k + flow[1] * p for k, p in pairs)

    def array(self, entries: Entries, shape: tuple[int, ...]) -> np.ndarray:
        if prod(shape) > MOST_ENTRIES:
            raise too_large(self.vertices.size)
        found: np.ndarray = np.zeros(shape, self.dtype)
        for place, expr in entries.items():
            found[place] = self._entry(expr)
        return found

    def _covariance(self, flow: Flow) -> np.ndarray:
        noise = self.vertex((flow, opposite(flow)), ())
        return self.waited(noise, {1: flow, 2: opposite(flow)}, 0)

    def forth(self, flow: Flow) -> np.ndarray:
        """From the basis of this momentum to the variables."""
        return np.eye(self.vertices.size)

    def back(self, flow: Flow) -> np.ndarray:
        return np.eye(self.vertices.size)


class TriangularBasis(Basis):
    """The time between two vertices then costs no inverse of a matrix."""

    def __init__(self, vertices: Vertices, loop: WaveVector = ()) -> None:
        super().__init__(vertices, loop)
        self.triangular = cache(self._triangular)

    @abstractmethod
    def _triangular(self, flow: Flow) -> Triangular: ...

    @abstractmethod
    def _inverse(self, rates: np.ndarray, sign: int) -> np.ndarray:
        """−1/(rate + i·sign·ω), with the frequencies along the first axis."""

    def forth(self, flow: Flow) -> np.ndarray:
        return self.triangular(flow).forth

    def back(self, flow: Flow) -> np.ndarray:
        return self.triangular(flow).back

    def plain(self, outgoing: tuple[Flow, ...], incoming: tuple[Flow, ...]) -> np.ndarray:
        """A vertex in the variables themselves."""
        entries = self.vertices([*map(self.wave, outgoing)], [*map(self.wave, incoming)])
        return self.array(entries, (self.vertices.size,) * len(outgoing + incoming))

    def _vertex(self, outgoing: tuple[Flow, ...], incoming: tuple[Flow, ...]) -> np.ndarray:
        found = self.plain(outgoing, incoming)
        matrices = [self.triangular(each).back for each in outgoing]
        for axis, matrix in enumerate(matrices + [self.triangular(x).forth.T for x in incoming]):
            found = on_axis(matrix, found, axis)
        return self.tidied(found)[None]

    def waited(self, values: np.ndarray, moving: dict[int, Flow], sign: int) -> np.ndarray:
        if not (values := self.tidied(values)).any():
            return values
        parts, axes = {axis: self.triangular(x) for axis, x in moving.items()}, range(values.ndim)
        rates = sum(x.rates.reshape([-1 if k == a else 1 for k in axes]) for a, x in parts.items())
        inverse = self._inverse(np.asarray(rates), sign)
        found = term = inverse * values
        # What lies above the diagonals is nilpotent, so this series ends.
        while (term := reduce(add, (on_axis(x.above, term, a) for a, x in parts.items()))).any():
            found = found + (term := self.tidied(inverse * term))
        return self.tidied(found)


def too_large(size: int) -> ValueError:
    return ValueError(
        f"order: {size} real fields are too many for these diagrams. Ask for fewer loops, or for a "
        "uniform lattice use its self-energy in momentum."
    )


class InNumbers(TriangularBasis):
    """For finitely many fields."""

    dtype = complex

    def __init__(self, vertices: Vertices, number: Callable[[sp.Expr], complex]) -> None:
        super().__init__(vertices)
        self.number, self.frequencies = number, np.zeros(1)

    def _entry(self, expr: sp.Expr) -> complex:
        if not np.isfinite(value := self.number(expr)):
            raise ValueError("params: a vertex is not finite for these values.")
        return value

    def _triangular(self, flow: Flow) -> Triangular:
        """The fields are first measured in their own widths, so that their units do not matter."""
        jacobian, noise = self.plain((REST,), (REST,)), self.plain((REST, REST), ())
        scaled, (units, _) = scipy.linalg.matrix_balance(jacobian, permute=False, separate=True)
        noise = noise / np.outer(units, units)
        covariance = np.abs(scipy.linalg.solve_sylvester(scaled, scaled.T, -noise))
        spread = (covariance * self.vertices.partners).sum(axis=1)
        units = units * np.sqrt(np.where(spread > 0, spread, spread.max() or 1.0))
        scaled = jacobian * units / units[:, None]
        rates, vectors = np.linalg.eig(scaled)
        upper = np.diag(rates)
        if np.linalg.cond(vectors) > _SKEW:
            upper, vectors = scipy.linalg.schur(scaled, "complex")
        rates = np.diag(upper)
        if (blur := np.finfo(float).eps * abs(rates).max() / abs(rates.real).min()) > _BLUR:
            warnings.warn(
                f"Beside the fastest rate, rounding blurs the slowest by {blur:.1g} of itself, and "
                "the diagrams with it. Go to a rotating frame.",
                stacklevel=2,
            )
        forth, back = units[:, None] * vectors, np.linalg.inv(vectors) / units
        return Triangular(forth, back, rates, np.triu(upper, 1))

    def _inverse(self, rates: np.ndarray, sign: int) -> np.ndarray:
        frequencies = self.frequencies.reshape(-1, *[1] * (rates.ndim - 1)) if sign else 0
        return -1 / (rates + 1j * sign * frequencies)


class InFormulas(TriangularBasis):
    """Sums are multiplied out, unless they are `nested` because the eigenvalues hold roots. So that
    they stay short, each denominator has a symbol for its inverse, in `inverses`."""

    dtype = object

    def __init__(self, vertices: Vertices, frequency: sp.Symbol, loop: WaveVector = ()) -> None:
        super().__init__(vertices, loop)
        self.frequency, self.inverses = frequency, dict[sp.Expr, sp.Dummy]()

    @cached_property
    def nested(self) -> bool:
        rates = sp.Tuple(*self.triangular((0, 1) if self.loop else REST).rates)
        return any(x.exp == sp.S.Half and x.base.is_Add for x in rates.atoms(sp.Pow))

    def _entry(self, expr: sp.Expr) -> sp.Expr:
        return expr

    def tidied(self, values: np.ndarray) -> np.ndarray:
        if self.nested:
            return values
        return np.frompyfunc(lambda each: sp.expand_mul(sp.sympify(each)), 1, 1)(values)

    def _triangular(self, flow: Flow) -> Triangular:
        jacobian, size = sp.Matrix(self.plain((flow,), (flow,))), self.vertices.size
        for forth in (sp.eye(size), sp.eye(size)[:, ::-1], self.vertices.basis.inv()):
            upper = (forth.inv() * jacobian * forth).expand()
            if upper.is_upper or upper.is_lower:
                break
        else:
            forth, upper = _diagonalised(jacobian)
        rates, above = np.array(upper.diagonal())[0], upper - sp.diag(*upper.diagonal())
        return Triangular(np.array(forth), np.array(_inverse_of(forth)), rates, np.array(above))

    def _inverse(self, rates: np.ndarray, sign: int) -> np.ndarray:
        def symbol(rate: sp.Expr) -> sp.Dummy:
            below = sp.expand(-rate - sp.I * sign * self.frequency)
            return self.inverses.setdefault(below, sp.Dummy())

        return np.frompyfunc(symbol, 1, 1)(rates)


def _inverse_of(matrix: sp.Matrix) -> sp.Matrix:
    """SymPy's own would simplify the roots, for a long time."""
    if matrix.rows != 2 or not matrix.free_symbols:
        return matrix.inv()
    a, b, c, d = matrix
    return sp.Matrix([[d, -b], [-c, a]]) / sp.expand_mul(a * d - b * c)


def _diagonalised(jacobian: sp.Matrix) -> tuple[sp.Matrix, sp.Matrix]:
    """Its eigenvectors, and J in their basis."""
    if jacobian.free_symbols and jacobian.rows == 2:
        a, b, c, d = jacobian
        root = sp.sqrt(sp.expand((a - d) ** 2 / 4 + b * c))
        vectors = sp.Matrix([[b, b], [(d - a) / 2 + root, (d - a) / 2 - root]])
        if root != 0:
            return vectors, sp.diag((a + d) / 2 + root, (a + d) / 2 - root)
    elif jacobian.free_symbols or not jacobian.has(sp.Float):
        try:
            return jacobian.diagonalize()
        except (sp.MatrixError, NotImplementedError):
            pass
    else:
        rates, vectors = np.linalg.eig(np.array(jacobian, complex))
        if np.linalg.cond(vectors / abs(vectors).max(axis=1, keepdims=True)) < _SKEW**2:
            return sp.Matrix(vectors), sp.Matrix(np.diag(rates))
    raise ValueError(
        "params: a formula needs the eigenvectors of the Jacobian, and none were found, or two of "
        "them nearly coincide. Call the method with values in params, for numbers."
    )
