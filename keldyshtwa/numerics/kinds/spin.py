"""A spin-1/2, in the Cartesian components of the sphere of radius √3, which have no poles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.samples import module_for
from keldyshtwa.algebra.sitewise import at_origin, map_sites
from keldyshtwa.numerics.geometry import rotations, sphere, stencils
from keldyshtwa.numerics.geometry.following import change_of, displaced
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.geometry.smoothing import tangent
from keldyshtwa.numerics.geometry.stencils import Stencil
from keldyshtwa.numerics.inputs.initial import Pair
from keldyshtwa.sites.kind import derivative
from keldyshtwa.sites.spin import PAULI, SpinHalf

from .kind import Components, CurvedKind, Start


def _mirror(pair: Pair) -> np.ndarray:
    """⟨σa σa⟩ for a = x, y, z: in a Bell state, the second spin mirrors the first."""
    vector, paulis = np.array(pair.vector), [np.array(p, dtype=complex) for p in PAULI.values()]
    return np.rint([(vector @ np.kron(p, p) @ vector).real for p in paulis])


def _turned(family: str, local: Local) -> Polynomial:
    """A term in ∂θ², with the same diffusion along φ in its place."""
    plain = at_origin(family, tuple(item for item in local if item[0][0] != DERIVATIVE))
    if not any(name[0] == DERIVATIVE for name, _ in local):
        return plain
    return plain * (derivative(family, 1) * Polynomial.variable(family, 0, "sin", -1)) ** 2


class NumericalSpinHalf(CurvedKind):
    """Its coupled motion is given by the vector ω of ṡ = ω × s."""

    word = SpinHalf.word
    can_reset = True

    decompose = staticmethod(rotations.decompose)
    least_diffusion = staticmethod(sphere.least_on_sphere)
    velocity = staticmethod(sphere.cross)
    restored = staticmethod(sphere.rescaled)
    kick = staticmethod(sphere.kick)
    smooth_kick = staticmethod(sphere.smooth_kick)
    rotate = staticmethod(sphere.rotate)
    halfway = staticmethod(sphere.halfway)
    euler = staticmethod(sphere.turn_angles)

    def field(self, state: Components, slot: int | str, xp: ModuleType) -> Array:
        if isinstance(slot, str):
            return state[slot]
        x, y, z = (state[name] for name in "xyz")
        if slot == 1:
            return xp.arctan2(y, x)
        return xp.clip(xp.arctan2(xp.hypot(x, y), z), 1e-6, np.pi - 1e-6)

    def variable(self, state: Components, name: str, xp: ModuleType) -> Array:
        if name != "sin":
            return state[name]
        across = state["x"] ** 2 + state["y"] ** 2
        return xp.sqrt(across / (across + state["z"] ** 2) + 1e-12)

    def start(self, rows: np.ndarray) -> Start:
        """Each Bloch vector's length, and its frame (n, e_θ, e_φ) of shape (3, 3, sites, 1). Those
        that JAX traces have their derivative in "change"."""
        xp, found = module_for(rows), {}
        if xp is not np:
            found["change"], rows = change_of(rows).T[..., None], jax.lax.stop_gradient(rows)
        x, y, z = rows.T
        theta = xp.arctan2(xp.hypot(x, y), xp.where(z == 0, 0.0, z))
        phi = xp.arctan2(xp.where(y == 0, 0.0, y), xp.where(x == 0, 0.0, x))
        sin, cos = xp.sin(theta), xp.cos(theta)
        frame = [
            [sin * xp.cos(phi), sin * xp.sin(phi), cos],
            [cos * xp.cos(phi), cos * xp.sin(phi), -sin],
            [-xp.sin(phi), xp.cos(phi), 0 * phi],
        ]
        frames = np.round(frame, 15) if xp is np else xp.array(frame)
        return found | {"length": xp.linalg.norm(rows, axis=1)[:, None], "frame": frames[..., None]}

    @staticmethod
    def _following(spins: Components, start: Start, stretches: bool) -> Components:
        """The same samples, with their derivative by the Bloch vector."""
        if "change" not in start:
            return spins
        both = start["length"] * start["frame"][0], start["change"]
        bloch, change = (dict(zip("xyz", each, strict=True)) for each in both)
        return displaced(spins, bloch, change, stretches)

    def sample(
        self, start: Start, count: int, random: Randomness, sampling: str, pairs: Sequence[Pair]
    ) -> Components:
        """A mixed state is a mixture of ±n. A pure one has s·n = 1, and the rest of s across n."""
        side = random.uniform(self.stream("initial side"), 0, count)
        along = jnp.where(side < start["length"], 1.0, -1.0)
        if sampling == "ring":
            across = [2**0.5 * x for x in random.circle(self.stream("initial ring"), 0, count)]
        else:
            bits = random.signs(self.stream("initial point"), 0, count)
            across = [jnp.where(bit, 1.0, -1.0) for bit in bits]
        spins: Components = {
            name: sum(w * start["frame"][k, axis] for k, w in enumerate((along, *across)))
            for axis, name in enumerate("xyz")
        }
        if pairs:
            first, second = np.array([pair.sites for pair in pairs]).T
            signs = np.array([_mirror(pair) for pair in pairs])
            for axis, name in enumerate("xyz"):
                spins[name] = spins[name].at[second].set(signs[:, axis, None] * spins[name][first])
        return self._following(spins, start, True)

    def trial_states(self, start: Start, normals: np.ndarray) -> Iterable[Array]:
        """The first six are polarised along each axis, and the others are random."""
        spins = normals * (np.sqrt(3) / np.linalg.norm(normals, axis=0))
        spins[..., :6] = np.hstack([np.eye(3), -np.eye(3)])[:, None] + 1e-3 * spins[..., :6]
        return spins

    def on_manifold(self, state: Components, xp: ModuleType) -> Components:
        scale = xp.sqrt(3 / sum(each * each for each in state.values()))
        return {name: each * scale for name, each in state.items()}

    def in_frame(self, name: str) -> Polynomial | None:
        if name[0] != DERIVATIVE:
            return None
        slot = int(name[1:])
        return derivative(self.family, slot) * self.kind.variable("sin", slot) * sp.sqrt(3)

    def direction(
        self, state: Components, slot: int, xp: ModuleType, cap: float | None
    ) -> Mapping[str, Array]:
        return tangent(state, slot, xp, cap)

    def kick_direction(self, diffusion: Polynomial) -> str | None:
        """ "theta", "phi" or "isotropic"."""

        def with_square(slot: int) -> Polynomial:
            square = self.family, f"{DERIVATIVE}{slot}", 2
            return diffusion.select(
                lambda term: any((v.family, v.name, n) == square for v, n in term.monomial)
            )

        polar, azimuthal = with_square(0), with_square(1)
        if len(polar) + len(azimuthal) < len(diffusion):
            return "other"
        if not (polar and azimuthal):
            return "theta" if polar else "phi" if azimuthal else None
        return "other" if (map_sites(polar, _turned) - azimuthal).simplified() else "isotropic"

    def points(self, degree: int, reset: bool) -> int:
        return 1 if reset else 3

    def stencil(
        self, state: Components, reach: stencils.Reach, random: Randomness, number: int
    ) -> Stencil:
        if reach.reset:
            return stencils.uniform_point(random, self.stream("reset"), number)
        return stencils.tetrahedron({name: state[name] for name in self.components()})
