"""Where a long formula breaks: before a plus or a minus, and in as few brackets as possible."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

_TOKEN = re.compile(
    r"\\(?:left|right)\b\s*(?:\\[a-zA-Z]+|\\?.)|\\(?:begin|end)\{\w+\}|\\[a-zA-Z]+|\\?."
)
# Widths in points, at a type size of ten.
_WIDTHS = {
    **dict.fromkeys(["+", "-", r"\pm", r"\times", r"\circ"], 12.3),
    **dict.fromkeys(["=", r"\ne"], 13.4),
    **dict.fromkeys([r"\sin", r"\cos", r"\cot", r"\csc", r"\tan", r"\log", r"\exp"], 16.0),
    **dict.fromkeys([*"ijl|.,'[]", r"\left|", r"\right|"], 3.5),
    **dict.fromkeys([r"\bar", r"\dot", r"\tilde", r"\mathrm", r"\text", r"\overline", " "], 0.0),
    **dict.fromkeys([r"\bigl", r"\bigr", r"\Bigl", r"\Bigr", r"\!", r"\operatorname"], 0.5),
    **{r"\,": 1.7, r"\sum": 10.0, r"\int": 12.0, r"\sqrt": 9.0, r"\quad": 10.0, r"\qquad": 20.0},
}


class Stretch(NamedTuple):
    """Part of a formula with no break in it, and the number of brackets open at its start."""

    depth: int
    source: str


def text_width(source: str) -> float:
    return sum(not unicodedata.combining(character) for character in source)


def _next_width(tokens: Iterator[str]) -> float | None:
    """Of one token with its arguments; None at the end of a group."""
    token = next(tokens, "}")
    if token == "}":
        return None
    if token == "{":
        return sum(iter(lambda: _next_width(tokens), None), 0.0)
    if token == r"\frac":
        return max(_next_width(tokens) or 0, _next_width(tokens) or 0) + 2.4
    if token in "_^":
        return 0.72 * (_next_width(tokens) or 0)
    return _WIDTHS.get(token, 8.0 if token[-1].isupper() or token[1:2].isupper() else 5.4)


def latex_width(source: str) -> float:
    """An estimate in points."""
    return _next_width(iter(["{", *_TOKEN.findall(source)])) or 0.0


def text_stretches(source: str) -> list[Stretch]:
    found, depth = [], 0
    for part in re.split(r" (?=[+−] (?!c\.c\.|t′))", source):
        found.append(Stretch(depth, part))
        depth += sum(map(part.count, "([")) - sum(map(part.count, ")]"))
    return found


def _sized(tokens: list[str], start: int, end: int) -> None:
    """Give a pair of brackets a fixed size, since a line cannot break inside \\left and \\right."""
    inside = "".join(tokens[start + 1 : end])
    tall = re.search(r"\\frac|\\sum|\\Bigl", inside)
    size = "Big" if tall else "big" if re.search(r"[(^]", inside) else ""
    tokens[start] = (rf"\{size}l" if size else "") + tokens[start][-1]
    tokens[end] = (rf"\{size}r" if size else "") + tokens[end][-1]


def latex_stretches(source: str) -> list[Stretch]:
    tokens = _TOKEN.findall(source)
    brackets: list[int] = []
    starts, closed = [(0, 0)], 0
    for k, token in enumerate(tokens):
        if not closed and token in (r"\left(", r"\left["):
            brackets.append(k)
        elif not closed and token in (r"\right)", r"\right]"):
            _sized(tokens, brackets.pop(), k)
        elif re.match(r"[{(]|\\left\b|\\begin\{", token):
            closed += 1
        elif re.match(r"[})]|\\right\b|\\end\{", token):
            closed -= 1
        elif not closed and token in "+-" and tokens[k - 1 : k + 2 : 2] == [" ", " "]:
            starts += [] if "".join(tokens[k + 2 : k + 6]) == r"\text{c." else [(len(brackets), k)]
    ends = [k for _, k in starts[1:]] + [len(tokens)]
    return [
        Stretch(depth, "".join(tokens[start:end]).strip())
        for (depth, start), end in zip(starts, ends, strict=True)
    ]


def _units(
    stretches: list[Stretch], room: float, width: Callable[[str], float]
) -> Iterator[Stretch]:
    """Runs that fit on a line. A bracket is opened up only if it does not."""
    whole = " ".join(each.source for each in stretches)
    if len(stretches) == 1 or width(whole) <= room:
        yield Stretch(stretches[0].depth, whole)
        return
    depth = min(each.depth for each in stretches[1:])
    starts = [k for k, each in enumerate(stretches) if k == 0 or each.depth == depth]
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        yield from _units(stretches[start:end], room, width)


def broken(
    stretches: list[Stretch], room: float, indent: float, width: Callable[[str], float]
) -> list[tuple[int, str]]:
    """The lines of a formula, each with its number of indents: two inside a term that is cut."""
    first, *rest = _units(stretches, room - indent, width)
    outermost = min((unit.depth for unit in rest), default=0)
    lines, used = [(0, first.source)], width(first.source)
    for unit, after in zip(rest, [*rest[1:], first], strict=False):
        level = 1 + (unit.depth > outermost)
        used += (length := width(" " + unit.source))
        # A term that is cut has its lines to itself.
        if used > room or (level == 1 and (lines[-1][0] == 2 or after.depth > outermost)):
            lines.append((level, unit.source))
            used = level * indent + length
        else:
            lines[-1] = lines[-1][0], f"{lines[-1][1]} {unit.source}"
    return lines
