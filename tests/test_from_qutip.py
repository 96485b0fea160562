"""`from_qutip` against operators typed by hand, and against QuTiP's own expectation values."""

import subprocess
import sys

import numpy as np
import pytest
import qutip as qt
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import from_qutip, sminus, splus, sx, sy, sz

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
a, b = kt.boson("a"), kt.boson("b", 2)
J, HALF, ATOM = kt.spin("J", S=3), kt.spin("K"), kt.levels("atom", ["g", "s", "e"])
X, Y, Z, ONE = qt.sigmax(), qt.sigmay(), qt.sigmaz(), qt.qeye(2)
UP, DOWN = qt.basis(2, 0), qt.basis(2, 1)


def matrix_of(operator, **options):
    """Every site of the operator takes part, and it need not be Hermitian."""
    return kt.Model(jumps=[operator]).to_qutip(**options)[1][0]


def means(state, operators, **options):
    found = kt.exact(
        kt.Model(), state, [0], {str(k): x for k, x in enumerate(operators)}, **options
    )
    return [each[0] for each in found.mean.values()]


def test_spins_keep_their_signs_and_their_order():
    assert from_qutip(qt.tensor(Y, qt.sigmam(), Z)) == sy(0) * sminus(1) * sz(2)
    assert from_qutip(qt.tensor(X, qt.sigmap()), sites=[4, 1]) == sx(4) * splus(1)
    assert from_qutip(qt.tensor(Y, Z), sites=[HALF, (HALF, 3)]) == 4 * HALF.y() * HALF.z(3)
    assert from_qutip(0 * X) == 0 and from_qutip(kt.Model(H=2).to_qutip()[0]) == 2


def test_it_inverts_to_qutip_on_every_kind_of_site():
    hop = (0.3 + 0.7j) * a.dag() * ATOM.sigma("g", "e") + 0.1 * J.plus() * sminus() * a**2
    H = hop + hop.dag() + 1.7 * a.dag() ** 2 * a**2 - 0.2 * J.z() ** 2 + ATOM.sigma("s", "s")
    H += 0.9 * sy() * J.y() + 0.4
    assert from_qutip(kt.Model(H=H).to_qutip(cutoff=5)[0], sites=[a, 0, J, ATOM]) == H


@pytest.mark.parametrize(
    ("sites", "dims"), [(None, [2, 2, 2]), ([0, ATOM], [2, 3]), ([kt.spin("L", S=1.5)], [4])]
)
def test_any_matrix_of_finite_sites_comes_back(sites, dims):
    real, imaginary = np.random.default_rng(1).normal(size=(2, np.prod(dims), np.prod(dims)))
    given = qt.Qobj(real + 1j * imaginary, dims=[dims, dims])
    back = matrix_of(from_qutip(given, sites=sites))
    np.testing.assert_allclose(back.full(), given.full(), atol=1e-12)
    kt.Model(H=from_qutip(given + given.dag(), sites=sites))  # Hermitian, without a warning


def test_rounding_adds_no_terms_to_a_chain():
    fields, H = np.random.default_rng(0).normal(size=(3, 10)), 0
    for k, (h, g, zz) in enumerate(fields.T):
        for factor, site in ((h, Z), (g, X), (zz, qt.tensor(Z, Z))):
            places = [k, (k + 1) % 10][: len(site.dims[0])]
            H += factor * qt.expand_operator(site, [2] * 10, places)
    found = from_qutip(H)
    assert len(found.core.polynomial.terms) == 30
    assert abs((matrix_of(found) - H).full()).max() < 1e-13


def test_small_terms_stay_beside_large_ones():
    with qt.CoreOptions(auto_tidyup=False):
        assert from_qutip(1e12 * Z + 1e-20 * Y + X) == 1e12 * sz() + 1e-20 * sy() + sx()
        assert from_qutip(1e-30 * X) == 1e-30 * sx()
        A = qt.destroy(20)
        found = from_qutip(1e9 * qt.num(20) + 1e-9 * A**3, sites=a)
        assert found == 1e9 * a.dag() * a + 1e-9 * a**3
    weak = from_qutip(qt.tensor(Z, ONE) + 3e-14 * qt.tensor(ONE, Z))
    assert weak == sz(0) + 3e-14 * sz(1)
    kerr = from_qutip(qt.num(20) + 1e-12 * A.dag() ** 2 * A**2, sites=a) - a.dag() * a
    assert matrix_of(kerr * 1e12, cutoff=3)[2, 2] == pytest.approx(2, rel=1e-3)


