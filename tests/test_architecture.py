import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import sympy as sp

import keldyshtwa as kt

PACKAGE = Path(kt.__file__).parent
NUMERICS = ["lapack", "inputs", "results", "geometry", "kinds", "lowering", "stepping", "driver"]
TASKS = ["realtime", "classical", "protocol", "simulation", "correlation", "thermal", "steady"]
STAGES = [
    *("algebra", "printing", "couplings", "sites", "operators", "phasespace", "stochastic"),
    *("functionals", "pathintegral", "fieldtheory", "verification"),
    *(f"numerics.{each}" for each in (*NUMERICS, "fields", "clusters")),
    *(f"numerics.tasks.{each}" for each in TASKS),
    *("numerics.exact", "gaussian", "loops", "instantons", "fromqutip"),
]
# Public methods that hand their object on to a later stage, and import it when they are called.
HANDOVERS = {
    ("operators.model", "numerics.exact.hilbert"),  # Model.to_qutip
    ("gaussian.propagators", "loops.series"),  # Fluctuations.loops
    ("stochastic.sde", "pathintegral.action"),  # SDE.action
    ("stochastic.sde", "numerics.tasks.realtime.export"),  # SDE.to_diffrax
    # Complex, lattice and continuum fields have subclasses of their own.
    ("pathintegral.action", "fieldtheory.fieldaction"),  # Action(...)
    ("pathintegral.action", "fieldtheory.classical"),  # Action.janssen, Action.onsager_machlup
    ("stochastic.sde", "fieldtheory.fieldaction"),  # SDE(...)
    ("stochastic.sde", "fieldtheory.doubling"),  # positive-P
    ("stochastic.sde", "stochastic.matchedsde"),  # sde_of
    ("stochastic.sde", "stochastic.matrixsde"),
    ("stochastic.comparison", "fieldtheory.differences"),  # compare
    ("fieldtheory.fieldsde", "fieldtheory.fieldaction"),  # FieldSDE.action
}
# SymPy's own hooks, and those of named tuples.
FOREIGN = {"_print", "_mpf_", "_prec", "_assumptions_orig", "_replace", "_asdict", "_fields"}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path.stem != "__init__"
}


def imports(module):
    """The modules of the package that one imports: at its top, in a function, or for a type."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            whole = any(each.name.startswith("keldyshtwa") for each in node.names)
            assert not whole or module in ("demo", "command"), module  # They act as users do.
        elif isinstance(node, ast.ImportFrom):
            parents = ["keldyshtwa", *module.split(".")][: -node.level]
            source = ".".join(filter(None, [*parents, node.module]))
            if source.startswith("keldyshtwa"):
                names = source, *(f"{source}.{each.name}" for each in node.names)
                yield from {name.removeprefix("keldyshtwa.") for name in names} & set(TREES)


def rank(module):
    """The modules at the top of the package come after all stages."""
    if "." not in module:
        return len(STAGES)
    [found] = [k for k, stage in enumerate(STAGES) if f"{module}.".startswith(f"{stage}.")]
    return found


def test_imports_point_to_earlier_stages():
    edges = {(module, other) for module in TREES for other in imports(module)}
    assert (
        {(module, other) for module, other in edges if rank(other) > rank(module)}
        <= HANDOVERS
        <= edges
    )


def test_no_import_closes_a_circle():
    graph = {m: {other for other in imports(m) if (m, other) not in HANDOVERS} for m in TREES}
    assert "numerics.stepping.diffraxstep" in graph["numerics.tasks.realtime.problem"]  # deferred
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def reaches(tree):
    """The underscore names that a module uses on others' objects, or imports, and does not own."""
    classes = [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    members = [getattr(node, "target", node) for each in classes for node in each.body]
    own = {getattr(node, "name", None) or getattr(node, "id", None) for node in members}
    attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    own |= {node.attr for node in attributes if ast.unparse(node.value) in ("self", "super()")}
    names = {node.attr for node in attributes}
    names |= {node.arg or "" for node in ast.walk(tree) if isinstance(node, ast.keyword)}
    imported = {node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
    return set(filter(is_private, names - own | imported)) - FOREIGN


def test_no_module_reaches_into_the_underscores_of_another():
    assert reaches(ast.parse("from a import _b; c._d(_e=1)")) == {"_b", "_d", "_e"}
    assert {module: found for module, tree in TREES.items() if (found := reaches(tree))} == {}


def test_a_name_of_a_type_means_one_thing():
    names = Counter()
    for tree in TREES.values():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                names[node.name] += 1
            elif isinstance(node, ast.Assign | ast.AnnAssign) and "TypeVar" not in ast.dump(node):
                names[ast.unparse(getattr(node, "target", None) or node.targets[0])] += 1
    types = {name: count for name, count in names.items() if re.fullmatch(r"[A-Z][a-z]\w*", name)}
    assert "State" in types and [name for name, count in types.items() if count > 1] == []


def test_files_share_a_name_only_where_they_share_a_role():
    """Each stage has its core, each task its job, and each kind of site has two sides."""
    names = Counter(m.rpartition(".")[2] for m in TREES if not m.startswith("numerics.kinds."))
    assert {name for name, count in names.items() if count > 1} == {"core", "job"}


def test_the_check_never_reaches_one_sided_symbols(monkeypatch):
    from keldyshtwa.phasespace import onesided
    from keldyshtwa.sites import kind, spin

    def forbidden(*arguments):
        raise AssertionError("the correspondence route used a one-sided symbol")

    used = {module.rpartition(".")[2] for module in imports("stochastic.correspondence")}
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
