"""One expression as a line of text or of LaTeX, and the labels that may stand in it."""

from .marks import labelled, spelled, with_moduli
from .terminal import text
from .tex import latex

__all__ = ["labelled", "latex", "spelled", "text", "with_moduli"]