def test_large_spins_are_polynomials_in_qutips_matrices():
    big = kt.spin("J", S=50)
    x, y, z = qt.jmat(50)
    assert from_qutip(y, sites=big) == big.y()
    assert from_qutip(0.3 * x * x + z * y, sites=big) == 0.3 * big.x() ** 2 + big.z() * big.y()
    huge, (X, Y, _) = kt.spin("J", S=500), qt.jmat(500)
    assert from_qutip(X * Y, sites=huge) == huge.x() * huge.y()
    with pytest.raises(ValueError, match="no polynomial in Sx"):
        from_qutip((1j * z).expm(), sites=big)


def test_the_cutoff_of_a_mode_is_seen_through_and_named():
    A = qt.destroy(9)
    assert from_qutip(qt.tensor(A.dag() * A, A), sites=[b, a]) == b.dag() * b * a
    assert from_qutip(qt.destroy(2), sites=a) == a
    for make in (lambda c: c * c.dag(), lambda c: (c + c.dag()) ** 4, lambda c: c**2 * c.dag()):
        with pytest.warns(UserWarning, match="at the cutoff of mode a"):
            assert from_qutip(make(A), sites=a) == make(a)


@pytest.mark.parametrize(
    "given",
    [
        qt.fock_dm(12, 0),
        qt.fock_dm(3, 0),
        qt.fock_dm(4, 0),
        qt.fock_dm(12, 11),
        qt.displace(12, 0.3),
        (1j * np.pi * qt.num(12)).expm(),
        qt.num(2),
        qt.num(3) + qt.create(3) ** 2 * qt.destroy(3) ** 2,  # or is it a * a.dag() at the cutoff?
    ],
)
def test_what_is_no_polynomial_of_a_mode_is_refused(given):
    with pytest.raises(ValueError, match="no polynomial in a and a†"):
        from_qutip(given, sites=a, kind="operator")


def test_a_matrix_that_may_be_a_state_needs_its_kind():
    for given in (UP.proj(), ONE / 2):
        with pytest.raises(ValueError, match="kind='state' or kind='operator'"):
            from_qutip(given)
    assert from_qutip(UP.proj(), kind="operator") == splus() * sminus()
    assert means(from_qutip(UP.proj(), kind="state"), [sz()]) == [1]
    assert from_qutip(ONE / 2 + X) == 0.5 + sx()  # not positive


@pytest.mark.parametrize("mixed", [False, True])
def test_a_product_state_has_qutips_means(mixed):
    make = qt.rand_dm if mixed else qt.rand_ket
    turned = qt.spin_coherent(3, 0.7, -2.1, type="dm" if mixed else "ket")
    parts = make(2, seed=1), make(3, seed=2), turned, make(2, seed=3)
    state = from_qutip(qt.tensor(*parts), sites=[1, ATOM, J, HALF], kind="state")
    pairs = [
        *[(sx(1), 0, X), (sy(1), 0, Y), (sz(1), 0, Z), (HALF.y(), 3, Y / 2)],
        *[(ATOM.sigma("g", "e"), 1, qt.projection(3, 0, 2)), (J.plus(), 2, qt.jmat(3, "+"))],
        (J.z(), 2, qt.jmat(3, "z")),
    ]
    expected = [qt.expect(matrix, parts[k]) for _, k, matrix in pairs]
    np.testing.assert_allclose(means(state, [each[0] for each in pairs]), expected, atol=1e-12)


SHIFT, SQUEEZE = qt.displace(50, 0.8 - 0.5j), qt.squeeze(50, 0.3 * np.exp(0.9j))


