"""Initial values of the positive-P variables, from a Gaussian state."""

from __future__ import annotations

from typing import Any

import numpy as np

from keldyshtwa.fieldtheory.doubling import pairs_of, space_of
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.numerics.fields.planner import name_of_array
from keldyshtwa.numerics.inputs.request import Sites, prepare
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.kinds.kind import numerical, root_in
from keldyshtwa.phasespace.representations import DOUBLED

from .starting import FieldSampler, Starts


def doubled_starts(state: Any, equations: Langevin, values: Values) -> tuple[Starts, FieldSampler]:
    """α = x + iy and β = x − iy. Where a state is squeezed, x and y are complex themselves."""
    space = space_of(equations)
    sites = Sites.of(space, [], state, values)
    prepared, starts, streams = prepare(state, space, sites), {}, []
    for (family, site), pair in pairs_of(equations.fields).items():
        start = numerical(family).start(prepared.values[family])
        root = root_in(start["root"], DOUBLED)
        x, y = np.concatenate([start["mean"][:, None], root], axis=1)[..., 0]
        chosen = slice(values.size(pair[0].sites[0])) if site is None else slice(site, site + 1)
        for field, sign in zip(pair, (1, -1), strict=True):
            whole = np.broadcast_to(x + sign * 1j * y, (len(x), sites.counts[family]))
            starts[name_of_array(field)] = whole[:, chosen]
            streams.append((name_of_array(field), f"{family} {site}"))
    return starts, FieldSampler(tuple(streams))
