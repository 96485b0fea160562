"""Actions as the textbooks write them."""

from functools import cache

import sympy as sp

import keldyshtwa as kt

N, u, T, D, nu, lam = sp.symbols("N u T D nu lambda", positive=True)
r = sp.Symbol("r", real=True)
i, j = kt.indices("i j", N)
f, fq = sp.IndexedBase("f", real=True), sp.IndexedBase("f_q", real=True)
x, y = sp.symbols("x y", real=True)
h, hq = sp.Function("h", real=True)(x), sp.Function("h_q", real=True)(x)
c, I, dot = sp.conjugate, sp.I, kt.dot


def is_zero(expr):
    return sp.simplify(sp.expand(expr)) == 0


def laplacian(at):
    """Of a function of the site."""
    return at((i + 1) % N) + at((i - 1) % N) - 2 * at(i)


def potential(n):
    """δF/δf at one site, for the φ⁴ free energy."""
    return r * f[n] + u * f[n] ** 3 + 2 * f[n] - f[(n + 1) % N] - f[(n - 1) % N]


def on_ring(force, noise=I * T * fq[i] ** 2, **options):
    lagrangian = fq[i] * (dot(f[i]) - force) + noise
    return kt.Action(lagrangian, fields=[f[i]], responses=[fq[i]], **options)


def on_line(force, noise=I * D * hq**2, **options):
    return kt.Action(hq * (dot(h) - force) + noise, fields=[h], responses=[hq], **options)


def sde_of(action):
    return action.decouple().sde()


@cache
def model_a():
    return sde_of(on_ring(-potential(i)))


@cache
def model_b():
    return sde_of(on_ring(laplacian(potential), I * T * (fq[(i + 1) % N] - fq[i]) ** 2))


@cache
def kpz():
    return sde_of(on_line(nu * h.diff(x, 2) + lam / 2 * h.diff(x) ** 2))


@cache
def edwards_wilkinson():
    return sde_of(on_line(nu * h.diff(x, 2)))


theta, phi = sp.symbols("theta phi", real=True)
S, B, alpha = sp.symbols("S B alpha", positive=True)


@cache
def gilbert_spin():
    """The Berry phase, the energy −SB cos θ, and an Ohmic bath at the temperature T."""
    plus, minus = sp.symbols("theta_p phi_p", real=True), sp.symbols("theta_m phi_m", real=True)
    n_plus, n_minus = (
        sp.Matrix([sp.sin(a) * sp.cos(b), sp.sin(a) * sp.sin(b), sp.cos(a)])
        for a, b in (plus, minus)
    )
    free = S * (n_plus[2] * (dot(plus[1]) + B) - n_minus[2] * (dot(minus[1]) + B))
    drag = -alpha * S / 2 * (n_plus - n_minus).dot((n_plus + n_minus).applyfunc(dot))
    noise = I * alpha * S * T * sum(each**2 for each in n_plus - n_minus)
    action = kt.Action(free + drag + noise, forward=plus, backward=minus, convention="stratonovich")
    return sde_of(action)
