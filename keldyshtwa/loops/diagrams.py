"""The diagrams of a Keldysh action, as graphs.

A vertex has legs of two kinds: responses, or quantum fields, and classical fields. A retarded line
runs from a response to a field at a later time, and a Keldysh line joins two fields. No line joins
two responses. By the Itô rule a closed loop of retarded lines is zero, so none is generated.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, permutations, product
from math import factorial, prod

import sympy as sp

Legs = tuple[int, int]
"""The numbers of responses and of fields at a vertex."""
Join = tuple[int, int]

MEAN, COVARIANCE, RETARDED, KELDYSH = "mean", "covariance", "retarded", "keldysh"
_ENDS: dict[str, tuple[Legs, ...]] = {
    MEAN: ((0, 1),),
    COVARIANCE: ((0, 1), (0, 1)),
    RETARDED: ((0, 1), (1, 0)),
    KELDYSH: ((0, 1), (0, 1)),
}


@dataclass(frozen=True)
class Diagram:
    """One term of a loop expansion. Its outer ends are numbered first, and then its vertices.

    Attributes:
        of: "mean" or "covariance"; or "retarded" or "keldysh" for those parts of the self-energy.
        vertices: for each, the numbers of its quantum and of its classical legs.
        retarded: the retarded lines, each from its earlier end to its later one.
        keldysh: the Keldysh lines.
        symmetry_factor: its weight, if a vertex stands for the whole derivative of the action.
    """

    of: str
    vertices: tuple[Legs, ...]
    retarded: tuple[Join, ...]
    keldysh: tuple[Join, ...]
    symmetry_factor: sp.Rational

    @property
    def ends(self) -> int:
        """The number of its outer ends."""
        return len(_ENDS[self.of])

    @property
    def loops(self) -> int:
        """The number of its loops."""
        return len(self.retarded + self.keldysh) - len(self.vertices) - self.ends + 1

    @property
    def quantum(self) -> bool:
        """Whether a vertex has three or more quantum legs. TWA drops exactly these diagrams."""
        return any(responses > 2 for responses, _ in self.vertices)


def degree(of: str, loops: int) -> int:
    """Of all vertices together, each of which counts as its legs less two."""
    return 2 * (loops - 1) + len(_ENDS[of])


def possible_legs(loops: int) -> list[Legs]:
    """The vertices that can occur. Each needs a response, since the action vanishes without."""
    totals = range(3, degree(COVARIANCE, loops) + 3)
    return [(n, total - n) for total in totals for n in range(1, total + 1)]


def _sequences(kinds: frozenset[Legs], total: int) -> Iterator[tuple[Legs, ...]]:
    if not total:
        yield ()
    for legs in sorted(kinds):
        if (rest := total - (sum(legs) - 2)) >= 0:
            yield from ((legs, *others) for others in _sequences(kinds, rest))


def _retarded_lines(legs: Sequence[Legs], later: Sequence[range]) -> Iterator[tuple[Join, ...]]:
    """Every response leads to one of the nodes that are `later` than its own."""
    choices = (combinations_with_replacement(to, n) for (n, _), to in zip(legs, later, strict=True))
    for targets in product(*choices):
        yield tuple((source, target) for source, own in enumerate(targets) for target in own)


def _pairings(free: Counter[int], last: Join = (0, 0)) -> Iterator[tuple[Join, ...]]:
    """All ways to join the free fields of some nodes, with the lines in order from the `last`."""
    if not free:
        yield ()
        return
    first = min(free)
    for second in (rest := free - Counter([first])):
        if (line := (first, second)) >= last:
            yield from ((line, *more) for more in _pairings(rest - Counter([second]), line))


def reached(lines: Sequence[Join], start: int) -> set[int]:
    found = {start}
    for _ in lines:
        found.update(node for line in lines if found & {*line} for node in line)
    return found


def _is_irreducible(retarded: tuple[Join, ...], keldysh: tuple[Join, ...]) -> bool:
    """Whether it belongs to a self-energy: its ends hang on retarded lines, and no other line parts
    them if it is cut. A line to a shift of the mean parts none."""
    lines = retarded + keldysh
    inner = (k for k, line in enumerate(lines) if min(line) > 1)
    return all(min(line) > 1 for line in keldysh) and all(
        1 in reached(lines[:k] + lines[k + 1 :], 0) for k in inner
    )


def _in_normal_form(
    of: str, vertices: tuple[Legs, ...], retarded: tuple[Join, ...], keldysh: tuple[Join, ...]
) -> Diagram:
    """The first of all its numberings. Those that give the same graph are its symmetries."""
    ends, forms = len(_ENDS[of]), []
    for order in permutations(range(len(vertices))):
        new = [*range(ends), *(ends + order.index(k) for k in range(len(order)))]
        causal = sorted((new[a], new[b]) for a, b in retarded)
        plain = sorted((min(new[a], new[b]), max(new[a], new[b])) for a, b in keldysh)
        forms.append((tuple(vertices[k] for k in order), tuple(causal), tuple(plain)))
    parallel = prod(factorial(n) for lines in (retarded, keldysh) for n in Counter(lines).values())
    closed = sum(a == b for a, b in keldysh)
    return Diagram(of, *min(forms), sp.Rational(1, forms.count(min(forms)) * parallel * 2**closed))


@cache
def diagrams_of(of: str, loops: int, kinds: frozenset[Legs]) -> tuple[Diagram, ...]:
    """All connected ones with so many loops, from these kinds of vertex."""
    found, ends = dict[Diagram, None](), len(_ENDS[of])
    for vertices in _sequences(kinds, degree(of, loops)):
        legs = (*_ENDS[of], *vertices)
        # The vertices are listed from late to early. An end with a response precedes them all.
        later = [range(ends, len(legs)) if k < ends else range(k) for k in range(len(legs))]
        for retarded in _retarded_lines(legs, later):
            free = Counter({k: fields for k, (_, fields) in enumerate(legs)})
            free.subtract(target for _, target in retarded)
            for keldysh in _pairings(+free) if min(free.values()) >= 0 else ():
                whole = len(reached(retarded + keldysh, 0)) == len(legs)
                if whole and (of in (MEAN, COVARIANCE) or _is_irreducible(retarded, keldysh)):
                    found[_in_normal_form(of, vertices, retarded, keldysh)] = None
    return tuple(sorted(found, key=lambda each: (each.quantum, len(each.vertices))))
