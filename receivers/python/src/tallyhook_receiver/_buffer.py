"""Events that wait for their turn. It does no I/O, and any thread may call it."""

import sys
import threading
import time
from collections.abc import Iterable

from ._event import Event

# What each event is charged beside its texts.
_OVERHEAD = 512


class Buffer:
    def __init__(self, most_bytes: int) -> None:
        self.position = 0
        """The store's position when it was last seen. Another worker may have moved it since."""
        self._lock = threading.Lock()
        self._events: dict[int, Event] = {}
        self._bytes = 0
        self._most_bytes = most_bytes
        # The highest number known to exist.
        self._head = 0
        # Every number up to the first has been known to exist since the second.
        self._awaited: tuple[int, float] | None = None

    def offer(self, events: Iterable[Event]) -> None:
        """When it is full the highest numbers are let go, and later show as a gap. The lowest is always kept."""
        with self._lock:
            for event in events:
                if event.increment_id > self.position and event.increment_id not in self._events:
                    self._events[event.increment_id] = event
                    self._bytes += _size(event)
                    self._head = max(self._head, event.increment_id)
            if self._bytes > self._most_bytes:
                self._shed()
            self._watch()

    def next(self) -> Event | None:
        with self._lock:
            return self._events.get(self.position + 1)

    def lowest(self) -> int | None:
        with self._lock:
            return min(self._events, default=None)

    def move_to(self, position: int) -> None:
        with self._lock:
            if position < self.position:
                self._clear()
            elif position == self.position + 1:
                self._drop(position)
            elif position > self.position:
                for number in [number for number in self._events if number <= position]:
                    self._drop(number)
            self.position = position
            self._watch()

    def waiting_since(self) -> float | None:
        """Since when the next number has been known to exist, if it is."""
        with self._lock:
            return self._awaited[1] if self._awaited else None

    def _shed(self) -> None:
        # Going well below the limit spares a sort for each request.
        for number in sorted(self._events, reverse=True)[:-1]:
            if self._bytes <= self._most_bytes * 0.9:
                return
            self._drop(number)

    def _clear(self) -> None:
        self._events.clear()
        self._bytes = 0
        self._head = 0
        self._awaited = None

    def _drop(self, number: int) -> None:
        if event := self._events.pop(number, None):
            self._bytes -= _size(event)

    def _watch(self) -> None:
        if self._awaited and self._awaited[0] <= self.position:
            self._awaited = None
        if self._awaited is None and self._head > self.position:
            self._awaited = (self._head, time.monotonic())


def _size(event: Event) -> int:
    return sys.getsizeof(event.raw_data) + len(event.id) + len(event.type) + _OVERHEAD
