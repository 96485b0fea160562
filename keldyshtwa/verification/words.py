"""H and the jumps as they were typed, multiplied out into words of letters and never simplified."""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, TypeVar

import sympy as sp

from keldyshtwa.algebra.symbols import Index
from keldyshtwa.operators.recipe import Recipe

from .digits import HALF, ONE, Precise, rate_entry
from .expressions import Bindings
from .instance import GivenArray

NumberedSite = tuple[str, int]
Word = tuple[tuple[NumberedSite, str], ...]
"""The letters on each site, from left to right: x, y, z, + and − for σ, + and − for a† and a."""
Words = dict[Word, Precise]
Key = TypeVar("Key", bound=Hashable)
_Request = tuple[Recipe, Bindings]

SPIN, LARGE = "spin", "large"
MAX_PRODUCTS = 200_000
_FIRST_PAIR, _MOST_LEVELS = 0x100, 16


class TooLargeToVerify(ValueError):
    """The model has no small instance."""

    def __init__(self) -> None:
        super().__init__(
            "subject: the model is too large to verify. Give kt.indices a symbol as its size, "
            "which is then made small, or verify the same model with fewer sites."
        )


def collected(terms: Iterable[tuple[Key, Precise]]) -> dict[Key, Precise]:
    """The sum of the numbers under each key."""
    found: dict[Key, Precise] = {}
    for key, number in terms:
        found[key] = found[key] + number if key in found else number
    return found


def _pair(row: int, column: int) -> str:
    """One letter for |row⟩⟨column|."""
    return chr(_FIRST_PAIR + row * _MOST_LEVELS + column)


def levels_of(letter: str) -> tuple[int, int] | None:
    return divmod(ord(letter) - _FIRST_PAIR, _MOST_LEVELS) if ord(letter) >= _FIRST_PAIR else None


_ADJOINT = str.maketrans(
    {"+": "-", "-": "+"}
    | {_pair(*x): _pair(*x[::-1]) for x in product(range(_MOST_LEVELS), repeat=2)}
)


def joined(first: Word, second: Word) -> Word:
    letters = dict(first)
    for site, more in second:
        letters[site] = letters.get(site, "") + more
    return tuple(sorted(letters.items()))


def adjoint(words: Words) -> Words:
    return {
        tuple((site, letters[::-1].translate(_ADJOINT)) for site, letters in word): x.conjugate()
        for word, x in words.items()
    }


def _multiplied(first: Words, second: Words) -> Words:
    if len(first) * len(second) > MAX_PRODUCTS:
        raise TooLargeToVerify
    return collected((joined(a, b), x * y) for a, x in first.items() for b, y in second.items())


def _summands(recipe: Recipe) -> Iterator[Recipe]:
    waiting = [recipe]
    while waiting:
        if (step := waiting.pop()).kind == "sum":
            waiting += step.parts
        else:
            yield step


def _letter(name: Any, typed: Any = None) -> tuple[str, str, Precise]:
    """The family, the letter and a factor: a spin of length 1/2 has half the Pauli matrices."""
    if typed is None:
        return (name, "-", ONE) if name.startswith("mode ") else (SPIN, name, ONE)
    if typed.levels:
        return f"levels {typed.name} {','.join(typed.levels)}", _pair(*name), ONE
    if typed.spin == sp.S.Half:
        return f"{SPIN} {typed.name}", name, HALF if name in "xyz" else ONE
    return f"{LARGE} {typed.name} {sp.srepr(typed.spin)}", name, ONE


def lengths_in(recipes: Iterable[Recipe]) -> dict[str, sp.Expr]:
    """Of the large spins, by family."""
    named = (x.detail for each in recipes for x in each.steps() if x.kind == "letter")
    found = {_letter(x[0], x[2])[0]: x[2].spin for x in named if len(x) > 2}
    return {family: length for family, length in found.items() if family.startswith(LARGE)}


def _free(recipe: Recipe) -> set[Index]:
    free: dict[Recipe, set[Index]] = {}
    for step in recipe.steps():
        free[step] = set().union(*(free[part] for part in step.parts))
        if step.kind in ("scalar", "letter"):
            expr = step.detail if step.kind == "scalar" else sp.sympify(step.detail[1])
            free[step] = {each for each in expr.free_symbols if isinstance(each, Index)}
        elif step.kind == "list":
            free[step] = {step.detail}
        elif step.kind in ("Sum", "written"):
            free[step] -= set(step.detail[0 if step.kind == "Sum" else 1])
    return free[recipe]


@dataclass(frozen=True)
class Jumps:
    """Σ rates[m, n] (L_n ρ L_m† − ½{L_m† L_n, ρ}), where L_n is `members[n]`."""

    members: list[Words]
    rates: dict[tuple[int, int], Precise]
    typed_rate: sp.Expr


