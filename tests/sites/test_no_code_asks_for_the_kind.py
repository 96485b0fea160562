"""Code asks a kind what it can do, and never which kind it is."""

import ast
from pathlib import Path

import pytest

import keldyshtwa as kt

PACKAGE = Path(kt.__file__).parent
OWN_FILES = ("sites/", "numerics/kinds/")
# The two checks must not share the kinds' code. A space knows how a user's fields are held.
OWN_CODE = ("stochastic/correspondence.py", "verification/", "phasespace/space.py")
# These name a kind to make its operators and states, or exist for spins-1/2 alone.
FOR_ONE_KIND = (
    "operators/letters.py",
    "states.py",
    "numerics/inputs/temperatures.py",
    "numerics/tasks/thermal/",
)
NAMES = {"SPIN", "OWN", "SpinHalf", "BosonicMode", "OwnFields", "mode_family"}
WORDS = {"spin", "mode", "mode ", "flat"}


def name_of(node):
    return getattr(node, "id", None) or getattr(node, "attr", None)


def conditions(tree):
    """Every expression whose truth decides something."""
    for node in ast.walk(tree):
        if isinstance(node, ast.If | ast.IfExp | ast.While):
            yield node.test
        elif isinstance(node, ast.comprehension):
            yield from node.ifs
        elif isinstance(node, ast.BoolOp):
            yield from node.values
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            yield node.operand


def questions(source):
    """The lines that name a kind, compare with its word, or ask whether fields are a user's."""
    tree = ast.parse(source)
    found = [node for node in ast.walk(tree) if name_of(node) in NAMES]
    found += [node for node in conditions(tree) if name_of(node) == "own_fields"]
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) or name_of(getattr(node, "func", None)) == "startswith":
            inside = list(ast.walk(node))
            words = {each.value for each in inside if isinstance(each, ast.Constant)}
            found += [node] * bool(
                words & WORDS or "word" in (getattr(x, "attr", 0) for x in inside)
            )
    return sorted({node.lineno for node in found})


def test_outside_the_kinds_own_files():
    paths = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    exempt = OWN_FILES + OWN_CODE + FOR_ONE_KIND
    assert all(any(name.startswith(each) for name in paths) for each in exempt)
    found = {
        n: questions(p.read_text("utf-8")) for n, p in paths.items() if not n.startswith(exempt)
    }
    assert not {name: lines for name, lines in found.items() if lines}


@pytest.mark.parametrize(
    "source",
    [
        "a if family == SPIN else b",
        "family.startswith('mode ')",
        "isinstance(kind, SpinHalf)",
        "kind.word == other",
        "'spin' in counts",
        "space.own_fields and a",
    ],
)
def test_such_a_question_is_seen(source):
    assert questions(source) == [1]
