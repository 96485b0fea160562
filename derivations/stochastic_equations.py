"""The SDEs (1) to (5) and the collective SDE, and where the printed ones are wrong.

Each SDE is derived through the path integral. The criterion is that it agrees with the one from
the correspondence rules and equals the formula below identically. That formula is the printed
one for (1) to (4). For (5) and for complex collective couplings it is a corrected one, and the
printed one must be shown to differ. Interactions are compared on three sites, then on two.
"""

from itertools import product

import sympy as sp
from sympy import I, cos, cot, csc, exp, sin

import keldyshtwa as kt
from derivations import Report, main
from derivations._identities import equal
from keldyshtwa import sminus, splus, sx, sz

Omega, Delta, Gamma, gamma = sp.symbols("Omega Delta Gamma gamma", positive=True)
r = sp.sqrt(3)
theta, phi = zip(*(kt.fields(site) for site in range(3)), strict=True)


def derived(report: Report, name: str, model: kt.Model, rules: str = "auto") -> kt.SDE:
    sde = kt.derive(model, rules=rules).sde
    check = kt.compare(sde, kt.correspondence_sde(model, rules=rules))
    report.require(f"{name}: both routes agree", check.agree)
    return sde


def symmetric(name: str, size: int) -> sp.Matrix:
    """A general real symmetric matrix."""
    return sp.Matrix(size, size, lambda m, n: sp.Symbol(f"{name}{min(m, n)}{max(m, n)}", real=True))


def one_spin(report: Report) -> None:
    t, p = theta[0], phi[0]
    cases = {
        "(1) drive": (
            kt.Model(H=Omega / 2 * sx() + Delta / 2 * sz()),
            [-Omega * sin(p), -(Omega * cot(t) * cos(p) - Delta)],
            0,
        )
    }
    for name, jump, pm in [("(2) decay", sminus(), 1), ("(2) pump", splus(), -1)]:
        cases[name] = (
            kt.Model(jumps=[sp.sqrt(Gamma) * jump]),
            [Gamma * (cot(t) + pm * csc(t) / r), 0],
            Gamma * (1 + 2 * cot(t) ** 2 + pm * 2 / r * csc(t) * cot(t)),
        )
    cases["(3) dephasing"] = (kt.Model(jumps=[sp.sqrt(gamma) * sz()]), [0, 0], 4 * gamma)
    for name, (model, drift, variance) in cases.items():
        sde = derived(report, name, model)
        report.show(name, sde)
        same = equal(sde.drift, drift) and equal(sde.diffusion, sp.diag(0, variance))
        report.require(f"{name}: as printed, with nothing dropped", same and sde.exact)


def interactions(report: Report) -> None:
    J, h, sites = symmetric("J", 3), symmetric("h", 3), range(3)
    pairs = [(i, j) for i in sites for j in sites if i != j]

    ising = kt.Model(H=-sum(J[i, j] / 2 * sz(i) * sz(j) for i, j in pairs))
    sde, printed = derived(report, "(4) Ising", ising), sp.zeros(6, 1)
    for i, j in pairs:
        printed[2 * i + 1] -= 2 * r * J[i, j] * cos(theta[j])
    report.require("(4) Ising: as printed", equal(sde.drift, printed) and not any(sde.diffusion))

    hopping = -sum(h[i, j] * splus(i) * sminus(j) for i, j in pairs)
    sde, printed = derived(report, "(5) XY", kt.Model(H=hopping + hopping.dag())), sp.zeros(6, 1)
    for i, j in pairs:
        printed[2 * i] -= 2 * r * h[i, j] * sin(theta[j]) * sin(phi[i] - phi[j])
        printed[2 * i + 1] -= 2 * r * cot(theta[i]) * h[i, j] * sin(theta[j]) * cos(phi[i] - phi[j])
    report.show("(5) printed dθ₀/dt", printed[0])
    report.show("(5) derived dθ₀/dt", sde.drift[0])
    opposite = equal(sde.drift, -printed) and not any(sde.diffusion)
    report.require("(5) XY: minus the printed equations", opposite)


def real(value: sp.Expr) -> sp.Expr:
    return (value + sp.conjugate(value)) / 2


