"""One expression in LaTeX."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.functions.elementary.trigonometric import TrigonometricFunction
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE

from keldyshtwa.algebra.symbols import Field

from .arrangement import (
    SUMS,
    Names,
    as_sum,
    filled,
    fraction,
    is_letter,
    name_of,
    ordered,
    position,
    site_label,
    under_sum,
)
from .marks import Bracket, Labelled, Spelled
from .terminal import text

_SIGNS = {
    **{"−": "-", "±": r"\pm ", "√": r"\surd ", "ⅈ": r"\mathrm{i}", "†": r"\dagger "},
    **{"ℓ": r"\ell ", "≠": r"\ne ", "⟨": r"\langle ", "⟩": r"\rangle ", "·": r"\cdot "},
    **{"∫": r"\int ", "∂": r"\partial ", "∇": r"\nabla ", "½": r"\tfrac12 ", "′": "'"},
    "²": "^2",
}
# In characters: a longer sum stays out of fractions and roots, where a line cannot break.
_UNBROKEN = 60


def _accented(accent: str, tex: str) -> str:
    """With an accent on the letter, and not on its indices or arguments."""
    depth = 0
    for k, character in enumerate(tex):
        if not depth and k and (character in "_^" or tex.startswith(r"{\left(", k)):
            return rf"\{accent}{{{tex[:k]}}}{tex[k:]}"
        depth += (character == "{") - (character == "}")
    return rf"\{accent}{{{tex}}}"


def _raised(tex: str, exp: str | None) -> str:
    if not exp:
        return tex
    return (rf"\left({tex}\right)" if "^" in tex else tex) + f"^{{{exp}}}"


def _is_long(expr: sp.Expr) -> bool:
    return isinstance(expr, SUMS) and len(text(expr)) > _UNBROKEN


class _Latex(LatexPrinter):
    def __init__(self, names: Names) -> None:
        super().__init__({"imaginary_unit": "ri"})
        self.names = names

    def _as_ordered_terms(self, expr: sp.Expr, order: str | None = None) -> Sequence[sp.Expr]:
        return ordered(expr)

    def _print(self, expr: Any, **options: Any) -> str:
        if type(expr).__name__ == "Dot" and is_letter(expr):
            inner = self._print(expr.args[0])
            twice = inner.startswith(r"\dot{")
            tex = r"\ddot" + inner.removeprefix(r"\dot") if twice else _accented("dot", inner)
            return _raised(tex, options.get("exp"))
        return super()._print(expr, **options)

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        tex = super()._print_Symbol(sp.Symbol(name_of(symbol, self.names)), style)
        return tex.replace("_{min}", r"_{\mathrm{min}}")

    def _print_Spelled(self, symbol: Spelled) -> str:
        return symbol.tag

    def _print_Labelled(self, expr: Labelled, exp: str | None = None) -> str:
        return _raised(filled(expr.args[0].tag, [site_label(self, x) for x in expr.args[1:]]), exp)

    def _print_AbbreviationBase(self, expr: sp.Expr, exp: str | None = None) -> str:
        return _raised(filled(expr.label[1], [self._print(part) for part in expr.args]), exp)

    def _print_Bracket(self, expr: Bracket, exp: str | None = None, end: str = "") -> str:
        tex = rf"\left({as_sum([self._print(term) for term in expr.args])}{end}\right)"
        return tex + (f"^{{{exp}}}" if exp else "")

    def _print_PlusConjugate(self, expr: Bracket, exp: str | None = None) -> str:
        return self._print_Bracket(expr, exp, r" + \text{c.c.}")

    def _print_MinusConjugate(self, expr: Bracket, exp: str | None = None) -> str:
        return self._print_Bracket(expr, exp, r" - \text{c.c.}")

    def _print_RealPart(self, expr: sp.Expr, exp: str | None = None) -> str:
        return _raised(rf"\operatorname{{Re}}\left({self._print(expr.args[0])}\right)", exp)

    def _print_ImaginaryPart(self, expr: sp.Expr, exp: str | None = None) -> str:
        return _raised(rf"\operatorname{{Im}}\left({self._print(expr.args[0])}\right)", exp)

    def _print_conjugate(self, expr: sp.Expr, exp: str | None = None) -> str:
        inner = self._print(expr.args[0])
        letter = is_letter(expr.args[0])
        return _raised(_accented("bar", inner) if letter else rf"\overline{{{inner}}}", exp)

    def _print_Abs(self, expr: sp.Expr, exp: str | None = None) -> str:
        if not is_letter(inner := expr.args[0]):
            plain = sp.Add(*inner.args) if isinstance(inner, Bracket) else inner
            return super()._print_Abs(sp.Abs(plain, evaluate=False), exp)
        return f"|{self._print(expr.args[0])}|" + (f"^{{{exp}}}" if exp else "")

    def _print_Mod(self, expr: sp.Mod, exp: str | None = None) -> str:
        return _raised(rf"\left({super()._print_Mod(expr)}\right)", exp)

    def _print_KroneckerDelta(self, expr: sp.Expr, exp: str | None = None) -> str:
        return _raised(rf"\delta_{{{','.join(site_label(self, each) for each in expr.args)}}}", exp)

    def _print_Pow(self, expr: sp.Pow) -> str:
        if expr.exp is sp.S.Half and _is_long(expr.base):
            return self.parenthesize(expr.base, PRECEDENCE["Add"]) + "^{1/2}"
        return super()._print_Pow(expr)

    def _factor(self, factor: sp.Expr, last: bool) -> str:
        if isinstance(factor, sp.Derivative | sp.Sum) and not last:
            return rf"\left({self._print(factor)}\right)"
        return self.parenthesize(factor, PRECEDENCE["Add"])

    def _print_Mul(self, expr: sp.Mul) -> str:
        def joined(factors: list[sp.Expr]) -> str:
            return r"\,".join(self._factor(factor, factor is factors[-1]) for factor in factors)

        def part(factors: list[sp.Expr]) -> str:
            alone = len(factors) == 1 and type(factors[0]) in (sp.Add, Bracket)
            return as_sum([*map(self._print, ordered(factors[0]))]) if alone else joined(factors)

        negative, above, below = fraction(expr)
        if not below:
            return "- " * negative + joined(above)
        front = [factor for factor in above if position(factor) < 3 and not _is_long(factor)]
        tail = joined([factor for factor in above if factor not in front])
        head = rf"\frac{{{part(front) or 1}}}{{{part(below)}}}"
        return "- " * negative + head + (r"\," + tail if tail else "")

    def _print_Function(self, expr: sp.Expr, exp: str | None = None) -> str:
        if isinstance(expr, TrigonometricFunction):
            angle, power = expr.args[0], f"^{{{exp}}}" if exp else ""
            if angle.is_Atom:
                return rf"\{type(expr).__name__}{power} {self._print(angle)}"
            if angle.has(Field) and not angle.atoms(sp.Pow, sp.Function) - angle.atoms(sp.Mod):
                return rf"\{type(expr).__name__}{power}{{({self._print(angle)})}}"
        return super()._print_Function(expr, exp)

    def _print_Indexed(self, expr: sp.Indexed) -> str:
        base, where = (
            self._print(expr.base.label),
            ",".join(site_label(self, i) for i in expr.indices),
        )
        head, joined = re.subn(r"_\{([^{}]*)\}$", lambda low: f"_{{{low[1]},{where}}}", base)
        return (
            head if joined else f"{{{base}}}_{{{where}}}" if "_" in base else f"{base}_{{{where}}}"
        )

    def _print_Float(self, expr: sp.Float) -> str:
        return super()._print_Float(sp.Float(expr, 6))

    def _print_OffDiagonal(self, expr: sp.Expr, exp: str | None = None) -> str:
        tex = r"\left({}\right)_{{{} \ne {}}}".format(*map(self._print, expr.args))
        return tex + (f"^{{{exp}}}" if exp else "")

    def _print_Field(self, symbol: Field) -> str:
        if symbol.tag[2] != "operator":
            return self._print_Symbol(symbol)
        stem, adjoint = re.subn(r"dag(?=_[^_]*$|$)", "", name_of(symbol, self.names))
        head, low, site = self._print_Symbol(sp.Symbol(stem)).partition("_")
        return head + r"^{\dagger}" * adjoint + low + site

    def _print_Sum(self, expr: sp.Sum) -> str:
        summand, under = under_sum(self, expr, r" \ne ")
        return rf"\sum_{{{under}}} {self.parenthesize(summand, PRECEDENCE['Add'])}"


def _command(match: re.Match[str]) -> str:
    """LaTeX for a character outside ASCII, which pdflatex would refuse in a formula."""
    words = unicodedata.name(match[0], "").split()
    if words[:1] != ["GREEK"]:
        plain = unicodedata.normalize("NFKD", match[0]).encode("ascii", "ignore").decode()
        return _SIGNS.get(match[0], plain or "?")
    name = words[-1].lower()
    return sp.latex(sp.Symbol(name.capitalize() if "CAPITAL" in words else name)) + " "


def latex(expr: sp.Expr, names: Names | None = None) -> str:
    return re.sub(r"[^\x00-\x7f]", _command, site_label(_Latex(names or {}), expr))
