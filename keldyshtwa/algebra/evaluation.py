"""The numerical value of a SymPy coefficient, with NumPy or with jax.numpy."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from .calculus import PENDING
from .coefficients import OffDiagonal, cached, is_root
from .envelopes import gate_of, log_size
from .functions import Array, elementary, is_special, no_value, special
from .samples import Sampled
from .symbols import Index, t


class Computed(sp.Function):
    """A function that a later stage defines, by its value on arrays."""

    @staticmethod
    def on_arrays(xp: ModuleType, *arguments: Array) -> Array:
        raise NotImplementedError


class AbbreviationBase(Computed):
    """A formula that is kept in one piece, so that its powers cancel. Public values have it written
    out. Printers find a class of functions by the ending "Base", and show its `label`: as text and
    in LaTeX, with a # for each argument."""

    label: tuple[str, str]

    @staticmethod
    def meaning(*arguments: sp.Expr) -> sp.Expr:
        raise NotImplementedError

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        return cls.meaning(*arguments) if all(x.is_number for x in arguments) else None

    def doit(self, **hints: Any) -> sp.Expr:
        return self.meaning(*self.args)


def unabbreviated(expr: sp.Expr) -> sp.Expr:
    found = {each: each.doit() for each in expr.atoms(AbbreviationBase)}
    return expr.xreplace(found) if found else expr


@cached
def _constant(expr: sp.Expr) -> float | complex:
    value = complex(expr)
    return value if value.imag else value.real


class _Scaled(NamedTuple):
    """value · exp(scale), which holds what floats cannot. A scale of None is zero."""

    value: Array
    scale: Array | None = None


@cached
def _scaled_constant(expr: sp.Expr) -> _Scaled:
    size = abs(expr.evalf())
    if not size.is_Float or abs(scale := log_size(size)) < 80:
        return _Scaled(_constant(expr))
    return _Scaled(_constant(expr * sp.exp(-round(scale))), float(round(scale)))


