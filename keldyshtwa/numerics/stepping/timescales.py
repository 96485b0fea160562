"""Measures the rates at which an SDE moves some probe states."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.symbols import t
from keldyshtwa.numerics.kinds.kind import Start, curved, numerical
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.system import Data, System, added, like
from keldyshtwa.sites.kind import kind_of

from .sampling import Points

_POLARISED, _LOOKS = 6, 64
_NODES = np.array([0.1, 0.5, 0.9])


class MotionRates(NamedTuple):
    """Each is one number, or one for each piece of time.

    local: of the affine motion of single sites.
    turning: of the coupled motion; on the Diffrax path, of the whole drift.
    shaking: at which the noise of channels turns a spin or a mode, in rad² per unit of time.
    spreading: at which any other noise changes its own amplitude.
    damping: of the slowest decay of a single site.
    """

    local: Array
    turning: Array
    shaking: Array
    spreading: Array
    damping: Array


def probe_states(system: System, start: Mapping[str, Start], xp: ModuleType) -> PhasePoints:
    """Eight states: spins polarised along each axis and at random, other fields
    at their start."""
    draw, found = np.random.default_rng(0), {}
    for family, count in system.counts.items():
        names = system.names(family)
        normals = draw.normal(size=(len(names), count, 8))
        if isinstance(start[family], Points) and family not in system.curved:
            values = map(start[family].some(8).__getitem__, names)
        else:
            values = numerical(family).trial_states(start[family], normals)  # type: ignore[assignment]
        found[family] = {name: xp.asarray(value) for name, value in zip(names, values, strict=True)}
    return found


def scattered(
    system: System, data: Data, states: PhasePoints, time: float, span: float, xp: ModuleType
) -> PhasePoints:
    """Probes of a user's fields, moved by a short step of the SDE, which knows their units."""
    share = np.linspace(0.25, 2, 8) * span / 4096
    kick = system.kick(data, xp, time, states, repeatable(8))[0]
    kick = {f: {k: xp.abs(v) for k, v in own.items()} for f, own in kick.items()}
    return added(added(states, system.drift(data, xp, time, states), share), kick, share**0.5)


def _leaves(state: PhasePoints) -> list[Array]:
    return [value for own in state.values() for value in own.values()]


def _length(state: PhasePoints, xp: ModuleType) -> Array:
    return xp.sqrt(sum(((value * value).sum(axis=0) for value in _leaves(state)), xp.zeros(1)))


def _growth(
    function: Callable[[PhasePoints], PhasePoints], state: PhasePoints, xp: ModuleType
) -> Array:
    """For each probe, the spectral radius of a function's Jacobian, by power iteration."""
    draw, base = np.random.default_rng(1), function(state)
    tiny = np.finfo(_leaves(state)[0].dtype).tiny ** 0.5
    # A secant over part of the probes' spread stays finite where the function jumps.
    centred = {
        f: {k: v - v.mean(axis=1, keepdims=True) for k, v in own.items()}
        for f, own in state.items()
        if kind_of(f).flat
    }
    size = np.finfo(_leaves(state)[0].dtype).eps ** 0.4 * (_length(state, xp).max() + tiny)
    size = size + 0.05 * xp.median(_length(centred, xp))
    change = {f: {k: draw.normal(size=v.shape) for k, v in own.items()} for f, own in state.items()}
    rate = 1.0
    for turn in range(8):
        image = function(added(state, change, size / (_length(change, xp) + tiny)))
        change = added(image, base, -1.0)
        rate = rate * (_length(change, xp) / size) ** 0.25 if turn >= 4 else 1.0
    return rate


def repeatable(batch: int) -> Callable[[str, int], np.ndarray]:
    return lambda name, rows: np.random.default_rng(list(name.encode())).choice(
        [-1.0, 1.0], (rows, batch)
    )


def _square(vector: Mapping[str, Array]) -> Array:
    return sum(value * value for value in vector.values())


def _largest(motion: PhasePoints, xp: ModuleType) -> Array:
    """|ω| of the spin that turns fastest."""
    squares = [_square(motion[family]).max() for family in curved(motion)]
    return xp.sqrt(xp.stack([xp.zeros(()), *squares]).max())


def local_rate(generators: Iterable[Array], xp: ModuleType) -> Array:
    """Of the fastest site, from the affine motion of each family; for each of their last axis."""
    squares = [(each[:-1, :-1] ** 2).sum(axis=(0, 1)).max(axis=0) for each in generators]
    return xp.sqrt(xp.stack(xp.broadcast_arrays(*squares)).max(axis=0) / 2)


