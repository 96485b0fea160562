"""One expression as a line of Unicode text."""

from __future__ import annotations

import re
from collections.abc import Sequence

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.conventions import split_super_sub
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.pretty.pretty_symbology import pretty_symbol
from sympy.printing.str import StrPrinter

from .arrangement import (
    Names,
    as_sum,
    filled,
    fraction,
    is_letter,
    name_of,
    ordered,
    site_label,
    under_sum,
)
from .marks import Bracket, Labelled, Spelled

_LOW = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_HIGH = str.maketrans("0123456789+-xyz", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ˣʸᶻ")


class _Text(StrPrinter):
    printmethod = "_no_own_method"

    def __init__(self, names: Names) -> None:
        super().__init__()
        self.names = names

    def _as_ordered_terms(self, expr: sp.Expr, order: str | None = None) -> Sequence[sp.Expr]:
        return ordered(expr)

    def _sites(self, sites: Sequence[sp.Expr]) -> str:
        return ",".join(site_label(self, each) for each in sites)

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        def lowered(part: str) -> str:
            if part.isdigit():
                return part.translate(_LOW)
            return f"_{{{part}}}" if re.search(r".[+-]", part) else "_" + pretty_symbol(part)

        name, high, low = split_super_sub(name_of(symbol, self.names))
        below = "".join(map(lowered, low))
        above = "".join(p.translate(_HIGH) if len(p) == 1 and p != "±" else "^" + p for p in high)
        name = re.sub(r"(?<=.)dag$", "†", name.replace("lambda", "lamda"))
        return pretty_symbol(name) + above + below

    _print_Dummy = _print_Symbol

    def _print_Spelled(self, symbol: Spelled) -> str:
        return symbol.name

    def _print_Labelled(self, expr: Labelled) -> str:
        return filled(expr.args[0].name, [site_label(self, part) for part in expr.args[1:]])

    def _print_AbbreviationBase(self, expr: sp.Expr) -> str:
        return filled(expr.label[0], [self._print(part) for part in expr.args]).replace("_2", "₂")

    def _print_Indexed(self, expr: sp.Indexed) -> str:
        return f"{self._print(expr.base.label)}[{self._sites(expr.indices)}]"

    def _print_Mod(self, expr: sp.Mod) -> str:
        first, second = (self.parenthesize(each, PRECEDENCE["Mul"]) for each in expr.args)
        return f"({first} mod {second})"

    def _print_Bracket(self, expr: Bracket, end: str = "") -> str:
        return f"({as_sum([self._print(term) for term in expr.args])}{end})"

    def _print_PlusConjugate(self, expr: Bracket) -> str:
        return self._print_Bracket(expr, " + c.c.")

    def _print_MinusConjugate(self, expr: Bracket) -> str:
        return self._print_Bracket(expr, " - c.c.")

    def _print_RealPart(self, expr: sp.Expr) -> str:
        return f"Re({self._print(expr.args[0])})"

    def _print_ImaginaryPart(self, expr: sp.Expr) -> str:
        return f"Im({self._print(expr.args[0])})"

    _print_re, _print_im = _print_RealPart, _print_ImaginaryPart

    def _print_Function(self, expr: sp.Expr) -> str:
        if not isinstance(expr, AppliedUndef):
            return super()._print_Function(expr)
        arguments = ", ".join(site_label(self, each) for each in expr.args)
        return f"{self._print(sp.Symbol(expr.name))}({arguments})"

    def _print_Derivative(self, expr: sp.Derivative) -> str:
        by = (
            "∂" + str(n).translate(_HIGH) * (n != 1) + "_" + self._print(x)
            for x, n in expr.variable_count
        )
        return f"{' '.join(by)} {self.parenthesize(expr.expr, PRECEDENCE['Mul'])}"

    def _print_DiracDelta(self, expr: sp.DiracDelta) -> str:
        order = f"⁽{str(expr.args[1]).translate(_HIGH)}⁾" if len(expr.args) > 1 else ""
        return f"δ{order}({self._print(expr.args[0])})"

    def _print_ImaginaryUnit(self, expr: sp.Expr) -> str:
        return "ⅈ"

    def _print_Pi(self, expr: sp.Expr) -> str:
        return "π"

    def _print_Float(self, expr: sp.Float) -> str:
        return f"{float(expr):.6g}"

    def _print_KroneckerDelta(self, expr: sp.Expr) -> str:
        return f"δ[{self._sites(expr.args)}]"

    def _print_conjugate(self, expr: sp.Expr) -> str:
        inner = self._print(expr.args[0])
        if not is_letter(expr.args[0]):
            return f"({inner})*"
        return re.sub(r"(?=[\[(]|$)", "*", inner, count=1)

    def _print_OffDiagonal(self, expr: sp.Expr) -> str:
        return "({})[{}≠{}]".format(*map(self._print, expr.args))

    def _print_Abs(self, expr: sp.Expr) -> str:
        inner = self._print(expr.args[0])
        return f"|{inner[1:-1] if isinstance(expr.args[0], Bracket) else inner}|"

    def _print_Dot(self, expr: sp.Expr) -> str:
        inner = self._print(expr.args[0])
        if not is_letter(expr.args[0]):
            return f"d/dt({inner})"
        if inner[1:2] == "\u0307":
            return inner[0] + "\u0308" + inner[2:]
        return inner[0] + "\u0307" + inner[1:]

    def _print_Pow(self, expr: sp.Pow, rational: bool = False) -> str:
        base = self.parenthesize(expr.base, PRECEDENCE["Pow"])
        base = f"({base})" if isinstance(expr.base, sp.Derivative) else base
        if expr.exp is sp.S.Half:
            return f"√{base}"
        if expr.exp.is_Integer and expr.exp > 0:
            power = str(expr.exp).translate(_HIGH)
            trigonometric = isinstance(expr.base, sp.sin | sp.cos | sp.csc | sp.cot)
            return base.replace("(", power + "(", 1) if trigonometric else base + power
        return super()._print_Pow(expr).replace("**", "^")

    def _factor(self, factor: sp.Expr, last: bool) -> str:
        if isinstance(factor, sp.Derivative | sp.Sum) and not last:
            return f"({self._print(factor)})"
        return self.parenthesize(factor, PRECEDENCE["Add"])

    def _print_Mul(self, expr: sp.Mul) -> str:
        negative, above, below = fraction(expr)
        top, bottom = (
            " ".join(self._factor(f, f is part[-1]) for f in part) for part in (above, below)
        )
        bottom = f"({bottom})" if len(below) > 1 else bottom
        return "-" * negative + (top or "1") + (f"/{bottom}" if below else "")

    def _print_Integral(self, expr: sp.Integral) -> str:
        ranges = ([*map(self._print, each)] for each in expr.limits)
        signs = (f"∫_{{{x[1]}}}^{{{x[2]}}} d{x[0]}" if x[2:] else f"∫ d{x[0]}" for x in ranges)
        return f"[{' '.join(signs)} {self.parenthesize(expr.function, PRECEDENCE['Add'])}]"

    def _print_Sum(self, expr: sp.Sum) -> str:
        summand, under = under_sum(self, expr, "≠")
        return f"Σ_{{{under}}} {self.parenthesize(summand, PRECEDENCE['Add'])}"


def text(expr: sp.Expr, names: Names | None = None) -> str:
    """`names` are those of `page_names`."""
    shown = site_label(_Text(names or {}), expr)
    return re.sub(r"^-|(?<=\()-|(?<= )-(?= )|(?<=\w)-(?=\d+[\],}])", "−", shown)
