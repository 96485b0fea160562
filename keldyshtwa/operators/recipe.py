"""How an operator or a channel was typed, before any algebra was done on it.

`kt.verify` builds its matrices from this record, so that a fault in the normal form cannot
reach both sides of the check.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

RecipeKind = Literal[
    "unknown", "scalar", "letter", "sum", "product", "dag", "Sum", "list", "channel", "written"
]
Step = tuple[RecipeKind, tuple[int, ...], object, object]


class Typed(NamedTuple):
    """A named family: spins of the length `spin`, or sites with the given `levels`."""

    name: str
    spin: Any = None
    levels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Recipe:
    """One step, applied to `parts`. What `detail` holds depends on the kind:

    scalar    the SymPy expression
    letter    (name, site); the name is one of x, y, z, +, -, or "mode " and a mode's name. In a
              named family its `Typed` comes third, and the name of a matrix is its pair of levels
    Sum       (indices, whether they are distinct)
    list      the index that picks one of the parts
    channel   the rate as it was given; the one part is the jump
    written   (sizes, values of free indices), as `expand` put them in

    The `meaning` of a letter is its family and the weights of its generators. `subs` builds the
    operator anew from it; `kt.verify` does not read it.
    """

    kind: RecipeKind
    parts: tuple[Recipe, ...] = ()
    detail: Any = None
    meaning: Any = None

    def steps(self) -> list[Recipe]:
        """Every step once, each after its parts. Python's `sum` nests too deep for recursion."""
        done: dict[Recipe, None] = {}
        waiting = [self]
        while waiting:
            if missing := [part for part in waiting[-1].parts if part not in done]:
                waiting += missing
            else:
                done[waiting.pop()] = None
        return list(done)

    def __reduce__(self) -> tuple[Callable[[Sequence[Step]], Recipe], tuple[list[Step]]]:
        place = {step: number for number, step in enumerate(self.steps())}
        flat = [
            (s.kind, tuple(place[part] for part in s.parts), s.detail, s.meaning) for s in place
        ]
        return _rebuilt, (flat,)


def _rebuilt(flat: Sequence[Step]) -> Recipe:
    steps: list[Recipe] = []
    for kind, parts, *details in flat:
        steps.append(Recipe(kind, tuple(steps[number] for number in parts), *details))
    return steps[-1]


UNKNOWN = Recipe("unknown")
