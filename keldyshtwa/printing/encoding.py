"""Text for an output that cannot encode all of Unicode, as redirected output on Windows cannot."""

from __future__ import annotations

import sys
import unicodedata

_SPELLINGS = {
    **{"−": "-", "–": "-", "─": "-", "·": "*", "×": "x", "±": "+-", "…": "...", "⁄": "/"},
    **{"≠": "!=", "≤": "<=", "≥": ">=", "→": "->", "∝": "~", "∘": "o", "⟨": "<", "⟩": ">"},
    **{"′": "'", "″": "''", "†": "^dag", "↑": "up", "↓": "down", "⊥": "_perp", "∞": "oo"},
    **{"∂": "d", "∇": "nabla", "√": "sqrt", "∫": "Integral", "Σ": "Sum", "λ": "lambda"},
    **{"Λ": "Lambda", "\u0303": "~", "\u0304": "_bar", "\u0307": "_dot", "\u0308": "_ddot"},
    **{"\u0302": "_hat"},
}
_POSITIONS = {"<super>": "^", "<sub>": "_"}


def _position(character: str) -> str:
    return _POSITIONS.get(unicodedata.decomposition(character).partition(" ")[0], "")


def _in_ascii(character: str) -> str:
    if character.isascii() or character in _SPELLINGS:
        return _SPELLINGS.get(character, character)
    if (parts := unicodedata.normalize("NFKD", character)) != character:
        return "".join(map(_in_ascii, parts))
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"]:
        return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
    return character.encode("ascii", "backslashreplace").decode()


def encodable(text: str) -> str:
    """The text itself if `sys.stdout` can take it, and otherwise spelled out in ASCII."""
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        # A run of raised or lowered characters gets one mark.
        return "".join(
            _position(each) * (_position(each) != _position(before)) + _in_ascii(each)
            for before, each in zip(" " + text, text, strict=False)
        )
    return text


class Legible:
    """`print` works on any output, while `repr` is the same everywhere."""

    __slots__ = ()

    def __str__(self) -> str:
        return encodable(repr(self))
