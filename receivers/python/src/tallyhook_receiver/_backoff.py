"""Pauses that grow while something keeps failing."""

import random

_FIRST = 0.25
_LONGEST = 30.0


class Backoff:
    def __init__(self) -> None:
        self._pause = _FIRST

    def next(self) -> float:
        pause = self._pause
        self._pause = min(pause * 2, _LONGEST)
        # Workers that failed together do not come back together.
        return pause * random.uniform(0.75, 1)

    def reset(self) -> None:
        self._pause = _FIRST
