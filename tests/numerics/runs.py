"""One run, for tests that start it in other processes: `python runs.py FILE [OPTIONS AS JSON]`."""

import json
import sys

import numpy as np
import sympy as sp

import keldyshtwa as kt

N, G = sp.Symbol("N"), sp.IndexedBase("G")
i, j = kt.indices("i j", N)
MODEL = kt.Model(
    H=kt.Sum(kt.sx(i), i), jumps=[kt.Channel(kt.sminus(i), rate=G[i, j]), kt.sminus(i)]
)
PARAMS = {N: 40, G: kt.couplings.waveguide(np.arange(40) * 0.37, gamma=0.1)[0]}
OBSERVABLES = {"z": kt.sz(i), "s": kt.sminus(0), "C": kt.observables.concurrence(0, 1)}


def run(state=None, times=(0, 0.5, 1), drawn=None, **options):
    """`drawn` are the "fields" or the "rates", which take different paths."""
    defaults = {"params": PARAMS, "trajectories": 1500, "progress": False}
    if drawn:
        h = sp.IndexedBase("h", real=True)
        terms = {"fields": (kt.Sum(h[i] * kt.sz(i), i), 1), "rates": (0, h[i] ** 2)}[drawn]
        model = kt.Model(
            H=MODEL.H + terms[0], jumps=[MODEL.jumps[0], kt.Channel(kt.sminus(i), rate=terms[1])]
        )
        defaults |= {"disorder": lambda rng: {h: rng.normal(size=40)}, "realisations": 30}
        return kt.simulate(model, kt.states.up(), times, OBSERVABLES, **(defaults | options))
    return kt.simulate(MODEL, state or kt.states.up(), times, OBSERVABLES, **(defaults | options))


if __name__ == "__main__":
    import jax

    from keldyshtwa.numerics.driver import devices

    options = json.loads(sys.argv[2])
    if cores := options.pop("cores", None):
        devices.cores = lambda: cores
    jax.config.update("jax_num_cpu_devices", options.pop("devices", 1))
    if cluster := options.pop("cluster", None):
        jax.distributed.initialize(
            *cluster, coordinator_bind_address=cluster[0], initialization_timeout=120
        )
    print(jax.device_count(), flush=True)
    run(**options).save(sys.argv[1])
    if cluster:  # One process asks for another run. Both must say so, and neither wait.
        try:
            run(trajectories=options["trajectories"] + cluster[2])
        except ValueError as error:
            print(error)
