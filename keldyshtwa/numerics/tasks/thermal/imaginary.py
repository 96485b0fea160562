"""An imaginary-time generator as formulas: its weight, its drift and its diffusion.

These are the three terms of the paper's `eq:iTWA-PDE`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import Term
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import substitute
from keldyshtwa.algebra.tables import group
from keldyshtwa.numerics.inputs.temperatures import NOT_HERMITIAN
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.lowering.blueprint import AXIS_NAMES, in_frame, markers_of, without_markers
from keldyshtwa.numerics.lowering.evaluator import Evaluator, Registry
from keldyshtwa.numerics.lowering.factors import FactorData, is_absent
from keldyshtwa.numerics.lowering.formula import UNIT, Formula, Output
from keldyshtwa.numerics.lowering.reality import is_unreal
from keldyshtwa.phasespace.differential import in_xyz, lift
from keldyshtwa.sites.spin import SPIN

SpinComponents = dict[str, Array]
_SCALARS = ("offset", "weight")
_PROBES = 16


def _degree(term: Term) -> int:
    return sum(power for variable, power in term.monomial if variable.name != UNIT)


@lru_cache(maxsize=64)
def _outputs(generator: Polynomial, count: int) -> tuple[tuple[str, Output], ...]:
    def grouped(polynomial: Polynomial) -> Polynomial:
        return group(in_xyz(polynomial), {SPIN: count} if count > 1 else {})

    parts: dict[str, list[Polynomial]] = {name: [] for name in ("x", "y", "z", "theta", "phi")}
    for number, term in grouped(lift(generator).of_order(1)):
        [marker] = markers_of(term)
        parts[marker.name[1:]].append(without_markers(number, term, [marker]))
    for number, term in grouped(substitute(generator.of_order(2), in_frame)):
        pair = markers_of(term)
        parts[("theta", "phi")[int(pair[0].name[1:])]].append(
            without_markers(2 * number, term, pair)
        )
    found = {name: Polynomial.sum(terms) for name, terms in parts.items()}
    weight = grouped(generator.of_order(0))
    found |= {
        "offset": weight.select(lambda term: not term.monomial),
        "weight": weight.select(lambda term: bool(term.monomial)),
        "z constant": found["z"].select(lambda term: _degree(term) == 0),
        "z linear": found["z"].select(lambda term: _degree(term) == 1),
    }
    return tuple(
        (name, Output(each, () if name in _SCALARS else AXIS_NAMES[:1]))
        for name, each in found.items()
    )


@dataclass(frozen=True)
class ImaginaryGenerator:
    """All that compiled code depends on. The outputs are:

    - "offset" and "weight": the constant part of d(log weight)/dτ, and the rest;
    - "x", "y", "z": the Cartesian Itô drift; "z constant" and "z linear" are orders of "z";
    - "theta", "phi": the diffusion along e_θ and e_φ, which may be negative.
    """

    registry: Registry
    outputs: tuple[tuple[str, Output], ...]
    count: int

    @staticmethod
    def bind(
        generator: Polynomial, count: int, values: Values
    ) -> tuple[ImaginaryGenerator, list[FactorData]]:
        outputs = _outputs(generator, count)
        registry, data = Registry.bind((output for _, output in outputs), values)
        return ImaginaryGenerator(registry, outputs, count), data

    @cached_property
    def _formulas(self) -> dict[str, Formula]:
        return {name: self.registry.planner.plan(output) for name, output in self.outputs}

    def __call__(
        self, data: list[FactorData], xp: ModuleType, spins: SpinComponents, *names: str
    ) -> list[Array]:
        """Each of shape (sites, trajectories); the weights have one row."""
        at, batch = Evaluator(self.registry, data, xp, 0.0, {SPIN: spins}), spins["z"].shape[1]
        shapes = [() if name in _SCALARS else (self.count,) for name in names]
        return [
            xp.broadcast_to(at(self._formulas[name], shape), (*(shape or (1,)), batch))
            for name, shape in zip(names, shapes, strict=True)
        ]

    @cached_property
    def rules(self) -> str:
        """The gauge, as the direction of the diffusion shows it."""
        theta, phi = (dict(self.outputs)[name].polynomial for name in ("theta", "phi"))
        if theta and phi and (theta - phi).simplified():
            raise ValueError(
                "model: this SDE mixes the rules of several step weights. Derive all its parts "
                "with the same rules."
            )
        return "covariant" if theta and phi else "theta" if theta else "phi"


class Survey(NamedTuple):
    """What H is for the given values, so that a transverse field of zero counts as none.

    `rate` is the largest field on a spin, and `ising` means at most quadratic in σz.
    """

    offset: float
    rate: float
    diagonal: bool
    ising: bool


def survey(generator: ImaginaryGenerator, data: list[FactorData]) -> Survey:
    """A term counts as absent only if one of its coefficients is zero in every entry."""
    draw, shape = np.random.default_rng(0), (generator.count, _PROBES)
    registry, weight = generator.registry, dict(generator.outputs)["weight"]
    points = draw.normal(size=(3, *shape))
    spins = dict(zip("xyz", points * np.sqrt(3 / (points**2).sum(axis=0)), strict=True))
    if is_unreal([(weight, ())], Evaluator(registry, data, np, 0.0, {SPIN: spins})):
        raise ValueError(NOT_HERMITIAN)
    [offset] = generator(data, np, spins, "offset")

    absent = {f for f, each in zip(registry.factors, data, strict=True) if is_absent(f, each)}
    terms = [
        term
        for term in weight.polynomial.terms
        if absent.isdisjoint(use[0] for use in weight.uses(term)[1])
    ]
    diagonal = all(v.name in ("z", UNIT) for term in terms for v, _ in term.monomial)
    ising = diagonal and all(_degree(term) <= 2 for term in terms)

    corners = draw.choice([-1.0, 1.0], (3, *shape))
    corners[..., :8] = (1 - 2 * np.indices((2, 2, 2))).reshape(3, 1, 8)
    drift = np.array(generator(data, np, dict(zip("xyz", corners, strict=True)), *"xyz"))
    # The drift is (g·s)s − g for the field g = ∂H/∂s, and s·s = 3.
    field = (drift * corners).sum(axis=0) * corners / 2 - drift
    rate = float(np.hypot.reduce(field, axis=0).max())
    return Survey(float(offset[0, 0]), rate, diagonal, ising)
