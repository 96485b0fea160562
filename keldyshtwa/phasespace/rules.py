"""Which correspondence rules apply to which part of a model."""

from __future__ import annotations

from dataclasses import dataclass, replace

from keldyshtwa.algebra.monomials import Term
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import t
from keldyshtwa.algebra.tables import group
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.operators.model import Model
from keldyshtwa.printing.formulas import text
from keldyshtwa.sites.kind import kind_of, semiclassical
from keldyshtwa.sites.levels import ONLY_DERIVE, has_levels

from .space import Space

DIRECT_RULES = ("phi", "theta", "covariant")
RULES = ("auto", *DIRECT_RULES, "collective")
SDE_RULES = (*RULES, "matched")
"""The last is a gauge of the equations, so no step weight has it."""

# Above these numbers of terms, one kind of term is derived once and contracted with a table.
_GROUP_HAMILTONIAN, _GROUP_JUMP = 80, 16


def check_choice(value: object, argument: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{argument}: expected one of {choices}, got {value!r}.")


@dataclass(frozen=True)
class Piece:
    """A channel, or a part of one, with its rules."""

    name: str
    dissipator: Dissipator
    rules: str


def beyond_semiclassics(name: str) -> str:
    return f"the terms of {name} of relative order 1/S² and higher in a large spin"


@dataclass(frozen=True)
class Assignment:
    space: Space
    hamiltonian: Polynomial
    hamiltonian_rules: str
    pieces: tuple[Piece, ...]
    notes: tuple[str, ...]

    @property
    def expanded(self) -> list[str]:
        """What the rules of large spins leave out, in words. It has no finite formula. A turn
        about a fixed axis is exact, be it by H or at random."""

        def is_expanded(term: Term) -> bool:
            large = any(kind_of(v.family).semiclassical for v, _ in term.monomial)
            return large and sum(power for _, power in term.monomial) > 1

        names = ["H"] * any(map(is_expanded, self.hamiltonian.terms))
        channels = {piece.name: piece.dissipator for piece in self.pieces}
        names += [n for n, x in channels.items() if semiclassical(x.jump) and not x.only_turns]
        return list(map(beyond_semiclassics, names))


def _check_thermal(model: Model, rules: str) -> None:
    hamiltonian = model.H.core.polynomial
    if any(each.jump and each.rate != 0 for each in model.core.dissipators):
        raise ValueError("model: a thermal state is that of H alone. Use kt.Model(H=model.H).")
    if any(atom.has(t) for atom in hamiltonian.atoms):
        raise ValueError(
            "model: a thermal state needs an H that does not depend on kt.t. Fix a time."
        )
    if not all(
        kind_of(family).linear and not kind_of(family).name for family, _ in hamiltonian.sites
    ):
        raise ValueError(
            "model: imaginary time starts from the unit matrix, and is for spins only: those of "
            "kt.sx, and no modes or named families."
        )
    if rules == "collective":
        raise ValueError(f"rules: imaginary time takes 'auto' or one of {DIRECT_RULES}.")


def assign(model: Model, rules: str, time: str = "real") -> Assignment:
    if rules == "matched":
        raise ValueError(
            "rules: 'matched' changes the gauge of the final equations, so it is for kt.derive. "
            "Its step weight is that of 'auto'."
        )
    check_choice(rules, "rules", SDE_RULES)
    check_choice(time, "time", ("real", "imaginary"))
    if not isinstance(model, Model):
        raise TypeError(f"model: expected a kt.Model, got {type(model).__name__}.")
    if time == "imaginary":
        _check_thermal(model, rules)
    space = Space.of(model.core.polynomials)
    if any(map(has_levels, space.families)):
        raise ValueError(ONLY_DERIVE)
    counts: dict[str, int] = {}
    for family, label in () if space.ranges else space.numbered:
        counts[family] = max(counts.get(family, 0), label + 1)  # type: ignore[operator]

    def grouped(polynomial: Polynomial, above: int) -> Polynomial:
        many = len(polynomial) > above and len(polynomial.sites) > 4 and not polynomial.free
        return group(polynomial, counts) if many else polynomial

    pieces, notes = [], [note for kind in space.kinds.values() for note in kind.notes]
    for number, channel in enumerate(model.core.dissipators, start=1):
        if not channel.jump or channel.rate == 0:
            continue
        name, jump = f"channel {number}", grouped(channel.jump, _GROUP_JUMP)
        if jump is not channel.jump:
            channel = replace(channel, jump=jump, adjoint=jump.conjugate())
        one_site = len(channel.jump.sites) == 1 and not Space.of([jump]).ranges
        if semiclassical(channel.jump):
            pieces.append(Piece(name, channel, "collective"))
        elif rules in DIRECT_RULES or channel.on_flat_charts:
            pieces.append(Piece(name, channel, rules if rules in DIRECT_RULES else "phi"))
        elif rules == "collective" or not channel.single_site:
            pieces.append(Piece(name, channel, "collective"))
        elif channel.matrix is None or one_site:
            pieces.append(Piece(name, channel, "phi"))
        else:
            local, rest = channel.local_part(), channel.collective_part()
            pieces += [
                Piece(f"the local part of {name}", local, "phi"),
                Piece(name, rest, "collective"),
            ]
            least = channel.matrix.least
            notes.append(
                f"The rate matrix of {name} is split. Its smallest eigenvalue, {text(least)}, "
                "times the unit matrix is a local channel and takes the exact phi rules; only "
                "the rest takes the collective rules."
            )
    hamiltonian = grouped(model.H.core.polynomial, _GROUP_HAMILTONIAN)
    if hamiltonian is not model.H.core.polynomial:
        notes.append("Terms of H that are of one kind are collected into sums over tables T.")
    chosen = "phi" if rules == "auto" else rules
    return Assignment(space, hamiltonian, chosen, tuple(pieces), tuple(notes))
