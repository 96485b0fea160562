"""One expression as a line of text or of LaTeX."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import sympy as sp
from sympy.functions.elementary.trigonometric import TrigonometricFunction
from sympy.printing.conventions import split_super_sub
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.pretty.pretty_symbology import pretty_symbol
from sympy.printing.str import StrPrinter

from keldyshtwa.algebra.coefficients import OffDiagonal
from keldyshtwa.algebra.symbols import Field, Tagged

_LOW = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_HIGH = str.maketrans("0123456789+-xyz", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ˣʸᶻ")


class Spelled(Tagged):
    """A label for display; the tag is its LaTeX."""


def spelled(plain: str, tex: str) -> Spelled:
    return Spelled(plain, tex)


def labelled(plain: str, tex: str, *parts: sp.Expr) -> sp.Expr:
    """A label around other expressions, which take the places of the `#` signs."""
    return Labelled(spelled(plain, tex), *parts)


class Labelled(sp.Function):
    """See `labelled`."""

    @classmethod
    def _should_evalf(cls, arg: Any) -> int:
        return -1


def _filled(template: str, parts: list[str]) -> str:
    pieces = template.split("#")
    return "".join(a + b for a, b in zip(pieces, [*parts, ""], strict=True))


def _restriction(total: sp.Sum) -> tuple[sp.Expr, list[sp.Expr], list[tuple[sp.Expr, ...]]]:
    """The summand, the indices, and the pairs that a factor 1 − δ keeps apart."""
    kept, apart = [], []
    for factor in sp.Mul.make_args(total.function):
        if factor.is_Add and isinstance(1 - factor, sp.KroneckerDelta):
            apart.append(tuple(sorted((1 - factor).args, key=lambda i: i not in total.variables)))
        else:
            kept.append(factor)
    alone = [each for each in total.variables if not any(each in pair for pair in apart)]
    summand = sp.Mul(*kept)
    shown = (f for f in summand.atoms(OffDiagonal) if set(f.args[1:]) in map(set, apart))
    return summand.xreplace({factor: factor.args[0] for factor in shown}), alone, apart


def _place(factor: sp.Expr) -> int:
    """Numbers come first, then couplings, fields, functions of fields, and brackets."""
    base = factor.as_base_exp()[0] if factor.is_Pow else factor
    if factor.is_number:
        return int(factor is sp.I)
    if not factor.is_commutative:
        return 6
    if not base.has(Field):
        return 2
    if base.is_Add or isinstance(base, sp.Sum):
        return 5
    return 4 if isinstance(base, sp.exp | TrigonometricFunction) else 3


def _fraction(expr: sp.Mul) -> tuple[bool, list[sp.Expr], list[sp.Expr]]:
    """Whether a product is negative, and its numerator and denominator in reading order."""
    number, rest = expr.as_coeff_Mul()
    above, below = [], []
    top, bottom = (abs(number.p), number.q) if number.is_Rational else (abs(number), 1)
    for factor in sorted(rest.as_ordered_factors(), key=_place):
        base, power = factor.as_base_exp() if factor.is_Pow else (factor, sp.S.One)
        if base == 3 and power is sp.S.Half and bottom % 3 == 0:
            bottom //= 3
            below.append(factor)
        elif power.is_Rational and power < 0:
            below.append(base**-power)
        elif factor != 1:
            above.append(factor)
    above, below = (
        [sp.sympify(n)] * (n != 1) + part for n, part in ((top, above), (bottom, below))
    )
    return bool(number < 0), above, below


class _Text(StrPrinter):
    printmethod = "_no_own_method"

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        name, high, low = split_super_sub(symbol.name)
        below = "".join(p.translate(_LOW) if p.isdigit() else "_" + pretty_symbol(p) for p in low)
        above = "".join(p.translate(_HIGH) if len(p) == 1 else "^" + p for p in high)
        name = re.sub(r"(?<=.)dag$", "†", name.replace("lambda", "lamda"))
        return pretty_symbol(name) + above + below

    _print_Dummy = _print_Symbol

    def _print_Spelled(self, symbol: Spelled) -> str:
        return symbol.name

    def _print_Labelled(self, expr: Labelled) -> str:
        return _filled(expr.args[0].name, [self._print(part) for part in expr.args[1:]])

    def _print_Indexed(self, expr: sp.Indexed) -> str:
        return f"{self._print(expr.base.label)}[{','.join(map(self._print, expr.indices))}]"

    def _print_ImaginaryUnit(self, expr: sp.Expr) -> str:
        return "ⅈ"

    def _print_Pi(self, expr: sp.Expr) -> str:
        return "π"

    def _print_Float(self, expr: sp.Float) -> str:
        return f"{float(expr):.6g}"

    def _print_KroneckerDelta(self, expr: sp.Expr) -> str:
        return f"δ[{','.join(map(self._print, expr.args))}]"

    def _print_conjugate(self, expr: sp.Expr) -> str:
        return f"conj({self._print(expr.args[0])})"

    def _print_OffDiagonal(self, expr: sp.Expr) -> str:
        return "({})[{}≠{}]".format(*map(self._print, expr.args))

    def _print_Abs(self, expr: sp.Expr) -> str:
        return f"|{self._print(expr.args[0])}|"

    def _print_Dot(self, expr: sp.Expr) -> str:
        inner = self._print(expr.args[0])
        return inner[0] + "\u0307" + inner[1:] if expr.args[0].is_Atom else f"d/dt({inner})"

    def _print_Pow(self, expr: sp.Pow, rational: bool = False) -> str:
        base = self.parenthesize(expr.base, PRECEDENCE["Pow"])
        if expr.exp is sp.S.Half:
            return f"√{base}"
        if expr.exp.is_Integer and expr.exp > 0:
            power = str(expr.exp).translate(_HIGH)
            trigonometric = isinstance(expr.base, sp.sin | sp.cos | sp.csc | sp.cot)
            return base.replace("(", power + "(", 1) if trigonometric else base + power
        return super()._print_Pow(expr).replace("**", "^")

    def _print_Mul(self, expr: sp.Mul) -> str:
        negative, above, below = _fraction(expr)
        top, bottom = (
            " ".join(self.parenthesize(f, PRECEDENCE["Add"]) for f in part)
            for part in (above, below)
        )
        bottom = f"({bottom})" if len(below) > 1 else bottom
        return "-" * negative + (top or "1") + (f"/{bottom}" if below else "")

    def _print_Sum(self, expr: sp.Sum) -> str:
        summand, alone, apart = _restriction(expr)
        under = [*map(self._print, alone), *("≠".join(map(self._print, pair)) for pair in apart)]
        return f"Σ_{{{','.join(under)}}} {self.parenthesize(summand, PRECEDENCE['Add'])}"


class _Latex(LatexPrinter):
    def _print_Spelled(self, symbol: Spelled) -> str:
        return symbol.tag

    def _print_Labelled(self, expr: Labelled, exp: str | None = None) -> str:
        tex = _filled(expr.args[0].tag, [self._print(part) for part in expr.args[1:]])
        return f"{{{tex}}}^{{{exp}}}" if exp else tex

    def _print_Mul(self, expr: sp.Mul) -> str:
        def joined(factors: list[sp.Expr]) -> str:
            return r"\,".join(self.parenthesize(factor, PRECEDENCE["Add"]) for factor in factors)

        negative, above, below = _fraction(expr)
        front = [factor for factor in above if _place(factor) <= 2 or not below]
        head = rf"\frac{{{joined(front) or 1}}}{{{joined(below)}}}" if below else joined(front)
        tail = joined(above[len(front) :])
        return "- " * negative + head + (r"\," + tail if tail else "")

    def _print_Function(self, expr: sp.Expr, exp: str | None = None) -> str:
        if isinstance(expr, TrigonometricFunction) and expr.args[0].is_Atom:
            power = f"^{{{exp}}}" if exp else ""
            return rf"\{type(expr).__name__}{power} {self._print(expr.args[0])}"
        return super()._print_Function(expr, exp)

    def _print_Indexed(self, expr: sp.Indexed) -> str:
        base, where = self._print(expr.base.label), ",".join(map(self._print, expr.indices))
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
        stem, adjoint = re.subn(r"dag(?=_[^_]*$|$)", "", symbol.name)
        head, low, site = self._print_Symbol(sp.Symbol(stem)).partition("_")
        return head + r"^{\dagger}" * adjoint + low + site

    def _print_Sum(self, expr: sp.Sum) -> str:
        summand, alone, apart = _restriction(expr)
        under = [*map(self._print, alone), *(r" \ne ".join(map(self._print, p)) for p in apart)]
        body = self.parenthesize(summand, PRECEDENCE["Add"])
        return rf"\sum_{{{','.join(under)}}} {body}"


def _command(match: re.Match[str]) -> str:
    """LaTeX for a character outside ASCII, which pdflatex would refuse in a formula."""
    words = unicodedata.name(match[0], "").split()
    if words[:1] != ["GREEK"]:
        return unicodedata.normalize("NFKD", match[0]).encode("ascii", "ignore").decode() or "?"
    name = words[-1].lower()
    return sp.latex(sp.Symbol(name.capitalize() if "CAPITAL" in words else name)) + " "


def text(expr: sp.Expr) -> str:
    return re.sub(r"^-", "−", _Text().doprint(expr).replace(" - ", " − ").replace("(-", "(−"))


def latex(expr: sp.Expr) -> str:
    return re.sub(r"[^\x00-\x7f]", _command, _Latex({"imaginary_unit": "ri"}).doprint(expr))
