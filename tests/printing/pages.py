"""Models to print, and a reader that puts numbers into what is printed.

The reader uses none of the package's algebra: it carries out sums and conjugates on numbers.
"""

import cmath
import runpy
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from keldyshtwa.algebra.symbols import Defined, Field, Index
from keldyshtwa.printing.document import Equation, blocks_of
from keldyshtwa.printing.marks import NoiseName, Spelled
from tests.oracles import MODEL_FILES

ACTIONS = Path(__file__).parents[2] / "actions"
FILES = [path.stem for path in MODEL_FILES]
SITES = 3

N, g, kappa = sp.symbols("N g kappa", positive=True)
drive = sp.Symbol("F", complex=True)
i, j, k = kt.indices("i j k", N)
i4 = kt.indices("i", 4)
a, b = kt.boson("a"), kt.boson("b")
# The reader makes J, G and A Hermitian, and leaves K, B and x without any symmetry.
J, G, B, c = map(sp.IndexedBase, "JGBc")
K, x = sp.IndexedBase("K", real=True), sp.IndexedBase("x", real=True)


def mode(site):
    return kt.boson("a", site)


def hermitian(operator):
    return operator + operator.dag()


def pairs(summand):
    return kt.Sum(summand, i, j, distinct=True)


MODELS = {
    "ising ring": lambda: kt.Model(H=g * kt.Sum(sz(i) * sz((i + 1) % N), i)),
    "ring of four": lambda: kt.Model(
        H=kt.Sum(K[i4, 0] * sx(i4) * sz((i4 + 3) % 4) + g * sy(i4) * sy((i4 + 2) % 4), i4)
    ),
    "ring with a flux": lambda: kt.Model(
        H=hermitian(drive * kt.Sum(splus(i) * sminus((i + 1) % N), i))
    ),
    "hopping ring": lambda: kt.Model(
        H=hermitian(kt.Sum(c[i] * mode(i).dag() * mode((i + 1) % N), i)),
        jumps=[kt.Channel(mode(i) - mode((i + 1) % N), rate=kappa)],
    ),
    "ring of shared decays": lambda: kt.Model(jumps=[sminus(i) + sp.I * sminus((i + 1) % N)]),
    "three on a ring": lambda: kt.Model(H=kt.Sum(sz((i - 1) % N) * sx(i) * sz((i + 1) % N), i)),
    "hermitian exchange": lambda: kt.Model(
        H=pairs(J[i, j] * splus(i) * sminus(j)), jumps=[kt.Channel(sminus(i), rate=G[i, j])]
    ),
    "hermitian modes": lambda: kt.Model(
        H=kt.Sum(J[i, j] * mode(i).dag() * mode(j), i, j),
        jumps=[kt.Channel(mode(i), rate=G[i, j]), kt.Channel(mode(i).dag(), rate=g * G[j, i])],
    ),
    "lopsided ising": lambda: kt.Model(H=pairs(K[i, j] * sz(i) * sz(j) + K[i, j] * sx(i) * sy(j))),
    "one-way exchange": lambda: kt.Model(H=hermitian(pairs(B[i, j] * splus(i) * sminus(j)))),
    "pairs of bosons": lambda: kt.Model(H=hermitian(kt.Sum(B[i, j] * mode(i) * mode(j), i, j))),
    "phased array": lambda: kt.Model(
        H=pairs(sp.exp(sp.I * (x[i] - x[j])) * splus(i) * sminus(j) / (i - j) ** 2),
        jumps=[kt.Sum(c[i] * sminus(i), i)],
    ),
    "spin and mode": lambda: kt.Model(
        H=hermitian(drive * a.dag() + drive * splus() + g * a * sz()),
        jumps=[sp.sqrt(kappa) * a.dag() * a, a + sminus(), sminus() + drive * sz()],
    ),
    "two modes": lambda: kt.Model(
        H=hermitian(drive * a.dag() ** 2 * b + sp.I * g * a * b),
        jumps=[a * b, a + drive * b.dag(), a**2 + drive * a.dag()],
    ),
    "listed rates": lambda: kt.Model(
        H=0.3 * sx(0) * sx(1),
        jumps=[kt.Channel([sminus(0), sminus(1)], rate=[[1, 0.5j], [-0.5j, 2]])],
    ),
    "listed modes": lambda: kt.Model(
        jumps=[kt.Channel([a, b.dag()], rate=[[g + kappa, sp.I * g], [-sp.I * g, g]])]
    ),
    "dephased array": lambda: kt.Model(
        jumps=[kt.Channel(kt.Sum(sz(i), i), rate=g), kt.Channel(splus(i), rate=x[i] ** 2)]
    ),
    "many sites": lambda: kt.Model(
        H=sum((m + n) * g * sz(m) * sz(n) for m in range(14) for n in range(m)) + sx(0)
    ),
}


@cache
def model_of(name):
    return (
        MODELS[name]() if name in MODELS else runpy.run_path(str(ACTIONS / f"{name}.py"))["model"]
    )


@cache
def derived(name, **options):
    return kt.derive(model_of(name), **options)


def equations(printable):
    return [block for block in blocks_of(printable) if isinstance(block, Equation)]


