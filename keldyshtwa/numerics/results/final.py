"""Where the trajectories of a run have ended, so that another can go on from there."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from keldyshtwa.algebra.symbols import digest
from keldyshtwa.printing.encoding import Legible

from . import storage
from .lazy import Lazy

FINAL = "the final state\n"
"""Among a run's samples, this is followed by a family, a line break and a component."""
LATTICE = "lattice and complex fields"


class Ensemble(NamedTuple):
    """The trajectories at one point of a sweep. `fields` has by family and component an array of
    shape (rows, trajectories), and `system` says in plain data what they are the fields of."""

    fields: dict[str, dict[str, np.ndarray]]
    system: dict[str, Any]

    @property
    def size(self) -> int:
        return int(next(x for own in self.fields.values() for x in own.values()).shape[-1])

    def part(self, which: slice) -> Ensemble:
        fields = {f: {k: x[:, which] for k, x in own.items()} for f, own in self.fields.items()}
        return self._replace(fields=fields)


@dataclass(frozen=True, eq=False)
class FinalCore:
    """`seeds` are those of all the runs that led here, and `lineage` is a digest of their order.
    With disorder, `draws` has the seed and the number of each realisation. `identity` is that of
    the last run."""

    points: tuple[Ensemble, ...]
    seeds: tuple[int, ...] = ()
    lineage: str = ""
    draws: np.ndarray | None = None
    identity: Lazy = field(default_factory=lambda: Lazy.of({}))


@dataclass(frozen=True, eq=False, repr=False)
class FinalState(Legible):
    """The trajectories at the end of a run. It serves as the `state` of another run.

    Attributes:
        time: at which they ended; None for a steady state.
        sweep: the values of each swept parameter. Every point has its own trajectories.

    Example:
        >>> atom, z = kt.Model(jumps=[kt.sminus()]), {"z": kt.sz()}
        >>> first = kt.simulate(atom, kt.states.up(), [0, 1], z, final=True, progress=False)
        >>> kt.simulate(atom, first.final, [1, 2], z, progress=False).mean["z"].round(1)
        array([-0.3, -0.7])
    """

    time: float | None
    sweep: dict[str, np.ndarray]
    core: FinalCore

    @property
    def trajectories(self) -> int:
        """How many there are; of a sweep, at the point that has the fewest."""
        return min(each.size for each in self.core.points)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a file that `load` opens.

        Args:
            path: the file, which is replaced if it exists. The usual ending is .npz.
        """
        storage.write(path, "final state", content_of(self))

    def __repr__(self) -> str:
        when = "a steady state" if self.time is None else f"t = {self.time:g}"
        swept = f", swept over {', '.join(self.sweep)}" if self.sweep else ""
        return f"FinalState of {self.trajectories:,} trajectories at {when}{swept}"


def with_origin(state: FinalState, **changes: Any) -> FinalState:
    return replace(state, core=replace(state.core, **changes))


def content_of(state: FinalState) -> dict[str, Any]:
    held = vars(state.core) | {"identity": state.core.identity.value}
    return {"time": state.time, "sweep": state.sweep, **held}


def from_content(content: Mapping[str, Any]) -> FinalState:
    points = tuple(Ensemble(*each) for each in content["points"])
    origin = content["seeds"], content["lineage"], content["draws"], Lazy.of(content["identity"])
    return FinalState(content["time"], content["sweep"], FinalCore(points, *origin))


def as_samples(state: Mapping[str, Any]) -> dict[str, Any]:
    """Lattice fields have no families, and count as one."""
    families = state if isinstance(next(iter(state.values())), Mapping) else {LATTICE: state}
    return {f"{FINAL}{f}\n{name}": x for f, own in families.items() for name, x in own.items()}


def from_samples(
    samples: Mapping[str, Sequence[np.ndarray]], time: float, system: dict[str, Any]
) -> FinalState:
    fields: dict[str, dict[str, np.ndarray]] = {}
    for name in (each for each in samples if each.startswith(FINAL)):
        family, _, component = name.removeprefix(FINAL).partition("\n")
        fields.setdefault(family, {})[component] = np.concatenate(samples[name], axis=-1)
    return FinalState(float(time), {}, FinalCore((Ensemble(fields, system),)))


def at_point(state: FinalState, values: Mapping[str, Any]) -> Ensemble:
    """The trajectories that belong to these values of the parameters."""
    number = 0
    for name, own in state.sweep.items():
        given = values[name]
        alike = (np.shape(given) == x.shape and np.allclose(x, given, 1e-12, 0) for x in own)
        if (place := next((k for k, same in enumerate(alike) if same), None)) is None:
            raise ValueError(
                f"state: it comes from a sweep over {name}, which has no point at {given}. Take "
                f"one of its values, or leave {name} out to continue all of them."
            )
        number = number * len(own) + place
    return state.core.points[number]


def swept(states: Sequence[FinalState], sweep: dict[str, np.ndarray]) -> FinalState:
    points = tuple(each.core.points[0] for each in states)
    return FinalState(states[0].time, sweep, FinalCore(points))


def joined(states: Sequence[FinalState]) -> FinalState:
    """Of independent runs, each with as many trajectories as all its points have."""

    def point(number: int) -> Ensemble:
        parts = [x.core.points[number].part(slice(x.trajectories)) for x in states]
        fields = {
            family: {k: np.concatenate([x.fields[family][k] for x in parts], -1) for k in own}
            for family, own in parts[0].fields.items()
        }
        return parts[0]._replace(fields=fields)

    cores = [each.core for each in states]
    draws = [each.draws for each in cores if each.draws is not None]
    return with_origin(
        states[0],
        points=tuple(map(point, range(len(cores[0].points)))),
        seeds=tuple(seed for each in cores for seed in each.seeds),
        lineage=digest(*(each.lineage for each in cores)),
        draws=np.concatenate(draws) if draws else None,
    )
