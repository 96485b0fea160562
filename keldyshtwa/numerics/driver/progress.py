"""What a run tells its caller on the way: a progress bar, and warnings."""

from __future__ import annotations

import inspect
import sys
import warnings
from importlib.util import find_spec

import jax
from tqdm import tqdm


def progress_bar(total: int, progress: bool | None) -> tqdm:
    """By default it appears once a run has taken two seconds."""
    kind, notebook = tqdm, "ipykernel" in sys.modules
    # Without widgets tqdm.auto warns, and a filter against that would act on every thread.
    if notebook and find_spec("ipywidgets"):
        from tqdm import auto

        kind = auto.tqdm
    stream = sys.stderr
    absent = stream is None or getattr(stream, "closed", False)
    screen = notebook or (not absent and hasattr(stream, "isatty") and stream.isatty())
    return kind(
        total=total,
        unit=" trajectories",
        disable=progress is False or absent or jax.process_index() != 0,
        delay=0 if progress else 2,
        leave=bool(progress),
        # A log file gets a line now and then, and a screen a moving bar.
        mininterval=0.1 if screen else 30,
    )


def warn(message: str) -> None:
    """A warning that points to the caller's own line, from any depth of the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("keldyshtwa."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
