"""The command `keldyshtwa`: derive, check, simulate and draw the model in a Python file."""

from __future__ import annotations

import argparse
import codecs
import io
import sys
import traceback
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import keldyshtwa as kt

from .pathintegral.chapters import STAGES
from .phasespace.representations import ORDERS, WIGNER
from .phasespace.rules import SDE_RULES
from .verification.words import TooLargeToVerify

_DEMO = Path(__file__).with_name("demo.py")
_FILE_FORMAT = """\
The file defines `model`. To be simulated it also defines `state`, `times` and `observables`,
and may define `params`, `options` (keywords of simulate) and `cutoff` (for the exact solution).
It may set `rules` and `clusters`, as for derive.
If it defines `ell`, a step weight assembled by hand, that is derived and checked instead.
In place of `model` it may define `action`, a kt.Action, and for continuum fields a `grid`.

Exit status: 0 if the checks pass, 1 if one fails, 2 on bad input."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="keldyshtwa",
        description="Derive a model's stochastic equations, check them, and simulate them.",
        epilog=_FILE_FORMAT,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("file", help="a Python file with a model or an action, or 'demo' for a driven atom")
    add("--rules", choices=SDE_RULES, help="correspondence rules (default: the file's, or auto)")
    add("--clusters", type=int, metavar="SIZE", help="treat this many sites together, exactly")
    add("--representation", choices=ORDERS, default=WIGNER, help="for modes (default: wigner)")
    add("--stages", nargs="+", choices=STAGES, default=(), help="show only these stages")
    add("--compare-products", action="store_true", help="add the ordinary-product truncation")
    add("--output", type=Path, default=Path("output"), help="folder for files (default: output)")
    add("--trajectories", type=int, help="overrides the file's options")
    add("--seed", type=int, help="overrides the file's options")
    add("--no-simulation", action="store_true", help="only derive and check")
    add("--no-exact", action="store_true", help="skip the exact solution")
    add("--version", action="version", version=f"%(prog)s {kt.__version__}")
    return parser


def _load(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"{path} is not a file. Name a Python file with a model, or 'demo'.")
    source: bytes | str = path.read_bytes()
    if source[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        source = path.read_text("utf-16")
    names: dict[str, Any] = {"__name__": "keldyshtwa_model", "__file__": str(path)}
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, str(path), "exec"), names)
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        where = f"{path}, line {frames[-1].lineno}" if frames else str(path)
        raise ValueError(f"{where}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    if not isinstance(names.get("model"), kt.Model) and not isinstance(
        names.get("action"), kt.Action
    ):
        raise ValueError(
            f"{path} must define `model = kt.Model(...)` or `action = kt.Action(...)`."
        )
    return names


def _heading(title: str) -> None:
    print(f"\n{title}\n{'─' * len(title)}", flush=True)


def _write(path: Path, content: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content, "utf-8")
    else:
        content.savefig(path, dpi=150)
    print(f"Wrote {path}")


def _simulate(names: dict[str, Any], sdes: dict[str, kt.SDE], arguments: argparse.Namespace) -> Any:
    """Runs each SDE and the master equation, prints how far apart they are, and
    gives the figure."""
    from .numerics.exact.hilbert import TooLargeError

    if missing := [name for name in ("state", "times", "observables") if name not in names]:
        raise ValueError(
            f"{arguments.file} defines no `{missing[0]}`. Add it, or pass --no-simulation."
        )
    request, params = (names["state"], names["times"], names["observables"]), names.get("params")
    chosen = {"trajectories": arguments.trajectories, "seed": arguments.seed}
    options = names.get("options", {}) | {k: v for k, v in chosen.items() if v is not None}
    _heading("Simulation")
    results = {
        label: kt.simulate(sde, *request, params=params, **options) for label, sde in sdes.items()
    }
    for label, result in results.items():
        print(f"{label}: {result}")
    exact = None
    try:
        if not arguments.no_exact and isinstance(names.get("model"), kt.Model):
            exact = kt.exact(names["model"], *request, params=params, cutoff=names.get("cutoff"))
    except TooLargeError:
        print("There is no exact solution to compare with: the system is too large.")
    for label, result in results.items():
        for name, expected in exact.mean.items() if exact else ():
            worst = np.nanmax(np.abs(result.mean[name] - expected))
            print(
                f"{label}: {name} differs from the exact curve by up to {worst:.2g} "
                f"(standard error {np.nanmax(result.stderr[name]):.2g})."
            )
    return kt.plot.against_exact(results, exact)


def _verified(derivation: kt.Derivation, names: dict[str, Any]) -> bool:
    """Prints the check on numbers. A model too large for it is said to be so, and passes."""
    try:
        report = kt.verify(replace(derivation, model=names["model"]), params=names.get("params"))
    except TooLargeToVerify as error:
        print(f"Not checked: {str(error).removeprefix('subject: ')}")
        return True
    print(report)
    return report.holds


def _run_action(names: dict[str, Any], arguments: argparse.Namespace, stem: Path) -> None:
    """An action has no master equation to be checked against."""
    chosen = (
        arguments.rules not in (None, "auto")
        or arguments.clusters
        or arguments.representation != WIGNER
    )
    if chosen or arguments.compare_products:
        raise ValueError(
            f"{arguments.file} defines an action, which has fixed its products, rules and "
            "representation. Leave those options out."
        )
    derivation = kt.derive(names["action"])
    print(shown := derivation.show(*arguments.stages))
    _write(Path(f"{stem}.tex"), shown.latex(document=True))
    if not arguments.no_simulation:
        sde = derivation.sde.discretize(names["grid"]) if "grid" in names else derivation.sde
        _write(Path(f"{stem}.png"), _simulate(names, {"SDE": sde}, arguments))


def _run(arguments: argparse.Namespace) -> bool:
    path = (
        _DEMO if arguments.file == "demo" and not Path("demo").is_file() else Path(arguments.file)
    )
    names = _load(path)
    model, stem = names.get("model"), arguments.output / path.stem
    rules = arguments.rules or names.get("rules", "auto")
    if not isinstance(model, kt.Model):
        _run_action(names, arguments, stem)
        return True
    if arguments.representation != WIGNER and (arguments.compare_products or "ell" in names):
        raise ValueError("--representation: ordinary products and `ell` are in Weyl symbols.")
    chosen = {"rules": rules, "representation": arguments.representation}
    clusters = names.get("clusters") if arguments.clusters is None else arguments.clusters
    if "ell" in names:
        derivation = kt.derive(names["ell"], clusters=clusters)
    else:
        derivation = kt.derive(model, **chosen, clusters=clusters)
    print(shown := derivation.show(*arguments.stages))
    passed = True
    if derivation.step_weight:  # The matrix form has no second route.
        report = kt.compare(derivation.sde, kt.correspondence_sde(model, **chosen))
        _heading("Check against the correspondence rules")
        print(report)
        passed = report.agree
    _heading("Check against explicit matrices")
    passed &= _verified(derivation, names)
    _write(Path(f"{stem}.tex"), shown.latex(document=True))
    label = "TWA" if arguments.representation == WIGNER else arguments.representation
    sdes = {"star product" if arguments.compare_products else label: derivation.sde}
    if arguments.compare_products:
        products = kt.compare_products(model, rules=rules.replace("matched", "auto"))
        print(f"\n{products}")
        _heading("Check of the ordinary product against explicit matrices")
        passed &= _verified(products.ordinary, names)
        _write(Path(f"{stem}_products.tex"), products.latex())
        sdes["ordinary product"] = products.ordinary.sde
    if passed and not arguments.no_simulation:
        suffix = "_products" * arguments.compare_products
        _write(Path(f"{stem}{suffix}.png"), _simulate(names, sdes, arguments))
    return passed


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status."""
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8")
    try:
        return 0 if _run(arguments) else 1
    except (ValueError, TypeError, ArithmeticError, OSError) as error:
        print(f"keldyshtwa: {error}", file=sys.stderr)
        return 2
