"""Decides what comes next: an event from the buffer, a look at the store, or a page of the feed."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from ._backoff import Backoff
from ._buffer import Buffer
from ._errors import Behind, FeedError
from ._event import Event, Hole
from ._feed import Feed, Page
from ._store import Move, Store

T = TypeVar("T")

# After the feed had nothing, it is left alone for this long.
FEED_REST = 1.0
# While a number is missing the store is read again and again, since another worker may have that event.
_SHORTEST_GLANCE = 0.005
_LONGEST_GLANCE = 0.25
_AT_ONCE = float("-inf")


@dataclass(frozen=True)
class Settings(Generic[T]):
    subscription: str
    store: Store[T]
    feed: Feed
    handle: Callable[[Event, T], None]
    on_hole: Callable[[Hole, T], None]
    patience: float
    tail_check: float
    buffer_bytes: int


class Sequencer(Generic[T]):
    """One thread at a time may call it."""

    def __init__(self, settings: Settings[T]) -> None:
        self.buffer = Buffer(settings.buffer_bytes)
        self._settings = settings
        # False until the store has been read, and after a move that did not go through.
        self._knows_position = False
        self._moved_at = time.monotonic()
        # The last number that the feed is known to have.
        self._feed_head = 0
        self._feed_error: FeedError | None = None
        self._feed_backoff = Backoff()
        self._feed_rests_until = _AT_ONCE
        self._tail_check_at = _AT_ONCE

    def step(self) -> float:
        """Does one thing, and returns the seconds until there may be another."""
        if self.handle_next():
            return 0
        now = time.monotonic()
        read_at = self._read_at(now)
        if read_at <= now:
            self.fill()
            return 0
        if self.buffer.waiting_since() is None:
            return read_at - now
        glance = min(max((now - self._moved_at) / 2, _SHORTEST_GLANCE), _LONGEST_GLANCE)
        return min(glance, read_at - now)

    def handle_next(self) -> bool:
        """False if the next event is not here. The buffer's position is then fresh from the store."""
        if not self._knows_position or self.buffer.next() is None:
            self._read_position()
        event = self.buffer.next()
        if event is None:
            return False
        move = Move(self._settings.subscription, event.increment_id - 1, event.increment_id, event_id=event.id)
        # A copy, so that what a failed try did to `data` is not seen by the next.
        moved = self._advance(move, lambda transaction: self._settings.handle(replace(event), transaction))
        if moved and self._tail_check_at != _AT_ONCE:
            self._tail_check_at = time.monotonic() + self._settings.tail_check
        return True

    def fill(self) -> int | None:
        """Reads the feed once. Returns its head, unless it met a hole."""
        position = self.buffer.position
        try:
            answer = self._settings.feed.after(position)
            self.take(position, answer)
        except FeedError as error:
            self._feed_error = error
            self._feed_rests_until = time.monotonic() + self._feed_backoff.next()
            raise
        self._feed_backoff.reset()
        return answer.head if isinstance(answer, Page) else None

    def blames_feed(self, error: BaseException) -> bool:
        """True if the error is this feed's own. The feed then rests, and other work can go on."""
        return error is self._feed_error

    def take(self, position: int, answer: Page | Hole) -> None:
        """Acts on what the feed says follows `position`."""
        if isinstance(answer, Hole):
            self._step_over(answer)
            return
        if answer.head < position:
            raise Behind(answer.head, position)
        now = time.monotonic()
        self.buffer.offer(answer.events)
        self._feed_head = answer.head
        self._tail_check_at = now + self._settings.tail_check
        self._feed_rests_until = now if answer.events else now + FEED_REST

    def start_over(self) -> None:
        while True:
            self._read_position()
            if self._advance(Move(self._settings.subscription, self.buffer.position, 0, repeats_follow=True), _nothing):
                break
        self._feed_head = 0
        self._feed_rests_until = _AT_ONCE
        self._tail_check_at = _AT_ONCE

    def _read_at(self, now: float) -> float:
        since = self.buffer.waiting_since()
        if self.buffer.position < self._feed_head:
            wanted = now
        elif since is None:
            wanted = self._tail_check_at
        else:
            wanted = min(self._tail_check_at, since + self._settings.patience)
        return max(wanted, self._feed_rests_until)

    def _step_over(self, declared: Hole) -> None:
        # An event that did arrive is handed over, although the sender has lost it since.
        lowest = self.buffer.lowest()
        hole = declared if lowest is None else replace(declared, last=min(declared.last, lowest - 1))
        if hole.last < hole.first:
            return
        move = Move(self._settings.subscription, hole.first - 1, hole.last, repeats_follow=hole.reason == "redis_lost")
        self._advance(move, lambda transaction: self._settings.on_hole(hole, transaction))
        self._tail_check_at = _AT_ONCE

    def _advance(self, move: Move, work: Callable[[T], None]) -> bool:
        self._knows_position = False
        if not self._settings.store.advance(move, work):
            return False
        self._moved_to(move.after)
        return True

    def _read_position(self) -> None:
        self._moved_to(self._settings.store.position(self._settings.subscription))

    def _moved_to(self, position: int) -> None:
        if position != self.buffer.position:
            self._moved_at = time.monotonic()
        self.buffer.move_to(position)
        self._knows_position = True


def _nothing(_transaction: object) -> None:
    pass
