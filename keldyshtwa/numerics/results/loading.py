"""Opens a saved result of any kind."""

from __future__ import annotations

import os

from . import storage
from .correlation import Correlation
from .final import FinalState, from_content
from .result import Result, ResultCore
from .steady import SteadyState
from .thermal_result import ThermalResult

_KINDS = {
    "result": Result,
    "correlation": Correlation,
    "thermal": ThermalResult,
    "steady state": SteadyState,
}


def load(path: str | os.PathLike[str]) -> Result | FinalState:
    """Open a result or a final state that its `save` wrote, in this release or an earlier one.

    Args:
        path: the file.

    Returns:
        The object, of the class that was saved.

    Raises:
        FileFormatError: if the file is damaged, of a newer format, or a checkpoint.

    Example:
        >>> kt.exact(kt.Model(H=kt.sz()), kt.states.up(), [0, 1], {"z": kt.sz()}).save("run.npz")
        >>> kt.load("run.npz").mean["z"]
        array([1., 1.])
    """
    kind, content = storage.read(path)
    if kind == "final state":
        return from_content(content)
    if kind not in _KINDS:
        raise storage.FileFormatError(
            f"{path} holds a {kind}, not a result. To go on from a checkpoint, repeat its run "
            "with checkpoint=."
        )
    core = ResultCore.taken_from(content)
    content["final"] = content.get("final") and from_content(content["final"])
    return _KINDS[kind](**content, core=core)
