"""What a run, and those before it, have done to the second moments of its spins."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

from keldyshtwa.algebra.coefficients import Number
from keldyshtwa.algebra.monomials import Label, Term, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import moved
from keldyshtwa.algebra.symbols import Index, index
from keldyshtwa.numerics.inputs.disorder import Disorder
from keldyshtwa.numerics.inputs.request import parameters_of
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.lowering.vanishing import vanishes_at
from keldyshtwa.numerics.results.final import FinalState, at_point
from keldyshtwa.numerics.tasks.realtime.matrixproblem import MatrixProblem
from keldyshtwa.numerics.tasks.realtime.problem import Problem
from keldyshtwa.numerics.tasks.realtime.watch import kept_and_dropped
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.phasespace.differential import apply, lift
from keldyshtwa.sites.kind import kind_of
from keldyshtwa.stochastic.kernel import differentiated
from keldyshtwa.stochastic.meanfields import damping_of


class Standing(NamedTuple):
    """Whether sites can interact for some values, and whether they do for these. `leak` is "noise"
    or "channel" if that spoils a site's second moments. `pairs`: it began with entangled ones."""

    possible: bool
    interact: bool
    leak: str
    exact: bool
    pairs: bool

    def after(self, before: Standing) -> Standing:
        """A sequence counts as one model that has the terms of all its parts."""
        either = (mine or theirs for mine, theirs in zip(self, before, strict=True))
        return Standing(*either)._replace(exact=self.exact and before.exact)  # type: ignore[arg-type]


def curved(family: str) -> bool:
    """Where operators are linear, as on a spin-1/2, no symbol has the second moments."""
    return kind_of(family).linear


@lru_cache(maxsize=64)
def _interactions(generator: Polynomial) -> Polynomial:
    """The terms that join a spin to another site."""

    def joins(term: Term) -> bool:
        families = [family for family, _ in by_site(term.monomial)]
        return len(families) > 1 and any(map(curved, families))

    return generator.select(joins)


def _spins(generator: Polynomial, own: str) -> Iterator[tuple[Label, Polynomial]]:
    """Labels that cover the family `own`, each with the terms that can move it."""
    labels = {label for family, label in generator.sites if family == own}
    sizes = {label.size for label in labels if isinstance(label, Index)}
    for size in sizes:
        yield index("_spin", size), generator
    apart: dict[int, list[tuple[Number, Term]]] = {}
    for number, term in generator:
        for family, k in differentiated(term):
            if family == own and isinstance(k, int) and all(n.is_Integer and k >= n for n in sizes):
                apart.setdefault(k, []).append((number, term))
    for k, terms in apart.items():
        yield k, Polynomial(terms, ready=True)


@lru_cache(maxsize=64)
def _leaks(generator: Polynomial) -> tuple[Polynomial, ...]:
    """What the generator makes of a spin's s_a s_b − δ_ab, other than such terms again.

    Rotations leave nothing, be they random or about the field of other sites; neither does an
    isotropic diffusion.
    """
    found = []
    for family in sorted({family for family, _ in generator.sites if curved(family)}):
        harmonics, removal = kind_of(family).second_harmonics()
        found += [
            apply(moved(removal, label), apply(terms, moved(harmonic, label))).simplified()
            for label, terms in _spins(generator, family)
            for harmonic in harmonics
        ]
    return tuple(found)


def _vanishes(values: Values, disorder: Disorder | None, terms: Polynomial) -> bool:
    """With disorder, in every realisation."""
    if not vanishes_at(terms, values):
        return False
    if not (disorder and disorder.shapes.keys() & set(map(values.name, parameters_of(terms)))):
        return True
    drawn = (Values({**values.given, **disorder.draw(k)}) for k in range(disorder.count))
    return all(vanishes_at(terms, each) for each in drawn)


def _by_channels(channels: Iterable[Dissipator], vanishes: Callable[[Polynomial], bool]) -> str:
    """Matched noise is that of local channels. The damping by a collective one still leaks."""
    finite = (x for x in channels if any(curved(family) for family, _ in x.jump.sites))
    return "" if all(x.only_turns or vanishes(damping_of(x)) for x in finite) else "channel"


def _own(problem: Problem, disorder: Disorder | None, whole: bool) -> Standing:
    core, exact, pairs = problem.sde.core, problem.sde.exact, bool(problem.sampler.pairs)
    vanishes = partial(_vanishes, problem.values, disorder)
    if isinstance(problem, MatrixProblem):
        interact = not (exact or vanishes(problem.joining.turning))
        leak = _by_channels(problem.joining.shared, vanishes) if interact or whole else ""
        return Standing(not exact, interact, leak, exact, pairs)
    generator, dropped = kept_and_dropped(problem.sde)
    # What is dropped for a large spin has no formula.
    large = any(kind.semiclassical for kind in core.space.kinds.values()) and not exact
    needed = _interactions(generator), *([] if large else [lift(dropped)])
    interact, leak = not any(map(vanishes, needed)), ""
    if (interact or whole) and core.matching:
        leak = _by_channels((each.channel for each in core.matching.sources), vanishes)
    elif interact or whole:
        leak = "" if all(map(vanishes, _leaks(generator))) else "noise"
    return Standing(all(needed), interact, leak, exact, pairs)


def standing_of(problem: Problem, state: Any, disorder: Disorder | None, final: bool) -> Standing:
    """A leak is looked for only where it can matter, as it can if a `final` state is kept."""
    if not isinstance(state, FinalState):
        return _own(problem, disorder, final)
    before = Standing(**at_point(state, problem.values.given).system["history"])
    return _own(problem, disorder, final or before.interact).after(before)
