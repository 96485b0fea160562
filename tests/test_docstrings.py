"""`help()` is a manual: each public name documents its arguments and has an example that runs."""

import doctest
import inspect
import pkgutil
import re
from functools import cached_property
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt

REFERENCE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text("utf-8")
# Users get these from functions, so the arguments of their constructors are internal.
NOT_CONSTRUCTED = {"Operator", "Equations"}


def exported(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value, f"{name}.")
        elif value is not kt.t:
            yield prefix + name, value


def members(classes):
    """The public methods and properties that the package defines, inherited ones too."""
    for name, cls in classes.items():
        for base in getattr(cls, "__mro__", ())[::-1]:
            if base.__module__.startswith("keldyshtwa"):
                for key, value in vars(base).items():
                    wanted = inspect.isfunction(value) or isinstance(value, PROPERTIES)
                    if wanted and not key.startswith("_") and key != "core":
                        yield f"{name}.{key}", value


PROPERTIES = property | cached_property
EXPORTED = dict(exported(kt))
RETURNED = {
    path.rpartition(".")[2]: pkgutil.resolve_name(path)
    for path in re.findall(r"autoclass:: (\S+)", REFERENCE)
}
PUBLIC = EXPORTED | RETURNED | dict(members(EXPORTED | RETURNED))
CALLABLE = {name: value for name, value in PUBLIC.items() if callable(value)}


def section(value, title):
    text = inspect.cleandoc(value.__doc__ or "") + "\n"
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n|\n)+)", text, re.MULTILINE)
    return found[1] if found else ""


def entries(value, title):
    return set(re.findall(r"^ {4}\**(\w+): +\S", section(value, title), re.MULTILINE))


def parameters(name):
    value = CALLABLE[name]
    if name in NOT_CONSTRUCTED or inspect.isclass(value) and issubclass(value, Exception):
        return {}
    found = inspect.signature(value).parameters
    return {
        key: each for key, each in found.items() if key not in ("self", "core") and key[0] != "_"
    }


def test_every_public_name_has_a_docstring():
    assert {"sx", "states.up", "SDE.drift", "SDE.latex", "Correlation.spectrum"} <= set(PUBLIC)
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []


def test_the_reference_page_leaves_no_name_out():
    for excluded in re.findall(r":exclude-members: (.*)", REFERENCE):
        assert not set(excluded.split(", ")) & set(PUBLIC)


def test_every_argument_is_documented_and_no_other():
    wrong = {}
    for name, value in CALLABLE.items():
        taken, bases = set(parameters(name)), getattr(value, "__mro__", ())
        attributes = {key for base in bases for key in entries(base, "Attributes")}
        if difference := (taken - attributes) ^ entries(value, "Args"):
            wrong[name] = difference
    assert wrong == {}


def test_every_function_says_what_it_returns():
    functions = {name: value for name, value in CALLABLE.items() if not inspect.isclass(value)}
    silent = [name for name, value in functions.items() if not section(value, "Returns")]
    assert [name for name in silent if functions[name].__annotations__["return"] != "None"] == []


def test_every_signature_names_real_types():
    """Only keywords that are passed on, as to Matplotlib, may be anything."""
    vague = []
    for name, value in CALLABLE.items():
        own = [each for each in parameters(name).values() if each.kind is not each.VAR_KEYWORD]
        types = [each.annotation for each in own]
        types += [] if inspect.isclass(value) else [inspect.signature(value).return_annotation]
        if re.search(r"\b(Any|_empty)\b", str(types)):
            vague.append(name)
    assert vague == []


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "name", [name for name, value in PUBLIC.items() if name in EXPORTED or ">>>" in value.__doc__]
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = section(PUBLIC[name], "Example"), {"kt": kt, "np": np, "sp": sp}
    example, report = doctest.DocTestParser().get_doctest(text, names, name, None, 0), []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    outcome = runner.run(example, out=report.append)
    plt.close("all")
    assert outcome.attempted, f"{name} has no section 'Example:'"
    assert not outcome.failed, "".join(report)
