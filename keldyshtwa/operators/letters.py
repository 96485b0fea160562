"""The operators and the fields of single sites, from which users build all others."""

from __future__ import annotations

from typing import Any

import sympy as sp

from keldyshtwa.algebra.symbols import Index
from keldyshtwa.sites.kind import field_symbol
from keldyshtwa.sites.mode import mode_family
from keldyshtwa.sites.spin import SPIN

from .arguments import SiteLabel
from .operator import Operator
from .recipe import Recipe
from .retyping import letter_polynomial


def on_site(letter: str, family: str, site: Any, **weights: Any) -> Operator:
    """Σ weight · generator on one site. `letter` is its name in the recipe of an operator."""
    recipe = Recipe("letter", (), (letter, site), (family, weights))
    return Operator(letter_polynomial(family, weights, site), recipe=recipe)


def sx(site: SiteLabel = 0) -> Operator:
    """The Pauli operator σx.

    Args:
        site: a number, an index from `indices`, or a neighbour on a ring such as `(i + 1) % N`.

    Returns:
        σx of that spin, with eigenvalues ±1.

    Example:
        >>> kt.sx(1) == kt.splus(1) + kt.sminus(1)
        True
    """
    return on_site("x", SPIN, site, x=1)


def sy(site: SiteLabel = 0) -> Operator:
    """The Pauli operator σy.

    Args:
        site: a number, an index from `indices`, or a neighbour on a ring such as `(i + 1) % N`.

    Returns:
        σy of that spin, with eigenvalues ±1.

    Example:
        >>> kt.sy() * kt.sz() == sp.I * kt.sx()
        True
    """
    return on_site("y", SPIN, site, y=1)


def sz(site: SiteLabel = 0) -> Operator:
    """The Pauli operator σz.

    Args:
        site: a number, an index from `indices`, or a neighbour on a ring such as `(i + 1) % N`.

    Returns:
        σz of that spin, which is +1 for up, the excited state.

    Example:
        >>> kt.sz() == 2 * kt.splus() * kt.sminus() - 1
        True
    """
    return on_site("z", SPIN, site, z=1)


def splus(site: SiteLabel = 0) -> Operator:
    """The raising operator, which takes down to up.

    Args:
        site: a number, an index from `indices`, or a neighbour on a ring such as `(i + 1) % N`.

    Returns:
        σ⁺ = (σx + iσy)/2 of that spin.

    Example:
        >>> kt.splus() == kt.sminus().dag()
        True
    """
    return on_site("+", SPIN, site, x=sp.S.Half, y=sp.I / 2)


def sminus(site: SiteLabel = 0) -> Operator:
    """The lowering operator, which takes up to down.

    Args:
        site: a number, an index from `indices`, or a neighbour on a ring such as `(i + 1) % N`.

    Returns:
        σ⁻ = (σx − iσy)/2 of that spin.

    Example:
        >>> kt.sminus() ** 2 == 0
        True
    """
    return on_site("-", SPIN, site, x=sp.S.Half, y=-sp.I / 2)


def boson(name: str, site: SiteLabel = 0) -> Operator:
    """The annihilation operator of a bosonic mode.

    Args:
        name: a word such as "a" or "cavity". Modes of one name are numbered by `site`.
        site: a number, an index from `indices`, or a neighbour on a ring such as `(i + 1) % N`.

    Returns:
        The operator a, with [a, a†] = 1.

    Example:
        >>> a = kt.boson("a")
        >>> a * a.dag() - a.dag() * a == 1
        True
    """
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"name: expected a word such as 'a' or 'cavity', got {name!r}.")
    return on_site(f"mode {name}", mode_family(name), site, re=1, im=sp.I)


def family_of_mode(name: str) -> str:
    """The family of the operators that `boson(name)` makes."""
    return mode_family(name)


def fields(site: int | Index = 0, *, mode: str | None = None) -> tuple[sp.Expr, sp.Expr]:
    """The coordinates of one site in phase space.

    Args:
        site: a number, or an index from `indices`.
        mode: the name of a mode. Without it, the site is a spin.

    Returns:
        The SymPy symbols (θ, φ) of a spin, or (Re α, Im α) of a mode.

    Example:
        >>> re, im = kt.fields(mode="a")
        >>> kt.symbol(kt.boson("a")) == re + sp.I * im
        True
    """
    family = SPIN if mode is None else mode_family(mode)
    return field_symbol(family, 0, site), field_symbol(family, 1, site)


def responses(site: int | Index = 0, *, mode: str | None = None) -> tuple[sp.Expr, sp.Expr]:
    """The responses of the `fields` of one site, in which a step weight is written.

    Args:
        site: a number, or an index from `indices`.
        mode: the name of a mode. Without it, the site is a spin.

    Returns:
        The SymPy symbols (θ̃, φ̃) of a spin, or the responses of (Re α, Im α) of a mode.

    Example:
        >>> kt.step_weight(kt.Model(H=kt.sz())).expr == -2 * sp.I * kt.responses()[1]
        True
    """
    family = SPIN if mode is None else mode_family(mode)
    return field_symbol(family, 0, site, "response"), field_symbol(family, 1, site, "response")
