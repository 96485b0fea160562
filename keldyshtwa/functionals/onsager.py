"""The Onsager–Machlup action, in which the responses are integrated out, and the way back."""

from __future__ import annotations

import sympy as sp

from .declared import Letters
from .dynamics import Dynamics
from .jets import Letter, letters_in, with_conjugates, with_jets
from .sitesums import is_nil, multiplied_out
from .taylor import as_products
from .theory import Theory
from .tidying import tidy
from .translation import is_local
from .variation import total_over, vary


def _inverse(matrix: sp.Matrix, letters: Letters, refusal: str) -> sp.ImmutableMatrix:
    if not all(map(is_local, matrix)) or is_nil(matrix.det(method="berkowitz")):
        raise ValueError(refusal)
    return Dynamics(letters, letters, matrix.as_immutable(), ()).inverse


def _hessian(slopes: list[sp.Expr], letters: Letters, refusal: str) -> sp.Matrix:
    """Of expressions that are linear in these letters, each at the place of its own."""

    def unit(slope: sp.Expr, wanted: Letter) -> sp.Expr:
        return with_jets(slope, lambda j: sp.Integer(j == wanted.jet) if j.letter in letters else j)

    def zero(slope: sp.Expr) -> sp.Expr:
        return with_jets(slope, lambda jet: sp.S.Zero if jet.letter in letters else jet)

    rows = [[tidy(multiplied_out(unit(s, x) - zero(s))) for x in letters] for s in slopes]
    for slope, row, own in zip(slopes, rows, letters, strict=True):
        linear = (-entry * x.jet for entry, x in zip(row, letters, strict=True))
        apart = any(
            entry != 0 and x.place != own.place for entry, x in zip(row, letters, strict=True)
        )
        if apart or not is_nil(slope, -zero(slope), *linear):
            raise ValueError(refusal)
    return sp.Matrix(rows)


def onsager_machlup(theory: Theory) -> sp.Expr:
    """The Lagrangian ½ E·K⁻¹E, for L = q·E + (i/2) q·Kq, less i times the Jacobian."""
    refusal = (
        "The Onsager–Machlup action needs the inverse of the noise kernel. Here that is singular "
        "or, as for conserved noise, not local. Use .janssen()."
    )
    quantum = theory.dynamics.responses
    jacobian = multiplied_out(theory.jacobian)
    potential = with_jets(jacobian, lambda jet: sp.S.Zero if jet.letter in quantum else jet)
    first = theory.orders.first + jacobian - potential
    second = as_products(theory.second)
    kernel = _hessian([-sp.I * vary(second, q) for q in quantum], quantum, refusal)
    equations = [vary(first, q) for q in quantum]
    terms = (
        total_over(entry * equations[a] * equations[b] / 2, quantum[a])
        for (a, b), entry in _inverse(kernel, quantum, refusal).todok().items()
    )
    return sp.Add(*terms) + multiplied_out(-sp.I * potential)


def response_form(lagrangian: sp.Expr, fields: Letters, responses: Letters) -> sp.Expr:
    """From ½ (ẋ − A)·D⁻¹(ẋ − A) + V to q·(ẋ − A) + (i/2) q·Dq + iV."""
    refusal = (
        "lagrangian: an Onsager–Machlup action must be quadratic in the first time derivatives, "
        "at one place, with a matrix that has an inverse. Otherwise use form='janssen'."
    )
    if any(each.order > 1 for each in letters_in(lagrangian)):
        raise ValueError(refusal)
    rates = tuple(each.dot for each in with_conjugates(fields))
    quantum = with_conjugates(each.bar for each in responses)

    def at_rest(expr: sp.Expr) -> sp.Expr:
        return with_jets(expr, lambda jet: sp.S.Zero if jet.letter in rates else jet)

    momenta = [vary(lagrangian, each) for each in rates]
    diffusion = _inverse(_hessian(momenta, rates, refusal), rates, refusal)
    offsets = sp.Matrix([at_rest(each) for each in momenta])
    drift = (-diffusion * offsets).applyfunc(lambda entry: tidy(multiplied_out(entry)))
    total = sp.I * at_rest(lagrangian)
    for k, (q, rate) in enumerate(zip(quantum, rates, strict=True)):
        noise = sp.Add(*(entry * p.jet for entry, p in zip(diffusion.row(k), quantum, strict=True)))
        term = q.jet * (rate.jet - drift[k] + sp.I / 2 * noise) + sp.I / 2 * offsets[k] * drift[k]
        total += total_over(term, q)
    return total