def corrected_collective(J: sp.Matrix, G: sp.Matrix) -> tuple[list, sp.Matrix]:
    """Drift and diffusion for H = Σ J_mn σ⁺_m σ⁻_n and the rate matrix G, with K = G/2 + iJ:

    F_n = √3 Σ_m K_nm sinθ_m e^{i(φ_n − φ_m)},        E[dZ_n dZ_m*] = 2 G_nm dt,
    dθ_n = (Re F_n + ½ G_nn cotθ_n) dt + Re(e^{iφ_n} dZ_n),
    dφ_n = −cotθ_n [Im F_n dt + Im(e^{iφ_n} dZ_n)].
    """
    K, sites, drift, weights = G / 2 + I * J, range(J.rows), [], []
    for n in sites:
        F = r * sum(K[n, m] * sin(theta[m]) * exp(I * (phi[n] - phi[m])) for m in sites)
        drift += [real(F) + G[n, n] / 2 * cot(theta[n]), cot(theta[n]) * real(I * F)]
        weights += [(n, 1, exp(I * phi[n])), (n, cot(theta[n]), I * exp(I * phi[n]))]
    # Each noise is f Re(u dZ_n), and E[Re(u dZ_n) Re(v dZ_m)] = Re(u v* G_nm) dt.
    diffusion = [
        [f * g * real(u * sp.conjugate(v) * G[n, m]) for m, g, v in weights] for n, f, u in weights
    ]
    return drift, sp.Matrix(diffusion)


def printed_drift(J: sp.Matrix, G: sp.Matrix, order: int) -> list:
    """The printed drift of (θ₀, φ₀), where φ_mn is read as order · (φ_m − φ_n)."""
    n, d_theta, d_phi = 0, G[0, 0] / 2 * cot(theta[0]), 0
    for m in range(J.rows):
        angle, size = order * (phi[m] - phi[n]), r * sin(theta[m])
        (J1, J2), (G1, G2) = J[m, n].as_real_imag(), G[m, n].as_real_imag()
        d_theta += size * (sin(angle) * (J1 + G2 / 2) + cos(angle) * (G1 / 2 + J2))
        d_phi += size * (cos(angle) * (-J1 + G2 / 2) + sin(angle) * (G1 / 2 - J2)) * cot(theta[n])
    return [d_theta, d_phi]


def printed_noise(factor: sp.Matrix) -> sp.Matrix:
    """The printed B, with the columns dW_θm and dW_φm for each m."""
    rows = []
    for n in range(factor.rows):
        c, s, parts = cos(phi[n]), sin(phi[n]), [g.as_real_imag() for g in factor.row(n)]
        rows.append([b for g1, g2 in parts for b in (-g1 * c + g2 * s, g1 * s + g2 * c)])
        across = [b for g1, g2 in parts for b in (g1 * s + g2 * c, g1 * c - g2 * s)]
        rows.append([cot(theta[n]) * b for b in across])
    return sp.Matrix(rows)


def collective(report: Report) -> None:
    i, j = kt.indices("i j", sp.Symbol("N", positive=True))
    shifts, rates = sp.IndexedBase("J"), sp.IndexedBase("G")
    H = kt.Sum(shifts[i, j] * splus(i) * sminus(j), i, j, distinct=True)
    model = kt.Model(H=H, jumps=[kt.Channel(sminus(i), rate=rates[i, j])])
    sde = derived(report, "collective, any N", model, "collective")
    report.show("collective", str(sde).partition("\nDropped")[0])

    J1, J2, G1, G2, G0, G3 = sp.symbols("J' J'' G' G'' G_00 G_11", real=True)
    J = sp.Matrix([[0, J1 + I * J2], [J1 - I * J2, 0]])
    G = sp.Matrix([[G0, G1 + I * G2], [G1 - I * G2, G3]])
    elements = list(product(range(2), range(2)))
    entries = {shifts[k]: J[k] for k in elements} | {rates[k]: G[k] for k in elements}
    pair = sde.expand(N=2)
    drift, diffusion = pair.drift.subs(entries), pair.diffusion.subs(entries)
    expected = corrected_collective(J, G)
    report.require("collective: the corrected drift", equal(drift, expected[0]))
    report.require("collective: the corrected diffusion", equal(diffusion, expected[1]))

    reals = {J2: 0, G2: 0}
    same = equal(drift.subs(reals)[:2], printed_drift(J.subs(reals), G.subs(reals), 1))
    report.require("collective, real couplings: the drift is as printed", same)
    readings = list(product([J, J.T], [G, G.T], [1, -1]))
    fits = sum(equal(drift[:2], printed_drift(*reading)) for reading in readings)
    report.require(f"collective, complex: {fits} of 8 index conventions fit the print", fits == 0)

    a, b, c, d = sp.symbols("a:d", real=True)
    factor = sp.Matrix([[a, 0], [b + I * c, d]])
    noise = printed_noise(factor)
    adjoint, transpose = (
        equal(noise * noise.T, pair.diffusion.subs({rates[k]: square[k] for k in elements}))
        for square in (factor * factor.H, factor * factor.T)
    )
    report.require(
        "collective: the printed noise needs Γ = GG†, not GGᵀ", adjoint and not transpose
    )


def reproduce(report: Report) -> None:
    one_spin(report)
    interactions(report)
    collective(report)


if __name__ == "__main__":
    main(reproduce)
