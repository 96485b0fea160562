"""Feynman rules in formulas."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import sympy as sp
from sympy.matrices.exceptions import MatrixError

from .bases import Triangular, TriangularBasis, on_axis
from .timeorder import REST, Flow
from .vertices import Vertices, WaveVector

# The condition up to which eigenvectors in floats will do.
_SKEW = 100.0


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

    def forth(self, flow: Flow) -> np.ndarray:
        return self.triangular(flow).forth

    def back(self, flow: Flow) -> np.ndarray:
        return self.triangular(flow).back

    def _vertex(self, outgoing: tuple[Flow, ...], incoming: tuple[Flow, ...]) -> np.ndarray:
        found = self.plain(outgoing, incoming)
        matrices = [self.triangular(each).back for each in outgoing]
        for axis, matrix in enumerate(matrices + [self.triangular(x).forth.T for x in incoming]):
            found = on_axis(matrix, found, axis)
        return self.tidied(found)[None]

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
    """Its eigenvectors, or Jordan's, and J in their basis."""
    if jacobian.free_symbols and jacobian.rows == 2:
        a, b, c, d = jacobian
        root = sp.sqrt(sp.expand((a - d) ** 2 / 4 + b * c))
        vectors = sp.Matrix([[b, b], [(d - a) / 2 + root, (d - a) / 2 - root]])
        if root != 0:
            return vectors, sp.diag((a + d) / 2 + root, (a + d) / 2 - root)
    if jacobian.free_symbols or not jacobian.has(sp.Float):
        try:
            return jacobian.jordan_form()
        except (MatrixError, NotImplementedError):
            pass
    else:
        rates, vectors = np.linalg.eig(np.array(jacobian, complex))
        if np.linalg.cond(vectors / abs(vectors).max(axis=1, keepdims=True)) < _SKEW:
            return sp.Matrix(vectors), sp.Matrix(np.diag(rates))
    raise ValueError(
        "params: a formula needs the eigenvectors of the Jacobian, and none were found, or two of "
        "them nearly coincide. Call the method with values in params, for numbers."
    )
