"""The path-integral section: from the one-sided symbols to the equations of motion.

For the driven, decaying atom, the criterion is that each equation of the section holds
identically. Equations are named by their labels in the paper's LaTeX source. One sign differs:
the noise of `eom-keldysh` is opposite to what the action above it gives, with the same law.
"""

import sympy as sp
from sympy import I, cos, cot, csc, sin

import keldyshtwa as kt
from derivations import Report, main
from derivations._identities import equal
from keldyshtwa import sminus, splus, sx, sy, sz

Omega, Delta, Gamma, gamma = sp.symbols("Omega Delta Gamma gamma", positive=True)
H, L = Omega / 2 * sx() + Delta / 2 * sz(), sp.sqrt(Gamma) * sminus()
model = kt.Model(H=H, jumps=[L])

theta, phi = kt.fields()
theta_dot, phi_dot, r = kt.dot(theta), kt.dot(phi), sp.sqrt(3)


def reproduce(report: Report) -> None:
    def holds(name: str, derived: object, printed: object) -> None:
        report.require(name, equal(derived, printed))

    derivation = kt.derive(model)
    report.show("derivation", derivation)
    ell, action, keldysh = derivation.step_weight, derivation.action, derivation.keldysh
    (theta_t, phi_t), (theta_q, phi_q) = ell.responses, keldysh.responses

    # The step weight and the action.
    dissipator = kt.sandwich(L, L.dag()) - (kt.left(L.dag() * L) + kt.right(L.dag() * L)) / 2
    holds("ell", ell.expr, (-I * (kt.left(H) - kt.right(H)) + dissipator).expr)
    holds("Stotal", action.lagrangian, theta_t * theta_dot + phi_t * phi_dot - I * ell.expr)

    # Coherent contributions, first for any Hamiltonian of one spin.
    a = sp.symbols("a:4", real=True)
    general = a[0] + a[1] * sx() + a[2] * sy() + a[3] * sz()
    h, split = kt.symbol(general), (kt.left(general) - kt.right(general)).expr
    scale = 2 / (r * sin(theta))
    bracket = I * scale * (h.diff(phi) * -I * theta_t - h.diff(theta) * -I * phi_t)
    holds("spinbracket, with ∂ → −i x̃", split, bracket)
    holds("sided-split", split, -scale * (phi_t * h.diff(theta) - theta_t * h.diff(phi)))
    quantum = {theta_q: -scale * phi_t, phi_q: scale * theta_t}
    holds("clq-def", keldysh.lagrangian.subs(quantum), action.lagrangian)

    h = kt.symbol(H)
    h_theta = r * (Omega / 2 * cos(theta) * cos(phi) - Delta / 2 * sin(theta))
    h_phi = -r * Omega / 2 * sin(theta) * sin(phi)
    holds("the symbol of H", h, r * (Omega / 2 * sin(theta) * cos(phi) + Delta / 2 * cos(theta)))
    holds("its derivatives", [h.diff(theta), h.diff(phi)], [h_theta, h_phi])
    holds("SH-clq", keldysh.hamiltonian, -(theta_q * h_theta + phi_q * h_phi))
    holds("S0-clq", keldysh.kinetic, (phi_q * theta_dot - theta_q * phi_dot) / scale)

    # Dissipative contributions.
    holds("the symbol of L", kt.symbol(L), sp.sqrt(3 * Gamma) / 2 * sin(theta) * sp.exp(-I * phi))
    excited = (1 + r * cos(theta)) / 2
    holds("σ⁺ ⋆ σ⁻", kt.star(kt.symbol(splus()), kt.symbol(sminus())), excited)
    A = Gamma * (cot(theta) + csc(theta) / r)
    B = Gamma * (1 + 2 * cot(theta) ** 2 + 2 / r * csc(theta) * cot(theta))
    holds("diss-Delta, diss-coeffs", dissipator.expr, -I * A * theta_t - B / 2 * phi_t**2)
    shape = 1 + cos(theta) ** 2 + 2 / r * cos(theta)
    noise_term = 3 * I * Gamma / 8 * theta_q**2 * shape
    holds("Sdiss-clq", keldysh.dissipative, -phi_q * Gamma * excited + noise_term)

    # Equations of motion.
    E_theta, E_phi = -phi_dot / scale - h_theta, theta_dot / scale - h_phi - Gamma * excited
    D = 3 * Gamma / 4 * shape
    canonical = theta_q * E_theta + phi_q * E_phi + I / 2 * D * theta_q**2
    holds("S-canonical, EED", keldysh.lagrangian, canonical)
    linear, [xi] = derivation.decoupled.lagrangian, derivation.decoupled.auxiliary
    holds("the decoupled action", linear, theta_q * (E_theta - xi) + phi_q * E_phi)
    holds("the variance of ξ", derivation.decoupled.variances, [D])

    drift = [-Omega * sin(phi) + A, Delta - Omega * cot(theta) * cos(phi)]
    holds("eom-keldysh: drift", derivation.sde.drift, drift)
    holds("eom-keldysh: diffusion", derivation.sde.diffusion, sp.diag(0, scale**2 * D))
    enforced = linear.diff(theta_q)
    holds("eom-keldysh: ξ enters with −", enforced.subs(phi_dot, drift[1] - scale * xi), 0)
    as_printed = enforced.subs(phi_dot, drift[1] + scale * xi)
    report.require("eom-keldysh: the printed + does not solve E_θ = ξ", not equal(as_printed, 0))
    check = kt.compare(derivation.sde, kt.correspondence_sde(model))
    report.require("the correspondence rules give the same SDE", check.agree)

    # What the ordinary product changes, and what it does not.
    decay = kt.derive(model, product="ordinary").sde
    report.require("ordinary product: another drift", not equal(decay.drift, drift))
    report.require("ordinary product: another noise", not equal(decay.diffusion, sp.diag(0, B)))
    dephasing = kt.Model(jumps=[sp.sqrt(gamma) * sz()])
    for product in ("star", "ordinary"):
        sde = kt.derive(dephasing, product=product).sde
        entries = [*sde.drift, *sde.diffusion]
        holds(f"{product} product: dephasing has the variance 4γ", entries, [0] * 5 + [4 * gamma])


if __name__ == "__main__":
    main(reproduce)
