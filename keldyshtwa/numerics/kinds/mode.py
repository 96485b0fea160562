"""A bosonic mode, in the components Re α and Im α."""

from __future__ import annotations

from types import ModuleType

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.sites.mode import BosonicMode

from .kind import Components, NumericalKind, Start


class NumericalMode(NumericalKind):
    word = BosonicMode.word

    def field(self, state: Components, slot: int | str, xp: ModuleType) -> Array:
        if slot == "alpha":
            return state["re"] + 1j * state["im"]
        return super().field(state, slot, xp)

    def start(self, rows: np.ndarray) -> Start:
        real, imaginary, n, r, phase = rows.T
        cosh, sinh = np.cosh(r), np.sinh(r)
        root = [
            [cosh - sinh * np.cos(phase), -sinh * np.sin(phase)],
            [-sinh * np.sin(phase), cosh + sinh * np.cos(phase)],
        ]
        return {
            "mean": np.array([real, imaginary])[..., None],
            "root": (root * np.sqrt(2 * n + 1) / 2)[..., None],
        }
