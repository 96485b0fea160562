"""How equations in matrix form are printed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice

import sympy as sp

from keldyshtwa.algebra.monomials import Label
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.phasespace.clusters import Grouping
from keldyshtwa.phasespace.space import Slot
from keldyshtwa.phasespace.spelling import explicit
from keldyshtwa.printing.document import Block, Equation, Group
from keldyshtwa.printing.marks import labelled, spelled
from keldyshtwa.sites.kind import kind_of
from keldyshtwa.sites.levels import Entry, has_levels, level_kind

from .core import SDECore
from .equations import DT, EquationRow, rows_of, sde_blocks
from .matrixform import MatrixForm
from .meanfields import mean_field, moves_a_finite_site
from .noises import PRINTED_FIELDS

_LISTED_CLUSTERS = 8


def unit_of(grouping: Grouping) -> str:
    return "site" if grouping.single else "cluster"


def described(grouping: Grouping) -> str:
    def shown(family: str, site: int) -> str:
        return f"{kind_of(family).name} {site}".strip()

    if grouping.single:
        return "Each site with finitely many levels"
    if not grouping.listed:
        return f"Each cluster of {grouping.size} consecutive sites"
    listed = [", ".join(shown(*each) for each in members) for members in grouping.listed]
    listed[_LISTED_CLUSTERS:] = ["…"] * (len(listed) > _LISTED_CLUSTERS)
    return f"Each of the clusters ({'), ('.join(listed)}), and each other site,"


def _along(family: str, label: Label, entry: Entry, vector: Polynomial) -> Polynomial:
    slots = ((Slot(family, label, slot), weight) for slot, weight in entry.weights.items())
    return Polynomial.sum(vector.derivative(slot.variable) * weight for slot, weight in slots)


def _field_rows(sde: SDECore, form: MatrixForm) -> Iterator[EquationRow]:
    turning = explicit(mean_field(form.own) + form.turning, sde.space)
    flows = [explicit(each.flow, sde.space) for each in form.sources]
    for family, label in (site for site in sde.space.sites if has_levels(site[0])):
        kind = level_kind(family)
        name = f"_{kind.name}" * bool(kind.name and sum(map(has_levels, sde.space.families)) > 1)
        for entry in kind.printed_entries:
            along = partial(_along, family, label, entry)
            if along(turning) or any(along(x) or along(x.conjugate()) for x in flows):
                plain, site = f"Φ^{entry.name}{name}[#]", sp.sympify(label)
                tex = rf"Φ^{{\mathrm{{{entry.name}}}}}_{{{name[1:] + ',' * bool(name)}#}}"
                field, unreal = labelled(plain, tex, site), len(entry.weights) > 1
                yield EquationRow(
                    field, along(turning), along, lambda _: sp.S.Zero, lambda _: [], unreal
                )


def _master_equation(turned: bool, bonds: bool, noisy: bool) -> list[Block]:
    turn = [-sp.I * spelled("[dΦ, Δ]", r"[d\Phi, \Delta]")] * turned
    jumps = r"\textstyle\sum_L (L\Delta L^\dagger - \tfrac12\{L^\dagger L, \Delta\})"
    own = [-sp.I * spelled("[V, Δ]", r"[V, \Delta]")] * bonds
    own += [spelled("Σ_L (LΔL† − ½{L†L, Δ})", jumps)] * noisy
    noise, trace = [spelled("dξ", r"d\xi")] * noisy, r"\operatorname{tr}"
    left = spelled("E[tr(A dξ) tr(B dξ)]", rf"\mathrm{{E}}[{trace}(A\,d\xi){trace}(B\,d\xi)]")
    right = r"\textstyle\sum_L \operatorname{Re}\langle\psi|[A, L]^\dagger[B, L]|\psi\rangle"
    einstein = Equation(left, Group([spelled("Σ_L Re⟨ψ|[A, L]†[B, L]|ψ⟩", right)], after=DT))
    step = Equation(spelled("dΔ", r"d\Delta"), turn, Group(own, after=DT), noise)
    return [step, *[einstein] * noisy]


def matrix_equations(sde: SDECore, form: MatrixForm) -> list[Block]:
    unit = unit_of(form.grouping)
    others = form.turning.select(lambda term: not moves_a_finite_site(term))
    shared = Polynomial.sum(each.covariance for each in form.sources)
    whole = SDECore(
        sde.space, sde.generator + others + shared, sde.sources + form.sources, sde.record
    )
    fields = list(islice(_field_rows(sde, form), PRINTED_FIELDS + 1))
    noisy = bool(form.local or (form.shared and not form.grouping.single))
    rows = [*rows_of(whole, lambda kind: not kind.linear), *fields]
    bonds = bool(form.bonds) and not form.grouping.single
    blocks = [*_master_equation(bool(fields), bonds, noisy), *sde_blocks(whole, rows)]
    conjugates = "; those of their adjoints are the conjugates" * any(x.complex for x in fields)
    sentences = {
        f"Each {unit} has a Δ.": True,
        "The operator dΦ is a sum over its sites.": bool(fields) and unit == "cluster",
        f"Of dΦ, the coefficients of the operators of a site are listed{conjugates}.": bool(fields),
        "V has the terms of H that join sites of the cluster alone, and dΦ is to be read without "
        "them.": bonds,
        f"L are the jumps that lie inside the {unit}. The reference ψ starts as the state, and is "
        "never measured: it turns as Δ does, and makes quantum jumps.": noisy,
        "Jumps on several sites are in dΦ. Their noise is Stratonovich's, wherever it "
        "stands.": bool(form.sources),
        "Those that lie inside a cluster count as L instead, and dΦ is to be read without "
        "them.": bool(form.sources and unit == "cluster"),
    }
    return [*blocks, " ".join(text for text, shown in sentences.items() if shown)]