@dataclass
class Reader:
    """Reads recipes, given how to find the value of a scalar and that of a whole number."""

    scalar: Callable[[sp.Expr, Bindings], Precise]
    whole: Callable[[sp.Expr, Bindings], int]
    _known: dict[Hashable, Words] = field(default_factory=dict)

    def operator(self, recipe: Recipe, bindings: Bindings) -> Words:
        """Each step asks for its parts by `yield`, since recipes nest too deep for recursion."""

        def started(
            step: Recipe, values: Bindings
        ) -> tuple[Hashable, Generator[_Request, Any, Words]]:
            return (step, *values.items()), self._step(step, values)

        stack, answer = [started(recipe, bindings)], None
        while stack:
            key, running = stack[-1]
            try:
                if key not in self._known:
                    stack.append(started(*running.send(answer)))
                    answer = None
                    continue
            except StopIteration as done:
                self._known[key] = done.value
            answer = self._known[stack.pop()[0]]
        return self._known[key]

    def _step(self, step: Recipe, bindings: Bindings) -> Generator[_Request, Words, Words]:
        match step.kind:
            case "scalar":
                value = self.scalar(step.detail, bindings)
                return {(): value} if value.size or value.doubt else {}
            case "letter":
                family, letter, factor = _letter(step.detail[0], *step.detail[2:])
                site = family, self.whole(sp.sympify(step.detail[1]), bindings)
                return {((site, letter),): factor}
            case "dag":
                return adjoint((yield step.parts[0], bindings))
            case "product":
                return _multiplied((yield step.parts[0], bindings), (yield step.parts[1], bindings))
            case "list":
                return (yield step.parts[int(bindings[step.detail])], bindings)
            case "written":
                return (yield step.parts[0], _written(step, bindings))
            case "sum":
                parts = [(part, bindings) for part in _summands(step)]
            case "Sum":
                over, distinct = step.detail
                parts = [
                    (step.parts[0], each)
                    for each in self._over(over, bindings)
                    if not distinct or len({each[index] for index in over}) == len(over)
                ]
            case _:
                raise ValueError("subject: an operator was not built from kt.sx and the like.")
        terms: list[tuple[Word, Precise]] = []
        for part in parts:
            terms += (yield part).items()
        return collected(terms)

    def _over(self, indices: Iterable[Index], bindings: Bindings) -> Iterator[Bindings]:
        ranges = {each: range(self.whole(each.size, bindings)) for each in indices}
        if sp.prod(map(len, ranges.values())) > MAX_PRODUCTS:
            raise TooLargeToVerify
        for values in product(*ranges.values()):
            yield {**bindings, **dict(zip(ranges, values, strict=True))}

    def channel(self, recipe: Recipe, bindings: Bindings) -> Jumps:
        """By the conventions of `Channel`."""
        while recipe.kind == "written":
            recipe, bindings = recipe.parts[0], _written(recipe, bindings)
        [jump], rate = recipe.parts, recipe.detail
        free = sorted(_free(jump), key=str)
        places = list(self._over([each for each in free if each not in bindings], bindings))
        members = [self.operator(jump, place) for place in places]
        if not isinstance(rate, sp.Expr) or rate.is_Matrix:
            array = GivenArray(rate, "rate")
            if len(array.shape) == 1:
                entries = {(k, k): array[(int(at[free[0]]),)] for k, at in enumerate(places)}
            else:
                entries = {pair: array[pair] for pair in _pairs(len(places))}
            typed = {pair: self.scalar(entry, bindings) for pair, entry in entries.items()}
            rates = {pair: rate_entry(lambda *cell: typed[cell], *pair) for pair in typed}
            return Jumps(members, rates, sp.Tuple(*set(entries.values())))
        indices = {each for each in rate.free_symbols if isinstance(each, Index)} | set(free)
        if indices <= {*free, *bindings}:
            rates = {(k, k): self.scalar(rate, at) for k, at in enumerate(places)}
        elif any(members):
            row, column = _row_and_column(rate, indices)
            cells = {(m, n): {**bindings, row: m, column: n} for m, n in _pairs(len(places))}
            rates = {pair: self.scalar(rate, cell) for pair, cell in cells.items()}
        else:
            rates = {}
        return Jumps(members, rates, rate)


def _pairs(count: int) -> Iterator[tuple[int, int]]:
    if count**2 > MAX_PRODUCTS:
        raise TooLargeToVerify
    return ((m, n) for m in range(count) for n in range(count))


def _written(step: Recipe, bindings: Bindings) -> Bindings:
    fixed: Mapping[sp.Symbol, int] = step.detail[0] | step.detail[1]
    return {**bindings, **{symbol: int(value) for symbol, value in fixed.items()}}


def _row_and_column(rate: sp.Expr, pair: set[Index]) -> list[Index]:
    """The row is the first index of the array in the rate, or else the first in the alphabet."""
    orders = {each.indices for each in rate.atoms(sp.Indexed) if set(each.indices) == pair}
    return list(orders.pop()) if len(orders) == 1 else sorted(pair, key=str)
