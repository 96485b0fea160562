"""docs/thresholds.md names what exists, with its true value, and leaves out no module."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

import keldyshtwa as kt

PACKAGE = Path(kt.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "thresholds.md"
SIGNS = {"isclose", "allclose", "finfo", "spacing", "matrix_rank", "default_rng", "Random"}


def entries() -> Iterator[tuple[Path, str, str]]:
    """(module, name, value or nothing) from the first column of each folder's table."""
    for section in PAGE.read_text("utf-8").split("\n## `")[1:]:
        folder = PACKAGE / section[: section.index("`")]
        for cell in re.findall(r"^\| (`.*?) \|", section, re.MULTILINE):
            for name, value in re.findall(r"`(.+?)`(?: = ([\d.e-]+))?", cell):
                if name.endswith(".py"):
                    module = folder / name
                else:
                    yield module, name, value


def nodes(module):
    return ast.walk(ast.parse(module.read_text("utf-8")))


def name_of(node):
    return next((getattr(node, key) for key in ("name", "id", "attr") if hasattr(node, key)), None)


def constants(module):
    """The source of the value of each name that is assigned."""
    for node in nodes(module):
        if isinstance(node, ast.Assign):
            sides = (getattr(side, "elts", [side]) for side in (node.targets[0], node.value))
            for target, value in zip(*sides, strict=False):
                yield name_of(target), ast.unparse(value).removeprefix("Decimal").strip("(')")


def is_threshold(node):
    if not isinstance(node, ast.Constant):
        return name_of(node) in SIGNS
    small = isinstance(node.value, float) and 0 < node.value < 1e-3
    return small or bool(re.fullmatch(r"\d+e-\d\d", str(node.value)))


def test_every_name_on_the_page_exists_and_has_its_value():
    for module, name, value in entries():
        assert name in map(name_of, nodes(module)), (module, name)
        if value:
            assert float(dict(constants(module))[name]) == float(value), (module, name)


def test_every_module_with_a_small_number_or_a_random_probe_is_on_the_page():
    found = {path for path in PACKAGE.rglob("*.py") if any(map(is_threshold, nodes(path)))}
    assert PACKAGE / "algebra" / "zero.py" in found
    assert found - {module for module, _, _ in entries()} == set()
