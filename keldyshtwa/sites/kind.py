"""What the symbolic stages ask of a kind of site.

Sites come in families. A family's key is the word of its kind and, after a space, a name of its
own: "spin", "mode a". Every polynomial here belongs to site 0 of the family, unless a label is
given; `algebra.sitewise` carries it to other sites and under sums.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sympy as sp

from keldyshtwa.algebra.monomials import Label, Local
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import ONE, at_origin, derivation, substitute
from keldyshtwa.algebra.symbols import Field

_KINDS: dict[str, type[Kind]] = {}
_ROLES = {
    "field": "{}",
    "response": "{}tilde",
    "quantum": "{}_q",
    "forward": "{}^+",
    "backward": "{}^-",
}


class Spelling(NamedTuple):
    """A monomial as it is shown: responses · factor · exp(i · angle)."""

    factor: sp.Expr
    responses: sp.Expr = sp.S.One
    angle: sp.Expr = sp.S.Zero


def derivative(family: str, slot: int | str, label: Label = 0) -> Polynomial:
    """∂ by one field of a site. The slot is the field's number, or the name of a generator."""
    return Polynomial.variable(family, label, f"{DERIVATIVE}{slot}")


class Kind:
    """One family of sites. A subclass is a kind, and is known by its `word` once it is defined.

    The defaults describe a flat phase space, whose fields are the symbols of the generators and
    whose commutators are numbers. Such a kind needs only `word`, `generators`, `field_names` and
    `product`.
    """

    word: ClassVar[str]
    generators: tuple[str, ...] = ()
    """Hermitian operators. Every operator is a symmetrically ordered polynomial in them."""
    field_names: tuple[str, ...] = ()
    """The coordinates of the chart, in the order of their slots."""
    matrices: Mapping[str, sp.ImmutableMatrix] | None = None
    """The generators as matrices, if the site has finitely many levels."""
    flat = True
    """Whether the fields are the symbols of the generators."""
    has_amplitude = False
    """Whether the two fields are the parts of one complex field, in the slot "alpha"."""
    invertible: frozenset[str] = frozenset()
    """The variables that may have negative powers."""
    ground_state = ""
    """The function of `kt.states` that a message suggests."""
    bounds: tuple[float, float] | None = None
    """An interval in which every field is regular, if not all values will do."""
    semiclassical = False
    """Whether its one-sided rules are only the first orders of an expansion. Its symbols are then
    not the polynomials in its generators either: see `symbol_of`."""
    state_of: str | None = ""
    """The family whose state serves it too, if that names no sites. None is that of any mode."""

    def __init_subclass__(cls) -> None:
        if "word" in vars(cls):
            _KINDS[cls.word] = cls

    def __init__(self, family: str) -> None:
        self.family = family
        self.name = family.partition(" ")[2]

    @property
    def dimension(self) -> int:
        return len(self.field_names)

    @property
    def linear(self) -> bool:
        """Whether every operator is linear in the generators."""
        return self.matrices is not None

    @property
    def notes(self) -> tuple[str, ...]:
        """What a derivation has to say of its notation."""
        return ()

    def variable(self, name: str, power: int = 1, label: Label = 0) -> Polynomial:
        return Polynomial.variable(self.family, label, name, power)

    # The operator algebra.

    def product(self, first: Local, second: Local) -> Polynomial:
        """The operator product of two monomials in the generators."""
        raise NotImplementedError

    def standard(self, local: Local) -> Polynomial:
        """A monomial in the generators, as the shortest polynomial for the same operator."""
        return at_origin(self.family, local)

    def symbol_of(self, local: Local) -> Polynomial:
        """The Weyl symbol of a monomial, in the symbols of the generators."""
        return at_origin(self.family, local)

    def observables(self, label: Label) -> dict[str, Polynomial]:
        """The operators whose equations of motion are shown by default."""
        return {self.letter(name): self.variable(name, 1, label) for name in self.generators}

    def populations(self, label: Label) -> list[Polynomial]:
        """Operators that tell how its levels are filled, and do not turn with its phases."""
        diagonal = (name for name, each in (self.matrices or {}).items() if each.is_diagonal())
        return [self.variable(name, 1, label) for name in diagonal]

    @property
    def transverse_scale(self) -> sp.Expr:
        """The variance of a generator across a coherent state, over that of its symbol."""
        return sp.S.One

    # Explicit matrices. A state is a row of numbers, whose meaning is the kind's own.

    @property
    def levels(self) -> sp.Expr | None:
        """None if they have no end, and need a cutoff. Their number may hold parameters."""
        return None if self.matrices is None else sp.Integer([*self.matrices.values()][0].rows)

    def explicit(self, local: Local) -> Polynomial:
        """An operator, in variables that have `entries` and are read in alphabetical order."""
        return self.ordered(local)

    def entries(self, name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The level to which a variable of `explicit` takes each level, and the factor it gives."""
        if self.matrices is None:
            raise ValueError(f"model: a {self.word} has no explicit matrices. Use kt.simulate.")
        matrix = np.array(self.matrices[name], dtype=complex)
        assert (np.count_nonzero(matrix, axis=0) <= 1).all()
        moved = np.abs(matrix).argmax(axis=0)
        return moved, matrix[moved, np.arange(size)]

    def is_pure(self, rows: np.ndarray) -> bool:
        return False

    def density(self, row: np.ndarray, size: int, pure: bool) -> np.ndarray:
        """A state as a density matrix, or if it is to be `pure`, as a vector."""
        raise ValueError(f"state: that of a {self.word} has no explicit matrix. Use kt.simulate.")

    def check_state(self, rows: np.ndarray) -> None:
        """Raises for rows that describe no state of this kind."""

    def mean_level(self, row: np.ndarray) -> float:
        """Of a state, for a kind that needs a cutoff."""
        return 0.0

    # The chart.

    @cached_property
    def coordinates(self) -> dict[str, Polynomial]:
        """The Weyl symbols of the generators."""
        return {name: self.variable(name) for name in self.generators}

    def slope(self, name: str, slot: int) -> Polynomial | None:
        """The derivative of a variable by a field; None for zero."""
        return ONE if name in self.generators[slot : slot + 1] else None

    def differentiate(self, function: Polynomial, slot: int) -> Polynomial:
        return derivation(function, lambda _, name: self.slope(name, slot))

    def apply(self, operator: Polynomial, function: Polynomial, *, compose: bool) -> Polynomial:
        """A differential operator applied to a function, or with `compose`, to another operator."""
        parts = []
        for number, term in operator:
            result = function
            for variable, power in term.monomial:
                if variable.name[0] == DERIVATIVE:
                    slot = int(variable.name[1:])
                    for _ in range(power):
                        passed = result * derivative(self.family, slot) if compose else 0
                        result = self.differentiate(result, slot) + passed
            plain = frozenset(item for item in term.monomial if item[0].name[0] != DERIVATIVE)
            parts.append(Polynomial([(number, term._replace(monomial=plain))]) * result)
        return Polynomial.sum(parts)

    def one_sided(self, name: str, side: str, rules: str) -> Polynomial:
        """The differential operator D with XΔ = DΔ ("left") or ΔX = DΔ ("right").

        On a flat chart it is the Bopp shift: tr(F XΔ) is the symbol of FX, which is
        fX + ½ Σ ∂_k f [x_k, X].
        """
        own = ((name, 1),)
        shift = Polynomial.sum(
            (self.product(((other, 1),), own) - self.product(own, ((other, 1),)))
            * derivative(self.family, slot)
            for slot, other in enumerate(self.generators)
        )
        return self.variable(name) + shift / (2 if side == "left" else -2)

    def reduced(self, operator: Polynomial, rules: str) -> Polynomial:
        """The standard differential operator that acts on Δ as the given one does."""
        return operator

    def quantised(self, local: Local) -> Polynomial:
        """The operator ∫dΩ f(Ω) Δ(Ω) of a monomial f on the chart."""
        return at_origin(self.family, local)

    def lift(self, local: Local) -> Polynomial:
        """A differential monomial with the same action on every Weyl symbol, and no gauge."""
        return at_origin(self.family, local)

    def cartesian(self, local: Local) -> Polynomial:
        """A monomial on the chart, in the symbols of the generators."""
        return at_origin(self.family, local)

    def cartesian_functions(self, label: Label) -> dict[sp.Expr, sp.Expr]:
        """Functions of the fields, in the symbols of the generators."""
        return {}

    def second_harmonics(self) -> tuple[list[Polynomial], Polynomial]:
        """On a curved chart: the products of two coordinates that are the symbol of no operator,
        and a differential operator that removes those alone."""
        raise NotImplementedError

    # Fields as SymPy symbols.

    def symbol(self, slot: int | str, label: Label, role: str = "field") -> sp.Expr:
        """A field by its number. A name as the slot gives a coordinate of another chart."""
        return _symbol(self, slot, label, role)

    def slot_of(self, generator: str) -> int | str:
        """The slot of a generator's symbol."""
        return self.generators.index(generator) if self.flat else generator

    def read(self, slot: int | str, label: Label) -> Polynomial | None:
        """A field symbol as a polynomial, if it is one."""
        names = [name for name in self.generators if self.slot_of(name) == slot]
        return self.variable(names[0], 1, label) if names else None

    def rotation(self, slot: int | str, label: Label, turns: int) -> Polynomial | None:
        """exp(i · turns · field) as a polynomial, if it is one."""
        return None

    # Display.

    def spelled(self, powers: Mapping[str, int], label: Label, role: str) -> Spelling:
        """A monomial without derivatives. `role` is that in which responses are shown."""
        factors = (self.symbol(self.slot_of(name), label) ** n for name, n in powers.items())
        return Spelling(sp.Mul(*factors))

    def in_amplitudes(self, name: str) -> Polynomial | None:
        """A variable in the complex field and its response, if the kind has them."""
        return None

    def in_ladders(self, name: str) -> Polynomial | None:
        """A generator in the variables + and −, if the kind has ladder operators."""
        return None

    def ordered(self, local: Local) -> Polynomial:
        """An operator, in variables that are to be read in their alphabetical order."""
        return at_origin(self.family, local)

    def laddered(self, local: Local) -> Polynomial:
        """A monomial of `ordered`, with the ladder operators in place of the generators."""
        return substitute(at_origin(self.family, local), _in_ladders)

    def letter(self, name: str) -> str:
        """How a generator or a ladder operator is written."""
        return f"{name}_{self.name}" if self.name else name

    def describe(self, site: int) -> str:
        """One site, for a message."""
        return f"{self.family} (site {site})" if self.name else f"{self.word} {site}"


def _in_ladders(family: str, name: str) -> Polynomial | None:
    return kind_of(family).in_ladders(name)


@cache
def _symbol(kind: Kind, slot: int | str, label: Label, role: str) -> sp.Expr:
    stem = slot if isinstance(slot, str) else kind.field_names[slot]
    name = _ROLES[role].format(stem) + (f"_{kind.name}" if kind.name else "")
    facts: dict[str, Any] = {"complex": True} if slot in ("alpha", "beta") else {"real": True}
    if isinstance(label, int):
        return Field(f"{name}_{label}", (kind.family, slot, role, label), **facts)
    return sp.IndexedBase(Field(name, (kind.family, slot, role, None), **facts))[label]


@cache
def kind_of(family: str) -> Kind:
    return _KINDS[family.partition(" ")[0]](family)


def field_symbol(family: str, slot: int | str, label: Label, role: str = "field") -> sp.Expr:
    return kind_of(family).symbol(slot, label, role)


def identify(expr: sp.Expr) -> tuple[str, int | str, str, Label] | None:
    """(family, slot, role, label) if `expr` is the symbol of a field on some kind's chart."""
    if isinstance(expr, Field) and kind_of(expr.tag[0]).generators:
        return expr.tag
    if isinstance(expr, sp.Indexed) and isinstance(expr.base.label, Field):
        [label] = expr.indices
        family, slot, role, _ = expr.base.label.tag
        return (family, slot, role, int(label) if label.is_Integer else label)
    return None


def in_order(family: str) -> tuple[bool, bool, str]:
    """The key by which families are listed: those with the fewest levels come first."""
    return kind_of(family).flat, not kind_of(family).linear, family


def semiclassical(polynomial: Polynomial) -> bool:
    return any(kind_of(family).semiclassical for family, _ in polynomial.sites)
