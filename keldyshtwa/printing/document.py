"""Headings, prose and equations, laid out as text, Markdown or LaTeX."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from keldyshtwa.algebra.symbols import Field

from .encoding import Legible
from .formulas import latex, text

MAX_PRINTED_TERMS = 200
_TEXT_WIDTH, _LATEX_WIDTH = 100, 96
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,amssymb}
\allowdisplaybreaks
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.6ex}
\begin{document}
"""


@dataclass(frozen=True)
class Heading:
    title: str


@dataclass(frozen=True)
class Group:
    """Terms in brackets, between two factors such as ∫dt or dW."""

    terms: Sequence[sp.Expr]
    before: sp.Expr | None = None
    after: sp.Expr | None = None


class Equation:
    """left = a sum of groups. Lines break between terms."""

    def __init__(self, left: sp.Expr, *groups: Group | Sequence[sp.Expr]) -> None:
        self.left = left
        self.groups = [g if isinstance(g, Group) else Group(g) for g in groups]

    def expressions(self) -> list[sp.Expr]:
        found = [self.left]
        for group in self.groups:
            found += [*group.terms, *filter(None, (group.before, group.after))]
        return found

    def pieces(
        self, show: Callable[[sp.Expr], str], minus: str, brackets: Sequence[str], space: str
    ) -> list[tuple[str, int]]:
        """The right side in pieces, between which a line may break, with their widths."""

        def signed(term: sp.Expr, first: bool) -> str:
            if isinstance(term, sp.Sum) and term.function.as_coeff_Mul()[0] < 0:
                return f"{minus} {show(term.func(-term.function, *term.limits))}"
            shown = show(term)
            if shown[0] in "-−":
                return f"{minus} {shown[1:].lstrip()}"
            return shown if first else f"+ {shown}"

        found: list[tuple[str, int]] = []
        for group in (group for group in self.groups if group.terms):
            terms = group.terms[:MAX_PRINTED_TERMS]
            framed = group.before is not None or (
                group.after is not None and (len(terms) > 1 or terms[0].is_Add)
            )
            shown = [signed(t, k == 0 and (framed or not found)) for k, t in enumerate(terms)]
            widths = [len(text(term)) + 3 for term in terms]
            if len(terms) < len(group.terms):
                shown[-1] += f" + ({len(group.terms) - len(terms)}{space}more{space}terms)"
            if framed:
                before = "" if group.before is None else show(group.before) + space
                shown[0] = ("+ " if found else "") + before + brackets[0] + shown[0]
                shown[-1] += brackets[1]
            if group.after is not None:
                factor = (
                    shown[-1].removesuffix("1")
                    if list(terms) == [1] and not framed
                    else shown[-1] + space
                )
                shown[-1] = factor + show(group.after)
            found += zip(shown, widths, strict=True)
        return found or [("0", 1)]


Block = Heading | Equation | str


def _lines(pieces: list[tuple[str, int]], width: int) -> list[str]:
    lines, used = [pieces[0][0]], pieces[0][1]
    for piece, length in pieces[1:]:
        if used + length > width:
            lines.append(piece)
            used = length
        else:
            lines[-1] += " " + piece
            used += length
    return lines


def _escaped(prose: str) -> str:
    special = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$"}
    special |= {"|": "$|$"} | {char: "\\" + char for char in "&%$#_{}"}
    plain = "".join(special.get(char, char) for char in prose)
    return re.sub(r"[^\x00-\x7f]", lambda match: f"${latex(sp.Symbol(match[0]))}$", plain)


