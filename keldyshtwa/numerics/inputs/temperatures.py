"""Reads the arguments that `thermal` and `exact_thermal` share."""

from __future__ import annotations

import numbers
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import t
from keldyshtwa.numerics.inputs.statistics import Observables
from keldyshtwa.phasespace.space import Space
from keldyshtwa.sites.spin import SPIN

from .estimators import COUNTING
from .request import Observable, Sites, read_observables, read_times
from .values import Values

NOT_HERMITIAN = "params: with these values H is not Hermitian. Check the symmetry of its couplings."


def read_betas(betas: ArrayLike) -> np.ndarray:
    read = read_times([betas] if isinstance(betas, numbers.Real) else betas, "betas")
    if read[0] < 0:
        raise ValueError(
            f"betas: must not be negative, got {read[0]:g}. For a negative temperature, change "
            "the sign of H."
        )
    return read


def read_thermal_observables(observables: Observables) -> dict[str, Observable]:
    read = read_observables(observables)
    for name, each in read.items():
        if each.kind == COUNTING:
            raise ValueError(
                f"observables: {name} is a counting statistic, which is for kt.simulate and "
                "kt.exact. Measure the mean and kt.observables.variance of the sum of the "
                "projectors, or a product of projectors as an operator."
            )
        if any(atom.has(t) for part in each.components for atom in part.atoms):
            raise ValueError(
                f"observables: {name} depends on kt.t, and a thermal state has no time. Fix one."
            )
        if any(family != SPIN for part in each.components for family, _ in part.sites):
            raise ValueError(
                f"observables: {name} holds a mode or a named family, and thermal states are for "
                "spins only, those of kt.sx. Leave it out."
            )
    return read


def spins_of(space: Space, polynomials: Iterable[Polynomial], values: Values) -> np.ndarray:
    """The numbers of the spins that take part, in order."""
    return Sites.of(space, polynomials, None, values).used.get(SPIN, np.zeros(0, int))


def check_some(spins: np.ndarray) -> None:
    if not len(spins):
        raise ValueError("model, observables: neither has a spin. Add one, as kt.sz().")
