"""What the integrators ask of a kind of site.

The state of a family is one array of shape (sites, trajectories) for each of its components.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import Any, ClassVar, TypeAlias

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import Number
from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.geometry import stencils
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.geometry.sphere import Bits
from keldyshtwa.numerics.geometry.stencils import Stencil
from keldyshtwa.numerics.inputs.initial import Pair
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.phasespace.representations import DOUBLED, ORDERS, WIGNER
from keldyshtwa.sites.kind import kind_of

Components: TypeAlias = dict[str, Array]
Joined: TypeAlias = Callable[[Components], Components]
"""Has several arrays computed in one loop."""
Start: TypeAlias = Any
"""The numbers from which a kind samples its initial state: any pytree of arrays."""

_KINDS: dict[str, type[NumericalKind]] = {}


class NumericalKind:
    """One family of sites, with the `word` of its symbolic kind.

    The defaults describe a flat phase space with Gaussian initial states. Such a kind needs only
    `word` and `start`.
    """

    word: ClassVar[str]
    has_units = False
    """Whether its fields may be of any size, and not that of quantum fluctuations."""
    can_reset = False
    """Whether a point can be drawn uniformly from its phase space."""

    def __init_subclass__(cls) -> None:
        if "word" in vars(cls):
            _KINDS[cls.word] = cls

    def __init__(self, family: str) -> None:
        self.family, self.kind = family, kind_of(family)

    # Components.

    def components(self, own_fields: tuple[sp.Symbol, ...] = ()) -> tuple[str, ...]:
        return self.kind.generators

    @property
    def unit(self) -> sp.Expr:
        """The symbol of a generator is this times its component."""
        return sp.S.One

    @property
    def commuting(self) -> frozenset[str]:
        """Components whose rotations leave each other alone."""
        return frozenset()

    def quanta(self, values: Values) -> int:
        """For how many spins-1/2 one site stands."""
        return 1

    @property
    def vectors(self) -> tuple[tuple[str, ...], ...]:
        """The groups of components on which its affine map acts."""
        return (self.components(),)

    def component(self, slot: int | str) -> str:
        """The component that a derivative by this slot moves."""
        return self.kind.generators[int(slot)] if self.kind.flat else str(slot)

    def field(self, state: Components, slot: int | str, xp: ModuleType) -> Array:
        """The value of a field symbol."""
        return state[self.component(slot)]

    def variable(self, state: Components, name: str, xp: ModuleType) -> Array:
        """The value of a variable of a polynomial."""
        return state[name]

    # Initial states.

    def start(self, rows: np.ndarray) -> Start:
        """From a state's rows, one for each site or one for all. For `sample` as it is here, the
        "mean" of shape (n, rows, 1) and a "root" of the covariance, of shape (n, n, rows, 1)."""
        raise NotImplementedError

    def start_with(self, rows: np.ndarray, values: Values) -> Start:
        """For a kind whose states depend on parameters."""
        return self.start(rows)

    def sample(
        self, start: Start, count: int, random: Randomness, sampling: str, pairs: Sequence[Pair]
    ) -> Components:
        """Points from the Wigner function, for `count` sites. `pairs` of them are entangled."""
        names = self.components()
        normals = [random.normal(f"initial {self.family} {k}", 0, count) for k in range(len(names))]
        return {
            name: sum((start["root"][a, b] * x for b, x in enumerate(normals)), start["mean"][a])
            for a, name in enumerate(names)
        }

    def trial_states(self, start: Start, normals: np.ndarray) -> Iterable[Array]:
        """States on which the rates of the motion are measured, for each component."""
        return start["mean"] + (start["root"] * normals).sum(axis=1)

    # The moves of a step.

    def on_manifold(self, state: Components, xp: ModuleType) -> Components:
        """The nearest point of the phase space."""
        return state

    def in_frame(self, name: str) -> Polynomial | None:
        """A derivative by a field, as one by the distance along its `direction`."""
        return None

    def direction(
        self, state: Components, slot: int, xp: ModuleType, cap: float | None
    ) -> Mapping[str, Array]:
        """The unit vector along a field. `cap` asks for a derivative that is smoothed."""
        return {self.component(slot): 1}

    def velocity(self, motion: Components, state: Components, /) -> Components:
        """From the coupled motion, as the splitting gives it."""
        return motion

    def restored(self, end: Components, start: Components, /) -> Components:
        """The end of an implicit step, with what the step must keep exactly."""
        return end

    # Insertions for two times.

    def points(self, degree: int, reset: bool) -> int:
        """The size of the stencil for derivatives up to a degree."""
        return len(stencils.plane_offsets(degree)[0])

    def stencil(
        self, state: Components, reach: stencils.Reach, random: Randomness, number: int
    ) -> Stencil:
        """Points beside one site's own, between which derivatives are differences."""
        own = {name: state[name] for name in self.components()}
        return stencils.central_differences(own, reach.degree)


