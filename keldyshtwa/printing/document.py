"""Headings, prose and equations, laid out as text, Markdown or LaTeX."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from .arrangement import filled
from .encoding import Legible
from .formulas import latex, text
from .lines import broken, latex_stretches, latex_width, text_stretches, text_width
from .marks import Bracket, MinusConjugate, PlusConjugate
from .names import page_names

MAX_PRINTED_TERMS = 200
# In characters, and in points.
_TEXT_WIDTH, _TEXT_INDENT, _LATEX_WIDTH, _LATEX_INDENT = 100, 4, 475, 20
_PREAMBLE = r"""\documentclass[fleqn]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,amssymb}
\allowdisplaybreaks
\setlength{\parindent}{0pt}
\setlength{\parskip}{0pt}
\setlength{\mathindent}{1em}
\makeatletter
\renewcommand{\subsection}{\@startsection{subsection}{2}{0pt}{-1.5ex}{0.3ex}{\bfseries}}
\makeatother
\begin{document}
\setlength{\abovedisplayskip}{3pt}
\setlength{\belowdisplayskip}{3pt}
"""
_ACCENTS = {"\u0303": "tilde", "\u0307": "dot", "\u0304": "bar"}
_SYMBOL_IN_PROSE = re.compile(
    r"([^\x00-\x7f]|\b[A-Za-z](?=[\u0303\u0304\u0307₀-₉]))([\u0303\u0304\u0307]?)"
    r"((?:_[A-Za-z]+|[₀-₉]+)*)"
)


@dataclass(frozen=True)
class Heading:
    title: str


@dataclass(frozen=True)
class Group:
    """Terms in brackets, between two factors such as ∫dt or dW."""

    terms: Sequence[sp.Expr]
    before: sp.Expr | None = None
    after: sp.Expr | None = None


@dataclass(frozen=True)
class Remark:
    """A sentence that a page needs once, with `parts` in the places of its `#` signs.

    Of those on one `topic`, the strongest is printed, where the first of them stands.
    """

    topic: str
    sentence: str
    parts: tuple[sp.Expr, ...] = ()
    strength: int = 0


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

    def right_side(
        self, show: Callable[[sp.Expr], str], minus: str, brackets: Sequence[str], space: str
    ) -> str:
        def signed(term: sp.Expr, first: bool) -> str:
            if isinstance(term, sp.Sum) and term.function.as_coeff_Mul()[0] < 0:
                return f"{minus} {show(term.func(-term.function, *term.limits))}"
            shown = show(term)
            if shown[0] in "-−":
                return f"{minus} {shown[1:].lstrip()}"
            return shown if first else f"+ {shown}"

        groups = [group for group in self.groups if group.terms]
        found: list[str] = []
        for group in groups:
            terms = group.terms[:MAX_PRINTED_TERMS]
            framed = group.before is not None or (
                group.after is not None and (len(terms) > 1 or terms[0].is_Add)
            )
            shown = [signed(t, k == 0 and (framed or not found)) for k, t in enumerate(terms)]
            alone = len(terms) == 1 and (framed or (len(groups) == 1 and group.after is None))
            if alone and isinstance(terms[0], Bracket | PlusConjugate | MinusConjugate):
                shown = [re.sub(r"^(\\left)?\(|(\\right)?\)$", "", shown[0])]
            if len(terms) < len(group.terms):
                shown[-1] += f" + ({len(group.terms) - len(terms)}{space}more{space}terms)"
            if framed:
                before = "" if group.before is None else show(group.before) + space
                shown[0] = ("+ " if found else "") + before + brackets[0] + shown[0]
                shown[-1] += brackets[1]
            if group.after is not None:
                factor = (
                    shown[-1].removesuffix("1")
                    if list(terms) in ([1], [-1]) and not framed
                    else shown[-1] + space
                )
                shown[-1] = factor + show(group.after)
            found += shown
        return " ".join(found) or "0"


Block = Heading | Equation | Remark | str


def _in_math(match: re.Match[str]) -> str:
    letter, accent, low = match.groups()
    tex = latex(sp.Symbol(letter)).strip()
    tex = rf"\{_ACCENTS[accent]}{{{tex}}}" if accent else tex
    low = unicodedata.normalize("NFKD", low).replace("_", " ").strip()
    low = rf"\mathrm{{{low}}}" if len(low) > 2 and low.isalpha() else low
    return f"${tex}_{{{low}}}$" if low else f"${tex}$"


def _escaped(prose: str) -> str:
    special = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$"}
    special |= {"|": "$|$"} | {char: "\\" + char for char in "&%$#_{}"}

    def one(match: re.Match[str]) -> str:
        return _in_math(match) if match[1] else special.get(match[0], match[0])

    return re.sub(r" -(?=\d)", " $-$", re.sub(_SYMBOL_IN_PROSE.pattern + "|.", one, prose))


def _said_once(blocks: list[Block]) -> list[Block]:
    """Remarks that follow each other become one paragraph."""
    strongest: dict[str, Remark] = {}
    for each in (block for block in blocks if isinstance(block, Remark)):
        strongest[each.topic] = max(strongest.get(each.topic, each), each, key=lambda r: r.strength)
    once = (strongest.pop(b.topic, None) if isinstance(b, Remark) else b for b in blocks)
    found: list[Block] = []
    for block in (block for block in once if block is not None):
        if found and isinstance(last := found[-1], Remark) and isinstance(block, Remark):
            found[-1] = Remark("", f"{last.sentence} {block.sentence}", last.parts + block.parts)
        else:
            found.append(block)
    return found


class Layout:
    """Blocks, ready to print, with the names that their symbols take on this page."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = _said_once(list(blocks))
        equations = [block for block in self.blocks if isinstance(block, Equation)]
        self.names = page_names(expr for each in equations for expr in each.expressions())

    def _text(self, expr: sp.Expr) -> str:
        return text(expr, self.names)

    def _latex(self, expr: sp.Expr) -> str:
        return latex(expr, self.names)

    def inline(self, equation: Equation, tex: bool = False) -> str:
        """The right side of an equation, on one line."""
        if tex:
            return equation.right_side(self._latex, "-", (r"\left[", r"\right]"), r"\,")
        return equation.right_side(self._text, "−", "[]", " ")

    def _rows(self, equations: list[Equation]) -> str:
        """Short equations share a row."""
        rows: list[str] = []
        shared = False
        for equation in equations:
            first, *rest = latex_stretches(self.inline(equation, tex=True))
            first = first._replace(source=f"{self._latex(equation.left)} = {first.source}")
            lines = broken([first, *rest], _LATEX_WIDTH, _LATEX_INDENT, latex_width)
            if shared and len(lines) == 1:
                joined = rf"{rows[-1]}, \qquad {lines[0][1]}"
                if latex_width(joined) < _LATEX_WIDTH:
                    rows[-1] = joined
                    continue
            rows += ["&" + r"\qquad {}" * level + line for level, line in lines]
            shared = len(lines) == 1
        return " \\\\\n".join(rows)

    def _merged(self) -> list[Heading | Remark | str | list[Equation]]:
        """The blocks, with each run of equations as one list."""
        merged: list[Any] = []
        for block in self.blocks:
            if not isinstance(block, Equation):
                merged.append(block)
            elif merged and isinstance(merged[-1], list):
                merged[-1].append(block)
            else:
                merged.append([block])
        return merged

    def _prose(self, block: Remark | str, escape: Callable[[str], str]) -> str:
        if isinstance(block, str):
            return escape(block)
        sentence = "#".join(map(escape, block.sentence.split("#")))
        return filled(sentence, [f"${self._latex(part)}$" for part in block.parts])

    def text(self) -> str:
        lines = []
        for block in self.blocks:
            if isinstance(block, Heading):
                lines += ["", block.title, "─" * len(block.title)]
            elif isinstance(block, Equation):
                first, *rest = text_stretches(self.inline(block))
                first = first._replace(source=f"{self._text(block.left)} = {first.source}")
                parts = broken([first, *rest], _TEXT_WIDTH - 2, _TEXT_INDENT, text_width)
                lines += [" " * (2 + _TEXT_INDENT * level) + part for level, part in parts]
            elif isinstance(block, Remark):
                sentence = filled(block.sentence, [self._text(part) for part in block.parts])
                lines += textwrap.wrap(sentence, _TEXT_WIDTH)
            else:
                lines += textwrap.wrap(block, _TEXT_WIDTH)
        return "\n".join(lines).strip("\n")

    def markdown(self) -> str:
        def paragraph(block: Heading | Remark | str | list[Equation]) -> str:
            if isinstance(block, list):
                return "$$\n\\begin{aligned}\n" + self._rows(block) + "\n\\end{aligned}\n$$"
            if isinstance(block, Heading):
                return f"#### {block.title}"
            return self._prose(block, lambda prose: re.sub(r"([*_<>])", r"\\\1", prose))

        return "\n\n".join(map(paragraph, self._merged()))

    def latex(self, document: bool) -> str:
        def paragraph(block: Heading | Remark | str | list[Equation]) -> str:
            if isinstance(block, list):
                return "\\begin{align*}\n" + self._rows(block) + "\n\\end{align*}\n"
            if isinstance(block, Heading):
                return f"\n\\subsection*{{{_escaped(block.title)}}}\n"
            return f"\n{self._prose(block, _escaped)}\n"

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
