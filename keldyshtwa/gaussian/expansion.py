"""The matrices of a motion at its stationary point, and what follows from them in numbers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from keldyshtwa.stochastic.positivity import NegativeDiffusionError

from .covariance import is_negative, stationary_covariance
from .dephasing import random_turns, with_turns
from .eigenvalues import Eigenvalues, rates_of
from .matrices import rounded, tangent
from .motion import Motion, Point, number
from .points import shown
from .search import pure_spins
from .uncertainty import EPS, Evaluation, Uncertain, has_full_rank

_WIDEST_ANGLE, _NARROWEST = 0.5, 0.9


def at_point(matrix: sp.ImmutableMatrix, point: Point) -> sp.ImmutableMatrix:
    """Formulas in the parameters. An entry that cancels to its rounding is zero."""
    measure = Evaluation(point)

    def entry(expr: sp.Expr) -> sp.Expr:
        found = expr.xreplace(point)
        return sp.S.Zero if found.is_number and measure(expr).cancels else rounded(found)

    found = {place: entry(expr) for place, expr in matrix.todok().items()}
    return sp.ImmutableMatrix(*matrix.shape, lambda a, b: found.get((a, b), 0))


def has_kink(motion: Motion, at: Point) -> bool:
    """Whether the drift or a slope jumps at the point, where SymPy takes one side or the mean."""
    measure, matrices = Evaluation(at), sp.Tuple(motion.drift, motion.slopes)

    def on_edge(distance: sp.Expr) -> bool:
        exact = distance.xreplace(at).is_zero
        return distance.has(*motion.fields) and (exact or measure(distance).cancels)

    steps = matrices.atoms(sp.sign, sp.Heaviside)
    edges = {step: (sp.S.One, sp.S.Zero) for step in steps if on_edge(step.args[0])}
    edges |= {r: (sp.true, sp.false) for r in matrices.atoms(sp.Rel) if on_edge(r.lhs - r.rhs)}
    for edge, sides in edges.items():
        for entry in (each for matrix in matrices for each in matrix.values() if each.has(edge)):
            jump = entry.xreplace({edge: sides[0]}) - entry.xreplace({edge: sides[1]})
            if not (jump.xreplace(at).xreplace(at).is_zero or measure(jump).cancels):
                return True
    return False


@dataclass(frozen=True)
class Expansion:
    """A motion about a point, with `numbers` for its parameters."""

    motion: Motion
    point: Point
    numbers: Point

    @cached_property
    def _measure(self) -> Evaluation:
        return Evaluation(self.numbers | self.point)

    def _array(self, matrix: sp.ImmutableMatrix) -> Uncertain:
        values, errors = self._measure.array(matrix)
        # A parameter without a value may stand beside a field that is zero.
        for place in zip(*np.nonzero(~np.isfinite(values + errors)), strict=True):
            value, errors[place] = self._measure(matrix[place].xreplace(self.point))
            values[place] = value.real
        if not np.isfinite(values).all():
            raise ValueError(
                f"params: the expansion about {shown(self.point)} is not finite for these values."
            )
        return Uncertain(values, errors).cleaned()

    @cached_property
    def _values(self) -> np.ndarray:
        return self._array(sp.ImmutableMatrix(self.motion.fields)).values.ravel()

    @cached_property
    def _jacobian(self) -> Uncertain:
        if has_kink(self.motion, self.numbers | self.point):
            raise ValueError(f"point: the action has no Taylor series about {shown(self.point)}.")
        return self._array(self.motion.jacobian)

    @cached_property
    def _diffusion(self) -> Uncertain:
        return self._array(self.motion.diffusion)

    @cached_property
    def kinetic(self) -> np.ndarray:
        found = self._array(self.motion.kinetic)
        if not has_full_rank(found):
            raise ValueError(f"point: the kinetic matrix is singular at {shown(self.point)}.")
        return found.values

    def _without_lengths(self, spins: list[int]) -> tuple[np.ndarray, np.ndarray, Uncertain]:
        """E and R of `tangent`, and RJE."""
        if not spins:
            return np.eye(len(self.point)), np.eye(len(self.point)), self._jacobian
        matrices = tangent(list(map(number, self._values)), spins)
        embed, keep = (np.array(each, dtype=float) for each in matrices)
        return embed, keep, self._jacobian.between(keep, embed).cleaned()

    @cached_property
    def rates(self) -> Eigenvalues:
        found = rates_of(self._without_lengths(list(self.motion.rigid))[2])
        if found.blur:
            warnings.warn(
                "Beside the largest terms of the drift, rounding blurs the rates by up to "
                f"{found.blur:.1g}, and the results with them. Go to a rotating frame, or put z "
                "along a large field.",
                stacklevel=4,
            )
        return found

    @property
    def has_negative_diffusion(self) -> bool:
        return is_negative(self._diffusion)

    def _at_rest(self, noise: np.ndarray) -> np.ndarray:
        rates, motion = self.rates, self.motion
        # A pure spin does not fluctuate along itself. A mixed one does, for ever.
        pure = pure_spins(motion, self._values, self.numbers) if motion.rigid else []
        embed, keep, jacobian = self._without_lengths(pure)
        own = rates if len(pure) == len(motion.rigid) else rates_of(jacobian)
        start = None
        if motion.independent is not None:
            start = keep @ self._array(motion.independent).values @ keep.T
        diffusion = keep @ noise @ keep.T
        return embed @ stationary_covariance(jacobian.values, diffusion, own, start) @ embed.T

    @cached_property
    def _noise(self) -> np.ndarray:
        """D. Dephasing turns the deviations of a large spin, so its noise depends on their size."""
        motion, noise = self.motion, self._diffusion.values
        if motion.damping is None or motion.independent is None or self.rates.grow:
            return noise
        groups = [*motion.pools, *((k,) for k, _ in motion.large)]
        turns = random_turns(groups, self._values, self._array(motion.damping).values)
        coherent = self._array(motion.independent).values
        return with_turns(noise, turns, coherent, self._at_rest) if turns else noise

    def covariance(self) -> np.ndarray:
        rates = self.rates
        if not rates.grow and self.has_negative_diffusion:
            raise NegativeDiffusionError(
                f"The diffusion is negative at {shown(self.point)}, so the fluctuations about "
                "this point have no covariance."
            )
        found = self._at_rest(self._noise)
        if not rates.decay:
            warnings.warn(
                f"The point is not stable: {len(rates.undamped)} deviation(s) are undamped. They "
                "are given the fluctuations that they keep from the product state at the point.",
                stacklevel=3,
            )
        if caution := self.too_wide(found) or self._too_narrow(found):
            warnings.warn(caution, stacklevel=3)
        return found

    def _too_narrow(self, covariance: np.ndarray) -> str | None:
        """A caution, if a mode breaks Δx Δy ≥ 1/4 because its noise was held constant."""
        motion = self.motion
        for k in motion.modes if motion.diffusion.has(*motion.fields) else ():
            area = np.sqrt(abs(np.linalg.det(covariance[k : k + 2, k : k + 2])))
            if area < _NARROWEST / 4:
                return (
                    f"The covariance of {motion.fields[k]} and {motion.fields[k + 1]} breaks the "
                    f"uncertainty relation: Δx Δy = {area:.2g}, below 1/4. Their noise varies "
                    "within these widths, and the expansion holds it constant. Use kt.simulate."
                )
        return None

    def spread(self) -> np.ndarray:
        """The covariance, or else what the noise adds in the shortest time of growth or decay."""
        if self.rates.decay:
            return stationary_covariance(
                self._jacobian.values, self._diffusion.values, self.rates, None
            )
        return self._diffusion.values / (2 * abs(self.rates.values.real).max() or np.inf)

    @property
    def angles(self) -> set[sp.Expr]:
        """What the drift takes a sine or a cosine of."""
        waves = self.motion.drift.atoms(TrigonometricFunction)
        return {wave.args[0] for wave in waves if wave.has(*self.motion.fields)}

    def too_wide(self, covariance: np.ndarray) -> str | None:
        """A caution, if an angle spreads so far that its sine is no straight line."""
        for angle in sorted(self.angles, key=str):
            slope = self._measure.array(sp.Matrix([angle]).jacobian(self.motion.fields)).values
            if (variance := (slope @ covariance @ slope.T).item()) > _WIDEST_ANGLE**2:
                return (
                    f"The angle {angle} spreads by {np.sqrt(variance):.2g} radians, so the "
                    "linearised drift is qualitative at best. For a spin-1/2, pass its kt.Model."
                )
        return None

    def spectra(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G^R and G^K of the real fields."""
        embed, keep, jacobian = self._without_lengths(list(self.motion.rigid))
        poles = -self.rates.undamped.imag
        matrix = -1j * frequencies[..., None, None] * np.eye(len(keep)) - jacobian.values
        try:
            if (abs(frequencies[..., None] - poles) <= 4 * EPS * abs(poles)).any():
                raise np.linalg.LinAlgError
            response = embed @ np.linalg.inv(matrix) @ keep
        except np.linalg.LinAlgError:
            raise ValueError("frequencies: one of them is a pole of G^R. Leave it out.") from None
        forcing = np.linalg.solve(self.kinetic, self._array(self.motion.forcing).values)
        return response @ forcing, -2j * response @ self._noise @ response.conj().mT
