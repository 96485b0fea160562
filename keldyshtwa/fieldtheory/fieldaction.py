"""The action and the decoupled action, in complex, lattice or continuum fields, or in another
convention than Itô's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from keldyshtwa.functionals.declared import Letters, named_after
from keldyshtwa.functionals.jets import dual, letters_in, with_conjugates
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.sitesums import in_user_symbols, multiplied_out
from keldyshtwa.functionals.theory import Theory
from keldyshtwa.functionals.typed import read_equations
from keldyshtwa.operators.arguments import Replaced, Scalar
from keldyshtwa.pathintegral.action import Action
from keldyshtwa.pathintegral.core import ActionCore
from keldyshtwa.pathintegral.decoupled import DecoupledAction
from keldyshtwa.pathintegral.lagrangian import is_plain, plain_core
from keldyshtwa.printing.document import Block, Equations
from keldyshtwa.stochastic.checks import is_noted_negative
from keldyshtwa.stochastic.record import Record, blank
from keldyshtwa.stochastic.sde import SDE, recognised

from .fieldsde import field_sde
from .kernels import with_sign_checked
from .pages import action_blocks, decoupled_blocks
from .revaluing import theory_with


def _typed(letters: Letters) -> tuple[sp.Expr, ...]:
    return tuple(each.typed for each in letters)


def _core(theory: Theory) -> ActionCore:
    if not is_plain(theory.fields):
        raise ValueError(
            f"This needs finitely many real fields; these are {_typed(theory.fields)}."
        )
    return plain_core(theory)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FieldAction(Action):
    """Its `theory` is in the user's own terms."""

    theory: Theory

    @cached_property
    def core(self) -> ActionCore:  # type: ignore[override]
        return _core(self.theory)

    @property
    def _record(self) -> Record:
        return self.theory.record

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        return _typed(self.theory.fields)

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        return _typed(self.theory.responses)

    @property
    def branches(self) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]] | None:
        branches = self.theory.branches
        return (_typed(branches.forward), _typed(branches.backward)) if branches else None

    @cached_property
    def _parts(self) -> dict[str, sp.Expr]:
        theory = self.theory
        whole = theory.branches.lagrangian if theory.branches else theory.lagrangian
        terms = sp.Add.make_args(multiplied_out(whole))
        kinetic = sp.Add(*(t for t in terms if any(each.order for each in letters_in(t))))
        rest = sp.Add(*terms) - kinetic
        parts = {"kinetic": kinetic, "hamiltonian": 0, "dissipative": rest, "whole": whole}
        return {name: in_user_symbols(part) for name, part in parts.items()}

    @property
    def lagrangian(self) -> sp.Expr:
        return self._parts["whole"]

    @property
    def ordering(self) -> sp.Expr:
        return in_user_symbols(self.theory.ordering)

    @property
    def jacobian(self) -> sp.Expr:
        return in_user_symbols(self.theory.jacobian)

    def subs(self, old: Replaced, new: Scalar | None = None) -> Action:
        return field_action(theory_with(self.theory, old, new))

    def rotate(self) -> Action:
        return field_action(self.theory.rotated())

    def truncate(self) -> Action:
        return field_action(self.theory.truncated())

    def _decoupled(self, clip: bool, strict: bool) -> DecoupledAction:
        theory = self.theory.truncated()
        _ = theory.defects
        record = with_sign_checked(theory.decoupling[0], theory.record, clip, strict)
        theory = theory.with_record(record)
        plain = {"core": plain_core(theory)} if is_plain(theory.fields) else {}
        return blank(FieldDecoupled, theory=theory, **plain)

    def complex_form(self) -> Equations:
        if all(each.is_real for each in self.theory.fields):
            raise ValueError("The complex form is that of bosonic modes, and this action has none.")
        rotated = self.rotate()
        return Equations(action_blocks(self.theory.rotated()), {"S": rotated.lagrangian})

    def _equations(self) -> list[Block]:
        return action_blocks(self.theory)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FieldDecoupled(DecoupledAction):
    """Its `theory` is truncated. It has a `core` if its fields are finitely many and real."""

    theory: Theory

    @property
    def _record(self) -> Record:
        return self.theory.record

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        return _typed(self.theory.fields)

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        return _typed(self.theory.responses)

    @cached_property
    def kernel(self) -> sp.ImmutableMatrix:
        noises = self.theory.decoupling[0]
        blocks = [
            [
                [noise.covariance[a, noise.letters.index(noise.letters[b].bar)] for b in own]
                for a in own
            ]
            for noise in noises
            for own in [[k for k, each in enumerate(noise.letters) if not each.barred]]
        ]
        return sp.ImmutableMatrix(sp.diag(*map(sp.Matrix, blocks)).applyfunc(in_user_symbols))

    @property
    def auxiliary(self) -> tuple[sp.Expr, ...]:
        letters = (each for noise in self.theory.decoupling[0] for each in noise.letters)
        return tuple(each.typed for each in letters if not each.barred)

    @property
    def variances(self) -> tuple[sp.Expr, ...]:
        return tuple(self.kernel[k, k] for k in range(self.kernel.rows))

    @cached_property
    def lagrangian(self) -> sp.Expr:
        return in_user_symbols(self.theory.orders.first + self.theory.decoupling[1])

    def subs(self, old: Replaced, new: Scalar | None = None) -> DecoupledAction:
        record = self.theory.record
        action = blank(FieldAction, theory=theory_with(self.theory, old, new))
        return action._decoupled(record.clip, strict=not is_noted_negative(record))

    def sde(self) -> SDE:
        sde = field_sde(self.theory.langevin)
        return recognised(sde) if is_plain(self.theory.fields) else sde

    def _equations(self) -> list[Block]:
        return decoupled_blocks(self.theory)


def field_action(theory: Theory) -> Action:
    return blank(FieldAction, theory=theory)


def typed_sde(
    fields: tuple[sp.Expr, ...],
    drift: sp.Matrix,
    noise: sp.Matrix | None,
    diffusion: sp.Matrix | None,
    clip: bool,
    convention: str,
) -> SDE:
    """The arguments of `kt.SDE`, read through their action."""
    columns = sp.zeros(len(fields), 0) if noise is None else noise
    theory = read_equations(fields, drift, columns, diffusion, convention)
    return field_action(theory).decouple(clip=clip).sde()


def msrjd(equations: Langevin) -> Action:
    """S = ∫dt [x̃·(ẋ − A) + (i/2) x̃·Dx̃], in which a velocity is a field with its own name."""
    old = equations.fields
    names = named_after(old, [each.stem + "dot" * each.order for each in old])
    fields = tuple(new if each.order else each for each, new in zip(old, names, strict=True))
    renamed = dict(zip(with_conjugates(old), with_conjugates(fields), strict=True))
    renamed |= {dual(each): dual(new) for each, new in renamed.items()}
    named = replace(equations.mapped(lambda expr: expr.xreplace(renamed)), fields=fields)
    responses = tuple(dual(each).bar for each in fields)
    theory = Theory(fields, responses, named.lagrangian, record=named.record, least=named.least)
    return field_action(replace(theory, dropped=named.rest))
