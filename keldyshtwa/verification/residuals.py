"""The two comparisons of `verify`, on every sample."""

from __future__ import annotations

import decimal
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal

import sympy as sp

from keldyshtwa.algebra.symbols import t

from .admissible import InstanceSampler, Sample, Snapshot
from .claims import ClaimedEquations, Claims
from .digits import CONTEXT, ZERO, Precise
from .expressions import OutOfDomain
from .instance import GivenArray
from .largedelta import MAX_LENGTH
from .lindbladian import coherent, dissipative, kept_of_channel, kept_of_hamiltonian
from .matrixdrift import MatrixPoint, expected_drift
from .point import Coordinate, DeltaExpansion, Derivative, RandomPoint, added
from .words import TooLargeToVerify

TOLERANCE = Decimal("1e-10")
MAX_WORK, _LIGHT_WORK = 2_000_000, 200_000


@dataclass(frozen=True)
class Mismatch:
    """The coefficient of one derivative of Δ, in the equations and by the matrices. In matrix form
    it is the drift of a site's field number k, and the order of the derivative is (k, −1)."""

    residual: float
    by: Derivative = ()
    claimed: complex = 0
    expected: complex = 0
    time: float | None = None


@dataclass
class Findings:
    """The worst mismatch with the Lindbladian (`whole`) and with the rules' definition (`kept`)."""

    whole: Mismatch = Mismatch(0.0)
    kept: Mismatch = Mismatch(0.0)
    samples: list[Sample] = field(default_factory=list)
    cautions: dict[str, None] = field(default_factory=dict)


def _mismatches(
    claimed: DeltaExpansion, expected: DeltaExpansion, least: Decimal, time: float | None
) -> Iterator[Mismatch]:
    """Each difference is measured against the `least` term of the model, never the largest.

    Only the rounding of the terms in that very coefficient excuses more.
    """
    for by in claimed | expected:
        one, other = claimed.get(by, ZERO), expected.get(by, ZERO)
        if (gap := one - other).size:
            scale = max(gap.size, least, gap.doubt / TOLERANCE)
            yield Mismatch(float(gap.size / scale), by, complex(one), complex(other), time)


def _worst(known: Mismatch, more: Iterator[Mismatch]) -> Mismatch:
    return max([known, *more], key=lambda each: each.residual)


def _by_field(drift: Mapping[Coordinate, Precise]) -> DeltaExpansion:
    return {((site, (k, -1)),): x for (site, k), x in drift.items()}


def _compare(
    claims: Claims, snapshot: Snapshot, equations: ClaimedEquations, timed: bool, findings: Findings
) -> None:
    point, time = equations.point, float(snapshot.now[t]) if timed else None
    parts = [coherent(snapshot.hamiltonian, claims.imaginary), *map(dissipative, snapshot.channels)]
    terms: list[Precise] = [x for part in parts for sides, x in part.items() if any(sides)]
    # What is left of large terms that nearly cancel, such as a detuning, counts as a term too.
    sizes = [x.least for x in terms] + [x.size for x in terms if not x.is_zero]
    least = min(filter(Decimal.is_finite, sizes), default=Decimal(0))
    if not timed and any(x.doubt > least / 100 for x in terms):
        findings.cautions[
            "The rounding of the largest numbers in the model reaches its smallest term, so a "
            "fault in that term could pass. Write them as symbols."
        ] = None
    if isinstance(point, MatrixPoint):
        channels = list(zip(snapshot.channels, claims.rules[1:], strict=True))
        sides = (
            equations.drift(claims, snapshot.now),
            expected_drift(snapshot.hamiltonian, channels, point),
        )
        claimed, expected = map(_by_field, sides)
        findings.kept = _worst(findings.kept, _mismatches(claimed, expected, least, time))
        return
    kept = equations.kept(claims, snapshot.now)
    if not claims.lengths:
        whole = point.applied(added([kept, equations.dropped(claims, snapshot.now)]))
        exact = added(map(point.between, parts))
        findings.whole = _worst(findings.whole, _mismatches(whole, exact, least, time))
    if claims.rules:
        first, *others = claims.rules
        defined = [kept_of_hamiltonian(snapshot.hamiltonian, first, claims.imaginary, point)]
        for jumps, rules in zip(snapshot.channels, others, strict=True):
            defined.append(kept_of_channel(jumps, rules, point))
        findings.kept = _worst(findings.kept, _mismatches(kept, added(defined), least, time))


def _lengths(claims: Claims, sample: Sample) -> dict[str, sp.Rational]:
    sizes = {symbol: sp.Integer(value) for symbol, value in sample.instance.sizes.items()}
    found = {family: length.xreplace(sizes) for family, length in claims.lengths.items()}
    if max(found.values(), default=0) > MAX_LENGTH:
        raise ValueError(
            f"subject: a spin longer than {MAX_LENGTH} is too large to verify. Give kt.spin a "
            "symbol as its S, which is then made small."
        )
    if found and not claims.rules:
        raise ValueError("subject: large spins are verified in a derivation from their kt.Model.")
    return found


def examine(claims: Claims, given: Mapping[object, GivenArray]) -> Findings:
    """At the given values if there are any, and at random ones for two numbers of sites."""
    findings, sampler = Findings(), InstanceSampler(claims)
    plan = [(0, given)] * bool(given) + [(0, {}), (1, {})]
    with decimal.localcontext(CONTEXT):
        work = 0
        for seed, (more_sites, values) in enumerate(plan):
            if more_sites and work > _LIGHT_WORK:
                break
            try:
                sample = sampler.sample(seed, more_sites, values)
            except OutOfDomain as error:
                if findings.samples:
                    break
                raise ValueError(
                    f"params: {'with these values' if values else 'at every value tried'}, "
                    f"{error.expr} is infinite, or is a root or a rate and is negative or "
                    "complex. Give values at which it is not."
                ) from None
            common = sample.instance.draw, claims.ordering, _lengths(claims, sample)
            point = (
                MatrixPoint(*common, finite=claims.finite)
                if claims.finite
                else RandomPoint(*common)
            )
            equations = ClaimedEquations(sample.instance, point)
            if (work := equations.work(claims)) > MAX_WORK:
                if findings.samples:
                    break
                raise TooLargeToVerify
            findings.samples.append(sample)
            for snapshot in sample.snapshots:
                try:
                    _compare(claims, snapshot, equations, bool(sample.signals), findings)
                except OutOfDomain as error:
                    findings.whole = Mismatch(1.0, claimed=complex("nan"))
                    findings.cautions[f"{error.expr} has no value where the model has one."] = None
    for expr in findings.samples[0].signals:
        if not any(sample.signals.get(expr) for sample in findings.samples):
            findings.cautions[f"{expr} was zero at every time tried, and is not checked."] = None
    return findings
