"""The search for the duration at which the action is least, where H = 0."""

from __future__ import annotations

import numpy as np

_STRETCH = 0.4
"""The longest step in the log of the duration."""


class Duration:
    """Takes even steps in the log of the duration, and secants once H has changed its sign.

    If the action may swing with the duration, `angle` is that by which the drift turns in it. The
    steps are then a radian long, until a whole turn has shown no minimum.
    `remaining` estimates what a better duration could still save.
    """

    def __init__(self, angle: float) -> None:
        self.short, self.steps = _STRETCH / max(1, _STRETCH * angle), 0
        self.step, self.gain, self.action, self.remaining = 0.0, 0.0, np.inf, np.inf
        self.bracketed = self.long_enough = False

    def _next_step(self, gain: float) -> float:
        self.steps += 1
        if not self.bracketed:
            return np.sign(gain) * (self.short if self.steps < 2 * np.pi + 1 else _STRETCH)
        if (self.gain - gain) * self.step > 0:
            return np.clip(self.step * gain / (self.gain - gain), -self.short, self.short)
        return np.sign(gain) * min(2 * abs(self.step), self.short)

    def factor(self, action: float, gain: float, blur: float, allowed: float) -> float:
        """By which the duration should change. `gain` is −dS/d log T, and `blur` is the error of
        the `action` from its mesh."""
        if self.long_enough:
            return 1.0
        # A path that waits for long has a gain that is all error. The action itself tells then.
        fall = (abs(self.action - action) + blur) / _STRETCH
        if self.step == _STRETCH and gain > 0 and fall < allowed:
            self.long_enough, self.remaining = True, fall
            return 1.0
        if min(abs(gain), action) < 10 * blur > allowed:
            self.remaining = np.inf
            return 1.0
        step = 0.0
        if abs(gain) > allowed:
            self.bracketed |= gain * self.gain < 0
            step = self._next_step(gain)
        self.remaining = abs(gain * step) if self.bracketed and step else abs(gain)
        if self.remaining < allowed:
            return 1.0
        self.step, self.gain, self.action = step, gain, action
        return np.exp(step)
