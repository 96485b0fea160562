"""Tables 1 and 2: the direct correspondence rules, in both variants.

A row gives XΔY as b₀Δ + b₁∂θΔ + b₂∂φΔ + b₃∂²Δ, where ∂² is ∂φ² in the column β (rules "phi")
and ∂θ² in the column γ (rules "theta"). The criterion is that every printed entry equals the
derived one identically. As a check on both, each derived row is applied to the matrix Δ.
"""

import sympy as sp
from sympy import I, cos, cot, csc, exp, sin
from sympy.physics.matrices import msigma

import keldyshtwa as kt
from derivations import Report, main
from derivations._identities import equal
from keldyshtwa import sminus, splus, sx, sy, sz

theta, phi = kt.fields()
r, half = sp.sqrt(3), sp.S.Half
c, s, ct, cs = cos(theta), sin(theta), cot(theta), csc(theta)

OPERATORS = {"σx": sx(), "σy": sy(), "σz": sz(), "σ+": splus(), "σ-": sminus()}
X, Y, Z = msigma(1), msigma(2), msigma(3)
DELTA = (sp.eye(2) + r * (s * cos(phi) * X + s * sin(phi) * Y + c * Z)) / 2
MATRICES = {"σx": X, "σy": Y, "σz": Z, "σ+": (X + I * Y) / 2, "σ-": (X - I * Y) / 2, "Δ": DELTA}


def table_1(pm: int) -> dict:
    """The printed (β, γ) of each row, for the upper sign (pm = 1) or the lower one."""
    cp, sn, e = cos(phi), sin(phi), exp(pm * I * phi)
    side, ladder = ("{} Δ", "σ+") if pm == 1 else ("Δ {}", "σ-")
    x2, y2 = -cs * sn / r - pm * I * ct * cp, cs * cp / r - pm * I * ct * sn
    left2, right2 = -I * cs / (2 * r) * (r * c - pm) * e, I * cs / (2 * r) * (r * c + pm) * e
    return {
        side.format("σx"): (
            [r * s * cp, r * c * cp - pm * I * sn, x2, 2 / r * cs * cp],
            [r * s * cp, c * cp / r - pm * I * sn, x2, 2 / r * s * cp],
        ),
        side.format("σy"): (
            [r * s * sn, r * c * sn + pm * I * cp, y2, 2 / r * cs * sn],
            [r * s * sn, c * sn / r + pm * I * cp, y2, 2 / r * s * sn],
        ),
        side.format("σz"): (
            [r * c, (2 * cs - 3 * s) / r, pm * I, 2 / r * cs * ct],
            [r * c, -s / r, pm * I, 2 / r * c],
        ),
        f"{ladder} Δ": (
            [r / 2 * s * e, (r * c - pm) / 2 * e, left2, cs * e / r],
            [r / 2 * s * e, (c / r - pm) / 2 * e, left2, s * e / r],
        ),
        f"Δ {ladder}": (
            [r / 2 * s * e, (r * c + pm) / 2 * e, right2, cs * e / r],
            [r / 2 * s * e, (c / r + pm) / 2 * e, right2, s * e / r],
        ),
    }


def table_2(pm: int) -> dict:
    """Likewise for products of two Pauli matrices."""
    first, second = ("σ+", "σ-")[::pm]
    empty, filled = (1 - pm * r * c) / 2, (1 + pm * r * c) / 2
    tilt = r * c - pm
    return {
        "σz Δ σz": ([1, 0, 0, 2], [1, -2 * s * c, 0, 2 * s**2]),
        f"{first} Δ {second}": (
            [empty, -pm * cs / (2 * r) * tilt**2, 0, cs**2 - half - pm * 2 / r * cs * ct],
            [empty, s / (2 * r) * tilt, 0, 1 - s**2 / 2 - pm * 2 / r * c],
        ),
        f"{first} {second} Δ": (
            [filled, pm * (2 * cs - 3 * s) / (2 * r), pm * I / 2, pm * cs * ct / r],
            [filled, -pm * s / (2 * r), pm * I / 2, pm * c / r],
        ),
        f"Δ {first} {second}": (
            [filled, pm * (2 * cs - 3 * s) / (2 * r), -pm * I / 2, pm * cs * ct / r],
            [filled, -pm * s / (2 * r), -pm * I / 2, pm * c / r],
        ),
    }


def derived_row(row: str, rules: str) -> list[sp.Expr]:
    """(b₀, b₁, b₂, b₃), read off the one-sided symbol by undoing ∂ → −i x̃."""
    before, after = ([OPERATORS[name] for name in side.split()] for side in row.split("Δ"))
    if before and after:
        weight = kt.sandwich(*before, *after, rules=rules)
    else:
        weight = kt.left(*before, rules=rules) if before else kt.right(*after, rules=rules)
    d_theta, d_phi = sp.symbols("d_theta d_phi")
    undone = weight.expr.subs(zip(weight.responses, [I * d_theta, I * d_phi], strict=True))
    polynomial = sp.Poly(undone, d_theta, d_phi, domain="EX")
    second = d_phi**2 if rules == "phi" else d_theta**2
    return [polynomial.coeff_monomial(term) for term in (1, d_theta, d_phi, second)]


def reproduces_the_product(row: str, rules: str, entries: list[sp.Expr]) -> bool:
    second = DELTA.diff(phi if rules == "phi" else theta, 2)
    basis = [DELTA, DELTA.diff(theta), DELTA.diff(phi), second]
    total = sum((b * matrix for b, matrix in zip(entries, basis, strict=True)), sp.zeros(2))
    return equal(total, sp.prod(MATRICES[name] for name in row.split()))


def reproduce(report: Report) -> None:
    for number, table in enumerate([table_1, table_2], start=1):
        rows, wrong, unsound = table(1) | table(-1), 0, 0
        for row, columns in rows.items():
            for letter, rules, printed in zip("βγ", ["phi", "theta"], columns, strict=True):
                entries = derived_row(row, rules)
                differing = [k for k in range(4) if not equal(entries[k], printed[k])]
                report.show(f"{row}, {letter}", str(entries).replace("_0", ""))
                for k in differing:
                    report.show(f"  but {letter}{k} is printed as", printed[k])
                wrong += len(differing)
                unsound += not reproduces_the_product(row, rules, entries)
        count = len(rows)
        report.require(f"Table {number}: {wrong} of {8 * count} entries differ", wrong == 0)
        report.require(f"Table {number}: {unsound} of {2 * count} rules fail on Δ", unsound == 0)


if __name__ == "__main__":
    main(reproduce)