class Reader:
    """One random point. A noise is zero unless it is in `noises`; `met` lists those asked for."""

    def __init__(self, seed=0):
        self.draw, self.values = np.random.default_rng(seed), {}
        self.noises, self.met = {}, {}
        self.labels = {"dt": 1, "∫dt": 1, "δ(t − t′)": 1}

    def number(self, key, real=True):
        if key not in self.values:
            self.values[key] = self.draw.uniform(0.4, 1.4) + (
                0 if real else 1j * self.draw.normal()
            )
        return self.values[key]

    def field(self, tag, sites, dotted):
        family, slot, role, site = tag
        site = sites[0] if sites else site
        if slot == "alpha":
            real, imaginary = (self.number((family, n, role, site, dotted)) for n in (0, 1))
            return real + 1j * imaginary
        return self.number((family, slot, role, site, dotted))

    def leaf(self, symbol, sites=(), dotted=False, real=True):
        if isinstance(symbol, Field):
            return self.field(symbol.tag, sites, dotted)
        if isinstance(symbol, NoiseName):
            self.met[symbol.name, sites] = symbol.is_real
            return self.noises.get((symbol.name, sites), 0)
        if isinstance(symbol, Spelled):
            return self.labels[symbol.name]
        listed = isinstance(symbol, Defined) and sites
        if listed and (entry := symbol.tag.entry([*map(sp.Integer, sites)])) is not None:
            return self(entry)
        if symbol.name in ("J", "G", "A") and sites:
            there, back = (self.number((symbol.name, at), real) for at in (sites, sites[::-1]))
            return there + np.conj(back)
        return SITES if symbol.name == "N" else self.number((symbol.name, sites, dotted), real)

    def __call__(self, expr, where=None, dotted=False):
        expr, where = sp.sympify(expr), where or {}
        kind = type(expr).__name__
        if isinstance(expr, Index):
            return where[expr.name]
        if expr.is_Symbol and not expr.is_Indexed:
            return self.leaf(expr, (), dotted, bool(expr.is_real or not expr.is_complex))
        if expr.is_Atom and not expr.is_Indexed:
            return complex(expr)
        if expr.is_Indexed:
            sites = tuple(round(self(each, where).real) for each in expr.indices)
            return self.leaf(expr.base.label, sites, dotted, bool(expr.is_real))
        if isinstance(expr, sp.Sum):
            names = [each.name for each in expr.variables]
            ranges = [range(round(self(limit[2]).real) + 1) for limit in expr.limits]
            cells = (where | dict(zip(names, at, strict=True)) for at in product(*ranges))
            return sum(self(expr.function, cell) for cell in cells)
        if kind == "Labelled":
            return self(expr.args[1], where)
        if kind == "OffDiagonal":
            same = self(expr.args[1], where) == self(expr.args[2], where)
            return 0 if same else self(expr.args[0], where)
        if isinstance(expr, sp.core.function.AppliedUndef):
            return self.labels[expr.name]
        values = [self(each, where, dotted or kind == "Dot") for each in expr.args]
        return FUNCTIONS[kind](*values)

    def right_side(self, equation, where=None):
        return sum(
            self(term, where) * self(1 if group.after is None else group.after, where)
            for group in equation.groups
            for term in group.terms
        )


FUNCTIONS = {
    **{name: getattr(cmath, name) for name in ("sin", "cos", "tan", "exp")},
    **dict.fromkeys(["Add", "Bracket", "Dot"], lambda *terms: sum(terms)),
    **dict.fromkeys(["re", "RealPart"], np.real),
    **dict.fromkeys(["im", "ImaginaryPart"], np.imag),
    "Mul": lambda *factors: np.prod(factors),
    "Pow": lambda base, power: complex(base) ** power,
    "cot": lambda angle: 1 / cmath.tan(angle),
    "csc": lambda angle: 1 / cmath.sin(angle),
    "Abs": abs,
    "conjugate": np.conj,
    "Mod": lambda site, size: round(site.real) % round(size.real),
    "KroneckerDelta": lambda first, second: int(first == second),
    "PlusConjugate": lambda *terms: sum(terms) + np.conj(sum(terms)),
    "MinusConjugate": lambda *terms: sum(terms) - np.conj(sum(terms)),
}


def places(*exprs):
    """Every value of the free indices."""
    free = sorted({s for each in exprs for s in each.atoms(Index)}, key=str)
    ranges = [range(SITES if each.size.is_Symbol else each.size) for each in free]
    return [dict(zip(map(str, free), at, strict=True)) for at in product(*ranges)]


def variance(read, linear, covariances):
    """Of `linear()`, a real function of the noises. A dW that is not listed has unit variance."""
    read.noises, read.met = {}, {}
    constant, keys = linear(), list(read.met)
    slopes = np.zeros((2, len(keys)))
    for (n, key), (part, unit) in product(enumerate(keys), enumerate((1, 1j))):
        read.noises = {key: unit}
        slopes[part, n] = 0 if part and read.met[key] else np.real(linear() - constant)
    read.noises = {}
    plain = np.diag([1 + 0j if name[0] == "W" else 0j for name, _ in keys])
    barred = plain.copy()

    def position(noise, where):
        read.met = {}
        read(noise, where)
        [key] = read.met
        return keys.index(key) if key in keys else None

    for equation in covariances:
        first, second = equation.left.args[1:]
        for where in places(first, second):
            m, n = position(first, where), position(second, where)
            if m is not None and n is not None:
                value = read.right_side(equation, where)
                if first.has(sp.conjugate) or all(p.is_real for p in first.atoms(NoiseName)):
                    barred[n, m], barred[m, n] = np.conj(value), value
                if not first.has(sp.conjugate):
                    plain[m, n] = plain[n, m] = value
                if all(p.is_real for p in second.atoms(NoiseName)) and first.has(sp.conjugate):
                    plain[m, n] = plain[n, m] = np.conj(value)
    # The function is Re Σ u Z.
    u = slopes[0] - 1j * slopes[1]
    return np.real(u.conj() @ barred @ u + u @ plain @ u) / 2
