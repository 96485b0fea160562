import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import keldyshtwa as kt
from keldyshtwa.numerics.geometry.roots import root_times
from keldyshtwa.numerics.inputs.estimators import estimate
from keldyshtwa.numerics.lapack import one_by_one

THREE_MODES = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import keldyshtwa as kt
e, g1, g2 = map(kt.boson, ("e", "g1", "g2"))
H = (e.dag() * (g1 + g2) + (g1 + g2).dag() * e) / 2
model = kt.Model(H=H, jumps=[g1.dag() * e, g2.dag() * e])
state = kt.states.coherent(1, g1) * kt.states.vacuum()
kt.simulate(model, state, [0, 1], {"n": e.dag() * e}, trajectories=500, dt=0.05)
"""


def test_two_chunks_that_take_roots_of_large_matrices_come_to_an_end():
    command = [sys.executable, "-c", THREE_MODES]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "NegativeDiffusionError" in ended.stderr


def test_lapack_never_gets_a_stack_even_under_vmap_and_grad():
    def everything(matrix, means):
        kick = root_times(matrix, jnp.ones((3, 5, 7)), jnp, True)[0]
        value, error = estimate("concurrence", means, jnp.tile(jnp.eye(16), (5, 1, 1)), jnp)
        return kick.sum() + value.sum(), error

    mapped = jax.vmap(jax.value_and_grad(everything, (0, 1), has_aux=True))
    text = jax.jit(mapped).lower(jnp.ones((11, 3, 3, 5, 7)), jnp.ones((11, 5, 16))).as_text()
    shapes = re.findall(r"custom_call @lapack_\w+.* : \(tensor<([\dx]+)x", text)
    assert set(shapes) == {"3x3", "4x4", "16x16"}


def test_no_other_module_has_jax_call_lapack():
    for path in (Path(kt.__file__).parent / "numerics").rglob("*.py"):
        source = path.read_text("utf-8")
        calls = re.findall(r"\b(?:xp|jnp|lax|jax\.\w+)\.linalg\.(?!norm)", source)
        assert len(calls) <= source.count("one_by_one("), path


def test_values_and_slopes_are_those_of_the_whole_stack():
    stack = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
    stack = jnp.asarray(stack + stack.swapaxes(-1, -2))

    def cubes(stack):
        return (one_by_one(jnp.linalg.eigvalsh, stack, 2, jnp) ** 3).sum()

    value, slope = jax.jit(jax.value_and_grad(cubes))(stack)
    np.testing.assert_allclose(value, np.einsum("abij,abjk,abki", stack, stack, stack), rtol=1e-4)
    np.testing.assert_allclose(slope, 3 * stack @ stack, atol=1e-3)
