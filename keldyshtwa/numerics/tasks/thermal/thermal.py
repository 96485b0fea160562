"""`thermal`: averages in exp(−βH) from weighted trajectories."""

from __future__ import annotations

import jax
from numpy.typing import ArrayLike

from keldyshtwa.numerics.driver.drive import drive
from keldyshtwa.numerics.driver.options import Options
from keldyshtwa.numerics.inputs.request import (
    read_count,
    read_positive,
)
from keldyshtwa.numerics.inputs.statistics import Observables
from keldyshtwa.numerics.inputs.temperatures import (
    read_betas,
    read_thermal_observables,
)
from keldyshtwa.numerics.results.thermal_result import ThermalResult
from keldyshtwa.operators.arguments import FilePath, Params, Sweep
from keldyshtwa.operators.model import Model
from keldyshtwa.pathintegral.derivation import Derivation
from keldyshtwa.pathintegral.stepweight import StepWeight
from keldyshtwa.phasespace.rules import check_choice
from keldyshtwa.stochastic.sde import SDE

from .job import Annealing
from .methods import imaginary_sde

MAX_SWEEPS = 1000


def thermal(
    model: Model | StepWeight | Derivation | SDE,
    betas: ArrayLike,
    observables: Observables,
    *,
    params: Params | None = None,
    trajectories: int = 16_384,
    seed: int | jax.Array = 0,
    method: str = "auto",
    rules: str = "auto",
    sweeps: int = 2,
    resample: bool = True,
    populations: int | None = None,
    dt: float | None = None,
    progress: bool | None = None,
    sweep: Sweep | None = None,
    target_stderr: float | None = None,
    max_trajectories: int = 10_000_000,
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 30.0,
) -> ThermalResult:
    """⟨A⟩ = tr(A e^{−βH})/Z and log Z, from trajectories of ∂ρ/∂τ = −½{H, ρ} with weights.

    Warns where the weights have collapsed or the populations look too small for the model.

    Args:
        model: a `Model` of spins, without jumps or time; or its imaginary-time SDE or derivation.
        betas: increasing inverse temperatures. The run starts at zero, whichever comes first.
        observables: by name. Operators, SymPy expressions in the fields, or from `kt.observables`.
        params: values by symbol or by name: numbers, arrays, sparse matrices or couplings.
        trajectories: in all, at each point of a sweep; rounded up to a multiple of `populations`.
        seed: an integer, or a JAX key.
        method: "completion" is exact, for an H of σz and σzσz terms. "truncation" drops the
            diffusion between sites and clips that on each. "auto" completes a Model where it can,
            unless `rules` are given, and runs an SDE as it stands.
        rules: of the truncation. "auto" is "phi" for an H that is diagonal in σz, else "theta".
        sweeps: classical heat-bath sweeps before each step of the completion. They leave its
            distribution unchanged, and give it its reach at low temperature. 0 is the bare SDE.
        resample: whether to replace light trajectories by copies of heavy ones.
        populations: independent groups of trajectories, whose scatter gives the errors. By default
            32 for the completion and 16 for the truncation.
        dt: the longest step. It biases the truncation; in the completion it affects only the noise.
        progress: whether to show a bar. By default it appears on runs longer than two seconds.
        sweep: lists of values by parameter. Every combination is run, with the same seed, and the
            result gets an axis for each parameter in front, in this order.
        target_stderr: add populations of the same size until no observable has a larger error.
        max_trajectories: the most that `target_stderr` may raise them to, at each point.
        checkpoint: a file that is saved during the run, and resumed if it exists.
        checkpoint_seconds: the time between two saves.

    Returns:
        A `ThermalResult`. Its `mean[name]` and `stderr[name]` have the shape (betas, …).

    Example:
        For one Ising bond, ⟨σz σz⟩ = −tanh β.

        >>> bond = kt.sz(0) * kt.sz(1)
        >>> result = kt.thermal(kt.Model(H=bond), [0.3, 0.7], {"zz": bond}, progress=False)
        >>> result.mean["zz"].round(1)
        array([-0.3, -0.6])
    """
    check_choice(method, "method", ("auto", "completion", "truncation"))
    check_choice(resample, "resample", (True, False))  # type: ignore[arg-type]
    task = Annealing(
        sde=imaginary_sde(model, rules),
        free=model if isinstance(model, Model) and rules == "auto" else None,
        betas=read_betas(betas),
        observables=read_thermal_observables(observables),
        method=method,
        sweeps=read_count(sweeps, "sweeps", 0, MAX_SWEEPS),
        resample=resample,
        populations=populations,
        dt=read_positive(dt, "dt"),
    )
    options = Options.read(
        params=params,
        sweep=sweep,
        trajectories=trajectories,
        seed=seed,
        target_stderr=target_stderr,
        max_trajectories=max_trajectories,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        progress=progress,
    )
    return drive(task, options)
