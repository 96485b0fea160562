"""The part of a drift that is a linear stencil, and its rate at each wave vector."""

from __future__ import annotations

import numpy as np
import sympy as sp

from keldyshtwa.algebra.symbols import t
from keldyshtwa.functionals.jets import Jet, Letter, jets_in
from keldyshtwa.functionals.sitesums import Over, free_indices, neighbour

from .planner import ArrayPlanner


def stencil_of(expr: sp.Expr, field: Letter) -> tuple[dict[Jet, sp.Expr], sp.Expr]:
    """The weights of a field and its neighbours that are the same everywhere, and the rest."""
    if isinstance(expr, Jet) and expr.letter == field:
        steps = [each and each[0] for each in map(neighbour, expr.place)]
        return ({expr: sp.S.One}, sp.S.Zero) if steps == list(field.sites) else ({}, expr)
    if expr.is_Add:
        parts = [stencil_of(term, field) for term in expr.args]
        jets = dict.fromkeys(jet for weights, _ in parts for jet in weights)
        joined = {jet: sp.Add(*(weights.get(jet, 0) for weights, _ in parts)) for jet in jets}
        return joined, sp.Add(*(rest for _, rest in parts))
    varying = [f for f in sp.Mul.make_args(expr) if jets_in(f) or free_indices(f) or f.has(t, Over)]
    if not expr.is_Mul or len(varying) != 1:
        return {}, expr
    scale = sp.Mul(*(factor for factor in expr.args if factor != varying[0]))
    weights, rest = stencil_of(varying[0], field)
    return {jet: scale * weight for jet, weight in weights.items()}, scale * rest


def by_weight(weights: dict[Jet, sp.Expr]) -> sp.Expr:
    """Neighbours of equal weight are added first."""
    groups: dict[sp.Expr, sp.Expr] = {}
    for jet, weight in weights.items():
        groups[weight] = groups.get(weight, 0) + jet
    return sp.Add(*(sp.Mul(weight, jets, evaluate=False) for weight, jets in groups.items()))


def spectrum_of(weights: dict[Jet, sp.Expr], field: Letter, planner: ArrayPlanner) -> np.ndarray:
    """The stencil's rate at each wave vector, in the layout of the Fourier transform."""
    shape = planner.shape(field.sites)
    waves = [2j * np.pi * np.fft.fftfreq(n) for n in shape]
    if field.is_real and shape:
        waves[-1] = 2j * np.pi * np.fft.rfftfreq(shape[-1])
    total, level = np.zeros(tuple(map(len, waves)), complex), 0j
    for jet, weight in weights.items():
        shifts = [(neighbour(each) or (0, 0))[1] for each in jet.place]
        phase = sum((s * k for s, k in zip(shifts, np.ix_(*waves), strict=True)), 0j)
        total += planner.values.finite(weight) * np.expm1(phase)
    # Added up as a formula, the weights of a conserved field cancel exactly.
    level = planner.values.finite(sp.expand(sp.Add(*weights.values())))
    return (total + level)[..., None]
