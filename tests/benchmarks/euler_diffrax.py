"""The driven atom in plain Diffrax: Euler on the angles, with its cheapest Brownian path."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .curves import Curve

jax.config.update("jax_enable_x64", True)
ROOT3 = np.sqrt(3.0)


def atom(workload, substeps, seed=0):
    keys = jax.random.split(jax.random.key(seed), workload.trajectories)
    return {"z": Curve.of_samples(np.asarray(_ensemble(keys, workload, substeps)))}


@partial(jax.jit, static_argnums=(1, 2))
def _ensemble(keys, w, substeps):
    def drift(t, angles, args):
        theta, phi = angles
        sin, cos = jnp.sin(theta), jnp.cos(theta)
        d_theta = (cos + 1 / ROOT3) / sin - w.rabi * jnp.sin(phi)
        return jnp.stack([d_theta, w.detuning - w.rabi * cos / sin * jnp.cos(phi)])

    def noise(t, angles, args):
        sin, cos = jnp.sin(angles[0]), jnp.cos(angles[0])
        return jnp.stack([0.0, jnp.sqrt(1 + cos * (cos + 2 / ROOT3)) / sin])

    def trajectory(key):
        start_key, path_key = jax.random.split(key)
        phi = jax.random.uniform(start_key, maxval=2 * np.pi)
        path = diffrax.UnsafeBrownianPath(shape=(), key=path_key)
        solution = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(noise, path)),
            diffrax.Euler(),
            t0=0.0,
            t1=w.duration,
            dt0=w.spacing / substeps,
            y0=jnp.stack([np.arccos(-1 / ROOT3), phi]),
            saveat=diffrax.SaveAt(ts=w.times, fn=lambda t, y, args: ROOT3 * jnp.cos(y[0])),
            adjoint=diffrax.ForwardMode(),
            max_steps=w.outputs * substeps,
        )
        return solution.ys

    return jax.vmap(trajectory)(keys)
