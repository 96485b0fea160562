"""`exact`: the master equation of a small system, solved with explicit matrices."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.inputs.initial import InitialState, Prepared, State
from keldyshtwa.numerics.inputs.kicks import Rewriting, expressions_of, needs_rewriting
from keldyshtwa.numerics.inputs.parameters import check_conditions
from keldyshtwa.numerics.inputs.request import Sites, prepare, read_observables, read_times
from keldyshtwa.numerics.inputs.statistics import Observables
from keldyshtwa.numerics.results.labelling import kind_names
from keldyshtwa.numerics.results.lazy import Lazy
from keldyshtwa.numerics.results.result import Result, ResultCore, axis_names
from keldyshtwa.operators.arguments import Cutoff, Params
from keldyshtwa.operators.model import Model
from keldyshtwa.phasespace.space import Space

from .cells import telling_edges
from .cutoff import CutoffWatch
from .density import Density, initial, is_pure
from .generator import Generator, generator_of
from .hilbert import MAX_DIMENSION, MAX_VECTOR_DIMENSION, Hilbert, check_hermitian, model_values
from .meter import Meter, warn_of_undefined
from .propagation import Propagation
from .varying import Varying

_LOOKS = 64


def _taking_part(state: Prepared, sites: Sites) -> tuple[Prepared, list[tuple[str, int]]]:
    """The state with a pure one on the sites that play no part, and the partners of Bell pairs."""
    pairs = [pair for pair in state.pairs if np.isin(pair.sites, sites.used[pair.family]).any()]
    values = {}
    for family, rows in state.values.items():
        used = np.isin(np.arange(len(rows)), sites.used[family]) | (len(rows) == 1)
        values[family] = np.where(used[:, None], rows, np.eye(rows.shape[1])[0])
    return Prepared(values, tuple(pairs)), [(pair.family, k) for pair in pairs for k in pair.sites]


@dataclass(frozen=True, eq=False)
class MasterEquation:
    """For a pure state and no jumps, it is the Schrödinger equation."""

    space: Hilbert
    generator: Generator
    start: Density
    edges: np.ndarray
    watch: CutoffWatch
    _plans: dict[bytes, tuple[Propagation, np.ndarray]] = field(default_factory=dict)

    @staticmethod
    def of(
        model: Model,
        state: InitialState,
        times: np.ndarray,
        others: Iterable[Polynomial],
        params: Params | None,
        cutoff: Cutoff | None,
    ) -> MasterEquation:
        """`others` are the operators that will be measured or applied."""
        others = list(others)
        if isinstance(model, Model) and needs_rewriting(expressions_of(model)):
            model = (rewriting := Rewriting({}, times=times)).model(model)
            params = rewriting.with_params(params)
            rewriting.check([params])
        values, fields = model_values(model, others, params), Space.of(model.core.polynomials)
        check_conditions(values, model.core.conditions, np.linspace(times[0], times[-1], 1001))
        sites = Sites.of(fields, [*model.core.polynomials, *others], state, values)
        prepared, partners = _taking_part(prepare(state, fields, sites), sites)
        channels = [each for each in model.core.dissipators if each.jump and each.rate != 0]
        pure = not channels and is_pure(prepared)
        limit = MAX_VECTOR_DIMENSION if pure else MAX_DIMENSION
        space = Hilbert.of(sites, values, cutoff, limit, partners)
        hamiltonian = Varying.of(model.H.core.polynomial, values)
        generator = generator_of(hamiltonian, channels, space, pure)
        edges = times[:1]
        if len(times) > 1:
            edges = telling_edges(generator.signals, values, times[0], times[-1])
        within = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(12) + 0.4) / 12
        check_hermitian(hamiltonian, within.ravel(), times[-1] - times[0])
        start = initial(space, prepared, pure)
        return MasterEquation(space, generator, start, edges, CutoffWatch(space, prepared, model))

    def _plan(self, times: np.ndarray) -> tuple[Propagation, np.ndarray]:
        """A mode may reach its cutoff and come back, so it is also looked at between the times."""
        if (key := times.tobytes()) not in self._plans:
            looks = times
            if self.watch.highest and len(times) > 1:
                pieces = -(-_LOOKS // (len(times) - 1))
                between = times[:-1, None] + np.diff(times)[:, None] * np.arange(pieces) / pieces
                looks = np.union1d(between, [*times, *self.edges.clip(times[0], times[-1])])
            propagation = Propagation(self.generator, self.space.values, looks, self.edges)
            self._plans[key] = propagation, np.isin(looks, times)
        return self._plans[key]

    def evolve(self, rho: Density, times: np.ndarray) -> Iterator[Density]:
        """The matrix at each time, from its value at the first. It need not be a state."""
        propagation, wanted = self._plan(times)
        hermitian = rho is self.start
        scale = 1 if hermitian or rho.pure else np.linalg.norm(rho.columns) ** 2 or 1
        for columns, output in zip(propagation(rho.columns), wanted, strict=True):
            now = Density(columns, rho.pure)
            if self.watch.highest:
                self.watch.note(now.occupations(hermitian) / scale)
            if output:
                yield now


def exact(
    model: Model,
    state: State,
    times: ArrayLike,
    observables: Observables,
    *,
    params: Params | None = None,
    cutoff: Cutoff | None = None,
) -> Result:
    """Solve dρ/dt = −i[H, ρ] + Σ (LρL† − ½{L†L, ρ}), the paper's `eq:Lindblad`, with matrices.

    The limit is 1024 dimensions (ten spins). A pure state without jumps is held as a vector, and
    may have 65,536 (sixteen spins).

    Args:
        model: the open system.
        state: the state at `times[0]`, from `kt.states`.
        times: increasing times.
        observables: operators, or statistics from `kt.observables`, by name.
        params: the values of the symbols, by symbol or by name, as for `simulate`.
        cutoff: the number of Fock states of every mode, or a dict of such numbers by name. One that
            the population reaches gives a warning.

    Returns:
        A `Result` whose standard errors are zero.

    Example:
        >>> result = kt.exact(kt.Model(jumps=[kt.sminus()]), kt.states.up(), [0, 1], {"z": kt.sz()})
        >>> result.mean["z"].round(4)  # 2 exp(−t) − 1
        array([ 1.    , -0.2642])
    """
    moments, read = read_times(times), read_observables(observables)
    polynomials = [part for each in read.values() for part in each.components]
    equation = MasterEquation.of(model, state, moments, polynomials, params, cutoff)
    meter = Meter(equation.space, read, equation.start.pure)
    mean = meter.means(map(meter, equation.evolve(equation.start, moments)), moments)
    equation.watch.warn()
    cautions = warn_of_undefined(read, mean)
    return Result(
        times=moments,
        mean=mean,
        stderr={name: np.zeros(values.shape) for name, values in mean.items()},
        method="master equation",
        cautions=cautions,
        params=equation.space.values.given,
        core=ResultCore(
            kinds=kind_names(read, mean), model=Lazy(lambda: repr(model)), axes=axis_names(read)
        ),
    )