class CurvedKind(NumericalKind):
    """A kind whose components are tied to a manifold. The split step moves it by exact affine maps,
    each followed by a kick back onto the manifold, and by rotations."""

    def decompose(
        self, velocity: Mapping[tuple[int, Local], Number], own: bool
    ) -> Iterable[tuple[str, int, Local, Number]] | None:
        """A velocity as "affine" and "rotation" parts: (part, component, monomial, weight). Only
        a site's `own` motion has the former. None if there is no such form."""
        raise NotImplementedError

    def kick_direction(self, diffusion: Polynomial) -> str | None:
        """Along what the diffusion lies: None if there is none, and "other" if no kick has it."""
        raise NotImplementedError

    def least_diffusion(self, forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The minimum over the manifold of each form [[A, b], [b, 0]], and where it is."""
        raise NotImplementedError

    def kick(
        self,
        state: Components,
        direction: str,
        bits: Bits,
        joined: Joined,
        /,
    ) -> Components:
        """From inside the manifold onto it."""
        raise NotImplementedError

    def smooth_kick(
        self,
        before: Components,
        affine: Callable[[Components], Components],
        direction: str,
        bits: Bits,
        root: Callable[[Array], Array],
    ) -> Components:
        """What `kick` adds to `affine(before)`, with a derivative of bounded noise."""
        raise NotImplementedError

    def rotate(
        self, state: Components, motion: Components, step: Array, joined: Joined, /
    ) -> Components:
        """The exact step of a coupled motion that is frozen."""
        raise NotImplementedError

    def halfway(
        self, state: Components, motion: Components, noise: Components, step: Array, /
    ) -> Components:
        """An explicit guess of the middle of a step. `noise` is part of `motion`."""
        raise NotImplementedError

    def euler(
        self, state: Components, motion: Components, step: Array, cap: float | None, /
    ) -> Components:
        """An Euler step in the fields of the chart."""
        raise NotImplementedError

    def stream(self, name: str) -> str:
        """The name of a stream of random numbers that no other family draws from."""
        return f"{name} {self.kind.word} {self.kind.name}" if self.kind.name else name


def root_in(root: np.ndarray, representation: str) -> np.ndarray:
    """From the root of a Gaussian's covariance in the Wigner function, that in a representation.
    Where P has a negative variance, positive-P has an imaginary root."""
    if representation == WIGNER:
        return root
    widths, axes = np.linalg.eigh(np.moveaxis(root, (0, 1), (-2, -1)))
    variances = widths**2 - ORDERS[representation] / 4
    variances[np.abs(variances) < 4 * np.finfo(float).eps] = 0
    if (variances < 0).any() and representation != DOUBLED:
        raise ValueError(
            "state: it is squeezed, so its P function is no probability. Use the representation "
            "'positive-P', 'Q' or 'wigner'."
        )
    found = axes * np.emath.sqrt(variances)[..., None, :]
    return np.moveaxis(found, (-2, -1), (0, 1))


@cache
def numerical(family: str) -> NumericalKind:
    if (word := kind_of(family).word) not in _KINDS:
        return NumericalKind(family)
    return _KINDS[word](family)


def curved(families: Iterable[str]) -> dict[str, CurvedKind]:
    kinds = {family: numerical(family) for family in families}
    return {family: kind for family, kind in kinds.items() if isinstance(kind, CurvedKind)}
