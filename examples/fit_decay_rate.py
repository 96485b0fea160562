"""Fit the decay rate of a driven atom to noisy data, with gradients through `simulate`."""

import jax
import numpy as np
import scipy.optimize
import sympy as sp

import keldyshtwa as kt

Gamma = sp.Symbol("Gamma", positive=True)
model = kt.Model(H=2 * kt.sx(), jumps=[sp.sqrt(Gamma) * kt.sminus()])
request = kt.states.down(), np.linspace(0, 4, 21), {"z": kt.sz()}

true_rate = 0.7
data = kt.exact(model, *request, params={Gamma: true_rate}).mean["z"]
data = data + np.random.default_rng(0).normal(scale=0.02, size=data.shape)


@jax.jit
@jax.value_and_grad
def loss(rate):
    # The seed is fixed, so the loss is a deterministic function of the rate.
    result = kt.simulate(model, *request, params={Gamma: rate[0]}, trajectories=50_000, seed=0)
    return ((result.mean["z"] - data) ** 2).sum()


with jax.enable_x64(True):
    fitted = scipy.optimize.minimize(loss, [2.0], jac=True, bounds=[(0.05, 5)]).x[0]
print(f"fitted rate {fitted:.3f}, true rate {true_rate}")
