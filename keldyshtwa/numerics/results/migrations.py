"""Brings the content of an older file up to the present format, one version at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Content = dict[str, Any]


def _from_1(kind: str, content: Content) -> Content:
    """Format 2 says by which spelling the digests of a run were made."""
    if kind == "checkpoint":
        return content | {"identity": {"srepr": content["identity"]}}
    digests = content["_identity"]
    # Files without estimators are from before there was a choice.
    squeezed = [name for name, each in content["_kinds"].items() if each == "squeezing"]
    defaults = {"estimators": dict.fromkeys(squeezed, "symbol")}
    return defaults | content | {"_identity": {"srepr": digests} if digests else {}}


MIGRATIONS: dict[int, Callable[[str, Content], Content]] = {1: _from_1}
"""By the version that each starts from."""
