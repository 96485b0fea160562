"""A bosonic mode, in the components Re α and Im α."""

from __future__ import annotations

from types import ModuleType

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.samples import module_for
from keldyshtwa.sites.mode import BosonicMode

from .kind import Components, NumericalKind, Start


class NumericalMode(NumericalKind):
    word = BosonicMode.word

    def field(self, state: Components, slot: int | str, xp: ModuleType) -> Array:
        if slot == "alpha":
            return state["re"] + 1j * state["im"]
        return super().field(state, slot, xp)

    def start(self, rows: np.ndarray) -> Start:
        xp = module_for(rows)
        real, imaginary, n, r, phase = rows.T
        cosh, sinh = xp.cosh(r), xp.sinh(r)
        root = [
            [cosh - sinh * xp.cos(phase), -sinh * xp.sin(phase)],
            [-sinh * xp.sin(phase), cosh + sinh * xp.cos(phase)],
        ]
        return {
            "mean": xp.array([real, imaginary])[..., None],
            "root": (xp.array(root) * xp.sqrt(2 * n + 1) / 2)[..., None],
        }
