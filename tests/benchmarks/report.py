"""Markdown tables, printed row by row, and the tally of failed answers and missed targets."""

import os
import platform
from importlib import metadata
from pathlib import Path

from .curves import TOLERANCE


class Report:
    def __init__(self):
        self.failures, self.misses = [], []

    def begin(self):
        print(f"# Benchmarks\n\n{_hardware()}; float64.\n\n{_versions()}.\n")
        print("An error is the largest deviation of a curve beyond two standard errors.")

    def table(self, title, note, columns):
        print(f"\n## {title}\n\n{note}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)

    def verify(self, label, holds, text):
        """The cell for a check of an answer, which is fatal if it fails."""
        if holds:
            return text
        self.failures.append(f"{label}: {text}")
        return f"**{text}, wrong**"

    def error(self, label, error, tolerance=TOLERANCE):
        return self.verify(f"{label}, error ≤ {tolerance}", error <= tolerance, f"{error:.4f}")

    def target(self, label, met, text):
        """The cell for a target of speed or memory, which depends on the machine."""
        if met:
            return text
        self.misses.append(f"{label}: {text}")
        return f"**{text}, missed**"

    def end(self):
        for title, entries in [("Missed targets", self.misses), ("Wrong answers", self.failures)]:
            print(f"\n{title}:" + ("\n" if entries else " none."))
            for entry in entries:
                print(f"- {entry}")


def seconds(value):
    return f"{value:.3g} s" if value < 100 else f"{value:.0f} s"


def megabytes(size):
    return f"{size / 1e6:.0f} MB"


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def _hardware():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.processor()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    system = f"{platform.system()} {platform.machine()}"
    return f"{processor}, {cores()} cores, {memory:.0f} GB, {system}"


def _versions():
    versions = [f"Python {platform.python_version()}"]
    for package in ("keldyshtwa", "jax", "diffrax", "numpy", "numba", "qutip"):
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            continue
    return ", ".join(versions)
