"""The derivation in matrix form, for sites with levels and for clusters.

The field is a matrix Δ, and its response a matrix Q. A product XΔ is linear in Δ, so the one-sided
symbols are of first order in Q, and exact. Terms of second order join two different Δ.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from math import prod

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.operator import Operator
from keldyshtwa.phasespace.clusters import Clusters, Grouping, check_dimension
from keldyshtwa.phasespace.space import Space
from keldyshtwa.printing.document import Block, Equation, Group, Heading, blocks_of
from keldyshtwa.printing.marks import spelled
from keldyshtwa.sites.levels import has_levels, in_matrix_form, is_short, level_kind, with_matrices
from keldyshtwa.stochastic.core import SDECore
from keldyshtwa.stochastic.matrixform import MatrixForm, on_levels
from keldyshtwa.stochastic.matrixpage import described, unit_of
from keldyshtwa.stochastic.record import equations_of, record_of
from keldyshtwa.stochastic.sde import SDE, sde_of

from .lindblad import Route
from .terms import INTEGRAL

_MATCHED = (
    "Any noise on one Δ is gauge. That of the jumps is matched to a reference state by the "
    "Einstein relation, so that the second moments stay those of the operators."
)


def needs_matrices(model: Model, rules: str, clusters: Clusters | None) -> bool:
    families = Space.of(model.core.polynomials).families
    short = rules == "matched" and any(map(is_short, families))
    return clusters is not None or short or any(map(has_levels, families))


def check_matrix_options(options: Mapping[str, str]) -> None:
    usual = {"product": "star", "ordering": "stratonovich", "time": "real", "rules": "matched"}
    for name, value in options.items():
        if value != usual.get(name) and (name, value) != ("rules", "auto"):
            raise ValueError(
                f"{name}: sites with levels and clusters take the star product in real time, with "
                f"matched noise and Wigner functions; got {value!r}. Leave it out."
            )


def _known_counts(space: Space) -> dict[str, int] | None:
    """The numbers of the sites with levels, unless one is a symbol."""
    counts = {family: size for family, size in space.ranges if has_levels(family)}
    if not all(size.is_Integer for size in counts.values()):
        return None
    for family, label in (site for site in space.numbered if has_levels(site[0])):
        counts[family] = max(counts.get(family, 0), label + 1)
    return {family: int(count) for family, count in counts.items()}


def _is_inside(operator: Polynomial, grouping: Grouping, counts: dict[str, int] | None) -> bool:
    """Whether it is known to lie in one cluster."""
    if not all(has_levels(family) for family, _ in operator.sites):
        return False
    if all(isinstance(label, int) for _, label in operator.sites):
        return len({grouping.cluster_of(family, int(k)) for family, k in operator.sites}) <= 1
    families = {family for family, _ in operator.sites}
    return counts is not None and grouping.covers({f: counts[f] for f in families})


def _check_sizes(form: MatrixForm, space: Space, counts: dict[str, int] | None) -> None:
    grouping = form.grouping
    grouping.check({f: n for f, n in (counts or {}).items() if f in dict(space.ranges)})
    inside = [x for x in form.shared if _is_inside(x.jump, grouping, counts)]
    damped = {site for each in (*form.local, *inside) for site in each.jump.sites}
    for members in grouping.listed:
        is_open = any(
            f == g and (k == n or not isinstance(n, int)) for f, k in members for g, n in damped
        )
        check_dimension(prod(level_kind(family).size for family, _ in members), is_open)
    for family in filter(has_levels, space.families):
        size = min(grouping.size, (counts or {}).get(family, grouping.size), 100)
        check_dimension(level_kind(family).size ** size, any(f == family for f, _ in damped))


def _left_out(
    form: MatrixForm, names: Mapping[Dissipator, str], counts: dict[str, int] | None
) -> Iterator[str]:
    unit, terms = unit_of(form.grouping), (Polynomial([each]) for each in form.bonds)
    if form.mixed or not all(_is_inside(each, form.grouping, counts) for each in terms):
        yield (
            f"the second and higher orders of H: a term that reaches beyond a {unit} acts through "
            "the symbols of its sites"
        )
    for channel, name in names.items():
        if not (channel.only_turns or _is_inside(channel.jump, form.grouping, counts)):
            where = f"unless its rate matrix joins no two {unit}s"
            where = where if channel.matrix else f"for each jump that reaches beyond a {unit}"
            yield f"what the collective rules leave out of {name}, {where}"


@dataclass(frozen=True)
class MatrixRoute:
    """The `clusters` as they were given, by which another model can be derived in the same way."""

    clusters: Clusters | None

    def __call__(self, model: Model, clip: bool = False) -> SDE:
        hamiltonian = with_matrices(model.H.core.polynomial)
        inner, outer = {}, []
        for number, channel in enumerate(model.core.channels, start=1):
            each = channel.core.dissipator
            if not any(has_levels(in_matrix_form(family)) for family, _ in each.jump.sites):
                outer.append(channel)
                continue
            outer.append(type(channel)(0))  # The others keep their numbers.
            jump, adjoint = with_matrices(each.jump), with_matrices(each.adjoint)
            if each.rate != 0 and jump.sites:
                inner[f"channel {number}"] = replace(each, jump=jump, adjoint=adjoint)
        typed = Space.of(model.core.polynomials)
        space = Space(
            frozenset((in_matrix_form(family), site) for family, site in typed.numbered),
            frozenset((in_matrix_form(family), size) for family, size in typed.ranges),
        )
        form = MatrixForm.of(Grouping.read(self.clusters, space), hamiltonian, [*inner.values()])
        _check_sizes(form, space, counts := _known_counts(space))
        alone = Operator(hamiltonian.select(lambda term: on_levels(term) == {False}))
        rest = Route(())(Model(H=alone, jumps=outer), clip).core
        shared = {
            part: name
            for name, each in inner.items()
            for part in MatrixForm.of(form.grouping, Polynomial(), [each]).shared
        }
        record = rest.record.naming(_left_out(form, shared, counts), space)
        record = record.noting(*(x for kind in space.kinds.values() for x in kind.notes))
        record = record.noting(*[_MATCHED] * bool(form.channels))
        record = replace(record, conditions=model.core.conditions, origin=(model, self))
        return sde_of(SDECore(space, rest.generator, rest.sources, record, matrices=form))


_TRACE = r"\operatorname{tr}"


def weight_blocks(form: MatrixForm) -> list[Block]:
    def side(name: str, plain: str, tex: str) -> Equation:
        symbol = spelled("tr(XΔ)", rf"{_TRACE}(X\Delta)")
        shift = spelled(f"tr[Q ({plain} − tr(XΔ) Δ)]", rf"{_TRACE}[Q({tex} - {symbol.tag}\Delta)]")
        return Equation(
            spelled(f"X{name}", f"X_{'+' if name == '₊' else '-'}"), [symbol, -sp.I * shift]
        )

    return [
        f"{described(form.grouping)} has for its field a Hermitian matrix Δ of trace 1, and for "
        "its response a matrix Q. Its one-sided symbols are exact, and of first order:",
        side("₊", "XΔ", r"X\Delta"),
        side("₋", "ΔX", r"\Delta X"),
        f"Those of a term on several {unit_of(form.grouping)}s are the products of these.",
    ]


def action_blocks(form: MatrixForm) -> list[Block]:
    plain, tex = "Σ tr[Q (dΔ/dt − F)]", rf"\textstyle\sum {_TRACE}[Q(\dot\Delta - F)]"
    return [
        Equation(sp.Symbol("S"), Group([spelled(plain, tex)], INTEGRAL)),
        f"This is the part of the truncated action that holds Q, summed over the "
        f"{unit_of(form.grouping)}s, with the noises as auxiliary fields. F dt is the right side "
        "of the stochastic equation of Δ.",
    ]


def matrix_chapters(model: Model, sde: SDE, chosen: Collection[str]) -> list[Block]:
    """The approximations are always shown."""
    form = sde.core.matrices
    assert form is not None
    truncation = record_of(sde).blocks()
    truncation += ["Nothing is dropped: the stochastic equations are exact."] * sde.exact
    blocks: list[Block] = []
    for names, title, content in (
        ({"model"}, "Model", lambda: blocks_of(model)),
        ({"branches", "step_weight"}, "One-sided symbols", lambda: weight_blocks(form)),
        (set(chosen), "Truncation", lambda: truncation),
        ({"action", "keldysh", "decoupled"}, "Action", lambda: action_blocks(form)),
        ({"sde"}, "Stochastic equations", lambda: equations_of(sde)),
    ):
        blocks += [Heading(title), *content()] if names & set(chosen) else []
    return blocks
