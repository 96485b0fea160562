"""What the tests compare with. Nothing here uses the package's algebra."""

from functools import reduce
from pathlib import Path

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sy, sz

EXAMPLES = sorted((Path(__file__).parents[1] / "actions").glob("*.py"))
ACTION_FILES = [path for path in EXAMPLES if "\naction = " in path.read_text("utf-8")]
_METHODS = ("disordered_chain", "lambda_cavity", "open_dicke", "squeezing_with_decay")
METHOD_FILES = [path for path in EXAMPLES if path.stem in _METHODS]
MODEL_FILES = [path for path in EXAMPLES if path not in ACTION_FILES + METHOD_FILES]
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
RULES = ("phi", "theta", "covariant")
XYZ = {"x": sx(), "y": sy(), "z": sz()}
Omega, Delta, Gamma = sp.symbols("Omega Delta Gamma", positive=True)
ATOM = kt.Model(H=Omega / 2 * sx() + Delta / 2 * sz(), jumps=[sp.sqrt(Gamma) * sminus()])


def same(first, second):
    """A symbolic proof of equality: in exponentials, the difference has the numerator zero."""
    if isinstance(first, sp.MatrixBase | list | tuple):
        pairs = zip(sp.Matrix(first), sp.Matrix(second), strict=True)
        return all(same(a, b) for a, b in pairs)
    difference = sp.expand(sp.sympify(first - second).rewrite(sp.exp))
    return sp.expand(sp.numer(sp.together(difference))) == 0


def assert_close(result, name, expected, *, slack=0.003, errors=5):
    excess = np.abs(result.mean[name] - expected) - errors * result.stderr[name]
    assert excess.max() <= slack, f"{name} is {excess.max():.4f} beyond {errors} standard errors"


def word_operator(word):
    """The Pauli string with letters 0 to 3 for 1, σx, σy, σz."""
    factors = ((sx, sy, sz)[letter - 1](site) for site, letter in enumerate(word) if letter)
    return reduce(lambda a, b: a * b, factors, 1 + 0 * sx())


def word_matrix(word):
    return reduce(np.kron, PAULI[list(word)])


def phase_point(angles, orders=None):
    """Δ of several spins, or a derivative of it. `angles` is (θ0, φ0, θ1, …)."""
    orders = orders or [0] * len(angles)
    factors = []
    for k in range(0, len(angles), 2):
        (theta, phi), (a, b) = angles[k : k + 2], orders[k : k + 2]
        theta, phi = theta + a * np.pi / 2, phi + b * np.pi / 2
        spin = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta) * (b == 0)]
        factors.append(np.tensordot([a + b == 0, *np.sqrt(3) * np.array(spin)], PAULI, 1) / 2)
    return reduce(np.kron, factors)


def applied_to_delta(ell, angles, sites):
    """ℓ with each response replaced by i∂, acting on Δ."""
    fields = [field for site in range(sites) for field in kt.fields(site)]
    where = [fields.index(field) for field in ell.fields]
    expr = ell.expr.xreplace(dict(zip(fields, map(sp.Float, angles), strict=True))).evalf()
    total = np.zeros((2**sites, 2**sites), complex)
    for powers, coefficient in sp.Poly(expr, *ell.responses).terms() if expr != 0 else ():
        orders = [0] * len(fields)
        for position, power in zip(where, powers, strict=True):
            orders[position] = power
        total += complex(coefficient) * 1j ** sum(powers) * phase_point(angles, orders)
    return total


def lindblad(H, jumps, rho):
    drain = -1j * H - sum(L.conj().T @ L for L in jumps) / 2
    return drain @ rho + rho @ drain.conj().T + sum(L @ rho @ L.conj().T for L in jumps)
