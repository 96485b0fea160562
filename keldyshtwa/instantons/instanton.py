"""`instanton`: the most probable path of a rare event."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from keldyshtwa.gaussian.fluctuations import FieldValues
from keldyshtwa.operators.arguments import Params
from keldyshtwa.pathintegral.derivation import Subject

from .core import InstantonCore, optimum_of, recorded
from .hamilton import Hamilton
from .optimalpath import Instanton
from .systems import system_of


def instanton(
    subject: Subject,
    start: FieldValues | None = None,
    end: FieldValues | None = None,
    *,
    params: Params | None = None,
    via: FieldValues | Sequence[FieldValues] = (),
) -> Instanton:
    """Find the most probable path from one point to another at weak noise, in any time.

    For the Itô drift A and the diffusion D, it minimises ½∫dt (ẋ − A)·D⁻¹(ẋ − A) over paths and
    their durations. D may depend on the fields, and may have no inverse, as for a particle with
    inertia. A search that does not converge raises a `RuntimeError`.

    Args:
        subject: an `SDE`, an `Action`, or a model of modes or any stage of its derivation, with up
            to 24 real fields.
        start: a value for every field and velocity, by field or by name; for a mode, its complex
            amplitude. Without `start` and `end`, only the equations are derived.
        end: likewise. Neither point needs to be stationary.
        params: the values of the symbols. If some are left out, only the equations are derived.
        via: a point, or a list of them, through which the search lays its first path. The result
            need not pass through them.

    Returns:
        The `Instanton`, with Hamilton's equations, the path and its action.

    Example:
        >>> x, T = sp.symbols("x", real=True), sp.symbols("T", positive=True)
        >>> well = kt.SDE(fields=[x], drift=[x - x**3], diffusion=[[2 * T]])
        >>> round(kt.instanton(well, {x: -1}, {x: 0}, params={T: 0.05}).action, 3)
        5.0
    """
    stops = [via] if isinstance(via, Mapping) else via
    if not isinstance(stops, list | tuple):
        raise TypeError(f"via: expected a dict from fields to values, or a list, got {via!r}.")
    given = [("start", start), *(("via", each) for each in stops), ("end", end)]
    if start is None and end is None and not stops:
        given = []
    system = system_of(subject, params, [point for _, point in given])
    motion, points = system.motion, [(name, system.point(each, name)) for name, each in given]
    values = [*motion.drift, *motion.diffusion, *(x for _, point in points for x in point)]
    optimum, lacking = None, ""
    if not points:
        lacking = "start, end: the path needs its two ends. Give them to kt.instanton."
    elif unknown := sorted(map(str, motion.unknown(values))):
        lacking = (
            f"params: the path needs values for {', '.join(unknown)}. Give them to kt.instanton."
        )
    else:
        optimum = optimum_of(motion, points)
    record = recorded(motion, optimum)
    return Instanton(InstantonCore(system, Hamilton(motion), record, optimum, lacking))
