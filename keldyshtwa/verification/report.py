"""`verify` and its report. Only this file touches a derivation, to read what it says."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.operators.arguments import Params
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.operators.model import Model
from keldyshtwa.pathintegral.derivation import Derivation, derive
from keldyshtwa.phasespace.clusters import Grouping
from keldyshtwa.phasespace.representations import ORDERS
from keldyshtwa.phasespace.rules import assign
from keldyshtwa.phasespace.space import Space
from keldyshtwa.printing.document import Block, Printable
from keldyshtwa.sites.kind import field_symbol
from keldyshtwa.sites.levels import has_levels, in_matrix_form, level_kind, with_matrices
from keldyshtwa.stochastic.matrixform import MatrixForm
from keldyshtwa.stochastic.matrixsde import MatrixSDE

from .claims import Claims, InMatrices
from .instance import read_params
from .point import coordinates_of, has_angles
from .residuals import TOLERANCE, Findings, Mismatch, examine
from .words import TooLargeToVerify

MAX_FIELDS = 256


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Printable):
    """The result of `verify`. Print it to see what was checked, and where it fails.

    Attributes:
        residual: the largest difference found, as a share of the smallest term of the model, and at
            most 1. Where floats enter a coefficient, their rounding counts as 1e-10 at most.

    Example:
        >>> print(kt.verify(kt.Model(H=kt.sx(), jumps=[kt.sminus()])))
        The derivation holds on numbers...
    """

    residual: float
    _paragraphs: tuple[str, ...]

    @property
    def holds(self) -> bool:
        """Whether the residual is at most 1e-10."""
        return self.residual <= float(TOLERANCE)

    def __bool__(self) -> bool:
        raise TypeError("A verification has no truth value. Ask for .holds.")

    def _blocks(self) -> list[Block]:
        return list(self._paragraphs)


def _rules(model: Model, options: Mapping[str, str]) -> tuple[str, ...]:
    """Which rules the derivation took for H and for each channel."""
    if not options:
        return ()
    if options["product"] == "ordinary":
        chosen = "collective" if options["ordering"] == "stratonovich" else "unordered"
        return ("collective", *[chosen] * len(model.jumps))
    parts = assign(model, options["rules"].replace("matched", "auto"), options["time"])
    pieces = {piece.name: piece.rules for piece in parts.pieces}
    names = (f"channel {number + 1}" for number in range(len(model.jumps)))
    channels = (
        "split" if f"the local part of {x}" in pieces else pieces.get(x, "phi") for x in names
    )
    return parts.hamiltonian_rules, *channels


def _matrix_claims(model: Model, sde: MatrixSDE) -> Claims:
    """Those of the equations with each site by itself."""

    def rules(channel: Dissipator) -> str:
        if not any(has_levels(in_matrix_form(family)) for family, _ in channel.jump.sites):
            return "phi" if channel.on_flat_charts else "collective"
        own = replace(channel, jump=with_matrices(channel.jump))
        if not own.jump.sites:
            return "phi"
        form = MatrixForm.of(Grouping(), Polynomial(), [own])
        return "split" if form.local and form.shared else "phi" if form.local else "collective"

    new = {family: in_matrix_form(family) for family in Space.of(model.core.polynomials).families}
    finite = {
        family: InMatrices(own, tuple(level_kind(own).matrices.values()))
        for family, own in new.items()
        if has_levels(own)
    }
    hamiltonian, *channels = model.core.recipes
    chosen = "collective", *map(rules, model.core.dissipators)
    equations = sde.fields, sp.S.Zero, sde.site_drift, sp.ImmutableMatrix(0, 0, [])
    return Claims(hamiltonian, tuple(channels), chosen, False, *equations, (), finite=finite)


def claims_of(derivation: Derivation) -> Claims:
    model, sde = derivation.model, derivation.sde
    if model is None:
        raise ValueError(
            "subject: this derivation began at a later stage, so it has no model to compare "
            "with. Verify dataclasses.replace(derivation, model=model)."
        )
    if len(sde.core.fields) > MAX_FIELDS:
        raise TooLargeToVerify
    if isinstance(sde, MatrixSDE):
        return _matrix_claims(model, sde)
    hamiltonian, *channels = model.core.recipes
    return Claims(
        hamiltonian,
        tuple(channels),
        _rules(model, derivation.options),
        derivation.options.get("time") == "imaginary",
        sde.core.fields,
        sde.weight,
        sde.core.drift,
        sde.core.diffusion,
        tuple(expr for each in sde.dropped if (expr := each.expr) is not None),
        ORDERS[sde.core.record.representation],
    )


def _gauge_checks(derivation: Derivation) -> dict[str, bool]:
    """The numbers check the equations on the sphere. These tie matched ones to them."""
    core = derivation.sde.core
    if (matching := core.matching) is None:
        return {}
    return {
        "the matched equations are a gauge of those": matching.is_gauge_of(core.generator),
        "their noise keeps the second moments": matching.keeps_second_moments(),
    }


def _described(mismatch: Mismatch) -> str:
    def shown(value: complex) -> str:
        return f"{value if abs(value.imag) > 1e-15 * abs(value) else value.real:.12g}"

    names = [
        "_".join([f"∂{('θφ' if has_angles(family) else 'xy')[k]}", *family.split()[1:2]])
        + str(site)
        for (family, site), k in coordinates_of(mismatch.by)
    ]
    subject = f"coefficient of {' '.join([*names, 'Δ'])}"
    for (family, site), (k, order) in mismatch.by:
        subject = f"drift of {field_symbol(family, k, site)}" if order < 0 else subject
    when = "" if mismatch.time is None else f" at t = {mismatch.time:.6g}"
    return (
        f"The {subject} is {shown(mismatch.claimed)}{when}, and "
        f"should be {shown(mismatch.expected)}."
    )


def _paragraphs(claims: Claims, findings: Findings, given: bool) -> list[str]:
    target = "−½{H, Δ}" if claims.imaginary else "the Lindbladian on Δ"
    checks = [(findings.whole, "Drift, diffusion and dropped terms", f"add up to {target}")]
    checks *= not (claims.lengths or claims.finite)
    if claims.rules:
        what = "The drifts of the sites' symbols" if claims.finite else "Drift and diffusion"
        checks.append((findings.kept, what, "equal what the rules define"))
    found = [
        f"{what} {verb} (residual {each.residual:.1g})."
        if each.residual <= float(TOLERANCE)
        else f"{what} do not {verb} (residual {each.residual:.2g}). {_described(each)}"
        for each, what, verb in checks
    ]
    if claims.finite:
        found.append(
            "In matrix form that checks every term, with each site by itself. The matched noise, "
            "and the sorting of the terms into clusters, are not checked: use kt.exact for those."
        )
    elif claims.lengths:
        found.append("What is dropped for a large spin has no formula, and is not checked.")
    if not claims.rules:
        found.append("The step weight was made by hand, so what it should keep is not checked.")
    samples = findings.samples
    values = ["the given values"] * given + ["random values"] * (len(samples) > given)
    sizes = (", ".join(f"{k} = {n}" for k, n in each.instance.sizes.items()) for each in samples)
    where = " and ".join(dict.fromkeys(filter(None, sizes)))
    times = sum(len(each.snapshots) for each in samples if each.signals)
    found.append(
        f"Checked at {len(samples)} random point{'s' * (len(samples) > 1)} of phase space, with "
        + " and ".join(values)
        + f", for {where}" * bool(where)
        + f", at {times} times" * bool(times)
        + "."
    )
    return [*found, *findings.cautions]


def verify(subject: Derivation | Model, *, params: Params | None = None) -> Verification:
    """Check a derivation on numbers, against explicit matrices built from the model as typed.

    The drift, the diffusion and the dropped terms, applied to Δ, have to add up to the Lindbladian
    on Δ. The drift and the diffusion alone have to be what the rules define. Both are checked at
    random points of phase space, with random values for the symbols, a few sites in place of a
    symbolic number, and times at which each coefficient is switched on. The seeds are fixed.

    Args:
        subject: a derivation, or a model, which is then derived with the default rules.
        params: values to check at as well, as for `simulate`. Any may be left out. A symbolic
            number of sites above six is made small, and arrays are cut to match.

    Returns:
        A `Verification`, whose `holds` is the verdict.

    Raises:
        ValueError: if the model has many numbered sites, and so no small instance.

    Example:
        >>> kt.verify(kt.Model(H=kt.sz(0) * kt.sz(1), jumps=[kt.sminus(0)])).holds
        True
    """
    if not isinstance(subject, Derivation | Model):
        raise TypeError(
            f"subject: expected a kt.Model or what kt.derive returns, got {type(subject).__name__}."
        )
    given = read_params(params)
    derivation = derive(subject) if isinstance(subject, Model) else subject
    claims = claims_of(derivation)
    findings, gauge = examine(claims, given), _gauge_checks(derivation)
    residual = max(findings.whole.residual, findings.kept.residual, 1 - all(gauge.values()))
    verdict = f"The derivation {'holds' if residual <= float(TOLERANCE) else 'fails'} on numbers."
    proofs = (f"It is {'' if holds else 'not '}proved that {x}." for x, holds in gauge.items())
    return Verification(residual, (verdict, *_paragraphs(claims, findings, bool(given)), *proofs))
