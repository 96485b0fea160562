"""Keeps the tallies of a run in a file, from which the run can go on."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import jax
import numpy as np

from keldyshtwa.numerics.results import storage
from keldyshtwa.numerics.tasks.realtime.ensemble import Tally

_INTEGRATORS = {"the integrators": "2"}
"""Raised by a correction that changes what a run converges to at a given `dt`."""
Identity = Callable[[], Mapping[str, str]]


class Checkpoint:
    """Without a path it only holds the tallies. `identity` gives digests of what defines the run,
    and `former` those that it had under the first integrators."""

    def __init__(self, path: Any, interval: float, identity: Identity, former: Identity) -> None:
        self.path, self.interval, self.last = path, interval, time.monotonic()
        self.tallies: dict[str, Tally] = {}
        self.cautions: tuple[str, ...] = ()
        if path is None:
            return
        self.identity = {**identity(), **_INTEGRATORS}
        if not os.path.exists(path):
            self.save()
            return
        kind, content = storage.read(path)
        if kind != "checkpoint":
            raise storage.FileFormatError(
                f"{path} holds a result, not a checkpoint. Choose another path."
            )
        if outdated := not _INTEGRATORS.keys() & content["identity"].keys():
            self.identity = dict(former())
        if different := [
            key for key, value in self.identity.items() if content["identity"].get(key) != value
        ]:
            raise self.refusal(f"the two differ in {', '.join(different)}")
        self.tallies = {key: Tally(**saved) for key, saved in content["tallies"].items()}
        if outdated:
            self.cautions = (
                f"checkpoint: {path} was begun with the integrators of the first release, whose "
                "errors grew on long runs. What it holds is used as it is, and whatever is added "
                "comes from the present ones. Choose another path to start afresh.",
            )

    def refusal(self, cause: str) -> storage.FileFormatError:
        return storage.FileFormatError(
            f"{self.path} is the checkpoint of a different run: {cause}. It was left as it is; "
            "repeat the original call, or choose another path."
        )

    def tally(self, key: str, goal: int, open_ended: bool) -> Tally:
        """A larger goal continues a saved ensemble."""
        tally = self.tallies.setdefault(key, Tally(goal))
        if tally.done > goal and not open_ended:
            raise self.refusal(f"it has {tally.done} trajectories already, more than {goal}")
        tally.goal = max(tally.goal, goal) if open_ended else goal
        return tally

    def save(self) -> None:
        self.last = time.monotonic()
        if self.path is None or jax.process_index() != 0:
            return
        for tally in self.tallies.values():
            tally.samples = {
                name: [np.concatenate(parts, axis=-1)] for name, parts in tally.samples.items()
            }
        saved = {
            key: {f.name: getattr(each, f.name) for f in fields(each)}
            for key, each in self.tallies.items()
        }
        storage.write(self.path, "checkpoint", {"identity": self.identity, "tallies": saved})

    def save_if_due(self) -> None:
        if time.monotonic() - self.last >= self.interval:
            self.save()
