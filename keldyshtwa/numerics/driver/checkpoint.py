"""Keeps the tallies of a run in a file, from which the run can go on."""

from __future__ import annotations

import io
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from keldyshtwa.numerics.results import storage
from keldyshtwa.numerics.results.identity import NEWEST, Identity, differences
from keldyshtwa.operators.arguments import FilePath

from .options import Options
from .processes import together
from .task import Tally

_INTEGRATORS = {"the integrators": "2"}
"""Raised by a correction that changes what a run converges to at a given `dt`."""


class Checkpoint:
    """Without a path it only holds the tallies. `identity(former)` says what defines the run, now
    or under the first integrators.

    Only process 0 touches the file, so the hosts need not share a file system.
    """

    def __init__(
        self, options: Options, identity: Callable[[bool], Identity], tally_type: type[Tally]
    ) -> None:
        self.path, self.interval = options.checkpoint, options.checkpoint_seconds
        self.tally_type, self.last = tally_type, time.monotonic()
        self.tallies: dict[str, Any] = {}
        self.cautions: tuple[str, ...] = ()
        if self.path is None:
            return
        seed = {"seed": str(options.seed)}
        self.digests = {NEWEST: identity(False).spelled(NEWEST) | seed | _INTEGRATORS}
        if (content := self._read(self.path)) is None:
            return
        # A file keeps the identity that it was begun with, and so its cautions.
        self.digests = content["identity"]
        [(spelling, theirs)] = self.digests.items()
        outdated = not _INTEGRATORS.keys() & theirs.keys()
        ours = identity(outdated).spelled(spelling) | seed | ({} if outdated else _INTEGRATORS)
        if different := differences({spelling: ours}, self.digests):
            raise self.refusal(f"the two differ in {', '.join(different)}")
        self.tallies = {key: tally_type(**saved) for key, saved in content["tallies"].items()}
        if outdated:
            self.cautions += (
                f"checkpoint: {self.path} was begun with the integrators of the first release, "
                "whose errors grew on long runs. What it holds is used as it is, and whatever is "
                "added comes from the present ones, which alone the result's method and dt "
                "describe. Choose another path to start afresh.",
            )
        if spelling != NEWEST and len(options.axes) > 1:
            self.cautions += (
                f"checkpoint: {self.path} is too old to record the order of the sweep. Its points "
                f"are mixed up unless it was begun with the order {', '.join(options.axes)}.",
            )

    def _read(self, path: FilePath) -> dict[str, Any] | None:
        """The file's content. If there is none it is begun, which shows that it can be written."""

        def fetch() -> list[np.ndarray]:
            if jax.process_index() == 0 and os.path.exists(path):
                return [np.fromfile(path, np.uint8)]
            self.save()
            return []

        if not (found := together(fetch)[0]):
            return None
        kind, content = storage.parse(io.BytesIO(found[0].data), path)
        if kind != "checkpoint":
            raise storage.FileFormatError(
                f"{path} holds a result, not a checkpoint. Choose another path."
            )
        return content

    def refusal(self, cause: str) -> storage.FileFormatError:
        return storage.FileFormatError(
            f"{self.path} is the checkpoint of a different run: {cause}. It was left as it is; "
            "repeat the original call, or choose another path."
        )

    def tally(self, key: str, goal: int, most: int | None) -> Any:
        """A larger goal continues a saved ensemble. A run with a target error may go on to `most`,
        and so takes up the saved goal."""
        tally = self.tallies.get(key) or self.tally_type(goal)
        if most is not None:
            goal = max(goal, tally.done, min(tally.goal, most))
        if tally.done > goal:
            raise self.refusal(f"it has {tally.done} trajectories already, more than {goal}")
        return replace(tally, goal=goal)

    def save(self) -> None:
        if self.path is not None and jax.process_index() == 0:
            tallies = {key: tally.content() for key, tally in self.tallies.items()}
            storage.write(self.path, "checkpoint", {"identity": self.digests, "tallies": tallies})
        self.last = time.monotonic()

    def save_if_due(self) -> None:
        if time.monotonic() - self.last >= self.interval:
            self.save()
