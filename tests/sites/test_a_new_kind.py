"""A kind of site that the package does not know, defined here and nowhere else.

It is a particle on a line, with a Planck constant of its own: [q, p] = iħ.
"""

from math import comb, factorial

import numpy as np
import pytest
import scipy.linalg
import sympy as sp

import keldyshtwa as kt
from keldyshtwa.algebra.monomials import Variable
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import at_origin
from keldyshtwa.numerics.inputs.initial import Part, State, StateCore
from keldyshtwa.numerics.kinds.kind import NumericalKind
from keldyshtwa.operators.letters import on_site
from keldyshtwa.sites.kind import Kind

HBAR = sp.Rational(3, 2)


class Particle(Kind):
    word = "particle"
    generators = field_names = ("q", "p")

    def product(self, first, second):
        def slope(local, by_q, by_p):
            found = at_origin(self.family, local)
            for name in "q" * by_q + "p" * by_p:
                found = found.derivative(Variable(self.family, 0, name))
            return found

        return Polynomial.sum(
            slope(first, n - k, k)
            * slope(second, k, n - k)
            * ((sp.I * HBAR / 2) ** n * (-1) ** k * comb(n, k) / factorial(n))
            for n in range(sum(power for _, power in first) + 1)
            for k in range(n + 1)
        )


class NumericalParticle(NumericalKind):
    word = "particle"

    def start(self, rows):
        """A row is the centre of a wave packet of least uncertainty."""
        width = np.sqrt(float(HBAR) / 2) * np.eye(2)[..., None, None]
        return {"mean": rows.T[..., None], "root": width}


def q(site=0):
    return on_site("q", "particle", site, q=1)


def p(site=0):
    return on_site("p", "particle", site, p=1)


def packet(position, momentum):
    return State(
        StateCore((Part("particle", None, np.array([position, momentum], float)),), "packet")
    )


Gamma = sp.Symbol("Gamma", positive=True)
DAMPED = kt.Model(
    H=(q() ** 2 + p() ** 2) / (2 * HBAR), jumps=[sp.sqrt(Gamma / (2 * HBAR)) * (q() + sp.I * p())]
)
TIMES = np.linspace(0, 3, 7)


def within_errors(result, name, expected):
    return np.all(np.abs(result.mean[name] - expected) <= 4 * result.stderr[name] + 1e-9)


def test_its_equations_are_derived_printed_and_checked():
    assert q() * p() - p() * q() == sp.I * HBAR
    derivation = kt.derive(DAMPED)
    x, y = derivation.sde.fields
    assert derivation.exact and "dq = " in str(derivation)
    assert derivation.sde.drift == sp.Matrix([y - Gamma * x / 2, -x - Gamma * y / 2])
    assert derivation.sde.diffusion == Gamma * HBAR / 2 * sp.eye(2)
    assert kt.compare(derivation.sde, kt.correspondence_sde(DAMPED)).agree


def test_it_is_simulated():
    wanted = {"q": q(), "width": kt.observables.variance(q())}
    result = kt.simulate(DAMPED, packet(2, 0), TIMES, wanted, params={Gamma: 0.6})
    assert within_errors(result, "q", 2 * np.exp(-0.3 * TIMES) * np.cos(TIMES))
    assert within_errors(result, "width", float(HBAR) / 2)


def test_it_has_indexed_families_beside_spins():
    """Each particle drifts in the direction that its own spin points."""
    i = kt.indices("i", sp.Symbol("N"))
    model = kt.Model(H=kt.Sum(kt.sz(i) * p(i), i), jumps=[kt.sminus(i)])
    result = kt.simulate(model, kt.states.up() * packet(0, 0), TIMES, {"q": q(i)}, params={"N": 3})
    assert within_errors(result, "q", float(HBAR) * (2 - 2 * np.exp(-TIMES) - TIMES)[:, None])


def test_what_it_does_not_supply_is_refused():
    with pytest.raises(ValueError, match="a particle has no explicit matri"):
        kt.exact(DAMPED, packet(0, 0), TIMES, {"q": q()}, params={Gamma: 1}, cutoff=5)


def test_a_second_family_of_spins_has_a_range_and_noise_of_its_own():
    def pauli(name, site):
        return on_site(name, "spin b", site, **{name: 1})

    i, k = kt.indices("i", 2), kt.indices("k", 3)
    lowering = (pauli("x", k) - sp.I * pauli("y", k)) / 2
    H = kt.Sum(kt.sx(i), i) + kt.Sum(pauli("x", k), k)
    down = Part("spin b", None, np.array([0.0, 0, -1]))
    state = kt.states.down() * State(StateCore((down,), "down"))
    wanted = {"z": pauli("z", k), "both": kt.sz(0) * pauli("z", 0)}
    request = kt.Model(H=H, jumps=[kt.sminus(i), lowering]), state, TIMES, wanted
    bloch = np.array([[-0.5, -2, 0], [2, -1, -1], [0, 0, 0]])
    z = np.array([(scipy.linalg.expm(bloch * time) @ [0, -1, 1])[1] for time in TIMES])
    result = kt.simulate(*request)
    assert result.mean["z"].shape == (7, 3)
    assert within_errors(result, "z", z[:, None]) and within_errors(result, "both", z**2)
    np.testing.assert_allclose(kt.exact(*request).mean["both"], z**2, atol=1e-7)
