"""A limit on the time that SymPy may spend on a problem that it might never finish."""

from __future__ import annotations

import ctypes
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any, TypeVar

Value = TypeVar("Value")


class _Stop(BaseException):
    """Not an Exception, so that SymPy's own handlers let it pass."""


class _Clock:
    """The processor time of the thread that calls `start`, for another thread to read."""

    def __init__(self) -> None:
        self._id: int | None = None
        self._seconds = 0.0

    def start(self) -> None:
        if hasattr(time, "pthread_getcpuclockid"):
            self._id = time.pthread_getcpuclockid(threading.get_ident())
            return
        # On Windows and macOS a thread can read its own clock only, so it reports as it goes.
        calls = count()

        def report(*event: object) -> None:
            if next(calls) % 1024 == 0:
                self._seconds = time.thread_time()

        sys.setprofile(report)

    def read(self) -> float:
        if self._id is not None:
            with suppress(OSError):  # The thread has just ended.
                self._seconds = time.clock_gettime(self._id)
        return self._seconds


def within(seconds: float, work: Callable[[], Value], failure: str) -> Value:
    """The result of `work`, or ValueError(failure) after so many seconds of its own processor time.

    The work runs in a thread, since signals reach the main thread only and Windows has no alarm.
    """
    outcome: dict[str, Any] = {}
    clock = _Clock()

    def run() -> None:
        try:
            clock.start()
            outcome["value"] = work()
        except BaseException as error:
            outcome["error"] = error

    worker = threading.Thread(target=run, daemon=True)
    worker.start()
    try:
        while worker.is_alive() and clock.read() < seconds:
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
