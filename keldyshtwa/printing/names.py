"""The names that symbols take on one page, where less is needed to tell them apart."""

from __future__ import annotations

from collections.abc import Iterable

import sympy as sp

from keldyshtwa.algebra.symbols import Defined, Field


def _fields(fields: set[Field], taken: set[str]) -> dict[sp.Symbol, str]:
    """A family with one site loses its site number, and the only family of modes its name."""
    several = {field.tag[0] for field in fields if field.tag[3] != 0}
    modes = {field.tag[0] for field in fields if field.tag[1] == "alpha"}
    others = {field.tag[0] for field in fields if field.tag[0].partition(" ")[2]} - modes
    alone = len(modes) == 1 and not others and not any(x.startswith("alpha") for x in taken)
    found = {}
    for field in fields:
        family, slot, _, site = field.tag
        stem, number = field.name, ""
        if isinstance(site, int) and stem.endswith(f"_{site}"):
            stem, number = stem.removesuffix(f"_{site}"), f"_{site}" * (family in several)
        if alone and slot == "alpha":
            stem = stem.removesuffix("_" + family.partition(" ")[2])
        found[field] = stem + number
    return found


def stem_of(symbol: Defined) -> str:
    """Its name without the fingerprint that a table carries."""
    return symbol.name.partition("^")[0]


def _defined(symbols: list[Defined], taken: set[str]) -> dict[sp.Symbol, str]:
    """Tables and the like are numbered in order of appearance, if they share a name."""
    found = {}
    for symbol in symbols:
        same = [each for each in symbols if stem_of(each) == stem_of(symbol)]
        if len(same) > 1 or stem_of(symbol) in taken:
            found[symbol] = f"{stem_of(symbol)}^({same.index(symbol) + 1})"
    return found


def page_names(expressions: Iterable[sp.Expr]) -> dict[sp.Symbol, str]:
    """For the symbols that are to be printed under another name than their own."""
    atoms = (sorted(expr.atoms(sp.Symbol), key=str) for expr in expressions)
    symbols = list(dict.fromkeys(symbol for each in atoms for symbol in each))
    taken = {each.name for each in symbols if not isinstance(each, Field | Defined)}
    fields = _fields({each for each in symbols if isinstance(each, Field)}, taken)
    return fields | _defined([each for each in symbols if isinstance(each, Defined)], taken)
