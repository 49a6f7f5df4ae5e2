"""Drives one process's sequencer: from a thread of its own, or from the caller's."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from ._backoff import Backoff
from ._errors import FeedError
from ._event import Event
from ._feed import Page
from ._sequencer import FEED_REST, Sequencer, Settings
from ._turns import Turns

T = TypeVar("T")

_LONG_POLL = 30
_log = logging.getLogger("tallyhook_receiver")


class Worker(Generic[T]):
    def __init__(self, settings: Settings[T], on_error: Callable[[BaseException], None]) -> None:
        self._feed = settings.feed
        self._on_error = on_error
        self._sequencer = Sequencer(settings)
        self._turns = Turns()
        self._arrived = threading.Event()
        self._starting = threading.Lock()
        # Each thread has its own, so one that was stopped in a long poll stays stopped after a new start.
        self._stopped: threading.Event | None = None
        self._polls = False
        self._stops = 0

    def offer(self, events: list[Event]) -> None:
        self._sequencer.buffer.offer(events)
        self._arrived.set()

    def start(self, *, polls: bool) -> threading.Event:
        """Returns what is set when the thread is told to stop."""
        with self._starting:
            if self._stopped is not None and polls and not self._polls:
                raise RuntimeError("the receiver has already been started for webhooks")
            if self._stopped is None:
                self._stopped = threading.Event()
                self._polls = polls
                threading.Thread(target=self._loop, args=[self._stopped, polls], name="tallyhook", daemon=True).start()
            return self._stopped

    def stop(self, timeout: float) -> None:
        with self._starting:
            if self._stopped is not None:
                self._stopped.set()
            self._stopped = None
            self._stops += 1
        self._arrived.set()
        if not self._turns.is_mine() and self._turns.acquire(timeout):
            self._turns.release()

    def catch_up(self) -> None:
        head = None
        stops = self._stops
        while head is None or self._sequencer.buffer.position < head:
            with self._turns.take():
                if self._stops != stops:
                    return
                if not self._sequencer.handle_next():
                    found = self._sequencer.fill()
                    # A head that keeps rising must not keep the caller for ever.
                    if found is not None:
                        head = found if head is None else min(head, found)

    def reach(self, number: int, timeout: float) -> None:
        """Works until that number has been dealt with."""
        deadline = time.monotonic() + timeout
        while True:
            with self._turns.take():
                pause = self._sequencer.step()
            if self._sequencer.buffer.position >= number:
                return
            if time.monotonic() + pause > deadline:
                raise TimeoutError(f"event {number} still waits for earlier ones")
            time.sleep(pause)

    def start_over(self) -> None:
        with self._turns.take():
            self._sequencer.start_over()
        self._arrived.set()

    def report(self, error: BaseException) -> None:
        try:
            self._on_error(error)
        except BaseException:
            _log.exception("on_error failed")

    def _loop(self, stopped: threading.Event, polls: bool) -> None:
        backoff = Backoff()
        while not stopped.is_set():
            try:
                if polls:
                    self._poll(stopped)
                else:
                    self._step(stopped)
                backoff.reset()
            # Even a handler's `sys.exit()` would otherwise end this thread without a word.
            except BaseException as error:
                if stopped.is_set() and isinstance(error, FeedError):
                    return
                self.report(error)
                # While only the feed is failing, events that arrive in order are not kept waiting.
                if polls or not self._sequencer.blames_feed(error):
                    stopped.wait(backoff.next())

    def _step(self, stopped: threading.Event) -> None:
        self._arrived.clear()
        with self._turns.take():
            pause = 0 if stopped.is_set() else self._sequencer.step()
        self._arrived.wait(min(pause, threading.TIMEOUT_MAX))

    def _poll(self, stopped: threading.Event) -> None:
        with self._turns.take():
            if stopped.is_set() or self._sequencer.handle_next():
                return
            position = self._sequencer.buffer.position
        asked_at = time.monotonic()
        # Outside the turn, so that `stop` does not wait for it.
        answer = self._feed.after(position, _LONG_POLL)
        with self._turns.take():
            if stopped.is_set():
                return
            self._sequencer.take(position, answer)
        if isinstance(answer, Page) and not answer.events:
            # A server may answer at once, as when it is stopping.
            stopped.wait(asked_at + FEED_REST - time.monotonic())
