"""Where positions are kept."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

T_co = TypeVar("T_co", covariant=True)


@dataclass(frozen=True)
class Move:
    """A change of one subscription's position: over an event, over a hole, or back to 0."""

    subscription: str
    before: int
    after: int
    event_id: str | None = None
    """Set if the move is over an event."""
    repeats_follow: bool = False
    """After this move, events that were handled before it may come again under new numbers."""


class Store(Protocol[T_co]):
    """Keeps each subscription's position: the last number that has been dealt with. All workers share it."""

    def position(self, subscription: str) -> int:
        """0 for a subscription that is new. A receiver calls this before its first move."""

    def advance(self, move: Move, work: Callable[[T_co], None]) -> bool:
        """Returns False, and does nothing, unless the position is `move.before`.

        Otherwise it keeps other workers out, calls `work` with a transaction, and commits that with `move.after` as
        the position. If `work` raises, the position stays and the error passes on.
        """


class MemoryStore:
    """For trying things out. It serves one process, is lost with it, and gives handlers None for a transaction."""

    def __init__(self) -> None:
        self._positions: dict[str, int] = {}
        self._lock = threading.Lock()

    def position(self, subscription: str) -> int:
        return self._positions.get(subscription, 0)

    def advance(self, move: Move, work: Callable[[None], None]) -> bool:
        with self._lock:
            if self.position(move.subscription) != move.before:
                return False
            work(None)
            self._positions[move.subscription] = move.after
            return True
