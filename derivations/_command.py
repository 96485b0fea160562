"""Finding the scripts and running them."""

import argparse
import inspect
import pkgutil
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path

import matplotlib

from ._report import CriterionMissed, Report


def names() -> list[str]:
    """Every script in this folder."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return sorted(module.name for module in modules if not module.name.startswith("_"))


def run(name: str, *, output: str | Path = "output", paper_size: bool = False) -> Report:
    """Run one script. Raises `CriterionMissed` if it misses a criterion."""
    script = import_module(f"{__package__}.{name}")
    report = Report(name, Path(output), paper_size)
    title = (script.__doc__ or "").strip().partition("\n")[0]
    report.say(f"{name} ({'paper' if paper_size else 'quick'} size): {title}")
    start = time.perf_counter()
    script.reproduce(report)
    report.say(f"  time    {time.perf_counter() - start:.1f} s")
    report.conclude()
    return report


def main(
    reproduce: Callable[[Report], None] | None = None, arguments: Sequence[str] | None = None
) -> None:
    """The command line: for the script that defines `reproduce`, or else for those named."""
    alone = Path(inspect.getfile(reproduce)).stem if reproduce else None
    parser = argparse.ArgumentParser(
        prog=f"python -m derivations{'.' + alone if alone else ''}",
        description="Derive, check and draw the results of the paper.",
    )
    if not alone:
        parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(names())}")
    parser.add_argument("--paper-size", action="store_true", help="default: a quick size")
    parser.add_argument("--output", default="output", metavar="DIR", help="default: output")
    options = parser.parse_args(arguments)
    chosen = [alone] if alone else [Path(name).stem for name in options.names] or names()
    if unknown := [name for name in chosen if name not in names()]:
        parser.error(f"there is no script {unknown[0]!r}; choose from {', '.join(names())}")

    matplotlib.use("Agg")
    failed = []
    for name in chosen:
        try:
            run(name, output=options.output, paper_size=options.paper_size)
        except CriterionMissed as error:
            print(error, file=sys.stderr)
            failed.append(name)
        except Exception:  # One broken script should not hide the results of the others.
            traceback.print_exc()
            failed.append(name)
        print()
    print(f"{len(chosen) - len(failed)} of {len(chosen)} scripts met their criteria.")
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")
