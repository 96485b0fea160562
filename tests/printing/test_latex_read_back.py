"""The LaTeX of each equation, read as a physicist reads it, has the value of its terms."""

import re
from itertools import product

import numpy as np
import pytest
import sympy as sp

from keldyshtwa.algebra.symbols import Index
from keldyshtwa.printing.document import Layout
from keldyshtwa.printing.marks import NoiseName, Spelled
from tests.printing.pages import FILES, FUNCTIONS, MODELS, SITES, Reader, derived, equations, places

IGNORED = r"\\int\\! dt|\\delta\(t - t'\)|\bdt\b|\\(left|right|[bB]ig[lr]|qquad|,|\\)|&|\{\}"
TOKEN = r"\\text\{c\.c\.\}|\\mathrm\{i\}|\\operatorname\{\w+\}|\\[a-zA-Z]+|[\d.]+|\S"
CLOSING = {"(": ")", "[": "]", "{": "}", "|": "|"}


class Parser:
    """Gives functions of the indices. Every symbol is printed as v with its number."""

    def __init__(self, source, leaf, size):
        self.tokens, self.leaf, self.size = re.findall(TOKEN, source)[::-1], leaf, size

    def take(self, *wanted):
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else None

    def sum(self, end=None):
        terms, mirror = [], 0
        while self.tokens and not self.take(end):
            sign = -1 if self.take("+", "-") == "-" else 1
            if self.take(r"\text{c.c.}"):
                mirror = sign
            else:
                terms.append((sign, self.product(end)))
        return lambda at: (z := sum(s * f(at) for s, f in terms)) + mirror * np.conj(z)

    def subscripts(self):
        assert self.take("_") and self.take("{")
        return "".join(iter(self.tokens.pop, "}")).split(",")

    def site(self, source, at):
        name, offset = re.fullmatch(r"([a-z]'?|)([+-]?\d*)", source).groups()
        return (at[name] + int(offset or 0)) % self.size if name else int(offset)

    def product(self, end):
        factors = []
        while self.tokens and self.tokens[-1] not in ("+", "-", end):
            factors.append(self.over_sites(end) if self.take(r"\sum") else self.power())
        return lambda at: np.prod([f(at) for f in factors])

    def over_sites(self, end):
        """A sum reaches to the end of its term."""
        under = [each.split(r"\ne") for each in self.subscripts()]
        body = self.product(end)

        def total(at):
            names = sorted({x for each in under for x in each if x.isalpha()} - set(at))
            cells = product(range(self.size), repeat=len(names))
            cells = (at | dict(zip(names, cell, strict=True)) for cell in cells)
            apart = (
                c for c in cells if all(len({self.site(x, c) for x in p}) == len(p) for p in under)
            )
            return sum(map(body, apart))

        return total

    def power(self, base=None):
        base = base or self.atom()
        exponent = self.atom() if self.take("^") else lambda at: 1
        return lambda at: complex(base(at)) ** exponent(at)

    def atom(self):
        token = self.tokens.pop()
        name = re.sub(r"\\(operatorname)?|[{}]", "", token).lower()
        if token in CLOSING:
            inner = self.sum(CLOSING[token])
            return (lambda at: abs(inner(at))) if token == "|" else inner
        if name in FUNCTIONS:
            exponent = self.atom() if self.take("^") else lambda at: 1
            argument = self.atom()
            return lambda at: FUNCTIONS[name](argument(at)) ** exponent(at)
        if name in ("frac", "sqrt", "/"):
            parts = [self.atom() for _ in range(1 + (name == "frac"))]
            if name == "sqrt":
                return lambda at: complex(parts[0](at)) ** 0.5
            return lambda at: parts[0](at) / parts[1](at) if parts[1:] else 1 / parts[0](at)
        if name == "delta":
            sites = self.subscripts()
            return lambda at: len({self.site(each, at) for each in sites}) == 1
        if name in ("v", "bar", "dot"):
            accents = {name, *(iter(lambda: self.tokens.pop(), "v") if name != "v" else ())}
            while self.tokens[-1] == "}":
                self.tokens.pop()
            number, *sites = self.subscripts()
            mirror = np.conj if accents & {"bar", r"\bar"} else complex
            dotted = bool(accents & {"dot", r"\dot"})
            return lambda at: mirror(
                self.leaf(int(number), [self.site(x, at) for x in sites], dotted)
            )
        constant = {"mathrmi": 1j, "e": np.e, "d": 1}.get(name)
        return lambda at: constant or (at[name] if name.isalpha() else float(name))


class Noisy(Reader):
    def leaf(self, symbol, sites=(), dotted=False, real=True):
        if isinstance(symbol, NoiseName):
            return self.number((symbol.name, sites), bool(symbol.is_real))
        return super().leaf(symbol, sites, dotted, real)


QUICK = {"kerr_oscillator", "dicke_decay", "hopping ring"}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in (*FILES, *MODELS)
        if name not in ("many sites", "phased array")
    ],
)
def test_every_equation_of_a_derivation(name):
    read, checked = Noisy(), 0
    for equation in equations(derived(name)):
        terms = sp.Tuple(*(term for group in equation.groups for term in group.terms))
        labels = {each.name for each in terms.atoms(Spelled)} - {"d#"}
        if labels or not all(each.is_commutative for each in terms.atoms(sp.Symbol)):
            continue
        everything = sp.Tuple(*equation.expressions())
        symbols = [s for s in everything.atoms(sp.Symbol) if not isinstance(s, Index | Spelled)]
        bases = {each.base.label: each.base for each in everything.atoms(sp.Indexed)}

        def leaf(number, sites, dotted, symbols=symbols, bases=bases):
            symbol = symbols[number]
            return read(bases[symbol][tuple(sites)] if sites else symbol, dotted=dotted)

        layout = Layout([equation])
        layout.names = {symbol: f"v_{number}" for number, symbol in enumerate(symbols)}
        source = layout.latex(False).partition(" = ")[2].removesuffix("\\end{align*}\n")
        size = 4 if name == "ring of four" else SITES
        value = Parser(re.sub(IGNORED, " ", source), leaf, size).sum()
        for where in places(equation.left, *(x for x in terms if is_rate(equation)))[-2:]:
            assert np.isclose(value(where), read.right_side(equation, where)), source
        checked += 1
    assert checked >= 5


def is_rate(equation):
    return "rate" in str(equation.left)
