import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import sympy as sp

import keldyshtwa as kt

PACKAGE = Path(kt.__file__).parent
STAGES = [
    "algebra",
    "printing",
    "couplings",
    "sites",
    "operators",
    "phasespace",
    "stochastic",
    "pathintegral",
    "verification",
    "numerics",
    "gaussian",
]


def imports(path):
    """The modules of the package that a file imports at its top."""
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom):
            parts = (
                *package[: len(package) + 1 - node.level] * bool(node.level),
                *(node.module or "").split("."),
            )
            if parts[0] == "keldyshtwa":
                yield [part for part in parts[1:] if part]


def test_imports_point_to_earlier_stages():
    for position, stage in enumerate(STAGES):
        for path in (PACKAGE / stage).rglob("*.py"):
            assert {parts[0] for parts in imports(path)} <= set(STAGES[: position + 1]), path


def test_numerics_has_no_circle_of_imports_even_deferred_ones():
    layers = ["lapack", "inputs", "results", "lowering", "stepping", "driver", "tasks", "exact"]
    graph = {}
    for path in (PACKAGE / "numerics").rglob("[!_]*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                name = "." * node.level + (node.module or "")
                source = resolve_name(name, module.rpartition(".")[0])
                graph[module] |= {source, *(f"{source}.{each.name}" for each in node.names)}
    inside = {module: used & graph.keys() for module, used in graph.items()}
    assert "keldyshtwa.numerics.stepping.diffraxstep" in set().union(*inside.values())
    TopologicalSorter(inside).prepare()
    for module, used in inside.items():
        own, *others = (layers.index(each.split(".")[2]) for each in (module, *used))
        assert max(others, default=0) <= own, module


def test_the_check_never_reaches_one_sided_symbols(monkeypatch):
    from keldyshtwa.phasespace import onesided
    from keldyshtwa.sites import kind, spin
    from keldyshtwa.stochastic import correspondence

    def forbidden(*arguments):
        raise AssertionError("the correspondence route used a one-sided symbol")

    used = {parts[-1] for parts in imports(Path(correspondence.__file__))}
    assert "spin" in used and not used & {"onesided", "keldysh", "weyl"}
    for owner, name in (
        (spin.SpinHalf, "one_sided"),
        (spin.SpinHalf, "reduced"),
        (kind.Kind, "one_sided"),
        (onesided, "one_sided"),
    ):
        monkeypatch.setattr(owner, name, forbidden)
    a = kt.boson("untouched")
    model = kt.Model(H=kt.sx() * a.dag() * a, jumps=[a, kt.sminus(0) + kt.sminus(1)])
    assert len(kt.correspondence_sde(model).drift) == 6


def test_the_check_on_numbers_imports_only_the_types_of_what_it_reads():
    allowed = {"Recipe", "Index", "Field", "Defined", "index", "t", "Sampled", "OffDiagonal"}
    for path in (PACKAGE / "verification").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(each.name.startswith("keldyshtwa") for each in node.names), path
            elif isinstance(node, ast.ImportFrom) and path.name != "report.py":
                outside = node.level > 1 or (node.module or "").startswith("keldyshtwa")
                assert node.module != "report", path
                assert not outside or {each.name for each in node.names} <= allowed, path


def test_the_check_on_numbers_runs_nothing_of_the_derivation():
    from keldyshtwa.verification.report import claims_of
    from keldyshtwa.verification.residuals import examine

    i, j = kt.indices("i j", sp.Symbol("N"))
    a, rates = kt.boson("a"), sp.IndexedBase("G")
    H = kt.Sum(kt.sz(i) * kt.sz(j) / (i - j) ** 2, i, j, distinct=True) + a.dag() * a * kt.t
    claims = claims_of(kt.derive(kt.Model(H=H, jumps=[kt.Channel(kt.sminus(i), rate=rates[i, j])])))
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        examine(claims, {})
    finally:
        sys.setprofile(None)
    inside = {Path(x).relative_to(PACKAGE) for x in files if Path(x).is_relative_to(PACKAGE)}
    others = {path.as_posix() for path in inside if path.parts[0] != "verification"}
    assert others == {"algebra/symbols.py", "operators/recipe.py"}


def test_the_symbolic_stages_do_not_import_jax():
    script = (
        "import sys, keldyshtwa as kt;"
        "model = kt.Model(H=kt.sx(), jumps=[kt.sminus()]);"
        "str(kt.derive(model)), str(kt.compare_products(model)), kt.states.up(), "
        "kt.verify(model), "
        "kt.couplings.chain(3);sys.exit('jax' in sys.modules or 'matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
