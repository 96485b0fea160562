"""Parameter values, and the coefficients that follow from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import sympy as sp

from keldyshtwa.algebra.coefficients import cached, leaves
from keldyshtwa.algebra.evaluation import evaluate
from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.samples import Sampled, is_traced
from keldyshtwa.algebra.symbols import Defined, Field, Index, t
from keldyshtwa.algebra.tables import Table
from keldyshtwa.couplings.coupling import Coupling, as_coupling, check_dense
from keldyshtwa.couplings.formats import Dense
from keldyshtwa.couplings.spectrum import RateSpectrum, rate_spectrum
from keldyshtwa.operators.rates import Constant, RateMatrix, Spectral
from keldyshtwa.sites.kind import Kind

from .patterns import MAX_SITES, is_whole, structured

Leaf: TypeAlias = sp.Expr
Grid = Mapping[Index, Array]


def not_finite(expr: sp.Expr) -> ValueError:
    return ValueError(
        f"params: the coefficient {expr} is NaN or infinite for these values. Look for a zero "
        "divisor, a negative root, a Piecewise without a last case, or a sum over pairs that "
        "needs distinct=True."
    )


def label_of(leaf: Leaf) -> sp.Symbol:
    return leaf.base.label if leaf.is_Indexed else leaf


@cached
def full_name(label: sp.Symbol) -> str:
    """With its assumptions, which tell it from another symbol of the same name."""
    return str(sp.srepr(label))


@cached
def parameters_in(expr: sp.Expr | RateMatrix) -> frozenset[Leaf]:
    """The symbols and array elements whose values the user has to give."""
    if isinstance(expr, RateMatrix):
        return parameters_in(expr.element) | parameters_in(expr.row.size)
    found = set().union(*(parameters_in(each.size) for each in expr.atoms(Index)))
    for leaf in leaves(expr):
        label = label_of(leaf)
        if leaf.is_Indexed:
            found.update(*map(parameters_in, leaf.indices))
        if isinstance(label, Defined) and isinstance(label.tag, Table):
            found.update(*map(parameters_in, label.tag.atoms))
        elif isinstance(label, Defined) and isinstance(label.tag, Spectral):
            found |= parameters_in(label.tag.matrix)
        elif label.is_Symbol and not isinstance(label, Defined | Index | Field) and label != t:
            found.add(leaf)
    return frozenset(found)


class Values:
    """The values of the parameters by name, or by `full_name` where two symbols share one.

    `xp` is NumPy, or jax.numpy for traced values.
    """

    def __init__(self, given: Mapping[str, Any], xp: ModuleType = np) -> None:
        self.given, self.xp = dict(given), xp
        self._derived: dict[Any, Any] = {}

    def name(self, leaf: Leaf) -> str:
        """Its key in `given`."""
        label = label_of(leaf)
        return full_name(label) if full_name(label) in self.given else label.name

    def has(self, leaf: Leaf) -> bool:
        return self.name(leaf) in self.given

    def known(self) -> Values:
        """Those that have numbers: all under jax.grad, the untraced ones under jit or vmap."""
        if self.xp is np:
            return self
        import jax

        given = {}
        for name, value in self.given.items():
            if not is_traced(value):
                given[name] = value
            elif not is_traced(plain := jax.lax.stop_gradient(value)):
                given[name] = np.asarray(plain, complex if plain.dtype.kind == "c" else float)
        return Values(given)

    def including(self, more: Mapping[str, Any]) -> Values:
        """With further parameters. What has been worked out from the others is kept."""
        values = copy(self)
        values.given, values._derived = {**self.given, **more}, dict(self._derived)
        return values

    def size(self, of: Index | sp.Expr) -> int:
        size = of.size if isinstance(of, Index) else of
        if size not in self._derived:
            if any(is_traced(self.array(symbol)) for symbol in size.free_symbols):
                raise ValueError(
                    f"params: {size} is a number of sites, and cannot be traced by JAX."
                )
            value = float(np.real(evaluate(size, self.array, np)))
            if not (value.is_integer() and 1 <= value <= MAX_SITES):
                raise ValueError(
                    f"params: {size} is a number of sites, so it must be a whole number from 1 "
                    f"to the limit of {MAX_SITES:,}; got {value:g}."
                )
            self._derived[size] = int(value)
        return self._derived[size]

    def levels(self, kind: Kind) -> int:
        """Of a kind that has finitely many."""
        assert kind.levels is not None
        if any(is_traced(self.array(symbol)) for symbol in kind.levels.free_symbols):
            raise ValueError(f"params: the length of the spin {kind.name} cannot be traced by JAX.")
        value = complex(evaluate(kind.levels, self.array, np))
        if not (value.real.is_integer() and value.real >= 2) or value.imag:
            raise ValueError(
                f"params: the length of the spin {kind.name} must be a positive multiple of 1/2; "
                f"got {(value.real - 1) / 2:g}."
            )
        return int(value.real)

    def sizes(self, indices: Iterable[Index]) -> dict[sp.Symbol, sp.Expr]:
        symbols = {symbol for each in indices for symbol in each.size.free_symbols}
        return {symbol: sp.Integer(self.size(symbol)) for symbol in symbols}

    def grid(self, indices: Iterable[Index]) -> dict[Index, np.ndarray]:
        """Index values that broadcast to all combinations."""
        sizes = {each: self.size(each) for each in indices}
        check_dense(tuple(sizes.values()), "A coupling that is a formula in its indices")
        return dict(zip(sizes, np.ix_(*map(np.arange, sizes.values())), strict=True))

    def entries(self, label: Defined) -> tuple[np.ndarray, Array]:
        """The places, of shape (rank, count), and the values of a table's entries."""
        if (label, "entries") not in self._derived:
            table: Table = label.tag
            if any(atom.has(t) for atom in table.atoms):
                raise ValueError(
                    "rate: time may enter a rate matrix only as a common factor. Give each "
                    "function of time a channel of its own."
                )
            atoms = {atom: self.at(atom) for atom in table.atoms}
            sums = [
                sum(float(n) * atoms[a] for a, n in parts.items())
                for parts in table.entries.values()
            ]
            places = np.array(list(table.entries), np.int32).reshape(-1, len(table.shape)).T
            self._derived[label, "entries"] = places, self.xp.asarray(sums) * 1.0
        return self._derived[label, "entries"]

    def spectrum(self, matrix: RateMatrix) -> RateSpectrum:
        key = matrix.symbol("least")
        if (key, "spectrum") not in self._derived:
            if any(is_traced(self.given[self.name(x)]) for x in parameters_in(matrix)):
                raise ValueError(
                    f"params: the rate matrix {matrix.element} is diagonalised beforehand and "
                    "cannot be traced by JAX. A factor before it can: write the rate as "
                    "gamma*G[i, j]."
                )
            plain = Values({k: v for k, v in self.given.items() if not is_traced(v)})
            rates = plain.matrix(matrix.element, matrix.row, matrix.column)
            self._derived[key, "spectrum"] = rate_spectrum(rates, str(matrix.element))
        return self._derived[key, "spectrum"]

    def array(self, label: sp.Symbol) -> Any:
        """The value of a parameter, or of a quantity that the model defines."""
        if not isinstance(label, Defined):
            return self.given[self.name(label)]
        if label in self.given:
            return self.given[label]
        if isinstance(label.tag, Constant):
            return label.tag.value
        if isinstance(label.tag, Spectral):
            spectrum = self.spectrum(label.tag.matrix)
            if label.tag.role == "least":
                return np.array(spectrum.least)
            return spectrum.factor(spectrum.least * (label.tag.role == "excess"))
        places, values = self.entries(label)
        shape = label.tag.shape
        if self.xp is not np:
            return self.xp.zeros(shape, values.dtype).at[tuple(places)].set(values)
        if len(shape) == 2:
            return as_coupling(scipy.sparse.coo_array((values, tuple(places)), shape), label.name)
        dense = np.zeros(shape, values.dtype)
        dense[tuple(places)] = values
        return dense

    def lookup(
        self, grid: Grid, others: Callable[[Leaf], Array] | None = None
    ) -> Callable[[Leaf], Array]:
        """The value of a leaf; `others` gives those of the time and the fields, or None."""

        def leaf_value(leaf: Leaf) -> Array:
            if isinstance(leaf, Index):
                return grid[leaf]
            if others is not None and (value := others(leaf)) is not None:
                return value
            array = self.array(label_of(leaf))
            if not leaf.is_Indexed:
                return array
            places = [evaluate(each, leaf_value, np) for each in leaf.indices]
            if not all(is_whole(each).all() for each in places):
                raise ValueError(
                    f"params: an index of {leaf} is not a whole number. Round it with sp.floor."
                )
            where = tuple(np.rint(each).astype(int) for each in places)
            if any(((k < 0) | (k >= n)).any() for k, n in zip(where, array.shape, strict=True)):
                raise ValueError(
                    f"params: {leaf} reaches outside its array, of shape {array.shape}."
                )
            if isinstance(array, Coupling) and leaf.indices[0] == leaf.indices[1]:
                return array.diagonal()[where[0]]
            return array[where]

        return leaf_value

    def at(self, expr: sp.Expr, grid: Grid | None = None, time: Array = None) -> Array:
        others = None if time is None else (lambda leaf: time if leaf == t else None)
        return evaluate(expr, self.lookup(grid or {}, others), self.xp)

    def with_samples(self, expr: sp.Expr) -> sp.Expr:
        """With the numbers of each pulse whose samples are a parameter."""
        pulses = (each for each in expr.atoms(Sampled) if each.array is not None)
        return expr.xreplace({each: each.with_numbers(self.array(each.array)) for each in pulses})

    def finite(self, expr: sp.Expr, grid: Grid | None = None, time: Array = None) -> Array:
        value = self.at(expr, grid, time)
        if not is_traced(value) and not np.isfinite(value).all():
            raise not_finite(expr)
        return value

    def matrix(self, expr: sp.Expr, row: Index, column: Index) -> Coupling:
        """An expression in two indices, kept sparse or structured where its form allows."""
        shape = self.size(row), self.size(column)
        if expr.is_Add and self.xp is np:
            return sum((self.matrix(term, row, column) for term in expr.args), Coupling(shape))
        scalar, rest = expr.as_independent(row, column, as_Add=False)
        element = rest.args[0] if isinstance(rest, sp.conjugate) else rest
        if (
            element.is_Indexed
            and set(element.indices) == {row, column}
            and len(element.indices) == 2
        ):
            stored = self.array(element.base.label)
            if not is_traced(stored) and not is_traced(factor := self.finite(scalar)):
                stored = as_coupling(stored, str(element.base))
                stored = stored if element.indices[0] == row else stored.T
                stored = stored if element is rest else stored.conj()
                return stored if scalar == 1 else stored * factor

        if self.xp is np and (found := structured(self, expr, row, column)) is not None:
            return found
        dense = self.xp.broadcast_to(self.finite(expr, self.grid((row, column))), shape)
        if not is_traced(dense):
            return as_coupling(np.asarray(dense), str(expr))
        imaginary = (Dense(dense.imag),) if self.xp.iscomplexobj(dense) else ()
        return Coupling(shape, (Dense(dense.real),), imaginary)
