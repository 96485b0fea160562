"""Run the benchmarks and print Markdown tables.

The exit status is 1 if any answer fails its verification. A missed target is only printed.
"""

import argparse
import sys

from . import (
    closed_lattice,
    disorder,
    exact_solver,
    head_to_head,
    latency,
    lattice_field,
    memory,
    methods,
    scaling,
    steps,
    versus_diffrax,
    versus_qutip,
)
from .report import Report

OTHERS = {
    "xxz": closed_lattice.run,
    "phi4": lattice_field.run,
    "methods": methods.run,
    "disorder": disorder.run,
    "steps": steps.run,
    "diffrax": versus_diffrax.run,
    "qutip": versus_qutip.run,
    "exact": exact_solver.run,
    "scaling": scaling.run,
    "memory": memory.run,
    "latency": latency.run,
}
NAMES = [*head_to_head.CONTESTS, *OTHERS]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument(
        "--only-keldyshtwa", action="store_true", help="skip the baselines, Diffrax and QuTiP"
    )
    arguments = parser.parse_args()
    names = arguments.names or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        parser.error(f"unknown benchmark {unknown[0]!r}; choose from {', '.join(NAMES)}")

    report = Report()
    report.begin()
    if contests := [name for name in head_to_head.CONTESTS if name in names]:
        head_to_head.run(report, contests, baselines=not arguments.only_keldyshtwa)
    for name, run in OTHERS.items():
        if name not in names:
            continue
        if name in ("xxz", "phi4", "diffrax", "qutip"):
            run(report, baselines=not arguments.only_keldyshtwa)
        else:
            run(report)
    report.end()
    return 1 if report.failures else 0


if __name__ == "__main__":
    sys.exit(main())
