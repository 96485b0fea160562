"""What a script says: its sizes, its criteria with the measured figures, and its pictures."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.pyplot as plt

Size = TypeVar("Size")


class CriterionMissed(AssertionError):
    """A script missed one of its criteria, or stated none."""


@dataclass
class Report:
    """Prints as the script goes, and keeps the same text in `output/name.txt`."""

    name: str
    output: Path
    paper_size: bool = False
    met: list[str] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.output.mkdir(parents=True, exist_ok=True)
        self._transcript = self.output / f"{self.name}.txt"
        self._transcript.write_text("", encoding="utf-8")

    def say(self, text: str) -> None:
        """Print a line."""
        print(text, flush=True)
        with self._transcript.open("a", encoding="utf-8") as file:
            print(text, file=file)

    def size(self, label: str, *, quick: Size, paper: Size) -> Size:
        """Choose between the quick size and the paper's, and say which."""
        chosen = paper if self.paper_size else quick
        self.say(f"  size    {label} = {chosen}")
        return chosen

    def show(self, label: str, value: Any) -> None:
        """Print a derived object, or a figure that has no criterion."""
        text = f"{value:.5g}" if isinstance(value, float) else str(value)
        separator = "\n            " if "\n" in text else " "
        self.say(f"          {label}:{separator}{separator.join(text.splitlines())}")

    def check(
        self, label: str, measured: float, *, below: float | None = None, above: float | None = None
    ) -> None:
        """Require above < measured < below. Either bound may be left out; NaN meets neither."""
        if below is None and above is None:
            raise TypeError(f"check({label!r}): give a bound, as below= or above=.")
        measured = float(measured)
        bounds = [f"{w} {b:.5g}" for w, b in [("above", above), ("below", below)] if b is not None]
        inside = (above is None or measured > above) and (below is None or measured < below)
        self.require(f"{label}: {measured:.5g} (must be {' and '.join(bounds)})", inside)

    def require(self, statement: str, holds: bool) -> None:
        """Require a fact that is not a number, such as an identity."""
        (self.met if holds else self.missed).append(statement)
        self.say(f"  {'ok    ' if holds else 'MISSED'}  {statement}")

    def save(self, figure: Any, suffix: str = "") -> Path:
        """Write a Matplotlib figure to `output/name.png` or `name_suffix.png`, and close it."""
        path = self.output / f"{self.name}{'_' + suffix if suffix else ''}.png"
        figure.savefig(path, dpi=150)
        plt.close(figure)
        self.say(f"  figure  {path}")
        return path

    def conclude(self) -> None:
        """Raise unless there were criteria and all were met."""
        if self.missed:
            raise CriterionMissed(f"{self.name} missed: " + "; ".join(self.missed))
        if not self.met:
            raise CriterionMissed(f"{self.name} checked nothing.")
