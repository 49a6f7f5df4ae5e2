"""Lets one thread at a time work for a receiver, and keeps a fork from landing in the middle of that work."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

_FORK_WAITS = 2.0


class Turns:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        # Whoever waits for the lock holds this, so a thread in a tight loop cannot take the lock back first.
        self._queue = threading.Lock()
        self._holder: int | None = None
        _ALL.add(self)

    def is_mine(self) -> bool:
        return self._holder == threading.get_ident()

    def acquire(self, timeout: float = -1) -> bool:
        if self.is_mine():
            raise RuntimeError("a handler cannot wait for its own receiver")
        if not self._queue.acquire(timeout=timeout):
            return False
        try:
            if not self._lock.acquire(timeout=timeout):
                return False
        finally:
            self._queue.release()
        self._holder = threading.get_ident()
        return True

    def release(self) -> None:
        self._holder = None
        self._lock.release()

    @contextmanager
    def take(self) -> Iterator[None]:
        self.acquire()
        try:
            yield
        finally:
            self.release()


_ALL: weakref.WeakSet[Turns] = weakref.WeakSet()
_forking = threading.local()


def _before_fork() -> None:
    # A thread that is importing or connecting holds locks which nothing in the child would ever release.
    _forking.turns = [turns for turns in list(_ALL) if not turns.is_mine() and turns.acquire(_FORK_WAITS)]


def _after_fork() -> None:
    for turns in _forking.turns:
        turns.release()
    _forking.turns = []


if hasattr(os, "register_at_fork"):
    # The child makes new workers, and has no use for these.
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_ALL.clear)
