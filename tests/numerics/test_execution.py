"""Threads, devices and interrupts."""

import subprocess
import sys
import threading
from dataclasses import dataclass
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa.numerics.driver import devices, execution, processes
from keldyshtwa.numerics.tasks.realtime.chunking import chunk_width


def in_a_new_process(script):
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=300)
    assert ended.returncode == 0, ended.stderr.decode()


@dataclass(frozen=True)
class Numbers:
    """A chunk that adds up the numbers of its trajectories."""

    batch: int

    def __call__(self, scale, first, end):
        numbers = first + jnp.arange(self.batch)
        return scale * jnp.where(numbers < end, numbers, 0).sum()


def total(batch):
    return sum(execution.outcomes(execution.Work(Numbers(batch), np.float64(2)), 0, 100))


def test_an_unknown_compiler_option_is_left_out(monkeypatch):
    monkeypatch.setattr(execution, "_WIDE_VECTORS", {"xla_cpu_renamed_since": 512})
    assert total(7) == 9900


def test_workers_take_the_callers_device_and_precision_of_products():
    def settings():
        product = jax.make_jaxpr(jnp.matmul)(np.eye(2), np.eye(2)).eqns[-1]
        return jax.config.jax_default_device, product.params["precision"][0]

    assert devices.aside(True, settings).result() == (None, jax.lax.Precision.HIGHEST)
    with jax.default_device(jax.devices()[0]), jax.default_matmul_precision("high"):
        assert devices.aside(True, settings).result() == (jax.devices()[0], jax.lax.Precision.HIGH)


def test_a_traced_run_multiplies_in_full_precision():
    J, (i, j) = sp.IndexedBase("J"), kt.indices("i j", 40)
    model = kt.Model(H=kt.Sum(J[i, j] * kt.sz(i) * kt.sz(j), i, j, distinct=True))

    def mean(bonds):
        request = model, kt.states.bloch([1, 0, 0]), [0, 1], {"x": kt.sx(0)}
        return kt.simulate(*request, params={J: bonds}, dt=0.5, trajectories=4).mean["x"]

    lines = jax.jit(mean).lower(np.ones((40, 40))).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line and "40x40" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_the_cores_of_a_host_set_the_chunk_only_where_they_run_it_alone(monkeypatch):
    problem = SimpleNamespace(numbers_held=1, bound=(None, ()))

    def width(cores):
        monkeypatch.setattr(devices, "cores", lambda: cores)
        return chunk_width(problem, 10_000)

    assert (width(2), width(64)) == (8192, 256)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "process_count", lambda: 2)
        assert width(2) == width(64)
    monkeypatch.setattr(devices, "local_devices", lambda: (SimpleNamespace(platform="gpu"),))
    assert width(64) == 16_384


def test_a_host_among_several_works_on_as_many_chunks_as_it_has_cores(monkeypatch):
    meeting, launch = threading.Barrier(devices.cores()), execution._Launcher._launch

    def once_all_are_there(self, firsts):
        meeting.wait(60)
        return launch(self, firsts)

    monkeypatch.setattr(execution._Launcher, "_launch", once_all_are_there)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(processes, "_exchanged", lambda message: [message])
    work, count = execution.Work(Numbers(1), np.float64(1)), 3 * devices.cores()
    assert list(execution.outcomes(work, 0, count)) == list(range(count))


def test_a_failure_in_one_process_is_raised_in_all(monkeypatch):
    sent = []
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(processes, "_exchanged", lambda own: sent.append(own) or [own, sent[0]])
    with pytest.raises(ZeroDivisionError):
        processes.together(lambda: [1 / 0])
    with pytest.raises(RuntimeError, match="Process 1 of this run has failed"):
        processes.together(lambda: [np.ones(1)])


def test_first_runs_in_four_threads_leave_the_warning_filters_alone():
    in_a_new_process("""
import threading, warnings
from concurrent.futures import ThreadPoolExecutor
import keldyshtwa as kt
simulate, meeting = kt.simulate, threading.Barrier(4)
before = list(warnings.filters)
def run(seed):
    meeting.wait()
    simulate(kt.Model(H=kt.sx()), kt.states.up(), [0, 1], {"z": kt.sz()}, seed=seed, trajectories=4)
list(ThreadPoolExecutor(4).map(run, range(4)))
assert warnings.filters == before
""")


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        "kt.simulate(model, up, [0, 40_000], {'z': z}, dt=0.005)",
        "kt.simulate(model, up, np.arange(400_000) / 256, {'z': z}, dt=0.005)",
        "kt.correlate(model, up, [0, 1], {'zz': (z, z)}, t=40_000, dt=0.005)",
        "kt.thermal(kt.Model(H=model.H), [90], {'z': z}, dt=1e-3, trajectories=1024)",
    ],
)
def test_ctrl_c_stops_the_chunks_that_are_under_way(run):
    """Each chunk is hours of work, and Python waits for its workers before it exits."""
    in_a_new_process(f"""
import signal, threading
import numpy as np
import keldyshtwa as kt
from keldyshtwa.numerics.driver.execution import _Launcher
launch, first = _Launcher._launch, threading.Lock()
def launch_and_interrupt(self, firsts):
    if first.acquire(blocking=False):
        main = threading.main_thread().ident
        threading.Timer(1, signal.pthread_kill, (main, signal.SIGINT)).start()
    return launch(self, firsts)
_Launcher._launch = launch_and_interrupt
signal.signal(signal.SIGINT, signal.default_int_handler)
i = kt.indices("i", 30_000)
model = kt.Model(H=kt.Sum(kt.sx(i), i), jumps=[kt.Sum(kt.sminus(i), i) / 1000])
up, z = kt.states.up(), kt.sz(0)
try:
    {run}
except KeyboardInterrupt:
    pass
else:
    raise AssertionError("not interrupted")
""")
