"""Instantaneous pulses, and pulses whose samples JAX traces, in the form that a run takes.

A kick δ(t − t₀) becomes a box of unit area from t₀ + ε to t₀ + 2ε, for an ε near 10⁻⁸ of the run.
The steps follow that as they follow any pulse. So an output at t₀ is taken before the kick, also
where the two times differ by rounding.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import cached
from keldyshtwa.algebra.monomials import Term
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.samples import Sampled, SampleData
from keldyshtwa.algebra.substitution import Substitution
from keldyshtwa.algebra.symbols import t
from keldyshtwa.operators.arguments import Params
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.operator import Operator

from .kicktimes import KickTimes
from .weights import may_jump, weight_at

# The window is at most this share of the gap between two output times, and has at least so many
# floats in it.
_OF_A_GAP, _FLOATS = 2.0**-12, 2.0**16


@cached
def _kicks_in(expr: sp.Basic) -> frozenset[sp.DiracDelta]:
    return frozenset(each for each in expr.atoms(sp.DiracDelta) if each.has(t))


@cached
def _traced_in(expr: sp.Basic) -> frozenset[Sampled]:
    return frozenset(each for each in expr.atoms(Sampled) if each.data.carried is not None)


def needs_rewriting(exprs: Iterable[sp.Basic]) -> bool:
    return any(_kicks_in(each) or _traced_in(each) for each in exprs)


def expressions_of(model: Model) -> list[sp.Expr]:
    rates = [each.rate for each in model.core.dissipators]
    return [*(atom for each in model.core.polynomials for atom in each.atoms), *rates]


def _width(times: np.ndarray) -> float:
    """Half way, by its logarithm, between the rounding of the time and the span of the run."""
    if len(times) < 2:
        return 1.0
    rounding = float(np.spacing(np.abs(times).max()))
    width = min(np.sqrt(rounding * np.ptp(times)) / 4, np.diff(times).min() * _OF_A_GAP)
    if width < _FLOATS * rounding:
        raise ValueError(
            f"times: two of them are {np.diff(times).min():.3g} apart, and beside "
            f"{np.abs(times).max():.3g} that leaves no room for a kick. Count the time from the "
            "start of the run, and space the times more widely; a kick at t has acted by any "
            "later time."
        )
    return 2.0 ** np.ceil(np.log2(width))


def _refusal(expr: sp.Basic, cause: str) -> ValueError:
    return ValueError(
        f"system: {expr} {cause}. A kick is a factor DiracDelta(t - t0) of a term of H or of a "
        "Channel's rate. A train is DiracDelta(sp.Mod(t - t0, T)), or an sp.Sum of "
        "DiracDelta(t - t0 - n*T) over n."
    )


def _line(argument: sp.Expr, variable: sp.Symbol, kick: sp.Basic) -> tuple[sp.Expr, sp.Expr]:
    """The zero and the slope of a linear function."""
    slope = argument.diff(variable) if argument.is_polynomial(variable) else variable
    if slope == 0 or slope.has(variable, t):
        raise _refusal(kick, f"has an argument that is not linear in {variable}")
    return -argument.xreplace({variable: sp.S.Zero}) / slope, slope


def _plain_kick(atom: sp.Expr) -> sp.DiracDelta | None:
    """Its one kick, if that is a factor and has a number as its time."""
    if len(kicks := _kicks_in(atom)) != 1:
        return None
    [kick] = kicks
    timed = len(kick.args) == 1 and kick.free_symbols == {t} and kick.args[0].is_polynomial(t)
    return kick if timed and kick in sp.Mul.make_args(atom) else None


def _ungated(expr: sp.Expr) -> sp.Expr:
    """Cases that hold kicks, as those times the gates of their cases."""
    if not isinstance(expr, sp.Piecewise) or any(_kicks_in(case) for _, case in expr.args):
        return expr
    parts = [sp.Piecewise(*((0 if _kicks_in(x) else x, case) for x, case in expr.args))]
    for k, (value, _) in enumerate(expr.args):
        gate = sp.Piecewise(*((int(j == k), case) for j, (_, case) in enumerate(expr.args)))
        parts += [value * gate] * bool(_kicks_in(value))
    return sp.Add(*parts)


@dataclass(frozen=True, eq=False)
class Rewriting(Substitution):
    """Afterwards `kicks` has their times, `width` is that of their windows, and `params` has the
    traced samples."""

    times: np.ndarray = field(kw_only=True)
    params: dict[str, Any] = field(default_factory=dict, kw_only=True)
    _widths: list[float] = field(default_factory=list, kw_only=True)

    @cached_property
    def kicks(self) -> KickTimes:
        return KickTimes(self.times)

    @property
    def width(self) -> float | None:
        return self._widths[0] if self._widths else None

    def _needed_width(self) -> float:
        self._widths[:] = [_width(self.times)]
        return self._widths[0]

    def _weight(self, weight: sp.Expr, time: sp.Expr) -> sp.Expr:
        return weight_at(weight, time, self.kicks.rounding)

    def _window(self, delay: sp.Expr, slope: sp.Expr, *gates: sp.Basic) -> sp.Expr:
        width = sp.Rational(self._needed_width())
        inside = sp.And(delay >= width, delay < 2 * width, *gates)
        return sp.Piecewise((1 / (width * sp.Abs(slope)), inside), (0, True))

    def _kick(self, kick: sp.DiracDelta, weight: sp.Expr = sp.S.One) -> sp.Expr:
        """Its `weight` is taken at its very time, where that may jump."""
        argument = kick.args[0]
        if len(kick.args) > 1 or _kicks_in(argument):
            raise _refusal(kick, "is a derivative or a function of a kick")
        # SymPy writes Mod(t, 1/2) as Mod(2t, 1)/2.
        factor, rest = argument.as_independent(t, as_Add=False)
        if isinstance(rest, sp.Mod) and not rest.args[1].has(t):
            first, slope = _line(rest.args[0], t, kick)
            period, slope = rest.args[1] / slope, slope * factor
            time = first + period * sp.floor((t - first) / period + 0.5)
            self.kicks.trains.add(time)
            self.kicks.periods.add(period)
        else:
            time, slope = _line(argument, t, kick)
            self.kicks.single.add(time)
        return self._put(self._weight(weight, time)) * self._window(t - time, slope)

    def _train(self, train: sp.Sum) -> sp.Expr:
        """At any time only the nearest kick counts."""
        body, [(counter, low, high), *more] = sp.expand_mul(train.function), train.limits
        if len(kicks := _kicks_in(body)) > 1 and body.is_Add:
            return sp.Add(*(self._put(sp.Sum(term, *train.limits)) for term in body.args))
        kick, *others = kicks
        weight = body.coeff(kick)
        if more or others or len(kick.args) > 1 or sp.expand(body - weight * kick) != 0:
            raise _refusal(train, "is no single sum of kicks")
        if any(each.has(counter) for each in weight.atoms(sp.Indexed)):
            raise _refusal(train, "takes its areas from an array, and so needs numbers as limits")
        time, slope = _line(kick.args[0], t, kick)
        place, period = _line(time - t, counter, kick)
        nearest = sp.floor(place + sp.S.Half)
        gates = [nearest >= low] * (low != -sp.oo) + [nearest <= high] * (high != sp.oo)
        weight = weight.xreplace({(-1) ** counter: 1 - 2 * sp.Mod(counter, 2)})
        weight = self._put(self._weight(weight, time))
        weight, time = (each.xreplace({counter: nearest}) for each in (weight, time))
        self.kicks.trains.add(sp.Piecewise((time, sp.And(*gates)), (-1e300, True)))
        self.kicks.periods.add(period)
        return weight * self._window(t - time, slope, *gates)

    def _parameter(self, pulse: Sampled) -> sp.Expr:
        """Its name is the same in every call, which saves compiling."""
        name = f"the samples of pulse {len(self.params)}"
        self.params[name] = pulse.data.carried
        last = sp.IndexedBase(sp.Symbol(name, real=True), real=True)[pulse.data.count - 1]
        data = replace(pulse.data, carried=None)
        return data.function(pulse.args[0].name, self._put(pulse.args[1]), last)

    def _changed(self, expr: sp.Basic) -> Any:
        if isinstance(expr, Sampled) and expr.data.carried is not None:
            return self._parameter(expr)
        if not _kicks_in(expr):
            return super()._changed(expr)
        if isinstance(expr, sp.DiracDelta | sp.Sum):
            return self._train(expr) if isinstance(expr, sp.Sum) else self._kick(expr)
        if expr.is_Pow and expr.exp != sp.S.Half or expr.is_Mul and _degree(expr) > 1:
            raise _refusal(expr, "is a power or a product of kicks, which has no meaning")
        if isinstance(expr, sp.Function) and not isinstance(expr, _LINEAR):
            raise _refusal(expr, "is a function of a kick, which has no meaning")
        if (ungated := _ungated(expr)) is not expr:
            return self._put(ungated)
        return self._weighted(expr) if expr.is_Mul else super()._changed(expr)

    def _weighted(self, product: sp.Expr) -> sp.Expr:
        factor, *others = sorted(product.args, key=lambda each: not _kicks_in(each))
        weight, factor = sp.Mul(*others), _ungated(factor)
        if not weight.has(t) or _kicks_in(weight):
            return super()._changed(product)
        if isinstance(factor, sp.Sum):
            return self._train(sp.Sum(weight * factor.function, *factor.limits))
        if isinstance(factor, sp.DiracDelta):
            return self._kick(factor, weight)
        if factor.is_Add or factor.is_Mul:
            return sp.Add(*(self._put(weight * each) for each in sp.Add.make_args(factor)))
        return super()._changed(product)

    def _as_data(self, areas: Mapping[float, float]) -> sp.Expr:
        width, starts = self._needed_width(), np.array(list(areas))
        knots = np.union1d(starts + width, starts + 2 * width)
        first, last = (np.searchsorted(knots, starts + k * width) for k in (1, 2))
        heights = np.zeros(len(knots))
        for a, b, area in zip(first, last, areas.values(), strict=True):
            heights[a:b] += area / (knots[b] - knots[a]) if b > a else 0
        return SampleData(knots, heights, 0.0, "step").function("kicks", t)

    def _latest(self, starts: list[float]) -> sp.Expr:
        """Within the window of each of these kicks, its time."""
        knots = np.append(starts, starts[-1] + 4 * self._needed_width())
        return SampleData(knots, knots, starts[0], "step").function("kick_times", t)

    def gathered(self, polynomial: Polynomial) -> Polynomial:
        """Each term's kicks at known times as one function, so that many cost no more than one."""
        trains: dict[Term, dict[float, float]] = {}
        terms = []
        for number, term in polynomial:
            if (kick := _plain_kick(term.atom)) is not None:
                time, slope = _line(kick.args[0], t, kick)
                self.kicks.single.add(time)
                areas = trains.setdefault(term._replace(atom=term.atom / kick), {})
                areas[float(time)] = areas.get(float(time), 0) + float(number / abs(slope))
            else:
                terms.append((number, term))
        whole = [Polynomial(terms, ready=True)]
        for term, areas in trains.items():
            unit = max(areas.values(), key=abs) or 1.0
            train = self._as_data({time: area / unit for time, area in areas.items()})
            weight = self._weight(term.atom, self._latest(sorted(areas)))
            whole.append(
                Polynomial([(1, term._replace(atom=sp.S.One))]) * (sp.Float(unit) * weight * train)
            )
        return Polynomial.sum(whole)

    def model(self, model: Model) -> Model:
        for channel in model.core.dissipators:
            for atom in channel.jump.atoms:
                if _degree(atom) * 2 + _degree(channel.rate) > 1:
                    raise _refusal(atom, "stands in a jump, where it would be squared")
                if _degree(channel.rate) and may_jump(atom):
                    raise _refusal(atom, "may switch just at a kick, and so belongs in the rate")
        for atom in model.H.core.polynomial.atoms:
            if _degree(atom) % 1:
                raise _refusal(atom, "is a root of a kick")
        gathered = Operator(self.gathered(model.H.core.polynomial))
        return Model(H=gathered, jumps=model.jumps).subs(self)  # type: ignore[arg-type]

    def with_params(self, params: Params | None) -> Params | None:
        return {**(params or {}), **self.params} if self.params else params

    def check(self, points: Iterable[Params | None], continued: bool = False) -> None:
        """The times of the kicks. A run that is `continued` may leave one to the next."""
        for params in points if self.width and len(self.times) > 1 else ():
            self.kicks.check(params, self._needed_width(), continued)


_LINEAR = sp.Piecewise, sp.conjugate, sp.re, sp.im


def _degree(expr: sp.Basic) -> float:
    """In the kicks."""
    if not _kicks_in(expr) or isinstance(expr, sp.DiracDelta):
        return float(bool(_kicks_in(expr)))
    if expr.is_Pow and expr.exp.is_number:
        return float(expr.exp) * _degree(expr.base)
    return (sum if expr.is_Mul else max)(map(_degree, expr.args))  # type: ignore[operator]