@pytest.mark.parametrize(
    "given",
    [
        qt.basis(2, 0),
        qt.coherent(50, 1 - 2j),
        qt.thermal_dm(50, 0.7),
        SHIFT * SQUEEZE * qt.basis(50, 0),
        SHIFT * SQUEEZE * qt.thermal_dm(50, 0.2) * SQUEEZE.dag() * SHIFT.dag(),
    ],
)
def test_a_gaussian_state_has_qutips_moments(given):
    A, state = qt.destroy(given.shape[0]), from_qutip(given, sites=a, kind="state")
    expected = [qt.expect(each, given) for each in (A, A * A, A.dag() * A)]
    np.testing.assert_allclose(
        means(state, [a, a * a, a.dag() * a], cutoff=50), expected, atol=1e-8
    )


def test_a_gaussian_state_is_found_beyond_its_cutoff():
    [part] = from_qutip(qt.coherent(20, 2j), sites=a).core.parts
    assert part.values[1] == pytest.approx(2, abs=1e-6) and not part.values[2:].any()
    with pytest.warns(UserWarning, match="reaches its cutoff"):
        [part] = from_qutip(qt.thermal_dm(8, 2), sites=a, kind="state").core.parts
    np.testing.assert_allclose(part.values, [0, 0, 2, 0, 0], atol=1e-12)


@pytest.mark.parametrize("label", ["00", "01", "10", "11"])
def test_bell_pairs_are_factors(label):
    ket = 1j * qt.tensor(qt.bell_state(label), DOWN).permute([0, 2, 1])
    words = [(X, ONE, X), (Y, ONE, Y), (Z, Z, Z)]
    for given in (ket, ket.proj()):
        state = from_qutip(given, kind="state")
        found = means(state, [sx(0) * sx(2), sy(0) * sy(2), sz(0) * sz(1) * sz(2)])
        np.testing.assert_allclose(found, [qt.expect(qt.tensor(*w), ket) for w in words])


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (qt.ghz_state(3), {}, "cannot be sampled"),
        (qt.tensor(UP, UP) + 1e-9 * qt.tensor(DOWN, DOWN), {}, "cannot be sampled"),
        ((qt.tensor(UP, UP) + 1j * qt.tensor(DOWN, DOWN)).unit(), {}, "cannot be sampled"),
        ((1 + qt.tensor(Z, Z)) / 4, {"kind": "state"}, "correlated"),
        (qt.basis(9, 1), {"sites": a}, "not Gaussian"),
        (qt.basis(9, 8), {"sites": a}, "not Gaussian"),
        (qt.basis(2, 1), {"sites": a}, "not Gaussian"),
        (qt.maximally_mixed_dm(9), {"sites": a, "kind": "state"}, "not Gaussian"),
        ((qt.coherent(30, 2) + qt.coherent(30, -2)).unit(), {"sites": a}, "not Gaussian"),
        ((qt.basis(30, 0) + 1e-5 * qt.basis(30, 3)).unit(), {"sites": a}, "not Gaussian"),
        (qt.basis(7, 3), {"sites": J}, "neither coherent"),
        (2 * UP, {}, "unit"),
        (ONE / 2 + X, {"kind": "state"}, "negative eigenvalue"),
        (UP, {"kind": "operator"}, "a ket is no operator"),
        (UP, {"kind": "ket"}, "kind: expected"),
        (UP.dag(), {}, "For a bra"),
        (qt.liouvillian(X), {}, "Liouvillian"),
        (qt.enr_destroy([3, 3], 2)[0], {}, "full tensor product"),
        (qt.QobjEvo([X, lambda t: t]), {}, "kt.t"),
        (qt.Qobj([[np.nan, 0], [0, 1]]), {}, "NaN"),
        (qt.num(3), {}, "Say what each factor is"),
        (qt.num(3), {"sites": J}, "has 7 levels"),
        (qt.num(3), {"sites": a.dag()}, "each entry is"),
        (qt.num(3), {"sites": kt.spin("S", S=sp.Symbol("S"))}, "is a symbol"),
        (qt.tensor(X, X), {"sites": [0]}, "one entry for each"),
        (qt.tensor(X, X), {"sites": [0, 0]}, "named twice"),
    ],
)
def test_refusals(given, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_qutip(given, **options)


def test_the_optional_packages_are_not_imported():
    script = "import sys, keldyshtwa; sys.exit(bool({'qutip', 'xarray', 'jax'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