def slowest_rate(matrices: np.ndarray) -> float:
    """Of the decays under some generators, along the first axis. Infinite if there is none."""
    # The symmetric part gives the decay of each eigenvector, however fast that turns.
    even = (matrices + np.swapaxes(matrices, -1, -2).conj()) / 2
    even = np.where(np.abs(even) > 1e-14 * np.abs(matrices), even, 0)
    vectors = np.linalg.eig(matrices)[1]
    decays = np.abs(np.einsum("kac,kab,kbc->kc", vectors.conj(), even, vectors).real)
    rounding = 1e-12 * np.abs(even).max(axis=(-2, -1))[:, None]
    return float(decays[decays > rounding].min(initial=np.inf))


def _slowest_decay(matrix: Array, xp: ModuleType) -> Array:
    """A lower bound, from Gershgorin's discs of the symmetric part."""
    even = (matrix + xp.swapaxes(matrix, 0, 1)) / 2
    own = xp.stack([even[k, k] for k in range(len(even))])
    return xp.maximum((xp.abs(own) - own - xp.abs(even).sum(axis=1)).min(), 0)


@dataclass(frozen=True)
class Timescales:
    """A system, and the `states` on which it is probed. A site stands for `quanta` spins-1/2."""

    system: System
    data: Data
    states: PhasePoints
    xp: ModuleType
    quanta: Mapping[str, int]

    @property
    def _signs(self) -> Callable[[str, int], np.ndarray]:
        return repeatable(_leaves(self.states)[0].shape[-1])

    def _field(
        self, role: str, time: Array, fixed: Mapping[int, Array], state: PhasePoints
    ) -> PhasePoints:
        noise = self.system.noise_variables(self.data, self.xp, self._signs, 1.0)
        return self.system.vector(
            role, self.system.at(self.data, self.xp, time, state | noise, fixed)
        )

    def _split(self, time: Array, fixed: Mapping[int, Array]) -> MotionRates:
        system, xp, states = self.system, self.xp, self.states
        still = system.at(self.data, xp, time, {}, fixed)
        generators = [system.affine(family, still) for family in system.counts]
        local = local_rate(generators, xp).max()
        damping = xp.stack([_slowest_decay(m[:-1, :-1], xp) for m in generators]).min()
        if not system.coupled:
            return MotionRates(local, 0.0, 0.0, 0.0, damping)

        def diffusion(state: PhasePoints) -> PhasePoints:
            return system.diffuse(system.at(self.data, xp, time, state, fixed), self._signs, 1.0)[0]

        coupled, noise = (partial(self._field, role, time, fixed) for role in ("coupled", "noise"))
        turning = xp.maximum(_largest(coupled(states), xp), _growth(coupled, states, xp).max())
        shaking, spreading = _largest(noise(states), xp) ** 2, 0.0
        if not system.all_curved and system.multiplicative("noise"):
            shaking = xp.maximum(shaking, xp.median(_growth(noise, states, xp)) ** 2)
        if system.multiplicative("diffusion"):
            spreading = xp.median(_growth(diffusion, states, xp)) ** 2
        return MotionRates(local, turning, shaking, spreading, damping)

    def _general(self, time: Array, fixed: Mapping[int, Array]) -> MotionRates:
        system, data, xp, states = self.system, self.data, self.xp, self.states
        drift = _growth(lambda state: system.drift(data, xp, time, state, fixed), states, xp)
        noise = _growth(lambda s: system.kick(data, xp, time, s, self._signs, fixed)[0], states, xp)
        return MotionRates(0.0, drift.max(), 0.0, xp.median(noise) ** 2, 0.0)

    def rates(self, time: Array, fixed: Mapping[int, Array] | None = None) -> MotionRates:
        return (self._split if self.system.blueprint.split else self._general)(time, fixed or {})

    def sweeping(self, time: float, step: float) -> float:
        """The rate at which the drift changes along the motion, as cos x does while x runs. The
        Jacobian does not show that. It counts where two small parts of a `step` agree on it, as
        they do not for rounding or a jump."""
        drift = partial(self.system.drift, self.data, np, time)
        middle, found = drift(self.states), []
        for small in (step / 64, step / 256):
            sides = (_leaves(drift(added(self.states, middle, s))) for s in (small, -small))
            found.append(
                [
                    2 * np.abs(up - 2 * mid + down).sum() / (np.abs(up - down).sum() * small)
                    for mid, up, down in zip(_leaves(middle), *sides, strict=True)
                ]
            )
        coarse, fine = np.array(found)
        return float(fine[np.isfinite(coarse) & (np.abs(fine - coarse) < fine / 4)].max(initial=0))

    def motion(self, time: float) -> PhasePoints:
        """The drift, except that ω stands in for the coupled motion of a spin."""
        system, zero = self.system, like(self.states, 0.0, self.xp)
        if not system.blueprint.split:
            return system.drift(self.data, self.xp, time, self.states)
        at = system.at(self.data, self.xp, time, self.states)
        own = {family: system.affine_velocity(family, at) for family in system.counts}
        return added(added(zero, own), system.vector("coupled", at))

    def breadth(self, time: Array) -> Array:
        """About how many times larger a mean field can be than its fluctuations: the root of the
        number of spins that act on one, or with modes, of all spins and photons."""
        xp, counts = self.xp, self.system.counts
        most = np.sqrt(float(sum(count * self.quanta[f] for f, count in counts.items())))
        large = max(self.quanta.values()) > 1
        if not self.system.all_curved:
            return xp.maximum(_length(self.states, xp).max(), most if large else 1)
        if large or not self.system.blueprint.split or not self.system.has("coupled"):
            return most
        motion = self._field("coupled", time, {}, self.states)
        square = xp.concatenate([_square(own) * xp.ones(8) for own in motion.values()])
        typical = square[:, _POLARISED:].mean()
        ratio = xp.sqrt(square.max() / xp.where(typical > 0, typical, 1))
        return xp.where(typical > 0, xp.minimum(ratio, most), most)

    def hamiltonian(self, time: Array) -> Array:
        """Whether spins interact through an energy, and not by channels alone. The ω of an energy
        is a gradient, with a symmetric Jacobian, and that of a channel has an antisymmetric one."""
        if not self.system.has("coupled"):
            return False
        draw = np.random.default_rng(2)
        u, v = (jax.tree.map(lambda x: draw.normal(size=x.shape) / 10, self.states) for _ in "uv")

        def slope(along: PhasePoints, seen: PhasePoints) -> Array:
            up, down = (
                self._field("coupled", time, {}, added(self.states, along, sign))
                for sign in (1, -1)
            )
            return sum(
                ((up[f][k] - down[f][k]) * seen[f][k]).sum(axis=0) for f in up for k in up[f]
            )

        there, back = slope(u, v), slope(v, u)
        return self.xp.abs(there + back).sum() > 0.01 * self.xp.abs(there - back).sum()

    def _highest(self, times: np.ndarray, fixed: Mapping[int, Array] | None) -> np.ndarray:
        found = np.array([self.rates(time, fixed) for time in times], float)
        return np.append(found[:, :-1].max(axis=0), found[:, -1].min())

    def _sizes(self, number: int, edges: np.ndarray) -> np.ndarray:
        """The size of one moving factor between each pair of edges."""
        system, sizes = self.system, np.zeros(len(edges) - 1)
        first = {f: {k: v[:, :1] for k, v in own.items()} for f, own in self.states.items()}
        parts = 1 + len(sizes) * sum(system.counts.values()) // 10**6
        for part in np.array_split(np.arange(len(sizes)), parts):
            for node in _NODES:
                at = system.at(self.data, np, edges[part] + node * np.diff(edges)[part], first)
                sizes[part] = np.maximum(sizes[part], np.abs(at.moving(number)[0]).max(axis=0))
        return sizes

    def profile(self, edges: np.ndarray) -> MotionRates:
        """The rates between each pair of edges, from the size of each factor that moves in time.
        The damping is the least that was seen."""
        factors, lengths = self.system.registry.factors, np.diff(edges)
        timed = [k for k, factor in enumerate(factors) if factor.moving and factor.expr.has(t)]
        steady = self._highest(edges[:1], dict.fromkeys(timed, 0.0))
        total, damping = steady[:-1, None] * np.ones(len(lengths)), steady[-1]
        activity, acting = np.zeros((2, len(lengths)))
        for number in timed if len(lengths) else ():
            if (sizes := self._sizes(number, edges)).max() > 0:
                activity, acting = activity + sizes / sizes.max(), acting + (sizes > 0)
                peak, others = sizes.argmax(), {k: 0.0 for k in timed if k != number}
                highest = self._highest(edges[peak] + _NODES * lengths[peak], others)
                total = np.maximum(total, highest[:-1, None] * np.sqrt(sizes / sizes.max()))
                damping = min(damping, highest[-1])
        # Factors may act only together, as an envelope and a travelling wave do. So all of them
        # are tried at once, at the most active piece of each stretch.
        if len(lengths) and (len(timed) > 1 or self.system.has_units):
            for stretch in np.array_split(np.arange(len(lengths)), min(len(lengths), _LOOKS)):
                if not (acting[stretch].max() > 1 or self.system.has_units):
                    continue
                piece = stretch[activity[stretch].argmax()]
                found = self._highest(edges[piece] + _NODES * lengths[piece], None)[:-1]
                missed = np.where(found > 2 * total[:, piece], found, 0)
                total[:, stretch] = np.maximum(total[:, stretch], missed[:, None])
        # Factors may cancel, as the two edges of a pulse do. Where that is costly, look again.
        radians = total.max(axis=0) * lengths
        for piece in np.argsort(-radians)[: min(np.count_nonzero(radians > 32), 32)]:
            times = edges[piece] + np.linspace(0.001, 0.999, 5) * lengths[piece]
            total[:, piece] = self._highest(times, None)[:-1]
        return MotionRates(total[0], total[1], total[2], total[3], damping)