def _whole_power(value: Array, power: int) -> Array:
    """NumPy calls `pow` for each entry of a cube, which takes fifty times as long as products."""
    if not 2 < power <= 8:
        return value**power
    even = value * value if power < 4 else _whole_power(value * value, power // 2)
    return even * value if power % 2 else even


@cached
def _may_overflow(expr: sp.Basic) -> bool:
    """Whether parts of it may leave the range of floats while it does not itself."""
    if isinstance(expr, sp.exp | sp.cosh | sp.sinh | sp.sech | sp.csch):
        return not expr.args[0].as_coefficient(sp.I)
    if expr.is_Pow and expr.base.is_number and expr.base.is_positive and not expr.is_number:
        return True
    return bool(expr.is_Add or expr.is_Mul or expr.is_Pow) and any(map(_may_overflow, expr.args))


_FOLDS = {sp.Add: operator.add, sp.Mul: operator.mul, sp.And: operator.and_, sp.Or: operator.or_}


class _Evaluation:
    """Values in one branch of an expression. Outside the branch they are meaningless."""

    def __init__(self, leaf: Callable[[sp.Expr], Array], xp: ModuleType) -> None:
        self.leaf, self.xp = leaf, xp
        self.known: dict[sp.Basic, Array] = {}

    def within(self, inside: Array) -> _Evaluation:
        """For a branch that counts only where `inside` holds.

        A NaN in a branch that is not taken would still reach the gradient, as 0 · NaN. Cutting
        the leaves off there stops it.
        """

        def leaf(node: sp.Expr) -> Array:
            value = self.leaf(node)
            return value if isinstance(node, Index) else self.xp.where(inside, value, 1)

        return self if self.xp is np else _Evaluation(leaf, self.xp)

    def __call__(self, node: sp.Basic) -> Array:
        if node not in self.known:
            self.known[node] = self._value(node)
        return self.known[node]

    def _value(self, node: sp.Basic) -> Array:
        xp = self.xp
        if isinstance(node, sp.Symbol | sp.Indexed):
            return self.leaf(node)
        if isinstance(node, AppliedUndef):
            raise ValueError(
                f"{node} is an undefined function, so it has no value. Write it out in kt.t, "
                "or give its data with kt.sampled(times, values)."
            )
        if node is sp.true or node is sp.false:
            return bool(node)
        if getattr(node, "is_number", False):
            return _constant(node)
        if isinstance(node, (*PENDING, sp.DiracDelta, sp.Tuple)):
            raise no_value(node)
        if isinstance(node, Sampled):
            if node.data.carried is not None:
                raise ValueError(
                    f"{node} has samples that JAX traces, which only a model in kt.simulate takes. "
                    "Elsewhere give an sp.IndexedBase as the values, and the array in params."
                )
            given = None if node.array is None else node.checked(self.leaf(node.array))
            return node.data.at(self(node.args[1]), xp, given)
        if isinstance(node, sp.Piecewise):
            return self._cases(node)
        if isinstance(node, OffDiagonal):
            apart = self(node.args[1]) != self(node.args[2])
            return xp.where(apart, self.within(apart)(node.args[0]), 0.0)
        if node.is_Mul or node.is_Pow or _may_overflow(node):
            return self._plain(self._scaled(node))
        if isinstance(node, sp.log) and _may_overflow(node.args[0]):
            value, scale = self._scaled(node.args[0])
            return xp.log(value) + (0 if scale is None else scale)
        return self._function(node)

    def _function(self, node: sp.Basic) -> Array:
        if any(isinstance(argument, sp.Tuple) for argument in node.args):
            raise no_value(node)
        values = [self(argument) for argument in node.args]
        if node.func in _FOLDS:
            return reduce(_FOLDS[node.func], values)
        if isinstance(node, Computed):
            return node.on_arrays(self.xp, *values)
        if isinstance(node, sp.KroneckerDelta):
            return (values[0] == values[1]) * 1.0
        if isinstance(node, sp.im):
            # What has no real value, as log(−1), is a real NaN, whose imaginary part would be 0.
            return self.xp.where(self.xp.isnan(values[0]), np.nan, self.xp.imag(values[0]))
        if isinstance(node, sp.Heaviside):
            return self.xp.heaviside(values[0], values[1])
        try:
            if is_special(node):
                return special(node, values, self.xp, evaluate)
            return elementary(node.func, len(values), self.xp)(*values)
        except (NameError, NotImplementedError, RecursionError, TypeError) as error:
            raise no_value(node) from error

    def _cases(self, node: sp.Piecewise) -> Array:
        xp, result, open_ = self.xp, np.nan, True
        for value, where in node.args:
            here = xp.logical_and(open_, self(where))
            result = xp.where(here, self.within(here)(value), result)
            open_ = xp.logical_and(open_, xp.logical_not(here))
        return result

    def _plain(self, number: _Scaled) -> Array:
        value, scale = number
        if scale is None:
            return value
        # Zero times a size beyond the floats is zero.
        xp, scale = self.xp, self.xp.asarray(scale)
        most = math.log(xp.finfo(scale.dtype).max) / 2
        return value * xp.exp(xp.where((value == 0) & (scale > most), most, scale))

    def _scaled(self, node: sp.Expr) -> _Scaled:
        xp = self.xp
        if node.is_number:
            return _scaled_constant(node)
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow:
            return self._power(node)
        if not _may_overflow(node):
            return _Scaled(self(node))
        if node.is_Add:
            return self._sum([self._scaled(term) for term in node.args])
        argument = xp.asarray(self(node.args[0])) * 1.0
        if isinstance(node, sp.exp):
            return self._exponential(argument)
        sign = xp.where(argument.real < 0, -1, 1)
        phase, scale = self._exponential(sign * argument).value, sign * argument.real
        rest = xp.expm1(-2 * sign * argument) / 2
        value = phase * (1 + rest if isinstance(node, sp.cosh | sp.sech) else -sign * rest)
        direct = isinstance(node, sp.cosh | sp.sinh)
        return _Scaled(value, scale) if direct else _Scaled(1 / value, -scale)

    def _exponential(self, exponent: Array) -> _Scaled:
        turning = self.xp.iscomplexobj(exponent)
        return _Scaled(self.xp.exp(1j * exponent.imag) if turning else 1.0, exponent.real)

    def _sum(self, terms: list[_Scaled]) -> _Scaled:
        xp = self.xp
        scales = [0.0 if scale is None else scale for _, scale in terms]
        # The largest term sets the scale. One that is zero has no say in that.
        present = (xp.where(v == 0, -np.inf, s) for (v, _), s in zip(terms, scales, strict=True))
        top = reduce(xp.maximum, present)
        top = xp.where(top == -np.inf, 0.0, top)
        parts = (_Scaled(v, s - top) for (v, _), s in zip(terms, scales, strict=True))
        return _Scaled(reduce(operator.add, map(self._plain, parts)), top)

    def _product(self, node: sp.Mul) -> _Scaled:
        gates = [self(gate) != 0 for gate in map(gate_of, node.args) if gate is not None]
        inside = reduce(operator.and_, gates, True)
        factors = [*map((self.within(inside) if gates else self)._scaled, node.args)]
        value = reduce(operator.mul, (factor.value for factor in factors))
        scales = [factor.scale for factor in factors if factor.scale is not None]
        scale = reduce(operator.add, scales) if scales else None
        if not gates:
            return _Scaled(value, scale)
        where = self.xp.where
        return _Scaled(where(inside, value, 0.0), where(inside, scale, 0.0) if scales else None)

    def _power(self, node: sp.Pow) -> _Scaled:
        xp = self.xp
        if node.base.is_number and node.base.is_positive:
            return self._exponential(xp.asarray(self(node.exp)) * log_size(node.base.n()))
        value, scale = self._scaled(node.base)
        value = xp.asarray(value) * 1.0
        power = int(node.exp) if node.exp.is_Integer else self(node.exp)
        if scale is not None and xp.iscomplexobj(power):
            value, scale = self._plain(_Scaled(value, scale)), None
        scale = None if scale is None else scale * power
        if node.exp.is_Integer:
            return _Scaled(_whole_power(value, power) if xp is np else value**power, scale)
        if is_root(node) and xp.iscomplexobj(value):
            # The derivation took it to be real.
            value = xp.where(abs(value.imag) <= 1e-6 * value.real, value.real, np.nan)
        off = self._switched_off(node.base) if node.exp.is_positive else False
        value = value if off is False else xp.where(off, 1, value)
        root = xp.sqrt(value) if node.exp is sp.S.Half else value**power
        return _Scaled(root if off is False else xp.where(off, 0, root), scale)

    def _switched_off(self, radicand: sp.Expr) -> Array:
        """Where a factor that depends on time is zero, so that the root has no slope either."""
        xp, off = self.xp, False
        for factor in sp.Mul.make_args(radicand):
            if not factor.has(t) and (factor := gate_of(factor)) is None:
                continue
            value = xp.asarray(self._scaled(factor).value) * 1.0
            off = off | (value == 0)
            if factor.is_Add and not _may_overflow(factor) and not xp.iscomplexobj(value):
                # A window such as tanh(t − 1) − tanh(t − 2) may be rounded to just below zero.
                size = sum(abs(self(term)) for term in factor.args)
                off = off | (abs(value) <= 4 * xp.finfo(value.dtype).eps * size) & (value < 0)
        return off


def evaluate(expr: sp.Basic, leaf: Callable[[sp.Expr], Array], xp: ModuleType) -> Array:
    """`leaf` gives the value of each symbol and array element; arrays broadcast.

    Exponentials are multiplied and added by their exponents, so a pulse has its value however
    far away it is. What a Piecewise or a step function switches off is zero, with zero slope,
    even if it has no value there.
    """
    with np.errstate(all="ignore"):
        return _Evaluation(leaf, xp)(expr)
