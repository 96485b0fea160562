"""A limit on the time that SymPy may spend on a problem that it might never finish."""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class _Stop(BaseException):
    """Not an Exception, so that SymPy's own handlers let it pass."""


def within(seconds: float, work: Callable[[], Value], failure: str) -> Value:
    """The result of `work`, or ValueError(failure) after so many seconds of processor time.

    The work runs in a thread, since signals reach the main thread only and Windows has no alarm.
    """
    outcome: dict[str, Any] = {}

    def run() -> None:
        try:
            outcome["value"] = work()
        except BaseException as error:
            outcome["error"] = error

    worker, end = threading.Thread(target=run, daemon=True), time.process_time() + seconds
    worker.start()
    try:
        while worker.is_alive() and time.process_time() < end:
            worker.join(0.05)
    finally:
        if worker.is_alive() and not outcome:
            stop = ctypes.pythonapi.PyThreadState_SetAsyncExc
            stop(ctypes.c_ulong(worker.ident or 0), ctypes.py_object(_Stop))
            worker.join(1)
    if "value" in outcome:
        return outcome["value"]
    if isinstance(outcome.get("error", _Stop()), _Stop):
        raise ValueError(failure)
    raise outcome["error"]