class Layout:
    """Blocks, ready to print. A family with a single site loses its site number."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = list(blocks)
        equations = [block for block in self.blocks if isinstance(block, Equation)]
        fields = {f for each in equations for e in each.expressions() for f in e.atoms(Field)}
        several = {field.tag[0] for field in fields if field.tag[3] != 0}
        self.short = {
            field: Field(field.name.removesuffix("_0"), field.tag, **field._assumptions_orig)
            for field in fields
            if field.tag[0] not in several
        }

    def _text(self, expr: sp.Expr) -> str:
        return text(expr.xreplace(self.short))

    def _latex(self, expr: sp.Expr) -> str:
        return latex(expr.xreplace(self.short))

    def inline(self, equation: Equation, tex: bool = False) -> str:
        """The right side of an equation, on one line."""
        style = (self._latex, "-", "[]", r"\,") if tex else (self._text, "−", "[]", " ")
        return " ".join(piece for piece, _ in equation.pieces(*style))

    def _rows(self, equation: Equation) -> list[str]:
        pieces = equation.pieces(self._latex, "-", (r"\Bigl[", r"\Bigr]"), r"\,")
        first, *rest = _lines(pieces, _LATEX_WIDTH)
        return [f"{self._latex(equation.left)} &= {first}", *(rf"&\quad {line}" for line in rest)]

    def _merged(self) -> list[Heading | str | list[str]]:
        """The blocks, with each run of equations as one list of rows."""
        merged: list[Any] = []
        for block in self.blocks:
            if not isinstance(block, Equation):
                merged.append(block)
            elif merged and isinstance(merged[-1], list):
                merged[-1] += self._rows(block)
            else:
                merged.append(self._rows(block))
        return merged

    def text(self) -> str:
        lines = []
        for block in self.blocks:
            if isinstance(block, Heading):
                lines += ["", block.title, "─" * len(block.title)]
            elif isinstance(block, str):
                lines += textwrap.wrap(block, _TEXT_WIDTH)
            else:
                left = f"  {self._text(block.left)} = "
                pieces = block.pieces(self._text, "−", "[]", " ")
                lines.append(left + ("\n" + " " * 8).join(_lines(pieces, _TEXT_WIDTH - len(left))))
        return "\n".join(lines).strip("\n")

    def markdown(self) -> str:
        def paragraph(block: Heading | str | list[str]) -> str:
            if isinstance(block, list):
                return "$$\n\\begin{aligned}\n" + " \\\\\n".join(block) + "\n\\end{aligned}\n$$"
            if isinstance(block, Heading):
                return f"#### {block.title}"
            return re.sub(r"([*_<>])", r"\\\1", block)

        return "\n\n".join(map(paragraph, self._merged()))

    def latex(self, document: bool) -> str:
        def paragraph(block: Heading | str | list[str]) -> str:
            if isinstance(block, list):
                return "\\begin{align*}\n" + " \\\\\n".join(block) + "\n\\end{align*}\n"
            if isinstance(block, Heading):
                return f"\n\\subsection*{{{_escaped(block.title)}}}\n"
            return f"\n{_escaped(block)}\n"

        body = "".join(map(paragraph, self._merged())).lstrip()
        return f"{_PREAMBLE}{body}\\end{{document}}\n" if document else body


class Printable(Legible):
    """Gives an object its terminal, Jupyter and LaTeX forms from one list of blocks."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return Layout(self._blocks()).text()

    def _repr_markdown_(self) -> str:
        return Layout(self._blocks()).markdown()

    def _repr_latex_(self) -> str:
        return Layout(self._blocks()).latex(False)

    def latex(self, *, document: bool = False) -> str:
        """The equations in LaTeX.

        Args:
            document: whether to write a whole file for pdflatex, or only its body.

        Returns:
            LaTeX source that needs only amsmath.
        """
        return Layout(self._blocks()).latex(document)


def blocks_of(printable: Printable) -> list[Block]:
    """For showing one object as part of another."""
    return printable._blocks()


class Equations(Printable):
    """Equations for reading.

    Attributes:
        sides: the right side of each equation, by its left side.
    """

    def __init__(self, blocks: Iterable[Block], sides: dict[Any, sp.Expr]) -> None:
        self._content = list(blocks)
        self.sides = sides

    def _blocks(self) -> list[Block]:
        return self._content
