"""The value of a diagram, as a sum over the orders of its vertices in time.

Forwards in time every line is e^{Jt}: a retarded one starts as the unit matrix, and a Keldysh one
as the Gaussian covariance. So the integral over the time between two vertices is the inverse of
−(J ⊕ J ⊕ …), with a J for each line that is under way.
"""

from __future__ import annotations

from functools import cache, reduce
from itertools import count, product
from operator import add
from typing import Any, NamedTuple, Protocol

import numpy as np

from .diagrams import COVARIANCE, MEAN, Diagram, reached

Flow = tuple[int, int]
"""A momentum, as so many times the outer one and so many times that of the loop."""
REST: Flow = 0, 0


def opposite(flow: Flow) -> Flow:
    return -flow[0], -flow[1]


class FeynmanRules(Protocol):
    """In a basis of its own choice for each momentum. Arrays have an axis of frequencies first."""

    has_momentum: bool

    def vertex(self, outgoing: tuple[Flow, ...], incoming: tuple[Flow, ...]) -> np.ndarray: ...

    def covariance(self, flow: Flow) -> np.ndarray:
        """Of a field with this momentum, and one with the opposite."""

    def waited(self, values: np.ndarray, moving: dict[int, Flow], sign: int) -> np.ndarray:
        """The integral over a time in which these axes move, times e^{i·sign·ωt}."""

    def tidied(self, values: np.ndarray) -> np.ndarray: ...


class Legged(NamedTuple):
    """An array with a label for each axis after the first."""

    values: np.ndarray
    labels: tuple[int, ...]

    def __mul__(self, other: Legged) -> Legged:  # type: ignore[override]
        """Summed over the labels that occur twice."""
        both = self.labels + other.labels
        free = sorted(each for each in both if both.count(each) == 1)
        operands: Any = self.values, [..., *self.labels], other.values, [..., *other.labels]
        return Legged(np.einsum(*operands, [..., *free]), tuple(free))


@cache
def routing(diagram: Diagram) -> tuple[Flow, ...]:
    """For one loop: the momentum of each line, from its first node to its second. The outer one
    enters at end 1. The lines of the loop carry p and k − p."""
    lines = diagram.retarded + diagram.keldysh
    gains = {0: np.array([1, 0]), 1: np.array([-1, 0])}
    flows = [(0, 1), (0, 0), (0, -1), (1, 0), (-1, 0), (1, -1), (-1, 1)]
    for chosen in product(flows, repeat=len(lines)):
        balance = np.zeros((diagram.ends + len(diagram.vertices), 2), int)
        for (a, b), flow in zip(lines, chosen, strict=True):
            balance[a] -= flow
            balance[b] += flow
        kept = all((own == gains.get(k, 0)).all() for k, own in enumerate(balance))
        if kept and any(loop for _, loop in chosen):
            return chosen
    raise AssertionError("A diagram with one loop has a routing.")


class _Orders:
    """Lines are labelled by their places: first the retarded ones, and then the Keldysh ones."""

    def __init__(self, diagram: Diagram, rules: FeynmanRules) -> None:
        self.diagram, self.rules, self.lines = diagram, rules, diagram.retarded + diagram.keldysh
        self.flows = routing(diagram) if rules.has_momentum else (REST,) * len(self.lines)
        self.nodes = frozenset(range(diagram.ends, diagram.ends + len(diagram.vertices)))
        self.outer = [
            next(k for k, line in enumerate(self.lines) if end in line)
            for end in range(diagram.ends)
        ]
        self.amputated = diagram.of not in (MEAN, COVARIANCE)
        self.after = cache(self._after)

    def _vertex(self, node: int, past: frozenset[int]) -> Legged:
        """With the covariance of each Keldysh line that begins here."""
        outgoing: dict[int, Flow] = {}
        incoming: dict[int, Flow] = {}
        starts, spare = [], count(len(self.lines))
        for line, ((a, b), flow) in enumerate(zip(self.lines, self.flows, strict=True)):
            arriving = flow if node == b else opposite(flow)
            if node not in (a, b):
                continue
            if line < len(self.diagram.retarded):
                (incoming if node == b else outgoing)[line] = flow
            elif a in past or b in past:
                incoming[line] = arriving
            else:
                incoming[own := next(spare)] = arriving
                starts.append(Legged(self.rules.covariance(arriving), (own, line)))
                if a == b:
                    incoming[line] = opposite(arriving)
        values = self.rules.vertex(tuple(outgoing.values()), tuple(incoming.values()))
        found = Legged(values, (*outgoing, *incoming))
        for each in starts:
            found *= each
        return found

    def _after(self, past: frozenset[int]) -> Legged:
        """The lines that are under way, once these vertices have acted in any causal order."""
        if not past:
            return Legged(np.ones(1, int), ())
        last = (x for x in past if not any(a == x and b in past for a, b in self.diagram.retarded))
        terms = [self.after(past - {node}) * self._vertex(node, past - {node}) for node in last]
        values, labels = reduce(add, (each.values for each in terms)), terms[0].labels
        if self.amputated and past == self.nodes:
            return Legged(self.rules.tidied(values), labels)
        moving = {
            axis: self.flows[line] if self.lines[line][0] in past else opposite(self.flows[line])
            for axis, line in enumerate(labels, 1)
            if not (self.amputated and line in self.outer)
        }
        sign = 0
        if self.amputated:  # The phase is ω times the time of end 0 less that of end 1.
            late, early = (max(self.lines[line]) in past for line in self.outer)
            sign = int(early) - int(late)
        return Legged(self.rules.waited(values, moving, sign), labels)

    def is_cut_off(self) -> bool:
        """Whether a line without momentum ends on a vertex that is zero for it, as at a gradient.
        The shift of the mean that it carries may then be infinite, and does not matter."""
        for line, (_, target) in enumerate(self.diagram.retarded):
            others = self.lines[:line] + self.lines[line + 1 :]
            hanging = self.flows[line] == REST and 0 in reached(others, target)
            if (
                hanging
                and target in self.nodes
                and not self._vertex(target, frozenset()).values.any()
            ):
                return True
        return False


def value_of(diagram: Diagram, rules: FeynmanRules) -> np.ndarray | int:
    """With an axis of frequencies and one for each end, and with its symmetry factor."""
    orders = _Orders(diagram, rules)
    if rules.has_momentum and orders.is_cut_off():
        return 0
    values, labels = orders.after(orders.nodes)
    axes = [1 + labels.index(line) for line in orders.outer]
    return values.transpose(0, *axes) / int(1 / diagram.symmetry_factor)
